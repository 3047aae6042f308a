"""Measure dcnet beside pyfixest: python -m tests.benchmarks --help."""

import argparse
import functools
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor

from tests.benchmarks import cases
from tests.benchmarks.cases import N_TIMES
from tests.report import markdown, write_block


@functools.cache
def measure(case, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(case, *arguments).result()


def row(case, measured, value=None, at_most=None, at_least=None, unit="x"):
    met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
    target = (
        f"at most {at_most}{unit}" if at_most else f"at least {at_least}{unit}" if at_least else ""
    )
    result = "" if value is None else f"{value:,.1f}{unit}"
    return {
        "case": case,
        "measured": measured,
        "result": result,
        "target": target + ("" if met else " (missed)"),
    }


def a_time(seconds):
    return f"{1000 * seconds / N_TIMES:,.1f} ms a time"


def peers():
    for design, target in (("dense", 20), ("categorical", 200)):
        found, name = measure(cases.thousand_nodes, design), f"n=1,000, {design}"
        for peer, goal in (("peer", target), ("peer, plain errors", None)):
            measured = f"{a_time(found['fit'])}; pyfixest {found[peer]:.2f} s"
            yield row(
                f"{name}: speed against {peer.replace('peer', 'pyfixest')}",
                measured,
                found[peer] * N_TIMES / found["fit"],
                at_least=goal,
            )
        for part, limit in (("auto", 5), ("test_trend", 10), ("test_heterogeneity", 10)):
            yield row(
                f"{name}: `{part}` over the fit",
                f"{found[part]:.1f} s",
                found[part] / found["fit"],
                limit,
            )


def hundred_thousand():
    found, name = measure(cases.large, 100_000, 5_000_000, True), "n=100,000, 5 million events"
    measured = f"{a_time(found['fit'])}; floor {1000 * found['floor']:.0f} ms"
    yield row(f"{name}: over the floor", measured, found["fit"] / N_TIMES / found["floor"], 10)
    yield row(f"{name}: memory", "", found["memory"], 2, unit=" GB")
    for test in ("test_trend", "test_heterogeneity"):
        yield row(f"{name}: `{test}`, with `n_jobs=2`", f"{found[test]:.0f} s")


def million():
    found = measure(cases.large, 1_000_000, 20_000_000)
    yield row(
        "n=1,000,000, 20 million events: memory",
        a_time(found["fit"]),
        found["memory"],
        12,
        unit=" GB",
    )


def growth():
    base = measure(cases.large, 10_000, 500_000)
    for name, size in (("events", (10_000, 5_000_000)), ("nodes", (100_000, 500_000))):
        found, case = measure(cases.large, *size), f"n=10,000, 500,000 events; ten times the {name}"
        yield row(
            f"{case}: time",
            f"{base['fit']:.1f} s to {found['fit']:.1f} s",
            found["fit"] / base["fit"],
            12,
        )
        measured = f"{base['memory']:.2f} GB to {found['memory']:.2f} GB"
        yield row(f"{case}: memory", measured, found["memory"] / base["memory"], 12)


def continuous():
    found = measure(cases.continuous, 5000)
    yield row(
        "n=5,000, `same(group) + absdiff(x)`: memory",
        a_time(found["fit"]),
        found["memory"],
        4,
        unit=" GB",
    )


def workers():
    found = measure(cases.workers)
    yield row(
        "n=20,000, 1 million events: speed with `n_jobs=2`",
        f"{found['1']:.1f} s to {found['2']:.1f} s",
        found["1"] / found["2"],
    )


def _ratio(case, before, after, at_most):
    return row(case, f"{before:.1f} s to {after:.1f} s", after / before, at_most)


def spells():
    found = measure(cases.spells, 2000, 40_000, False)
    yield _ratio(
        "n=2,000, 40,000 events: with entries, over without", found["plain"], found["spells"], 5
    )
    found, name = measure(cases.spells, 100_000, 5_000_000, True), "n=100,000, 5 million events"
    yield _ratio(
        f"{name}: with entries and exits, over without", found["plain"], found["spells"], 5
    )
    yield row(f"{name}: memory", "", found["memory"], 4, unit=" GB")


def history():
    if not os.environ.get("DCNET_DATA"):
        yield row("Enron", "skipped, as DCNET_DATA is not set")
        return
    found = measure(cases.enron)
    for case, before, after, limit in (
        ("inertia and reciprocity, over no history", "plain", "two", 5),
        ("all six terms, over no history", "plain", "six", 15),
        ("the two with a half-life, over the two with a window", "two", "fading", 3),
        ("`node_effects()`, over the fit with two terms", "two", "node_effects", 0.5),
        ("`gof()`, over the same", "two", "gof", 0.5),
    ):
        yield _ratio(f"Enron: {case}", found[before], found[after], limit)


def baselines():
    yield _ratio(
        'n=2,000 with entries: `"common"` over `"smooth"`', *measure(cases.baselines, "spells"), 1.5
    )
    if os.environ.get("DCNET_DATA"):
        yield _ratio(
            'Enron, two terms: `"sender"` over `"smooth"`', *measure(cases.baselines, "enron"), 1.5
        )


def large_history():
    small, large = (measure(cases.large_history, size, "0.03") for size in (100_000, 1_000_000))
    name = "n=20,000, inertia and reciprocity"
    yield _ratio(f"{name}: 1 million events over 100,000", small[0], large[0], 12)
    yield row(f"{name}: memory at 1 million", "", large[1], 4, unit=" GB")
    fading = measure(cases.large_history, 100_000, "half_life=0.03")
    yield _ratio(f"{name}: a half-life over a window, at 100,000", small[0], fading[0], 3)


def groups():
    for n, n_teams in ((100, 5000), (5000, 20_000)):
        found, name = measure(cases.groups, n, n_teams), f"n={n:,}, {n_teams:,} teams"
        for part, what in (("fit", "a fit"), ("whole", "the default fit and summary")):
            case = f"{name}: {what} with groups, over one without"
            yield _ratio(case, found[None][part], found["group"][part], 1.5)
    n_members, n_pairs, seconds, memory = measure(cases.many_members, 100_000, 275_000)
    case = f"n=100,000, {n_members:,} members of 275,000 teams: memory"
    yield row(case, f"{n_pairs:,} pairs; {seconds:.0f} s", memory, 4, unit=" GB")


def panel():
    covariates = {"switching": "a dummy that switches once", "changing": "a new value every year"}
    for name, (ours, theirs) in measure(cases.panel).items():
        yield row(
            f"200 nodes, 30 years, {covariates[name]}: over `fepois`",
            f"{ours:.1f} s; pyfixest {theirs:.1f} s",
            ours / theirs,
            1,
        )


def files():
    for kind in ("numbers", "names and dates"):
        with tempfile.TemporaryDirectory() as folder:
            measure(cases.write_events, path := f"{folder}/events.csv", kind)
            ours, theirs = (measure(cases.read_events, path, x) for x in ("dcnet", "pandas"))
        for what, unit, own, peer in zip(
            ("time", "memory"), ("s", "GB"), ours, theirs, strict=True
        ):
            measured = f"{own:.2f} {unit}; pandas {peer:.2f} {unit}"
            yield row(f"5 million rows of {kind}: {what} over `read_csv`", measured, own / peer, 2)


def imports():
    found = measure(cases.imports)
    measured = f"{found['statsmodels']:.2f} s to {found['dcnet']:.2f} s"
    yield row(
        "`import dcnet` over the statsmodels modules it needs",
        measured,
        found["dcnet"] / found["statsmodels"],
    )


GROUPS = {
    group.__name__: group
    for group in (
        peers,
        panel,
        hundred_thousand,
        million,
        growth,
        continuous,
        workers,
        spells,
        history,
        large_history,
        baselines,
        groups,
        files,
        imports,
    )
}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks", description="Measure speed and memory."
    )
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(GROUPS)}")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(GROUPS):
        parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
    for name in arguments.names or GROUPS:
        rows = list(GROUPS[name]())
        print(f"\n{name}\n\n{markdown(rows)}", flush=True)
        if arguments.write:
            results = [{k: x for k, x in one.items() if k != "target"} for one in rows]
            write_block("performance.md", name, markdown(results))


if __name__ == "__main__":
    main()
