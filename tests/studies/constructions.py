"""Real networks with known truth. Each construction keeps their hubs, rare cells and bursts."""

import functools
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import dcnet

ATTRIBUTES = {
    "football": "continent",
    "enron": "department",
    "hospital": "status",
    "bikeshare": "city",
}
BIKESHARE_TRIPS = 20_000


@dataclass(frozen=True)
class RealNetwork:
    """Coded events with times in [0, 1], and each node's attribute `x`."""

    events: pd.DataFrame
    nodes: pd.DataFrame
    network: str

    def model(self, formula, **options):
        options = {"window": (0, 1), "network": self.network, "time_step": None} | options
        return dcnet.DCCoxNetwork.from_formula(formula, self.events, self.nodes, **options)

    def with_events(self, **columns):
        return replace(self, events=self.events.assign(**columns))


@functools.cache
def _whole(name):
    folder = Path(os.environ["DCNET_DATA"]) / name
    events, nodes = pd.read_csv(next(folder.glob("events.csv*"))), pd.read_csv(folder / "nodes.csv")
    if name == "hospital":
        events = events[events["onset"] == 1]
        time = events["time"].to_numpy(dtype=float)
    else:
        events = events[events["time"] >= "2000-01-01"]
        time = pd.to_datetime(events["time"]).astype("int64").to_numpy(dtype=float)
    ids = pd.Index(nodes["node"])
    coded = pd.DataFrame({end: ids.get_indexer(events[end]) for end in ("sender", "receiver")})
    coded["time"] = (time - time.min()) / np.ptp(time)
    return RealNetwork(
        coded.query("sender != receiver").reset_index(drop=True),
        pd.DataFrame({"x": nodes[ATTRIBUTES[name]]}),
        "undirected" if name == "hospital" else "directed",
    )


def real_network(name, rng):
    """Enron is from 2000 on, hospital has the onsets of contacts, and bikeshare is sampled."""
    whole = _whole(name)
    if name != "bikeshare":
        return whole
    return replace(whole, events=whole.events.sample(BIKESHARE_TRIPS, random_state=rng))


def shuffled(data, rng):
    """Permute the times. Coefficients and each node's share of the activity are then constant."""
    return data.with_events(time=rng.permutation(data.events["time"].to_numpy()))


def rotated(data, rng):
    """Shift each dyad's times round a circle. Everything is then constant, and bursts remain."""
    ends = np.sort(data.events[["sender", "receiver"]].to_numpy(), axis=1)
    shifts = rng.random((len(data.nodes),) * 2)
    return data.with_events(time=(data.events["time"] + shifts[ends[:, 0], ends[:, 1]]) % 1)


def dealt(data, rng):
    """Deal each receiver's pairs out among the other nodes. All senders are then alike."""
    n = len(data.nodes)
    sender, receiver = (data.events[end].to_numpy() for end in ("sender", "receiver"))
    others = rng.permuted(np.tile(np.arange(n - 1), (n, 1)), axis=1)
    new = others[receiver, sender - (sender > receiver)]
    return replace(data.with_events(sender=new + (new >= receiver)), network="directed")


def planted(data, rng, n_groups, gamma):
    """Thin the events between random groups `g`, so that same(g) has the coefficient gamma(t)."""
    g, events = rng.integers(n_groups, size=len(data.nodes)), data.events
    within = g[events["sender"]] == g[events["receiver"]]
    kept = within | (rng.random(len(events)) < np.exp(-gamma(events["time"])))
    return replace(data, events=events[kept], nodes=data.nodes.assign(g=g))
