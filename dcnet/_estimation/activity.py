"""Each node's total rate against the average node's. No covariate's coding enters it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._estimation.node_effects import NodeEstimates, Request, selector
from dcnet._estimation.node_variance import Contrasts, NodeScores
from dcnet._estimation.snapshot import Snapshot, snapshots
from dcnet._fitting.kernels import Weighting
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_NODE_EVENTS, Spec
from dcnet._fitting.system import reciprocal
from dcnet._variance.leverage import effective_df
from dcnet._variance.units import Units, list_units

_RISK_PROBES = 50


@dataclass(frozen=True)
class _Activity:
    """The requested nodes' estimates, and how the units' scores move them."""

    estimates: NodeEstimates
    scores: NodeScores
    contrasts: Contrasts


class _Presence:
    """When each node of a side is at risk, on a grid that holds every change if there are few."""

    def __init__(self, sample: Sample, side: int) -> None:
        self.edges = np.array(sample.window)
        if (breaks := sample.design.pieces.breaks) is not None:
            self.edges = breaks if len(breaks) <= _RISK_PROBES else sample.axis.edges(_RISK_PROBES)
        middles = sample.axis.step_at((self.edges[1:] + self.edges[:-1]) / 2)
        self.present = np.array([sample.at_risk(time)[side] for time in middles])

    def share(self, weighting: Weighting) -> Array:
        """The share of the weight during which each node is at risk."""
        return np.diff(weighting.cumulative(self.edges)) @ self.present


def _activity(
    sample: Sample,
    snapshot: Snapshot,
    spec: Spec,
    request: Request,
    presence: _Presence,
    units: list[Units],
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
    if not sample.amounts and per_mean:
        one_event = local.noise / (1 + sample.undirected)
        found.ceiling[present[nodes]] = np.log(one_event * per_mean / share[nodes[present[nodes]]])
    picks = selector(sample, side, np.arange(len(totals)))
    own = sparse.diags(reciprocal(totals[nodes]) * known) @ picks[nodes]
    common = -(reciprocal(share) * present * reciprocal(rates.sum())) @ picks
    return _Activity(
        found, NodeScores.of(sample, snapshot, units, spec), Contrasts(own.tocsr(), common)
    )


def _activities(
    sample: Sample, times: Array, spec: Spec, request: Request
) -> Iterator[_Activity | None]:
    units, presence = list(list_units(sample, spec.cov_type)), _Presence(sample, request.side)
    for snapshot in snapshots(sample, times, spec):
        solved = snapshot.nodes is not None
        yield _activity(sample, snapshot, spec, request, presence, units) if solved else None


def _with_errors(found: _Activity, spec: Spec) -> NodeEstimates:
    estimates, variance = found.estimates, found.scores.contrast_variances(found.contrasts)
    df = np.full(len(variance), np.inf)
    if spec.small_sample:
        df = effective_df(variance, found.scores.fourth_powers(found.contrasts))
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
    scores = NodeScores(sparse.hstack([first.scores.scores, second.scores.scores], "csr"))
    return _with_errors(_Activity(change, scores, contrasts), spec)
