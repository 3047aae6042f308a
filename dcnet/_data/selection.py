"""Selecting rows of the events table, by `subset=` and by a history term's `where=`."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._time.clock import Clock
from dcnet._time.dates import TimeCode
from dcnet._values.columns import holds_numbers

# A quoted text, which stays; a name in pandas' own syntax; or a sign that it reads as a word.
_NOT_PYTHON = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|(`[^`]*`|@\w+)|([&|])""")
_COMPARING_METHODS = ("between", "isin", "lt", "le", "gt", "ge", "eq", "ne")


@dataclass(frozen=True)
class Selector:
    """The events, with the name and the code of their times. `scope` has the user's variables."""

    events: pd.DataFrame
    time: Any
    code: TimeCode
    scope: Mapping[str, Any]

    def positions(self, subset: Any, keyword: str = "subset") -> Array:
        """The rows that a query, a mask or index labels select."""
        if isinstance(subset, str):
            return np.flatnonzero(self.matching(subset, keyword))
        try:
            subset = subset(self.events) if callable(subset) else subset
            if not isinstance(subset, slice):
                subset = _mask_or_labels(subset, len(self.events))
            return pd.Series(np.arange(len(self.events)), self.events.index).loc[subset].to_numpy()
        except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as error:
            raise InputError(
                f"{keyword} does not select rows of events ({error}). Pass a query such as "
                "'year > 2000', one True or False for each row, or index labels."
            ) from error

    def matching(self, query: str, keyword: str) -> Array:
        """Mark the rows for which a pandas query holds."""
        names = re.findall(r"@(\w+)", query)
        own = {name: self.scope[name] for name in names if name in self.scope}
        try:
            marks = self._evaluate(self._with_times_parsed(query, own), own)
            if not (isinstance(marks, pd.Series) and marks.dropna().isin([0, 1]).all()):
                raise TypeError("it does not give True or False for each row")
        except Exception as error:  # the query is the user's code
            raise InputError(
                f"{keyword}={query!r} cannot be evaluated: {error}. The events' columns are "
                f"{first_few(list(self.events.columns), 10)}; write it as \"kind == 'call'\"."
            ) from error
        return (marks == 1).to_numpy(dtype=bool, na_value=False)

    def _evaluate(self, query: str, own: dict[str, Any]) -> Any:
        return self.events.eval(query, engine="python", local_dict=own, global_dict={})

    def _with_times_parsed(self, query: str, own: dict[str, Any]) -> str:
        """The query, with all that it compares with coded times replaced by numbers in `own`."""
        if str(self.time) not in query or self.time not in self.events.columns:
            return query
        times = self.events[self.time]
        is_typed = times.dtype.kind in "mM" or isinstance(times.dtype, pd.PeriodDtype)
        if self.code == TimeCode() and (is_typed or holds_numbers(times)):
            return query
        hidden: list[str] = []

        def hide(text: str) -> str:
            hidden.append(text)
            return f"_dcnet_{len(hidden) - 1}_"

        def restored(node: ast.AST) -> str:
            return re.sub(r"_dcnet_(\d+)_", lambda x: hidden[int(x[1])], ast.unparse(node))

        def parsed(operands: list[ast.expr], is_ordered: bool) -> list[ast.expr]:
            texts = [restored(operand) for operand in operands]
            if not {self.time, f"`{self.time}`"} & set(texts):
                return operands
            try:
                values = self._as_numbers(texts, own)
            except InputError:
                if is_ordered:
                    raise
                return operands  # as in "time != 'unknown'"
            names = {f"_parsed{len(own) + k}": value for k, value in enumerate(values)}
            own.update(names)
            return [ast.Name(hide(f"@{name}"), ast.Load()) for name in names]

        words = {"&": " and ", "|": " or "}
        plain = _NOT_PYTHON.sub(lambda x: x[1] or words.get(x[3]) or hide(x[2]), query)
        tree = ast.parse(plain.strip(), mode="eval")
        nodes: list[Any] = list(ast.walk(tree))
        for node in nodes:
            if isinstance(node, ast.Compare):
                orders = any(isinstance(x, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for x in node.ops)
                node.left, *node.comparators = parsed([node.left, *node.comparators], orders)
            elif _is_comparing_call(node):
                node.func.value, *node.args[:2] = parsed([node.func.value, *node.args[:2]], True)
        return restored(tree)

    def _as_numbers(self, texts: list[str], own: dict[str, Any]) -> list[Any]:
        """The values of some expressions, read as times."""
        times = self.code.read(self.events[self.time], f"Column {self.time!r} of events", True)
        clock, found = Clock.of(times.dropna(), self.code), []
        for text in texts:
            try:
                value = ast.literal_eval(text)
            except (ValueError, SyntaxError):
                value = times if text.strip("`") == self.time else self._evaluate(text, own)
            numbers = clock.to_floats(value, text)
            if isinstance(value, pd.Series):
                found.append(pd.Series(numbers, value.index))
            else:
                found.append(list(numbers) if pd.api.types.is_list_like(value) else numbers[0])
        return [float(x) if isinstance(x, np.floating) else x for x in found]


def _is_comparing_call(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _COMPARING_METHODS


def _mask_or_labels(subset: Any, n_rows: int) -> Any:
    """Any library's mask as plain booleans, with a missing value as False; labels as they are."""
    if not isinstance(subset, pd.Series | pd.Index | list) and hasattr(subset, "__array__"):
        subset = np.asarray(subset)
    if np.ndim(subset) != 1:
        raise TypeError(f"it is {subset!r:.40}")
    marks = pd.Series(subset)
    is_coded = len(marks) == n_rows > 2 and holds_numbers(marks) and marks.isin([0, 1]).all()
    if not (is_coded or pd.api.types.infer_dtype(marks) == "boolean"):
        return subset
    mask = marks.astype("boolean").to_numpy(dtype=bool, na_value=False)
    return pd.Series(mask, marks.index) if isinstance(subset, pd.Series) else mask
