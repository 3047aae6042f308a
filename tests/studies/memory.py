"""The test of memory, on real networks without any and on simulated ones with lasting ties."""

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork
from dcnet._base.parallel import Workers
from dcnet._inference.memory import order_evidence
from dcnet._simulation.placebo import Placebo
from tests.networks import team_network, trade_panel
from tests.studies.constructions import RealNetwork, real_network, shuffled
from tests.studies.runner import percent

WIDTH, N_DYADS, EVENTS_A_PAIR = 0.05, 800, 2.5
DRIFT = 0.5
NETWORKS = ("football", "enron", "hospital")
# With 19 draws, a test at the 5% level is exact. More draws add only power.
FOR_SIZE, FOR_POWER = 19, 39


def formula(width=WIDTH, undirected=False):
    terms = ("inertia",) if undirected else ("inertia", "reciprocity")
    return "~ " + " + ".join(f"np.log1p({term}({width}))" for term in terms)


def pvalues(model, n_boot, rng):
    """Those of `test_memory`, overall and by term, without the fits behind its estimates."""
    record = model.record
    placebo = Placebo.of(record.sample, record.feedback, record.description.options, "smooth")
    found = order_evidence(Workers(None, progress=False), placebo, n_boot, rng)
    sizes = np.abs(found.net)
    overall = np.mean(found.joint >= found.joint[0] * (1 - 1e-9))
    return overall, np.mean(sizes.max(axis=1)[:, None] >= sizes[0] * (1 - 1e-9), axis=0)


def wave(time, phase, drift):
    """The factor by which a drifting dyad's rate differs from its usual one."""
    return np.exp(drift * np.cos(np.pi * (time + phase)))


def drifting(data, rng):
    """Each event takes a time of the network's clock, with odds that follow its dyad's wave."""
    ends = np.sort(data.events[["sender", "receiver"]].to_numpy(), axis=1)
    phase = rng.uniform(0, 2, (len(data.nodes),) * 2)[ends[:, 0], ends[:, 1]]
    time, rows = np.empty(len(ends)), np.arange(len(ends))
    while len(rows):
        time[rows] = rng.choice(data.events["time"].to_numpy(), len(rows))
        rows = rows[rng.uniform(0, np.exp(DRIFT), len(rows)) > wave(time[rows], phase[rows], DRIFT)]
    return data.with_events(time=time)


