"""Guesses about the data: each is printed, can be overridden, and ignores how rows are written."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, assert_same_fit, make_events, make_nodes, trade_panel

pytestmark = allow_thin
PANEL = trade_panel(8, 4, np.random.default_rng(0), kept=1).rename(columns={"year": "time"})


def model(table, formula="~ 1", **options):
    return DCCoxNetwork.from_formula(formula, table, **options)


def meaning(found):
    return found.record.description.meaning


def summary(found):
    return " ".join(str(found.fit(1, np.inf).summary()).split())


def test_the_summary_names_each_guess_and_no_choice():
    gappy = PANEL[PANEL["time"] != 2001]
    shown = summary(model(gappy, counts="trade"))
    for guess in ("steps of 1 (time_step=)", "amounts (amounts=)", "a rich panel (rich_panel=)"):
        assert guess in shown
    assert "1 empty step not observed (empty_steps=)" in shown
    chosen = {"time_step": 1, "amounts": True, "rich_panel": False, "empty_steps": "observed"}
    found = model(gappy, counts="trade", **chosen)
    assert not meaning(found).rich_panel and list(found.fit("steps").times) == [*range(2000, 2004)]
    assert not any(f"({keyword}=)" in summary(found) for keyword in chosen)


@pytest.mark.parametrize(("mean", "counting"), [(998, "events"), (1002, "either")])
def test_counts_near_the_limit_of_amounts_warn(mean, counting):
    table = PANEL.assign(trade=mean)
    with pytest.warns(ValueWarning, match="close call.*amounts=True"):
        assert meaning(model(table, counts="trade")).counting == counting
    assert meaning(model(table, counts="trade", amounts=True)).counting == "amounts"
    assert meaning(model(table.assign(trade=800), counts="trade")).counting == "events"


def test_a_barely_rich_panel_warns_where_it_matters():
    table = PANEL[((PANEL["sender"] - PANEL["receiver"]) % 8 <= 3)].assign(trade=0.5)
    with pytest.warns(ValueWarning, match="close call.*rich_panel=True"):
        assert meaning(model(table, counts="trade")).rich_panel
    assert meaning(model(table)).rich_panel
    assert not meaning(model(table[(table["sender"] - table["receiver"]) % 8 < 3])).rich_panel
    with pytest.raises(InputError, match="needs times in steps"):
        model(make_events(), rich_panel=True)


def test_barely_busy_steps_warn_about_an_empty_one():
    table = make_events(m=60).assign(time=np.repeat([0, 1, 3], 20))
    with pytest.warns(ValueWarning, match="close call.*empty_steps="):
        assert len(model(table).record.description.axis.steps) == 3
    assert len(model(table, empty_steps="observed").record.description.axis.steps) == 4
    assert len(model(table[::4], empty_steps="unobserved").record.description.axis.steps) == 3


@pytest.mark.parametrize(
    ("times", "step", "n_steps"),
    [
        (np.repeat([0, 1, 2, 4, 5], 8), "1", 5),
        (np.arange(40), "1", 40),
        (pd.date_range("2020", periods=40, freq="h"), "1 hour", 40),
    ],
)
def test_counts_and_repeated_rows_are_read_alike(times, step, n_steps):
    table = make_events(m=40).assign(time=times, n=5)
    counted, repeated = (
        model(rows, "~ same(group)", nodes=make_nodes(), counts=counts)
        for rows, counts in ((table, "n"), (table.loc[table.index.repeat(5)], None))
    )
    for found in (counted, repeated):
        assert (found.time_step, len(found.record.description.axis.steps)) == (step, n_steps)
    assert_same_fit(counted.fit(2, np.inf), repeated.fit(2, np.inf))


@pytest.mark.parametrize("constant", ["_DENSE_SHARE", "_SPELL_COST"])
def test_the_cost_of_a_layout_changes_no_number(constant, monkeypatch):
    nodes = make_nodes().assign(start=-np.arange(12.0), stop=1 + np.arange(12) / 12)
    dyads = make_events(m=30, seed=1).drop(columns="time").drop_duplicates().assign(tie=1)
    options = {"nodes": nodes, "dyads": dyads, "dyad_fill": 0, "spells": ("start", "stop")}
    fits = []
    for value in (0, 1e9):
        monkeypatch.setattr(f"dcnet._design.layout.{constant}", value)
        fits.append(model(make_events(), "~ same(group) + tie", window=(0, 2), **options).fit(1, 1))
    assert_same_fit(*fits)
