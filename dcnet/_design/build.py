"""From a checked network, and a formula or an array, to an identified design."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._base.groups import gather
from dcnet._data.dyads import with_fill
from dcnet._data.network import Network
from dcnet._design.additive import degrees_add_up
from dcnet._design.identify import identify
from dcnet._design.layout import Layout, lay_out, require_room
from dcnet._design.lookbacks import history_terms, in_own_units
from dcnet._formula.coding import Column, code_columns, pool_orders
from dcnet._formula.crosses import Cross, find_crosses
from dcnet._formula.evaluator import Evaluator, Lookup
from dcnet._formula.expressions import Evaluated, Rows
from dcnet._formula.factors import evaluate, warn_about_habits
from dcnet._formula.parse import Formula
from dcnet._history.counts import Lookback
from dcnet._pairs.design import PairDesign
from dcnet._pairs.scaling import Scaling
from dcnet._time.lags import Lag, Name
from dcnet._values.columns import fingerprint

_LARGEST_OFFSET = 100
_LOGARITHM = "for a logarithm of zero use np.log1p"
_NEVER = (
    "the time since the last event is infinite until there is one, so give it a value with never=, "
    "cap it with np.minimum, or let the bins run from 0 to np.inf"
)


@dataclass(frozen=True)
class Terms:
    """The names of the identified columns, and what became of the others.

    `cells` gives (term, sender level, receiver level) for each column of a ``c_i:c_j`` term.
    For each column, `groups` has the formula's term and `attributes` the nodes' columns it uses.
    """

    names: tuple[str, ...]
    absorbed: tuple[str, ...] = ()
    collinear: tuple[str, ...] = ()
    references: dict[str, str] = field(default_factory=dict)
    cells: dict[str, tuple[str, str, str]] = field(default_factory=dict)
    crosses: tuple[Cross, ...] = ()
    groups: tuple[str, ...] = ()
    attributes: tuple[tuple[str, ...], ...] = ()

    @property
    def joint(self) -> tuple[Array, ...]:
        """The columns of each term."""
        return tuple(np.flatnonzero(np.array(self.groups) == x) for x in dict.fromkeys(self.groups))

    def losses(self) -> str:
        """Say which columns were dropped, and why."""
        sentences = []
        if self.absorbed:
            sentences.append(
                f"Absorbed by the node effects: {first_few(self.absorbed, 3)}. Such a term depends "
                "on one node or on time alone. Use a term of the pair, such as same(x), or change "
                "effects=."
            )
        if self.collinear:
            sentences.append(
                f"Collinear with earlier terms and the node effects: {first_few(self.collinear)}."
                + " Centre a variable before taking its powers."
                * any("**" in x for x in self.collinear)
            )
        return " ".join(sentences)


@dataclass(frozen=True)
class Evaluation:
    """How a formula with history terms was evaluated, for doing that again on other histories.

    `learnt` has the values in `rows` of each factor that reads no history.
    """

    formula: Formula
    widths: dict[int, Lookback]
    rows: Rows
    levels: tuple[tuple[str, ...] | None, ...]
    columns: list[Column]
    learnt: dict[int, Array]


@dataclass(frozen=True)
class Built:
    """A standardised design, with the covariates of the events, terms by events.

    A formula leaves an `evaluation` if it has history terms, and otherwise an `evaluator`.
    """

    design: PairDesign
    event_z: Array
    scaling: Scaling
    terms: Terms
    evaluation: Evaluation | None = None
    history_complete: float = -np.inf
    fingerprints: dict[str, Array] = field(default_factory=dict)
    evaluator: Evaluator | None = None


def build_from_formula(network: Network, formula: Formula) -> Built:
    """Evaluate a formula on the network's types and exceptions."""
    options, formula = network.options, in_own_units(formula, network.labels.clock)
    widths, history, complete = history_terms(network, formula)
    layout = lay_out(network, history, additive=degrees_add_up(network, formula, history))

    def rows(variables: Any) -> Rows:
        return Rows({k: _values(network, layout, formula, k) for k in variables}, layout.weights)

    factors = []
    for k, factor in enumerate(formula.factors):
        warn_about_habits(formula, factor, own := rows(factor.variables))
        factors.append(evaluate(formula, factor, own))
        del own
        remedy = _NEVER if any(x.grows for x in formula.read_by([k])) else _LOGARITHM
        _require_defined(network, layout, factor.name, factors[-1].undefined(), remedy)
    columns, references = code_columns(formula, factors, options.effects)
    held = layout.nbytes + sum(factor.data.nbytes for factor in factors)
    require_room(layout.index, len(layout.at_risk), len(columns), len(network.events), held)
    if options.undirected:
        columns = pool_orders(columns, factors, _mirror_rows(layout))
    levels = tuple(None if x.levels is None else tuple(map(str, x.levels)) for x in factors)
    z, event_z = _fill(network, layout, columns, factors)
    weight = _with_offsets(network, layout, formula, factors)
    learnt = {
        k: factors[k].data
        for k, factor in enumerate(formula.factors)
        if history and not history.keys() & set(factor.variables)
    }
    # The numbers can be large.
    factors = [one if one.levels else Evaluated(np.empty(0)) for one in factors]
    built = _finish(network, layout, z, event_z, columns, formula)
    columns = [column for column in columns if column.name in built.terms.names]
    cells = {c.name: (c.term, *c.cell) for c in columns if c.cell is not None}
    crosses = find_crosses(formula, factors, columns, layout.weights, options)
    terms = replace(built.terms, references=references, cells=cells, crosses=crosses)
    used = tuple(formula.attributes(column.factors) for column in columns)
    terms = replace(terms, groups=tuple(column.term for column in columns), attributes=used)
    design = replace(built.design, pieces=replace(built.design.pieces, weight=weight))
    built = replace(built, design=design, terms=terms, fingerprints=_fingerprints(network, layout))
    if not history:
        population = _by_piece(network, layout, formula)
        evaluator = Evaluator(formula, population, levels, tuple(columns), {}, ())
        return replace(built, evaluator=evaluator)
    population = rows(range(len(formula.variables)))
    evaluation = Evaluation(formula, widths, population, levels, columns, learnt)
    return replace(built, evaluation=evaluation, history_complete=complete)


