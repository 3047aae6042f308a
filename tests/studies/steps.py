"""Panels in which a covariate switches between steps."""

import numpy as np

from dcnet import DCCoxNetwork
from tests.networks import AGREEMENT, trade_panel
from tests.studies.defaults import N_BOOT
from tests.studies.runner import covers, percent

DENSITIES = {"rich": None, "sparse": 0.07}


def switching_fit(rng, n_steps, density):
    table = trade_panel(30, n_steps, rng, kept=1, mean_count=DENSITIES[density])
    model = DCCoxNetwork.from_formula(
        "~ fta + np.log(dist)", table, dyads=table, time="year", counts="trade"
    )
    res = model.fit(5)
    curve, pooled = res.conf_int()["fta"], res.pooled().conf_int().loc["fta"]
    covered = covers(curve["lower"], AGREEMENT, curve["upper"])
    return {
        "intervals": np.where(curve["lower"].isna(), np.nan, covered),
        "`pooled()`": covers(pooled[0], AGREEMENT, pooled[1]),
        "trend test size": res.test_trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05,
        "NaN": curve["lower"].isna(),
    }


def switching(run):
    return [
        {"panel": density, "steps": n_steps}
        | {k: percent(x) for k, x in run(switching_fit, n_steps, density).items()}
        for density in DENSITIES
        for n_steps in (5, 10, 40)
    ]
