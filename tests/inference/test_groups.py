"""Errors, tests and goodness of fit allow for events that come in groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import dcnet
from dcnet import DCCoxNetwork
from tests.inputs.test_members import PAIRS, of_pairs, pair_rows, teams
from tests.networks import allow_thin, make_events, make_nodes, team_network
from tests.oracle import Explicit, all_pairs

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:Dropped [\\d,]+ self-loop")]
EVENTS = PAIRS.query("sender != receiver")


def products(influences, *keys):
    sums = pd.DataFrame(influences).groupby([np.asarray(key) for key in keys]).sum().to_numpy()
    return sums.T @ sums


@pytest.mark.parametrize("network", ["undirected", "directed"])
@pytest.mark.parametrize("h", [0.25, np.inf])
@pytest.mark.parametrize("at_floor", [False, True])
def test_the_covariance_equals_brute_force(network, h, at_floor):
    """Among few nodes, the dyads' part is so noisy that a variance can reach its floor."""
    members, nodes = team_network(n := 15 if at_floor else 45, 300, np.random.default_rng(0))
    events, g = pair_rows(members).query("sender != receiver"), nodes["g"].to_numpy()
    pairs = all_pairs(n, undirected=network == "undirected")
    z = np.transpose([g[pairs[0]] == g[pairs[1]], abs(g[pairs[0]] - g[pairs[1]])])
    explicit = Explicit.fixed(pairs, z, events, network=network)
    options = {"window": (0, 1), "network": network, "groups": "group"}
    formula = "~ same(g) + absdiff(g)"
    model = DCCoxNetwork.from_formula(formula, events, nodes, **options)
    res = model.fit([0.4], h, small_sample=False)
    params, of_dyads = explicit.coefficients(0.4, h)
    np.testing.assert_allclose(res.params.iloc[0], params, atol=1e-6)
    dyad = explicit.dyad[explicit.event_row]
    in_team = events.assign(dyad=dyad).groupby("group")["dyad"].transform("nunique").to_numpy() > 1
    of_events = explicit.coefficients(0.4, h, cov_type="events")[1] * in_team[:, None]
    by_dyads, by_teams = of_dyads.T @ of_dyads, products(of_events, events["group"])
    cov = by_dyads + by_teams - products(of_events, events["group"], dyad)
    values, directions = linalg.eigh(cov, by_dyads + by_teams)
    least = np.minimum(*(np.diag(directions.T @ x @ directions) for x in (by_dyads, by_teams)))
    assert (values < least).any() == at_floor
    wanted = np.linalg.inv(directions / np.maximum(values, least) @ directions.T)
    np.testing.assert_allclose(res.cov_params().loc[0.4], wanted if at_floor else cov, rtol=1e-5)
    if h == np.inf:
        np.testing.assert_allclose(res.pooled().cov_params(), wanted, rtol=1e-5)


def test_fractional_weights_give_the_weighted_glm():
    shares = EVENTS.assign(share=1 / EVENTS.groupby("group")["time"].transform("size"))
    models = teams(weights="fractional"), of_pairs(shares, counts="share", amounts=True)
    ours, as_amounts = (model.fit(1, np.inf, small_sample=False) for model in models)
    np.testing.assert_allclose(ours.params, as_amounts.params, rtol=1e-7)
    np.testing.assert_allclose(ours.bse, as_amounts.bse, rtol=1e-6)


@pytest.mark.parametrize("lead", [None, "end == 'sender'"])
@pytest.mark.parametrize("n_steps", [None, 15])
def test_groups_of_two_give_the_numbers_of_their_pairs(lead, n_steps):
    events, nodes = make_events(m=600), make_nodes()
    if n_steps:
        events["time"] = (events["time"] * n_steps).astype(int)
    members = events.reset_index(names="group").melt(["group", "time"], None, "end", "member")
    network = "directed" if lead else "undirected"
    grouped, plain = (
        DCCoxNetwork.from_groups("~ same(group)", members, nodes, lead=lead).fit(3),
        DCCoxNetwork.from_formula("~ same(group)", events, nodes, network=network).fit(3),
    )
    for numbers in (
        lambda res: res.summary_frame().select_dtypes("number"),
        lambda res: res.pooled().conf_int(),
        lambda res: res.node_effects().select_dtypes("number"),
        lambda res: res.test_trend(n_boot=199, rng=0).pvalue,
        lambda res: res.test_heterogeneity(n_boot=199, rng=0).pvalue,
        lambda res: [(gof := res.gof()).dispersion, *gof.largest_gaps()["gap"]],
    ):
        np.testing.assert_allclose(numbers(grouped), numbers(plain), 1e-6, 1e-7)  # the solver's tol


def test_intervals_and_the_trend_test_hold_only_with_the_allowance():
    found = {"group": [], "dyad": []}
    for seed in range(30):
        members, nodes = team_network(60, 600, rng := np.random.default_rng(seed))
        model = DCCoxNetwork.from_groups("~ same(g)", members, nodes, window=(0, 1))
        for cov_type, runs in found.items():
            res = model.fit([0.2, 0.5, 0.8], 0.15, cov_type=cov_type)
            lower, upper = res.conf_int().to_numpy().T
            rejects = res.test_trend("coef", n_boot=99, rng=rng).pvalue <= 0.05
            runs.append([np.mean((lower <= 0.8) & (upper >= 0.8)), rejects])
    (coverage, size), (plain_coverage, plain_size) = (np.mean(x, axis=0) for x in found.values())
    assert coverage > 0.88 and size < 0.17
    assert plain_coverage < 0.75 and plain_size > 0.4


@pytest.mark.parametrize("weights", ["whole", "fractional"])
def test_independent_teams_are_not_overdispersed_and_lasting_ones_are(weights):
    def gof(members, nodes):
        model = DCCoxNetwork.from_groups("~ same(g)", members, nodes, weights=weights)
        return model.fit(1, np.inf).gof()

    networks = [team_network(60, 1000, np.random.default_rng(seed)) for seed in range(8)]
    checks = [gof(*network) for network in networks]
    assert not any(check.overdispersed for check in checks)
    assert np.mean([check.dispersion for check in checks]) == pytest.approx(1, abs=0.06)
    # The largest of 60 Brownian bridges is near 1.5.
    assert 1 < np.mean([abs(check.largest_gaps()["gap"][0]) for check in checks]) < 2
    members, nodes = networks[0]
    again = members.assign(group=members["group"] + 1000, time=1 - members["time"])
    assert gof(pd.concat([members, again]), nodes).overdispersed


def test_a_smoothed_level_that_is_off_is_no_overdispersion():
    members, nodes = team_network(100, 2000, np.random.default_rng([9, 100, 2000]))
    model = DCCoxNetwork.from_groups("~ same(g)", members, nodes, window=(0, 1))
    check = model.fit(1, (0.25, 0.18)).gof()
    totals = check.senders.iloc[-100:].sum()
    assert totals["fitted"] < 0.98 * totals["observed"]
    assert check.dispersion == pytest.approx(1, abs=0.06)


def test_the_example_has_the_coefficient_that_it_states():
    data = dcnet.datasets.load_papers()
    model = DCCoxNetwork.from_groups("~ same(continent)", data.events, data.nodes, member="country")
    res = model.fit([2002, 2010, 2017])
    truth = 0.8 + 0.5 * np.cos(np.pi * (res.times.to_numpy() - 1999.5) / 20)
    assert (abs(res.params.iloc[:, 0] - truth) < 3 * res.bse.iloc[:, 0]).all()
