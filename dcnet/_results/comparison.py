"""Comparing fits by how well they predict dyads that they never saw."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dcnet._base.errors import InputError, check_count, warn
from dcnet._base.parallel import Workers
from dcnet._fitting.sample import Sample
from dcnet._inference.likelihood import Folds, held_out_likelihood
from dcnet._record.records import FitRecord
from dcnet._results.results import DCCoxNetworkResults
from dcnet._values.ids import hashed


def _content(record: FitRecord) -> dict[str, object]:
    """What two fits must share for their likelihoods to be of the same thing."""
    description, sample = record.model.description, record.model.require_sample("compare()")
    events = sample.events
    keys = sample.pair_keys(events.sender, events.receiver)
    sums = [events.weighted(np.sin(x)).sum() for x in (keys, events.time)]
    return {
        "kinds of network": (description.options.network, description.options.self_loops),
        "nodes": [list(description.nodes(side)) for side in (0, 1)],
        "windows or time steps": (description.window, description.labels.clock),
        "events": [f"{x:.8g}" for x in (events.total, *sums)],
    }


def _folds(record: FitRecord, sample: Sample, count: int) -> Folds:
    """Deal the nodes to classes in the order of their hashed ids, so row order does not matter."""
    if count < 3 or min(sample.shape) < count:
        raise InputError(f"folds={count} must lie between 3 and the number of nodes on a side.")
    ids = record.model.description.nodes
    senders, receivers = (hashed(ids(side)).argsort().argsort() % count for side in (0, 1))
    return Folds(senders, receivers, count)


def compare(
    results: Mapping[Hashable, DCCoxNetworkResults], folds: int = 5, n_jobs: int | None = None
) -> pd.DataFrame:
    """Compare fits of the same events by their held-out log-likelihood.

    Parameters
    ----------
    results : dict
        Two or more fits, by name. They may differ in formula, node effects and bandwidth.
    folds : int
        The number of folds. Each holds whole dyads, and is the same for every fit.
    n_jobs : int, optional
        The number of joblib workers.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, best first: its `loglik`, the `difference` from the best, and that
        difference's `std_err`, clustered by dyad.

    Notes
    -----
    Each fit is repeated without each fold, at its own bandwidths. One percent of each forecast is
    a constant rate, so that a node with no event in the training folds cannot decide. With
    amounts, the log-likelihood is in units of the average amount.

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> fits = {
    ...     formula: dcnet.DCCoxNetwork.from_formula(formula, data.events, data.nodes).fit(1)
    ...     for formula in ("~ 1", "~ same(continent)")
    ... }
    >>> dcnet.compare(fits).index[0]
    '~ same(continent)'
    """
    if not (
        isinstance(results, Mapping)
        and len(results) > 1
        and all(isinstance(fit, DCCoxNetworkResults) for fit in results.values())
    ):
        raise InputError(
            'compare() takes two or more fits by name: {"small": res, "large": other}.'
        )
    records = {name: fit.record for name, fit in results.items()}
    (first, wanted), *others = ((name, _content(record)) for name, record in records.items())
    for name, content in others:
        if differing := [key for key in wanted if content[key] != wanted[key]]:
            raise InputError(
                f"{first!r} and {name!r} have different {differing[0]}, so their likelihoods "
                "cannot be compared. Fit them to the same tables, with the same window=."
            )
    scores = {}
    for name, record in records.items():
        sample = record.model.require_sample("compare()").unit_free()
        dealt = _folds(record, sample, check_count("folds", folds))
        scores[name] = held_out_likelihood(Workers(sample, n_jobs), record.spec, dealt)
        if scores[name].n_failed:
            warn(
                f"Some refits of {name!r} did not converge, which lowers its score.",
                ConvergenceWarning,
            )
    best = max(scores.values(), key=lambda score: score.total)
    rows = []
    for score in scores.values():
        gaps, difference = score.by_dyad - best.by_dyad, score.total - best.total
        variance = gaps @ gaps - difference**2 / sample.n_dyads
        rows.append((score.total, difference, np.sqrt(max(variance, 0))))
    names = pd.Index(list(scores), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, names, ["loglik", "difference", "std_err"])
    return table.sort_values("loglik", ascending=False)
