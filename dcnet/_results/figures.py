"""The figures and the report of a fit. matplotlib is imported when the first is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Figures:
    """The plotting methods of the results.

    Each draws on `ax` (one Axes, or one for each panel), in `fig`, or in a new pyplot figure,
    and returns the figure.
    """

    def plot(
        self: Any,
        terms: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        pooled: bool = True,
        compare: Any = None,
        labels: tuple[str, str] | None = None,
        ax: Any = None,
        fig: Any = None,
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
        labels : (str, str), optional
            The legend's names for the two fits.
        ax : Axes or array of Axes, optional
            One for each term.
        fig : Figure, optional
            A figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dcnet._presentation.plot_curves import plot_coefficients

        return plot_coefficients(self, terms, alpha, simultaneous, pooled, compare, labels, ax, fig)

    def plot_nodes(
        self: Any,
        nodes: Any = None,
        normalize: str = "rate",
        reference: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        fig: Any = None,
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
        """
        from dcnet._presentation.plot_curves import plot_nodes

        return plot_nodes(self, nodes, normalize, reference, alpha, ax, fig)

    def plot_gof(self: Any, nodes: Any = None, ax: Any = None, fig: Any = None) -> Figure:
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
        """
        from dcnet._presentation.plot_gof import plot_gof

        return plot_gof(self, nodes, ax, fig)

    def plot_network(
        self: Any,
        color: Any = None,
        periods: Any = 4,
        max_nodes: int = 300,
        ax: Any = None,
        fig: Any = None,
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
        """
        from dcnet._presentation.plot_network import plot_network

        return plot_network(self, color, periods, max_nodes, ax, fig)

    def report(self: Any, path: Any, n_boot: int = 999, rng: Any = 0) -> None:
        """Write one self-contained HTML page with the summary, the tests and the figures.

        Parameters
        ----------
        path : str or path
            Where to write.
        n_boot, rng
            For the tests. The default seed makes the page reproducible.
        """
        from dcnet._presentation.report import write_report

        write_report(self, path, n_boot, rng)
