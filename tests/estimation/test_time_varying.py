"""Spells, history terms, risk sets and the other kinds of network, against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from dcnet import DCCoxNetwork, InputError
from dcnet._data.network import EventLog, Options
from dcnet._history.counts import Lookback, history_steps
from tests.networks import (
    ONE_MODE_HISTORY,
    allow_thin,
    assert_same_fit,
    make_dyads,
    make_events,
    make_nodes,
)
from tests.oracle import Explicit, all_pairs, naive_history, pair_table, span_rows

pytestmark = allow_thin
N = 7
NODES = make_nodes(N)
GROUP = NODES["group"].to_numpy()
SPELLS = ("start", "stop")


def check(model, explicit, h, times, pooling_times):
    """The estimates, covariances, predictions and pooled fit equal the explicit ones."""
    res = model.fit(times, h, small_sample=False, baseline="smooth")
    raw, corrected = (
        model.fit(times, h, bias_correction=False, baseline="smooth"),
        model.fit(times, h, cov_type="node", baseline="smooth"),
    )
    for t in times:
        fit = explicit.solve(t, h)
        params, influences = explicit.coefficients(t, h)
        np.testing.assert_allclose(res.params_raw.loc[t], fit.gamma, atol=1e-6)
        np.testing.assert_allclose(res.params.loc[t], params, atol=1e-6)
        np.testing.assert_allclose(
            res.cov_params().loc[t], influences.T @ influences, rtol=1e-5, atol=1e-9
        )
        wanted = explicit.node_variances(influences * explicit.inflation(fit)[:, None])
        np.testing.assert_allclose(corrected.bse.loc[t] ** 2, wanted, rtol=1e-5)
        now = ((explicit.rows["start"] < t) & (t < explicit.rows["stop"])).to_numpy()
        pairs = explicit.rows[now].rename(columns={"i": "sender", "j": "receiver"}).assign(time=t)
        np.testing.assert_allclose(raw.predict(pairs), fit.rates[now], rtol=1e-6)
    params, cov = explicit.pooled(pooling_times, h)
    np.testing.assert_allclose(res.pooled().params, params, atol=1e-6)
    np.testing.assert_allclose(res.pooled().cov_params(), cov, rtol=1e-5, atol=1e-9)
    return model.fit(times, h, baseline="smooth")


def check_unit_window(model, explicit):
    return check(model, explicit, 0.25, [0.13, 0.57], [0.25, 0.75])


def holding(table, t):
    return table[(table["start"].fillna(-np.inf) <= t) & (t < table["stop"].fillna(np.inf))]


def node_spells():
    """Node 0 enters late, 1 leaves, 2 changes group and 3 is away for a while."""
    rows = [
        (0, "a", 0.3, None),
        (1, "b", None, 0.7),
        (2, "c", 0, 0.5),
        (2, "a", 0.5, None),
        (3, "a", -1, 0.2),
        (3, "a", 0.4, 2),
    ]
    rows += [(k, GROUP[k], None, None) for k in range(4, N)]
    nodes = pd.DataFrame(rows, columns=["node", "group", *SPELLS])

    def covariates(i, j, t):
        group = dict(holding(nodes, t)[["node", "group"]].to_numpy())
        return [float(group[i] == group[j])] if i in group and j in group else None

    events = make_events(N, 600)
    return (
        nodes,
        covariates,
        events[[covariates(*row) is not None for row in events.itertuples(index=False)]],
    )


@pytest.mark.parametrize(
    ("network", "effects"),
    [("directed", "both"), ("directed", "sender"), ("directed", "none"), ("undirected", "both")],
)
def test_node_spells(network, effects):
    nodes, covariates, events = node_spells()
    options = {"network": network, "effects": effects}
    model = DCCoxNetwork.from_formula(
        "~ same(group)", events, nodes, spells=SPELLS, window=(0, 1), **options
    )
    pairs = all_pairs(N, undirected=network == "undirected")
    res = check_unit_window(
        model, span_rows(pairs, [0, 0.2, 0.3, 0.4, 0.5, 0.7, 1], covariates, events, **options)
    )
    assert res.predict(pd.DataFrame({"sender": [0, 0], "receiver": 4, "time": [0.29, 0.3]})).gt(
        0
    ).tolist() == [False, True]
    if effects != "none":
        at_start = res.node_effects().loc[0.13]
        assert at_start["estimate"].isna().tolist() == [True] + [False] * (N - 1)
        assert np.exp(at_start["estimate"]).mean() == pytest.approx(1)


def test_paper_method_with_spells_solves_the_printed_equations():
    nodes, covariates, events = node_spells()
    explicit = span_rows(all_pairs(N), [0, 0.2, 0.3, 0.4, 0.5, 0.7, 1], covariates, events)
    wide, narrow = explicit.data(0.45, 0.25), explicit.data(0.45, 0.15)
    dummies = explicit.dummies[:, :-1]

    def equations(theta):
        rates = np.exp(dummies @ theta[1:] + explicit.z @ theta[:1])
        return np.append(
            explicit.z.T @ (narrow[2] - rates * narrow[3]), dummies.T @ (wide[2] - rates * wide[3])
        )

    root = optimize.root(equations, np.ones(2 * N), tol=1e-12)
    model = DCCoxNetwork.from_formula("~ same(group)", events, nodes, spells=SPELLS, window=(0, 1))
    assert model.fit([0.45], (0.25, 0.15), method="paper").params_raw.iloc[0, 0] == pytest.approx(
        root.x[0], abs=1e-6
    )


@pytest.mark.parametrize("gaps", ["none", "filled", "not at risk"])
def test_dyad_spells(gaps):
    rng = np.random.default_rng(3)
    cut = rng.choice([0.3, 0.6], N * (N - 1))
    dyads = pd.concat(
        [
            make_dyads(N, 0).assign(start=np.nan, stop=cut),
            make_dyads(N, 1).assign(start=cut, stop=np.nan),
        ]
    )
    dyads = dyads if gaps == "none" else dyads[rng.random(len(dyads)) < 0.7]
    values = {
        t: holding(dyads, t).set_index(["sender", "receiver"])["w"].to_dict() for t in (0, 0.3, 0.6)
    }

    def covariates(i, j, t):
        w = values[max(s for s in values if s <= t)].get((i, j), 0.5 if gaps == "filled" else None)
        return None if w is None else [w, float(GROUP[i] == GROUP[j])]

    events = make_events(N, 900)
    events = events[[covariates(*row) is not None for row in events.itertuples(index=False)]]
    options = {"filled": {"dyad_fill": 0.5}, "not at risk": {"risk_set": "dyads"}}.get(gaps, {})
    model = DCCoxNetwork.from_formula(
        "~ w + same(group)", events, NODES, dyads=dyads, spells=SPELLS, window=(0, 1), **options
    )
    check_unit_window(model, span_rows(all_pairs(N), [0, 0.3, 0.6, 1], covariates, events))


@pytest.mark.parametrize("share", [0.2, 0.7])
@pytest.mark.parametrize("options", [{"dyad_fill": 0}, {"risk_set": "dyads"}])
def test_sparse_dyads(options, share):
    n = 24
    nodes, dyads, events = make_nodes(n), make_dyads(n), make_events(n, 8000)
    listed = np.random.default_rng(0).random(len(dyads)) < share
    used = listed | ("dyad_fill" in options)
    table = pair_table(nodes, all_pairs(n))
    z = np.transpose([dyads["w"] * listed, table.group_i == table.group_j])[used]
    events = events.merge(dyads.loc[used, ["sender", "receiver"]])
    model = DCCoxNetwork.from_formula(
        "~ w + same(group)", events, nodes, dyads=dyads[listed], window=(0, 1), **options
    )
    check_unit_window(model, Explicit.fixed([ends[used] for ends in all_pairs(n)], z, events))


def tied_events(n, m, seed=0):
    """Events on whole days from -3 to 12, so that many are tied."""
    events = make_events(n, m, seed)
    return events.assign(time=np.random.default_rng(seed).integers(-3, 13, m).astype(float))


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("kind", "network"),
    [
        *((kind, "directed") for kind in ONE_MODE_HISTORY),
        ("inertia", "undirected"),
        ("transitivity", "undirected"),
    ],
)
def test_history_terms(kind, network):
    # An undirected event makes two edges, and triads that are all closed identify nothing.
    events = tied_events(N, 130 if network == "undirected" else 260)
    events = events[events["time"] != 0]
    array, undirected = events.to_numpy(), network == "undirected"

    def covariates(i, j, t):
        count = naive_history(array, kind, i, j, t, 2, undirected)
        return [np.log1p(count), (GROUP[i] == GROUP[j]) * count]

    formula = f"~ np.log1p({kind}(2)) + same(group):{kind}(2)"
    model = DCCoxNetwork.from_formula(
        formula, events, NODES, window=(0, 12), network=network, time_step=None
    )
    explicit = span_rows(
        all_pairs(N, undirected=undirected),
        np.arange(13),
        covariates,
        events[events["time"] > 0],
        network=network,
    )
    check(model, explicit, 3, [2.5, 8.2], [3, 9])


@given(
    st.integers(0, 10_000),
    st.sampled_from(ONE_MODE_HISTORY),
    st.booleans(),
    st.sampled_from([1, 0.1, 1 / 86_400]),
)
def test_history_equals_a_naive_count(seed, kind, undirected, unit):
    events = tied_events(5, 60, seed).sort_values("time")
    log = EventLog(
        events["sender"].to_numpy(), events["receiver"].to_numpy(), events["time"].to_numpy() * unit
    )
    options = Options("undirected" if undirected else "directed")
    steps = history_steps(log, kind, Lookback(3 * unit), 5, options)
    i, j = all_pairs(5)
    for t in events["time"].unique():
        expected = [
            naive_history(events.to_numpy(), kind, *pair, t, 3, undirected)
            for pair in zip(i, j, strict=True)
        ]
        np.testing.assert_array_equal(
            steps.at(i * 5 + j, np.full(len(i), t * unit), True), expected
        )


@pytest.mark.filterwarnings("ignore:Left out")
def test_predictions_at_event_times_do_not_see_those_events():
    events = tied_events(N, 260)
    res = DCCoxNetwork.from_formula(
        "~ inertia(2)", events, NODES, window=(0, 12), effects="none"
    ).fit(2, np.inf)
    inside = events[events["time"] >= 0]
    counts = [
        naive_history(events.to_numpy(), "inertia", *row, 2)
        for row in inside.itertuples(index=False)
    ]
    np.testing.assert_allclose(
        res.predict(inside), res.baseline.iloc[0] * np.exp(res.params.iloc[0, 0] * np.array(counts))
    )


def test_a_history_term_has_no_estimate_before_there_is_history():
    res = DCCoxNetwork.from_formula("~ I(reciprocity(0.1) > 0)", make_events(30, 6000)).fit(3, 0.04)
    assert res.params.iloc[:, 0].isna().tolist() == [True, False, False]
    assert "History is incomplete until 0.1" in str(res.summary())


def test_counts_feed_history_like_repeated_rows():
    events = tied_events(N, 500)
    counted = events.value_counts().rename("n").reset_index()
    formula = "~ I(reciprocity(1) > 0) + inertia(3)"
    models = (
        DCCoxNetwork.from_formula(formula, events),
        DCCoxNetwork.from_formula(formula, counted, counts="n"),
    )
    assert_same_fit(*(model.fit([2, 7, 12], 4, baseline="smooth") for model in models))
    assert_same_fit(*(model.fit([2, 7], 4) for model in models))


@pytest.mark.parametrize("loops", [False, True])
def test_undirected(loops):
    n = 12
    nodes, events, pairs = (
        make_nodes(n),
        make_events(n, loops=loops),
        all_pairs(n, loops, undirected=True),
    )
    table = pair_table(nodes, pairs)
    both = (table.group_i + table.group_j).map(lambda pair: "".join(sorted(pair)))
    explicit = Explicit.fixed(
        pairs,
        np.transpose([both == pair for pair in ("bb", "bc", "cc")]),
        events,
        network="undirected",
    )
    options = {"network": "undirected", "window": (0, 1), "self_loops": "keep" if loops else "drop"}
    res = check_unit_window(
        DCCoxNetwork.from_formula("~ group_i:group_j", events, nodes, **options), explicit
    )
    assert list(res.params) == [f"group_i[T.{a}]:group_j[T.{b}]" for a, b in ("bb", "bc", "cc")]
    effects, cov = explicit.node_effects(0.57, 0.25, 0.25, "dyad")
    gradient = np.eye(n) - 1 / n
    res = res.model.fit([0.57], 0.25, small_sample=False, baseline="smooth")
    found = res.node_effects(normalize="center").loc[0.57]
    np.testing.assert_allclose(found["estimate"], gradient @ effects, atol=1e-6)
    np.testing.assert_allclose(found["std_err"] ** 2, np.diag(gradient @ cov @ gradient), rtol=1e-5)
    assert res.baseline[0.57] == pytest.approx(np.exp(effects).mean() ** 2)


def test_undirected_ignores_the_order_within_rows():
    events, dyads = make_events(), make_dyads().query("sender < receiver")

    def swapped(table):
        swap = np.arange(len(table)) % 2 == 0
        return table.assign(
            sender=np.where(swap, table.receiver, table.sender),
            receiver=np.where(swap, table.sender, table.receiver),
        )

    first, second = (
        DCCoxNetwork.from_formula(
            "~ same(group) + w", e, make_nodes(), dyads=d, network="undirected"
        ).fit(3)
        for e, d in ((events, dyads), (swapped(events), swapped(dyads)))
    )
    assert_same_fit(first, second)


@pytest.mark.parametrize("term", ["I(x_i > x_j)", "x_i:level_j", "group_i:x_j"])
def test_undirected_refuses_asymmetric_terms(term):
    with pytest.raises(InputError, match=r"swap places.*absdiff"):
        DCCoxNetwork.from_formula(f"~ {term}", make_events(), make_nodes(), network="undirected")


def test_bipartite():
    rng = np.random.default_rng(0)
    senders = pd.DataFrame(
        {"node": np.arange(9), "size": np.arange(9) % 3, "kind": list("xyxyxyxyy")}
    )
    receivers = pd.DataFrame(
        {"node": np.arange(5), "far": rng.normal(size=5), "kind": list("xxyyz")}
    )
    events = pd.DataFrame(
        {
            "sender": rng.integers(9, size=900),
            "receiver": rng.integers(5, size=900),
            "time": rng.random(900),
        }
    )
    i, j = np.nonzero(np.ones((9, 5)))
    z = [
        senders["size"].to_numpy()[i] * receivers["far"].to_numpy()[j],
        senders["kind"].to_numpy()[i] == receivers["kind"].to_numpy()[j],
    ]
    formula, options = "~ size_i:far_j + same(kind)", {"network": "bipartite", "window": (0, 1)}
    model = DCCoxNetwork.from_formula(formula, events, (senders, receivers), **options)
    res = check_unit_window(
        model, Explicit.fixed((i, j), np.transpose(z), events, network="bipartite")
    )
    assert len(res.node_effects("receiver")) == 2 * 5

    one_table = pd.concat([senders, receivers.assign(node=receivers["node"] + 100)])
    renamed = events.assign(receiver=events["receiver"] + 100)
    assert_same_fit(
        DCCoxNetwork.from_formula(formula, renamed, one_table, **options).fit(res.times, 0.25), res
    )
    with pytest.raises(InputError, match="both send and receive"):
        DCCoxNetwork.from_formula("~ 1", events, senders, **options)
    with pytest.raises(InputError, match=r"bipartite network does not define.*inertia"):
        DCCoxNetwork.from_formula("~ reciprocity(0.1)", events, **options)


def test_an_attribute_that_jumps_is_still_absorbed():
    nodes, _, events = node_spells()
    with pytest.warns(Warning, match=r"Absorbed by the node effects: .*group_i == 'a'"):
        model = DCCoxNetwork.from_formula(
            "~ I(group_i == 'a') + same(group)", events, nodes, spells=SPELLS
        )
    assert model.exog_names == ["same(group)"]


@pytest.mark.parametrize(
    ("formula", "options"), [("~ same(group)", {"network": "undirected"}), ("~ inertia(0.1)", {})]
)
def test_paper_method_refuses_what_it_does_not_define(formula, options):
    with pytest.raises(InputError, match='method="paper" has no definition'):
        DCCoxNetwork.from_formula(formula, make_events(N), NODES, **options).fit(method="paper")


def kinds_of_model():
    nodes, _, events = node_spells()
    plain, dyads = make_events(N, 600), make_dyads(N)[2:]
    two_mode = plain.assign(receiver=plain["receiver"] % 4 + 10)
    return {
        "spells": ("~ same(group)", events, nodes, {"spells": SPELLS}),
        "history": ("~ I(reciprocity(0.02) > 0) + transitivity(0.03)", plain, NODES, {}),
        "undirected history": (
            "~ np.log1p(inertia(0.02))",
            plain,
            NODES,
            {"network": "undirected"},
        ),
        "history and spells": (
            "~ same(group) + center(np.log1p(inertia(0.05)))",
            events,
            nodes,
            {"spells": SPELLS},
        ),
        "risk set": (
            "~ w",
            plain.merge(dyads[["sender", "receiver"]]),
            NODES,
            {"dyads": dyads, "risk_set": "dyads"},
        ),
        "undirected": ("~ same(group)", plain, NODES, {"network": "undirected"}),
        "bipartite": ("~ np.log1p(inertia(0.05))", two_mode, None, {"network": "bipartite"}),
    }


@pytest.mark.parametrize("kind", kinds_of_model())
def test_every_member_of_the_results_works(kind):
    formula, events, nodes, options = kinds_of_model()[kind]
    res = DCCoxNetwork.from_formula(formula, events, nodes, window=(0, 1), **options).fit(
        [0.1, 0.3, 0.5, 0.75, 1]
    )
    band, interval = res.conf_int(simultaneous=True), res.conf_int()
    assert (band.xs("upper", axis=1, level=1) > interval.xs("upper", axis=1, level=1)).all().all()
    assert np.isfinite(res.pooled().bse).all()
    assert res.node_effects("receiver")["std_err"].notna().mean() > 0.8
    for test in (res.test_trend(n_boot=99, rng=0), res.test_heterogeneity(n_boot=99, rng=0)):
        assert test.parts["statistic"].gt(0).all()
    final = res.gof().senders.loc[1.0].sum()
    assert final["fitted"] == pytest.approx(final["observed"], rel=0.05)
    drawn = res.simulate(0)
    assert len(drawn) == pytest.approx(len(events), rel=0.2)
    # A simulated event outside the risk set would be refused here.
    assert (
        DCCoxNetwork.from_formula(formula, drawn, nodes, window=(0, 1), **options)
        .fit(2, 0.3)
        .converged.all()
    )
