"""What maketables' ETable reads from one-time results."""

import sys

import pandas as pd

from dcnet._record.records import PointRecord
from dcnet._views.frames import estimate_frame

_STATS = {"N": "Events", "nodes": "Nodes", "effects": "Node effects", "se_type": "Covariance"}
_LIKELIHOOD = {"ll": "llf", "aic": "aic", "bic": "bic"}


def prefer_plug_in() -> None:
    """maketables asks its reader for statsmodels first, which would miss the rows above."""
    reader = getattr(sys.modules.get("maketables.extractors"), "StatsmodelsExtractor", None)
    if reader is not None and not hasattr(reader, "passes_on_dcnet"):
        accepts, reader.passes_on_dcnet = reader.can_handle, True
        reader.can_handle = lambda self, x: not isinstance(x, TableHooks) and accepts(self, x)


class TableHooks:
    """The plug-in attributes of maketables."""

    record: PointRecord

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = pd.Index(self.record.terms.names)
        at_95, at_90 = (estimate_frame(self.record.estimates, names, x) for x in (0.05, 0.1))
        table = at_95[["estimate", "std_err", "z", "pvalue", "lower", "upper"]]
        table = table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        return table.assign(ci90l=at_90["lower"], ci90u=at_90["upper"])

    def __maketables_stat__(self, key: str) -> object:
        if key in ("N", "events"):
            return self.record.nobs
        if key in _LIKELIHOOD:
            return getattr(self, _LIKELIHOOD[key], None)
        return self.record.facts.get(_STATS.get(key, ""))

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return _STATS | {"N": next(iter(self.record.facts))}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(_STATS)

    @property
    def __maketables_depvar__(self) -> str:
        return self.record.heading

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        kind = self.record.cov_type
        return {"vcov_type": kind, "clustervar": None if kind == "events" else kind}
