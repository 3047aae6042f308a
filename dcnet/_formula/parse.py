"""Parsing a formula, and finding the columns and history terms that it reads."""

import ast
import builtins
import copy
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.parse_formula
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet._base.errors import InputError, suggestion, warn
from dcnet._formula.helpers import STATIC_HELPERS, check_history_arguments
from dcnet._history.terms import ALL_TERMS, TERMS
from dcnet._time.lags import SHIFTS, Lag, Name, column_of

SIDES = {"_i": "sender", "_j": "receiver"}
STANDARD_NAMES: dict[str, Any] = {
    "np": np,
    "pd": pd,
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
}
_ROW_WISE = (np.where, np.clip, np.round, abs, patsy.builtins.I)


class Variable(NamedTuple):
    """What a formula reads: a "sender", "receiver" or "dyad" column, or a "history" term.

    The `name` of a column inside lag() or lead() is a `Lag`.
    """

    source: str
    name: Any
    width: Any = None
    half_life: Any = None
    weight: Any = None
    where: str | None = None

    @property
    def grows(self) -> bool:
        """Whether it is a time since the last event, which is infinite if there was none."""
        return self.source == "history" and ALL_TERMS[self.name].grows

    @property
    def is_degree(self) -> bool:
        """Whether it is the history of one node."""
        return self.source == "history" and ALL_TERMS[self.name].side is not None

    @property
    def marks(self) -> tuple[Any, str | None] | None:
        """What a history term asks of the events' own columns, if anything."""
        return None if self.weight is None and self.where is None else (self.weight, self.where)


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula.

    `code` reads variable k as ``_v[k]`` and calls static helpers through ``_helper``. It is
    `row_wise` if it evidently treats each row alone.
    """

    name: str
    code: str
    variables: tuple[int, ...]
    row_wise: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `terms` and `offsets` are positions in `factors`.

    `names` came from the caller.
    """

    text: str
    terms: tuple[tuple[int, ...], ...]
    factors: tuple[Factor, ...]
    variables: tuple[Variable, ...]
    names: dict[str, Any]
    offsets: tuple[int, ...] = ()

    def used(self) -> dict[str, list[Name]]:
        """The columns read, by source."""
        return {
            source: [variable.name for variable in self.variables if variable.source == source]
            for source in ("sender", "receiver", "dyad")
        }

    def marks(self) -> list[tuple[Any, str | None]]:
        """The distinct (weight, where) of the history terms."""
        terms = (x for x in self.variables if x.source == "history")
        return list(dict.fromkeys((x.weight, x.where) for x in terms))

    def read_by(self, factors: Sequence[int]) -> list[Variable]:
        return [self.variables[k] for f in factors for k in self.factors[f].variables]

    def attributes(self, factors: Sequence[int]) -> tuple[str, ...]:
        """The columns of nodes that the factors read."""
        names = (x.name for x in self.read_by(factors) if x.source in SIDES.values())
        return tuple(sorted(set(map(column_of, names))))

    def sources(self, factors: Sequence[int]) -> set[str]:
        """Where the factors' variables come from."""
        return {variable.source for variable in self.read_by(factors)}


def parse_formula(
    text: Any, columns: Mapping[str, list[str]], environment: Mapping[str, Any]
) -> Formula:
    """Parse a one-sided formula against the tables' columns and the caller's names."""
    if not isinstance(text, str):
        raise InputError(
            f"formula must be text such as '~ same(group)', not {type(text).__name__}. "
            "The order is from_formula(formula, events, nodes)."
        )
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError, tokenize.TokenError, AssertionError) as error:
        raise InputError(f"The formula cannot be parsed. Correct it here:\n{error}") from None
    if description.lhs_termlist:
        raise InputError(
            f"The formula {text!r} has a left side, but the events are the outcome. "
            f"Write '~{text.partition('~')[2]}'."
        )
    terms = [[factor.code for factor in term.factors] for term in description.rhs_termlist]
    typed = list(dict.fromkeys(code for term in terms for code in term))
    _check_removed(text, typed)
    resolver = _Resolver(text, columns, environment)
    factors = tuple(resolver.resolve(code) for code in typed)
    positions = [tuple(map(typed.index, term)) for term in terms if term]
    offsets = tuple(map(typed.index, resolver.offsets))
    for k in offsets:
        reads_history = any(resolver.variables[v].source == "history" for v in factors[k].variables)
        if reads_history or any(k in term and len(term) > 1 for term in positions):
            raise _misplaced_offset(typed[k])
    free = tuple(term for term in positions if term[0] not in offsets)
    return Formula(text, free, factors, tuple(resolver.variables), resolver.names, offsets)


