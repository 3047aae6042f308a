"""The tables of docs/performance.md, each with the targets of its rows."""

import tempfile

from tests.benchmarks import cases, peers
from tests.benchmarks.cases import N_TIMES, TESTS
from tests.benchmarks.measuring import measure

STANDARD, LARGE = {}, {}


def standard(table):
    return STANDARD.setdefault(table.__name__, table)


def large(table):
    return LARGE.setdefault(table.__name__, table)


def row(case, measured, value, at_most=None, at_least=None, unit="x"):
    target = f"at most {at_most}" if at_most else f"at least {at_least}" if at_least else ""
    is_met = (at_least or 0) <= value <= (at_most or value)
    return {
        "case": case,
        "measured": measured,
        "result": f"{value:,.{2 if value < 1 and unit == 'x' else 1}f}{unit}",
        "target": target and target + unit + ("" if is_met else " (missed)"),
    }


def ratio(case, seconds, other, at_most=None):
    return row(case, f"{seconds:.1f} s over {other:.1f} s", seconds / other, at_most)


def memory(case, found, at_most, measured=""):
    return row(f"{case}: memory", measured, found["memory"], at_most, unit=" GB")


def a_time(seconds):
    return f"{1000 * seconds / N_TIMES:,.1f} ms a time"


def growth(case, found, base, part, at_most):
    yield ratio(f"{case}: time", found[part], base[part], at_most)
    measured = f"{found['memory']:.2f} GB over {base['memory']:.2f} GB"
    yield row(f"{case}: memory", measured, found["memory"] / base["memory"], at_most)


@standard
def pyfixest():
    for design, target in (("dense", 50), ("categorical", 400)):
        found = measure(peers.thousand_nodes, design)
        for errors, goal in (("by dyad", target), ("plain", None)):
            case = f"n=1,000, {design}: speed against pyfixest, its errors {errors}"
            measured = f"{a_time(found['fit'])}; pyfixest {found[errors]:.2f} s"
            yield row(case, measured, found[errors] * N_TIMES / found["fit"], at_least=goal)


@standard
def panel():
    for term, name in (("fta", "a dummy that switches once"), ("tariff", "a new value every year")):
        case = f"200 nodes, 30 years, {name}: over `fepois`"
        yield ratio(case, *measure(peers.panel, f"{term} + np.log(dist)"), 1)


@standard
def three_way():
    found = measure(peers.three_way)
    for kind, limit in (("uncorrected", 0.33), ("corrected", 1)):
        yield ratio(f"Trade, {kind}: over `fepois`", found[kind], found["peer"], limit)


@standard
def choice():
    found = measure(peers.choice, 50, 10_000)
    measured = f"{found['fit']:.2f} s; `PHReg` {found['peer']:.1f} s on {found['rows']:,} rows"
    yield row("n=50, 10,000 events: speed against `PHReg`", measured, found["peer"] / found["fit"])


@large
def floor():
    found, name = measure(cases.large, 100_000, 5_000_000), "n=100,000, 5 million events"
    measured = f"{a_time(found['fit'])}; floor {1000 * found['floor']:.0f} ms"
    yield row(f"{name}: over the floor", measured, found["fit"] / N_TIMES / found["floor"], 4)
    yield memory(name, found, 2)


@large
def million():
    found = measure(cases.large, 1_000_000, 20_000_000)
    yield memory("n=1,000,000, 20 million events", found, 12, a_time(found["fit"]))


@large
def many_ties():
    found = measure(cases.ties, 100_000, 1_000_000)
    yield memory("n=100,000, a million events, pair effects", found, 4, f"{found['whole']:.0f} s")


@large
def continuous():
    found = measure(cases.continuous, 5000)
    yield memory("n=5,000, `same(group) + absdiff(x)`", found, 4, a_time(found["fit"]))


@standard
def tenfold():
    base = measure(cases.large, 10_000, 500_000)
    for name, size in (("events", (10_000, 5_000_000)), ("nodes", (100_000, 500_000))):
        yield from growth(f"Ten times the {name}", measure(cases.large, *size), base, "fit", 10)


