"""The results of a fit."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from dcnet._data.columns import require_frame
from dcnet._data.events import read_pairs
from dcnet._errors import InputError, as_generator, check_flag, check_level, counted, warn
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.node_effects import NodeEstimates, Request, baseline_path, node_effect_path
from dcnet._estimation.pooled import Pooled, estimate_pooled
from dcnet._estimation.spec import Spec
from dcnet._inference.curves import band_maxima
from dcnet._inference.draw_events import draw_from_fit
from dcnet._inference.draw_history import draw_with_history
from dcnet._inference.fitted import check_fit
from dcnet._inference.predict import predict_rates
from dcnet._parallel import Workers
from dcnet._results.display import ShowsSummary
from dcnet._results.figures import Figures
from dcnet._results.gof import GoodnessOfFit
from dcnet._results.hypothesis import NetworkTestResults
from dcnet._results.nodes import check_request, node_frame
from dcnet._results.notes import (
    convergence_note,
    design_notes,
    few_dyads_note,
    header_facts,
    method_notes,
    node_clustering_note,
    thin_note,
    warn_about,
)
from dcnet._results.point import PointResults, Saveable
from dcnet._results.tables import CoefficientTables
from dcnet._results.testing import Tester
from dcnet._typing import Array

if TYPE_CHECKING:
    from dcnet._model import DCCoxNetwork

_SIDES = ("sender", "receiver")


class DCCoxNetworkResults(CoefficientTables, Figures, Saveable, ShowsSummary):
    """The results of `DCCoxNetwork.fit`.

    The coefficient tables are stored. Everything else is computed from the events on demand.

    Attributes
    ----------
    model : DCCoxNetwork
        The model that was fitted.
    method, cov_type, kernel : str
        The choices of the fit.
    small_sample : bool
        Whether errors are corrected for leverage, with t quantiles.
    nobs : int
        The number of events in the window.
    """

    def __init__(
        self,
        model: DCCoxNetwork,
        spec: Spec,
        rule: str,
        grid: Array,
        estimates: Estimates,
        workers: Workers | None,
    ) -> None:
        self.model, self._description = model, model._description
        self._spec, self._rule, self._grid, self._estimates = spec, rule, grid, estimates
        self.method, self.cov_type, self.kernel = spec.method, spec.cov_type, spec.kernel
        self.small_sample = spec.small_sample
        self.nobs = self._description.n_events
        self._pool = workers
        self._kept: dict[str, Any] = {}

    def _workers(self, purpose: str) -> Workers:
        return self._pool or self.model._workers(None, None, purpose)

    def _keep(self, name: str, purpose: str, compute: Callable[[Workers], Any]) -> Any:
        """Compute a part of the results once. Such parts are saved, and outlive the data."""
        if name not in self._kept:
            self._kept[name] = compute(self._workers(purpose))
        return self._kept[name]

    def _band_maxima(self) -> Array:
        return self._keep(
            "band_maxima", "A band", lambda w: band_maxima(w, w.shared, self._grid, self._spec)
        )

    def _pooled(self) -> Estimates:
        return self._pooled_fit().estimates

    def _pooled_fit(self) -> Pooled:
        return self._keep("pooled", "pooled()", lambda w: estimate_pooled(w, w.shared, self._spec))

    def _baseline(self) -> Array:
        return self._keep(
            "baseline",
            "baseline",
            lambda w: np.array(w.map(baseline_path, self._grid, "Baseline", self._spec)),
        )

    def _method_notes(self) -> list[str]:
        return self._keep(
            "method_notes",
            "summary()",
            lambda w: method_notes(self._description, self._spec, w.shared),
        )

    def _node_effects(self, request: Request, is_default: bool) -> NodeEstimates:
        def compute(workers: Workers) -> NodeEstimates:
            return NodeEstimates.stack(
                workers.map(node_effect_path, self._grid, "Node effects", self._spec, request)
            )

        name = f"{_SIDES[request.side]}_effects"
        if is_default:
            return self._keep(name, "node_effects()", compute)
        if request.normalize == "rate" and name in self._kept and self.model._sample is None:
            return self._kept[name].of_nodes(request.nodes)
        return compute(self._workers(f"node_effects(normalize={request.normalize!r})"))

    def _tester(self, purpose: str) -> Tester:
        feedback = self.model._feedback
        history = feedback.history_terms if feedback else np.zeros(len(self._terms), dtype=bool)
        return Tester(self._description, self._spec, self._workers(purpose), history)

    def _step_lengths(self, times: Array) -> Array:
        return self._description.labels.clock.step_lengths(self._description.axis.step_at(times))

    def _facts(self) -> dict[str, str]:
        return header_facts(self._description, self._spec, self._rule)

    def _notes(self) -> list[str]:
        description, estimates = self._description, self._estimates
        about_fit = [
            convergence_note(description, self._spec, self._grid, estimates),
            thin_note(description, estimates),
            few_dyads_note(description, estimates),
        ]
        return [*design_notes(description), *filter(None, about_fit), *self._method_notes()]

    def _point(self, estimates: Estimates, title: str, problems: list[str]) -> PointResults:
        notes = [*design_notes(self._description), *filter(None, problems), *self._method_notes()]
        return PointResults(
            estimates, list(self._terms), title, self._facts(), notes, self.nobs, self.cov_type
        )

    def _estimates_at(self, time: float) -> Estimates:
        axis = self._description.axis
        gaps = np.abs(axis.step_at(self._grid) - axis.step_at(np.array(time)))
        nearest = int(gaps.argmin())
        if gaps[nearest] <= 1e-9 * np.ptp(axis.window) or self._spec.is_static:
            return self._estimates[nearest]
        workers = self._workers("A time that is not one of `times`")
        found = next(estimate_path(workers.shared, np.array([time]), self._spec))
        warn_about(self._description, self._spec, np.array([time]), Estimates.stack([found]))
        return found

    def at(self, t: Any) -> PointResults:
        """The coefficients at one time, as ordinary statsmodels results.

        Parameters
        ----------
        t : time
            Any time in the window. The model is solved there, not interpolated.

        Returns
        -------
        PointResults
        """
        description = self._description
        times = description.labels.clock.inside(t, description.axis.limits, "t")
        if len(times) != 1:
            raise InputError(
                f"at() takes one time, not {len(times)}. For several, use fit(times=...)."
            )
        found = self._estimates_at(times[0])
        stacked = Estimates.stack([found])
        problems = [
            convergence_note(description, self._spec, times, stacked),
            thin_note(description, stacked),
            few_dyads_note(description, stacked),
        ]
        return self._point(found, f"Coefficients at {description.name_time(times[0])}", problems)

    def _pooled_problem(self) -> str:
        if not self._pooled().converged:
            return "The pooled fit did not converge, so it is NaN. Try a larger maxiter."
        note = thin_note(self._description, Estimates.stack([self._pooled()]), nodes=False)
        return note and f"In the pooled fit: {note}"

    def _pooled_notes(self) -> list[str]:
        few = few_dyads_note(self._description, Estimates.stack([self._pooled()]))
        return [
            self._pooled_problem(),
            few and f"In the pooled fit: {few}",
            node_clustering_note(self._description, self._spec, self._pooled_fit()),
        ]

    def _pooled_results(self) -> PointResults:
        return self._point(
            self._pooled(), "Pooled coefficients (constant over time)", self._pooled_notes()
        )

    def pooled(self) -> PointResults:
        """The fit with constant coefficients and node effects that still vary in time.

        Returns
        -------
        PointResults

        Notes
        -----
        It does not depend on `times`. If the coefficients do vary, it estimates an average in
        which busy periods count more.
        """
        if "pooled" not in self._kept and (problem := self._pooled_problem()):
            warn(problem, EstimationWarning if self._pooled().converged else ConvergenceWarning)
        return self._pooled_results()

    @property
    def baseline(self) -> pd.Series:
        """The rate of a pair of average nodes whose covariates are zero; per day with dates.

        A pair's rate is ``baseline * exp(alpha + beta + Z'gamma)``, with the default
        `node_effects`. It is NaN where it rests on less than one effective event.
        """
        return pd.Series(
            self._baseline() / self._step_lengths(self._grid), self.times, name="baseline"
        )

    def node_effects(
        self,
        side: str = "sender",
        nodes: Any = None,
        normalize: str = "rate",
        reference: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The sender or receiver effects, with confidence intervals.

        Parameters
        ----------
        side : {"sender", "receiver"}
            Which effects. An undirected network has one effect a node.
        nodes : id or list of ids, optional
            The nodes to report; all by default.
        normalize : {"rate", "reference", "center"}
            "rate" makes the mean of exp(effect) 1 and leaves the level in `baseline`.
            "reference" sets one node's beta to zero and leaves the level in alpha. "center"
            subtracts the mean of the effects that are reported.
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
        The effects get no smoothing correction. Above 2,000 nodes, standard errors treat the
        nodes' information as diagonal unless at most 32 nodes are asked for.
        """
        request, alpha = (
            check_request(self._description, side, nodes, normalize, reference),
            check_level(alpha),
        )
        found = self._node_effects(request, nodes is None and normalize == "rate")
        if (
            normalize == "reference"
            and request.side == 0
            and not self._description.options.undirected
        ):
            per_unit = np.log(self._step_lengths(self._grid))[:, None]  # alpha holds the level
            found = replace(
                found, estimate=found.estimate - per_unit, ceiling=found.ceiling - per_unit
            )
        return node_frame(self._description, self.times, request, found, alpha)

    def test_trend(
        self,
        which: str = "all",
        times: Any = None,
        terms: Any = None,
        n_boot: int = 999,
        rng: Any = None,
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
        """
        return self._tester("test_trend()").trend(which, times, terms, n_boot, rng, relative)

    def test_heterogeneity(
        self, which: str = "all", times: Any = None, n_boot: int = 999, rng: Any = None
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
        """
        return self._tester("test_heterogeneity()").heterogeneity(which, times, n_boot, rng)

    def predict(self, pairs: Any, per_step: bool = False) -> pd.Series:
        """The fitted rate of pairs at given times; per day with dates.

        Parameters
        ----------
        pairs : DataFrame
            The sender, receiver and time columns, named as in the events. The model is solved
            at each distinct time.
        per_step : bool
            If True, give what the time's whole step expects: a panel's fitted values.

        Returns
        -------
        pandas.Series
            The rates, on the index of `pairs`. A pair that is not at risk has rate zero.
        """
        workers, description = self._workers("predict()"), self._description
        pairs = require_frame(pairs, "pairs")
        log = read_pairs(pairs, description.labels, description.axis)
        if check_flag("per_step", per_step) and not description.axis.stepped:
            raise InputError("per_step=True needs times in steps. Pass time_step= to the model.")
        rates = predict_rates(
            workers, workers.shared, self._spec, log, self.model._feedback, description.options
        )
        if n_unknown := np.isnan(rates).sum():
            warn(
                f"The rate is NaN in {counted(n_unknown, 'row')}, at times with no converged fit.",
                ConvergenceWarning,
            )
        return pd.Series(
            rates if per_step else rates / self._step_lengths(log.time), pairs.index, name="rate"
        )

    def simulate(self, rng: Any = None) -> pd.DataFrame:
        """Draw new events from the fit. History terms feed on the new events.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        pandas.DataFrame
            The sender, receiver and time columns, named as in the events.

        Notes
        -----
        The parameters are solved in 50 to 200 cells of time and held constant within each.
        """
        self._description.require_events("simulate()", "predict() gives the fitted amounts.")
        workers, feedback, generator = (
            self._workers("simulate()"),
            self.model._feedback,
            as_generator(rng),
        )
        if feedback is None:
            log = draw_from_fit(workers, workers.shared, self._spec, generator)
        else:
            log = draw_with_history(workers.shared, self._spec, feedback, generator)
        labels = self._description.labels
        values = (
            labels.senders[log.sender],
            labels.receivers[log.receiver],
            self._description.label(log.time),
        )
        return pd.DataFrame(dict(zip(labels.columns, values, strict=True)))

    def gof(self) -> GoodnessOfFit:
        """Compare observed with fitted cumulative counts by node, and measure overdispersion.

        Returns
        -------
        GoodnessOfFit
        """
        workers = self._workers("gof()")
        check = check_fit(
            workers, workers.shared, self._spec, self._description.counting != "amounts"
        )
        if check.n_failed:
            warn(
                f"The fitted counts omit {counted(check.n_failed, 'cell')} of time "
                "with no converged fit.",
                ConvergenceWarning,
            )
        return GoodnessOfFit(check, self._description, self.cov_type)

    def summary(self, alpha: float = 0.05, times: Any = None) -> Summary:
        """The pooled coefficients, the curves at a few times, and notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        times : int or array_like, optional
            The times at which to show the curves; by default five of `times`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        from dcnet._presentation.summary import fit_summary

        return fit_summary(self, check_level(alpha), times)

    def __repr__(self) -> str:
        sizes = (
            counted(len(self._terms), "term"),
            counted(len(self._grid), "time"),
            counted(self.nobs, "event"),
        )
        return f"<DCCoxNetworkResults: {', '.join(sizes)}; see summary()>"

    def remove_data(self) -> None:
        """Discard the events and the design. The model that you fitted keeps its own.

        The tables, simultaneous bands, `pooled`, `baseline`, default `node_effects`, `summary`
        and the curve plots are computed first and keep working.
        """
        if self.model._sample is None:
            return
        self._pooled(), self._band_maxima(), self._baseline(), self._method_notes()
        for side in self.model._sample.sides:
            self._node_effects(
                check_request(self._description, _SIDES[side], None, "rate", None), True
            )
        self.model, self._pool = self.model._without_data(), None

    def __copy__(self) -> DCCoxNetworkResults:
        twin = DCCoxNetworkResults(
            self.model, self._spec, self._rule, self._grid, self._estimates, self._pool
        )
        twin._kept = dict(self._kept)
        return twin

    def save(self, path: Any, remove_data: bool = False) -> None:
        """Write the results for `dcnet.load`. A failed write leaves any old file as it was.

        Parameters
        ----------
        path : path or binary file
            Where to write.
        remove_data : bool
            Whether to leave the events out of the file. These results keep theirs.
        """
        from dcnet._storage import save

        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        save(saved, path)
