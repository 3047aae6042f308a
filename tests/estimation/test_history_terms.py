"""Each row of the table of history terms, and the approximations of a count that fades."""

import numpy as np
import pytest
import statsmodels.api as sm

from dcnet import DCCoxNetwork, InputError
from dcnet._data.network import EventLog, Options
from dcnet._history import decay
from dcnet._history.counts import Lookback, history_steps
from dcnet._history.terms import TERMS, Counter
from dcnet._simulation import with_history
from tests.networks import allow_thin, make_events, replying_network

pytestmark = allow_thin


@pytest.mark.parametrize("name", TERMS)
def test_updates_add_up_to_the_count(name):
    events, n, width = make_events(6, 120, loops=True).sort_values("time"), 6, 0.1
    log = EventLog(*(events[column].to_numpy() for column in events))
    options = Options(TERMS[name].networks[0], self_loops="keep")
    steps = history_steps(log, name, Lookback(width), n, options)
    counter, counts, seen = Counter(name), np.zeros((n, n)), 0
    changes = [(t + width * (k < 0), i, j, k) for i, j, t in events.to_numpy() for k in (1, -1)]
    for time, i, j, count in sorted(changes):
        for pair, change in counter.changes(int(i), int(j), count):
            counts[pair] += change
        wanted = steps.at(np.arange(n * n), np.full(n * n, time + 1e-9), False)
        np.testing.assert_array_equal(counts.ravel(), wanted)
        seen += counts.sum()
    assert seen > 0


@pytest.mark.parametrize("network", ["directed", "undirected", "bipartite"])
@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_built_only_where_it_is_defined(name, network):
    def build():
        return DCCoxNetwork.from_formula(f"~ {name}(0.05)", make_events(m=300), network=network)

    if network in TERMS[name].networks:
        assert build().exog_names == [f"{name}(0.05)"]
    else:
        with pytest.raises(InputError, match=rf"{network} network does not define {name}.*inertia"):
            build()


def test_an_unknown_name_is_no_other_term():
    log = EventLog(np.array([0]), np.array([1]), np.array([0.5]))
    with pytest.raises(KeyError, match="fame"):
        history_steps(log, "fame", Lookback(1), 2, Options())
    with pytest.raises(KeyError, match="fame"):
        Counter("fame")


def replies(kind):
    """The hard network is sparse, and has bursts that are far shorter than the half-life."""
    events = replying_network(40 if kind == "hard" else 12, 600, np.random.default_rng(0))[0]
    if kind == "hard":
        events = events.loc[events.index.repeat(1 + 7 * (events.index % 20 == 0))]
        return events.assign(time=events["time"] + 1e-6 * np.arange(len(events)))
    return events.assign(time=(100 * events["time"]).astype(int)) if kind == "steps" else events


CASES = pytest.mark.parametrize(
    ("kind", "half_life"), [("plain", 0.02), ("hard", 0.02), ("hard", 0.5), ("steps", 10)]
)
TRANSFORMS = {"{}": lambda x: x, "np.log1p({})": np.log1p, "I({} > 0.3)": lambda x: 1.0 * (x > 0.3)}


def assert_close(usual, tight):
    (params, bse), (wanted, errors) = usual, tight
    assert np.isfinite(wanted).mean() >= 0.75  # the bias correction may fail at an end
    np.testing.assert_allclose(params / errors, wanted / errors, rtol=0, atol=0.1)
    np.testing.assert_allclose(bse, errors, rtol=0.05)


@CASES
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_finer_pieces_change_no_fit(kind, half_life, transform, monkeypatch):
    events = replies(kind)
    formula = transform.format(f"reciprocity(half_life={half_life})")

    def fit():
        model = DCCoxNetwork.from_formula(formula, events)
        res = model.fit(3, events["time"].max() / 5, baseline="smooth")
        found = [np.append(getattr(res, x), getattr(res.pooled(), x)) for x in ("params", "bse")]
        return found, len(model.record.sample.design.pieces.weight)

    usual, few = fit()
    for name, factor in {"_TOLERANCE": 100, "_SHORT": 8, "_GRID": 8, "_LONGEST": 16}.items():
        monkeypatch.setattr(decay, name, getattr(decay, name) / factor)
    tight, many = fit()
    assert many > 1.5 * few or ">" in transform  # a jump needs only its own cut
    assert_close(usual, tight)


# An indicator is held exactly, which statsmodels takes for separation.
@pytest.mark.filterwarnings("ignore:Perfect separation")
@CASES
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_holding_a_count_for_less_time_changes_no_refit(kind, half_life, transform, monkeypatch):
    """Refit the expected events of the simulated rates, so that chance plays no part."""
    events, function = replies(kind).sort_values("time"), TRANSFORMS[transform]
    model = DCCoxNetwork.from_formula(
        transform.format(f"inertia(half_life={half_life})"), events, effects="none"
    )
    res, (lookback,) = model.fit(1, np.inf), model.record.feedback.widths.values()
    (start, stop), n = model.record.sample.window, events["sender"].max() + 1
    stretches = []  # the count at the start of each, and its length
    for _, own in events.groupby(["sender", "receiver"])["time"]:
        times = np.unique(own) + lookback.stepped
        ages = times[:, None] - own.to_numpy()
        counts = (np.exp2(-np.abs(ages) / half_life) * (ages >= lookback.stepped)).sum(axis=1)
        stretches += zip(counts, np.diff(times, append=stop), strict=True)

    def refit():
        rows = []
        for count, left in stretches:
            while left > 0:
                held, length = with_history._hold(count, lookback)
                length = min(length, left)
                ages = range(int(length)) if lookback.stepped else length * np.arange(1, 8, 2) / 8
                rows += [(held, count * 2 ** (-x / half_life), length / len(ages)) for x in ages]
                count, left = count * 2 ** (-length / half_life), left - length
        rows.append((0, 0, n * (n - 1) * (stop - start) - sum(row[2] for row in rows)))
        held, exact, exposure = np.transpose(rows)
        x, means = function(exact), exposure * np.exp(res.params.iloc[0, 0] * function(held))
        means *= len(events) / means.sum()
        glm = sm.GLM(means, sm.add_constant(x), sm.families.Poisson(), exposure=exposure).fit()
        return glm.params[1], glm.bse[1]

    usual = refit()
    for name in ("_HELD", "_ROUNDED"):
        monkeypatch.setattr(with_history, name, getattr(with_history, name) / 4)
    tight = refit()
    assert_close(usual, tight)
    assert abs(usual[0] - res.params.iloc[0, 0]) < 0.1 * usual[1]