@standard
def enron():
    plain, two = measure(cases.enron, 0), measure(cases.enron, 2)
    yield ratio("Enron: inertia and reciprocity, over no history", two, plain, 3)
    yield ratio("Enron: all six terms, over no history", measure(cases.enron, 6), plain, 8)
    fading = measure(cases.enron, 2, "auto", "half_life='30D'")
    yield ratio("Enron: the two with a half-life, over a window", fading, two, 3)


@standard
def sparse_history():
    found, plain = (measure(cases.sparse, 10_000, count)["whole"] for count in (2, 0))
    yield ratio("Sparse: inertia and reciprocity, over no history", found, plain, 5)


@large
def sparse_tenfold():
    found, base = (measure(cases.sparse, n, 2) for n in (100_000, 10_000))
    yield from growth("Sparse, ten times the nodes and events", found, base, "whole", 12)


@standard
def baselines():
    common, smooth = (measure(cases.spells, 2000, 40_000, False, x) for x in ("common", "smooth"))
    yield ratio('n=2,000 with entries: `"common"`', common["whole"], smooth["whole"], 1.5)
    sender, smooth = measure(cases.sparse, 10_000, 2), measure(cases.sparse, 10_000, 2, "smooth")
    yield ratio('Sparse, two terms: `"sender"`', sender["whole"], smooth["whole"], 1.5)
    sender, smooth = measure(cases.enron, 2), measure(cases.enron, 2, "smooth")
    yield ratio('Enron, two terms: `"sender"`', sender, smooth, 1.5)


@standard
def spells():
    found, plain = (measure(cases.spells, 2000, 40_000, False, x) for x in ("smooth", None))
    case = "n=2,000, 40,000 events: with entries, over without"
    yield ratio(case, found["whole"], plain["whole"], 5)


@large
def many_spells():
    found, plain = (measure(cases.spells, 100_000, 5_000_000, True, x) for x in ("smooth", None))
    name = "n=100,000, 5 million events"
    yield ratio(f"{name}: with entries and exits, over without", found["whole"], plain["whole"], 5)
    yield memory(name, found, 4)


def _node_tests(n, n_events):
    found = measure(cases.node_tests, n, n_events)
    for test in TESTS:
        case = f"n={n:,}, {n_events:,} events: `{test}()` over the fit"
        yield ratio(case, found[test], found["fit"], 2)


@standard
def tests():
    return _node_tests(20_000, 500_000)


@large
def large_tests():
    return _node_tests(100_000, 5_000_000)


@large
def entry_tests():
    found = measure(cases.node_tests_with_entries, 100_000, 1_000_000)
    measured = "; ".join(f"`{test}()` {found[test]:.0f} s" for test in TESTS)
    yield memory("n=100,000 with their own entry dates, 1 million events", found, 4, measured)


@standard
def report():
    found = measure(cases.report)
    case = "Football, `continent_i:continent_j`: `report()` over the default fit"
    yield ratio(case, found["report"], found["fit"], 3)


@standard
def test_memory():
    found = measure(cases.enron_analyses)
    for name, limit in (("test_memory", 10), ("node_effects", 0.5), ("gof", 0.5)):
        case = f"Enron, two terms: `{name}()` over the default fit"
        yield ratio(case, found[name], found["fit"], limit)


@standard
def groups():
    for n, n_teams in ((100, 5000), (5000, 20_000)):
        found, name = measure(cases.groups, n, n_teams), f"n={n:,}, {n_teams:,} teams"
        for part, what in (("fit", "a fit"), ("whole", "the default fit and summary")):
            case = f"{name}: {what} with groups, over one without"
            yield ratio(case, found["group"][part], found[None][part], 1.5)


@large
def many_groups():
    n_members, n_pairs, seconds, peak = measure(cases.many_members, 100_000, 275_000)
    case = f"n=100,000, {n_members:,} members of 275,000 teams"
    yield memory(case, {"memory": peak}, 4, f"{n_pairs:,} pairs; {seconds:.0f} s")


@standard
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


@standard
def imports():
    theirs, ours = measure(cases.imports)
    yield ratio("`import dcnet` over the statsmodels modules it needs", ours, theirs)


@standard
def workers():
    yield ratio("n=20,000, 1 million events: `n_jobs=1` over `n_jobs=2`", *measure(cases.workers))
