"""History terms against remstats' values, brute force and a GLM on a fine grid."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ValueWarning

import dcnet
from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, make_events, remstats

EVENTS, NODES, STATISTICS = remstats("events", "nodes", "statistics")
END = EVENTS["time"].max()
pytestmark = allow_thin


def model(formula, events=EVENTS, **options):
    options = {"window": (0, None), "effects": "none"} | options
    return DCCoxNetwork.from_formula(formula, events, eval_env={}, **options)


def at_events(found):
    """The first term's value for each event."""
    sample = found.record.sample
    offsets = sample.scaling.offsets(sample.events.sender, sample.events.receiver)
    return (sample.z[0] + offsets[0]) * sample.scaling.scale[0]


COLUMNS = {
    "inertia_window": "inertia(10)",
    "reciprocity_window": "reciprocity(w=10)",
    "inertia_full": "inertia()",
    "reciprocity_full": "reciprocity()",
    "inertia_interval": "I(inertia(20) - inertia(5))",
    "inertia_weighted_full": "inertia(weight='weight')",
    "inertia_weighted_window": "inertia(10, weight='weight')",
    "reciprocity_weighted_full": "reciprocity(weight='weight')",
    "reciprocity_weighted_window": "reciprocity(10, weight='weight')",
    "inertia_a_full": "inertia(where='type == \"a\"')",
    "reciprocity_b_full": "reciprocity(where='type == \"b\"')",
    "own_inertia_decay_at_t": "inertia(half_life=5)",
    "own_reciprocity_decay_at_t": "reciprocity(half_life=5)",
    "own_inertia_weighted_decay_at_t": "inertia(half_life=5, weight='weight')",
    "otp_unique_window": "transitivity(10)",
    "itp_unique_window": "cycles(10)",
    "isp_unique_full": "shared_senders()",
    "osp_unique_full": "shared_receivers()",
}


@pytest.mark.parametrize("column", COLUMNS)
def test_the_values_are_the_references(column):
    np.testing.assert_allclose(at_events(model(COLUMNS[column])), STATISTICS[column], atol=1e-9)


def test_one_type_on_the_history_of_another():
    found = model("inertia(where='type == \"b\"')", subset="type == 'a'")
    np.testing.assert_allclose(
        at_events(found), STATISTICS["inertia_b_full"][EVENTS["type"] == "a"], atol=1e-9
    )


def faded(events, times, half_life, n):
    """Senders by receivers by times."""
    age = times - events["time"].to_numpy()[:, None]
    counts = np.zeros((n, n, len(times)))
    np.add.at(
        counts,
        (events["sender"], events["receiver"]),
        np.exp2(-np.abs(age) / half_life) * (age > 0),
    )
    return counts


def on_a_grid(events, times, exposure, covariates, weight=np.ones_like):
    """A weighted Poisson fit with a constant, by Newton's method."""
    n = events["sender"].max() + 1
    grid = covariates(times)[:, ~np.eye(n, dtype=bool)]
    grid = np.vstack([np.ones((1, *grid.shape[1:])), grid]).reshape(len(grid) + 1, -1)
    own = covariates(events["time"].to_numpy())[
        :, events["sender"], events["receiver"], np.arange(len(events))
    ]
    target = np.vstack([np.ones(len(events)), own]) @ weight(events["time"].to_numpy())
    exposure = np.tile(exposure * weight(times), n * (n - 1))
    gamma = np.append(np.log(target[0] / exposure.sum()), np.zeros(len(own)))
    for _ in range(40):
        rates = exposure * np.exp(gamma @ grid)
        step = np.linalg.solve(grid * rates @ grid.T, target - grid @ rates)
        gamma += step / max(1, np.abs(step).max())
    return gamma[1:]


CODED = EVENTS.assign(sender=EVENTS["sender"] - 1, receiver=EVENTS["receiver"] - 1)
TRANSFORMS = {
    "{}": lambda x: x,
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
    "I({} > 0.3)": lambda x: x > 0.3,
    "C({}.gt(0.6))": lambda x: x > 0.6,
}


@pytest.mark.parametrize("half_lives", [(5, 5), (1, 20), (150, 150)])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_fading_is_within_a_tenth_of_an_error_of_a_fine_grid(transform, half_lives):
    terms = zip(("inertia", "reciprocity"), half_lives, strict=True)
    found = model(" + ".join(transform.format(f"{x}(half_life={h})") for x, h in terms), CODED)
    times = (np.arange(5000) + 0.5) * END / 5000

    def covariates(t):
        counts = [
            faded(CODED, t, half_lives[0], 10),
            faded(CODED, t, half_lives[1], 10).swapaxes(0, 1),
        ]
        return 1.0 * TRANSFORMS[transform](np.array(counts))

    for width in (np.inf, END / 10):
        res = found.fit(
            [0.4 * END], width, cov_type="events", bias_correction=False, baseline="smooth"
        )
        wanted = on_a_grid(
            CODED,
            times,
            END / 5000,
            covariates,
            lambda t, h=width: np.exp(-(((t - 0.4 * END) / h) ** 2) / 2),
        )
        assert (np.abs(res.params - wanted) < 0.1 * res.bse).all().all()


