"""What maketables' ETable reads from one set of coefficients."""

import pandas as pd

from dcnet._record.records import PointRecord
from dcnet._views.frames import estimate_frame

_STATS = {"N": "Events", "nodes": "Nodes", "effects": "Node effects", "se_type": "Covariance"}


class TableColumn:
    """A plug-in for maketables, which would read anything with `params` as plain statsmodels."""

    def __init__(self, record: PointRecord, criteria: dict[str, float | None]) -> None:
        names, kind = pd.Index(record.terms.names), record.cov_type
        at_95, at_90 = (estimate_frame(record.estimates, names, x) for x in (0.05, 0.1))
        table = at_95[["estimate", "std_err", "z", "pvalue", "lower", "upper"]]
        table = table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        facts = {key: record.facts.get(name) for key, name in _STATS.items()}
        self.__maketables_coef_table__ = table.assign(ci90l=at_90["lower"], ci90u=at_90["upper"])
        counts = {"N": record.nobs, "events": record.nobs}
        self.__maketables_stat__ = (facts | criteria | counts).get
        self.__maketables_stat_labels__ = _STATS | {"N": next(iter(record.facts))}
        self.__maketables_default_stat_keys__ = list(_STATS)
        self.__maketables_depvar__ = record.heading
        cluster = None if kind == "events" else kind
        self.__maketables_vcov_info__ = {"vcov_type": kind, "clustervar": cluster}
