"""Choosing and labelling the parts of the trend and heterogeneity tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet._description import Description
from dcnet._errors import (
    InputError,
    as_generator,
    check_count,
    check_option,
    counted,
    first_few,
    suggestion,
    warn,
)
from dcnet._estimation.kernels import cell_edges
from dcnet._estimation.sample import Sample
from dcnet._estimation.spec import Spec
from dcnet._fit_options import resolve_times
from dcnet._inference.count_tests import heterogeneity, n_test_cells, node_trend
from dcnet._inference.curves import coefficient_trend
from dcnet._inference.maxima import Evidence
from dcnet._inference.paper_tests import paper_heterogeneity, paper_node_trend, trend_reference
from dcnet._parallel import Workers
from dcnet._results.hypothesis import NetworkTestResults, Part
from dcnet._typing import Array

_PAPER_CELLS = 10
_POISSON = (
    "The node tests assume Poisson noise. Bursts within pairs make them reject too often; "
    "gof() measures that overdispersion."
)
_ONE_MULTIPLIER = (
    "The paper's draws give each pair one multiplier, so its tests reject too seldom where pairs "
    'have several events within a bandwidth. method="profile" does not.'
)


def term_positions(description: Description, terms: Any) -> Array:
    """The positions of named columns, or of all columns of a named ``c_i:c_j`` term."""
    names, cells = description.terms.names, description.terms.cells
    if terms is None:
        return np.arange(len(names))
    positions = []
    for wanted in [terms] if isinstance(terms, str) else terms:
        found = [k for k, name in enumerate(names) if wanted in (name, cells.get(name, [None])[0])]
        if not found:
            raise InputError(
                f"{wanted!r} is not a term of the fit.{suggestion(wanted, names)} "
                f"The terms are {first_few(names)}."
            )
        positions += found
    if not positions:
        raise InputError("terms is empty. Name at least one term, or leave it out for all.")
    return np.array(list(dict.fromkeys(positions)))


@dataclass(frozen=True)
class Tester:
    """Runs the tests of one fit."""

    description: Description
    spec: Spec
    workers: Workers

    @property
    def sample(self) -> Sample:
        return self.workers.shared

    def _times(self, times: Any) -> Array:
        if times is not None:
            return resolve_times(times, self.description)
        sample, spec = self.sample, self.spec
        count = (
            _PAPER_CELLS
            if spec.method == "paper"
            else n_test_cells(sample, spec, min(spec.h_nodes, spec.h_coef))
        )
        return self.description.labels.clock.nameable(
            cell_edges(sample.window, count)[1:-1], sample.window
        )

    def trend(
        self, which: Any, times: Any, terms: Any, n_boot: Any, rng: Any
    ) -> NetworkTestResults:
        """Test that coefficients, node effects or both are constant."""
        check_option("which", which, ("all", "coef", "nodes"))
        n_boot, rng = check_count("n_boot", n_boot), as_generator(rng)
        sample, spec, is_paper = self.sample, self.spec, self.spec.method == "paper"
        grid, chosen = self._times(times), term_positions(self.description, terms)
        if len(grid) < 2:
            raise InputError("A trend test compares times, so times must give at least two.")
        static = "bandwidth=np.inf holds them constant. Refit with a finite bandwidth"
        obstacles = {
            "coef": "the formula has none. Add a term"
            if sample.n_terms == 0
            else static
            if np.isinf(spec.h_coef)
            else None,
            "nodes": 'method="paper" defines no test for effects="none". Use method="profile"'
            if is_paper and not sample.sides
            else static
            if np.isinf(spec.h_nodes)
            else None,
        }
        wanted = [name for name in obstacles if which in ("all", name) and obstacles[name] is None]
        if not wanted:
            name = "coef" if which == "coef" else "nodes"
            subject = {"coef": "coefficients", "nodes": "node effects"}[name]
            raise InputError(f"There is no trend in the {subject} to test: {obstacles[name]}.")
        found: dict[str, tuple[str, Evidence | None]] = {}
        notes = []
        if "coef" in wanted:
            subject = "every coefficient" if terms is None else "each chosen coefficient"
            evidence = coefficient_trend(self.workers, sample, grid, spec, chosen, n_boot, rng)
            found["coef"] = f"{subject} is constant over time", evidence
        if "nodes" in wanted:
            evidence = (paper_node_trend if is_paper else node_trend)(
                self.workers, sample, grid, spec, n_boot, rng
            )
            subject = (
                "every node effect, with the overall level," if sample.sides else "the baseline"
            )
            found["nodes"] = f"{subject} is constant over time", evidence
            notes.append(_POISSON)
            if is_paper and sample.effects == "both":
                reference = self.description.labels.receivers[[trend_reference(sample, grid, spec)]]
                notes.append(f"Node effects are relative to the receiver {first_few(reference)}.")
        return self._result("Trend test", found, grid, notes)

    def heterogeneity(self, which: Any, times: Any, n_boot: Any, rng: Any) -> NetworkTestResults:
        """Test that senders, receivers or both share one effect."""
        check_option("which", which, ("all", "sender", "receiver"))
        n_boot, rng = check_count("n_boot", n_boot), as_generator(rng)
        sample, spec, grid = self.sample, self.spec, self._times(times)
        sides = {"sender": (0,), "receiver": (1,), "all": sample.sides or (0, 1)}[which]
        found: dict[str, tuple[str, Evidence | None]] = {}
        for side in (0,) if sample.undirected else sides:
            name = self.description.side_names[side]
            if spec.method != "paper":
                evidence: Evidence | None = heterogeneity(
                    self.workers, sample, grid, spec, side, n_boot, rng, times is None
                )
            elif side in sample.sides:
                evidence = paper_heterogeneity(self.workers, sample, grid, spec, side, n_boot, rng)
            else:
                raise InputError(
                    f'method="paper" compares fitted {name} effects, and effects='
                    f'{sample.effects!r} has none. Use method="profile" or effects="both".'
                )
            found[name] = f"all {name}s have the same effect at each time", evidence
        notes = [_POISSON]
        if spec.method == "paper" and 1 in sides:
            notes.append("As in the paper, the receivers' test leaves out the last node.")
        return self._result("Heterogeneity test", found, grid, notes)

    def _result(
        self,
        title: str,
        found: dict[str, tuple[str, Evidence | None]],
        times: Array,
        notes: list[str],
    ) -> NetworkTestResults:
        parts, problems = [], []
        for name, (null, evidence) in found.items():
            if evidence is None or np.isnan(evidence.statistic).all():
                problems.append(
                    f"Part {name!r} could not be tested: it has too few events or no converged fit."
                )
                continue
            parts.append(Part(name, null, self._details(name, evidence, times), evidence.draws))
            if evidence.omitted:
                problems.append(
                    f"Part {name!r} leaves out {counted(evidence.omitted, 'time')} with no "
                    "events or no converged fit."
                )
            if n_thin := np.isnan(evidence.statistic).sum():
                notes.append(
                    f"Part {name!r} has no statistic for {n_thin:,} of "
                    f"{len(evidence.statistic):,} rows of details: thin, silent or reference ones."
                )
        if not parts:
            raise InputError(f"{' '.join(problems)} Try other times or a wider bandwidth.")
        if self.spec.method == "paper":
            notes.append(_ONE_MULTIPLIER)
        if problems:
            warn(" ".join(problems), EstimationWarning)
        return NetworkTestResults(
            title, parts, self.description.labels.clock.to_index(times), problems + notes
        )

    def _details(self, part: str, evidence: Evidence, times: Array) -> pd.DataFrame:
        description, labels = self.description, self.description.labels
        kind, name = (
            np.empty(len(evidence.item), dtype=object),
            np.empty(len(evidence.item), dtype=object),
        )
        others = (
            ("term", description.terms.names) if part == "coef" else ("baseline", ("baseline",))
        )
        sources = {
            0: (description.side_names[0], labels.senders),
            1: (description.side_names[1], labels.receivers),
            -1: others,
        }
        for side, (label, names) in sources.items():
            rows = evidence.side == side
            kind[rows], name[rows] = label, np.asarray(names, dtype=object)[evidence.item[rows]]
        index, known = labels.clock.to_index(times), np.isfinite(evidence.statistic)
        when = [*evidence.when, np.full(len(kind), -1)]
        first, second = (index[positions].where(known & (positions >= 0)) for positions in when[:2])
        return pd.DataFrame(
            {
                "part": part,
                "kind": kind,
                "name": name,
                "statistic": evidence.statistic,
                "time": first,
                "other_time": second,
            }
        )
