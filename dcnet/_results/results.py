"""The results of a fit."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cache, partial
from typing import BinaryIO

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import WaldTestResults

from dcnet._base.aliases import Array, FilePath, Seed, Times
from dcnet._base.atomic import writable
from dcnet._base.errors import as_generator, check_count, check_level, counted
from dcnet._base.parallel import Workers
from dcnet._base.timeline import starts_run
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.pooled import Pooled
from dcnet._presentation.labels import Renaming, term_labels
from dcnet._presentation.report import image, sentences, write_report
from dcnet._presentation.summary import (
    Rows,
    coefficient_tables,
    curve_tables,
    fit_summary,
    mixing_tables,
)
from dcnet._record.records import FitRecord
from dcnet._results.figures import Figures
from dcnet._results.findings import hypothesis_findings, mixing_findings, ratio_findings
from dcnet._results.table_hooks import TableColumn
from dcnet._storage import public_object, save
from dcnet._views.blocks import mixing_frame
from dcnet._views.frames import table_frame
from dcnet._views.lasting import change_labels
from dcnet._views.problems import estimate_notes, pooled_notes

_CURVE_TIMES, _PANEL_STEPS = 5, 12
# The summary shows times that have this share of the estimates that the best time has.
_WELL_KNOWN = 0.8


def _without(pooled: Pooled, terms: Array) -> Pooled:
    """With nothing to say about the marked terms."""
    reason = pooled.estimates.reason * ~terms
    return replace(pooled, estimates=replace(pooled.estimates, reason=reason))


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

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
    >>> res = model.fit(times=5)
    >>> res.params["same(continent)"].round(1).tolist()
    [1.5, 1.2, 0.9, 0.4, 0.4]
    """

    def __init__(
        self, record: FitRecord, model: Model | None = None, workers: Workers | None = None
    ) -> None:
        super().__init__(record, workers)
        self.model, spec = model or public_object(record.model), record.spec
        self.method, self.cov_type, self.kernel = spec.method, spec.cov_type, spec.kernel
        self.small_sample, self.nobs = spec.small_sample, self._description.n_events

    def _usual_times(self) -> tuple[Array, list[str]]:
        """The times that the summary shows unasked, and a note if steps are left out."""
        axis, grid = self._description.axis, self.record.grid
        n_steps = len(axis.steps) if axis.stepped else 0
        is_panel = 0 < n_steps <= _PANEL_STEPS
        # Five points of a curve are plainly a choice, but five of a panel's steps look like all.
        looks_whole = is_panel or 0 < n_steps <= len(grid)
        if not is_panel:
            # The ends of the window are the least precise, so the shown times lie inside it.
            known = np.isfinite(self._estimates.params).sum(axis=1)
            grid = grid[known >= _WELL_KNOWN * known.max()]
            grid = grid[((np.arange(_CURVE_TIMES) + 0.5) * len(grid) / _CURVE_TIMES).astype(int)]
        shown = grid[starts_run(axis.step_at(grid))]
        note = f"The table over time has {len(shown)} of {n_steps:,} steps; times= shows others."
        return shown, [note] * (looks_whole and len(shown) < n_steps)

    def _curves(self, shown: Array) -> pd.DataFrame | None:
        """The estimates at a few times, indexed by (the time's name, term)."""
        description = self._description
        lasting = self.record.lasting
        constant = self._terms[:0] if lasting is None else self._terms[lasting.constant]
        if self.record.spec.is_static or len(constant) == len(self._terms):
            return None
        found = Estimates.stack([self._fit.estimates_at(time) for time in shown])
        index = pd.MultiIndex.from_product([list(map(description.name_time, shown)), self._terms])
        frame = table_frame(found, index, 0.05)
        return frame[~index.get_level_values(1).isin(constant)]

    def _overall(self, alpha: float) -> pd.DataFrame:
        """The rows of the terms that have one value for all times."""
        frame, lasting = table_frame(self._fit.overall(), self._terms, alpha), self.record.lasting
        if lasting is None:
            return frame
        return frame[lasting.constant if self._fit.holds_some else ~lasting.changes]

    def summary(
        self, alpha: float = 0.05, times: Times | None = None, rename: Renaming = None
    ) -> Summary:
        """The pooled mixing of a ``c_i:c_j`` term, the coefficients, and notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        times : int or array_like, optional
            The times at which to show the curves; by default five that have estimates, or
            every fitted step of a panel of up to twelve.
        rename : dict or callable, optional
            New names for terms, by their names in `params` or their labels in the summary.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> summary = res.summary(times=["2005-01-01"], rename={"same(continent)": "Homophily"})
        >>> "Homophily" in summary.as_latex()
        True
        """
        fit, description, spec = self._fit, self._description, self.record.spec
        shown, omitted = (
            self._usual_times() if times is None else (description.resolve_times(times), [])
        )
        curves, lasting, title = self._curves(shown), self.record.lasting, "Constant coefficients"
        notes = fit.notes(estimate_notes(description, spec, self.record.grid, self._estimates))
        if not fit.holds_some:
            pooled, title = fit.pooled(), fit.pooled_point().title
            if lasting is None or not lasting.constant.all():
                known = pooled if lasting is None else _without(pooled, lasting.changes)
                notes += filter(None, pooled_notes(description, spec, known))
        if self._terms.empty:
            notes.append("The formula has no terms; see node_effects() and baseline.")
        cells, alpha, tables = description.terms.cells, check_level(alpha), []
        rows = Rows(term_labels(list(self._terms), cells, rename), cells)
        for name, kept in fit.crossed_mixing().items():
            frame = mixing_frame(kept.blocks, kept.levels, None, alpha)
            tables += mixing_tables(name, frame, alpha)
        tables += coefficient_tables(title, self._overall(alpha), rows, alpha)
        if curves is not None:
            rows = rows.with_remarks(change_labels(self.record))
            tables, notes = tables + curve_tables(curves, rows), notes + omitted
        return fit_summary(fit.facts(), tables, notes)

    def wald_test_terms(self, skip_single: bool = False) -> WaldTestResults:
        """Test each whole term in the pooled fit, as `PointResults.wald_test_terms` does.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'same(continent)': 1}
        """
        return self.pooled().wald_test_terms(skip_single)

    def to_list(self) -> list[TableColumn]:
        """The pooled fit as one column of maketables' ``ETable``, which calls this."""
        return self.pooled().to_list()

    def report(self, path: FilePath, n_boot: int = 999, rng: Seed = 0) -> None:
        """Write one self-contained HTML page of findings, figures, the summary and the tests.

        Parameters
        ----------
        path : str or path
            Where to write.
        n_boot, rng
            For the tests. The default seed makes the page reproducible.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> model.fit(times=5).report("report.html", n_boot=99)
        """
        writable(path), check_count("n_boot", n_boot), as_generator(rng)
        gof, terms = cache(self.gof), self._description.terms
        trend = cache(lambda: self.test_trend(n_boot=n_boot, rng=rng))
        alike = cache(lambda: self.test_heterogeneity(n_boot=n_boot, rng=rng))
        crossed = list(self._fit.crossed_mixing())

        def ratios() -> list[str]:
            return ratio_findings(self._overall(0.05).drop(list(terms.cells), errors="ignore"))

        def mixing() -> list[str]:
            return [x for name in crossed for x in mixing_findings(name, self.mixing(name, True))]

        def mixing_figures() -> str:
            plots = [partial(self.plot_mixing, name, x) for name in crossed for x in (True, False)]
            return "".join(image(plot, "Observed over expected events by group") for plot in plots)

        def goodness() -> str:
            plot = partial(self._plot_gof, gof(), None, None)
            return gof().summary().as_html() + image(plot, "Observed against fitted counts")

        normalize = "activity" if terms.references and self.record.model.sample else "rate"
        plot_nodes = partial(self.plot_nodes, normalize=normalize)
        findings = [
            mixing,
            ratios,
            lambda: hypothesis_findings(trend()),
            lambda: hypothesis_findings(alike()),
            lambda: [gof().verdict],
        ]
        sections = {
            "Findings": lambda: sentences(findings),
            **({"Mixing": mixing_figures} if crossed else {}),
            "Coefficients": lambda: image(self.plot, "The coefficient curves"),
            "The busiest nodes": lambda: image(plot_nodes, "Node effects over time"),
            "The network": lambda: image(self.plot_network, "The network in four periods"),
            "Summary": lambda: self.summary().as_html(),
            "Trend test": lambda: trend().summary().as_html(),
            "Heterogeneity test": lambda: alike().summary().as_html(),
            "Goodness of fit": goodness,
        }
        write_report(path, self._description.formula, sections)

    def __repr__(self) -> str:
        terms, times = counted(len(self._terms), "term"), counted(len(self.record.grid), "time")
        events = counted(self.nobs, "event")
        return f"<DCCoxNetworkResults: {terms}, {times}, {events}; see summary()>"

    def remove_data(self) -> None:
        """Discard the events and the design. The model that you fitted keeps its own.

        The tables, simultaneous bands, `pooled`, `baseline`, default `node_effects`, `summary`
        and the curve plots are computed first and keep working.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> res.remove_data()
        >>> res.pooled().params.round(2).to_dict()
        {'same(continent)': 0.75}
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

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> res.save("fit.dcnet", remove_data=True)
        >>> dcnet.load("fit.dcnet")
        <DCCoxNetworkResults: 1 term, 5 times, 17,664 events; see summary()>
        """
        save(DCCoxNetworkResults(self._fit.without_data().record) if remove_data else self, path)


public_object.register(FitRecord, DCCoxNetworkResults)
