"""Size, power and coverage on real networks, with truth that a construction makes known."""

import numpy as np

from tests.studies.constructions import (
    ATTRIBUTES,
    dealt,
    planted,
    real_network,
    rotated,
    shuffled,
)
from tests.studies.defaults import N_BOOT
from tests.studies.runner import covers, curve_covers, percent

RUNS = 200
FORMULAS = ("~ same(x)", "~ x_i:x_j")
WITH_HISTORY = "~ same(x) + np.log1p(inertia(0.03))"
CONSTRUCTIONS = {"shuffled": shuffled, "rotated": rotated, "dealt": dealt}
TESTS = {
    "coefficient trend": ("test_trend", {"which": "coef"}),
    "node trend": ("test_trend", {"which": "nodes"}),
    "relative node trend": ("test_trend", {"which": "nodes", "relative": True}),
    "senders alike": ("test_heterogeneity", {"which": "sender"}),
}
TRUE_NULLS = {
    "shuffled": ["coefficient trend", "relative node trend"],
    "rotated": ["coefficient trend", "node trend", "relative node trend"],
    "dealt": ["senders alike"],
}
PLANTED_TRENDS = {"football": 0.2, "hospital": 0.5}
TIMES = np.linspace(0, 1, 9)


def size_fit(rng, name, formula, construction):
    """The p-values of the tests whose nulls the construction makes true."""
    res = CONSTRUCTIONS[construction](real_network(name, rng), rng).model(formula).fit(1)
    wanted = [test for test in TRUE_NULLS[construction] if formula != "~ 1" or "coef" not in test]
    return {
        test: getattr(res, TESTS[test][0])(**TESTS[test][1], n_boot=N_BOOT, rng=rng).pvalue
        for test in wanted
    }


def real_size(run):
    rows, pvalues = [], {test: [] for test in TESTS}
    for name in ATTRIBUTES:
        cells = [(formula, kind) for formula in FORMULAS for kind in ("shuffled", "rotated")]
        for formula, construction in [*cells, ("~ 1", "dealt"), (FORMULAS[0], "dealt")]:
            found = run(size_fit, name, formula, construction, runs=RUNS)
            for test, values in found.items():
                pvalues[test].append(values)
            row = {"network": name, "formula": f"`{formula}`", "construction": construction}
            rows.append(row | {t: percent(found[t] <= 0.05) if t in found else "" for t in TESTS})
    for level in (0.05, 0.01):
        row = {"network": "all", "formula": "", "construction": f"at the {level:.0%} level"}
        rows.append(row | {t: percent(np.concatenate(pvalues[t]) <= level) for t in TESTS})
    return rows


def history_fit(rng, name):
    """Rotated times keep each dyad's memory. The window starts once the history is complete."""
    res = (
        rotated(real_network(name, rng), rng)
        .model(WITH_HISTORY, window=(0.03, 1))
        .fit(1, baseline="smooth")
    )
    return {
        test: res.test_trend(**TESTS[test][1], n_boot=N_BOOT, rng=rng).pvalue <= 0.05
        for test in TRUE_NULLS["rotated"]
    }


def real_history(run):
    return [
        {"network": name} | {test: percent(x) for test, x in run(history_fit, name).items()}
        for name in ("football", "hospital")
    ]


def power_fit(rng, name):
    def gamma(t):
        return PLANTED_TRENDS[name] * (1 + np.cos(np.pi * t))

    res = planted(real_network(name, rng), rng, 3, gamma).model("~ same(g)").fit(1)
    return {"rejected": res.test_trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05}


def real_power(run):
    return [
        {"network": name, "a": a, "power": percent(run(power_fit, name, runs=RUNS)["rejected"])}
        for name, a in PLANTED_TRENDS.items()
    ]


def _falling(t):
    return 0.5 + 0.4 * np.cos(np.pi * t)


def planted_fit(rng, name, n_groups):
    data, truth = real_network(name, rng), _falling(TIMES)[:, None]
    model = planted(data, rng, n_groups, _falling).model("~ same(g)")
    res = model.fit(TIMES)
    plain, known = model.fit(TIMES, res.bandwidth, small_sample=False), res.params.notna()
    constant = planted(data, rng, n_groups, lambda t: 0.5).model("~ same(g)").fit(1)
    limits = constant.pooled().conf_int()
    return {
        "intervals": np.where(known, curve_covers(res, truth), np.nan),
        "band": (curve_covers(res, truth, simultaneous=True) | ~known).all(),
        "`pooled()`": covers(limits[0], 0.5, limits[1]),
        "intervals, `small_sample=False`": np.where(known, curve_covers(plain, truth), np.nan),
        "NaN": res.bse.isna(),
        "NaN, `small_sample=False`": plain.bse.isna(),
    }


def real_coverage(run):
    return [
        {"network": name, "groups": n_groups}
        | {k: percent(x) for k, x in run(planted_fit, name, n_groups, runs=RUNS).items()}
        for name in ATTRIBUTES
        for n_groups in (3, 8)
    ]
