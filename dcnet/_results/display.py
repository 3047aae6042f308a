"""What the kinds of result share: showing their summary, and being saved."""

from typing import Any, BinaryIO, Self

from statsmodels.iolib.summary import Summary

from dcnet._base.aliases import FilePath
from dcnet._record.records import Record
from dcnet._storage import load, reduced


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


class Saveable(ShowsSummary):
    """A result that is saved as its record, also by plain pickle."""

    record: Record

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self.record)

    @classmethod
    def load(cls, fname: FilePath | BinaryIO) -> Self:
        """Open saved results, as `dcnet.load` does.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=5)
        >>> res.save("fit.dcnet")
        >>> dcnet.DCCoxNetworkResults.load("fit.dcnet").params.equals(res.params)
        True
        """
        return load(fname)
