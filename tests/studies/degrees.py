"""What popularity and activity cost: ``python -m tests.studies.degrees NODES MEMORY BASELINE...``

MEMORY is ``w`` or ``half_life``. Half of the 50,000 events stay within circles of 20 nodes.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork

N_EVENTS, CIRCLE = 50_000, 20
MEMORIES = {"w": "w=0.01", "half_life": "half_life=0.002"}
TERMS = "inertia", "reciprocity", "popularity", "activity"


def network(n_nodes):
    rng = np.random.default_rng(0)
    sender = rng.integers(n_nodes, size=N_EVENTS)
    near = sender - sender % CIRCLE + (sender + rng.integers(1, CIRCLE, N_EVENTS)) % CIRCLE
    far = (sender + rng.integers(1, n_nodes, N_EVENTS)) % n_nodes
    receiver = np.where(rng.random(N_EVENTS) < 0.5, near, far)
    events = pd.DataFrame({"sender": sender, "receiver": receiver, "time": rng.random(N_EVENTS)})
    return events, pd.DataFrame({"node": np.arange(n_nodes), "g": np.arange(n_nodes) % 2})


def report(what, started):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{what}: {time.process_time() - started:.1f} s, {peak:.1f} GB at most", flush=True)


def main(n_nodes, memory, *baselines):
    warnings.filterwarnings("ignore", ".*absorbed by the baseline")
    formula = " + ".join(["same(g)", *(f"np.log1p({x}({MEMORIES[memory]}))" for x in TERMS)])
    tables, started = network(int(n_nodes)), time.process_time()
    model = DCCoxNetwork.from_formula(formula, *tables)
    design = model.record.sample.design
    n_pieces = len(design.pieces.weight) + sum(len(x.nodes) for x in design.degrees.sides)
    report(f"{n_pieces:,} pieces", started)
    for baseline in baselines:
        started = time.process_time()
        converged = model.fit(1, np.inf, baseline=baseline).converged.all()
        report(baseline + " (not converged)" * (not converged), started)


if __name__ == "__main__":
    main(*sys.argv[1:])
