"""Choosing and labelling the parts of the trend and heterogeneity tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet._base.aliases import Array, Names, Seed, Times
from dcnet._base.errors import (
    InputError,
    as_generator,
    check_count,
    check_flag,
    check_option,
    counted,
    first_few,
    warn,
)
from dcnet._base.parallel import Workers
from dcnet._estimation.directions import families
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._hypotheses import paper_maxima, poisson_nodes
from dcnet._hypotheses.cells import FEWEST_CELLS, Cells, resolving_count
from dcnet._hypotheses.coefficient_trend import coefficient_trend
from dcnet._hypotheses.heterogeneity import heterogeneity
from dcnet._hypotheses.maxima import Evidence
from dcnet._hypotheses.node_trend import node_trend
from dcnet._record.description import Description
from dcnet._results.hypothesis import NetworkTestResults, Part
from dcnet._views.blocks import crossed_levels

_PAPER_CELLS = 10
_POISSON = (
    'Under cov_type="events" the node tests assume Poisson noise. Bursts within pairs make them '
    "reject too often; gof() measures that overdispersion."
)
_BY_PAIRS = (
    "The node tests allow any dependence within a pair. A message to many people still counts as "
    "many separate findings about its sender."
)
_ONE_MULTIPLIER = (
    "The paper's draws give each pair one multiplier, so its tests reject too seldom where pairs "
    'have several events within a bandwidth. method="profile" does not.'
)


@dataclass(frozen=True)
class _Finding:
    """One part's null and evidence, the times that it compared and the names of its terms."""

    null: str
    evidence: Evidence | None
    times: Array
    terms: tuple[str, ...] = ()


