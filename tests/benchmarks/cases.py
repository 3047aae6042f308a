"""The measurements. Each runs in a process of its own, so that its peak memory is its own."""

import os
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from joblib.externals.loky import get_reusable_executor

from dcnet import DCCoxNetwork, read_table
from tests.networks import (
    ONE_MODE_HISTORY,
    categorical_network,
    entering_network,
    main_design,
    replying_network,
    team_network,
    trade_panel,
)

N_TIMES, BANDWIDTH = 50, 0.05
FORMULA = "~ same(group) + absdiff(level)"


def timed(call, repeats=1):
    """The least seconds that a call takes, and its result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # thin nodes are expected
            result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_gigabytes():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def _stop_workers():
    """Otherwise the measuring process waits out joblib's idle timeout of five minutes."""
    get_reusable_executor().shutdown()


def _fit(build, repeats=1, **options):
    """Build and fit, with the default correction and dyad standard errors."""
    seconds, res = timed(
        lambda: build().fit(**{"times": N_TIMES, "bandwidth": BANDWIDTH} | options), repeats
    )
    assert res.converged.all() and res.bse.notna().all().all()
    return seconds, res


def _categorical(n, n_events):
    events, nodes = categorical_network(n, n_events, np.random.default_rng(0))
    return events, nodes, lambda: DCCoxNetwork.from_formula(FORMULA, events, nodes, window=(0, 1))


def _pyfixest(events, exog, res):
    """Seconds a time for the same estimates, with errors clustered by dyad and with plain ones.

    Building the table of pairs is not counted.
    """
    import pyfixest

    n = len(exog)
    i, j = np.nonzero(1 - np.eye(n))
    pairs = pd.DataFrame({"i": i, "j": j, "dyad": np.minimum(i, j) * n + np.maximum(i, j)})
    pairs[["z1", "z2"]] = exog[i, j]

    def fit_at(t, vcov):
        weights = np.exp(-0.5 * ((events["time"] - t) / BANDWIDTH) ** 2)
        pairs["y"] = np.bincount(events["sender"] * n + events["receiver"], weights, n * n)[
            i * n + j
        ]
        return pyfixest.fepois("y ~ z1 + z2 | i + j", pairs, vcov=vcov)

    seconds = {"peer": [], "peer, plain errors": []}
    for t in res.times[[12, 25, 37]]:
        for name, vcov in zip(seconds, ({"CRV1": "dyad"}, "iid"), strict=True):
            took, peer = timed(lambda t=t, vcov=vcov: fit_at(t, vcov))
            np.testing.assert_allclose(peer.coef(), res.params_raw.loc[t], atol=1e-5)
            seconds[name].append(took)
    return {name: min(values) for name, values in seconds.items()}


def _tests(res):
    return {
        name: timed(lambda name=name: getattr(res, name)(rng=0))[0]
        for name in ("test_trend", "test_heterogeneity")
    }


def thousand_nodes(design):
    if design == "dense":
        rng = np.random.default_rng(0)
        truth = main_design(1000, rng)
        events, exog = truth.draw(rng), truth.exog

        def build():
            return DCCoxNetwork(events, exog, window=(0, 1))
    else:
        events, nodes, build = _categorical(1000, 100_000)
        group, level = nodes["group"].to_numpy(dtype=object), nodes["level"].to_numpy()
        exog = np.dstack([group[:, None] == group, abs(level[:, None] - level)])
    seconds, res = _fit(build, 2 if design == "dense" else 5)
    found = {"fit": seconds, "auto": _fit(build, bandwidth="auto")[0]}
    return found | _tests(res) | _pyfixest(events, exog, res)


def large(n, n_events, with_tests=False):
    events, _, build = _categorical(n, n_events)
    seconds = _fit(build, 3 if n_events <= 500_000 and n <= 10_000 else 1)[0]
    found = {"fit": seconds, "memory": peak_gigabytes()}
    sender, receiver, times = (events[name].to_numpy() for name in events)

    def floor():
        weights = np.exp(-0.5 * ((times - 0.5) / BANDWIDTH) ** 2)
        return np.bincount(sender, weights, n), np.bincount(receiver, weights, n)

    found["floor"] = timed(floor, 3)[0]
    if with_tests:
        found |= _tests(_fit(build, times=1, n_jobs=2)[1])
        _stop_workers()
    return found


def continuous(n):
    events, nodes, _ = _categorical(n, 500_000)
    nodes["x"] = np.random.default_rng(1).normal(size=n)
    seconds = _fit(
        lambda: DCCoxNetwork.from_formula(
            "~ same(group) + absdiff(x)", events, nodes, window=(0, 1)
        )
    )[0]
    return {"fit": seconds, "memory": peak_gigabytes()}


def workers():
    build = _categorical(20_000, 1_000_000)[2]
    found = {str(n_jobs): _fit(build, 2, n_jobs=n_jobs)[0] for n_jobs in (1, 2)}
    _stop_workers()
    return found


def _whole(formula, events, nodes, repeats=1, baseline="smooth", **options):
    """The seconds for the model, the default fit and its summary, and the results."""

    def fit():
        res = DCCoxNetwork.from_formula(formula, events, nodes, **options).fit(baseline=baseline)
        res.summary()
        return res

    seconds, res = timed(fit, repeats)
    assert res.converged.all() and res.pooled().bse.notna().all()
    return seconds, res


def spells(n, n_events, with_exits):
    events, nodes = entering_network(n, n_events, with_exits, np.random.default_rng(0))
    options = {"window": (0, 1), "repeats": 2 if n <= 2000 else 1}
    own = _whole("~ same(group)", events, nodes, spells=("entry", "exit"), **options)[0]
    memory = peak_gigabytes()
    return {
        "spells": own,
        "memory": memory,
        "plain": _whole("~ same(group)", events, nodes, **options)[0],
    }


