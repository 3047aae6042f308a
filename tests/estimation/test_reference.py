"""Values from independent implementations and from the literature."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork
from tests.networks import allow_thin

FOLDER = Path(__file__).parents[1] / "reference"
RAW = {"bandwidth": 0.08, "bias_correction": False}


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        (
            {"method": "paper", "bandwidth": (0.1, 0.04)},
            {"params_raw": "paper_raw", "params": "paper_params", "bse": "paper_bse"},
        ),
        ({**RAW, "cov_type": "events"}, {"params": "profile_raw", "bse": "profile_raw_bse_events"}),
        (RAW, {"params": "profile_raw", "bse": "profile_raw_bse_dyad"}),
        (
            {"bandwidth": 0.08, "cov_type": "events"},
            {"params": "profile_params", "bse": "profile_bse_events"},
        ),
        (
            {"bandwidth": 0.08},
            {"params_raw": "profile_raw", "params": "profile_params", "bse": "profile_bse_dyad"},
        ),
    ],
)
def test_reference_network(options, columns):
    events, nodes, dyads, expected = (
        pd.read_csv(FOLDER / f"{name}.csv") for name in ("events", "nodes", "dyads", "expected")
    )
    model = DCCoxNetwork.from_formula(
        "~ same(group) + x", events, nodes, dyads=dyads, window=(0, 1)
    )
    res = model.fit(expected["time"].unique(), small_sample=False, **options)
    for member, column in columns.items():
        wanted = expected.pivot(index="time", columns="term", values=column)
        pd.testing.assert_frame_equal(
            getattr(res, member), wanted, check_names=False, rtol=0, atol=1e-5
        )


@allow_thin
def test_football_values(real_data):
    res = DCCoxNetwork.from_formula(
        "~ same(continent)", *real_data("football"), time_step=None
    ).fit(3, "730D", small_sample=False)
    point = res.at("2010-01-01")
    found = [point.params_raw.iloc[0], point.params.iloc[0], point.bse.iloc[0]]
    np.testing.assert_allclose(found, [2.23227, 2.19360, 0.07424], rtol=0, atol=1e-5)


@allow_thin
def test_perry_and_wolfe(real_data):
    events, nodes, published = real_data("enron", "events", "nodes", "perry_wolfe")
    for trait, source in {
        "Legal": "department",
        "Trading": "department",
        "Junior": "seniority",
        "Female": "gender",
    }.items():
        nodes[trait] = (nodes[source] == trait) * 1.0
    names = [
        f"{row.receiver_trait}_j"
        if row.sender_trait == "1"
        else f"{row.sender_trait}_i:{row.receiver_trait}_j"
        for row in published.itertuples()
    ]
    model = DCCoxNetwork.from_formula(
        "~" + "+".join(names), events, nodes, effects="sender", subset=events["n_recipients"] <= 5
    )
    res = model.fit(bandwidth=np.inf, cov_type="events", bias_correction=False).pooled()
    assert len(names) == 20
    np.testing.assert_allclose(res.params[names], published["coef"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(res.bse[names], published["std_err"], rtol=0, atol=0.01)