def build_from_array(network: Network, exog: Array | None, names: list[str]) -> Built:
    """Take the covariates from an (n, n, p) array."""
    layout = lay_out(network, {}, dense=exog is not None)
    require_room(layout.index, len(layout.at_risk), len(names), len(network.events), layout.nbytes)
    factors = []
    if exog is not None:
        factors = [Evaluated(exog[layout.sources.sender, layout.sources.receiver])]
        _require_defined(network, layout, "exog", factors[0].undefined())
    columns = [Column(name, name, (((0, k),),)) for k, name in enumerate(names)]
    if network.options.undirected:
        columns = pool_orders(columns, factors, _mirror_rows(layout))
    z, event_z = _fill(network, layout, columns, factors)
    return _finish(network, layout, z, event_z, columns)


def _values(network: Network, layout: Layout, formula: Formula, position: int) -> Any:
    """One variable's value in each row of the layout."""
    source, name = formula.variables[position][:2]
    if source == "history":
        return layout.sources.history[position]
    return _table_values(network, source, name)[getattr(layout.sources, source)]


def _table_values(network: Network, source: str, name: Name) -> Any:
    if source == "dyad":
        return _dyad_values(network, name)
    return (network.senders if source == "sender" else network.receivers).values[name]


def _by_piece(network: Network, layout: Layout, formula: Formula) -> Rows:
    """The variables of a formula without history, as look-ups that take a few bytes a piece."""
    # A piece that is not at risk repeats another's row, with no weight.
    row, rows = np.maximum(np.cumsum(layout.at_risk) - 1, 0), {}
    for source in {variable.source for variable in formula.variables}:
        own = getattr(layout.sources, source)
        rows[source] = own.astype(np.min_scalar_type(-int(own.max()) - 2))[row]
    values = {
        k: Lookup(_table_values(network, source, name), rows[source])
        for k, (source, name, *_) in enumerate(formula.variables)
    }
    may_learn = not all(factor.row_wise for factor in formula.factors)
    return Rows(values, layout.weights[row] * layout.at_risk if may_learn else np.empty(0))


def _fingerprints(network: Network, layout: Layout) -> dict[str, Array]:
    """For each column of dyads, a short hash of its value in each piece."""
    found, n_rows = {}, layout.at_risk.sum()
    for name in network.dyads.values if network.dyads else ():
        if isinstance(name, Lag):
            continue
        hashes = fingerprint(_dyad_values(network, name))
        found[name] = np.zeros(len(layout.at_risk), dtype=np.uint16)
        found[name][layout.at_risk] = hashes[layout.sources.dyad][:n_rows]
    return found


def _dyad_values(network: Network, name: Name) -> Any:
    """A column of dyads and then any fill value, which row -1 reads."""
    assert network.dyads is not None
    values, fill = network.dyads.values[name], network.dyad_fill
    return values if fill is None else with_fill(values, fill[name], name)


