"""History terms on real clocks: the times and senders are real, and the receivers are drawn."""

import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork
from tests.studies.defaults import N_BOOT
from tests.studies.runner import covers, curve_covers, number, percent

RUNS, N_NODES, N_EVENTS = 200, 30, 3000
MEMORIES = {"10 minutes": 1 / 144, "1 day": 1.0, "30 days": 30.0}
TRUTHS = ((0.0, 0.0), (1.0, 1.5))


@functools.cache
def _clock(name):
    """The senders, and the times in days."""
    events = pd.read_csv(next((Path(os.environ["DCNET_DATA"]) / name).glob("events.csv*")))
    if name == "hospital":
        events = events[events["onset"] == 1].eval("time = time / 86400")
    else:
        events = events[events["time"] >= "2000-01-01"]
        days = (pd.to_datetime(events["time"]) - pd.Timestamp("2000-01-01")) / pd.Timedelta("1D")
        events = events.assign(time=days)
    return events[["sender", "time"]].sort_values("time")


def real_clock(name, rng):
    """Some senders' events on whole days, drawn at random, so that sittings stay together."""
    events = _clock(name)
    nodes = pd.Index(rng.choice(events["sender"].unique(), N_NODES, replace=False))
    events = events.assign(sender=nodes.get_indexer(events["sender"])).query("sender >= 0")
    days = events.groupby(events["time"] // 1).size().sample(frac=1, random_state=rng)
    return events[(events["time"] // 1).isin(days.index[days.cumsum() - days < N_EVENTS])]


def with_drawn_receivers(events, memory, truth, rng):
    """A receiver's odds are its own, times the effects of recent inertia and reciprocity."""
    senders, times = events["sender"].to_numpy(), events["time"].to_numpy()
    scores = rng.normal(0, 0.5, N_NODES) + rng.gumbel(size=(len(times), N_NODES))
    scores[np.arange(len(times)), senders] = -np.inf
    last, receivers, known = np.full((N_NODES, N_NODES), -np.inf), senders.copy(), 0
    for k, (i, time) in enumerate(zip(senders, times, strict=True)):
        while times[known] < time:  # events at one instant do not see each other
            last[senders[known], receivers[known]], known = times[known], known + 1
        since = time - memory - 1e-9
        receivers[k] = (
            scores[k] + truth[0] * (last[i] >= since) + truth[1] * (last[:, i] >= since)
        ).argmax()
    return events.assign(receiver=receivers)


def _model(events, memory, n=N_NODES):
    terms = " + ".join(f"I(1 * ({x}({memory!r}) > 0))" for x in ("inertia", "reciprocity"))
    return DCCoxNetwork.from_formula(f"~ {terms}", events, {"node": range(n)}, time_step=None)


def clock_fit(rng, name, memory, truth):
    events = with_drawn_receivers(real_clock(name, rng), MEMORIES[memory] + 1e-7, truth, rng)
    model = _model(events, MEMORIES[memory] + 1e-7)
    res = model.fit(events["time"].quantile([0.25, 0.5, 0.75]).to_numpy())
    limits, smooth = res.pooled().conf_int(), model.fit(1, np.inf).pooled().conf_int()
    return {
        "intervals": np.where(res.bse.notna(), curve_covers(res, np.array(truth)), np.nan),
        "`pooled()`": np.where(limits[0].notna(), covers(limits[0], truth, limits[1]), np.nan),
        "trend test": res.test_trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05,
        "NaN": res.bse.isna(),
        "static and smooth": covers(smooth[0], truth, smooth[1]),
    }


def real_clocks(run):
    return [
        {"network": name, "memory": memory, "truth": f"{truth[0]:g}, {truth[1]:g}"}
        | {k: percent(x) for k, x in run(clock_fit, name, memory, truth, runs=RUNS).items()}
        for name in ("enron", "hospital", "bikeshare")
        for memory in ("10 minutes", "1 day" if name == "hospital" else "30 days")
        for truth in TRUTHS
    ]


def thin_memory_fit(rng, n, n_events):
    """Plain Poisson events, so there is no memory."""
    chances = rng.dirichlet(np.full(n, 4.0), 2)
    events = {
        end: rng.choice(n, n_events, p=p)
        for end, p in zip(("sender", "receiver"), chances, strict=True)
    }
    events = pd.DataFrame(events | {"time": rng.random(n_events)}).query("sender != receiver")
    model = DCCoxNetwork.from_formula("~ np.log1p(inertia(0.1))", events, window=(0.1, 1))
    pooled = model.fit(1).pooled()
    rejected, flagged = (
        pooled.pvalues.iloc[0] <= 0.05,
        "errors too low" in " ".join(str(pooled.summary()).split()),
    )
    return {
        "t": pooled.tvalues.iloc[0],
        "size": rejected,
        "flagged": flagged,
        "rejected with no flag": rejected and not flagged,
    }


def thin_memory(run):
    cells = {size: run(thin_memory_fit, *size, runs=RUNS) for size in ((30, 600), (400, 8000))}
    return [
        {"nodes": n, "events": m, "mean t": number(x["t"], 2)}
        | {k: percent(x[k]) for k in list(x)[1:]}
        for (n, m), x in cells.items()
    ]
