"""save, load, pickle and remove_data."""

import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcnet
from dcnet import DCCoxNetwork, InputError
from dcnet._presentation.panels import OFFSCREEN
from dcnet._storage.migrations import MIGRATIONS
from dcnet._storage.state import from_state, to_state
from tests.networks import allow_thin, trade_panel
from tests.saved.write import EVENTS, NODES, saved_fits, write_files

SAVED = Path(__file__).parents[1] / "saved"


def rich_fit(**options):
    """A fit that fills every part of the format."""
    formula = '~ group_i:group_j + np.log1p(reciprocity("30D"))'
    return DCCoxNetwork.from_formula(formula, EVENTS, NODES, spells=("opens", None)).fit(
        3, "400D", **options
    )


@pytest.fixture(scope="module")
def res():
    return rich_fit()


def in_microseconds(frame):
    """pandas 2 parses dates to nanoseconds, and the saved files come from pandas 3."""
    frame = frame.reset_index()
    return frame.assign(**{k: x.dt.as_unit("us") for k, x in frame.items() if x.dtype.kind == "M"})


def assert_same_tables(found, wanted):
    for member in (
        lambda r: r.summary_frame(simultaneous=True),
        lambda r: r.cov_params(),
        lambda r: r.node_effects("receiver"),
        lambda r: r.baseline.to_frame(),
        lambda r: r.pooled().conf_int(),
        lambda r: r.at(r.times[1]).conf_int(),
    ):
        pd.testing.assert_frame_equal(
            *map(in_microseconds, map(member, (found, wanted))), rtol=1e-5
        )
    assert found.bandwidth == wanted.bandwidth
    # A file without events lacks the mixing table, unless it was saved with one.
    shown, whole = (pooled_part(r) for r in (found, wanted))
    assert shown[0] and shown == whole


def pooled_part(res):
    """The end of the summary, less the notes that formats 1 and 2 could not keep."""
    parts = re.split(r"\n\[\d+\] ", str(res.summary()).partition("Pooled coef")[2] + "\n")
    new = "The data were read as", "Rows of data", "Thin terms", "With a smooth baseline"
    return [x.strip().removesuffix("Notes:") for x in parts if not x.startswith(new)]


def assert_same_with_data(found, wanted):
    assert_same_tables(found, wanted)
    pd.testing.assert_series_equal(found.predict(EVENTS[:5]), wanted.predict(EVENTS[:5]))
    np.testing.assert_allclose(
        *(r.test_trend("nodes", n_boot=19, rng=0).statistic for r in (found, wanted)), rtol=1e-5
    )
    # Format 1 lacks the cells of the reference level.
    cells, all_cells = (
        r.test_trend("coef", n_boot=19).details.set_index("name")["statistic"]
        for r in (found, wanted)
    )
    np.testing.assert_allclose(cells, all_cells[cells.index], rtol=1e-5)
    assert len(found.simulate(0)) == len(wanted.simulate(0))


def assert_plain(value):
    if type(value) in (dict, list, tuple):
        for item in value.items() if type(value) is dict else value:
            assert_plain(item)
    elif type(value) is np.ndarray:
        assert value.dtype != object
    else:
        assert type(value) in (type(None), bool, int, float, str), type(value)


def test_round_trips(res, tmp_path):
    res.save(tmp_path / "res.pkl")
    assert_same_with_data(dcnet.load(tmp_path / "res.pkl"), res)
    assert_same_tables(pickle.loads(pickle.dumps(res)), res)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res.model)).fit(3, "400D").params, res.params
    )
    res.pooled().save(tmp_path / "pooled.pkl")
    assert str(dcnet.load(tmp_path / "pooled.pkl").summary()) == str(res.pooled().summary())


@pytest.mark.parametrize("name", ["results", "results_without_data", "point"])
def test_files_of_format_1_still_open(name):
    loaded, res = (
        dcnet.load(SAVED / "format_1" / f"{name}.pkl"),
        rich_fit(small_sample=False, baseline="smooth"),
    )
    if name == "point":
        pd.testing.assert_frame_equal(loaded.conf_int(), res.pooled().conf_int())
    else:
        (assert_same_with_data if name == "results" else assert_same_tables)(loaded, res)


@allow_thin
def test_files_of_format_2_still_open():
    fits = saved_fits(baseline="smooth")
    names = "results", "results_without_data", "panel", "point"
    loaded = {name: dcnet.load(SAVED / "format_2" / f"{name}.pkl") for name in names}
    for name in names[:3]:
        assert_same_tables(loaded[name], fits[name.removesuffix("_without_data")])
    pd.testing.assert_frame_equal(loaded["point"].conf_int(), fits["results"].pooled().conf_int())
    drawn = fits["results"].simulate(0)
    pd.testing.assert_frame_equal(*map(in_microseconds, (loaded["results"].simulate(0), drawn)))
    pd.testing.assert_series_equal(
        *(r.predict(drawn[:5]) for r in (loaded["results"], fits["results"]))
    )
    for res in fits.values():
        assert_plain(res.__reduce__()[1])