def _require_defined(
    network: Network, layout: Layout, name: str, undefined: Array, remedy: str = _LOGARITHM
) -> None:
    if undefined.any():
        senders = network.senders.timeline.key[layout.sources.sender[undefined][:500]]
        receivers = network.receivers.timeline.key[layout.sources.receiver[undefined][:500]]
        proper = network.options.has_pairs(senders, receivers)
        pairs = (
            f"pairs such as {network.labels.name_pairs(senders[proper][:3], receivers[proper][:3])}"
            if proper.any()
            else f"pairs of two nodes like {first_few(network.labels.senders[senders[:1]])}"
        )
        raise InputError(
            f"{name!r} is missing or infinite for {pairs} "
            f"({counted(np.ceil(layout.weights[undefined].sum()), 'pair')} in all). Every pair at "
            f"risk needs a finite value; {remedy}."
        )


def _with_offsets(
    network: Network, layout: Layout, formula: Formula, factors: list[Evaluated]
) -> Array:
    """The pieces' weights, times the exponential of each offset."""
    weight = layout.pieces.weight
    for k in formula.offsets:
        name, data = formula.factors[k].name, factors[k].data[: int(layout.at_risk.sum())]
        if data.shape[1:] != (1,) or np.abs(data).max() > _LARGEST_OFFSET:
            raise InputError(
                f"{name!r} must give one number a pair, at most {_LARGEST_OFFSET} in size. An "
                "offset is on the log scale, as in offset(np.log(size))."
            )
        if network.options.undirected and not np.allclose(data, data[_mirror_rows(layout)]):
            raise InputError(
                f"{name!r} changes when the two nodes swap places, but the network is undirected. "
                "Use a symmetric expression."
            )
        weight = weight.astype(float)
        weight[layout.at_risk] *= np.exp(data[:, 0])
    return weight


def _mirror_rows(layout: Layout) -> Array:
    """For each piece at risk, the position among them of the piece with its nodes exchanged."""
    index = layout.index
    cells = np.arange(index.n_cells).reshape(index.sender_types.size, -1).T.ravel()
    senders, receivers = (side.listed() for side in index.exception_nodes)
    slots = np.concatenate([cells, index.slots(receivers, senders), [index.n_slots - 1]])
    blank = layout.pieces.with_z(np.empty((0, len(layout.at_risk))))
    return (np.cumsum(layout.at_risk) - 1)[blank.of_slots(slots)[1][layout.at_risk]]


def _fill(
    network: Network, layout: Layout, columns: list[Column], factors: list[Evaluated]
) -> tuple[Array, Array]:
    """The columns' values for the pieces and for the events."""
    events, n_rows = network.events, int(layout.at_risk.sum())
    z = np.zeros((len(columns), len(layout.at_risk)))
    event_z = np.empty((len(columns), len(layout.weights) - n_rows))
    for k, column in enumerate(columns):
        values = column.values(factors)
        z[k, layout.at_risk], event_z[k] = values[:n_rows], values[n_rows:]
    if layout.pieces.span is None:
        event_z = gather(z, layout.index.slots(events.sender, events.receiver))
    return z, event_z


def _finish(
    network: Network,
    layout: Layout,
    z: Array,
    event_z: Array,
    columns: list[Column],
    formula: Formula | None = None,
) -> Built:
    names = [x.name for x in columns]
    reads = [formula.read_by(column.factors) if formula else [] for column in columns]
    of_history = np.array([{x.source for x in own} == {"history"} for own in reads], bool)
    of_degrees = np.array([any(x.is_degree for x in own) for own in reads], bool)
    design, event_z = layout.design(z, event_z, of_degrees)
    found = identify(design, network, event_z, of_history, of_degrees)
    kept, absorbed, collinear = (
        tuple(name for name, chosen in zip(names, mask, strict=True) if chosen)
        for mask in (found.kept, found.absorbed, found.collinear)
    )
    terms = Terms(kept, absorbed, collinear, groups=kept, attributes=((),) * len(kept))
    if names and not kept:
        raise InputError(
            f"No term of the formula is identified. {terms.losses()} "
            '"~ 1" fits the node effects alone.'
        )
    scaling = found.scaling
    if not found.kept.all():
        design = design.with_terms(found.kept)
        scaling, event_z = scaling.take(found.kept), event_z[found.kept]
    return Built(replace(design, pieces=design.pieces.compact()), event_z, scaling, terms)
