"""Setting up the history terms of a formula on a network."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._data.network import Network
from dcnet._formula.expressions import Rows, run
from dcnet._formula.parse import Factor, Formula
from dcnet._history.counts import Lookback, Steps, history_steps, source_of
from dcnet._history.decay import find_levels
from dcnet._values.columns import fingerprint

_TRIAL_COUNTS = 2.0 ** np.arange(-30, 4)


def history_terms(
    network: Network, formula: Formula
) -> tuple[dict[int, Lookback], dict[int, Steps], float]:
    """Each history term's look-back and counts, and when the last of them has a complete past."""
    widths, history, complete = {}, {}, -np.inf
    for k, term in enumerate(formula.variables):
        if term.source != "history":
            continue
        log = source_of(term, (network.earlier, network.events), network.marked)
        if len(log) == 0:
            raise InputError(
                f"No event feeds {term.name}() with weight={term.weight!r} and "
                f"where={term.where!r}. Check them against the events' values."
            )
        widths[k] = Lookback.of(term, network.labels.clock, network.window)
        history[k] = history_steps(log, term.name, widths[k], network.shape[1], network.options)
        if widths[k].half_life is not None:
            size = np.median(log.weighted(np.ones(len(log))))
            levels = find_levels(_transform(network, formula, k), size, history[k].value.max())
            widths[k] = replace(widths[k], levels=levels)
            history[k] = replace(history[k], lookback=widths[k])
        first = min(log.time[0], network.marked.log.time[0] if network.marked else np.inf)
        complete = max(complete, float(first) - 0.5 * network.axis.stepped + widths[k].memory)
    return widths, history, complete


def _transform(network: Network, formula: Formula, position: int) -> Callable[[Array], Array]:
    """What the formula makes of one count, for a pair with the tables' first values."""
    tables = {"sender": network.senders, "receiver": network.receivers, "dyad": network.dyads}

    def values(k: int, counts: Array) -> Any:
        source, name = formula.variables[k][:2]
        if (table := tables.get(source)) is None:
            return counts if k == position else np.zeros(len(counts))
        return table.values[name][np.zeros(len(counts), dtype=np.int64)]

    def columns(factor: Factor, counts: Array) -> Array:
        rows = Rows({k: values(k, counts) for k in factor.variables}, np.ones(len(counts)))
        found = run(formula, factor, rows)
        if found.levels is None:
            return np.nan_to_num(found.data, posinf=0, neginf=0)
        return np.append(fingerprint([str(x) for x in found.levels]), 0.0)[found.data, None]

    def is_pointwise(factor: Factor) -> bool:
        try:
            whole, half = columns(factor, _TRIAL_COUNTS), columns(factor, _TRIAL_COUNTS[:-3])
        except InputError:
            return False
        return np.array_equal(whole[:-3], half) and bool(np.ptp(whole, axis=0).any())

    factors = [factor for factor in formula.factors if position in factor.variables]
    plain = list(filter(is_pointwise, factors))

    def transform(counts: Array) -> Array:
        # The root stands in for any other factor, as it needs more levels than most.
        others = [np.sqrt(counts)[:, None]] * (len(plain) < len(factors))
        return np.hstack([*(columns(factor, counts) for factor in plain), *others])

    return transform
