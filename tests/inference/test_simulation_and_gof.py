"""Simulated counts against their exact means, and the goodness of fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import dcnet
from dcnet import DCCoxNetwork, InputError
from tests.networks import ONE_MODE_HISTORY, allow_thin, dated, make_events, make_nodes
from tests.oracle import all_pairs


def assert_poisson(counts, means):
    assert stats.chi2.sf(((counts - means) ** 2 / means).sum(), counts.size) > 0.001
    assert abs(counts.sum() - means.sum()) < 3.5 * np.sqrt(means.sum())


@pytest.mark.parametrize("covariate", ["none", "fixed", "changing"])
def test_thinning_gives_the_exact_means(covariate):
    z = np.random.default_rng(0).normal(size=(4, 4, 1))
    exog = {"none": None, "fixed": z, "changing": lambda t: z * np.cos(t)}[covariate]

    def alpha(t):
        return 4.5 + np.sin(np.arange(4) + 5 * t) + 0.7 * (t > 2.013)

    def rate(t):
        effect = 0 if exog is None else (exog(t) if callable(exog) else exog)[..., 0] * (t - 2)
        return np.exp(alpha(t)[:, None] + np.arange(4) / 4 + effect)

    events = dcnet.simulate(
        alpha,
        np.arange(4) / 4,
        None if exog is None else lambda t: [t - 2],
        exog,
        window=(1, 3),
        rng=0,
    )
    edges = np.linspace(1, 3, 7)
    counts = np.histogramdd(events.to_numpy(), [np.arange(5), np.arange(5), edges])[0]
    means = np.stack(
        [integrate.quad_vec(rate, a, a + 1 / 3, epsrel=1e-5)[0] for a in edges[:-1]], axis=2
    )
    assert events["time"].is_monotonic_increasing
    assert (events["sender"] != events["receiver"]).all()
    assert_poisson(counts[all_pairs(4)], means[all_pairs(4)])


def test_simulate_is_reproducible_and_allows_silent_nodes():
    first, second = (dcnet.simulate([3, 3, -np.inf], [0, 0, 0, 0], rng=4) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert set(first["sender"]) == {0, 1}
    assert (first["sender"] == first["receiver"]).any()  # two sides, so equal codes are no loop


@pytest.mark.parametrize("network", ["directed", "undirected"])
def test_draws_from_a_fit_have_its_rates(network):
    events = make_events(m=20_000)
    res = DCCoxNetwork.from_formula(
        "~ same(group)", events, make_nodes(), window=(0, 1), network=network
    ).fit(1, np.inf)
    i, j = all_pairs(12, undirected=network == "undirected")
    drawn = res.simulate(0)
    counts = np.histogram2d(drawn["sender"], drawn["receiver"], [np.arange(13)] * 2)[0]
    counts = counts + counts.T if network == "undirected" else counts
    assert_poisson(
        counts[i, j],
        res.predict(pd.DataFrame({"sender": i, "receiver": j, "time": 0.5})).to_numpy(),
    )


def test_draws_keep_the_users_labels_and_dates():
    events = dated(make_events()).astype({"sender": str, "receiver": str})
    res = DCCoxNetwork.from_formula("~ 1", events).fit(1, "200D")
    drawn = res.simulate(1)
    pd.testing.assert_frame_equal(drawn, res.simulate(1))
    assert set(drawn["sender"]) == set(events["sender"])
    assert drawn["time"].between(*res.model.window).all()


@allow_thin
@pytest.mark.parametrize("kind", ONE_MODE_HISTORY)
def test_simulation_feeds_its_own_history(kind):
    """Bursts, replies and closed triads give the fit a real effect, which its draws must keep."""
    base, rng = make_events(10, 500), np.random.default_rng(0)
    ends = {"i": base["sender"], "j": base["receiver"]}
    ends["k"] = rng.integers(10, size=len(base))
    before = {
        "inertia": ["ij"],
        "reciprocity": ["ji"],
        "transitivity": ["ik", "kj"],
        "cycles": ["jk", "ki"],
        "shared_senders": ["ki", "kj"],
        "shared_receivers": ["ik", "jk"],
    }[kind]
    causes = [
        pd.DataFrame({"sender": ends[a], "receiver": ends[b], "time": base["time"] - 0.002})
        for a, b in before
    ]
    events = pd.concat([base, *causes]).query("sender != receiver")
    formula = f"~ I({kind}(0.004) > 0)"
    res = DCCoxNetwork.from_formula(formula, events).fit(1, np.inf)
    refit = DCCoxNetwork.from_formula(formula, res.simulate(0), window=res.model.window).fit(
        1, np.inf, cov_type="events"
    )
    assert res.params.iloc[0, 0] > 6 * refit.bse.iloc[0, 0]
    assert abs(refit.params.iloc[0, 0] - res.params.iloc[0, 0]) < 3.5 * refit.bse.iloc[0, 0]


@allow_thin
def test_an_explosive_fit_is_refused(monkeypatch):
    monkeypatch.setattr("dcnet._simulation.with_history._MAX_GROWTH", 1)
    base = make_events(5, 3000)  # so many bursts that one surely runs away
    bursts = pd.concat([base.assign(time=base["time"] + 0.00002 * k) for k in range(4)])
    with pytest.raises(InputError, match=r"explodes.*bounded"):
        DCCoxNetwork.from_formula("~ inertia(0.0002)", bursts).fit(1, np.inf).simulate(0)


def test_gof_counts_and_dispersion():
    events = make_events(m=4000)
    res = DCCoxNetwork.from_formula("~ same(group)", events, make_nodes(), window=(0, 1)).fit(
        1, np.inf
    )
    gof, (i, j) = res.gof(), all_pairs(12)
    fitted = res.predict(pd.DataFrame({"sender": i, "receiver": j, "time": 0.5})).to_numpy()
    counts = np.histogram2d(events["sender"], events["receiver"], [np.arange(13)] * 2)[0][i, j]
    halfway = gof.receivers.loc[0.5]
    np.testing.assert_array_equal(
        halfway["observed"], np.bincount(events.query("time < 0.5")["receiver"])
    )
    np.testing.assert_allclose(halfway["fitted"], np.bincount(j, fitted) / 2)
    left = (1 - fitted / np.bincount(i, counts)[i]) * (1 - fitted / np.bincount(j, counts)[j])
    means = counts / (1 + fitted)
    freedom = means @ left - means @ (1 - left) / 24
    assert gof.dispersion == pytest.approx(means @ (counts - fitted) / freedom)
    assert not gof.overdispersed and "No overdispersion" in str(gof)


@allow_thin
@pytest.mark.parametrize("burst", [1, 4])
def test_silent_nodes_and_sparsity_do_not_dilute_the_dispersion(burst):
    rng = np.random.default_rng(0)
    events = dcnet.simulate(*rng.normal(-3, 1.5, (2, 500)), rng=rng)
    counts = np.full(len(events), burst)
    active, padded = (
        DCCoxNetwork(events, n_nodes=n, counts=counts).fit(1, np.inf).gof() for n in (500, 1500)
    )
    assert padded.dispersion == pytest.approx(active.dispersion)
    assert active.dispersion == pytest.approx(burst, rel=0.15)
    assert active.overdispersed == ('Keep cov_type="dyad"' in active.verdict) == (burst > 1)


@pytest.mark.parametrize("seed", range(3))
def test_hubs_are_no_overdispersion(seed):
    rng = np.random.default_rng(seed)
    gof = DCCoxNetwork(dcnet.simulate(*rng.normal(0.5, 1.2, (2, 50)), rng=rng)).fit(1, np.inf).gof()
    assert gof.dispersion == pytest.approx(1, abs=0.12) and not gof.overdispersed


def test_gof_measures_frailty():
    frailty = np.random.default_rng(0).gamma(2, 0.5, (80, 80))
    events = dcnet.simulate(np.ones(80), np.zeros(80), [1], np.log(frailty), rng=0)
    gof = DCCoxNetwork(events).fit(1, np.inf).gof()
    assert gof.frailty_variance == pytest.approx(0.5, abs=0.08)
    assert gof.dispersion == pytest.approx(1 + 0.5 * np.e, abs=0.2)