@dataclass(frozen=True)
class HypothesisRunner:
    """Runs the tests of one fit. `history` marks the terms that feed on events.

    The workers' sample holds any pair effects, but not the coefficients of the `constant` terms.
    """

    description: Description
    spec: Spec
    workers: Workers
    history: Array
    constant: Array

    @property
    def sample(self) -> Sample:
        return self.workers.shared

    @cached_property
    def _by_types(self) -> Workers:
        """The node tests read all covariates from slots, where degrees are not."""
        if self.sample.design.degrees is None:
            return self.workers
        return Workers(
            self.sample.with_spells_as_types(), self.workers.n_jobs, self.workers.progress
        )

    @property
    def _assumption(self) -> str:
        return _POISSON if self.spec.is_poisson else _BY_PAIRS

    def _grid(self, given: Array | None) -> Array:
        """The times of the tests that weight events by kernels."""
        if given is not None:
            return given
        sample, spec, count = self.sample, self.spec, _PAPER_CELLS
        if spec.method != "paper":
            width = min(spec.h_nodes, spec.h_coef)
            count = resolving_count(sample, spec, width, poisson_nodes.FEWEST_CELLS)
        if sample.axis.stepped:
            return sample.axis.middles(count)
        return self.description.labels.clock.nameable(sample.axis.edges(count)[1:-1], sample.window)

    def _cells(self, given: Array | None, width: float, default: Cells) -> Cells:
        return default if given is None else Cells.around(self.sample, self.spec, given, width)

    def trend(
        self,
        which: str,
        times: Times | None,
        terms: Names | None,
        n_boot: int,
        seed: Seed,
        relative: bool,
    ) -> NetworkTestResults:
        """Test that coefficients, node effects or both are constant."""
        check_option("which", which, ("all", "coef", "nodes"))
        n_boot, rng = check_count("n_boot", n_boot), as_generator(seed)
        given = None if times is None else self.description.resolve_times(times)
        chosen, relative = self.description.term_positions(terms), check_flag("relative", relative)
        if terms is None and not self.constant.all():
            chosen = chosen[~self.constant]
        if len(np.unique(self.sample.axis.step_at(self._grid(given)))) < 2:
            raise InputError("A trend test compares times, so times must give at least two.")
        wanted, found, notes = self._trend_parts(which, relative), {}, []
        if "coef" in wanted:
            subject = "every coefficient" if terms is None else "each chosen coefficient"
            subject += " that may vary" * (terms is None and len(chosen) < len(self.constant))
            found["coef"] = self._coefficient_trend(subject, given, chosen, n_boot, rng)
        if "nodes" in wanted:
            found["nodes"] = self._node_trend(given, relative, n_boot, rng)
            notes.append(self._assumption)
            if self.spec.method == "paper" and self.sample.effects == "both":
                node = paper_maxima.trend_reference(self.sample, self._grid(given), self.spec)
                reference = self.description.labels.receivers[[node]]
                notes.append(f"Node effects are relative to the receiver {first_few(reference)}.")
            elif self.sample.sides and not relative and self.spec.method != "paper":
                notes.append(
                    "A change in the overall level counts as a trend in the nodes. relative=True "
                    "leaves that level free, and tests the nodes' shares."
                )
        return self._result("Trend test", found, notes)

    def _trend_parts(self, which: str, relative: bool) -> list[str]:
        """The parts that are asked for and that the fit has."""
        sample, spec, obstacles = self.sample, self.spec, {}
        static = "bandwidth=np.inf holds them constant. Refit with a finite bandwidth"
        if sample.n_terms == 0:
            obstacles["coef"] = "the formula has none. Add a term"
        elif np.isinf(spec.h_coef):
            obstacles["coef"] = static
        if spec.method == "paper" and relative and which != "coef":
            raise InputError('method="paper" defines no relative test. Use method="profile".')
        if spec.method == "paper" and not sample.sides:
            obstacles["nodes"] = (
                'method="paper" defines no test for effects="none". Use method="profile"'
            )
        elif relative and not sample.sides:
            obstacles["nodes"] = (
                'effects="none" has only the level, which relative=True leaves free'
            )
        elif np.isinf(spec.h_nodes):
            obstacles["nodes"] = static
        wanted = [x for x in ("coef", "nodes") if which in ("all", x) and x not in obstacles]
        if not wanted:
            name = "coef" if which == "coef" else "nodes"
            subject = {"coef": "coefficients", "nodes": "node effects"}[name]
            raise InputError(f"There is no trend in the {subject} to test: {obstacles[name]}.")
        return wanted

    def _coefficient_trend(
        self, subject: str, given: Array | None, chosen: Array, n_boot: int, rng: Generator
    ) -> _Finding:
        sample, spec, terms = self.sample, self.spec, self.description.terms
        null = f"{subject} is constant over time"
        if spec.method == "paper":
            grid = self._grid(given)
            evidence = paper_maxima.paper_coefficient_trend(
                self.workers, sample, grid, spec, chosen, n_boot, rng
            )
            return _Finding(null, evidence, grid, tuple(terms.names[k] for k in chosen))
        # Node effects are constant within a cell, so the cells follow their bandwidth.
        count = resolving_count(sample, spec, max(spec.h_nodes, spec.h_coef * spec.has_ticks))
        cells = Cells.equally_busy(sample, count)
        if sample.rich_panel:
            cells = Cells.equal(sample, len(sample.axis.steps)).with_events(sample)
        cells = self._cells(given, spec.h_coef, cells)
        rows = families(terms.names, terms.crosses, np.isin(np.arange(sample.n_terms), chosen))
        evidence = coefficient_trend(
            self.workers, sample, cells, spec, rows, self.constant, n_boot, rng
        )
        return _Finding(null, evidence, cells.times, tuple(x for row in rows for x in row.names))

    def _node_trend(
        self, given: Array | None, relative: bool, n_boot: int, rng: Generator
    ) -> _Finding:
        workers, spec, times = self._by_types, self.spec.smooth, self._grid(given)
        sample = workers.shared
        if spec.method == "paper":
            evidence = paper_maxima.paper_node_trend(workers, sample, times, spec, n_boot, rng)
        elif spec.is_poisson:
            evidence = poisson_nodes.poisson_node_trend(
                workers, sample, times, spec, relative, n_boot, rng
            )
        else:
            count = resolving_count(sample, spec, spec.h_nodes)
            default = (Cells.equally_busy if relative else Cells.equal)(sample, count)
            cells = self._cells(given, spec.h_nodes, default)
            evidence = node_trend(
                workers, sample.unit_free(), cells, spec, relative, self.history, n_boot, rng
            )
            times = cells.times
        level = "relative to" if relative else "with"
        subject = (
            f"every node effect, {level} the overall level," if sample.sides else "the baseline"
        )
        return _Finding(f"{subject} is constant over time", evidence, times)

    def heterogeneity(
        self, which: str, times: Times | None, n_boot: int, seed: Seed
    ) -> NetworkTestResults:
        """Test that senders, receivers or both share one effect."""
        check_option("which", which, ("all", "sender", "receiver"))
        self.description.refuse_ties(
            "test_heterogeneity()",
            "they absorb each node's level. test_trend('nodes', relative=True) asks whether the "
            "nodes change alike",
        )
        n_boot, rng = check_count("n_boot", n_boot), as_generator(seed)
        given = None if times is None else self.description.resolve_times(times)
        sides = {"sender": (0,), "receiver": (1,), "all": self.sample.sides or (0, 1)}[which]
        found = {
            self.description.side_names[side]: self._alike(side, given, n_boot, rng)
            for side in ((0,) if self.sample.undirected else sides)
        }
        notes = [self._assumption]
        if self.spec.method == "paper" and 1 in sides:
            notes.append("As in the paper, the receivers' test leaves out the last node.")
        if not self.spec.is_poisson and self.sample.n_terms:
            notes.append(
                "Pairs are compared only with pairs of like covariates, so a difference between "
                "whole groups of the formula can go unseen."
            )
        return self._result("Heterogeneity test", found, notes)

    def _alike(self, side: int, given: Array | None, n_boot: int, rng: Generator) -> _Finding:
        workers, spec, times = self._by_types, self.spec.smooth, self._grid(given)
        sample = workers.shared
        name, whole = self.description.side_names[side], given is None or spec.is_static
        if spec.method == "paper":
            if side not in sample.sides:
                raise InputError(
                    f'method="paper" compares fitted {name} effects, and effects='
                    f'{sample.effects!r} has none. Use method="profile" or effects="both".'
                )
            evidence = paper_maxima.paper_heterogeneity(
                workers, sample, times, spec, side, n_boot, rng
            )
        elif spec.is_poisson:
            evidence = poisson_nodes.poisson_heterogeneity(
                workers, sample, times, spec, side, n_boot, rng, whole
            )
        else:
            default = Cells.equally_busy(sample, 1 if spec.is_static else FEWEST_CELLS)
            cells = self._cells(None if whole else given, spec.h_nodes, default)
            evidence = heterogeneity(
                workers,
                sample.unit_free(),
                cells,
                spec,
                side,
                self.history,
                crossed_levels(self.description, side),
                n_boot,
                rng,
                whole,
            )
            times = cells.times
        return _Finding(f"all {name}s have the same effect at each time", evidence, times)

    def _result(
        self, title: str, found: dict[str, _Finding], notes: list[str]
    ) -> NetworkTestResults:
        parts, problems = [], []
        for name, finding in found.items():
            evidence = finding.evidence
            if evidence is None or np.isnan(evidence.statistic).all():
                problems.append(
                    f"Part {name!r} could not be tested: it has too few events or no converged fit."
                )
                continue
            details = self._details(name, evidence, finding.terms)
            parts.append(Part(name, finding.null, details, evidence.draws))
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
        times = np.unique(np.concatenate([finding.times for finding in found.values()]))
        index = self.description.label(times).unique()
        return NetworkTestResults(title, parts, index, problems + notes)

    def _details(self, part: str, evidence: Evidence, terms: tuple[str, ...]) -> pd.DataFrame:
        description, labels = self.description, self.description.labels
        kind, name = np.empty((2, len(evidence.item)), dtype=object)
        sources = {
            0: (description.side_names[0], labels.senders),
            1: (description.side_names[1], labels.receivers),
            -1: ("term", terms) if terms else ("baseline", ("baseline",)),
        }
        for side, (label, names) in sources.items():
            rows = evidence.side == side
            kind[rows], name[rows] = label, np.asarray(names, dtype=object)[evidence.item[rows]]
        known, start = np.isfinite(evidence.statistic), description.window[0]
        first, second = (
            description.label(np.nan_to_num(times, nan=start)).where(known & ~np.isnan(times))
            for times in (*evidence.when, np.full(len(kind), np.nan))[:2]
        )
        words = ("rises", "falls") if len(evidence.when) == 2 else ("above", "below")
        direction = pd.Series(np.where(evidence.sign > 0, *words)).where(known)
        columns = {"part": part, "kind": kind, "name": name, "statistic": evidence.statistic}
        return pd.DataFrame(columns | {"time": first, "other_time": second, "direction": direction})
