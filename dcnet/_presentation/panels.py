"""What the figures share: panels, time axes, curves with gaps, and legends."""

from __future__ import annotations

import math
import re
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._presentation.escape import plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As `fig`, this asks for a new figure that pyplot does not know.
OFFSCREEN: Any = object()
# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000"]
SMALL = 8


def figure_for(fig: Any, size: tuple[float, float]) -> Any:
    """The given figure, or a new one of this size."""
    from matplotlib.figure import Figure

    if fig is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    return Figure(size, layout="constrained") if fig is OFFSCREEN else fig


def given_axes(ax: Any, count: int) -> list[Axes]:
    """The user's axes, one for each panel."""
    axes = list(np.ravel(ax))
    if len(axes) < count:
        raise InputError(
            f"This figure has {count} panels and ax has {len(axes)}. Pass that many axes, "
            "choose fewer panels, or pass fig=."
        )
    return axes[:count]


def panels(count: int, ax: Any, fig: Any, size: tuple[float, float]) -> tuple[Any, list[Axes]]:
    """The figure and one Axes for each panel, each of the given size."""
    if ax is not None:
        axes = given_axes(ax, count)
        return axes[0].figure, axes
    rows, columns = grid_shape(count)
    fig = figure_for(fig, (max(size[0] * columns, 5.5), size[1] * rows + 0.6))
    grid = fig.add_gridspec(rows, columns)
    return fig, [fig.add_subplot(grid[k]) for k in range(count)]


def grid_shape(count: int) -> tuple[int, int]:
    columns = 2 if count == 4 else min(count, 3)
    return math.ceil(count / columns), columns


def title(ax: Axes, text: Any, width: int = 38) -> None:
    lines = textwrap.wrap(str(text), width, break_on_hyphens=False)
    ax.set_title(plot_text("\n".join(lines)), fontsize=9)


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL)


def level_line(ax: Axes, level: float, **style: Any) -> None:
    """A horizontal line. `axhline` would rescale every panel that shares this one's axes."""
    from matplotlib.lines import Line2D

    ax.add_line(Line2D([0, 1], [level, level], transform=ax.get_yaxis_transform(), **style))


def freeze(fig: Any) -> None:
    """Spare matplotlib from working out the ticks of a finished figure again and again.

    It does so for each label, title and spine that it places.
    """
    from matplotlib import dates, ticker

    for ax in fig.axes:
        if isinstance(formatter := ax.xaxis.get_major_formatter(), dates.ConciseDateFormatter):
            fixed = ticker.FixedFormatter(formatter.format_ticks(ticks := ax.get_xticks()))
            fixed.set_offset_string(formatter.get_offset())
            ax.xaxis.set_major_locator(ticker.FixedLocator(ticks))
            ax.xaxis.set_major_formatter(fixed)
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)
        for spine in ax.spines.values():
            spine.set_in_layout(False)


def time_values(times: pd.Index) -> Array:
    """Times as matplotlib draws them: dates on the local clock, durations in days."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy()
    if isinstance(times, pd.TimedeltaIndex):
        times = times / pd.Timedelta(days=1)
    return np.asarray(times)


def time_axis(ax: Axes, times: pd.Index, small: bool = False) -> None:
    """Ticks that do not collide, and a name below the last row of panels that are not `small`."""
    from matplotlib import dates, ticker

    tidy(ax)
    ax.margins(x=0)
    most, is_date = 4 if small else 5, time_values(times).dtype.kind == "M"
    if is_date:
        locator = dates.AutoDateLocator(minticks=2, maxticks=most)
        locator.intervald[dates.YEARLY] = [1, 2, 4, 5, 8, 10, 20, 40, 50, 100, 200, 500]
        locator.intervald[dates.MONTHLY] = [1, 2, 3, 4, 6, 12]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        whole = np.ptp(time_values(times)) >= most
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2)
        )
    ax.xaxis.get_offset_text().set_fontsize(SMALL)
    if not small and (ax.get_subplotspec() is None or ax.get_subplotspec().is_last_row()):  # type: ignore[union-attr]
        name = "date" if is_date else "days" if isinstance(times, pd.TimedeltaIndex) else "time"
        ax.set_xlabel(name, fontsize=SMALL)


@dataclass(frozen=True)
class Curve:
    """Estimates with a band; NaN where there is none."""

    times: pd.Index
    estimate: Array
    lower: Array
    upper: Array

    @classmethod
    def by(cls, frame: pd.DataFrame, item: str) -> dict[Any, Curve]:
        """The curve of each item in a tidy frame."""
        return {
            name: cls(pd.Index(rows["time"]), *rows[["estimate", "lower", "upper"]].to_numpy().T)
            for name, rows in frame.groupby(item, sort=False, observed=True)
        }

    def draw(self, ax: Axes, color: str, label: str, style: str = "-") -> None:
        x, known = time_values(self.times), np.isfinite(self.estimate)
        if x.dtype.kind == "M" and not ax.xaxis.have_units():
            # Each panel that learnt of dates after the first was drawn would rescale them all.
            for other in ax.get_shared_x_axes().get_siblings(ax):
                other.xaxis.update_units(x)
        ax.fill_between(x, self.lower, self.upper, where=known, color=color, alpha=0.2, linewidth=0)  # type: ignore[arg-type]
        ax.plot(x, self.estimate, style, color=color, linewidth=1.4, label=plot_text(label))
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        if alone.any():  # a line needs two points
            ax.vlines(x[alone], self.lower[alone], self.upper[alone], color=color, alpha=0.4)
            ax.plot(x[alone], self.estimate[alone], ".", color=color)

    def shade_gaps(self, ax: Axes, missing: Array) -> None:
        x = time_values(self.times)
        edges = np.concatenate([x[:1], x[:-1] + (x[1:] - x[:-1]) / 2, x[-1:]])
        changes = np.flatnonzero(np.diff(np.r_[0, missing, 0])).reshape(-1, 2)
        for first, stop in changes:
            ax.axvspan(
                edges[first], edges[stop], color="0.92", linewidth=0, zorder=0, label="no estimate"
            )


def legend(fig: Any, axes: list[Axes], own_figure: bool, handles: list[Any] | None = None) -> None:
    """One legend for all panels: below a figure that they fill, otherwise in the first panel."""
    if handles is None:
        drawn = {str(x.get_label()) or "_": x for ax in axes for x in (*ax.lines, *ax.patches)}
        handles = [x for label, x in drawn.items() if not re.fullmatch(r"_(child\d+)?", label)]
    # matplotlib hides labels that start with an underscore.
    labels = [re.sub("^_", " _", handle.get_label()) for handle in handles]
    fills_figure = own_figure or 1 < len(axes) == len(fig.axes)
    style: dict[str, Any] = {"frameon": False, "fontsize": SMALL}
    if fills_figure and fig.get_constrained_layout():
        fig.legend(handles, labels, loc="outside lower center", ncols=min(len(handles), 6), **style)
    else:
        axes[0].legend(handles, labels, **style)