def _with_history(kinds, look_back):
    return "".join(f" + np.log1p({kind}({look_back}))" for kind in kinds)


def _enron_tables():
    folder = Path(os.environ["DCNET_DATA"]) / "enron"
    events = pd.read_csv(folder / "events.csv.gz", parse_dates=["time"])
    return events[events["time"] >= "2000-01-01"], pd.read_csv(folder / "nodes.csv")


def baselines(case):
    """The seconds with a smooth baseline, and with the default one."""
    if case == "spells":
        tables = entering_network(2000, 40_000, False, np.random.default_rng(0))
        formula, options = "~ same(group)", {"spells": ("entry", "exit"), "window": (0, 1)}
    else:
        tables, options = _enron_tables(), {}
        formula = "~ same(department)" + _with_history(ONE_MODE_HISTORY[:2], "'30D'")
    return [_whole(formula, *tables, 2, baseline, **options)[0] for baseline in ("smooth", "auto")]


def enron():
    tables = _enron_tables()
    added = {
        "plain": "",
        "six": _with_history(ONE_MODE_HISTORY, "'30D'"),
        "fading": _with_history(ONE_MODE_HISTORY[:2], "half_life='30D'"),
        "two": _with_history(ONE_MODE_HISTORY[:2], "'30D'"),
    }
    found = {}
    for name, terms in added.items():
        found[name], res = _whole("~ same(department)" + terms, *tables, 1 if name == "six" else 3)
    return found | {name: timed(getattr(res, name))[0] for name in ("node_effects", "gof")}


def large_history(n_events, look_back):
    events, nodes = replying_network(20_000, n_events, np.random.default_rng(0))
    formula = "~ same(group)" + _with_history(ONE_MODE_HISTORY[:2], look_back)
    return _whole(formula, events, nodes, window=(0, 1))[0], peak_gigabytes()


def panel():
    """The default fit and summary, and one fepois call with the same effects and clusters."""
    import pyfixest

    table = trade_panel(200, 30, np.random.default_rng(0), kept=1)
    ends = np.sort(table[["sender", "receiver"]].to_numpy(), axis=1)
    table["dyad"] = ends[:, 0] * 200 + ends[:, 1]
    found = {}
    for name, terms in (("switching", "fta + np.log(dist)"), ("changing", "tariff + np.log(dist)")):

        def fit(terms=terms):
            options = {"dyads": table, "time": "year", "counts": "trade"}
            res = DCCoxNetwork.from_formula(f"~ {terms}", table, **options).fit()
            return res, str(res.summary())

        def fepois(terms=terms):
            formula = f"trade ~ {terms.replace('np.', '')} | sender^year + receiver^year"
            return pyfixest.fepois(formula, table, vcov={"CRV1": "dyad"})

        (ours, (res, _)), (theirs, peer) = timed(fit, 2), timed(fepois, 2)
        np.testing.assert_allclose(peer.coef(), res.pooled().params, atol=1e-5)
        found[name] = ours, theirs
    return found


def imports():
    modules = {"dcnet": "dcnet", "statsmodels": "statsmodels.base.model, statsmodels.iolib.summary"}
    return {
        name: timed(
            lambda m=module: subprocess.run([sys.executable, "-c", f"import {m}"], check=True), 4
        )[0]
        for name, module in modules.items()
    }


def write_events(path, kind):
    """Five million clean rows, of numbers or of names and dates."""
    rng = np.random.default_rng(0)
    ends, seconds = rng.integers(100_000, size=(2, 5_000_000)), rng.uniform(1e9, 2e9, 5_000_000)
    columns = *ends, seconds.round(3)
    if kind == "names and dates":
        names = np.array([f"user{k}" for k in range(100_000)], dtype=object)
        columns = *names[ends], seconds.astype(np.int64).astype("M8[s]")
    table = pd.DataFrame(dict(zip(("sender", "receiver", "time"), columns, strict=True)))
    table.to_csv(path, index=False)


def read_events(path, reader):
    """The seconds, and the gigabytes beyond those that the process had before."""
    before = psutil.Process().memory_info().rss / 1e9
    seconds, rows = timed(
        lambda: len({"dcnet": read_table, "pandas": pd.read_csv}[reader](path)), 2
    )
    assert rows == 5_000_000
    return seconds, peak_gigabytes() - before


def _teams(n, n_teams):
    members, nodes = team_network(n, n_teams, np.random.default_rng(0))
    return members.assign(position=members.groupby("group").cumcount()), nodes


def groups(n, n_teams):
    """Seconds on the same rows of pairs, with and without groups=."""
    members, nodes = _teams(n, n_teams)
    pairs = members.merge(members, on=["group", "time"]).query("position_x < position_y")
    pairs = pairs.rename(columns={"member_x": "sender", "member_y": "receiver"})
    options, found = {"window": (0, 1), "network": "undirected"}, {}
    for name in (None, "group"):
        build = partial(
            DCCoxNetwork.from_formula, "~ same(g)", pairs, nodes, groups=name, **options
        )
        found[name] = {
            "fit": _fit(build, 3)[0],
            "whole": _whole("~ same(g)", pairs, nodes, 2, groups=name, **options)[0],
        }
    return found


def many_members(n, n_teams):
    """The numbers of members and pairs, and the seconds and memory of a default fit and summary."""
    members, nodes = _teams(n, n_teams)

    def fit():
        res = DCCoxNetwork.from_groups("~ same(g)", members, nodes, window=(0, 1)).fit()
        return res, res.summary()

    seconds, (res, _) = timed(fit)
    assert res.converged.all() and res.pooled().bse.notna().all()
    return len(members), res.nobs, seconds, peak_gigabytes()
