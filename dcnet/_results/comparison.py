"""Comparing fits by how well they predict dyads that they never saw."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, check_count, warn
from dcnet._base.parallel import Workers
from dcnet._fitting.kernels import weighting_at
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import BASELINES
from dcnet._inference.likelihood import Folds, held_out_likelihood
from dcnet._record.records import FitRecord
from dcnet._results.results import DCCoxNetworkResults
from dcnet._values.ids import hashed


def _sums(sample: Sample) -> tuple[Array, Array]:
    """Sums over the events, and over the time at risk, under arbitrary weights.

    Two samples have the same sums only if they have the same events, or risk set.
    """
    rng, events, axis = np.random.default_rng(0), sample.events, sample.axis
    u, v = (rng.uniform(0.5, 1.5, n) for n in sample.shape)
    v = u if sample.undirected else v
    marks = u[events.sender] * v[events.receiver] * (2 + np.sin(events.time - axis.window[0]))
    pieces, exposures = sample.design.pieces, []
    at_risk = replace(pieces, weight=1.0 * (pieces.weight > 0))
    for width in (np.inf, sample.length + 1):
        weighting = weighting_at("gaussian", axis.middles(3)[0], width, axis)
        n_pairs = weighting.design(sample.design).index.slot_totals(u, v)
        exposures.append(pieces.owner.sum(weighting.exposure(at_risk)) @ n_pairs)
    return np.array([events.total, events.weighted(marks).sum()]), np.array(exposures)


def _content(record: FitRecord) -> dict[tuple[str, str], Any]:
    """What two fits must share for their likelihoods to be of the same thing, with the remedy."""
    description, sample = record.model.description, record.model.require_sample("compare()")
    description.refuse_ties("compare()", "a pair that is held out has none. Test terms instead")
    clock, (events, exposure) = description.labels.clock, _sums(sample)
    same = "Fit them to the same tables, with the same window= and subset=."
    ends = list(clock.to_index(clock.ends(description.window)))
    return {
        ("kinds of network", same): (description.options.network, description.options.self_loops),
        ("nodes", same): [list(description.nodes(side)) for side in (0, 1)],
        ("windows or time steps", same): (ends, clock.step and clock.describe_step()),
        ("units: amounts and events", "Give them the same amounts=."): sample.amounts,
        ("events, or amounts in different units", same): events,
        (
            "risk sets",
            "Check risk_set=, spells= and empty_steps=, and drop the rows in which any of the "
            "models has missing values from all of them.",
        ): exposure,
    }


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.allclose(first, second, rtol=1e-10, atol=0)
    return bool(first == second)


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
        Two or more fits, by name. They may differ in formula, node effects and bandwidth, but
        not in their events, their risk set or whether the counts are amounts.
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
    Each fit is repeated without each fold, at its own bandwidths; constant terms keep their
    estimates. One percent of each forecast is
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
        for (what, remedy), value in wanted.items():
            if not _agree(value, content[what, remedy]):
                raise InputError(
                    f"{first!r} and {name!r} have different {what}, so their likelihoods cannot "
                    f"be compared. {remedy}"
                )
    # All are scored on what the freest of their baselines leaves to predict.
    scores, baseline = {}, max((x.spec.baseline for x in records.values()), key=BASELINES.index)
    for name, record in records.items():
        sample = record.model.sample_for("compare()", baseline).unit_free()
        sample = sample if record.lasting is None else record.lasting.apply(sample)
        dealt = _folds(record, sample, check_count("folds", folds))
        scores[name] = held_out_likelihood(Workers(sample, n_jobs), record.spec, dealt, baseline)
        if scores[name].n_failed:
            warn(
                f"Some refits of {name!r} did not converge, which lowers its score.",
                ConvergenceWarning,
            )
    best = max(scores.values(), key=lambda score: score.total)
    rows = [
        (x.total, x.total - best.total, x.difference_error(best, sample)) for x in scores.values()
    ]
    names = pd.Index(list(scores), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, names, ["loglik", "difference", "std_err"])
    return table.sort_values("loglik", ascending=False)
