"""Node effects, their changes, and the mixing of groups of nodes."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dcnet._base.aliases import Ids, Time
from dcnet._base.errors import (
    InputError,
    check_flag,
    check_level,
    counted,
    warn,
)
from dcnet._estimation.activity import activity_change
from dcnet._inference.mixing import Mixing, mixing_path
from dcnet._results.analyses.points import Points
from dcnet._views.blocks import blocks_of, mixing_frame
from dcnet._views.nodes import change_frame, check_request, node_frame


class Nodes(Points):
    """Node effects, their changes, and the mixing of groups of nodes."""

    @property
    def baseline(self) -> pd.Series:
        """The rate of a pair of average nodes whose covariates are zero; per day with dates.

        A pair's rate is ``baseline * exp(alpha + beta + Z'gamma)``, with the default
        `node_effects`. It is NaN where it rests on less than one effective event.
        """
        return pd.Series(
            self._fit.baseline() / self._description.step_lengths(self.record.grid),
            self.times,
            name="baseline",
        )

    def node_effects(
        self,
        side: str = "sender",
        nodes: Ids = None,
        normalize: str = "rate",
        reference: Hashable = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The sender or receiver effects, with confidence intervals.

        Parameters
        ----------
        side : {"sender", "receiver"}
            Which effects. An undirected network has one effect a node.
        nodes : id or list of ids, optional
            The nodes to report; all by default.
        normalize : {"rate", "reference", "center", "activity"}
            "rate" makes the mean of exp(effect) 1 and leaves the level in `baseline`.
            "reference" sets one node's beta to zero and leaves the level in alpha. "center"
            subtracts the mean of the effects that are reported. "activity" is the node's fitted
            total rate against the average node's, which no reference level changes.
        reference : id, optional
            That node; the last by default.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The estimate, std_err, lower, upper, n_eff and df, indexed by (time, node). Below one
            effective event there is only an upper bound. A node outside its spells is NaN.

        Notes
        -----
        The effects get no smoothing correction. Above 2,000 nodes, a standard error takes the
        nodes' information as diagonal where that is within 5%. It warns if it cannot be.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.node_effects(nodes="China").columns.tolist()
        ['estimate', 'std_err', 'lower', 'upper', 'n_eff', 'df']
        """
        request = check_request(self._description, side, nodes, normalize, reference)
        alpha, found = check_level(alpha), self._fit.node_effects(request)
        if (
            normalize == "reference"
            and request.side == 0
            and not self._description.options.undirected
        ):
            per_unit = np.log(self._description.step_lengths(self.record.grid))[
                :, None
            ]  # alpha holds the level
            found = replace(
                found, estimate=found.estimate - per_unit, ceiling=found.ceiling - per_unit
            )
        return node_frame(self._description, self.record.spec, self.times, request, found, alpha)

    def node_changes(
        self, start: Time, stop: Time, side: str = "sender", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Which nodes grew, and which shrank, against the average node.

        Parameters
        ----------
        start, stop : time
            Any two times in the window. Near its ends, smoothing understates a change.
        side : {"sender", "receiver"}
            Whether sent or received events count.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each node, largest rise first. The `estimate` is the change in
            ``node_effects(normalize="activity")``, with its `std_err`, `lower`, `upper`, `pvalue`
            (not adjusted for the number of nodes), `ratio`, `n_eff` and `df`.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> changes = res.node_changes(res.times[0], res.times[-1])
        >>> bool(changes.loc["China", "lower"] > 0)
        True
        """
        request = check_request(self._description, side, None, "activity", None)
        times = np.append(self._one_time(start, "start"), self._one_time(stop, "stop"))
        if np.isinf(self.record.spec.h_nodes) or not np.ptp(self._description.axis.step_at(times)):
            raise InputError("A change needs two different times, and a finite bandwidth.")
        sample, alpha = self.record.sample("node_changes()"), check_level(alpha)
        found = activity_change(sample, times, self.record.spec, request)
        return change_frame(self._description.nodes(request.side), found, alpha)

    def mixing(self, attribute: str, pooled: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """How much more than chance each group meets each other.

        Parameters
        ----------
        attribute : str
            A column of `nodes` with few levels. The formula need not use it.
        pooled : bool
            Whether to give one table for the whole window.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Indexed by (time, sender level, receiver level), or without time if pooled. The
            `estimate` is the log of a block's events over those expected without the terms that
            use the attribute, with all else refitted. It comes with `std_err`, `lower`, `upper`,
            its exponential `ratio`, `n_eff` and `df`. Below 3 effective events it is NaN.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> table = res.mixing("continent", pooled=True)
        >>> bool(table.loc[("Europe", "Europe"), "ratio"] > 1)
        True
        """
        alpha, record = check_level(alpha), self.record
        if check_flag("pooled", pooled):
            kept = self._fit.pooled_mixing(attribute)
            return mixing_frame(kept.blocks, kept.levels, None, alpha)
        workers = self._fit.mixing_workers()
        blocks, levels = blocks_of(self._description, attribute)
        steps = self._description.axis.step_at(record.grid) * (not np.isinf(record.spec.h_coef))
        first, rows = np.unique(steps, return_index=True, return_inverse=True)[1:]
        path = workers.map(mixing_path, record.grid[first], "Mixing", record.spec.smooth, blocks)
        if n_failed := sum(found is None for found in path):
            warn(
                f"The mixing is NaN at {counted(n_failed, 'time')} with no converged fit.",
                ConvergenceWarning,
            )
        unknown = Mixing.unknown(blocks.size)
        return mixing_frame(
            Mixing.stack([path[k] or unknown for k in rows]), levels, self.times, alpha
        )
