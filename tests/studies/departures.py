"""The measurements behind the default's departures from the published procedure."""

import numpy as np

from tests.networks import main_design, wave
from tests.studies.coverage_designs import indicator
from tests.studies.published import TABLE_1, TABLE_2_LENGTH, TABLE_2_TIMES, paper_fit
from tests.studies.runner import curve_covers, integrated, number, percent

TIMES = np.array([0, 0.25, 0.4, 0.6, 0.8, 1])
FITS = {
    "paper": {"method": "paper"},
    "profile, h=0.06, uncorrected": {"bandwidth": 0.06, "bias_correction": False},
    "profile, h=0.06": {"bandwidth": 0.06},
}


def indicator_fit(rng):
    model, found = indicator(rng, wave)[0], {}
    for name, options in FITS.items():
        res = model.fit(TIMES, small_sample=False, **options)
        found[f"{name} error"] = res.params.iloc[1:-1, 0] - wave(TIMES[1:-1])
        found[f"{name} covered"] = curve_covers(res, wave(TIMES)[:, None])
        found[f"{name} length"] = 2 * 1.96 * res.bse.iloc[1:-1]
    return found


def uncentred(run):
    found = run(indicator_fit, runs=500)
    return [
        {
            "fit": name,
            "mean error": number(found[f"{name} error"]),
            "length": number(found[f"{name} length"]),
        }
        | {f"t={t:g}": percent(found[f"{name} covered"][:, k]) for k, t in enumerate(TIMES)}
        for name in FITS
    ]


def bandwidth_rule(run):
    def row(name, mise, lengths):
        return {
            "bandwidths": name,
            "alpha_1 MISE": mise,
            "alpha_1 lengths": ", ".join(f"{x:.2f}" for x in lengths),
        }

    rows = [row("Tables 1 and 2", TABLE_1[100][0], TABLE_2_LENGTH[100][0])]
    for name, arguments in (
        ("exponents -1/10, -1/5", (100,)),
        ("printed: -1/5, -2/5", (100, True)),
    ):
        found = run(paper_fit, *arguments, runs=500)
        lengths = np.ma.masked_invalid(found["length"][:, list(TABLE_2_TIMES.values()), 0]).mean(
            axis=0
        )
        rows.append(row(name, number(integrated(found["error"][:, :, 0] ** 2)), lengths))
    return rows


def approximate_inverse(run, n=100, t=0.4):
    """N times H_Q at the true parameters, with the exact inverse and with the paper's S."""
    truth, group = main_design(n, np.random.default_rng(0)), np.arange(n) % 2
    same, rows = 1.0 * (group[:, None] == group), []
    for name, z in (("same-group indicator", same), ("the same, centred", same - 0.5)):
        mu = np.exp(truth.alpha(t)[:, None] + truth.beta(t) + wave(t) * same) * (1 - np.eye(n))
        full = np.block([[np.diag(mu.sum(axis=1)), mu], [mu.T, np.diag(mu.sum(axis=0))]])
        margins = np.append((mu * z).sum(axis=1), (mu * z).sum(axis=0))[:-1]
        signs = np.append(np.ones(n), -np.ones(n - 1))
        s = np.diag(1 / np.diag(full)[:-1]) + np.outer(signs, signs) / full[-1, -1]
        values = [
            (mu * z * z).sum() - margins @ inverse @ margins
            for inverse in (np.linalg.inv(full[:-1, :-1]), s)
        ]
        rows.append(
            {"covariate": name, "exact": f"{values[0]:,.0f}", "with S": f"{values[1]:,.0f}"}
        )
    return rows