@allow_thin
def test_every_file_of_the_current_format_can_be_written(tmp_path):
    for name, saved in write_files(tmp_path).items():
        loaded = dcnet.load(tmp_path / f"{name}.pkl")
        assert str(loaded.summary()) == str(saved.summary())


@pytest.mark.parametrize(("n_steps", "was_rich"), [(100, True), (101, False)])
def test_a_panel_of_format_2_keeps_its_reading(n_steps, was_rich):
    panel = trade_panel(6, n_steps, np.random.default_rng(0), kept=1)
    model = DCCoxNetwork.from_formula("~ tariff", panel, dyads=panel, time="year", counts="trade")
    assert pickle.loads(pickle.dumps(model)).record.description.meaning.rich_panel
    state = to_state(model.record)
    state["counting"] = state.pop("meaning")["counting"]
    meaning = from_state(MIGRATIONS[2](state)).description.meaning
    assert (meaning.rich_panel, meaning.counting) == (was_rich, "amounts")
    assert dcnet.load(SAVED / "format_2" / "panel.pkl").record.model.description.meaning.rich_panel


@allow_thin
def test_a_cox_fit_outlives_the_function_on_its_fading_term():
    def capped(x):
        return np.minimum(x, 2)

    res = DCCoxNetwork.from_formula("~ capped(inertia(half_life='100D'))", EVENTS).fit(2, "400D")
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert "sender baseline" in str(loaded.summary())
    pd.testing.assert_frame_equal(loaded.pooled().conf_int(), res.pooled().conf_int())
    pd.testing.assert_frame_equal(loaded.node_effects(), res.node_effects())


def test_the_state_holds_only_builtins_and_arrays(res):
    res.summary(), res.node_effects(), res.conf_int(simultaneous=True)

    for saved in (res, res.at(res.times[0]), res.model):
        assert_plain(saved.__reduce__()[1])


@allow_thin
def test_a_local_function_and_another_process(tmp_path):
    def damped(counts):
        return np.minimum(counts, 2)

    res = DCCoxNetwork.from_formula('~ damped(inertia("30D"))', EVENTS).fit(3, "400D")
    res.save(tmp_path / "res.pkl")
    script = "import sys, dcnet; print(dcnet.load(sys.argv[1]).at('2002-02-02').summary())"
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "res.pkl"], text=True
    )
    assert printed.strip() == str(res.at("2002-02-02").summary()).strip()
    with pytest.raises(InputError, match="needs the formula's 'damped'"):
        dcnet.load(tmp_path / "res.pkl").simulate()


def test_remove_data(res):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    light = dcnet.load(io.BytesIO(file.getvalue()))
    assert len(file.getvalue()) < len(pickle.dumps(res))
    assert len(light.model.endog) == 0 and len(res.model.endog) == len(EVENTS)
    assert_same_tables(light, res)
    assert str(light.summary()) == str(res.summary())
    assert len(light.plot(simultaneous=True, fig=OFFSCREEN).axes) == 5
    assert len(light.plot_nodes(fig=OFFSCREEN).axes) == 6
    for call in (
        light.test_trend,
        light.test_heterogeneity,
        light.gof,
        light.simulate,
        light.plot_network,
        light.model.fit,
        lambda: light.predict(EVENTS),
        lambda: light.at("2002-02-02"),
        lambda: light.node_effects(normalize="center"),
    ):
        with pytest.raises(InputError, match=r"remove_data\(\) discarded"):
            call()


def test_newer_and_damaged_files(res, monkeypatch):
    whole = pickle.dumps(res)
    number = res.params.iloc[1, 1].tobytes()
    cases = {
        whole[: len(whole) // 2]: "damaged",
        whole.replace(number, number[::-1]): "checksum",
        b"sender,receiver\n": "does not hold dcnet results",
        pickle.dumps([1]): "holds a list",
    }
    with monkeypatch.context() as patch:
        patch.setattr("dcnet._storage.archive.FORMAT_VERSION", 99)
        cases[pickle.dumps(res)] = "format 99 by a newer dcnet.*Upgrade"
    for content, message in cases.items():
        with pytest.raises(InputError, match=message):
            dcnet.load(io.BytesIO(content))


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "res.pkl").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(tmp_path / "res.pkl")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
