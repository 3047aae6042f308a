"""The test of memory."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet._base.aliases import Array, Seed
from dcnet._base.errors import InputError, as_generator, check_count, counted, first_few, warn
from dcnet._base.timeline import row_codes
from dcnet._inference.memory import REFITS, OrderEvidence, order_evidence, placebo_estimates
from dcnet._results.analyses.points import Points
from dcnet._results.hypothesis import NetworkTestResults, Part
from dcnet._simulation.dealing import ByStep
from dcnet._simulation.placebo import FEW_MOVED, Placebo

_READING = (
    f"The estimate is the uncorrected pooled one, and the placebo is the mean of {REFITS} refits. "
    "Their excess understates memory, and can even have the wrong sign. The p-values and "
    "directions rest on the terms' values at the events, which tell more."
)


class Memory(Points):
    """The test of memory."""

    def test_memory(
        self, n_boot: int = 199, rng: Seed = None, cells: int | None = None
    ) -> NetworkTestResults:
        """Test that history terms see more than lasting ties.

        The null is that, given when each sender acts and how often it turns to each receiver, the
        order does not matter. A placebo deals each sender's times out again among its own events.

        Parameters
        ----------
        n_boot : int
            The number of placebos.
        rng : int or numpy.random.Generator, optional
            Pass a seed for reproducible results.
        cells : int, optional
            Events are dealt within this many equal cells of time, so that slow change is not taken
            for memory. By default 10, or fewer if a cell would have under 4 steps.

        Returns
        -------
        NetworkTestResults
            Its `pvalue` is for all history terms together. Its `details` have each one's pooled
            `estimate`, the `placebo`'s, their `excess`, and a `pvalue` net of the other terms.

        Notes
        -----
        The p-values compare the terms' values at the events with those in the placebos. They do
        not depend on the bandwidth, the baseline or the effects. The excess is too small an
        estimate of the memory.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> formula = "~ same(continent) + I(inertia('90D') > 0)"
        >>> model = dcnet.DCCoxNetwork.from_formula(formula, data.events[:2000], data.nodes)
        >>> test = model.fit(times=1, bandwidth=float("inf")).test_memory(n_boot=19, rng=0)
        >>> test.details.columns[3:8].tolist()
        ['estimate', 'placebo', 'excess', 'statistic', 'pvalue']
        """
        n_boot, rng = check_count("n_boot", n_boot), as_generator(rng)
        placebo = self._placebo(None if cells is None else check_count("cells", cells))
        workers, history = self._fit.workers("test_memory()"), placebo.feedback.history_terms
        names = np.array(self._description.terms.names, dtype=object)
        evidence = order_evidence(workers, placebo, n_boot, rng)
        if np.isnan(evidence.net).all():
            raise InputError(
                f"No placebo changes {first_few(names[history])} at the events, so there is "
                f"nothing to test. {_why_fixed(placebo)}"
            )
        estimate = self._fit.pooled().estimates.raw
        refitted = placebo_estimates(workers, placebo, self.record.spec, rng).mean(axis=0)
        net, excess = evidence.net[0], estimate - refitted
        columns = {"part": "memory", "kind": "term", "name": names, "statistic": np.abs(net)}
        columns |= {"estimate": estimate, "placebo": refitted, "excess": excess}
        columns["direction"] = pd.Series(np.where(net > 0, "above", "below")).where(~np.isnan(net))
        part = Part(
            "memory",
            _null(placebo),
            pd.DataFrame(columns)[history],
            np.nanmax(np.abs(evidence.net[1:]), axis=1),
            (evidence.joint[0], evidence.joint[1:]),
        )
        problems = _problems(placebo, evidence, names, excess)
        if problems:
            warn(" ".join(problems), EstimationWarning)
        times = self._description.label(placebo.bare.axis.middles(len(placebo.edges) - 1))
        notes = [*problems, *_notes(placebo, evidence, names)]
        return NetworkTestResults("Memory test", [part], times, notes)

    def _placebo(self, cells: int | None) -> Placebo:
        """Of the model's own sample: what a fit has learnt from the order must stay out of it."""
        model, baseline = self.record.model, self.record.spec.baseline
        sample, feedback = model.sample_for("test_memory()", baseline), model.feedback_for(baseline)
        if feedback is None or not feedback.history_terms.any():
            raise InputError(
                "test_memory() tests history terms, and this fit has none. Add one to the formula, "
                "such as np.log1p(inertia(w))."
            )
        return Placebo.of(sample, feedback, model.description.options, baseline, cells)


def _null(placebo: Placebo) -> str:
    if isinstance(placebo.dealer, ByStep):
        return "given each pair's total, the order of the steps does not matter"
    actor = "each pair's busier node" if placebo.bare.undirected else "each sender"
    other = "partner" if placebo.bare.undirected else "receiver"
    return (
        f"given when {actor} acts and how often it turns to each {other}, the order does not matter"
    )


def _why_fixed(placebo: Placebo) -> str:
    in_steps = placebo.bare.axis.stepped and not placebo.bare.rich_panel
    return (
        "An event can only take a time of its own sender in its own cell. Use fewer cells="
        + ", or rich_panel=True if pairs have large counts in most steps" * in_steps
        + "."
    )


def _problems(placebo: Placebo, evidence: OrderEvidence, names: Array, excess: Array) -> list[str]:
    history, found = placebo.feedback.history_terms, []
    if evidence.moved < FEW_MOVED:
        found.append(f"Few events can move, so the test is weak. {_why_fixed(placebo)}")
    if (fixed := history & np.isnan(evidence.net[0])).any():
        found.append(
            f"There is no p-value for {first_few(names[fixed])}, which no placebo changes at the "
            "events. A sender's own activity is part of what is given."
        )
    if (lacking := ~np.isnan(evidence.net[0]) & np.isnan(excess)).any():
        found.append(
            f"There is no excess for {first_few(names[lacking])}: the data or a placebo had too "
            "few events for it, or no converged fit. The p-values need neither."
        )
    return found


def _notes(placebo: Placebo, evidence: OrderEvidence, names: Array) -> list[str]:
    sample, events = placebo.bare, placebo.bare.events
    notes = [
        f"Events are dealt within {counted(len(placebo.edges) - 1, 'cell')} of time, and "
        f"{evidence.moved:.0%} get another time. Ties or receivers that change much within a cell "
        "count as memory.",
        _READING,
    ]
    if (changing := evidence.vary & ~placebo.feedback.history_terms).any():
        notes.append(
            f"The order also changes {first_few(names[changing])}. A strong effect of such a term "
            "can reject the null without memory; more cells= guard against that."
        )
    if events.group is None and not sample.axis.stepped:
        acts = row_codes([events.sender, events.time], len(events))[0]
        if not sample.undirected and (share := np.mean(np.bincount(acts)[acts] > 1)) > 0.05:
            notes.append(
                f"{share:.0%} of the rows share their sender and time with another, and are dealt "
                "one by one. If they are one message, pass groups= to the model."
            )
    return notes
