"""The node tests where each node has entry and exit dates of its own."""

import numpy as np
import pandas as pd
import pytest

from dcnet._hypotheses.maxima import LargestDeviance, deviances
from tests.networks import allow_thin, make_events, model_of

pytestmark = allow_thin


@pytest.mark.parametrize("mean", [0.01, 3, 1000])
@pytest.mark.parametrize("dispersion", [0.1, 1, 10])
def test_screening_finds_the_largest_deviance(mean, dispersion):
    rng = np.random.default_rng(0)
    expected = mean * rng.lognormal(size=500)
    scale = 2 / dispersion * (rng.random(500) < 0.9)
    largest = LargestDeviance(expected, scale)
    for counts in rng.poisson(expected, (200, 500)).astype(float):
        assert largest(counts) == pytest.approx(deviances(counts, expected, scale).max(), 1e-12)


def test_a_node_that_enters_just_before_the_last_cell_has_no_trend():
    """Its events are even over its spell, and so nearly all in one of its two cells."""
    late = pd.DataFrame({"sender": 30, "receiver": range(30), "time": np.linspace(0.872, 1, 30)})
    nodes = pd.DataFrame({"node": range(31), "entry": [0] * 30 + [0.87]})
    events = pd.concat([make_events(30, 3000), late])
    res = model_of("~ 1", events, nodes, spells=("entry", None)).fit(1, 0.3)
    details = res.test_trend(n_boot=99, rng=0).details.set_index(["kind", "name"])
    assert np.isnan(details.loc[("sender", 30), "statistic"])
    assert details["statistic"].notna().sum() == 61
