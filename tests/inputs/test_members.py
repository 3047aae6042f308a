"""Tables of members, and rows marked with groups=, become the right events or a clear message."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import dcnet
from dcnet import DCCoxNetwork, InputError
from dcnet._cli import main
from tests.networks import allow_thin, team_network

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:Dropped [\\d,]+ self-loop")]

MEMBERS, NODES = team_network(15, 300, np.random.default_rng(0))
MEMBERS = MEMBERS.assign(
    position=MEMBERS.groupby("group").cumcount() + 1,
    venue=np.array(["talk", "journal"])[MEMBERS["group"] % 2],
    cites=MEMBERS["group"] % 4,
)
LISTS = {"p1": "ABC", "p2": "CAA", "p3": "DB"}
SMALL = pd.DataFrame(
    [(k, x, t, n + 1) for t, k in enumerate(LISTS) for n, x in enumerate(LISTS[k])],
    columns=["group", "member", "time", "position"],
)


def pair_rows(members):
    """Every two members of each group, by a plain loop."""
    return pd.DataFrame(
        a | {"sender": a["member"], "receiver": b["member"]}
        for _, own in members.groupby("group")
        for a, b in itertools.combinations(own.to_dict("records"), 2)
    )


PAIRS = pair_rows(MEMBERS)


def events_of(model, directed=True):
    """The count of each pair, by its two letters."""
    events, ids = model.record.sample.events, model.record.description.labels.senders
    found = Counter()
    for i, j, count in zip(
        events.sender, events.receiver, events.weighted(np.ones(len(events))), strict=True
    ):
        found["".join((list if directed else sorted)([ids[i], ids[j]]))] += count
    return dict(found)


def small(members=SMALL, **options):
    return DCCoxNetwork.from_groups("~ 1", members, **options)


def teams(members=MEMBERS, formula="~ same(g)", **options):
    return DCCoxNetwork.from_groups(formula, members, NODES, window=(0, 1), **options)


def of_pairs(pairs=PAIRS, formula="~ same(g)", **options):
    options = {"window": (0, 1), "network": "undirected", "groups": "group"} | options
    return DCCoxNetwork.from_formula(formula, pairs, NODES, **options)


def assert_alike(*models):
    first, second = (model.fit([0.3, 0.7], 0.3) for model in models)
    assert first.bse.notna().all().all()
    np.testing.assert_allclose(first.params, second.params, rtol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"AB": 1, "AC": 3, "BC": 1, "BD": 1}),
        ({"self_loops": "keep"}, {"AA": 1, "AB": 1, "AC": 3, "BC": 1, "BD": 1}),
        ({"weights": "fractional"}, {"AB": 1 / 3, "AC": 4 / 3, "BC": 1 / 3, "BD": 1}),
        ({"lead": "position == 1"}, {"AB": 1, "AC": 1, "CA": 2, "DB": 1}),
        ({"lead": SMALL["position"] == 2}, {"BA": 1, "BC": 1, "AC": 1, "BD": 1}),
        (
            {"lead": "position == 1", "weights": "fractional"},
            {"AB": 0.5, "AC": 0.5, "CA": 1, "DB": 1},
        ),
        ({"subset": "position < 3", "weights": "fractional"}, {"AB": 1, "AC": 1, "BD": 1}),
    ],
)
def test_members_make_these_events(options, expected):
    assert events_of(small(**options), "lead" in options) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_lists_get_positions_and_need_no_group_column(kind):
    table = pd.DataFrame({"member": [kind(list(x)) for x in LISTS.values()], "time": [0, 1, 2]})
    before = table.copy()
    assert events_of(small(table, lead="position == 1")) == {"AB": 1, "AC": 1, "CA": 2, "DB": 1}
    assert events_of(small(table, subset=[True, False, True]), False).keys() == {
        *("AB", "AC", "BC", "BD")
    }
    pd.testing.assert_frame_equal(table, before)


def test_other_libraries_lists():
    columns = {"group": list(LISTS), "member": [list(x) for x in LISTS.values()], "time": [0, 1, 2]}
    table = pytest.importorskip("pyarrow").table(columns)
    for given in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert events_of(small(given)) == events_of(small())


def test_members_equal_their_pairs_and_group_columns_reach_the_history():
    wanted = "journal"  # noqa: F841
    formula = "~ same(g) + np.log1p(inertia(0.2, where='venue != @wanted', weight='cites'))"
    options = {"subset": "venue == @wanted", "window": (0, 1)}
    assert_alike(
        DCCoxNetwork.from_groups(formula, MEMBERS, NODES, **options),
        of_pairs(formula=formula, eval_env={"wanted": "journal"}, **options),
    )


@pytest.mark.parametrize("options", [{}, {"lead": "position == 1", "weights": "fractional"}])
def test_neither_the_order_of_rows_nor_the_groups_ids_matter(options):
    rng, members = np.random.default_rng(1), MEMBERS.assign(time=(MEMBERS["time"] * 12).astype(int))
    renamed = members.assign(group=rng.permutation(300).astype(str)[members["group"]])
    fits = [
        DCCoxNetwork.from_groups("~ same(g)", table, NODES, **options).fit(3)
        for table in (members, renamed.sample(frac=1, random_state=rng))
    ]
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-9)
    for which in ("coef", "nodes"):
        first, second = (x.test_trend(which, n_boot=199, rng=0).pvalue for x in fits)
        assert first == second


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ([("p4", "A", 1, 1)], {}, r"Left out 1 group of one member \('p4'\)"),
        (
            [("p4", "A", 1, 2), ("p4", "B", 1, 3)],
            {"lead": "position == 1"},
            r"Left out 1 group with no lead \('p4'\)",
        ),
        ([("p3", "A", 2, 1)], {"lead": "position == 1"}, r"1 group with several leads \('p3'\)"),
        ([("p3", None, 2, 3)], {"missing": "drop"}, "Dropped 1 row of members with missing values"),
        ([("big", f"x{k}", 1, k) for k in range(50)], {}, "Group 'big' has 50 members"),
    ],
)
def test_odd_groups_are_counted(extra, options, message):
    with pytest.warns(ValueWarning, match=message):
        small(pd.concat([SMALL, pd.DataFrame(extra, columns=SMALL.columns)]), **options)


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        (SMALL.assign(time=[0, 0, 1, 1, 1, 1, 2, 2]), {}, "1 group with several: 'p1'"),
        (SMALL.assign(time=[None, 0, 0, 1, 1, 1, 2, 2]), {}, "'time' of members is missing"),
        (SMALL.assign(group=range(8)), {}, "No group makes a pair.*str.split"),
        (SMALL[:0], {}, "members has no complete row"),
        (SMALL, {"member": "author"}, "members has no column 'author'.*member="),
        (SMALL, {"member": "group"}, "must be three columns"),
        (SMALL, {"lead": "positon == 1"}, "lead='positon == 1' cannot be evaluated"),
        (SMALL, {"lead": [True]}, "lead does not select rows"),
        (SMALL, {"subset": [0, 1, 1, 2]}, "names some rows of members twice"),
        (SMALL, {"weights": "fraction"}, "Did you mean 'fractional'"),
        (SMALL, {"network": "directed"}, "Pass lead="),
        (SMALL, {"counts": "position"}, "one value in each group"),
        (SMALL, {"windw": (0, 2)}, "from_groups has no keyword 'windw'. Did you mean 'window'"),
        (SMALL, {"nodes": pd.DataFrame({"node": list("ABC")})}, "'member' of members has 1 id"),
    ],
)
def test_flawed_members_are_refused(members, options, message):
    with pytest.raises(InputError, match=message):
        small(members, **options)


@pytest.mark.parametrize("mark", ["where='position == 1'", "weight='position'"])
def test_history_terms_cannot_read_a_members_own_column(mark):
    with pytest.raises(InputError, match="'position' of members has no single value"):
        teams(formula=f"~ inertia(0.1, {mark})")


def test_a_huge_group_is_refused_by_name_before_it_is_expanded(monkeypatch):
    monkeypatch.setattr("dcnet._base.memory.available_memory", lambda: 1e9)
    huge = pd.DataFrame({"group": "ATLAS", "member": np.arange(3000).astype(str), "time": 1})
    with pytest.raises(InputError, match=r"4,498,507 pairs.*'ATLAS' has 3,000 members.*lead="):
        small(pd.concat([SMALL, huge]))


def test_flawed_groups_of_pairs():
    with pytest.raises(InputError, match="A group happens at one time, but column 'venue'"):
        of_pairs(groups="venue")
    with pytest.raises(InputError, match=r"no column 'mail'.*groups="):
        of_pairs(groups="mail")
    lacking = PAIRS.assign(group=PAIRS["group"].where(PAIRS["group"] > 0))
    with pytest.raises(InputError, match="'group' of events is missing"):
        of_pairs(lacking)
    with pytest.warns(ValueWarning, match="of events with missing values"):
        assert_alike(of_pairs(lacking, missing="drop"), of_pairs(PAIRS.query("group > 0")))


def test_shares_are_events_but_not_whole_ones():
    model = teams(weights="fractional")
    res, n_groups = model.fit(1, np.inf), PAIRS.query("sender != receiver")["group"].nunique()
    assert res.node_effects()["n_eff"].sum() == pytest.approx(2 * n_groups)
    assert res.gof().senders["observed"].iloc[-15:].sum() == pytest.approx(2 * n_groups)
    assert "amounts" not in str(res.summary()) and "fractional" in str(res.summary())
    for call in (res.simulate, lambda: model.fit(1, cov_type="events")):
        with pytest.raises(InputError, match='needs whole events, and weights="fractional"'):
            call()
    with pytest.raises(AttributeError, match="of whole events"):
        _ = res.llf


def test_history_adds_up_shares_alike_in_both_directions():
    members, formula = MEMBERS.assign(time=MEMBERS["time"].round(1)), "~ np.log1p(inertia(0.3))"
    pairs = pair_rows(members).query("sender != receiver")
    shares = 1 / pairs.groupby("group")["time"].transform("size")
    models = teams(members, formula, weights="fractional"), of_pairs(pairs, formula, counts=shares)
    ours, as_amounts = (model.fit(1, np.inf).params for model in models)
    assert np.isfinite(ours).all().all()
    np.testing.assert_allclose(ours, as_amounts, rtol=1e-6)


def test_the_summary_and_simulate_speak_of_groups():
    model, n_groups = teams(), PAIRS.query("sender != receiver")["group"].nunique()
    text = " ".join(str((res := model.fit(1, 0.3)).summary()).split())
    assert f"Groups: {n_groups} Covariance: group" in text and "ignores the groups" not in text
    assert 'cov_type="dyad" ignores the groups' in str(model.fit(1, 0.3, cov_type="dyad").summary())
    with pytest.warns(ValueWarning, match="draws pairs, not groups"):
        res.simulate(0)


def test_shared_timestamps_suggest_groups_unless_they_are_steps_or_a_panel():
    def suggests(pairs, **options):
        res = of_pairs(pairs, **{"groups": None, "network": "directed"} | options).fit(1, np.inf)
        return "groups=" in str(res.summary())

    coarse = PAIRS.assign(time=PAIRS["time"].round(1))
    assert suggests(PAIRS)
    assert not suggests(PAIRS, groups="group") and not suggests(PAIRS.drop_duplicates("group"))
    assert not suggests(coarse) and not suggests(coarse, time_step=None)


@pytest.mark.parametrize("weights", ["whole", "fractional"])
def test_saved_fits_keep_their_groups(weights, tmp_path):
    res = teams(weights=weights).fit(3, 0.3)
    res.save(tmp_path / "fit.pkl")
    loaded = dcnet.load(tmp_path / "fit.pkl")
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.test_trend(n_boot=99, rng=0).pvalue == res.test_trend(n_boot=99, rng=0).pvalue
    pd.testing.assert_frame_equal(loaded.model.fit(3, 0.3).bse, res.bse)
    res.save(tmp_path / "fit.pkl", remove_data=True)
    assert "Groups:" in str(dcnet.load(tmp_path / "fit.pkl").summary())


@pytest.mark.parametrize(
    ("table", "flags", "model"),
    [
        (MEMBERS.rename(columns=str.title), [], teams),
        (
            MEMBERS.rename(columns={"group": "doi", "member": "author"}),
            ["--group=doi", "--member=author", "--lead=position == 1", "--weights=fractional"],
            lambda: teams(lead="position == 1", weights="fractional"),
        ),
        (PAIRS, ["--groups=group", "--network=undirected"], of_pairs),
    ],
)
def test_the_command(table, flags, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("rows.csv", index=False)
    NODES.to_csv("nodes.csv", index=False)
    command = "fit rows.csv --nodes nodes.csv --formula ~same(g) --window 0 1 --times 3 --save fit"
    assert main([*command.split(), "--bandwidth=0.3", *flags]) == 0
    np.testing.assert_allclose(dcnet.load("fit").bse, model().fit(3, 0.3).bse, rtol=1e-7)


def test_the_commands_flags_override_guesses(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PAIRS.assign(time=(PAIRS["time"] * 5).astype(int)).query("time != 2").to_csv("rows.csv")
    command = "fit rows.csv --formula ~1 --times 1 --bandwidth inf --save fit"
    command = command.split()
    assert main([*command, "--rows=events", "--empty-steps=observed", "--no-rich-panel"]) == 0
    description = dcnet.load("fit").record.model.description
    assert len(description.axis.steps) == 5 and not description.meaning.rich_panel
    assert main([*command, "--time-step=none", "--rich-panel"]) == 1
    assert "--rich-panel needs times in steps" in capsys.readouterr().err
    assert main([*command, "--time-step=none", "--rows=panel"]) == 1
    assert '--rows "panel" needs times in steps' in capsys.readouterr().err
