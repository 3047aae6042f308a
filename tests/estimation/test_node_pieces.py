"""Popularity and activity as pieces of their nodes, against the design that lists every pair."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import dcnet
from dcnet import DCCoxNetwork, InputError
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval
from dcnet._simulation.placebo import Placebo
from dcnet._simulation.with_history import _Process
from tests.networks import allow_thin

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:.*(absorb|Left out)")]
N = 26
BASELINES = ["smooth", "common", "sender"]
BOTH = "same(g) + np.log1p(inertia(9)) + reciprocity(5) + np.log1p(popularity(4)) + activity(3)"


def network(n=N, m=400):
    """Whole hours, so that there are ties, and events leave the memory as others come."""
    rng = np.random.default_rng(n)
    sender = rng.integers(n, size=m)
    events = pd.DataFrame(
        {
            "sender": sender,
            "receiver": (sender + rng.integers(1, n, size=m)) % n,
            "time": 1.0 * rng.integers(m // 4, size=m),
            "size": rng.integers(1, 4, size=m),
        }
    )
    return events, pd.DataFrame({"node": np.arange(n), "g": np.arange(n) % 2})


EVENTS, NODES = network()


def model(formula, events=EVENTS, nodes=NODES, **options):
    return DCCoxNetwork.from_formula(formula, events, nodes, **{"time_step": None} | options)


def both_ways(*args, **options):
    own = model(*args, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dcnet._design.layout._NODES_A_TYPE", np.inf)
        listed = model(*args, **options)
    assert own.record.sample.design.degrees and not listed.record.sample.design.degrees
    index = own.record.sample.design.index
    assert index.table(index.pair_counts()).all(), "the table must be at work"
    return own, listed


def assert_alike(pair, read, tolerance=1e-5):
    first, second = (np.asarray(read(x), dtype=float) for x in pair)
    assert np.isfinite(first).any()
    np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance)


def with_spells():
    nodes = NODES.assign(start=NODES["node"] % 5 * 6.0, stop=160 - NODES["node"] % 3 * 40.0)
    spells = [nodes.loc[EVENTS[x], ["start", "stop"]].to_numpy().T for x in ("sender", "receiver")]
    inside = np.all([(a <= EVENTS["time"]) & (EVENTS["time"] < b) for a, b in spells], axis=0)
    return {"events": EVENTS[inside], "nodes": nodes, "spells": ("start", "stop")}


CASES = {
    "both sides": (BOTH, {}),
    "steps": (BOTH, {"time_step": 1, "window": (10, 90)}),
    "spells": (BOTH, with_spells()),
    "bins": (
        "pd.cut(popularity(6, weight='size'), [-1, 0, 3, np.inf]) + I(since_sent() < 20)",
        {"effects": "sender", "self_loops": "keep"},
    ),
    "dyads": (
        "activity(4) + x + offset(g_i * g_j / 2) + I(popularity(8) - popularity(2))",
        {"dyads": EVENTS.iloc[:40, :2].drop_duplicates().assign(x=1), "dyad_fill": 0},
    ),
    "undirected": (
        "inertia(5) + I((np.log1p(activity(3)) + np.log1p(popularity(3))) / 2)",
        {"network": "undirected"},
    ),
    "bipartite": (
        "popularity(2) + inertia() + activity(4)",
        {
            "events": EVENTS.assign(receiver=EVENTS["receiver"] % 9),
            "nodes": None,
            "network": "bipartite",
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_errors_are_those_of_listed_pairs(case):
    formula, options = CASES[case]
    models = both_ways(formula, **options)
    for baseline in BASELINES[: 2 if case == "undirected" else 3]:
        fits = [x.fit(1, 30, baseline=baseline) for x in models]
        assert_alike(fits, lambda x: [x.params, x.params_raw, x.bse])


@pytest.mark.parametrize("baseline", ["smooth", "sender"])
def test_what_is_built_on_a_fit_is_the_same(baseline):
    formula = BOTH if baseline == "smooth" else BOTH.replace(" + activity(3)", "")
    fits = [x.fit(1, np.inf, baseline=baseline) for x in both_ways(formula)]
    fits[0] = pickle.loads(pickle.dumps(fits[0]))
    assert_alike(fits, lambda x: x.llf)
    assert_alike(fits, lambda x: x.predict(EVENTS.iloc[::50, :3]))
    assert_alike(fits, lambda x: x.gof().dispersion)
    assert_alike(fits, lambda x: x.node_effects()[["estimate", "std_err"]])
    assert_alike(fits, lambda x: x.mixing("g")[["estimate", "std_err"]])
    assert_alike(fits, lambda x: x.test_heterogeneity(n_boot=19, rng=0).statistic)
    assert np.abs(dcnet.compare(dict(enumerate(fits)))["difference"]).max() < 1e-3


def test_simulations_draw_from_the_same_rates():
    def without_history(res):
        record, whole = res.record.model, Interval.whole(res.record.model.sample.axis)
        fit = solve_local(record.sample, record.sample.local(whole), None, res.record.spec)
        process = _Process(record.sample, record.feedback, np.random.default_rng(0))
        return fit.margins(whole.rates(process.without_history, fit.gamma).matrix)

    fits = [x.fit(1, np.inf) for x in both_ways("inertia(2) + popularity(1)", EVENTS[:150])]
    assert_alike(fits, lambda x: x.simulate(0, "times"))
    assert_alike(fits, without_history)
    assert abs(len(fits[0].simulate(0)) - 150) < 50


@pytest.mark.parametrize("memory", ["3", "half_life=3"])
@pytest.mark.parametrize("baseline", ["smooth", "common"])
def test_placebos_are_the_same(baseline, memory):
    def estimates(model):
        record, spec = model.record, model.fit(1, np.inf, baseline=baseline).record.spec
        placebo = Placebo.of(record.sample, record.feedback, record.description.options, baseline)
        sample = placebo.draw(np.random.default_rng(0))
        found = solve_local(sample, sample.local(Interval.whole(sample.axis)), None, spec)
        return (
            np.array([found.gamma, np.diag(found.spectrum.inverse) ** 0.5]) / sample.scaling.scale
        )

    own, listed = map(estimates, both_ways(f"inertia(5) + popularity({memory})"))
    assert (np.abs(own - listed) < (1e-5 if memory == "3" else 0.1) * listed[1]).all()


def test_nodes_that_the_solver_isolates_keep_their_pieces(monkeypatch):
    fits = [x.fit(1, np.inf) for x in both_ways(BOTH)[1:]]
    monkeypatch.setattr("dcnet._fitting.solver._MAX_CANCELLATION", 0.01)
    monkeypatch.setattr("dcnet._fitting.solver._MAX_ISOLATED", 3)
    sample = model(BOTH).record.sample
    found = solve_local(
        sample, sample.local(Interval.whole(sample.axis)), None, fits[0].record.spec
    )
    assert found.point.rates.design.index.sender_types.size > 2
    np.testing.assert_allclose(
        found.gamma / sample.scaling.scale, fits[0].params.iloc[0], atol=1e-5
    )


@pytest.mark.parametrize("baseline", BASELINES)
def test_half_lives_are_within_a_tenth_of_an_error_of_a_fit_on_exact_values(baseline):
    events = EVENTS[EVENTS["time"] < 40]
    formula = "np.log1p(inertia(half_life=3)) + np.log1p(popularity(half_life=2))"
    found = model(formula, events, effects="none")
    assert found.record.sample.design.degrees
    res = found.fit(1, np.inf, baseline=baseline, small_sample=False)

    sender, receiver, time = (events[x].to_numpy() for x in ("sender", "receiver", "time"))
    pairs = np.nonzero(1 - np.eye(N))

    def covariates(i, j, t):
        age = t[:, None] - time
        to_j = (age > 0) & (j[:, None] == receiver)
        counts = to_j * (i[:, None] == sender) * 2 ** (-age / 3), to_j * 2 ** (-age / 2)
        return np.log1p(np.sum(counts, axis=2)).T

    times = np.arange(0.125, 39, 0.25) if baseline == "smooth" else np.unique(time)
    (i, j), t = np.tile(pairs, len(times)), np.repeat(times, len(pairs[0]))
    at_risk, own = covariates(i, j, t), covariates(sender, receiver, time)
    keys = {
        "smooth": (0 * t, 0 * time),
        "common": (t, time),
        "sender": (t * N + i, time * N + sender),
    }
    ticks = pd.factorize(np.concatenate(keys[baseline]))[0]

    def loss(gamma):
        totals = np.bincount(ticks[: len(t)], np.exp(at_risk @ gamma))
        return np.log(totals[ticks[len(t) :]]).sum() - (own @ gamma).sum()

    wanted = optimize.minimize(loss, np.zeros(2))
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(wanted.x, loss))))
    assert (np.abs(res.params.iloc[0] - wanted.x) < 0.1 * errors).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("popularity(3):inertia(5)", {}),
        ("popularity(3):same(g)", {}),
        ("popularity(3):activity(3)", {}),
        ("np.log1p(popularity(3) + activity(3))", {}),
        ("I((popularity(3) > 0) + (activity(3) > 0) + 0)", {}),
        ("standardize(popularity(3))", {}),
        ("I(popularity(3) > popularity(3).median())", {}),
        ("I(popularity(3) / popularity(3).max())", {}),
        ("popularity(3) + absdiff(node)", {}),
        ("popularity(3)", {"counts": "size", "amounts": True}),
    ],
)
def test_terms_that_are_no_sums_of_two_nodes_parts_list_every_pair(formula, options):
    assert model(formula, **options).record.sample.design.degrees is None


@pytest.mark.parametrize("formula", ["popularity(3)", "I(activity(3) + popularity(4))"])
def test_an_undirected_network_still_needs_symmetric_terms(formula):
    with pytest.raises(InputError, match="swap places"):
        model(formula, network="undirected")


@pytest.mark.parametrize(("memory", "most"), [("2", 25), ("half_life=0.5", 500)])
def test_entries_do_not_grow_with_nodes_times_events(memory, most):
    terms = "inertia", "reciprocity", "popularity", "activity"
    formula, n_events = " + ".join(f"np.log1p({term}({memory}))" for term in terms), 600
    for n in (100, 5000):
        record, entries = model(formula, *network(n, n_events)).record, []
        for baseline in BASELINES:
            sample = record.sample_for("", baseline)
            design = sample.design
            spans = () if baseline == "smooth" else sample.risk_sets(baseline).weight
            nodes = sum(len(side.nodes) for side in design.degrees.sides)
            entries.append(len(design.pieces.weight) + nodes + len(spans))
        assert max(entries) < 6 * n + most * n_events, entries


def test_what_lists_every_pair_is_refused_if_it_needs_too_much_memory(monkeypatch):
    tables = network(400, 3000)
    res = model("popularity(5)", *tables).fit(1, np.inf, cov_type="events")
    monkeypatch.setattr("dcnet._base.memory.available_memory", lambda: 1e8)
    with pytest.raises(InputError, match="each event changes all pairs of a node"):
        model("popularity(5):inertia(5)", *tables)
    with pytest.raises(InputError, match="Test the coefficients alone"):
        res.test_heterogeneity()
    with pytest.raises(InputError, match="Simulate from a fit without those terms"):
        res.simulate(0)


@pytest.mark.parametrize("baseline", BASELINES)
def test_a_burst_that_raises_a_rate_many_thousandfold_costs_no_precision(baseline):
    gaps = np.exp(-0.3 * np.arange(50))
    burst = {"sender": 1 + np.arange(50) % (N - 1), "receiver": 0, "time": 40.1 + np.cumsum(gaps)}
    events = pd.concat([EVENTS.iloc[:150, :3], pd.DataFrame(burst)])
    models = both_ways("popularity(5) + same(g)", events, window=(0, burst["time"][-1]))
    assert_alike([x.fit(1, np.inf, baseline=baseline) for x in models], lambda x: [x.params, x.bse])
