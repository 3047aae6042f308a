"""Fitted rates and simulated events."""

import warnings
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

from dcnet._base.aliases import Array, Seed, Table
from dcnet._base.errors import (
    InputError,
    as_generator,
    check_flag,
    check_option,
    counted,
    first_few,
    warn,
)
from dcnet._data.events import read_pairs
from dcnet._data.network import EventLog
from dcnet._inference.predict import predict_rates, predict_with_errors
from dcnet._results.analyses.points import Points
from dcnet._results.prediction import PredictionResults
from dcnet._simulation.from_fit import draw_from_fit
from dcnet._simulation.on_clock import Keep
from dcnet._simulation.with_history import draw_with_history
from dcnet._values.frames import require_frame
from dcnet._views.notes import simulation_note, unread_covariates
from dcnet._views.scenarios import prediction_notes, read_scenario


class Prediction(Points):
    """Fitted rates and simulated events."""

    def _asked(
        self, table: Table, name: str, per_step: bool
    ) -> tuple[pd.DataFrame, EventLog, Array]:
        """The rows of a prediction, their coded pairs, and the lengths of time of their rates."""
        description, frame = self._description, require_frame(table, name)
        log = read_pairs(frame, description.labels, description.axis, name)
        if check_flag("per_step", per_step) and not description.axis.stepped:
            raise InputError("per_step=True needs times in steps. Pass time_step= to the model.")
        return frame, log, np.ones(len(log)) if per_step else description.step_lengths(log.time)

    def predict(self, pairs: Table, per_step: bool = False) -> pd.Series:
        """The fitted rate of pairs at given times; per day with dates.

        Parameters
        ----------
        pairs : DataFrame
            The sender, receiver and time columns, named as in the events. The model is solved
            at each distinct time, with the covariates that it was fitted with.
        per_step : bool
            If True, give what the time's whole step expects: a panel's fitted values.

        Returns
        -------
        pandas.Series
            The rates, on the index of `pairs`. A pair that is not at risk has rate zero.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.predict(data.events.head(2)).gt(0).tolist()
        [True, True]
        """
        workers, description = self._fit.workers("predict()"), self._description
        frame, log, lengths = self._asked(pairs, "pairs", per_step)
        if unread := unread_covariates(self.record.model, frame, log):
            warn(
                f"predict() uses the covariates that the model was fitted with, not the values of "
                f"{first_few(unread)} in pairs. get_prediction() uses those.",
                ValueWarning,
            )
        rates = predict_rates(
            workers,
            workers.shared,
            self.record.spec,
            log,
            self.record.model.feedback_for(self.record.spec.baseline),
            description.options,
        )
        if n_unknown := np.isnan(rates).sum():
            warn(
                f"The rate is NaN in {counted(n_unknown, 'row')}, at times with no converged fit.",
                ConvergenceWarning,
            )
        return pd.Series(rates / lengths, frame.index, name="rate")

    def get_prediction(self, rows: Table, per_step: bool = False) -> PredictionResults:
        """Rates with errors and intervals, at the model's covariates or at changed ones.

        Parameters
        ----------
        rows : DataFrame
            The sender, receiver and time columns, as for `predict`. A column that is named as the
            formula writes a covariate, such as ``rta``, ``gdp_i``, ``lag(rta)`` or
            ``same(group)``, replaces the model's value in its own row.
        per_step : bool
            If True, give what the time's whole step expects: a panel's fitted values.

        Returns
        -------
        PredictionResults

        Notes
        -----
        Node effects, pair effects and past events are held fixed when covariates change, so the
        change in a rate is a partial effect. The errors are those of the rate, not of a new count.
        They include the uncertainty of the coefficients and of the effects.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.get_prediction(data.events.head(2)).summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        workers = self._fit.workers("get_prediction()")
        model, spec = self.record.model, self.record.spec
        frame, log, lengths = self._asked(rows, "rows", per_step)
        scenario = read_scenario(model, frame, log)
        lasting = self.record.lasting
        if lasting is not None and (lost := lasting.levelless & scenario.terms.any(axis=1)).any():
            raise InputError(
                f"rows changes {first_few(list(self._terms[lost]))}, whose level the pair effects "
                "absorb, so the effect of that is unknown. Leave those columns as they were."
            )
        for doubt in scenario.doubts:
            warn(doubt, ValueWarning)
        feedback, options = model.feedback_for(spec.baseline), self._description.options
        with warnings.catch_warnings():  # one for each time would repeat what the notes sum up
            warnings.simplefilter("ignore", EstimationWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = predict_with_errors(
                workers, spec, log, feedback, options, scenario, self._fit.estimates_at
            )
        notes, problems = prediction_notes(self._description, scenario, found)
        if problems:
            warn(" ".join(problems), EstimationWarning)
        return PredictionResults(
            found.rates / lengths, found.log_errors, found.df, frame.index, [*notes, *problems]
        )

    def simulate(self, rng: Seed = None, keep: str | None = None) -> pd.DataFrame:
        """Draw new events from the fit. History terms feed on the new events.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        keep : {"times", "senders"}, optional
            Keep the observed clock: each event's time, and draw its pair; or its time and sender,
            and draw its receiver. That is all that Cox's baseline models.

        Returns
        -------
        pandas.DataFrame
            The sender, receiver and time columns, named as in the events. Columns that a history
            term's `weight` or `where` names are copied from observed events, drawn at random.

        Notes
        -----
        The parameters are held constant within cells of half a kernel's standard deviation.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.simulate(rng=0).columns.tolist()
        ['sender', 'receiver', 'time']
        """
        self._description.require_events("simulate()", "predict() gives the fitted amounts.")
        if keep is not None:
            check_option("keep", keep, ("times", "senders"))
        if keep == "senders" and self._description.options.undirected:
            raise InputError('An undirected network has no senders to keep. Use keep="times".')
        if note := simulation_note(self._description):
            warn(note, ValueWarning)
        workers, generator = self._fit.workers("simulate()"), as_generator(rng)
        feedback = self.record.model.feedback_for(self.record.spec.baseline)
        marks: dict[str, Array] = {}
        kept = cast(Keep | None, keep)
        if feedback is None:
            log = draw_from_fit(workers, workers.shared, self.record.spec, generator, kept)
        else:
            log, marks = draw_with_history(
                workers.shared, self.record.spec, feedback, generator, kept
            )
        labels = self._description.labels
        values = (
            labels.senders[log.sender],
            labels.receivers[log.receiver],
            self._description.label(log.time),
        )
        return pd.DataFrame(dict(zip(labels.columns, values, strict=True)) | marks)
