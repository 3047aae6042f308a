"""Showing a result through its summary."""

from __future__ import annotations

from statsmodels.iolib.summary import Summary


class ShowsSummary:
    """A result that a notebook displays as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class PrintsSummary(ShowsSummary):
    """A result that also prints as its summary."""

    def __str__(self) -> str:
        return self.summary().as_text() + "\n"
