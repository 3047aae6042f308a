"""The part of the results that is computed from the events on demand."""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from dcnet._base.aliases import Array, Ids, Names, Seed, Table, Time, Times
from dcnet._base.errors import (
    InputError,
    as_generator,
    check_flag,
    check_level,
    check_option,
    counted,
    first_few,
    warn,
)
from dcnet._data.events import read_pairs
from dcnet._estimation.activity import activity_change
from dcnet._estimation.estimates import Estimates
from dcnet._inference.fit_check import check_fit
from dcnet._inference.likelihood import Likelihood
from dcnet._inference.mixing import Mixing, mixing_path
from dcnet._inference.predict import predict_rates
from dcnet._results.coefficients import CoefficientTables
from dcnet._results.fit_criteria import FitCriteria
from dcnet._results.gof import GoodnessOfFit
from dcnet._results.hypothesis import NetworkTestResults
from dcnet._results.hypothesis_runner import HypothesisRunner
from dcnet._results.point import PointResults
from dcnet._simulation.from_fit import draw_from_fit
from dcnet._simulation.on_clock import Keep
from dcnet._simulation.with_history import draw_with_history
from dcnet._values.frames import require_frame
from dcnet._views.blocks import blocks_of, mixing_frame
from dcnet._views.nodes import change_frame, check_request, node_frame
from dcnet._views.notes import simulation_note, unread_covariates
from dcnet._views.problems import estimate_notes


