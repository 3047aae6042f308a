"""A NaN carries its reason, and following the warning's remedy helps."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet import DCCoxNetwork
from tests.networks import make_events, make_nodes, model_of, trade_panel


def fit(model, *args, **options):
    """The number of NaN, and all that the warnings say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(*args, **options)
    return int(res.params.isna().sum().sum()), " ".join(str(x.message) for x in caught)


def test_too_few_events_call_for_a_wider_bandwidth():
    events = make_events().query("sender % 3 != receiver % 3 or abs(time - 0.5) > 0.2")
    model = model_of("~ same(group)", events, make_nodes())
    before, advice = fit(model, 9, 0.04)
    assert "effective events" in advice and "Widen the bandwidth" in advice
    assert before > fit(model, 9, 0.2)[0] == 0


def test_a_term_with_no_events_calls_for_another_coding():
    events = make_events().query("sender % 3 != receiver % 3")
    model = model_of("~ same(group) + absdiff(x)", events, make_nodes())
    for bandwidth, remedy in ((0.1, "See pooled()"), (np.inf, "Drop them")):
        advice = fit(model, 3, bandwidth)[1]
        assert remedy in advice and "Widen" not in advice
    with pytest.warns(EstimationWarning) as caught:
        model.fit(3, 0.1).pooled()
    assert str(caught[-1].message).startswith("In the pooled fit")
    assert str(caught[-1].message).endswith("Drop them.")
    assert fit(model_of("~ absdiff(x)", events, make_nodes()), 3, 0.1) == (0, "")


def test_history_that_builds_up_calls_for_no_correction():
    model = model_of("~ np.log1p(inertia())", make_events(15, 4000))
    before, advice = fit(model, 20, 0.06)
    assert "history builds up" in advice and "bias_correction=False" in advice
    assert "Widen" not in advice
    assert before > fit(model, 20, 0.06, bias_correction=False)[0] == 0


def test_a_term_that_varies_at_other_times_calls_for_no_correction():
    dyads = {"sender": [0, 1, 2, 3], "receiver": [4, 5, 6, 7], "start": 0.5, "stop": 1, "x": 1.0}
    dyads = pd.concat(
        [pd.DataFrame(dyads), pd.DataFrame(dyads | {"start": 0, "stop": 0.5, "x": 0.05})]
    )
    options = {"dyads": dyads, "dyad_fill": 0, "spells": ("start", "stop")}
    model = model_of("~ x", make_events(m=30_000), **options)
    before, advice = fit(model, [0.38, 0.7], 0.1)
    assert "vary mostly at other times" in advice
    assert before > fit(model, [0.38, 0.7], 0.1, bias_correction=False)[0] == 0


@pytest.mark.parametrize("bandwidth", [0.5, 1])
def test_terms_of_other_years_call_for_the_pooled_fit(bandwidth):
    panel = trade_panel(12, 7, np.random.default_rng(0), kept=1)
    options = {"dyads": panel, "time": "year", "counts": "trade"}
    model = DCCoxNetwork.from_formula("~ tariff:C(year)", panel, **options)
    n_missing, advice = fit(model, "steps", bandwidth)
    assert n_missing >= 7 and "zero or constant" in advice and "effective events" not in advice
    with pytest.warns(EstimationWarning, match="pooled"):
        assert model.fit("steps", bandwidth).pooled().params.notna().all()
