"""Checking the arguments of `fit`, and turning them into times and a specification."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, check_count, check_flag, check_option, suggestion, warn
from dcnet._base.parallel import Workers
from dcnet._estimation.bandwidth import auto_bandwidths
from dcnet._estimation.crossval import cross_validated_bandwidths
from dcnet._estimation.directions import families
from dcnet._estimation.lasting.bandwidth import tied_bandwidths
from dcnet._estimation.paper import paper_bandwidths
from dcnet._fitting.kernels import SHAPES
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import BASELINES, Spec
from dcnet._record.description import Description
from dcnet._record.records import ModelRecord
from dcnet._values.ids import hashed
from dcnet._variance.tally import TALLIES
from dcnet._variance.units import lists_every_dyad

_RULES = ("auto", "cv", "paper")


def check_spec(
    record: ModelRecord,
    kernel: str,
    method: str,
    cov_type: str | None,
    bias_correction: bool,
    maxiter: int,
    tol: float,
    small_sample: bool,
) -> Spec:
    """A specification that still lacks its bandwidths."""
    description = record.description
    check_option("kernel", kernel, tuple(SHAPES))
    check_option("method", method, ("profile", "paper"))
    has_groups = record.require_sample("fit()").events.group is not None
    if cov_type is None:
        cov_type = "events" if method == "paper" else "group" if has_groups else "dyad"
    check_option("cov_type", cov_type, tuple(TALLIES))
    if cov_type == "group" and not has_groups:
        raise InputError(
            'cov_type="group" needs events in groups. Pass groups= to from_formula, or use '
            "from_groups."
        )
    bias_correction = check_flag("bias_correction", bias_correction)
    # Poisson errors use no residuals, so they have nothing to correct.
    small_sample = check_flag("small_sample", small_sample) and cov_type != "events"
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol={tol!r} must be a small positive number, such as 1e-7.")
    if cov_type == "events":
        purpose = 'method="paper"' if method == "paper" else 'cov_type="events"'
        description.require_events(purpose, 'Use method="profile" with cov_type="dyad" or "node".')
    network = description.options.network
    undefined = {
        f"{network} networks": network != "directed",
        "history terms, as its covariates are external": record.feedback is not None,
        "events in groups, as it takes them for independent": has_groups,
        "pair effects": bool(description.options.ties),
        f'cov_type="{cov_type}"': cov_type != "events",
    }
    for feature, present in undefined.items():
        if method == "paper" and present:
            raise InputError(
                f'method="paper" has no definition for {feature}. Use method="profile".'
            )
    control = Control(check_count("maxiter", maxiter), max(float(tol), 1e-12))
    return Spec(np.inf, np.inf, kernel, method, cov_type, bias_correction, small_sample, control)


def with_baseline(spec: Spec, baseline: str, record: ModelRecord) -> Spec:
    """The baseline that is asked for, or the one that "auto" means at a finite bandwidth."""
    check_option("baseline", baseline, ("auto", *BASELINES))
    sample, feedback = record.require_sample("fit()"), record.feedback
    obstacles = {
        'method="paper" has a smooth baseline. Use method="profile"': spec.method == "paper",
        "saving lost a function of the formula. Build the model again from its tables": (
            feedback and feedback.lost_names and (feedback.fades or not feedback.is_predictable)
        ),
    }
    if baseline == "auto":
        matters = sample.design.varies and sample.n_terms and not sample.rich_panel
        by_sender = feedback is not None and 0 in sample.sides and not sample.undirected
        baseline = BASELINES[1 + by_sender] if matters and not any(obstacles.values()) else "smooth"
    obstacles['an undirected network has no senders. Use baseline="common"'] = (
        baseline == "sender" and sample.undirected
    )
    for obstacle, is_present in obstacles.items():
        if is_present and baseline != "smooth":
            raise InputError(f"baseline={baseline!r} cannot be used: {obstacle}.")
    if baseline != "smooth" and TALLIES[spec.cov_type].reads_ends and not lists_every_dyad(sample):
        warn(
            'With cov_type="node" and this many nodes, the standard errors are approximate, and '
            'can be a third too large. Those of baseline="smooth" or cov_type="dyad" are not.',
            EstimationWarning,
        )
    return replace(spec, baseline=baseline)


def constant_terms(description: Description, spec: Spec, constant: Any) -> Array:
    """Mark the columns that `constant` names."""
    marked = np.zeros(len(description.terms.names), dtype=bool)
    if constant is None or isinstance(constant, bool | np.bool_):
        marked[:] = bool(constant)
    elif not (isinstance(constant, str) or pd.api.types.is_list_like(constant)):
        raise InputError(f"constant={constant!r} must be names of terms, True or False.")
    elif names := [constant] if isinstance(constant, str) else list(constant):
        marked[description.term_positions(names)] = True
    if marked.any() and spec.method == "paper":
        raise InputError('method="paper" has no definition for constant=. Use method="profile".')
    return marked


def with_bandwidths(
    spec: Spec, bandwidth: Any, description: Description, workers: Workers
) -> tuple[Spec, str]:
    """Complete the specification, and name the rule that gave its bandwidths."""
    labels, sample = description.labels, workers.shared
    if bandwidth is None:
        bandwidth = "paper" if spec.method == "paper" else "auto"
    rule = "given"
    if isinstance(bandwidth, str) and bandwidth.isalpha():
        rule = bandwidth
        if rule == "auto":
            terms, every = description.terms, np.ones(sample.n_terms, dtype=bool)
            rows = families(terms.names, terms.crosses, every)
            choose = tied_bandwidths if sample.ties else auto_bandwidths
            widths = choose(workers, sample, replace(spec, method="profile"), rows)
        elif rule == "cv":
            description.refuse_ties(
                'bandwidth="cv"', 'a pair that is held out has none. Use "auto", or give a width'
            )
            hashes = hashed(labels.senders), hashed(labels.receivers)
            widths = cross_validated_bandwidths(workers, sample, spec, hashes)
        elif rule == "paper":
            widths = paper_bandwidths(sample)
        else:
            raise InputError(
                f"bandwidth={bandwidth!r} is not an option.{suggestion(bandwidth, _RULES)} "
                "Use 'auto', 'cv', 'paper', a width, a pair of widths or np.inf."
            )
    else:
        given = list(bandwidth) if pd.api.types.is_list_like(bandwidth) else [bandwidth] * 2
        if len(given) != 2:
            raise InputError(f"bandwidth={bandwidth!r} must be one width, or (h_nodes, h_coef).")
        widths = (
            labels.clock.to_width(given[0], "bandwidth"),
            labels.clock.to_width(given[1], "bandwidth"),
        )
    return replace(spec, h_nodes=float(widths[0]), h_coef=float(widths[1])), rule
