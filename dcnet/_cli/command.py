"""Running the dcnet command."""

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
from dcnet._cli.edge_lists import with_roles
from dcnet._cli.options import COLUMNS, FILE_OPTIONS, TESTS, make_parser
from dcnet._files.read import read_table
from dcnet._model.model import DCCoxNetwork
from dcnet._presentation.escape import csv_text
from dcnet._results.results import DCCoxNetworkResults
from dcnet._values.columns import column

_MODEL_OPTIONS: tuple[str, ...] = (
    "network",
    "effects",
    "self_loops",
    "risk_set",
    "missing",
    "dyad_fill",
    "amounts",
    "pair_effects",
)
_MODEL_OPTIONS += ("time_format", "time_unit", "subset", "rows", "empty_steps", "rich_panel")
_MEMBER_OPTIONS = ("group", "member", "lead", "weights")
_FIT_OPTIONS = (
    "times",
    "bandwidth",
    "kernel",
    "method",
    "cov_type",
    "baseline",
    "constant",
    "bias_correction",
    "small_sample",
    "n_jobs",
)
_OUTPUTS = ("csv", "report", "save")


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _read(
    arguments: argparse.Namespace, path: str | None, kind: str, sheet: str | None = None
) -> pd.DataFrame | None:
    """Read a file, and respell headers that differ only in case from what the options name."""
    if path is None:
        return None
    ids = [arguments.sender, arguments.receiver, arguments.node]
    if kind == "events":
        ids += [arguments.member or "member", *_given(arguments, ("group", "groups")).values()]
    prefix = "" if kind == "events" else f"{kind}_"
    header, names = (getattr(arguments, prefix + name) for name in ("header", "names"))
    table = read_table(
        path,
        sheet=sheet,
        ids=ids,
        header="auto" if header is None else header,
        names=names,
        **_given(arguments, FILE_OPTIONS),
    )
    if names is None and not (kind == "events" and _given(arguments, _MEMBER_OPTIONS)):
        table = with_roles(table, path, kind, _given(arguments, COLUMNS))
    words = re.findall(r"\w+", arguments.formula) + re.findall(
        r"""Q\(["'](.+?)["']\)""", arguments.formula
    )
    wanted = [*_given(arguments, COLUMNS).values(), *(arguments.spells or ()), *words]
    wanted += [word[:-2] for word in words if word.endswith(("_i", "_j"))]
    if kind == "events" and arguments.sender.lower() not in map(str.lower, table):
        wanted += ["group", "member"]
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
    if arguments.constant == []:
        arguments.constant = True
    events: Any = _read(arguments, arguments.events, "events", arguments.events_sheet)
    nodes: Any = _read(arguments, arguments.nodes, "nodes", arguments.nodes_sheet)
    if nodes is not None and isinstance(nodes.index, pd.RangeIndex):  # row numbers are no ids
        column(nodes, arguments.node, arguments.nodes, "node")
    if arguments.receivers is not None:
        nodes = nodes, _read(arguments, arguments.receivers, "nodes")
    spells: Any = arguments.spells and (*arguments.spells, None)[: max(len(arguments.spells), 2)]
    of_members = _given(arguments, _MEMBER_OPTIONS) or (
        "member" in events and arguments.sender not in events
    )
    if of_members and arguments.groups:
        raise InputError("--groups is for rows that are pairs. For rows of members, use --group.")
    build: Any = DCCoxNetwork.from_groups if of_members else DCCoxNetwork.from_formula
    results = build(
        arguments.formula,
        events,
        nodes,
        dyads=_read(arguments, arguments.dyads, "dyads", arguments.dyads_sheet),
        spells=spells,
        eval_env=-1,
        time_step=None if str(arguments.time_step).lower() == "none" else arguments.time_step,
        **_given(arguments, (*COLUMNS, *_MODEL_OPTIONS, *_MEMBER_OPTIONS, "window")),
    ).fit(**_given(arguments, _FIT_OPTIONS))
    print(results.summary())
    if arguments.csv:
        tidy = results.summary_frame()
        text = tidy.assign(term=tidy["term"].map(csv_text)).to_csv(index=False)
        write_atomically(arguments.csv, lambda file: file.write(text.encode()))
    if arguments.save:
        results.save(arguments.save)
    if arguments.tests is not None:
        _print_tests(
            results,
            arguments.tests or TESTS[: 1 if arguments.pair_effects else None],
            arguments.seed,
        )
    if arguments.report:
        results.report(arguments.report, rng=arguments.seed)


def _demo(_: argparse.Namespace) -> None:
    data, formula = datasets.load_collaboration(), "~ same(continent)"
    print(f"{data.description}\n\nDCCoxNetwork.from_formula({formula!r}, events, nodes).fit()\n")
    results = DCCoxNetwork.from_formula(formula, data.events, data.nodes).fit()
    print(results.summary())
    _print_tests(results, TESTS, 0)


def _in_flags(message: Any) -> str:
    """Spell the library's keywords as this command's options."""
    names = "|".join(
        (
            *COLUMNS,
            *_MODEL_OPTIONS,
            *_MEMBER_OPTIONS,
            *_FIT_OPTIONS,
            *FILE_OPTIONS,
            "window",
            "spells",
            "dyads",
            "time_step",
            "header",
            "names",
        )
    )
    text = re.sub(rf"\b({names})=", lambda found: f"--{found[1].replace('_', '-')} ", str(message))
    text = re.sub(r"--([\w-]+) False", r"--no-\1", re.sub(r"(--[\w-]+) True", r"\1", text))
    return re.sub(r"(--[\w-]+) (?=[ .,;]|$)", r"\1", text).replace(
        "sheet=", "--events-sheet or --nodes-sheet"
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that a console cannot show
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"dcnet: warning: {_in_flags(message)}", file=sys.stderr
        )
        try:
            (_fit if arguments.command == "fit" else _demo)(arguments)
        except (InputError, OSError, MemoryError) as error:
            print(f"dcnet: error: {_in_flags(error) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
