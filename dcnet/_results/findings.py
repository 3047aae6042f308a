"""The sentences with which the report opens."""

import pandas as pd

from dcnet._base.errors import first_few
from dcnet._presentation.labels import short
from dcnet._results.hypothesis import NetworkTestResults

_MOST_TERMS = 8


def _ratio(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.3g} (95% interval {lower:.3g} to {upper:.3g})"


def ratio_findings(pooled: pd.DataFrame) -> list[str]:
    """The pooled rate ratios of the first terms."""
    return [
        f"One unit of {short(str(x.Index))} multiplies a pair's rate by "
        f"{_ratio(x.ratio, x.ratio_lower, x.ratio_upper)}."
        for x in pooled.dropna(subset="ratio_lower")[:_MOST_TERMS].itertuples()
    ]


def mixing_findings(attribute: str, pooled: pd.DataFrame) -> list[str]:
    """How much each group meets itself."""
    own = pooled[[sender == receiver for sender, receiver in pooled.index]]["ratio"].dropna()
    ratios = ", ".join(f"{level} {x:.3g}" for (level, _), x in own.sort_values()[::-1].items())
    return [f"Events within each {attribute}, over what chance gives: {ratios}."] * bool(ratios)


def hypothesis_findings(test: NetworkTestResults) -> list[str]:
    """The verdict on each part, with what drives it."""
    sentences = []
    for part, row in test.parts.iterrows():
        details = test.details[test.details["part"] == part]
        found = details[details["pvalue"] <= 0.05].drop_duplicates("name")
        drivers = [
            f"{'the overall level' if x.kind == 'baseline' else short(str(x.name))} {x.direction}"
            for x in found.itertuples()
        ]
        verdict = "rejected" if drivers else "not rejected"
        sentence = f"That {row.null_hypothesis} is {verdict} (p = {details['pvalue'].min():.2g})"
        sentences.append(sentence + f": {first_few(drivers, 3, quote=False)}" * bool(drivers) + ".")
    return sentences
