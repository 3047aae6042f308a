"""The paper's application, on any events and nodes files with a `continent` column.

    python collaboration.py [EVENTS NODES] [--out FOLDER] [--bandwidth 730D]

Without files it uses dcnet's simulated collaboration network.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import dcnet

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("files", nargs="*", metavar="EVENTS NODES")
parser.add_argument("--out", type=Path, default=Path("."), help="the folder for the figures")
parser.add_argument("--bandwidth", default="auto", help="a rule, a number or a length like 730D")
arguments = parser.parse_args()
if len(arguments.files) not in (0, 2):
    parser.error("give both an events file and a nodes file, or neither")
if arguments.files:
    events, nodes = map(dcnet.read_table, arguments.files)
else:
    data = dcnet.datasets.load_collaboration()
    events, nodes = data.events, data.nodes
bandwidth = arguments.bandwidth
bandwidth = float(bandwidth) if bandwidth.replace(".", "").isdigit() else bandwidth

# As in the paper: an indicator for each of the three busiest continents, and their nine products.
# The other continents together are the reference.
activity = nodes["node"].map(events["sender"].value_counts()).groupby(nodes["continent"]).sum()
continents = sorted(activity.nlargest(min(3, len(activity) - 1)).index)
marks = {continent: f"in_{k}" for k, continent in enumerate(continents)}
nodes = nodes.assign(**{mark: 1.0 * (nodes["continent"] == name) for name, mark in marks.items()})
terms = {(a, b): f"{marks[a]}_i:{marks[b]}_j" for a in continents for b in continents}
formula = "~ " + " + ".join(terms.values())

res = dcnet.DCCoxNetwork.from_formula(formula, events, nodes).fit(bandwidth=bandwidth)
# Node effects absorb the main effects. Without them the products would measure something else.
main_effects = "".join(f" + {mark}_i + {mark}_j" for mark in marks.values())
naive = dcnet.DCCoxNetwork.from_formula(formula + main_effects, events, nodes, effects="none")
naive = naive.fit(bandwidth=res.bandwidth)
print(marks, res.summary(), sep="\n")
print(res.test_trend("nodes", rng=0))
print(res.test_heterogeneity(rng=0))
print(res.test_trend("coef", rng=0))

arguments.out.mkdir(parents=True, exist_ok=True)
res.plot_network(color="continent").savefig(arguments.out / "network.png", dpi=150)
res.plot_nodes(normalize="activity").savefig(arguments.out / "nodes.png", dpi=150)

size = len(continents)
figure, axes = plt.subplots(size, size, figsize=(9, 7), squeeze=False, layout="constrained")
labels = "degree-corrected", "no node effects"
res.plot(list(terms.values()), pooled=False, compare=naive, labels=labels, ax=axes)
for ax, (sender, receiver) in zip(axes.flat, terms, strict=True):
    ax.set_title(f"{sender} to {receiver}", fontsize=9, parse_math=False)
figure.savefig(arguments.out / "homophily.png", dpi=150)
