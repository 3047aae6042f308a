"""The options of the dcnet command."""

import argparse
from typing import Any

from dcnet._fitting.kernels import SHAPES
from dcnet._fitting.spec import BASELINES
from dcnet._version import __version__

COLUMNS = ("sender", "receiver", "time", "node", "counts", "groups", "group", "member")
FILE_OPTIONS = ("encoding", "delimiter", "decimal")
TESTS = ("trend", "heterogeneity")


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _bandwidth(text: str) -> Any:
    widths = [_number_or_text(part.strip()) for part in text.split(",")]
    return widths[0] if len(widths) == 1 else widths


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")] if "," in text else text.split()


def _times(text: str) -> Any:
    if text == "steps":
        return text
    return int(text) if text.isdigit() else [part for part in text.split(",") if part]


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("dcnet", description="Degree-corrected Cox network models.")
    parser.add_argument("--version", action="version", version=f"dcnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("demo", help="fit a simulated network")
    fit = commands.add_parser("fit", help="fit the network in your files")

    add = fit.add_argument_group(
        "files (text, xlsx, Parquet, Feather, Stata, R or JSON Lines)"
    ).add_argument
    add("events", metavar="EVENTS", help="a row for each event, or for each member of each group")
    add("--nodes", metavar="FILE", help="a row for each node, with its attributes")
    add("--receivers", metavar="FILE", help="the receivers of a bipartite network, if apart")
    add("--dyads", metavar="FILE", help="pair covariates")
    for table in ("events", "nodes", "dyads"):
        add(
            f"--{table}-sheet", metavar="NAME", help=f"the sheet or archive member with the {table}"
        )
        prefix = "--" if table == "events" else f"--{table}-"
        add(
            f"{prefix}header",
            action=argparse.BooleanOptionalAction,
            help=f"whether the {table} have a header; found by default",
        )
        add(f"{prefix}names", type=_names, metavar="A,B,C", help=f"names for the {table}' columns")
    for name in FILE_OPTIONS:
        add(f"--{name}", help="found from each file by default")
    for name in COLUMNS[:4]:
        add(f"--{name}", metavar="COLUMN", default=name, help=f"default: {name}")
    add("--counts", metavar="COLUMN", help="how many events, or what amount, a row stands for")
    add("--time-format", metavar="PATTERN", help="how times are written, such as %%d/%%m/%%Y")
    add("--time-unit", metavar="UNIT", help="times count s, ms, us, ns, min, h or D since 1970")
    add("--subset", metavar="QUERY", help="the events to fit, such as \"kind == 'call'\"")
    add(
        "--amounts",
        action=argparse.BooleanOptionalAction,
        help="whether --counts are amounts, such as dollars; found by default",
    )

    add(
        "--rows",
        choices=["events", "panel"],
        help="whether a pair stays at risk when its rows are left out, or not; found by default",
    )
    add(
        "--empty-steps",
        choices=["observed", "unobserved"],
        help="whether a step with no rows had no events, or was skipped; found by default",
    )
    add(
        "--rich-panel",
        action=argparse.BooleanOptionalAction,
        help="whether each step has node effects of its own; found by default",
    )

    add = fit.add_argument_group("groups (papers, meetings and messages to many)").add_argument
    add("--groups", metavar="COLUMN", help="for rows that are pairs: which of them are one group")
    for name in COLUMNS[-2:]:
        add(f"--{name}", metavar="COLUMN", help=f"for rows that are members; default: {name}")
    add("--lead", metavar="QUERY", help="who sends to the other members, such as 'position == 1'")
    add(
        "--weights",
        choices=["whole", "fractional"],
        help="whether each pair of members counts one (the default), or each group",
    )

    add = fit.add_argument_group("model").add_argument
    add("--formula", required=True, help="such as '~ same(continent)'")
    add(
        "--network",
        choices=["directed", "undirected", "bipartite"],
        help="the kind of network; default: directed, but undirected for members with no --lead",
    )
    add(
        "--effects",
        choices=["both", "sender", "receiver", "none"],
        help="which nodes have effects of their own; default: both",
    )
    add(
        "--pair-effects",
        nargs="?",
        const=True,
        choices=["symmetric"],
        help="give each pair a constant effect; symmetric: one for both directions",
    )
    add(
        "--self-loops",
        choices=["drop", "keep"],
        help="whether a node is at risk with itself; default: drop",
    )
    add(
        "--risk-set",
        choices=["all", "dyads"],
        help="all pairs (the default), or only those in --dyads",
    )
    add(
        "--missing",
        choices=["raise", "drop"],
        help="what to do with incomplete rows and unknown ids; default: raise",
    )
    add("--dyad-fill", type=_number_or_text, metavar="VALUE", help="for pairs that --dyads omits")
    add("--spells", nargs="+", metavar="COLUMN", help="the start column, and any stop column")
    add(
        "--time-step",
        type=_number_or_text,
        default="auto",
        metavar="STEP",
        help="auto (the default), none, or a step such as 1, 1D, 1M or 1Y",
    )
    add(
        "--window",
        nargs=2,
        metavar=("START", "STOP"),
        help="the time observed; default: from the first event to the last",
    )

    add = fit.add_argument_group("fit").add_argument
    add(
        "--bandwidth",
        type=_bandwidth,
        metavar="H",
        help="auto, cv, paper, inf, 0.1, 90D or 180D,90D",
    )
    add("--times", type=_times, help="a count, 'steps', or times separated by commas")
    add(
        "--kernel",
        choices=list(SHAPES),
        help="the shape of the weights over time; default: gaussian",
    )
    add(
        "--method",
        choices=["profile", "paper"],
        help="profile (the default), or the published procedure",
    )
    add(
        "--cov-type",
        choices=["dyad", "group", "node", "events"],
        help="what errors are clustered by; default: dyad, or group if there are groups",
    )
    add("--baseline", choices=["auto", *BASELINES], help="the rate that is free at every instant")
    add("--constant", nargs="*", metavar="TERM", help="terms held constant; all if none is named")
    add(
        "--bias-correction",
        action=argparse.BooleanOptionalAction,
        help="correct for smoothing and for thin pairs; on by default",
    )
    add(
        "--small-sample",
        action=argparse.BooleanOptionalAction,
        help="correct errors for leverage and use t quantiles; on by default",
    )
    add("--n-jobs", type=int, metavar="N", help="the number of workers; -1 is one a core")
    add("--tests", nargs="*", choices=TESTS, help="the tests to print; both if none is named")
    add("--seed", type=int, default=0, help="for the tests' draws; default: 0")

    add = fit.add_argument_group("output").add_argument
    add("--csv", metavar="FILE", help="a tidy row for each time and term")
    add("--report", metavar="FILE", help="one HTML page with the summary, tests and figures")
    add("--save", metavar="FILE", help="the results, for dcnet.load")
    return parser
