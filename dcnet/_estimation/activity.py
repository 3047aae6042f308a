"""Each node's total rate against the average node's. No covariate's coding enters it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._estimation.node_effects import NodeEstimates, Request, has_poisson_bound, selector
from dcnet._estimation.snapshot import Snapshot, snapshots
from dcnet._fitting.at_risk import TimeAtRisk
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_NODE_EVENTS, Spec
from dcnet._variance.freedom import effective_df
from dcnet._variance.node_scores import Contrasts, NodeScores
from dcnet._variance.tally import TALLIES
from dcnet._variance.units import Listed, list_units


@dataclass(frozen=True)
class _Activity:
    """The requested nodes' estimates, and how the units' scores move them."""

    estimates: NodeEstimates
    scores: NodeScores
    contrasts: Contrasts


def _activity(
    sample: Sample,
    snapshot: Snapshot,
    spec: Spec,
    request: Request,
    presence: TimeAtRisk,
    units: list[Listed],
) -> _Activity:
    local, side, nodes = snapshot.local, request.side, request.nodes
    totals, share = (
        (local.margins.rows, local.margins.columns)[side],
        presence.share(local.weighting),
    )
    present = (share > 0) & (sample.at_risk(snapshot.time)[side] | spec.is_static)
    rates, taking_part = totals * reciprocal(share) * present, present & (sample.totals[side] > 0)
    per_mean = taking_part.sum() * reciprocal(rates.sum())
    found = NodeEstimates.lacking(sample.node_counts(local)[side][nodes])
    known = present[nodes] & (found.n_eff >= MIN_NODE_EVENTS)
    found.estimate[known] = np.log(rates[nodes[known]] * per_mean)
    if has_poisson_bound(sample, spec) and per_mean:
        one_event = local.noise / (1 + sample.undirected)
        found.ceiling[present[nodes]] = np.log(one_event * per_mean / share[nodes[present[nodes]]])
    picks = selector(sample, side, np.arange(len(totals)))
    own = sparse.diags(reciprocal(totals[nodes]) * known) @ picks[nodes]
    common = -(reciprocal(share) * present * reciprocal(rates.sum())) @ picks
    assert snapshot.nodes is not None
    scores = NodeScores.of(units, local.weighting, snapshot.nodes, spec.small_sample)
    return _Activity(found, scores, Contrasts(own.tocsr(), common))


def _activities(
    sample: Sample, times: Array, spec: Spec, request: Request
) -> Iterator[_Activity | None]:
    units, presence = (
        list(list_units(sample, TALLIES[spec.cov_type].kinds)),
        TimeAtRisk(sample.design, request.side),
    )
    for snapshot in snapshots(sample, times, spec):
        solved = snapshot.nodes is not None
        yield _activity(sample, snapshot, spec, request, presence, units) if solved else None


def _with_errors(found: _Activity, spec: Spec) -> NodeEstimates:
    estimates, (variance, fourth) = found.estimates, found.scores.moments(found.contrasts)
    df = effective_df(variance, fourth * spec.small_sample)
    known = np.isfinite(estimates.estimate)
    estimates.std_err[known], estimates.df[known] = (
        np.sqrt(np.maximum(variance, 0))[known],
        df[known],
    )
    return estimates


def activity_path(
    sample: Sample, times: Array, spec: Spec, request: Request
) -> Iterator[NodeEstimates]:
    """The log of the requested nodes' relative activity at each time."""
    for found in _activities(sample, times, spec, request):
        yield (
            _with_errors(found, spec)
            if found
            else NodeEstimates.lacking(np.zeros(len(request.nodes)))
        )


def activity_change(sample: Sample, times: Array, spec: Spec, request: Request) -> NodeEstimates:
    """Its change between two times. `n_eff` is the lesser of theirs."""
    first, second = _activities(sample, times, spec, request)
    if first is None or second is None:
        return NodeEstimates.lacking(np.zeros(len(request.nodes)))
    change = NodeEstimates.lacking(np.minimum(first.estimates.n_eff, second.estimates.n_eff))
    change.estimate[:] = second.estimates.estimate - first.estimates.estimate
    contrasts = Contrasts(
        sparse.hstack([-first.contrasts.own, second.contrasts.own], "csr"),
        np.append(-first.contrasts.common, second.contrasts.common),
    )
    scores = replace(
        first.scores, scores=sparse.hstack([first.scores.scores, second.scores.scores], "csr")
    )
    return _with_errors(_Activity(change, scores, contrasts), spec)
