"""Workers, progress, interruption and the absence of n-by-n arrays."""

import signal
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork
from tests.networks import allow_thin, assert_same_fit, categorical_network, make_events, make_nodes

MODEL = DCCoxNetwork.from_formula("~ same(group) + absdiff(level)", make_events(), make_nodes())


def assert_same_work(found, wanted):
    assert_same_fit(found, wanted)
    assert found.bandwidth == pytest.approx(wanted.bandwidth, rel=1e-4)
    np.testing.assert_allclose(found.pooled().bse, wanted.pooled().bse, rtol=1e-5)
    np.testing.assert_allclose(found.node_effects(), wanted.node_effects(), rtol=1e-4, atol=1e-6)
    for name in ("test_trend", "test_heterogeneity"):
        pd.testing.assert_frame_equal(
            *(getattr(res, name)(n_boot=199, rng=1).parts for res in (found, wanted)), rtol=1e-4
        )


def test_results_do_not_depend_on_n_jobs():
    assert_same_work(MODEL.fit(12, n_jobs=2), MODEL.fit(12))
    assert MODEL.fit(1, "cv", n_jobs=2).bandwidth == MODEL.fit(1, "cv").bandwidth
    parallel, serial = (MODEL.fit(12, (0.2, 0.1), method="paper", n_jobs=n) for n in (2, 1))
    assert_same_work(parallel, serial)
    assert len(parallel.simulate(0)) == len(serial.simulate(0))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_gets_the_data_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    wanted, sent = MODEL.fit(12, n_jobs=1), []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        scatter = client.scatter

        def counted_scatter(data, **keywords):
            sent.append(data)
            return scatter(data, **keywords)

        monkeypatch.setattr(client, "scatter", counted_scatter)
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream() as stream:
            found = MODEL.fit(12)
            assert_same_work(found, wanted)
        assert len({task["worker"] for task in stream.data}) == 2
    assert sum(isinstance(data, list) and data[0] is MODEL.record.sample for data in sent) == 1
    pd.testing.assert_series_equal(found.baseline, wanted.baseline)  # after the cluster is gone


def test_progress_is_shown_on_request_only(capsys):
    MODEL.fit(3, 0.2)
    assert capsys.readouterr().err == ""
    MODEL.fit(3, 0.2, progress=True).test_heterogeneity(n_boot=9)
    shown = capsys.readouterr().err
    assert "Fitting" in shown and "Resampling" in shown


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit_that_would_take_an_hour(n_jobs):
    script = (
        "import signal, dcnet; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model = dcnet.DCCoxNetwork(dcnet.simulate([3] * 20, [0] * 20, rng=0))\n"
        f"model.fit(1_000_000, 0.2, n_jobs={n_jobs}, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        shown = b""
        while shown.count(b"Fitting") < 2 and process.poll() is None:
            shown += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@allow_thin
def test_no_array_has_a_row_for_each_pair():
    n = 30_000
    events, nodes = categorical_network(n, 200_000, np.random.default_rng(0))
    formula = "~ same(group) + center(level_i):center(level_j) + I(reciprocity(0.01) > 0)"
    tracemalloc.start()
    res = DCCoxNetwork.from_formula(formula, events, nodes).fit(1, np.inf)
    effects = res.node_effects()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n  # less than one byte a pair
    assert res.params["same(group)"].iloc[0] == pytest.approx(0.72, abs=0.05)
    assert effects["std_err"].notna().mean() > 0.9


def test_import_leaves_heavy_packages_alone():
    script = (
        "import sys, dcnet\n"
        "print([m for m in ('matplotlib', 'networkx', 'tqdm', 'dask') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
