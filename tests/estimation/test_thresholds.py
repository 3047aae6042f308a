"""No size changes which number is computed, and each approximation is close on both sides."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tools.sm_exceptions import EstimationWarning

import dcnet
from dcnet._estimation import cell_fits, node_effects
from dcnet._variance import sandwich, units
from tests.networks import allow_thin, make_events, make_nodes, model_of


def hard_network(n=300, m=9000, seed=0):
    """Hubs, bursts within pairs, and a group of a twentieth of the nodes."""
    rng = np.random.default_rng(seed)
    g = rng.choice(list("abc"), n, p=[0.7, 0.25, 0.05])
    weights = np.outer(*rng.lognormal(0, 1.2, (2, n))) * np.exp(g[:, None] == g)
    weights *= rng.gamma(0.5, 2, (n, n)) * (1 - np.eye(n))
    sender, receiver = np.divmod(rng.choice(n * n, m, p=weights.ravel() / weights.sum()), n)
    events = pd.DataFrame({"sender": sender, "receiver": receiver, "time": rng.random(m)})
    return events, pd.DataFrame({"g": g, "x": rng.normal(size=n)})


def assert_close_to_exact(found, exact):
    """Within a tenth of a standard error for estimates, and 5% for errors."""
    (estimate, error), (exact_estimate, exact_error) = np.array(found), np.array(exact)
    np.testing.assert_array_equal(np.isnan(error), np.isnan(exact_error))
    assert np.nanmax(np.abs(estimate - exact_estimate) / exact_error) < 0.1
    assert np.nanmax(np.abs(error / exact_error - 1)) < 0.05


@allow_thin
@pytest.mark.parametrize("cov_type", ["dyad", "node"])
def test_unlisted_dyads_on_a_hard_network(monkeypatch, cov_type):
    model = model_of("~ g_i:g_j", *hard_network())
    plain = model_of("~ 1", *hard_network()).fit(1, np.inf)

    def answers():
        res = model.fit([0.3, 0.7], 0.2, cov_type=cov_type)
        band = res.summary_frame(simultaneous=True)
        ranking = dcnet.compare({"a": model.fit(1, np.inf), "b": plain}).iloc[1:]
        frames = [res.node_changes(0.3, 0.7)]
        if cov_type == "dyad":
            frames += [res.mixing("g"), res.mixing("g", pooled=True)]
        return [
            (band["estimate"], band["std_err"]),
            (band["estimate"], band["upper"] - band["lower"]),
            (res.pooled().params, res.pooled().bse),
            (ranking["difference"], ranking["std_err"]),
            *(x.sort_index()[["estimate", "std_err"]].T for x in (*frames, res.node_effects())),
        ]

    exact = answers()
    monkeypatch.setattr(sandwich, "MAX_CORRECTED_DYADS", 0)
    monkeypatch.setattr(units, "MAX_LISTED_DYADS", 0)
    monkeypatch.setattr(units, "SAMPLED_DYADS", 40_000)
    for found, wanted in zip(answers(), exact, strict=True):
        assert not np.array_equal(found, wanted, equal_nan=True)
        assert_close_to_exact(found, wanted)
    if cov_type == "node":
        with pytest.warns(EstimationWarning, match=r"errors of mixing\(\) are approximate"):
            model.fit(1, np.inf, cov_type=cov_type).mixing("g")


@allow_thin
@pytest.mark.parametrize("baseline", ["common", "sender"])
def test_drawn_dyads_under_coxs_baseline(monkeypatch, baseline):
    def answers():
        model = model_of("~ same(g) + np.log1p(inertia(0.05))", *hard_network(m=4000))
        res = model.fit([0.5], 0.2, baseline=baseline)
        return res.params, res.bse

    exact = answers()
    monkeypatch.setattr(sandwich, "MAX_CORRECTED_DYADS", 5000)
    found = answers()
    assert not found[1].equals(exact[1])
    assert_close_to_exact(found, exact)


@allow_thin
def test_node_errors_beyond_the_exact_limit_on_a_hard_network(monkeypatch):
    model = model_of("~ same(g)", *hard_network())
    exact = model.fit([0.5], 0.2).node_effects()
    monkeypatch.setattr(node_effects, "MAX_EXACT_NODES", 200)
    found = model.fit([0.5], 0.2).node_effects()
    assert not found["std_err"].equals(exact["std_err"])
    assert_close_to_exact(*(x[["estimate", "std_err"]].T for x in (found, exact)))


def test_node_errors_that_cannot_be_made_exact_warn(monkeypatch):
    rng, n, m = np.random.default_rng(0), 200, 40_000
    i = rng.integers(n, size=m)
    j = 2 * rng.integers(10, size=m) + (i + (rng.random(m) < 5e-4)) % 2
    events = {"sender": i, "receiver": j, "time": rng.random(m)}
    sides = tuple(pd.DataFrame({"g": np.arange(k) % 2}) for k in (n, 20))
    res = model_of("~ same(g)", events, sides, network="bipartite").fit(1, np.inf)
    exact = res.node_effects(normalize="center")["std_err"]
    monkeypatch.setattr(node_effects, "MAX_EXACT_NODES", 10)
    with pytest.warns(EstimationWarning, match="168 of 200 standard errors are approximate"):
        res.node_effects(normalize="center")
    few = res.node_effects(nodes=range(32), normalize="center")["std_err"]
    np.testing.assert_allclose(few, exact[:32], rtol=1e-5)


@allow_thin
def test_finer_cells_change_little(monkeypatch):
    events, nodes = hard_network(20, 6000)
    model = model_of("~ same(g)", events.eval("time = time**2"), nodes)
    fits = {width: model.fit(1, width) for width in (0.009, 0.1)}

    def answers():
        ranking = dcnet.compare(fits, folds=3).iloc[1]
        return ranking["difference"], ranking["std_err"], fits[0.009].gof()

    difference, error, check = answers()
    monkeypatch.setattr(cell_fits, "_CELLS_A_DEVIATION", 4)
    finer = answers()
    assert difference != finer[0]
    assert_close_to_exact(([difference], [error]), ([finer[0]], [finer[1]]))
    assert check.dispersion == pytest.approx(finer[2].dispersion, rel=0.01)


def shocked_panel(n, steps):
    """Each sender's shock in a step also moves x, whose own effect is zero."""
    rng = np.random.default_rng(0)
    i, j, t = (axis.ravel() for axis in np.indices((n, n, steps)))
    shock = rng.normal(0, 0.5, (n, steps))[i, t]
    rows = {"sender": i, "receiver": j, "time": t, "x": shock + rng.normal(0, 0.7, len(t))}
    return pd.DataFrame(rows | {"y": np.exp(shock) * rng.gamma(5, 1, len(t))})[i != j]


