"""Curves and their changes, with errors that allow for what the joint fit estimated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.parallel import Workers
from dcnet._estimation.curves import Curves, Joint
from dcnet._estimation.estimates import Estimates, thin_nodes
from dcnet._estimation.lasting.joint import completed
from dcnet._estimation.lasting.record import Lasting
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_TERM_EVENTS, Reason, Spec
from dcnet._variance.freedom import whitenings


def _differences(now: Estimates, then: Estimates, changes: Array) -> Estimates:
    """The marked terms as changes from `then`. Each is as thin as the thinner of its ends."""
    lacks_origin = changes & ~(then.n_eff >= MIN_TERM_EVENTS) & (now.reason == Reason.NONE)
    return replace(
        now,
        raw=now.raw - np.where(changes, then.raw, 0),
        params=now.params - np.where(changes, then.params, 0),
        n_eff=np.where(changes, np.minimum(now.n_eff, then.n_eff), now.n_eff),
        fragile=now.fragile | (then.fragile & changes),
        reason=np.where(lacks_origin & now.converged, Reason.NO_ORIGIN, now.reason),
    )


def _estimates(
    curves: Curves, times: Array, changes: Array, constant: Array, lasting: Lasting | None
) -> Iterator[Estimates]:
    """At each time but the first, from which the terms marked in `changes` count.

    The `constant` terms get their covariances with the others, and nothing else.
    """
    sample, terms = curves.sample, np.arange(curves.sample.n_terms)
    found, contrasts, whitened = [], [], []
    for k, reading in enumerate(curves.readings[1:], 1):
        found.append(_differences(reading.estimates, curves.estimates[0], changes))
        is_zero = changes & (sample.axis.step_at(times[[k]]) == sample.axis.step_at(times[[0]]))
        known = np.isfinite(found[-1].params) & ~is_zero
        contrast = curves.contrast(terms, k) - sparse.diags(1.0 * changes) @ curves.contrast(
            terms, 0
        )
        contrasts.append(sparse.diags(1.0 * (known | constant)) @ contrast)
        inverse = np.eye(len(terms)) if reading.influence is None else reading.influence.inverse
        whitened.append(whitenings(sample.joint, inverse, known))
    for k, (covariance, most) in enumerate(curves.covariances(contrasts, whitened)):
        own = found[k]
        is_moving = np.isfinite(own.params) & (contrasts[k].getnnz(axis=1) > 0)
        is_zero = np.isfinite(own.params) & ~is_moving
        is_lost = is_moving & (most < MIN_TERM_EVENTS)
        own = replace(
            own,
            raw=np.where(is_lost, np.nan, own.raw),
            n_eff=np.where(is_moving, np.minimum(own.n_eff, most), own.n_eff),
            reason=np.where(
                is_lost, np.where(most > 0, Reason.FEW_EVENTS, Reason.TIED), own.reason
            ),
        )
        correction = None if lasting is None else lasting.correction
        bias = correction.at(times[k + 1], times[0], changes) if correction else None
        estimates = completed(sample, own, covariance, bias).with_absorbed(sample, curves.spec)
        estimates = _exactly_zero(estimates, is_zero)
        if lasting is not None and constant.any():
            estimates = _with_fixed(estimates, lasting, covariance.matrix)
        yield estimates


def _exactly_zero(estimates: Estimates, marked: Array) -> Estimates:
    known = marked | np.isfinite(estimates.bse)
    is_zero = (marked[:, None] | marked) & known[:, None] & known
    return replace(
        estimates,
        params=np.where(marked, 0, estimates.params),
        cov=np.where(is_zero, 0, estimates.cov),
        df=np.where(marked, np.inf, estimates.df),
        fragile=estimates.fragile & ~marked,
    )


def _with_fixed(estimates: Estimates, lasting: Lasting, covariance: Array) -> Estimates:
    """The constant terms as the joint fit has them, with this covariance's correlations."""
    fixed, constant = lasting.fixed, lasting.constant
    names = "raw", "params", "df", "n_eff", "fragile", "joint_df", "reason"
    joined = {x: np.where(constant, getattr(fixed, x), getattr(estimates, x)) for x in names}
    factors = np.where(constant, fixed.bse, estimates.bse) * np.sqrt(
        reciprocal(np.diag(covariance))
    )
    is_fixed = constant[:, None] & constant
    cov = np.where(is_fixed, fixed.cov, covariance * np.outer(factors, factors))
    return replace(estimates, cov=cov, **joined)


def _constant_path(
    sample: Sample, times: Array, spec: Spec, fixed: Estimates
) -> Iterator[Estimates]:
    for time in sample.axis.step_at(times):
        n_thin, n_nodes = thin_nodes(sample, sample.local(spec.for_nodes(time, sample.axis)), time)
        yield replace(fixed, thin_nodes=n_thin, n_nodes=n_nodes)


def lasting_path(
    workers: Workers, times: Array, spec: Spec, lasting: Lasting, joint: Joint
) -> Estimates:
    """The estimates at each time. The workers share the sample that holds what lasts."""
    steps, rows = np.unique(workers.shared.axis.step_at(times), return_inverse=True)
    if lasting.constant.all() or not lasting.converged:
        return Estimates.stack(list(_constant_path(workers.shared, steps, spec, lasting.fixed)))[
            rows
        ]
    steps = np.append(lasting.origin, steps)
    curves = Curves.at(workers, steps, spec, joint)
    constant = lasting.constant & np.isfinite(lasting.fixed.raw)
    found = _estimates(curves, steps, lasting.changes, constant, lasting)
    return Estimates.stack(list(found))[rows]


def coefficient_changes(
    workers: Workers, times: Array, spec: Spec, lasting: Lasting | None, joint: Joint
) -> Estimates:
    """Each term's change from the first of two times to the second. A constant one has none."""
    p = workers.shared.n_terms
    constant = np.zeros(p, bool) if lasting is None else lasting.constant
    curves = Curves.at(workers, times, spec, joint)
    found = next(_estimates(curves, times, np.ones(p, bool), np.zeros(p, bool), lasting))
    found = replace(found, raw=np.where(constant, 0, found.raw), reason=found.reason * ~constant)
    return _exactly_zero(found, constant)
