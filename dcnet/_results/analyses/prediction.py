"""Fitted rates and simulated events."""

from typing import cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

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
from dcnet._inference.predict import predict_rates
from dcnet._results.analyses.points import Points
from dcnet._simulation.from_fit import draw_from_fit
from dcnet._simulation.on_clock import Keep
from dcnet._simulation.with_history import draw_with_history
from dcnet._values.frames import require_frame
from dcnet._views.notes import simulation_note, unread_covariates


class Prediction(Points):
    """Fitted rates and simulated events."""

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
        frame = require_frame(pairs, "pairs")
        log = read_pairs(frame, description.labels, description.axis)
        if check_flag("per_step", per_step) and not description.axis.stepped:
            raise InputError("per_step=True needs times in steps. Pass time_step= to the model.")
        if unread := unread_covariates(self.record.model, frame, log):
            warn(
                f"predict() uses the covariates that the model was fitted with, not the values of "
                f"{first_few(unread)} in pairs. For other values, scale a rate by the exponential "
                "of the coefficient times the term's change.",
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
        return pd.Series(
            rates if per_step else rates / self._description.step_lengths(log.time),
            frame.index,
            name="rate",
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
