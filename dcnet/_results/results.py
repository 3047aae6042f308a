"""The results of a fit."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.iolib.summary import Summary

from dcnet._base.aliases import FilePath, Seed, Times
from dcnet._base.atomic import writable
from dcnet._base.errors import as_generator, check_count, check_level, counted
from dcnet._base.parallel import Workers
from dcnet._data.timeline import starts_run
from dcnet._estimation.estimates import Estimates
from dcnet._presentation.report import image, write_report
from dcnet._presentation.summary import fit_summary
from dcnet._record.records import FitRecord
from dcnet._results.figures import Figures
from dcnet._results.frames import estimate_frame
from dcnet._results.notes import estimate_notes, pooled_notes
from dcnet._storage import public_object, save

_CURVE_TIMES = 5


class DCCoxNetworkResults(Figures):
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
        self, record: FitRecord, model: Model | None = None, workers: Workers | None = None
    ) -> None:
        super().__init__(record, workers)
        self.model, spec = model or public_object(record.model), record.spec
        self.method, self.cov_type, self.kernel = spec.method, spec.cov_type, spec.kernel
        self.small_sample, self.nobs = spec.small_sample, self._description.n_events

    def _shown_curves(self, times: Times | None) -> pd.DataFrame | None:
        """The estimates at a few times, indexed by (the time's name, term)."""
        description, grid = self._description, self.record.grid
        if times is None:
            # The ends of the window are the least precise, so the shown times lie inside it.
            shown = grid[((np.arange(_CURVE_TIMES) + 0.5) * len(grid) / _CURVE_TIMES).astype(int)]
            shown = shown[starts_run(description.axis.step_at(shown))]
        else:
            shown = description.resolve_times(times)
        if self.record.spec.is_static or self._terms.empty:
            return None
        found = Estimates.stack([self._fit.estimates_at(time) for time in shown])
        index = pd.MultiIndex.from_product([list(map(description.name_time, shown)), self._terms])
        return estimate_frame(found, index, 0.05)

    def summary(self, alpha: float = 0.05, times: Times | None = None) -> Summary:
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
        fit, description, spec = self._fit, self._description, self.record.spec
        curves, pooled = self._shown_curves(times), fit.pooled_point()
        notes = fit.notes(estimate_notes(description, spec, self.record.grid, self._estimates))
        notes += filter(None, pooled_notes(description, spec, fit.pooled()))
        if self._terms.empty:
            notes.append("The formula has no terms; see node_effects() and baseline.")
        table = estimate_frame(pooled.estimates, self._terms, check_level(alpha))
        return fit_summary(pooled.facts, pooled.title, table, curves, notes, alpha)

    def report(self, path: FilePath, n_boot: int = 999, rng: Seed = 0) -> None:
        """Write one self-contained HTML page with the summary, the tests and the figures.

        Parameters
        ----------
        path : str or path
            Where to write.
        n_boot, rng
            For the tests. The default seed makes the page reproducible.
        """
        writable(path), check_count("n_boot", n_boot), as_generator(rng)

        def goodness_of_fit() -> str:
            gof = self.gof()
            figure = image(
                lambda fig: self._plot_gof(gof, None, None, fig), "Observed against fitted counts"
            )
            return gof.summary().as_html() + figure

        sections = {
            "Summary": lambda: self.summary().as_html(),
            "Coefficients": lambda: image(self.plot, "The coefficient curves"),
            "Trend test": lambda: self.test_trend(n_boot=n_boot, rng=rng).summary().as_html(),
            "Heterogeneity test": lambda: (
                self.test_heterogeneity(n_boot=n_boot, rng=rng).summary().as_html()
            ),
            "The busiest nodes": lambda: image(self.plot_nodes, "Node effects over time"),
            "Goodness of fit": goodness_of_fit,
            "The network": lambda: image(self.plot_network, "The network in four periods"),
        }
        write_report(path, self._description.formula, sections)

    def __repr__(self) -> str:
        sizes = (
            counted(len(self._terms), "term"),
            counted(len(self.record.grid), "time"),
            counted(self.nobs, "event"),
        )
        return f"<DCCoxNetworkResults: {', '.join(sizes)}; see summary()>"

    def remove_data(self) -> None:
        """Discard the events and the design. The model that you fitted keeps its own.

        The tables, simultaneous bands, `pooled`, `baseline`, default `node_effects`, `summary`
        and the curve plots are computed first and keep working.
        """
        super().__init__(self._fit.without_data().record, None)
        self.model = public_object(self.record.model)

    def __copy__(self) -> DCCoxNetworkResults:
        record = replace(self.record, derived=copy.copy(self.record.derived))
        return DCCoxNetworkResults(record, self.model, self._fit.pool)

    def save(self, path: FilePath | BinaryIO, remove_data: bool = False) -> None:
        """Write the results for `dcnet.load`. A failed write leaves any old file as it was.

        Parameters
        ----------
        path : path or binary file
            Where to write.
        remove_data : bool
            Whether to leave the events out of the file. These results keep theirs.
        """
        save(DCCoxNetworkResults(self._fit.without_data().record) if remove_data else self, path)


public_object.register(FitRecord, DCCoxNetworkResults)
