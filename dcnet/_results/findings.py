"""The sentences with which the report opens."""

import pandas as pd

from dcnet._base.errors import counted, first_few
from dcnet._presentation.labels import short
from dcnet._results.hypothesis import NetworkTestResults

_MOST_TERMS = 8


def _ratio(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.3g} (95% interval {lower:.3g} to {upper:.3g})"


def ratio_findings(pooled: pd.DataFrame) -> list[str]:
    """The pooled rate ratios of the first terms, and how many that leaves out."""
    shown = pooled.dropna(subset="ratio_lower")[:_MOST_TERMS]
    rest = len(pooled) - len(shown)
    return [
        f"One unit of {short(str(x.Index))} multiplies a pair's rate by "
        f"{_ratio(x.ratio, x.ratio_lower, x.ratio_upper)}."
        for x in shown.itertuples()
    ] + [f"See the summary for {counted(rest, 'term')} not described here."] * bool(rest)


def mixing_findings(attribute: str, pooled: pd.DataFrame) -> list[str]:
    """How much each group meets itself."""
    own = pooled[[sender == receiver for sender, receiver in pooled.index]]["ratio"]
    ratios = ", ".join(
        f"{level} {'no estimate' if pd.isna(x) else format(x, '.3g')}"
        for (level, _), x in own.sort_values(ascending=False).items()
    )
    return [f"Events within each {attribute}, over what chance gives: {ratios}."] * bool(ratios)


def hypothesis_findings(test: NetworkTestResults) -> list[str]:
    """The verdict on each part as a test of its own, with what drives it."""
    sentences = []
    for part, row in test.parts.iterrows():
        details = test.details[test.details["part"] == part]
        # The details' p-values are multiplied by the number of parts.
        found = details[details["pvalue"] <= 0.05 * len(test.parts)].drop_duplicates("name")
        drivers = [
            f"{'the overall level' if x.kind == 'baseline' else short(str(x.name))} {x.direction}"
            for x in found.itertuples()
        ]
        verdict = "rejected" if row.pvalue <= 0.05 else "not rejected"
        sentence = f"That {row.null_hypothesis} is {verdict} (p = {row.pvalue:.3g})"
        sentences.append(sentence + f": {first_few(drivers, 3, quote=False)}" * bool(drivers) + ".")
    return sentences
