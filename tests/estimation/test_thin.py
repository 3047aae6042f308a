"""Where the data say little or nothing, that is reported, and everything else stays right."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, assert_same_fit, make_dyads, make_events, make_nodes
from tests.oracle import Explicit, all_pairs, pair_table

NODES, EVENTS = make_nodes(), make_events(m=3000)
PAIRS = all_pairs(12)
TABLE = pair_table(NODES, PAIRS)
SENDER, RECEIVER = (NODES["group"].to_numpy()[EVENTS[end]] for end in ("sender", "receiver"))


def model(formula, events=EVENTS, nodes=NODES, **options):
    return DCCoxNetwork.from_formula(formula, events, nodes, window=(0, 1), **options)


def test_silent_nodes_change_nothing_else():
    res = model("~ same(group)", nodes=make_nodes(14)).fit(3, 0.2)
    clean = model("~ same(group)").fit(3, 0.2)
    assert "Thin nodes: 12 of 84" in str(res.summary())
    assert_same_fit(res, clean)
    with pytest.warns(EstimationWarning, match="Thin nodes: 6 of 42"):
        effects, wanted = res.node_effects(), clean.node_effects()
    pd.testing.assert_frame_equal(effects.loc[wanted.index], wanted, atol=1e-6)
    np.testing.assert_allclose(res.baseline, clean.baseline)
    silent = effects.loc[(0.5, 13)]
    assert np.isnan(silent["estimate"]) and silent["lower"] == -np.inf and silent["n_eff"] == 0
    with pytest.warns(EstimationWarning, match="thin reference node"):
        assert res.node_effects(nodes=range(12), normalize="reference")["estimate"].isna().all()


@allow_thin
def test_a_thin_nodes_bound_is_the_poisson_one():
    res = model("~ 1", EVENTS[EVENTS["sender"] != 0], effects="sender").fit(1, np.inf)
    mean_count = (EVENTS["sender"] != 0).sum() / 11
    assert res.node_effects()["upper"].iloc[0] == pytest.approx(
        np.log(stats.gamma.ppf(0.975, 1) / mean_count)
    )


@allow_thin
def test_a_node_that_only_sends():
    events = EVENTS[EVENTS["receiver"] != 5]
    explicit = Explicit.fixed(PAIRS, np.transpose([TABLE.group_i == TABLE.group_j]), events)
    res, (params, influences) = (
        model("~ same(group)", events).fit([0.5], 0.2, small_sample=False),
        explicit.coefficients(0.5, 0.2),
    )
    np.testing.assert_allclose(res.params.loc[0.5], params, atol=1e-7)
    np.testing.assert_allclose(res.cov_params(), influences.T @ influences, rtol=1e-6)
    assert res.node_effects()["estimate"].notna().all()


@pytest.mark.parametrize("until", [0.2, 0])
def test_an_empty_cell_is_nan_and_the_others_are_right(until):
    events = EVENTS[~((SENDER == "b") & (RECEIVER == "c") & (EVENTS["time"] > until))]
    with pytest.warns(
        EstimationWarning, match=r"Thin terms: 1 of 4 \('group_i\[T.b\]:group_j\[T.c\]'\)"
    ):
        res = model("~ group_i:group_j", events).fit([0.1, 0.7, 0.8], 0.1)
    name = "group_i[T.b]:group_j[T.c]"
    assert res.converged.all()
    assert res.params[name].isna().tolist() == [until == 0, True, True]

    # The other terms equal those of a model in which the cell is not at risk.
    at_risk = make_dyads()[~((TABLE.group_i == "b") & (TABLE.group_j == "c"))]
    with pytest.warns(Warning, match="Absorbed"):
        without = model(
            "~ group_i:group_j",
            events.merge(at_risk[["sender", "receiver"]]),
            dyads=at_risk,
            risk_set="dyads",
        ).fit([0.7, 0.8], 0.1)
    for member in ("params", "bse"):
        np.testing.assert_allclose(
            getattr(res, member).drop(columns=name).iloc[1:], getattr(without, member), atol=1e-4
        )
    point = res.at(0.7)
    assert point.t_test("group_i[T.b]:group_j[T.b] = 0").tvalue == pytest.approx(
        point.tvalues.iloc[0]
    )
    with pytest.raises(InputError, match="no estimate here"):
        point.t_test(f"{name} = 0")


def test_n_eff_counts_a_rare_kind_of_pair():
    across = np.flatnonzero(SENDER != RECEIVER)
    res = model("~ same(group)", EVENTS.drop(index=across[20:]), effects="none").fit(1, np.inf)
    assert res.n_eff.iloc[0, 0] == pytest.approx(20, rel=0.06)


@allow_thin
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_a_stretch_with_no_events(kernel):
    events = EVENTS[~EVENTS["time"].between(0.3, 0.8)]
    res = model("~ same(group)", events).fit(21, 0.035, kernel)
    assert res.converged.all()
    assert res.params.loc[0.4:0.7].isna().all().all()
    assert res.baseline.loc[0.45:0.65].isna().all()
    assert res.params.loc[0.05:0.25].notna().all().all()
    assert (res.params.dropna().abs() < 3).all().all()
    assert res.predict(pd.DataFrame({"sender": [0], "receiver": [1], "time": [0.55]})).iloc[0] == 0


@allow_thin
def test_groups_that_never_meet():
    events, within = EVENTS[SENDER == RECEIVER], (TABLE.group_i == TABLE.group_j).to_numpy()
    res = model("~ same(group) + absdiff(x)", events).fit([0.5], 0.2, small_sample=False)
    explicit = Explicit.fixed(
        [ends[within] for ends in PAIRS], np.transpose([abs(TABLE.x_i - TABLE.x_j)[within]]), events
    )
    params, influences = explicit.coefficients(0.5, 0.2)
    assert np.isnan(res.params.loc[0.5, "same(group)"])
    assert res.params.loc[0.5, "absdiff(x)"] == pytest.approx(params[0], abs=1e-6)
    assert res.bse.loc[0.5, "absdiff(x)"] == pytest.approx(np.linalg.norm(influences), rel=1e-5)
    with pytest.warns(EstimationWarning, match="barely meet"):
        assert res.node_effects()["estimate"].isna().all()
    with pytest.warns(EstimationWarning, match="barely meet"):
        relative = res.node_effects("receiver", normalize="reference", reference=0)["estimate"]
    assert relative.notna().tolist() == (NODES["group"] == "a").tolist()


@allow_thin
def test_a_hub_that_holds_nearly_all_the_weight():
    counted = EVENTS.assign(
        n=np.where((EVENTS["sender"] == 0) | (EVENTS["receiver"] == 0), 10**7, 1)
    )
    compressed = model("~ absdiff(level)", counted, counts="n", effects="both").fit(
        [0.5], 0.2, tol=1e-9
    )
    level = NODES["level"].to_numpy()
    dense = DCCoxNetwork(
        EVENTS, abs(level[:, None] - level), counts=counted["n"], window=(0, 1)
    ).fit([0.5], 0.2, tol=1e-9)
    assert_same_fit(compressed, dense, 1e-5)


@allow_thin
def test_a_star_has_no_finite_nonsense():
    star = EVENTS[(EVENTS["sender"] == 0) | (EVENTS["receiver"] == 0)]
    res = model("~ same(group)", star).fit(3, 0.2)
    assert res.converged.all()
    assert res.params.isna().all().all()


def test_no_convergence_is_reported():
    with pytest.warns(
        ConvergenceWarning, match=r"did not converge at 3 of 3 times \(0, 0.5, 1\)"
    ) as caught:
        res = model("~ same(group)").fit(3, 0.2, maxiter=1)
    assert len(caught) == 1
    assert not res.converged.any()
    assert res.params.isna().all().all()
    assert "did not converge" in str(res.summary())


@allow_thin
def test_the_papers_equations_may_have_no_root():
    burst = pd.DataFrame({"sender": 0, "receiver": 3, "time": np.full(3000, 0.5)})
    with pytest.warns(ConvergenceWarning, match=r"1 of 2 times \(0.5\).*no root"):
        res = model("~ same(group)", pd.concat([EVENTS, burst])).fit(
            [0.5, 0.9], (0.1, 0.01), method="paper"
        )
    assert res.converged.tolist() == [False, True]
    assert "Far from centred" in str(res.summary())


def test_a_term_that_one_dyad_carries_is_flagged():
    dyads = pd.DataFrame({"sender": [0], "receiver": [1], "tie": [1.0]})
    with pytest.warns(EstimationWarning, match="One pair of nodes carries most of 'tie'"):
        model("~ tie", dyads=dyads, dyad_fill=0, effects="none").fit(1, np.inf)
