"""The figure of docs/validation.md."""

import numpy as np
from matplotlib.figure import Figure

from tests.report import DOCS
from tests.studies import hypotheses


def draw_figure(run):
    figure = Figure(figsize=(7.5, 3.3), layout="constrained")
    trend, outlier = figure.subplots(1, 2)
    trends = [run(hypotheses.trend_fit, 100, *level) for level in hypotheses.TRENDS[100]]
    outliers = [run(hypotheses.outlier_fit, 100, c) for c in hypotheses.OUTLIERS[100]]
    for name, color in zip(("paper", "default"), ("C0", "C1"), strict=True):
        for part, style in (("nodes", "o-"), ("coef", "s--")):
            shares = [one[f"{name} {part}"].mean() for one in trends]
            trend.plot(
                [c1 for c1, _ in hypotheses.TRENDS[100]],
                shares,
                style,
                color=color,
                label=f"{name}, {part}",
            )
        outlier.plot(
            hypotheses.OUTLIERS[100],
            [one[f"{name} sender"].mean() for one in outliers],
            "o-",
            label=name,
        )
    trend.set(title="Trend tests: share rejected", xlabel="c1 = 2 c2")
    outlier.set(title="Sender test: share rejected", xlabel="c", ylim=(0, 1.03))
    for ax in figure.axes:
        ax.legend(frameon=False, fontsize=8)
    trend.set_ylim(0, 1.25)  # room for the legend above the curves
    trend.set_yticks(np.linspace(0, 1, 6))
    trend.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")
    figure.savefig(DOCS / "figures" / "validation.png", dpi=100)
