"""The table of node effects."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet._base.aliases import Array, Ids
from dcnet._base.errors import InputError, check_option, first_few, warn
from dcnet._base.groups import reciprocal
from dcnet._estimation.node_effects import NodeEstimates, Request
from dcnet._fitting.spec import MIN_NODE_EVENTS, Spec
from dcnet._record.description import Description
from dcnet._values.ids import code_ids
from dcnet._views.frames import interval_columns, quantile, time_by, two_sided
from dcnet._views.problems import thin_nodes_note


def node_codes(labels: pd.Index, nodes: Any, keyword: str = "nodes") -> Array:
    """The distinct codes of one id or of several."""
    ids = pd.Series(list(nodes) if pd.api.types.is_list_like(nodes) else [nodes], dtype=object)
    if len(ids) == 0:
        raise InputError(f"{keyword} is empty. Name at least one node, or leave it out.")
    return pd.unique(
        code_ids(ids, labels, f"{keyword}=", f"The ids look like {first_few(labels[:3])}.")
    )


def check_request(
    description: Description, side: str, nodes: Ids, normalize: str, reference: Hashable
) -> Request:
    """Check the arguments of `node_effects`."""
    options = description.options
    check_option("side", side, ("sender", "receiver"))
    check_option("normalize", normalize, ("rate", "reference", "center", "activity"))
    if options.effects not in ("both", side) and normalize != "activity":
        others = (
            "baseline has the common level"
            if options.effects == "none"
            else f"use side={options.effects!r}"
        )
        raise InputError(
            f"The model has no {side} effects, as effects={options.effects!r}; {others}."
        )
    if reference is not None and normalize != "reference":
        raise InputError('reference= has no meaning without normalize="reference". Pass both.')
    if reference is not None and options.effects == "sender":
        raise InputError(
            'With effects="sender" every beta is zero, so no reference is needed. Leave it out.'
        )
    position = 0 if options.undirected or side == "sender" else 1
    labels, receivers = description.nodes(position), description.labels.receivers
    codes = np.arange(len(labels)) if nodes is None else node_codes(labels, nodes)
    last = (
        len(receivers) - 1
        if reference is None
        else node_codes(receivers, [reference], "reference")[0]
    )
    return Request(position, codes, normalize, int(last))


def node_frame(
    description: Description,
    spec: Spec,
    times: pd.Index,
    request: Request,
    found: NodeEstimates,
    alpha: float,
) -> pd.DataFrame:
    """Label the effects, times by nodes, and add their intervals."""
    estimate, std_err, df, ceiling, n_eff = (
        x.ravel() for x in (found.estimate, found.std_err, found.df, found.ceiling, found.n_eff)
    )
    half = quantile(alpha, df) * std_err
    lower, upper = estimate - half, estimate + half
    thin = np.isnan(estimate) & np.isfinite(ceiling)
    lower[thin] = -np.inf
    upper[thin] = ceiling[thin] + np.log(special.gammaincinv(n_eff[thin] + 1, 1 - alpha / 2))
    is_thin = thin | ((n_eff > 0) & (n_eff < MIN_NODE_EVENTS) & np.isnan(estimate))
    if n_open := int(found.undetermined.sum()):
        cause = "a thin reference node, " if request.normalize == "reference" else ""
        warn(
            f"{n_open:,} of {len(estimate):,} node effects are NaN although the nodes have events: "
            f"they depend on {cause}a thin term, or on groups that barely meet. Try "
            'normalize="activity".',
            EstimationWarning,
        )
    if n_rough := int(found.approximate.sum()):
        warn(
            f"{n_rough:,} of {len(estimate):,} standard errors are approximate, and may be too "
            "small: those nodes depend much on others, and are too many to solve for at once. Ask "
            "for up to 32 of them with nodes=.",
            EstimationWarning,
        )
    if note := thin_nodes_note(int(is_thin.sum()), len(estimate), spec):
        warn(note, EstimationWarning)
    columns = {
        "estimate": estimate,
        "std_err": std_err,
        "lower": lower,
        "upper": upper,
        "n_eff": n_eff,
        "df": df,
    }
    return pd.DataFrame(columns, time_by(times, description.nodes(request.side)[request.nodes]))


def change_frame(nodes: pd.Index, found: NodeEstimates, alpha: float) -> pd.DataFrame:
    """The nodes' changes, from the largest rise to the largest fall, and then the unknown ones."""
    if n_unknown := int(np.isnan(found.estimate).sum()):
        warn(
            f"Thin nodes: {n_unknown:,} of {len(nodes):,} have too few events, or are not at risk, "
            "at one of the times, so their change is NaN. A wider bandwidth helps.",
            EstimationWarning,
        )
    columns = interval_columns(found.estimate, found.std_err, found.df, alpha) | {
        "pvalue": two_sided(found.estimate * reciprocal(found.std_err), found.df),
        "ratio": np.exp(found.estimate),
        "n_eff": found.n_eff,
        "df": found.df,
    }
    return pd.DataFrame(columns, nodes).sort_values("estimate", ascending=False)
