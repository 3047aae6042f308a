"""Bad input gets an InputError that names the cause and a remedy."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dcnet
from dcnet import DCCoxNetwork, InputError
from tests.networks import dated, make_dyads, make_events, make_nodes

NODES, EVENTS, DYADS = make_nodes(), make_events(), make_dyads()


def changed(table, column, value, row=3):
    return table.assign(**{column: table[column].astype(object).mask(table.index == row, value)})


SPELLS = {"spells": ("start", "stop")}
AMBIGUOUS = np.where(EVENTS.index % 2, "03/04/2020", "05/06/2020")
MODEL_ERRORS = [
    (
        {"data": EVENTS.rename(columns={"sender": "Sender"})},
        "no column 'sender'. Did you mean 'Sender'.*sender=",
    ),
    ({"data": "events.csv"}, "must be a pandas DataFrame.*read_table"),
    (
        {"nodes": NODES[::-1].rename(columns={"node": "ID"}).reset_index(drop=True)},
        "Pass node='ID'",
    ),
    ({"node": "nod"}, "no column 'nod'. Did you mean 'node'"),
    ({"formula": "~ grup_i:group_j"}, "'grup_i'.*Did you mean 'group_i'"),
    ({"formula": "~ same(grup)"}, "'grup'.*Did you mean 'group'"),
    ({"formula": "~ sam(group)"}, "'sam'.*Did you mean 'same'"),
    ({"formula": "~ group"}, "Write group_i for the sender"),
    ({"formula": "~ same(group_i)"}, "without _i or _j"),
    ({"formula": "~ same(group, level)"}, "takes 1 column"),
    ({"formula": "~ time"}, "column of events"),
    ({"formula": "y ~ same(group)"}, "left side"),
    ({"formula": "~ same(group) +"}, "cannot be parsed"),
    ({"formula": "~ absdiff(group)"}, "needs numbers"),
    ({"formula": "~ C(group_i, Treatment('z')):group_j"}, "levels in use.*'a', 'b', 'c'"),
    ({"formula": "~ np.log(absdiff(level))"}, "infinite for pairs.*log1p"),
    (
        {"formula": "~ x_i", "dyads": DYADS.assign(x_i=1.0)},
        "'x_i'.*both a column of dyads and.*Rename",
    ),
    ({"formula": "~ x_i + I(x_i - x_j) + group_j"}, "No term.*identified.*'x_i'.*effects="),
    ({"formula": "~ inertia(-1)"}, "must be positive"),
    ({"formula": "~ inertia(30)", "data": dated(EVENTS)}, "has no unit.*90D"),
    (
        {"data": changed(EVENTS, "receiver", 99)},
        "'receiver' of events has 1 id not in nodes: 99.*Add",
    ),
    ({"nodes": pd.concat([NODES, NODES[2:3]])}, "duplicated rows for 2.*spells"),
    ({"formula": "~ w", "dyads": pd.concat([DYADS, DYADS[:1]])}, r"duplicated rows for \(0, 1\)"),
    ({"formula": "~ w", "dyads": DYADS, "network": "undirected"}, "duplicated rows"),
    ({"formula": "~ w", "dyads": DYADS[1:]}, r"no value for 1 pair.*\(0, 1\).*dyad_fill"),
    (
        {"formula": "~ w", "dyads": DYADS.assign(start=0.5, stop=2), **SPELLS},
        "no value for 132 pairs",
    ),
    (
        {"formula": "~ w", "dyads": DYADS[1:].assign(start=0, stop=2), **SPELLS},
        "no value for 1 pair",
    ),
    ({"formula": "~ w", "dyads": DYADS[1:], "dyad_fill": "far"}, "does not suit column 'w'"),
    ({"dyads": DYADS[1:], "risk_set": "dyads"}, r"outside the risk set: \(0, 1\)"),
    ({"risk_set": "dyads"}, "pass dyads="),
    (
        {
            "nodes": pd.concat([NODES.assign(start=0, stop=0.6), NODES[:1].assign(start=0.5)]),
            **SPELLS,
        },
        "overlap for 0",
    ),
    ({"nodes": NODES.assign(start=0.1, stop=np.nan), **SPELLS}, "outside the risk set"),
    ({"nodes": NODES.assign(start=1, stop=0), **SPELLS}, "do not stop after they start"),
    (SPELLS, "Neither nodes nor dyads"),
    (
        {"data": changed(EVENTS, "time", None)},
        "'time' of events is missing or infinite for 1 row: 3.*drop",
    ),
    ({"data": changed(EVENTS, "time", np.inf)}, "'time' of events is missing or infinite"),
    ({"data": changed(EVENTS, "time", "soon")}, "mixes numbers with text.*'soon'"),
    ({"data": changed(EVENTS, "sender", None)}, "'sender' of events is missing"),
    ({"data": changed(EVENTS, "sender", " ")}, "'sender' of events is missing"),
    (
        {"nodes": changed(NODES, "group", None)},
        "'group' of nodes is missing or infinite for 1 node: 3",
    ),
    (
        {"nodes": changed(NODES, "group", None), "formula": "~ I(group_i == group_j)"},
        "'group' of nodes is missing",
    ),
    (
        {"nodes": changed(NODES, "x", np.inf), "formula": "~ absdiff(x)"},
        "'x' of nodes is missing or infinite",
    ),
    ({"nodes": changed(NODES, "node", None)}, "has no id in rows 3"),
    ({"data": EVENTS.assign(time=AMBIGUOUS)}, "05/06/2020.*day/month or month/day.*time_format"),
    (
        {
            "data": changed(
                changed(EVENTS.assign(time=AMBIGUOUS), "time", "13/04/2020"),
                "time",
                "04/13/2020",
                4,
            )
        },
        "day first in",
    ),
    ({"data": EVENTS.assign(time="12:30")}, "not times"),
    ({"data": EVENTS.assign(n=-0.5), "counts": "n"}, "holds -0.5. Use counts or amounts of 0"),
    ({"data": EVENTS[:0]}, "no events"),
    ({"window": (5, 6)}, "no events in window"),
    ({"window": (0.5, 0.5)}, "no finite, positive length"),
    ({"window": ("2020-01-01", "2021-01-01")}, "holds dates.*numbers"),
    ({"data": EVENTS.assign(time=1)}, "share one time"),
    ({"data": EVENTS.query("sender + receiver == 1"), "nodes": NODES[:2]}, "at least three nodes"),
    ({"subset": [True, False]}, "subset does not select"),
    ({"efects": "none"}, "no keyword 'efects'. Did you mean 'effects'"),
    ({"effects": "senders"}, "Did you mean 'sender'"),
    ({"network": "undirected", "effects": "sender"}, "needs a direction"),
    ({"nodes": (NODES, NODES)}, 'network="bipartite"'),
]


@pytest.mark.parametrize(
    ("arguments", "message"), MODEL_ERRORS, ids=[case[1][:30] for case in MODEL_ERRORS]
)
def test_model_errors(arguments, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        DCCoxNetwork.from_formula(
            **{"formula": "~ same(group)", "data": EVENTS, "nodes": NODES} | arguments
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"endog": np.ones((5, 2))}, "three columns"),
        ({"endog": EVENTS + 0.5}, "node codes"),
        ({"exog": np.ones((5, 5, 1))}, "code 11.*5 nodes"),
        ({"exog": np.ones((12, 13, 1))}, "bipartite"),
        ({"exog": np.full((12, 12, 1), np.nan)}, "'exog' is missing"),
        ({"exog_names": ["a"]}, "0 different names"),
        ({"windw": (0, 1)}, "Did you mean 'window'"),
    ],
)
def test_array_errors(arguments, message):
    with pytest.raises(InputError, match=message):
        DCCoxNetwork(**{"endog": EVENTS} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bandwidth": 30}, "has no unit.*90D"),
        ({"bandwidth": "30"}, "has no unit"),
        ({"bandwidth": "-30D"}, "must be positive"),
        ({"bandwidth": ("0D", "30D")}, "must be positive"),
        ({"bandwidth": "3 moons"}, "not a fixed length"),
        ({"bandwidth": "autp"}, "Did you mean 'auto'"),
        ({"bandwidth": ["1D"] * 3}, "one width"),
        ({"times": ["1999-01-01"]}, "must lie in the window, 2001-.*1999-01-01"),
        ({"times": [0.5]}, "holds numbers"),
        ({"times": 0}, "at least 1"),
        ({"kernel": "gauss"}, "Did you mean 'gaussian'"),
        ({"cov_type": "HC0"}, "'dyad', 'node', 'events'"),
        ({"method": "paper", "cov_type": "dyad"}, "no definition"),
        ({"bandwith": "30D"}, "Did you mean 'bandwidth'"),
        ({"n_jobs": 0}, "number of workers"),
        ({"tol": -1}, "small positive"),
    ],
)
def test_fit_errors(arguments, message):
    model = DCCoxNetwork.from_formula("~ same(group)", dated(EVENTS), NODES)
    with pytest.raises(InputError, match=message):
        model.fit(**arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.at(2), "must lie in the window"),
        (lambda res: res.conf_int(95), "between 0 and 1"),
        (lambda res: res.node_effects("receiver"), "no receiver effects"),
        (lambda res: res.node_effects(nodes=[99]), "not in nodes: 99"),
        (lambda res: res.node_effects(reference=1), 'without normalize="reference"'),
        (lambda res: res.predict(EVENTS[["sender", "time"]]), "no column 'receiver'"),
        (lambda res: res.test_trend(), "holds them constant"),
        (lambda res: res.test_trend(terms="same(grup)"), r"Did you mean 'same\(group\)'"),
        (lambda res: res.test_heterogeneity("senders"), "Did you mean 'sender'"),
        (lambda res: res.test_heterogeneity(n_boot=0), "at least 1"),
        (lambda res: res.simulate("seed"), "rng="),
        (lambda res: dcnet.simulate([0, 0], [0, 0], [1]), "go together"),
        (lambda res: dcnet.simulate([0, np.nan], [0, 0]), "NaN"),
        (lambda res: dcnet.simulate([40] * 3, [40] * 3), "log rates"),
    ],
)
def test_results_errors(call, message):
    res = DCCoxNetwork.from_formula("~ same(group)", EVENTS, NODES, effects="sender").fit(2, np.inf)
    with pytest.raises(InputError, match=message):
        call(res)


def test_a_design_too_large_for_any_machine_is_refused():
    nodes = pd.DataFrame({"x": np.arange(400_000.0)})
    with pytest.raises(InputError, match=r"400,000 by 400,000.*GB of memory.*round or bin"):
        DCCoxNetwork.from_formula("~ absdiff(x)", EVENTS, nodes)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_memory_cap_is_respected():
    script = """
import resource, numpy as np, pandas as pd, psutil, dcnet
events = pd.DataFrame({"sender": [0, 1], "receiver": [1, 2], "time": [0, 1]})
cap = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    dcnet.DCCoxNetwork.from_formula("~ absdiff(x)", events, pd.DataFrame({"x": np.arange(5000)}))
except dcnet.InputError as error:
    print(error)
"""
    assert "and 1.0 GB is available" in subprocess.check_output(
        [sys.executable, "-c", script], text=True
    )
