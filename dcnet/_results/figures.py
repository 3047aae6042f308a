"""The figures of a fit: each method makes the frames that its drawing needs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dcnet._base.aliases import Ids, Names, Times
from dcnet._base.errors import InputError, first_few
from dcnet._presentation.labels import term_labels
from dcnet._presentation.plot_curves import plot_coefficients, plot_nodes
from dcnet._presentation.plot_gof import plot_gof
from dcnet._presentation.plot_mixing import plot_mixing_curves, plot_mixing_table
from dcnet._presentation.plot_network import plot_network
from dcnet._record.records import FitRecord
from dcnet._results.analyses.checks import Checks
from dcnet._results.analyses.memory import Memory
from dcnet._results.analyses.nodes import Nodes
from dcnet._results.analyses.prediction import Prediction
from dcnet._results.fit import Fit
from dcnet._results.gof import GoodnessOfFit
from dcnet._values.ids import find_ids
from dcnet._views.lasting import change_labels
from dcnet._views.network_view import Colouring, network_view
from dcnet._views.nodes import node_codes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panels = Axes | Iterable[Axes] | None

_BUSIEST, _STRAYS = 6, 3
_SCALES = {
    "rate": "log rate against the average node",
    "activity": "log total rate against the average node",
    "center": "effect less the mean effect",
    "reference": "effect against the reference node",
}
_SIDES = ("sender", "receiver")


def _by_step(record: FitRecord, frame: pd.DataFrame, *items: str) -> pd.DataFrame:
    """Rows by time and then by item, with each step once, under its own label."""
    times = record.model.description.label(record.grid).repeat(len(frame) // len(record.grid))
    return frame.assign(time=times).drop_duplicates(["time", *items])


def _fit_names(first: FitRecord, second: FitRecord) -> tuple[str, str]:
    """Name two fits by the first thing in which they differ."""
    others = Fit(second).facts()
    for name, value in Fit(first).facts().items():
        if others.get(name) != value:
            return f"{name.lower()}: {value}", f"{name.lower()}: {others.get(name)}"
    return "this fit", "other fit"


class Figures(Nodes, Checks, Memory, Prediction):
    """The plotting methods of the results.

    Each draws on `ax` (one Axes, or one for each panel), in `fig`, or in a new pyplot figure,
    and returns the figure.
    """

    def plot(
        self,
        terms: Names | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        pooled: bool = True,
        compare: Figures | None = None,
        labels: str | tuple[str, str] | Mapping[str, str] | None = None,
        ax: Panels = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the coefficient curves with their bands.

        A ``c_i:c_j`` term becomes a sender-by-receiver grid. Times with no estimate are shaded.

        Parameters
        ----------
        terms : str or list of str, optional
            Columns of `params`, or a whole ``c_i:c_j`` term; all by default.
        alpha, simultaneous
            As in `conf_int`.
        pooled : bool
            Whether to mark the pooled value.
        compare : DCCoxNetworkResults, optional
            A second fit, whose curves are overlaid on the terms of the same name.
        labels : str, (str, str) or dict, optional
            The legend's name for this fit, or for the two fits. A dictionary gives new names to
            terms, as `rename` does in `summary`.
        ax : Axes or array of Axes, optional
            One for each term.
        fig : Figure, optional
            A figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> figure = res.plot(labels={"same(continent)": "Homophily"})
        >>> figure.axes[0].get_title()
        'Homophily'
        """
        description, fits, fit_names = self._description, [self], ["estimate"]
        terms_of = description.terms
        if not (names := [terms_of.names[k] for k in description.term_positions(terms)]):
            raise InputError(
                "The formula has no terms to plot. plot_nodes() shows the node effects."
            )
        if compare is not None:
            if not isinstance(compare, Figures) or not set(compare.params) & set(names):
                raise InputError(
                    f"compare must be another fit with one of the terms {first_few(names)}."
                )
            own, others = change_labels(self.record), change_labels(compare.record)
            if unlike := [x for x in names if x in compare.params and own.get(x) != others.get(x)]:
                raise InputError(
                    f"The curves of {first_few(unlike)} have different zeros, as pair effects "
                    "leave only a change since the first time. Plot them apart."
                )
            fits, fit_names = [self, compare], list(_fit_names(self.record, compare.record))
        renamed: dict[str, str] = {}
        if isinstance(labels, Mapping):
            usual = term_labels(list(terms_of.names), terms_of.cells, None)
            new = term_labels(list(terms_of.names), terms_of.cells, labels, "labels")
            renamed = {name: text for name, text in new.items() if text != usual[name]}
        elif labels is not None:
            given = list(labels) if pd.api.types.is_list_like(labels) else [labels]
            if len(given) > 2:
                raise InputError(
                    f"labels has {len(given)} names. Give one for each fit, or a dictionary from "
                    "terms to their new names."
                )
            fit_names[: len(given)] = map(str, given)
        frames = [_by_step(x.record, x.summary_frame(alpha, simultaneous), "term") for x in fits]
        band = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
        legends = [f"{fit_names[0]}, {band}", *fit_names[1:]]
        constant = pd.Series(self._fit.overall().params if pooled else np.nan, self._terms)
        curves, changes = list(zip(legends, frames, strict=False)), change_labels(self.record)
        return plot_coefficients(
            curves, constant[names], terms_of.cells, terms_of.references, renamed, changes, ax, fig
        )

    def _busiest(self, sides: list[int]) -> list[Hashable]:
        sample, kept = self.record.model.sample, self.record.derived.node_effects
        counts = {k: sample.totals[k] if sample else kept[k].n_eff.sum(axis=0) for k in sides}
        totals = [pd.Series(own, self._description.nodes(k)) for k, own in counts.items()]
        if self._description.options.one_mode:
            totals = [sum(totals[1:], totals[0])]
        return [node for total in totals for node in total.nlargest(_BUSIEST // len(totals)).index]

    def plot_nodes(
        self,
        nodes: Ids = None,
        normalize: str = "rate",
        reference: Hashable = None,
        alpha: float = 0.05,
        ax: Panels = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the sender and receiver effects of some nodes, with pointwise bands.

        Parameters
        ----------
        nodes : id or list of ids, optional
            One panel for each; by default the six busiest.
        normalize, reference, alpha
            As in `node_effects`.
        ax, fig : optional
            One Axes for each node, or a figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> figure = res.plot_nodes(["China", "France"])
        >>> [ax.get_title() for ax in figure.axes]
        ['China', 'France']
        """
        description, options = self._description, self._description.options
        sides = [k for k in range(2 - options.undirected) if options.effects in ("both", _SIDES[k])]
        if not sides:
            raise InputError('effects="none" has no node effects to plot. See baseline.')
        known = description.nodes(sides[0]).append(description.nodes(sides[-1])).unique()
        chosen = known[node_codes(known, self._busiest(sides) if nodes is None else nodes)]
        curves = {}
        for side in sides:
            if len(own := chosen[find_ids(pd.Series(chosen), description.nodes(side)) >= 0]):
                frame = self.node_effects(_SIDES[side], own, normalize, reference, alpha)
                label = f"{description.side_names[side]} effect, {100 * (1 - alpha):g}% band"
                curves[side] = label, _by_step(self.record, frame.reset_index(), "node")
        scale = _SCALES[normalize]
        levels = dict.fromkeys(description.terms.references.values())
        if normalize != "activity" and levels:
            scale += f", in events with {' and '.join(levels)}"
        return plot_nodes(curves, list(chosen), scale, ax, fig)

    def plot_mixing(
        self,
        attribute: str | None = None,
        pooled: bool = False,
        alpha: float = 0.05,
        ax: Panels = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot how much more than chance each group meets each other.

        Parameters
        ----------
        attribute : str, optional
            A column of `nodes`; by default the first that the formula uses.
        pooled : bool
            Whether to draw one heat map, and not a grid of curves.
        alpha : float
            One minus the confidence level.
        ax, fig : optional
            One Axes for each pair of levels (or for the heat map), or a figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> figure = res.plot_mixing("continent", pooled=True)
        """
        if (attribute := attribute or self._description.first_attribute) is None:
            raise InputError("The formula uses no column of nodes. Name one: plot_mixing('group').")
        frame = self.mixing(attribute, pooled, alpha)
        if pooled:
            return plot_mixing_table(frame, attribute, ax, fig)
        curves = _by_step(self.record, frame.reset_index(), "sender", "receiver")
        band = f"{100 * (1 - alpha):g}% pointwise band"
        return plot_mixing_curves(curves, attribute, band, ax, fig)

    def plot_gof(self, nodes: Ids = None, ax: Panels = None, fig: Figure | None = None) -> Figure:
        """Plot observed against fitted cumulative counts, one line a node.

        Parameters
        ----------
        nodes : id or list of ids, optional
            The nodes to name; by default the three that stray furthest on each side.
        ax, fig : optional
            One Axes for each side, or a figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=1, bandwidth=float("inf"))
        >>> figure = res.plot_gof(["China"])
        >>> [ax.get_title() for ax in figure.axes]
        ['senders', 'receivers']
        """
        return self._plot_gof(self.gof(), nodes, ax, fig)

    def _plot_gof(self, gof: GoodnessOfFit, nodes: Ids, ax: Panels, fig: Figure | None) -> Figure:
        description, gaps = self._description, gof.largest_gaps().query("gap != 0")
        counts = dict(zip(description.side_names, (gof.senders, gof.receivers), strict=True))
        named = {side: gaps.loc[gaps["side"] == side, "node"][:_STRAYS] for side in counts}
        if nodes is not None:
            known = description.nodes(0).append(description.nodes(1)).unique()
            named = dict.fromkeys(counts, pd.Series(known[node_codes(known, nodes)]))
        return plot_gof(counts, named, gof.dispersion, ax, fig)

    def plot_network(
        self,
        color: Colouring = None,
        periods: Times = 4,
        max_nodes: int = 300,
        ax: Panels = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the network in consecutive periods, with nodes sized by their events.

        Parameters
        ----------
        color : str or pandas.Series, optional
            A column of `nodes`, or values indexed by node id. By default, the first node
            attribute in the formula.
        periods : int or list of times
            A number of equal periods, or their edges.
        max_nodes : int
            Only this many of the busiest nodes are drawn, and the figure says so.
        ax, fig : optional
            One Axes for each period, or a figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=1, bandwidth=float("inf"))
        >>> figure = res.plot_network(color="hub", periods=2)
        >>> figure.axes[0].get_title()
        '2000-01-01 to 2009-12-30'
        """
        sample = self.record.model.require_sample("plot_network()")
        view = network_view(self._description, sample, color, periods, max_nodes)
        return plot_network(view, ax, fig)
