"""Pair effects and constant terms in continuous time, and beside history terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import dcnet
from dcnet._cli import main
from tests.estimation.test_pair_effects import model_of, panel
from tests.studies.constructions import RealNetwork
from tests.studies.memory import lasting_ties
from tests.studies.ties import HISTORY, STEP, with_treaties

pytestmark = pytest.mark.filterwarnings("ignore:.*(Thin|One pair of nodes)")


def close_pairs(rng, n=20, m=3000, network="directed"):
    ties = rng.gamma(0.5, size=(n, n)) * (1 - np.eye(n))
    i, j = np.divmod(rng.choice(n * n, m, p=ties.ravel() / ties.sum()), n)
    events = pd.DataFrame({"sender": i, "receiver": j, "time": rng.random(m)})
    return RealNetwork(events, pd.DataFrame({"x": np.arange(n) % 3}), network)


@pytest.mark.parametrize("network", ["directed", "undirected"])
@pytest.mark.parametrize("baseline", ["smooth", "common"])
def test_errors_are_the_derivatives_of_the_whole_fit(network, baseline):
    """Weighting one dyad's events a little more moves each estimate by that dyad's influence."""
    rng = np.random.default_rng(0)
    data = close_pairs(rng, 5, 600, network)
    events, (i, j) = data.events, np.triu_indices(5, 1)
    dyads = pd.DataFrame({"sender": i, "receiver": j, "start": rng.uniform(0.2, 0.8, 10), "w": 1})
    if network == "directed":
        dyads = pd.concat([dyads, dyads.assign(sender=j, receiver=i)])
    dyad = np.sort(events[["sender", "receiver"]], axis=1) @ [5, 1]

    def fit(weights):
        model = data.with_events(y=weights).model(
            "~ w + same(x)",
            counts="y",
            amounts=True,
            dyads=dyads,
            dyad_fill=0,
            spells=("start", None),
            pair_effects=True,
        )
        options = {"bias_correction": False, "small_sample": False, "baseline": baseline}
        return model.fit([0.3, 0.7], 0.2, constant="w", tol=1e-10, **options)

    res = fit(np.ones(len(events)))
    slopes = [(fit(1 + 1e-4 * (dyad == k)).params - res.params) / 1e-4 for k in np.unique(dyad)]
    assert_allclose(res.bse, np.sqrt(sum(x**2 for x in slopes)), rtol=5e-3, atol=1e-9)


def test_a_planted_step_is_found_and_other_analyses_work(tmp_path):
    rng = np.random.default_rng(1)
    res = with_treaties(close_pairs(rng), rng).fit(5)
    pooled = res.pooled()
    assert abs(pooled.params.iloc[0] - STEP) < 3 * pooled.bse.iloc[0] < 0.4
    assert res.params.iloc[0].isna().all()  # no treaty has begun
    assert ((res.params - STEP).abs() < 3.5 * res.bse).iloc[1:].all().all()
    assert res.test_trend(n_boot=999, rng=0).pvalue > 0.002
    assert np.isfinite(res.node_effects()["std_err"]).mean() > 0.9
    assert res.node_changes(0.2, 0.8)["pvalue"].median() > 0.1
    drawn = res.simulate(0)
    assert len(drawn) == pytest.approx(res.nobs, rel=0.1)
    res.report(tmp_path / "report.html", n_boot=19)
    assert "cannot be used with pair effects" in (tmp_path / "report.html").read_text()


def test_constant_terms_need_no_pair_effects():
    model = close_pairs(np.random.default_rng(2)).model("~ same(x) + absdiff(x)")
    free, held = model.fit(3), model.fit(3, constant=True)
    assert held.bandwidth == free.bandwidth
    assert_allclose(held.params, [free.pooled().params] * 3, atol=1e-7)
    assert_allclose(held.bse, [free.pooled().bse] * 3, rtol=1e-6)
    some = model.fit(3, constant="absdiff(x)")
    assert some.params["absdiff(x)"].nunique() == 1 and (some.bse.iloc[1] < free.bse.iloc[1]).all()
    assert some.test_trend("coef", n_boot=19).details["name"].tolist() == ["same(x)"]
    assert "Constant coefficients" in str(some.summary())
    assert "holds every term constant" in str(some.pooled().summary())


def test_the_placebo_corrects_history_terms():
    data = lasting_ties(50, (0, 0), np.random.default_rng(3), n_dyads=400)
    res = data.model(HISTORY, pair_effects=True).fit(1, 0.25, constant=True)
    pooled = res.pooled()
    assert pooled.params_raw.iloc[0] < -3 * pooled.bse.iloc[0]
    assert (pooled.tvalues.abs() < 3).all()
    assert "shrinks a true" in " ".join(str(res.summary()).split())
    details = res.test_memory(19, 0).details.set_index("name")
    assert (details["excess"].abs() < 3 * pooled.bse).all()
    reordered = data.events.sample(frac=1, random_state=0).assign(
        sender=lambda x: 49 - x["sender"], receiver=lambda x: 49 - x["receiver"]
    )
    again = RealNetwork(reordered, data.nodes, "directed").model(HISTORY, pair_effects=True)
    assert_allclose(again.fit(1, 0.25, constant=True).params, res.params, atol=1e-4)


def test_a_placebo_that_moves_nothing_corrects_nothing():
    table = panel(level=6).assign(y=lambda x: x["y"] + x.index)
    model = model_of(table, "~ np.log1p(inertia(1))", rich_panel=False)
    with pytest.warns(EstimationWarning, match="events that can move"):
        res = model.fit(1, 2, constant=True)
    assert res.params.isna().all().all() and res.params_raw.notna().all().all()


def test_a_term_that_placebos_keep_is_not_corrected_to_zero():
    rng = np.random.default_rng(4)
    data = close_pairs(rng, 12, 600)
    echo = data.events.assign(time=(data.events["time"] + rng.uniform(0, 0.002, 600)) % 1)
    both = RealNetwork(pd.concat([data.events, echo]), data.nodes, "directed")
    model = both.model("~ np.log1p(activity(0.002))", pair_effects=True)
    pooled = model.fit(1, 0.25, baseline="common", constant=True).pooled()
    assert pooled.params.iloc[0] > 0.8 * pooled.params_raw.iloc[0] > 0.5


@pytest.mark.filterwarnings("ignore:Dropped .* self-loops")
def test_groups_take_pair_effects():
    data = dcnet.datasets.load_papers()
    model = dcnet.DCCoxNetwork.from_groups(
        "~ same(continent)", data.events, data.nodes, member="country", pair_effects=True
    )
    res, by_dyads = (model.fit(3, cov_type=kind) for kind in (None, "dyad"))
    assert res.cov_type == "group" and res.params.iloc[0, 0] == 0
    assert (res.bse.iloc[1:] > by_dyads.bse.iloc[1:]).all().all()


def test_the_command_takes_both(tmp_path, capsys):
    data = close_pairs(np.random.default_rng(5), 10, 800)
    data.events.to_csv(events := tmp_path / "events.csv", index=False)
    flags = "--pair-effects symmetric --constant --no-bias-correction --bandwidth 0.3 --tests"
    assert main(["fit", str(events), "--formula", "~ inertia(0.1)", *flags.split()]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "each for both directions" in printed and "Held constant in time: all terms" in printed
