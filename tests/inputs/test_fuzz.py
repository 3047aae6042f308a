"""Random input that is valid must be read right. A refusal passes only the other fuzz tests."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from dcnet import DCCoxNetwork
from tests.networks import assert_same_fit, make_events, make_nodes

EVENTS, NODES = make_events(m=600), make_nodes()
# Ways to write each argument that all mean the same.
SPELLINGS = {
    "formula": ["~ same(group)", "same(group)", "~ 1 + same( group )", "~ I(group_i == group_j)"],
    "data": [EVENTS, EVENTS.assign(extra="a"), EVENTS.set_axis(EVENTS.index[::-1])],
    "nodes": [NODES, NODES[::-1], NODES.astype({"group": "category"})],
    "counts": [None, np.ones(len(EVENTS)), [1] * len(EVENTS)],
    "subset": [None, "time >= 0", np.ones(len(EVENTS), bool)],
    "window": [(0, 1), [0.0, 1.0], np.array([0, 1])],
    "missing": ["raise", "drop"],
    "times": [[0.2, 0.8], (0.8, 0.2), np.array([0.2, 0.8]), pd.Series([0.2, 0.8, 0.8])],
    "bandwidth": [0.5, (0.5, 0.5), np.float32(0.5)],
    "cov_type": [None, "dyad"],
}


def fit(chosen):
    given = {name: SPELLINGS[name][k] for name, k in chosen.items()}
    for_fit = {name: given.pop(name) for name in ("times", "bandwidth", "cov_type")}
    return DCCoxNetwork.from_formula(**given).fit(**for_fit)


@settings(max_examples=40)
@given(st.fixed_dictionaries({k: st.integers(0, len(x) - 1) for k, x in SPELLINGS.items()}))
def test_any_mix_of_valid_arguments_gives_the_same_fit(chosen):
    assert_same_fit(fit(dict.fromkeys(SPELLINGS, 0)), fit(chosen))
