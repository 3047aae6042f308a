"""From arrays of codes and covariates to one checked network."""

from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, check_count, first_few
from dcnet._data.events import read_events
from dcnet._data.from_tables import check_size
from dcnet._data.meaning import Ledger
from dcnet._data.network import Attributes, EventLog, Labels, Network, Options
from dcnet._data.risk import RiskSet
from dcnet._data.roles import assign_roles
from dcnet._time.dates import TimeCode
from dcnet._values.columns import as_floats

_COLUMNS = ("sender", "receiver", "time")


def check_exog(exog: Any) -> Array:
    """Covariates as an (n, n, p) array of floats; (n, n) is one covariate."""
    try:
        values = np.asarray(exog, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"exog must be an (n, n, p) array of numbers ({error}).") from error
    if values.ndim not in (2, 3):
        raise InputError(f"exog must have shape (n, n, p); got {values.shape}.")
    return values if values.ndim == 3 else values[..., None]


def read_arrays(
    endog: Any,
    exog: Array | None,
    n_nodes: Any,
    counts: Any,
    options: Options,
    window: Any,
    time_step: Any,
    ledger: Ledger,
) -> Network:
    """Check an (m, 3) array or frame of sender code, receiver code and time."""
    if np.ndim(endog) != 2 or np.shape(endog)[1] != 3:
        raise InputError(
            f"endog must have three columns, sender code, receiver code and time; got shape "
            f"{np.shape(endog)}. For labelled tables use DCCoxNetwork.from_formula."
        )
    frame = pd.DataFrame(endog)
    is_named = set(frame) == set(_COLUMNS)
    frame = frame[list(_COLUMNS)] if is_named else frame.set_axis(_COLUMNS, axis=1)
    if counts is not None:
        if np.shape(counts) != (len(frame),):
            raise InputError(f"counts must have one number for each of the {len(frame)} rows.")
        frame = frame.assign(counts=np.asarray(counts))
    name, chosen = "counts" if "counts" in frame else None, np.ones(len(frame), dtype=bool)
    table = read_events(frame, _COLUMNS, name, chosen, time_step, TimeCode(), options, ledger)
    codes = [_whole_codes(ids, table.has_place) for ids in (table.sender, table.receiver)]
    shape = _shape(codes, exog, n_nodes, options)
    check_size(*shape, options)
    senders, receivers = (pd.RangeIndex(n, name="node") for n in shape)
    labels, nodes = Labels(senders, receivers, table.clock), [Attributes.bare(n) for n in shape]
    log = EventLog(codes[0], codes[1], table.time, table.count)
    risk = RiskSet(options, shape[1], (nodes[0].timeline, nodes[1].timeline))
    roles = assign_roles(table, log, [], risk, window, False, labels, ledger)
    events, earlier = roles.split(log)
    return Network(
        events=events,
        earlier=earlier,
        senders=nodes[0],
        receivers=nodes[1],
        axis=roles.axis,
        options=options,
        labels=labels,
        counting=table.counting,
        excluded=roles.excluded,
    )


def _whole_codes(ids: pd.Series, given: Array) -> Array:
    codes = as_floats(pd.to_numeric(ids, errors="coerce"))
    if (bad := given & ~((codes >= 0) & (codes == np.round(codes)))).any():
        raise InputError(
            f"The {ids.name} column of endog must hold node codes 0, 1, 2, ...; got "
            f"{first_few(ids[bad].unique())}. For labels use DCCoxNetwork.from_formula."
        )
    return np.where(given, codes, -1).astype(np.int64)


def _shape(
    codes: list[Array], exog: Array | None, n_nodes: Any, options: Options
) -> tuple[int, int]:
    needed = [int(side.max()) + 1 for side in codes]
    if n_nodes is not None:
        sizes = n_nodes if isinstance(n_nodes, tuple | list) else (n_nodes, n_nodes)
        shape = tuple(check_count("n_nodes", size) for size in sizes)
    elif exog is not None:
        shape = exog.shape[:2]
    else:
        shape = (max(needed),) * 2 if options.one_mode else tuple(needed)
    if len(shape) != 2 or (options.one_mode and shape[0] != shape[1]):
        raise InputError(
            f"exog and n_nodes must give as many senders as receivers, not {shape}, "
            'unless network="bipartite".'
        )
    if exog is not None and exog.shape[:2] != shape:
        raise InputError(f"exog has shape {exog.shape}, which does not match n_nodes={n_nodes}.")
    for name, need, size in zip(_COLUMNS, needed, shape, strict=False):
        if need > size:
            raise InputError(
                f"endog has {name} code {need - 1}, but exog or n_nodes gives {size} nodes. "
                "Number the nodes from 0."
            )
    return shape[0], shape[1]