class Analyses(CoefficientTables, FitCriteria):
    """Other times, the pooled fit, node effects, tests, prediction and simulation."""

    def _runner(self, purpose: str) -> HypothesisRunner:
        feedback, workers = self.record.model.feedback, self._fit.workers(purpose)
        history = feedback.history_terms if feedback else np.zeros(len(self._terms), dtype=bool)
        return HypothesisRunner(self._description, self.record.spec, workers, history)

    def _one_time(self, time: Time, label: str) -> Array:
        times = self._description.labels.clock.inside(time, self._description.axis.limits, label)
        if len(times) != 1:
            raise InputError(
                f"{label} takes one time, not {len(times)}. For several, use fit(times=...)."
            )
        return times

    def _likelihood(self) -> Likelihood | None:
        return self._fit.likelihood()

    def at(self, t: Time) -> PointResults:
        """The coefficients at one time, as ordinary statsmodels results.

        Parameters
        ----------
        t : time
            Any time in the window. The model is solved there, not interpolated.

        Returns
        -------
        PointResults

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.at(res.times[1]).params.index.tolist()
        ['same(continent)']
        """
        description, times = self._description, self._one_time(t, "t")
        found = self._fit.estimates_at(times[0])
        notes = estimate_notes(description, self.record.spec, times, Estimates.stack([found]))
        name = description.name_time(times[0])
        return PointResults(self._fit.point(found, f"Coefficients at {name}", name, notes))

    def pooled(self) -> PointResults:
        """The fit with constant coefficients and node effects that still vary in time.

        Returns
        -------
        PointResults

        Notes
        -----
        It does not depend on `times`. If the coefficients do vary, it estimates an average in
        which busy periods count more.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> bool(res.pooled().pvalues.iloc[0] < 0.01)
        True
        """
        return PointResults(self._fit.pooled_point(warns=True))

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

    def test_trend(
        self,
        which: str = "all",
        times: Times | None = None,
        terms: Names | None = None,
        n_boot: int = 999,
        rng: Seed = None,
        relative: bool = False,
    ) -> NetworkTestResults:
        """Test that the coefficients, the node effects or both are constant over time.

        Parameters
        ----------
        which : {"all", "coef", "nodes"}
            "all" joins by Bonferroni the parts that the model has.
        times : int or array_like, optional
            The times to compare, each with the events near it; by default 8 to 24 cells that
            cover the window.
        terms : str or list of str, optional
            The coefficients to test, while the others may vary; all by default.
        n_boot : int
            The number of draws from the null.
        rng : int or numpy.random.Generator, optional
            Pass a seed for a reproducible p-value.
        relative : bool
            Whether the nodes' test leaves the overall level free, and so asks about their shares.

        Returns
        -------
        NetworkTestResults

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.test_trend("coef", n_boot=99, rng=0).pvalue
        0.01
        """
        return self._runner("test_trend()").trend(which, times, terms, n_boot, rng, relative)

    def test_heterogeneity(
        self, which: str = "all", times: Times | None = None, n_boot: int = 999, rng: Seed = None
    ) -> NetworkTestResults:
        """Test that all senders, or all receivers, have the same effect at each time.

        Parameters
        ----------
        which : {"all", "sender", "receiver"}
            "all" joins by Bonferroni the sides that have effects, or both if neither has.
        times : int or array_like, optional
            The times to test; by default cells that cover the window, and the window as a whole.
        n_boot, rng
            As in `test_trend`.

        Returns
        -------
        NetworkTestResults

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.test_heterogeneity("sender", n_boot=99, rng=0).pvalue
        0.01
        """
        return self._runner("test_heterogeneity()").heterogeneity(which, times, n_boot, rng)

    def predict(self, pairs: Table, per_step: bool = False) -> pd.Series:
        """The fitted rate of pairs at given times; per day with dates.

        Parameters
        ----------
        pairs : DataFrame
            The sender, receiver and time columns, named as in the events. The model is solved
            at each distinct time, with the covariates that it was fitted with.
        per_step : bool
            If True, give what the time's whole step expects: a panel's fitted values.

        Returns
        -------
        pandas.Series
            The rates, on the index of `pairs`. A pair that is not at risk has rate zero.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.predict(data.events.head(2)).gt(0).tolist()
        [True, True]
        """
        workers, description = self._fit.workers("predict()"), self._description
        frame = require_frame(pairs, "pairs")
        log = read_pairs(frame, description.labels, description.axis)
        if check_flag("per_step", per_step) and not description.axis.stepped:
            raise InputError("per_step=True needs times in steps. Pass time_step= to the model.")
        if unread := unread_covariates(self.record.model, frame, log):
            warn(
                f"predict() uses the covariates that the model was fitted with, not the values of "
                f"{first_few(unread)} in pairs. For other values, scale a rate by the exponential "
                "of the coefficient times the term's change.",
                ValueWarning,
            )
        rates = predict_rates(
            workers,
            workers.shared,
            self.record.spec,
            log,
            self.record.model.feedback_for(self.record.spec.baseline),
            description.options,
        )
        if n_unknown := np.isnan(rates).sum():
            warn(
                f"The rate is NaN in {counted(n_unknown, 'row')}, at times with no converged fit.",
                ConvergenceWarning,
            )
        return pd.Series(
            rates if per_step else rates / self._description.step_lengths(log.time),
            frame.index,
            name="rate",
        )

    def simulate(self, rng: Seed = None, keep: str | None = None) -> pd.DataFrame:
        """Draw new events from the fit. History terms feed on the new events.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        keep : {"times", "senders"}, optional
            Keep the observed clock: each event's time, and draw its pair; or its time and sender,
            and draw its receiver. That is all that Cox's baseline models.

        Returns
        -------
        pandas.DataFrame
            The sender, receiver and time columns, named as in the events. Columns that a history
            term's `weight` or `where` names are copied from observed events, drawn at random.

        Notes
        -----
        The parameters are held constant within cells of half a kernel's standard deviation.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.simulate(rng=0).columns.tolist()
        ['sender', 'receiver', 'time']
        """
        self._description.require_events("simulate()", "predict() gives the fitted amounts.")
        if keep is not None:
            check_option("keep", keep, ("times", "senders"))
        if keep == "senders" and self._description.options.undirected:
            raise InputError('An undirected network has no senders to keep. Use keep="times".')
        if note := simulation_note(self._description):
            warn(note, ValueWarning)
        workers, generator = self._fit.workers("simulate()"), as_generator(rng)
        feedback = self.record.model.feedback_for(self.record.spec.baseline)
        marks: dict[str, Array] = {}
        kept = cast(Keep | None, keep)
        if feedback is None:
            log = draw_from_fit(workers, workers.shared, self.record.spec, generator, kept)
        else:
            log, marks = draw_with_history(
                workers.shared, self.record.spec, feedback, generator, kept
            )
        labels = self._description.labels
        values = (
            labels.senders[log.sender],
            labels.receivers[log.receiver],
            self._description.label(log.time),
        )
        return pd.DataFrame(dict(zip(labels.columns, values, strict=True)) | marks)

    def gof(self) -> GoodnessOfFit:
        """Compare observed with fitted cumulative counts by node, and measure overdispersion.

        Returns
        -------
        GoodnessOfFit

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> bool(res.gof().dispersion > 0)
        True
        """
        workers = self._fit.workers("gof()")
        check = check_fit(
            workers, workers.shared, self.record.spec, self._description.counting != "amounts"
        )
        if check.n_failed:
            warn(
                f"The fitted counts omit {counted(check.n_failed, 'cell')} of time "
                "with no converged fit.",
                ConvergenceWarning,
            )
        return GoodnessOfFit(check, self._description, self.record.spec.cov_type)
