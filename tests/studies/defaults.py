"""The accuracy and coverage of the default fit, with its bandwidths chosen from the data."""

import numpy as np

from tests.networks import main_design, wave
from tests.studies.coverage_designs import DESIGNS, EXTENDED, FIXED
from tests.studies.published import GRID, SIZES, TABLE_1
from tests.studies.runner import covers, curve_covers, integrated, number, percent, runs_at

TIMES = {0: 0, 0.1: 2, 0.25: 5, 0.4: 8, 0.6: 12, 0.8: 16, 1: 20}  # with their positions in GRID
INTERIOR = [0.1, 0.25, 0.4, 0.6, 0.8]
CONSTANT = 0.3
N_BOOT = 199


def accuracy_fit(rng, n):
    truth = main_design(n, rng)
    res = truth.model(rng).fit(GRID)
    alpha = res.node_effects(nodes=[0], normalize="reference")["estimate"]
    return {
        "gamma": res.params["x1"] - wave(GRID),
        "alpha": alpha - [truth.alpha(t)[0] for t in GRID],
        "bandwidth": res.bandwidth,
    }


def accuracy(run):
    rows = []
    for n in SIZES:
        found = run(accuracy_fit, n, runs=runs_at(n))
        rows.append(
            {
                "n": n,
                "gamma_1 MISE": number(integrated(found["gamma"] ** 2), 5),
                "a quarter of Table 1": TABLE_1[n][4] / 4,
                "alpha_1 MISE": number(integrated(found["alpha"] ** 2)),
                "Table 1": TABLE_1[n][0],
                "median bandwidths": "{:.3f}, {:.3f}".format(
                    *np.median(found["bandwidth"], axis=0)
                ),
            }
        )
    return rows


def coverage_fit(rng, design):
    model, gamma, truth = DESIGNS[design](rng, wave)
    res = model.fit(GRID if design in FIXED else list(TIMES), baseline="smooth")
    true = np.array([gamma(t) for t in res.times])
    found = {"covered": curve_covers(res, true), "bandwidth": res.bandwidth}
    if design in EXTENDED:
        found["covered"] = np.where(res.params.isna(), np.nan, found["covered"])
    if design in FIXED:
        found["covered"] = found["covered"][list(TIMES.values())]
        found["band"] = curve_covers(res, true, simultaneous=True).all(axis=0)
        inside = model.fit(INTERIOR, res.bandwidth)
        for side, effect in (("sender", truth.alpha), ("receiver", truth.beta)):
            frame = inside.node_effects(side)
            true = np.array([effect(t) - np.log(np.exp(effect(t)).mean()) for t in INTERIOR])
            found[side] = covers(frame["lower"], true.ravel(), frame["upper"]).reshape(true.shape)
    return found


def coverage(run, designs=FIXED):
    rows = []
    for design in designs:
        found = run(coverage_fit, design)
        row = {"design": design} | {
            f"t={t}": percent(found["covered"][:, k]) for k, t in enumerate(TIMES)
        }
        if design in FIXED:
            row["band"] = percent(found["band"])
        rows.append(row | {"median h_coef": f"{np.median(found['bandwidth'][:, 1]):.3f}"})
    return rows


def extended_coverage(run):
    return coverage(run, EXTENDED)


def node_coverage(run):
    rows = []
    for design in FIXED:
        found = run(coverage_fit, design)
        for side in ("sender", "receiver"):
            for name, nodes in (("on a wave", slice(0, 49)), ("on a line", slice(49, 99))):
                cells = {
                    f"t={t}": percent(found[side][:, k, nodes]) for k, t in enumerate(INTERIOR)
                }
                rows.append({"design": design, "nodes": f"{side}s {name}"} | cells)
    return rows


def constant_fit(rng, design):
    model, gamma, _ = DESIGNS[design](rng, lambda t: CONSTANT)
    res = model.fit(1)
    limits = res.pooled().conf_int()
    return {
        "covered": covers(limits[0], np.array(gamma(0)), limits[1]),
        "rejected": res.test_trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05,
    }


def constant(run):
    found = {design: run(constant_fit, design) for design in FIXED}
    return [
        {
            "design": design,
            "pooled() coverage": percent(one["covered"]),
            "trend test size": percent(one["rejected"]),
        }
        for design, one in found.items()
    ]
