"""The measurements of dcnet alone. Each gives seconds, or gigabytes under "memory"."""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
import psutil
from joblib.externals.loky import get_reusable_executor

from dcnet import DCCoxNetwork, read_table
from tests.benchmarks.measuring import peak_gigabytes, real_table, timed
from tests.networks import (
    ONE_MODE_HISTORY,
    categorical_network,
    entering_network,
    model_of,
    replying_network,
    team_network,
)

N_TIMES, BANDWIDTH = 50, 0.05
FORMULA = "~ same(group) + absdiff(level)"
TESTS = ("test_trend", "test_heterogeneity")


def timed_fit(build, repeats=1, **options):
    """Build and fit, with the default correction and dyad standard errors."""
    options = {"times": N_TIMES, "bandwidth": BANDWIDTH} | options
    seconds, res = timed(lambda: build().fit(**options), repeats, "n_jobs" in options)
    assert res.converged.all() and res.bse.notna().all().all()
    return seconds, res


def _whole(formula, events, nodes, repeats=1, baseline="auto", **options):
    """The seconds for the model, the default fit and its summary, and the results."""

    def fit():
        res = DCCoxNetwork.from_formula(formula, events, nodes, **options).fit(baseline=baseline)
        res.summary()
        return res

    seconds, res = timed(fit, repeats)
    assert res.converged.all() and res.pooled().bse.notna().all()
    return seconds, res


def categorical(n, n_events):
    events, nodes = categorical_network(n, n_events, np.random.default_rng(0))
    return events, nodes, partial(model_of, FORMULA, events, nodes)


def _tests(res):
    return {name: timed(partial(getattr(res, name), rng=0))[0] for name in TESTS}


def large(n, n_events):
    events, _, build = categorical(n, n_events)
    seconds = timed_fit(build, 3 if n_events <= 500_000 and n <= 10_000 else 1)[0]
    found = {"fit": seconds, "memory": peak_gigabytes()}
    sender, receiver, times = (events[name].to_numpy() for name in events)

    def floor():
        weights = np.exp(-0.5 * ((times - 0.5) / BANDWIDTH) ** 2)
        return np.bincount(sender, weights, n), np.bincount(receiver, weights, n)

    return found | {"floor": timed(floor, 3)[0]}


def node_tests(n, n_events):
    seconds, res = timed_fit(categorical(n, n_events)[2])
    return {"fit": seconds} | _tests(res)


def node_tests_with_entries(n, n_events):
    events, nodes = entering_network(n, n_events, False, np.random.default_rng(0))
    build = partial(model_of, "~ same(group)", events, nodes, spells=("entry", "exit"))
    return _tests(timed_fit(build, times=1)[1]) | {"memory": peak_gigabytes()}


def report():
    events = real_table("football", "events", parse_dates=["time"])
    tables = "~ continent_i:continent_j", events, real_table("football", "nodes")
    found = {"fit": [], "report": []}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):  # results keep what a report works out, so each gets new ones
            seconds, res = timed(lambda: DCCoxNetwork.from_formula(*tables).fit())
            found["fit"].append(seconds)
            found["report"].append(timed(partial(res.report, f"{folder}/report.html"))[0])
    return {name: min(seconds) for name, seconds in found.items()}


def ties(n, n_events):
    """Each node has about five partners, who meet twice on average."""
    rng = np.random.default_rng(0)
    pairs = rng.integers(n, size=(2, n_events // 2))
    i, j = rng.choice(pairs[:, pairs[0] != pairs[1]], n_events, axis=1)
    events = pd.DataFrame({"sender": i, "receiver": j, "time": rng.random(n_events)})
    nodes = pd.DataFrame({"group": rng.integers(3, size=n)})

    def fit():
        res = DCCoxNetwork.from_formula("~ same(group)", events, nodes, pair_effects=True).fit()
        res.summary()
        return res

    seconds, res = timed(fit)
    assert res.converged.all() and res.bse.notna().all().all()
    return {"whole": seconds, "memory": peak_gigabytes()}


def continuous(n):
    events, nodes, _ = categorical(n, 500_000)
    nodes["x"] = np.random.default_rng(1).normal(size=n)
    seconds = timed_fit(partial(model_of, "~ same(group) + absdiff(x)", events, nodes))[0]
    return {"fit": seconds, "memory": peak_gigabytes()}


def workers():
    build = categorical(20_000, 1_000_000)[2]
    found = [timed_fit(build, 2, n_jobs=n_jobs)[0] for n_jobs in (1, 2)]
    get_reusable_executor().shutdown()  # or this process waits out joblib's idle timeout
    return found


def spells(n, n_events, with_exits, baseline):
    """Without a baseline, the same events with no spells."""
    events, nodes = entering_network(n, n_events, with_exits, np.random.default_rng(0))
    options = {"spells": ("entry", "exit"), "baseline": baseline} if baseline else {}
    seconds = _whole("~ same(group)", events, nodes, window=(0, 1), **options)[0]
    return {"whole": seconds, "memory": peak_gigabytes()}


def history_terms(count, look_back):
    return "".join(f" + np.log1p({kind}({look_back}))" for kind in ONE_MODE_HISTORY[:count])


def _enron(n_terms, look_back="'30D'"):
    events = real_table("enron", "events", parse_dates=["time"])
    formula = "~ same(department)" + history_terms(n_terms, look_back)
    return formula, events[events["time"] >= "2000-01-01"], real_table("enron", "nodes")


def enron(n_terms, baseline="auto", look_back="'30D'"):
    return _whole(*_enron(n_terms, look_back), 1 if n_terms else 3, baseline)[0]


def enron_analyses():
    tables = _enron(2)
    seconds, res = timed(lambda: DCCoxNetwork.from_formula(*tables).fit())
    calls = {"test_memory": partial(res.test_memory, rng=0)}
    calls |= {"node_effects": res.node_effects, "gof": res.gof}
    return {"fit": seconds} | {name: timed(call)[0] for name, call in calls.items()}


def sparse(n, n_terms, baseline="auto", look_back="0.03"):
    events, nodes = replying_network(n, 5 * n, np.random.default_rng(0))
    formula = "~ same(group)" + history_terms(n_terms, look_back)
    seconds = _whole(formula, events, nodes, 1 if n_terms else 2, baseline, window=(0, 1))[0]
    return {"whole": seconds, "memory": peak_gigabytes()}


def imports():
    """The seconds for the modules of statsmodels that dcnet needs, and for dcnet."""
    return [
        timed(partial(subprocess.run, [sys.executable, "-c", line], check=True), 3, True)[0]
        for line in ("import statsmodels.base.model, statsmodels.iolib.summary", "import dcnet")
    ]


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
            "fit": timed_fit(build, 3)[0],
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
