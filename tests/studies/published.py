"""The paper's Tables 1 and 2, and its comparison with the model that ignores degree."""

import numpy as np
import pandas as pd

import dcnet
from tests.networks import main_design, wave
from tests.studies.runner import covers, curve_covers, integrated, number, percent, runs_at

GRID = np.linspace(0, 1, 21)
NAMES = ["alpha_1", "alpha_n/2+1", "beta_1", "beta_n/2+1", "gamma_1"]
SIZES = (100, 200, 500)
TABLE_1 = {
    100: [0.129, 0.190, 0.130, 0.169, 0.008],
    200: [0.111, 0.173, 0.107, 0.153, 0.004],
    500: [0.104, 0.169, 0.096, 0.149, 0.002],
}
TABLE_2_TIMES = {0.4: 8, 0.6: 12, 0.8: 16}  # with their positions in GRID
TABLE_2_COVERAGE = {
    100: [
        [95.5, 92.3, 95.9],
        [93.7, 93.8, 95.4],
        [92.8, 95.8, 92.7],
        [92.6, 94.7, 93.9],
        [93.8, 95.8, 94.7],
    ],
    200: [
        [96.5, 97.8, 91.1],
        [95.8, 95.3, 95.9],
        [90.7, 92.3, 94.4],
        [96.1, 96.3, 95.5],
        [95.3, 95.3, 95.3],
    ],
    500: [
        [95.5, 97.1, 94.8],
        [92.9, 94.5, 93.7],
        [93.7, 94.9, 93.8],
        [95.5, 97.5, 95.4],
        [94.6, 95.3, 95.2],
    ],
}
TABLE_2_LENGTH = {
    100: [
        [1.00, 1.61, 1.45],
        [1.64, 1.69, 1.39],
        [1.12, 1.60, 1.30],
        [1.18, 1.65, 1.66],
        [0.31, 0.44, 0.37],
    ],
    200: [
        [0.95, 1.54, 1.36],
        [1.65, 1.63, 1.29],
        [1.08, 1.57, 1.20],
        [1.15, 1.61, 1.60],
        [0.23, 0.33, 0.27],
    ],
    500: [
        [0.92, 1.53, 1.33],
        [1.73, 1.65, 1.24],
        [1.08, 1.60, 1.14],
        [1.15, 1.54, 1.59],
        [0.16, 0.23, 0.19],
    ],
}


def paper_fit(rng, n, printed_rule=False):
    """Errors, coverage and interval lengths, times by the five parameters of the tables."""
    truth, nodes = main_design(n, rng), [0, n // 2]
    bandwidth = (0.1 * n ** (-1 / 5), 0.015 * n ** (-2 / 5)) if printed_rule else "paper"
    res = truth.model(rng).fit(GRID, bandwidth, method="paper")
    frames = [res.node_effects(side, nodes, "reference") for side in ("sender", "receiver")]
    gamma = res.summary_frame().query("term == 'x1'")
    estimate, lower, upper = (
        np.column_stack([*(frame[name].to_numpy().reshape(-1, 2) for frame in frames), gamma[name]])
        for name in ("estimate", "lower", "upper")
    )
    true = np.array([[*truth.alpha(t)[nodes], *truth.beta(t)[nodes], wave(t)] for t in GRID])
    return {
        "error": estimate - true,
        "covered": covers(lower, true, upper),
        "length": upper - lower,
    }


def table_1(run):
    rows = []
    for n in SIZES:
        errors = run(paper_fit, n, runs=runs_at(n))["error"]
        row = {"n": n}
        for k, name in enumerate(NAMES):
            row[name] = (
                f"{number(integrated(errors[:, :, k] ** 2), 3 + (k == 4))} / {TABLE_1[n][k]:.3f}"
            )
        rows.append(row | {"thin, %": f"{100 * np.isnan(errors).mean():.1f}"})
    return rows


def table_2(run):
    rows = []
    for n in SIZES:
        found = run(paper_fit, n, runs=runs_at(n))
        for k, name in enumerate(NAMES):
            row = {"n": n, "parameter": name}
            for m, (t, position) in enumerate(TABLE_2_TIMES.items()):
                length = np.ma.masked_invalid(found["length"][:, position, k]).mean()
                row[f"coverage, t={t}"] = (
                    f"{percent(found['covered'][:, position, k])} / {TABLE_2_COVERAGE[n][k][m]}"
                )
                row[f"length, t={t}"] = f"{length:.2f} / {TABLE_2_LENGTH[n][k][m]:.2f}"
            rows.append(row)
    return rows


COMPARISON_TIMES = np.array([0.25, 0.5, 0.75])
COMPARISON_FITS = {
    "paper, full": ("paper", "both"),
    "default, full": ("profile", "both"),
    "default, no node effects": ("profile", "none"),
}
HETEROGENEITY = {"0": 0, "1/3": 1 / 3, "1/2": 1 / 2, "1": 1}


def comparison_fit(rng, b, n=200):
    position = np.arange(1, n + 1)
    nodes = pd.DataFrame({"first": 1.0 * (position <= 4), "third": 1.0 * (position <= n / 3)})

    def effect(t):
        return HETEROGENEITY[b] * (-0.5 * np.log(n) + 3 + t / 2) * (position < n / 2)

    events = dcnet.simulate(effect, effect, wave, np.outer(nodes["first"], nodes["third"]), rng=rng)
    found, true = {}, wave(COMPARISON_TIMES)[:, None]
    for name, (method, effects) in COMPARISON_FITS.items():
        model = dcnet.DCCoxNetwork.from_formula(
            "~ first_i:third_j", events, nodes, window=(0, 1), effects=effects
        )
        res = model.fit(
            COMPARISON_TIMES,
            "paper" if method == "paper" else 0.05,
            method=method,
            small_sample=False,
        )
        found[f"{name} error"], found[f"{name} covered"] = (
            res.params - true,
            curve_covers(res, true),
        )
    return found


def comparison(run):
    rows = []
    for b in HETEROGENEITY:
        found = run(comparison_fit, b, runs=200)
        rows += [
            {
                "b": b,
                "fit": name,
                "mean error": number(found[f"{name} error"]),
                "coverage": percent(found[f"{name} covered"]),
            }
            for name in COMPARISON_FITS
        ]
    return rows
