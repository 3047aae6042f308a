"""The dcnet command."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dcnet import datasets
from dcnet._base.atomic import writable, write_atomically
from dcnet._base.errors import InputError
from dcnet._data.columns import column
from dcnet._estimation.kernels import SHAPES
from dcnet._files.read import read_table
from dcnet._model.model import DCCoxNetwork
from dcnet._presentation.escape import csv_text
from dcnet._results.results import DCCoxNetworkResults
from dcnet._version import __version__

_COLUMNS = ("sender", "receiver", "time", "node", "counts")
_MODEL_OPTIONS = ("network", "effects", "self_loops", "risk_set", "missing", "dyad_fill", "amounts")
_FIT_OPTIONS = ("times", "bandwidth", "kernel", "method", "cov_type", "small_sample", "n_jobs")
_FILE_OPTIONS = ("encoding", "delimiter", "decimal")
_OUTPUTS = ("csv", "report", "save")
_TESTS = ("trend", "heterogeneity")


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _bandwidth(text: str) -> Any:
    widths = [_number_or_text(part.strip()) for part in text.split(",")]
    return widths[0] if len(widths) == 1 else widths


def _times(text: str) -> Any:
    if text == "steps":
        return text
    return int(text) if text.isdigit() else [part for part in text.split(",") if part]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("dcnet", description="Degree-corrected Cox network models.")
    parser.add_argument("--version", action="version", version=f"dcnet {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="fit a simulated network").set_defaults(run=_demo)
    fit = commands.add_parser("fit", help="fit the network in your files")
    fit.set_defaults(run=_fit)

    add = fit.add_argument_group("files (CSV, TSV, gz, xlsx or Parquet)").add_argument
    add("events", metavar="EVENTS", help="a row for each event")
    add("--nodes", metavar="FILE", help="a row for each node, with its attributes")
    add("--receivers", metavar="FILE", help="the receivers of a bipartite network, if apart")
    add("--dyads", metavar="FILE", help="pair covariates")
    for table in ("events", "nodes"):
        add(f"--{table}-sheet", metavar="NAME", help=f"the workbook's sheet of {table}")
    for name in _FILE_OPTIONS:
        add(f"--{name}", help="found from each file by default")
    for name in _COLUMNS[:4]:
        add(f"--{name}", metavar="COLUMN", default=name, help=f"default: {name}")
    add("--counts", metavar="COLUMN", help="how many events, or what amount, a row stands for")
    add(
        "--amounts",
        action=argparse.BooleanOptionalAction,
        help="whether --counts are amounts, such as dollars; found by default",
    )

    add = fit.add_argument_group("model").add_argument
    add("--formula", required=True, help="such as '~ same(continent)'")
    add(
        "--network",
        choices=["directed", "undirected", "bipartite"],
        help="the kind of network; default: directed",
    )
    add(
        "--effects",
        choices=["both", "sender", "receiver", "none"],
        help="which nodes have effects of their own; default: both",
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
        help="what to do with incomplete rows; default: raise",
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
        choices=["dyad", "node", "events"],
        help="what errors are clustered by; default: dyad",
    )
    add(
        "--small-sample",
        action=argparse.BooleanOptionalAction,
        help="correct errors for leverage and use t quantiles; on by default",
    )
    add("--n-jobs", type=int, metavar="N", help="the number of workers; -1 is one a core")
    add("--tests", nargs="*", choices=_TESTS, help="the tests to print; both if none is named")
    add("--seed", type=int, default=0, help="for the tests' draws; default: 0")

    add = fit.add_argument_group("output").add_argument
    add("--csv", metavar="FILE", help="a tidy row for each time and term")
    add("--report", metavar="FILE", help="one HTML page with the summary, tests and figures")
    add("--save", metavar="FILE", help="the results, for dcnet.load")
    return parser


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _read(
    arguments: argparse.Namespace, path: str | None, sheet: str | None = None
) -> pd.DataFrame | None:
    """Read a file, and respell headers that differ only in case from what the options name."""
    if path is None:
        return None
    ids = arguments.sender, arguments.receiver, arguments.node
    table = read_table(path, sheet=sheet, ids=ids, **_given(arguments, _FILE_OPTIONS))
    words = re.findall(r"\w+", arguments.formula) + re.findall(
        r"""Q\(["'](.+?)["']\)""", arguments.formula
    )
    wanted = [*_given(arguments, _COLUMNS).values(), *(arguments.spells or ()), *words]
    wanted += [word[:-2] for word in words if word.endswith(("_i", "_j"))]
    spellings = {name.lower(): name for name in reversed(wanted) if name not in table}
    return table.rename(
        columns=lambda name: name if name in wanted else spellings.get(name.lower(), name)
    )


def _print_tests(results: DCCoxNetworkResults, names: Sequence[str], seed: int) -> None:
    for name in names:
        print("\n" + str(getattr(results, f"test_{name}")(rng=seed)), end="")


def _fit(arguments: argparse.Namespace) -> None:
    outputs = {writable(path) for path in _given(arguments, _OUTPUTS).values()}
    for path in _given(arguments, ("events", "nodes", "receivers", "dyads")).values():
        if Path(path).expanduser().resolve() in outputs:
            raise InputError(f"{path} is both an input and an output. Write to another file.")
    events = _read(arguments, arguments.events, arguments.events_sheet)
    nodes: Any = _read(arguments, arguments.nodes, arguments.nodes_sheet)
    if nodes is not None and arguments.node not in nodes:
        column(
            nodes, arguments.node, arguments.nodes, "node"
        )  # a file has no index to fall back on
    if arguments.receivers is not None:
        nodes = nodes, _read(arguments, arguments.receivers)
    spells: Any = arguments.spells and (*arguments.spells, None)[: max(len(arguments.spells), 2)]
    results = DCCoxNetwork.from_formula(
        arguments.formula,
        events,
        nodes,
        dyads=_read(arguments, arguments.dyads),
        spells=spells,
        eval_env=-1,
        time_step=None if str(arguments.time_step).lower() == "none" else arguments.time_step,
        **_given(arguments, (*_COLUMNS, *_MODEL_OPTIONS, "window")),
    ).fit(**_given(arguments, _FIT_OPTIONS))
    print(results.summary())
    if arguments.csv:
        tidy = results.summary_frame()
        text = tidy.assign(term=tidy["term"].map(csv_text)).to_csv(index=False)
        write_atomically(arguments.csv, lambda file: file.write(text.encode()))
    if arguments.save:
        results.save(arguments.save)
    if arguments.tests is not None:
        _print_tests(results, arguments.tests or _TESTS, arguments.seed)
    if arguments.report:
        results.report(arguments.report, rng=arguments.seed)


def _demo(_: argparse.Namespace) -> None:
    data, formula = datasets.load_collaboration(), "~ same(continent)"
    print(f"{data.description}\n\nDCCoxNetwork.from_formula({formula!r}, events, nodes).fit()\n")
    results = DCCoxNetwork.from_formula(formula, data.events, data.nodes).fit()
    print(results.summary())
    _print_tests(results, _TESTS, 0)


def _in_flags(message: Any) -> str:
    """Spell the library's keywords as this command's options."""
    names = "|".join(
        (
            *_COLUMNS,
            *_MODEL_OPTIONS,
            *_FIT_OPTIONS,
            *_FILE_OPTIONS,
            "window",
            "spells",
            "dyads",
            "time_step",
        )
    )
    text = re.sub(rf"\b({names})=", lambda found: f"--{found[1].replace('_', '-')} ", str(message))
    return re.sub(r"(--[\w-]+) (?=[ .,;]|$)", r"\1", text).replace(
        "sheet=", "--events-sheet or --nodes-sheet"
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that a console cannot show
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"dcnet: warning: {_in_flags(message)}", file=sys.stderr
        )
        try:
            arguments.run(arguments)
        except (InputError, OSError, MemoryError) as error:
            print(f"dcnet: error: {_in_flags(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