def _check_removed(text: str, kept: list[str]) -> None:
    """A minus removes a term, so one that was never added would be ignored."""
    nodes, written = [patsy.parse_formula.parse_formula(text)], []
    for node in nodes:
        nodes += node.args
        if node.type == "PYTHON_EXPR":
            written.append(patsy.EvalFactor(node.token.extra).code)
    for code in written:
        if code in kept or written.count(code) > 1:
            continue
        cause = f"A minus removes a term, and {code!r} is not in the formula."
        if code.startswith("offset("):
            raise InputError(f"{cause} To subtract an offset, write '+ offset(-{code[6:]})'.")
        warn(f"{cause} It was ignored; a difference is written I(a - b).", ValueWarning)


def _misplaced_offset(typed: str) -> InputError:
    return InputError(
        f"{typed!r} in the formula is no valid offset. Write offset(expr) as a term of its own, "
        "with one expression of nodes or dyads and no history, as in '~ x + offset(np.log(size))'."
    )


class _Resolver(ast.NodeTransformer):
    """Rewrites column names and helper calls as look-ups of variables."""

    def __init__(
        self, text: str, columns: Mapping[str, list[str]], environment: Mapping[str, Any]
    ) -> None:
        self.text, self.columns, self.environment = text, columns, environment
        self.variables: list[Variable] = []
        self.names: dict[str, Any] = {}
        self.offsets: list[str] = []
        self.side: str | None = None  # set while reading a helper's argument
        self.shifts: tuple[tuple[str, Any], ...] = ()  # the calls of lag() and lead() around it

    def resolve(self, typed: str) -> Factor:
        try:
            tree = ast.parse(typed, mode="eval")
        except SyntaxError as error:
            raise InputError(
                f"{typed!r} in the formula is not a Python expression ({error.msg}). "
                'Write a name with spaces as Q("my column_i").'
            ) from None
        self.typed, self.row_wise = typed, True
        self.read: list[int] = []
        self.bound = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)} | {
            n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        call = tree.body
        if isinstance(call, ast.Call) and self._is_offset(call) and len(call.args) == 1:
            self.offsets.append(typed)
            tree.body = call.args[0]
        code = ast.unparse(self.visit(tree))
        if not self.read:
            raise InputError(
                f"{typed!r} in the formula uses no column of nodes or dyads. Put its values in "
                "one of those tables, where they are matched to nodes by id."
            )
        return Factor(typed, code, tuple(dict.fromkeys(self.read)), self.row_wise)

    def _is_offset(self, node: ast.Call) -> bool:
        """Whether a call is to offset(), and that is no function of the user's."""
        is_named = isinstance(node.func, ast.Name) and node.func.id == "offset"
        return is_named and not callable(self.environment.get("offset"))

    def _look_up(self, variable: Variable) -> ast.expr:
        if self.shifts and variable.source == "history":
            raise InputError(
                f"{self.shifts[0][0]}() in {self.typed!r} takes columns of nodes and dyads, not a "
                "history term. For older events, subtract two widths: I(inertia(2) - inertia(1))."
            )
        if self.shifts:
            variable = variable._replace(name=Lag(variable.name, self.shifts))
        if variable not in self.variables:
            self.variables.append(variable)
        self.read.append(self.variables.index(variable))
        return ast.parse(f"_v[{self.read[-1]}]", mode="eval").body

    def _column(self, name: str) -> ast.expr | None:
        if self.side is not None:
            found = [Variable(self.side, name)] if name in self.columns[self.side] else []
        else:
            found = [Variable("dyad", name)] if name in self.columns["dyad"] else []
            side = SIDES.get(name[-2:])
            if side is not None and name[:-2] in self.columns[side]:
                found.append(Variable(side, name[:-2]))
        if len(found) > 1:
            raise InputError(
                f"{name!r} in the formula is both a column of dyads and the {found[1].source}'s "
                f"{found[1].name!r} in nodes. Rename one of them."
            )
        return self._look_up(found[0]) if found else None

    def _outside(self, name: str, is_called: bool = False) -> Any:
        """The value of a name that is no column. A user's number named C does not hide C()."""
        is_standard = is_called and name in STANDARD_NAMES
        if name in self.environment and (callable(self.environment[name]) or not is_standard):
            self.names[name] = self.environment[name]
            return self.names[name]
        if name in STANDARD_NAMES or hasattr(builtins, name):
            return STANDARD_NAMES.get(name, getattr(builtins, name, None))
        raise self._unknown(name)

    def _unknown(self, name: str) -> InputError:
        columns = self.columns
        nodes = {*columns["sender"], *columns["receiver"]}
        where = f"{name!r} in the formula term {self.typed!r}"
        if "|" in self.text and name in columns["event"]:
            return InputError(
                f"{where} is a column of events. There is no | for fixed effects: the model has "
                "node effects already, and effects= chooses them."
            )
        if self.side is not None and name in nodes:
            return InputError(
                f"{where} is not a column of the {self.side}s' table. A helper compares the two "
                f"sides; use {name}_i or {name}_j for one side."
            )
        if self.side is not None:
            return InputError(
                f"{where} is not a column of nodes.{suggestion(name, nodes)} "
                "Helpers take the column's own name, without _i or _j."
            )
        if name in nodes:
            return InputError(
                f"{where} is a column of nodes. Write {name}_i for the sender's value, {name}_j "
                f"for the receiver's, or compare them with same({name})."
            )
        if name in columns["event"]:
            return InputError(
                f"{where} is a column of events, but a covariate must also exist for pairs with "
                "no event. Put it in nodes or dyads, or select events with subset=."
            )
        choices = [f"{column}{end}" for end, side in SIDES.items() for column in columns[side]]
        choices += [*columns["dyad"], *STATIC_HELPERS, *ALL_TERMS, *SHIFTS]
        return InputError(
            f"{where} is not a column of nodes (with _i or _j) or of dyads, nor a helper or one "
            f"of your variables.{suggestion(name, choices)} Check the spelling and the tables."
        )

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.bound:
            return node
        if (found := self._column(node.id)) is not None:
            return found
        named_in_tables = any(node.id in names for names in self.columns.values())
        is_constant = np.isscalar(self._outside(node.id))
        if named_in_tables and (not is_constant or ast.unparse(node) == self.typed):
            raise self._unknown(node.id)
        self.row_wise &= is_constant
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.row_wise = False
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.row_wise &= not isinstance(node.op, ast.MatMult)
        return self.generic_visit(node)

    visit_Subscript = visit_Attribute  # type: ignore[assignment]

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        name = function.id if isinstance(function, ast.Name) else None
        if name == "Q" and len(node.args) == 1:
            return self._quoted(self._constant(node.args[0]))
        if self._is_offset(node):
            raise _misplaced_offset(self.typed)
        if name in STATIC_HELPERS:
            return self._static_helper(name, node)
        is_users = name in self.bound or callable(self.environment.get(name or ""))
        if name in ALL_TERMS and (name in TERMS or not is_users):
            return self._history_helper(name, node)
        if name in SHIFTS and not is_users:
            return self._shifted(name, node)
        row_wise = self.row_wise
        called = None
        if name is not None and name not in self.bound:
            called = self._outside(name, is_called=True)
        else:
            node.func = self.visit(function)
            if isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name):
                module = self.names.get(function.value.id, STANDARD_NAMES.get(function.value.id))
                called = getattr(module, function.attr, None)
        is_ufunc = isinstance(called, np.ufunc) and called.signature is None
        self.row_wise = row_wise and (is_ufunc or any(called is known for known in _ROW_WISE))
        # Bins whose edges are listed learn nothing, and a simulation can then skip the data's rows.
        edges = [*node.args[1:2], *(x.value for x in node.keywords if x.arg == "bins")]
        is_binned = called is pd.cut and any(isinstance(x, ast.List | ast.Tuple) for x in edges)
        self.row_wise |= row_wise and is_binned
        first = [self.visit(argument) for argument in node.args[:1]]
        row_wise, n_read = self.row_wise, len(self.read)
        node.args = first + [self.visit(argument) for argument in node.args[1:]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if is_binned:
            self.row_wise = row_wise and len(self.read) == n_read
        return node

    def _constant(self, node: ast.expr) -> Any:
        names = {n.id: self._outside(n.id) for n in ast.walk(node) if isinstance(n, ast.Name)}
        try:
            return eval(ast.unparse(node), names)
        except Exception as error:
            raise InputError(f"{self.typed!r} in the formula failed: {error}") from error

    def _quoted(self, name: str) -> ast.expr:
        if (found := self._column(name)) is None:
            raise self._unknown(name)
        return found

    def _shifted(self, name: str, node: ast.Call) -> ast.expr:
        """The expression, with each of its columns read at another time."""
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        is_call = node.args and len(given) < 2 and all(x.arg == "k" for x in node.keywords)
        k = self._constant(given[0]) if is_call and given else 1
        is_number = isinstance(k, Real) and not isinstance(k, bool | np.timedelta64)
        is_width = isinstance(k, str | timedelta | np.timedelta64 | pd.DateOffset)
        outer, n_read = self.shifts, len(self.read)
        if is_call and (0 <= float(k) < np.inf if is_number else is_width):
            k = k.item() if is_number and isinstance(k, np.generic) else k
            self.shifts = ((name, k), *outer)
            found = self.visit(node.args[0])
            self.shifts = outer
        if len(self.read) == n_read:
            raise InputError(
                f"{name}() in {self.typed!r} takes a column of nodes or dyads, and k: a number of "
                'steps that is not negative, or a width. Write lag(gdp_i), lag(rta, "4Y") or '
                "lead(rta, 2)."
            )
        return found

    def _static_helper(self, name: str, node: ast.Call) -> ast.expr:
        expected = STATIC_HELPERS[name][1]
        if node.keywords:
            raise InputError(
                f"{name}() in {self.typed!r} has no keyword {node.keywords[0].arg!r}. It takes "
                "only column names of nodes, as in same(group)."
            )
        if not node.args or len(node.args) != (expected or len(node.args)):
            raise InputError(
                f"{name}() in {self.typed!r} takes {expected or 'one or more'} column name(s) of "
                "nodes, without _i or _j, as in same(group) or great_circle(lat, lon)."
            )
        sides: list[ast.expr] = []
        outer, read, row_wise = self.side, [], self.row_wise
        for self.side in SIDES.values():
            self.row_wise, first = True, len(self.read)
            arguments = [
                self._quoted(argument.value)
                if isinstance(argument, ast.Constant) and isinstance(argument.value, str)
                else self.visit(copy.deepcopy(argument))
                for argument in node.args
            ]
            sides.append(ast.List(arguments, ast.Load()))
            read.append(self.read[first:])
        if not self.row_wise and not self.bound and read[0]:  # a transform may learn from its rows
            code = f"_both_sides({ast.unparse(sides[0])!r}, {dict(zip(*read, strict=True))})"
            sides = [ast.Starred(ast.parse(code, mode="eval").body, ast.Load())]
        self.side, self.row_wise = outer, row_wise and self.row_wise
        return ast.Call(ast.Name("_helper", ast.Load()), [ast.Constant(name), *sides], [])

    def _history_helper(self, name: str, node: ast.Call) -> ast.expr:
        given = {"w": self._constant(node.args[0])} if node.args else {}
        is_repeated = len(node.args) > 1 or any(x.arg in given for x in node.keywords)
        for keyword in node.keywords:
            value = keyword.value
            is_column = isinstance(value, ast.Name) and value.id in self.columns["event"]
            is_bare = keyword.arg == "weight" and is_column and value.id not in self.environment  # type: ignore[attr-defined]
            given[str(keyword.arg)] = ast.unparse(value) if is_bare else self._constant(value)
        check_history_arguments(name, given, is_repeated, self.typed)
        weight, where = given.get("weight"), given.get("where")
        term = Variable("history", name, given.get("w"), given.get("half_life"), weight, where)
        found = self._look_up(term)
        if "never" not in given:
            return found
        values = [ast.Constant(x) for x in (np.inf, float(given["never"]))]
        return ast.Call(ast.Attribute(found, "replace", ast.Load()), [*values], [])