@pytest.mark.parametrize(("n", "steps", "bandwidth"), [(12, 130, None), (5, 1010, 0.5)])
@allow_thin
def test_a_long_panel_keeps_effects_for_each_step(n, steps, bandwidth):
    rows = shocked_panel(n, steps)
    model = dcnet.DCCoxNetwork.from_formula("~ x", rows, dyads=rows, counts="y")
    y, x = (np.zeros((steps, n, n)) for _ in range(2))
    where = rows["time"], rows["sender"], rows["receiver"]
    y[where], x[where] = rows["y"], rows["x"]

    def score(gamma):
        """With sender-step and receiver-step effects, by iterative scaling."""
        mu = np.exp(gamma * x) * (y > 0)
        for axis in (1, 2) * 40:
            mu *= y.sum(axis, keepdims=True) / mu.sum(axis, keepdims=True)
        return ((y - mu) * x).sum()

    wanted = optimize.brentq(score, -0.5, 0.5)
    assert model.fit(1, bandwidth).pooled().params.iloc[0] == pytest.approx(wanted, abs=1e-5)


def test_a_bandwidth_too_narrow_to_cover_the_window_is_refused():
    res = model_of("~ 1", make_events()).fit(1, 1e-8)
    with pytest.raises(dcnet.InputError, match="wider bandwidth"):
        res.gof()


