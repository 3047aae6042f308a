"""The choices that define a fit, and the thresholds for thin terms and nodes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

from dcnet._base.errors import InputError
from dcnet._fitting.kernels import SHAPES, Weighting, weighting_at
from dcnet._fitting.solver import Control
from dcnet._time.axis import Axis

BASELINES = ("smooth", "common", "sender")
MIN_TERM_EVENTS = 3.0
MIN_NODE_EVENTS = 1.0
# An estimate with fewer degrees of freedom is flagged: under five dyads carry its variance.
FEW_DYADS = 10.0
_MOST_CELLS = 100_000


class Reason(IntEnum):
    """Why a term has no estimate. Saved fits hold these numbers."""

    NONE = 0
    FEW_EVENTS = 1
    CONSTANT = 2  # the term does not vary among the pairs near the time
    BUILDING = 3  # its correction fails while history builds up
    MOVING = 4  # its correction fails, as its information lies away from the time
    UNCORRECTED = 5  # one of those two, in a fit of format 1 or 2
    ABSORBED = 6  # by Cox's baseline
    TIED = 7  # the pair effects absorb it
    NO_ORIGIN = 8  # it is a change since a time that has no estimate
    UNSTABLE = 9  # its correction for thin pairs fails


@dataclass(frozen=True)
class Spec:
    """How to estimate. Bandwidths are in internal time units.

    `damping` says how node effects take a thin term's correction; fits of format 1 have "ridge".
    """

    h_nodes: float
    h_coef: float
    kernel: str = "gaussian"
    method: str = "profile"
    cov_type: str = "dyad"
    bias_correction: bool = True
    small_sample: bool = False
    control: Control = field(default_factory=Control)
    damping: str = "fade"
    baseline: str = "smooth"

    @property
    def spread(self) -> float:
        """The kernel's standard deviation at a bandwidth of one."""
        return SHAPES[self.kernel].spread

    @property
    def is_poisson(self) -> bool:
        """Whether inference takes the events for independent."""
        return self.cov_type == "events"

    @property
    def by_groups(self) -> bool:
        """Whether inference allows for events that come in groups."""
        return self.cov_type == "group"

    @property
    def has_ticks(self) -> bool:
        """Whether the baseline is Cox's, free at each time with events."""
        return self.baseline != "smooth"

    @property
    def smooth(self) -> Spec:
        return replace(self, baseline="smooth")

    def cell_count(self, axis: Axis, width: float) -> int:
        """How many cells of two standard deviations of a kernel cover the window."""
        count = math.ceil((axis.window[1] - axis.window[0]) / (2 * self.spread * width) - 1e-6)
        if count > _MOST_CELLS:
            raise InputError(
                f"The bandwidth is so narrow that this would take {count:,} fits or more to cover "
                "the window. Use a wider bandwidth, or a shorter window=."
            )
        return max(count, 1)

    @property
    def is_static(self) -> bool:
        """Whether nothing varies in time."""
        return min(self.h_nodes, self.h_coef) == float("inf")

    def for_nodes(self, time: float, axis: Axis) -> Weighting:
        return weighting_at(self.kernel, time, self.h_nodes, axis)

    def for_coefficients(self, time: float, axis: Axis) -> Weighting:
        return weighting_at(self.kernel, time, self.h_coef, axis)