def lasting_ties(n, truth, rng, drift=0.0, n_dyads=N_DYADS):
    """Some dyads have a rate of their own, times the effects of log1p of inertia and reciprocity.

    With `drift`, each dyad's log rate follows half a wave of that height, with its own phase.
    """
    dyads = np.array(np.triu_indices(n, 1))[:, rng.choice(n * (n - 1) // 2, n_dyads, replace=False)]
    own = EVENTS_A_PAIR * rng.gamma(2, 0.5, n_dyads) * rng.gamma(8, 1 / 8, (2, n_dyads))
    phase, now, past = rng.uniform(0, 2, n_dyads), np.zeros(n_dyads), np.empty((0, 2, n_dyads))

    def rates():
        counts = np.log1p((past > now - WIDTH).sum(axis=0))
        return own * np.exp(truth[0] * counts + truth[1] * counts[::-1])

    # Thinning: memory only fades between events, so the present rate bounds the coming ones.
    while (now < 1).any():
        bound = rates().sum(axis=0) * np.exp(drift)
        now = now + rng.exponential(1 / bound)
        reached = rates().cumsum(axis=0) * wave(now, phase, drift)
        direction = (rng.uniform(0, bound) > reached).sum(axis=0)
        happens = (direction == np.arange(2)[:, None]) & (now < 1)
        past = np.append(past, [np.where(happens, now, -np.inf)], axis=0)
    turn, side, dyad = np.nonzero(past > 0)
    ends = {"sender": dyads[side, dyad], "receiver": dyads[1 - side, dyad]}
    events = pd.DataFrame(ends | {"time": past[turn, side, dyad]})
    return RealNetwork(events, pd.DataFrame({"x": np.arange(n) % 2}), "directed")


def sparse_panel(rng, is_binary, n=40, n_steps=40):
    """Steps that are independent, given the ties and their senders' slowly changing activity."""
    pairs = rng.choice(np.flatnonzero(1 - np.eye(n)), 5 * n, replace=False)
    (i, j), step = np.divmod(pairs, n), np.arange(n_steps)[:, None]
    mean = rng.gamma(2, 0.2, len(pairs)) * wave(step / 8, rng.uniform(0, 2, n)[i], DRIFT)
    if is_binary:
        counts = rng.random(mean.shape) < mean / (1 + mean)
    else:
        counts = rng.poisson(mean * rng.gamma(1, 1, mean.shape))
    step, pair = np.nonzero(counts)
    events = {"sender": i[pair], "receiver": j[pair], "time": step, "n": 1 * counts[step, pair]}
    return DCCoxNetwork.from_formula(
        formula(1), pd.DataFrame(events), counts="n", time_step=1, rich_panel=False
    )


def growing_panel(rng, n=15, n_years=12):
    """Trade that grows by a tenth a year, and at each exporter's own pace."""
    table = trade_panel(n, n_years, rng).query("fta == 0")
    pace = rng.normal(0.1, 0.1, n)[table["sender"]]
    table = table.assign(trade=table["trade"] * np.exp(pace * (table["year"] - 2000)))
    options = {"time": "year", "counts": "trade", "dyads": table, "risk_set": "dyads"}
    return DCCoxNetwork.from_formula(formula(1), table, **options, rich_panel=True)


def teams(rng):
    members, nodes = team_network(60, 400, rng)
    return DCCoxNetwork.from_groups(formula(undirected=True), members, nodes, time_step=None)


KINDS = {
    "steps, 0/1": lambda rng: sparse_panel(rng, True),
    "steps, overdispersed counts": lambda rng: sparse_panel(rng, False),
    "rich panel that grows": growing_panel,
    "teams": teams,
}


def kind_fit(rng, kind):
    return {"rejected": pvalues(KINDS[kind](rng), FOR_SIZE, rng)[0] <= 0.05}


def memory_kinds(run):
    return [{"data": x, "size": percent(run(kind_fit, x)["rejected"])} for x in KINDS]


def ties_fit(rng, n, truth, drift):
    model = lasting_ties(n, truth, rng, drift).model(formula())
    return {"rejected": pvalues(model, FOR_POWER if any(truth) else FOR_SIZE, rng)[0] <= 0.05}


def memory(run):
    none, both = (0.0, 0.0), (0.4, 0.3)
    designs = [(50, both, 0.0), (300, both, 0.0)]
    designs += [(50, none, DRIFT), (50, none, 2 * DRIFT), (300, none, 0.0)]
    return [
        {"nodes": n, "memory": f"{truth[0]:g}, {truth[1]:g}", "drift": f"{drift:g}"}
        | {"rejected": percent(run(ties_fit, n, truth, drift)["rejected"])}
        for n, truth, drift in designs
    ]


def _real_model(data):
    return data.model(formula(undirected=data.network == "undirected"))


def real_fit(rng, name, construction):
    data = {"shuffled": shuffled, "drifting": drifting}[construction](real_network(name, rng), rng)
    return {"rejected": pvalues(_real_model(data), FOR_SIZE, rng)[0] <= 0.05}


def real_memory(run):
    cells = [(name, "shuffled") for name in NETWORKS]
    cells += [(name, "drifting") for name in ("football", "hospital")]
    return [
        {"network": name, "times": x, "size": percent(run(real_fit, name, x)["rejected"])}
        for name, x in cells
    ]


def real_own_times(_):
    """One test of each network as it is."""
    rows = []
    for name in NETWORKS:
        test = _real_model(real_network(name, np.random.default_rng(0))).fit(1).test_memory(rng=0)
        rows += [
            {"network": name, "term": f"`{row['name']}`"}
            | {k: f"{row[k]:.2f}" for k in ("estimate", "placebo", "excess", "statistic")}
            | {"direction": row["direction"], "p-value": f"{row['pvalue']:.3f}"}
            for _, row in test.details.sort_values("name").iterrows()
        ]
    return rows