@pytest.mark.parametrize("cost", [0, np.inf])
@allow_thin
def test_activity_counts_the_time_with_any_partner(monkeypatch, cost):
    monkeypatch.setattr("dcnet._design.layout._SPELL_COST", cost)
    rng, n = np.random.default_rng(0), 60
    start, stop = rng.uniform(0.1, 0.45, n), rng.uniform(0.55, 0.9, n)
    (start[0], stop[0]), (start[1], stop[1]) = (0, 1), (0.492, 0.508)
    i, j, t = rng.integers(n, size=100_000), rng.integers(n, size=100_000), rng.random(100_000)
    kept = (i != j) & (t >= np.maximum(start[i], start[j])) & (t < np.minimum(stop[i], stop[j]))
    events = pd.DataFrame({"sender": i, "receiver": j, "time": t})[kept]
    model = model_of("~ 1", events, {"start": start, "stop": stop}, spells=("start", "stop"))
    at_risk = stop - start
    at_risk[0] = stop[1:].max() - start[1:].min()  # alone, it has no pair
    rates = np.bincount(events["sender"]) / at_risk
    found = model.fit(1, np.inf).node_effects(normalize="activity")["estimate"]
    np.testing.assert_allclose(found, np.log(rates / rates.mean()), atol=1e-9)


def test_corrected_mixing_is_centred_while_groups_come_and_go():
    rng, n, m = np.random.default_rng(0), 45, 300_000
    g = np.resize(list("abc"), n)
    start, stop = 0.4 * (g == "b"), np.where(g == "a", 0.6, 1.0)
    i, j, t = rng.integers(n, size=m), rng.integers(n, size=m), rng.random(m)
    kept = (i != j) & (t >= np.maximum(start[i], start[j])) & (t < np.minimum(stop[i], stop[j]))
    events = pd.DataFrame({"sender": i, "receiver": j, "time": t})[kept]
    nodes = {"g": g, "start": start, "stop": stop}
    model = model_of("~ 1", events, nodes, spells=("start", "stop"))
    table = model.fit([0.45, 0.5, 0.55], 0.1).mixing("g")
    assert table.eval("estimate / std_err").abs().max(skipna=False) < 4


@allow_thin
def test_a_term_that_only_a_short_span_identifies_is_kept():
    """Outside one of 400 spans, x depends on the sender alone."""
    rng, n = np.random.default_rng(0), 5
    i, j, k = (axis.ravel() for axis in np.indices((n, n, 400)))
    x = rng.normal(size=(n, 400))[i, k] + 0.1 * (k == 202) * rng.normal(size=len(k))
    dyads = pd.DataFrame({"sender": i, "receiver": j, "start": k / 400, "stop": (k + 1) / 400})
    dyads = dyads.assign(x=x)[i != j]
    model = model_of("~ x", make_events(n), make_nodes(n), dyads=dyads, spells=("start", "stop"))
    assert model.exog_names == ["x"]


def test_a_whole_term_has_one_p_value_under_any_reference():
    events, nodes = hard_network(60, 20_000, seed=1)
    found = []
    for level in "abc":
        cross = f"~ C(g_i, Treatment('{level}')):C(g_j, Treatment('{level}'))"
        res = model_of(cross, events, nodes).fit([0.5], 0.3)
        points = res.at(0.5), res.pooled()
        found.append([point.wald_test_terms().table["pvalue"].iloc[0] for point in points])
    np.testing.assert_allclose(found, [found[0]] * 3, rtol=1e-4)