@pytest.mark.parametrize("half_life", [0.5, 3, 20])
def test_fading_in_steps(half_life):
    events = CODED.assign(time=(CODED["time"] // 2).astype(int))
    res = model(f"np.log1p(inertia(half_life={half_life}))", events, window=None).fit(1, np.inf)
    steps = np.arange(events["time"].max() + 1)
    counts = np.zeros((10, 10, len(steps)))
    np.add.at(counts, (events["sender"], events["receiver"], events["time"]), 1)
    pairs = ~np.eye(10, dtype=bool)
    x = np.log1p(faded(events, steps, half_life, 10))[pairs].ravel()
    glm = sm.GLM(counts[pairs].ravel(), sm.add_constant(x), sm.families.Poisson()).fit()
    assert res.params.iloc[0, 0] == pytest.approx(glm.params[1], abs=0.02 * glm.bse[1])


def test_four_cycles_by_brute_force():
    events = make_events(9, 250, loops=True).query("receiver < 7").sort_values("time")

    def paths(t):
        recent = events[events["time"].between(t - 0.08, t, "left")]
        edges = set(zip(recent["sender"], recent["receiver"], strict=True))
        counts = np.zeros((9, 7))
        for i, b in edges:
            for a, j in edges:
                counts[i, j] += (a, b) in edges and a != i and b != j
        return counts

    found = model("four_cycles(0.08)", events, network="bipartite")
    wanted = [paths(x.time)[x.sender, x.receiver] for x in events.itertuples()]
    np.testing.assert_allclose(at_events(found), wanted, atol=1e-9)
    res = found.fit(1, np.inf)
    pairs = pd.DataFrame(np.indices((9, 7)).reshape(2, -1).T, columns=["sender", "receiver"])
    for t in (0.3, 0.9):
        logs = np.log(res.predict(pairs.assign(time=t)) / res.baseline.iloc[0])
        np.testing.assert_allclose(logs / res.params.iloc[0, 0], paths(t).ravel(), atol=1e-5)


def test_predict_reads_the_exact_count_also_after_saving():
    res = pickle.loads(
        pickle.dumps(model(COLUMNS["own_inertia_weighted_decay_at_t"]).fit(1, np.inf))
    )
    logs = np.log(res.predict(EVENTS) / res.baseline.iloc[0]) / res.params.iloc[0, 0]
    np.testing.assert_allclose(logs, STATISTICS["own_inertia_weighted_decay_at_t"], atol=1e-5)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("np.log1p(reciprocity(half_life=5))", {}),
        ("np.log1p(reciprocity(half_life=5))", {"time_step": 2}),
        ("np.log1p(reciprocity(10, weight='weight'))", {}),
        ("np.log1p(reciprocity(half_life=5, where='type == \"b\"'))", {"subset": "type == 'a'"}),
        ("np.log1p(four_cycles(10))", {"network": "bipartite"}),
        ("np.log1p(inertia())", {}),
        ("np.exp(-since_received() / 7)", {}),
        ("pd.cut(since_received(), [0, 4, np.inf])", {"time_step": 2}),
        ("np.log1p(popularity(3))", {"time_step": 2}),
    ],
)
def test_a_refit_of_simulated_events_finds_the_same_coefficient(term, options):
    options = options | {"window": (0, END)}
    res = pickle.loads(pickle.dumps(model(term, **options).fit(1, np.inf)))
    others = EVENTS.query("type == 'b'")[: 400 * ("subset" in options)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValueWarning)  # a step may end after the window
        refits = [
            model(term, pd.concat([res.simulate(k), others]), **options).fit(1, np.inf)
            for k in range(10)
        ]
    estimates = np.array([x.params.iloc[0, 0] for x in refits])
    assert abs(estimates.mean() - res.params.iloc[0, 0]) < 3.5 * estimates.std() / 3
    assert np.mean([x.nobs for x in refits]) == pytest.approx(res.nobs, rel=0.2)


def test_compare_finds_the_memorys_length():
    fits = {h: model(f"np.log1p(reciprocity(half_life={h}))").fit(1, np.inf) for h in (2, 200)}
    assert dcnet.compare(fits).index[0] == 2


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("reciprocity(halflife=7)", "no keyword 'halflife'. Did you mean 'half_life'"),
        ("same(group, sort=True)", "no keyword 'sort'"),
        ("transitivity(half_life=7)", "counts nodes"),
        ("inertia(5, half_life=7)", "one argument"),
        ("inertia(weight='type')", "Weights are numbers"),
        ("inertia(weight='size')", "no column 'size'"),
        ("inertia(where='type == 3')", "No event feeds"),
        ("inertia(where='kind == 3')", "cannot be evaluated"),
        ("four_cycles(5)", "bipartite"),
    ],
)
def test_errors(term, message):
    with pytest.raises(InputError, match=message):
        model(term, nodes=NODES)
