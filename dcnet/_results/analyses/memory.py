"""The test of memory."""

from dcnet._results.analyses.points import Points


class Memory(Points):
    """The test of memory."""
