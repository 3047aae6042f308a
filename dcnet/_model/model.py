"""The model class."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import Model

from dcnet._base.aliases import Bounds, Names, Table, Times, Width
from dcnet._base.errors import InputError, reject_keywords
from dcnet._base.parallel import Workers
from dcnet._data.from_arrays import check_exog, read_arrays
from dcnet._data.from_tables import Tables, read_network
from dcnet._data.meaning import Ledger
from dcnet._data.network import Options
from dcnet._data.window import refuse_irregular_waves
from dcnet._design.build import build_from_array, build_from_formula
from dcnet._fitting.solver import Control
from dcnet._formula.parse import parse_formula
from dcnet._model.assembly import namespace, record_of
from dcnet._model.estimate import fit_record
from dcnet._model.from_groups import FromGroups
from dcnet._model.options import check_spec, constant_terms, with_bandwidths, with_baseline
from dcnet._record.records import ModelRecord
from dcnet._results.results import DCCoxNetworkResults
from dcnet._storage import public_object, reduced
from dcnet._time.dates import TimeCode
from dcnet._views.problems import warn_about

_DEFAULT_TIMES = 50


class DCCoxNetwork(FromGroups, Model):
    """The degree-corrected Cox network model.

    Events from i to j arrive at the rate ``exp(alpha_i(t) + beta_j(t) + Z_ij(t)'gamma(t))``.
    This constructor takes arrays; most users want `from_formula` or `from_groups`.

    Parameters
    ----------
    endog : array_like of shape (m, 3)
        The sender code, receiver code and time of each event. Codes start at 0.
    exog : array_like of shape (n, n, p), optional
        The covariates of each pair. The diagonal is read only if self-loops are kept.
    exog_names : list of str, optional
        The names of the covariates; x1, x2, ... by default.
    n_nodes : int or (int, int), optional
        The number of nodes, or of senders and receivers. By default `exog` or the largest code
        gives it.
    counts : array_like of shape (m,), optional
        How many events, or how large an amount, each row stands for.
    window, network, effects, self_loops, missing, time_step, amounts
        As in `from_formula`.
    empty_steps, rich_panel, rows
        Likewise.

    References
    ----------
    Chen, Qu, Xu, Yan and Zhou, "A degree-corrected Cox model for dynamic networks".

    Examples
    --------
    >>> import numpy as np
    >>> import dcnet
    >>> z = np.random.default_rng(0).normal(size=(30, 30, 1))
    >>> events = dcnet.simulate(np.ones(30), np.zeros(30), [0.5], z, rng=1)
    >>> res = dcnet.DCCoxNetwork(events, z, window=(0, 1)).fit()
    >>> res.params.shape
    (50, 1)
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        exog_names: Names | None = None,
        n_nodes: int | tuple[int, int] | None = None,
        window: Bounds | None = None,
        counts: ArrayLike | None = None,
        network: str = "directed",
        effects: str = "both",
        self_loops: str = "drop",
        missing: str = "raise",
        time_step: Width | None = "auto",
        amounts: bool | None = None,
        empty_steps: str | None = None,
        rich_panel: bool | None = None,
        rows: str | None = None,
        **unknown: object,
    ) -> None:
        reject_keywords(unknown, DCCoxNetwork.__init__)
        options = Options(
            network, effects, self_loops, "all", missing, amounts, empty_steps, rich_panel, rows
        )
        exog = None if exog is None else check_exog(exog)
        n_terms = 0 if exog is None else exog.shape[2]
        if exog_names is None:
            exog_names = [f"x{k + 1}" for k in range(n_terms)]
        names = [exog_names] if isinstance(exog_names, str) else [str(name) for name in exog_names]
        if not len(names) == len(set(names)) == n_terms:
            raise InputError(
                f"exog_names must be {n_terms} different names, one a covariate; got {names}."
            )
        ledger = Ledger()
        checked = read_arrays(endog, exog, n_nodes, counts, options, window, time_step, ledger)
        self.__setstate__(record_of(checked, build_from_array(checked, exog, names), None, ledger))
        self.exog = exog

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        nodes: Table | tuple[Table, Table] | None = None,
        *,
        dyads: Table | None = None,
        dyad_fill: Hashable | dict[str, Hashable] = None,
        sender: Hashable = "sender",
        receiver: Hashable = "receiver",
        time: Hashable = "time",
        node: Hashable = "node",
        counts: Hashable | ArrayLike = None,
        window: Bounds | None = None,
        network: str = "directed",
        effects: str = "both",
        self_loops: str = "drop",
        risk_set: str = "all",
        spells: tuple[Hashable, Hashable] | None = None,
        subset: str | ArrayLike | None = None,
        missing: str = "raise",
        eval_env: int | patsy.EvalEnvironment | dict[str, object] = 0,
        time_step: Width | None = "auto",
        amounts: bool | None = None,
        time_format: str | None = None,
        time_unit: str | None = None,
        empty_steps: str | None = None,
        rich_panel: bool | None = None,
        rows: str | None = None,
        groups: Hashable = None,
        pair_effects: bool | str = False,
        **unknown: object,
    ) -> DCCoxNetwork:
        """Build the model from a formula and tables, which are never changed.

        Parameters
        ----------
        formula : str
            A one-sided patsy formula. A node column ``x`` is ``x_i`` for the sender and ``x_j``
            for the receiver; `dyads` columns keep their names. The helpers are ``same``,
            ``absdiff``, ``distance``, ``great_circle``, ``inertia``, ``reciprocity``,
            ``transitivity``, ``cycles``, ``shared_senders``, ``shared_receivers``,
            ``four_cycles``, ``popularity`` and ``activity``, which take ``w``, ``half_life``,
            ``weight`` and ``where``; and ``since_sent`` and ``since_received``, with ``never``.
            ``offset(expr)`` is a term whose coefficient is fixed at 1.
        data : DataFrame
            The events. Each table may also be a polars or Arrow one.
        nodes : DataFrame or (DataFrame, DataFrame), optional
            The nodes and their attributes; for a bipartite network, perhaps (senders,
            receivers). By default the nodes are those that `data` and `dyads` name.
        dyads : DataFrame, optional
            Pair covariates, keyed by the sender and receiver columns. If this table or `nodes`
            has the time column, each row holds for its step or period.
        dyad_fill : scalar or dict, optional
            The value, or the value by column, for pairs that `dyads` omits. Without it an
            omission is an error.
        sender, receiver, time : str
            The columns of `data`. Times are numbers, dates, periods, durations or their text.
        node : str
            The id column of `nodes`. If there is none, the index holds the ids.
        counts : str or array_like, optional
            The column that says how many events, or how large an amount, a row stands for. Rows
            with zero still define nodes and the window.
        window : (start, stop), optional
            The time observed; by default from the first event to the last. With steps, it holds
            the steps at both bounds unless they have no rows.
        network : {"directed", "undirected", "bipartite"}
            The kind of network.
        effects : {"both", "sender", "receiver", "none"}
            Which nodes have effects of their own. "none" leaves a common baseline.
        self_loops : {"drop", "keep"}
            Whether a node is at risk with itself.
        risk_set : {"all", "dyads"}
            Whether all pairs are at risk, or only those in `dyads`.
        spells : (str, str), optional
            The columns of `nodes` or `dyads` that bound a row to [start, stop). An empty value,
            or None for a column, leaves that end open.
        subset : str or array_like, optional
            A pandas query, a mask or index labels that select rows of `data`. A history term
            with ``where=`` reads all of them. See `rows`.
        missing : {"raise", "drop"}
            "drop" removes incomplete rows of each table, and the events of such nodes and dyads.
            It also removes rows whose ids are not in `nodes`.
        eval_env : int or patsy.EvalEnvironment
            Where the formula finds your own names: 0 is the caller's namespace, -1 none.
        time_step : "auto", width or None
            An event stands for its whole step, such as 1, "1D", "1M" or "1Y". "auto" finds
            periods, dates, month or year starts and ends, and regular numbers. None keeps
            continuous time.
        amounts : bool, optional
            Whether `counts` are amounts, such as dollars, whose unit must not matter. By default
            they are if any is fractional, or if the positive ones average 1,000 or more.
        time_format : str, optional
            The strptime pattern of the times, such as "%d/%m/%Y" or "%Y%m%d".
        time_unit : {"D", "h", "min", "s", "ms", "us", "ns"}, optional
            Numeric times count this unit since 1970, as Unix time counts seconds.
        empty_steps : {"observed", "unobserved"}, optional
            Whether a step with no rows, between steps with some, had no events or was skipped, as
            between survey waves. By default it was skipped if nearly all others have 20 events.
        rich_panel : bool, optional
            Whether each step has node effects of its own in `pooled` and the trend test. By default
            it has if the median step has 3 pairs with events for each node.
        rows : {"events", "panel"}, optional
            Whether a pair stays at risk in a step whose rows are left out, by `subset` or for a
            missing count ("events"), or leaves with them ("panel"). By default a table with counts
            and a row for every pair and step at risk is a panel.
        groups : str, optional
            The column that says which rows are one message, paper or meeting. Errors and tests
            then allow for them. `from_groups` makes such rows from a table of members.
        pair_effects : bool or "symmetric"
            Whether each ordered pair has an effect that is constant in time; "symmetric" gives one
            to both directions. Pairs with no event then leave the sample. A term that is fixed in
            time keeps only its change.

        Returns
        -------
        DCCoxNetwork

        Raises
        ------
        InputError
            If the input cannot give a trustworthy result.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> model.exog_names
        ['same(continent)']
        """
        reject_keywords(unknown, DCCoxNetwork.from_formula)
        options = Options(
            network,
            effects,
            self_loops,
            risk_set,
            missing,
            amounts,
            empty_steps,
            rich_panel,
            rows,
            pair_effects,
        )
        scope = namespace(eval_env)
        columns = sender, receiver, time
        tables = Tables.of(
            data,
            nodes,
            dyads,
            subset,
            options,
            scope,
            columns=columns,
            node=node,
            counts=counts,
            groups=groups,
            spells=spells,
            time_step=time_step,
            code=TimeCode(time_format, time_unit),
        )
        parsed = parse_formula(formula, tables.formula_columns(), scope)
        ledger = tables.pairs.ledger if tables.pairs else Ledger()
        checked = read_network(
            tables, parsed.used(), options, window, dyad_fill, parsed.marks(), ledger
        )
        model, built = cls.__new__(cls), build_from_formula(checked, parsed)
        if time_step is not None and built.design.varies:
            refuse_irregular_waves(checked)
        model.__setstate__(record_of(checked, built, parsed, ledger))
        return model

    def __setstate__(self, record: ModelRecord) -> None:
        self.record, self.formula, endog = record, record.description.formula, np.empty((0, 3))
        if record.sample is not None:
            events = record.sample.events
            endog = np.array([events.sender, events.receiver, events.time]).T
        super().__init__(endog, hasconst=False)
        self.data.xnames, self.data.ynames = list(record.description.terms.names), "events"

    @property
    def window(self) -> tuple[Any, Any]:
        """The start and stop of the time observed, or its first and last steps."""
        clock = self.record.description.labels.clock
        start, stop = clock.to_index(clock.ends(self.record.description.window))
        return start, stop

    @property
    def time_step(self) -> str | None:
        """The step of the times, such as "1 month"; None in continuous time."""
        clock = self.record.description.labels.clock
        return None if clock.step is None else clock.describe_step()

    def fit(
        self,
        times: Times | None = None,
        bandwidth: Width | tuple[Width, Width] | None = None,
        kernel: str = "gaussian",
        method: str = "profile",
        cov_type: str | None = None,
        bias_correction: bool = True,
        maxiter: int = Control.maxiter,
        tol: float = Control.tol,
        n_jobs: int | None = None,
        progress: bool | None = None,
        small_sample: bool = True,
        baseline: str = "auto",
        constant: Names | bool = False,
        **unknown: object,
    ) -> DCCoxNetworkResults:
        """Estimate the model at a set of times.

        Parameters
        ----------
        times : int, "steps" or array_like, optional
            How many evenly spaced times, ends included, or the times themselves. Default 50.
            "steps" gives a row for each step.
        bandwidth : {"auto", "cv", "paper"}, width or (h_nodes, h_coef), optional
            The default is "auto", or "paper" under ``method="paper"``. A width is in the units
            of the times: a number, or with dates "90D" or a Timedelta. ``np.inf`` fits the
            static model, and a width below one step fits each step alone.
        kernel : {"gaussian", "epanechnikov", "biweight", "triangular", "uniform"}
            The bandwidth is the Gaussian's standard deviation, and the others' half-width.
        method : {"profile", "paper"}
            "paper" is the published procedure, which needs centred covariates.
        cov_type : {"dyad", "group", "node", "events"}, optional
            "dyad", the default under "profile", allows any dependence among the events of two
            nodes. "group", the default for events in groups, also allows it within a group, and
            "node" between pairs that share a node. "events" assumes Poisson noise.
        bias_correction : bool
            Whether `params` are corrected: for smoothing and, with pair effects, for thin pairs.
        maxiter : int
            The most Newton steps at one time.
        tol : float
            Stop when a step would change the fitted log rates by less, in root mean square.
        n_jobs : int, optional
            The number of joblib workers, here and in the results' methods; -1 is one a core.
        progress : bool, optional
            By default a bar appears on a terminal or in a notebook after two seconds.
        small_sample : bool
            Whether clustered errors correct the residuals for leverage, and intervals use
            t quantiles. Without that they are too narrow where a few dyads carry a term.
        baseline : {"auto", "smooth", "common", "sender"}
            "common" leaves the overall rate free at every instant, as Cox does, and "sender" each
            sender's. Office hours and sittings then cannot pass for memory. "smooth" has only the
            smoothed node effects. "auto" is "sender" with history terms, or "common" without
            senders' effects or where anything else changes in time. It is "smooth" otherwise, in a
            rich panel, with ``bandwidth=np.inf`` and under ``method="paper"``.
        constant : str, list of str or bool
            The terms that have one coefficient for all times, while the others and the node
            effects vary. True holds all terms. The errors of the curves allow for these estimates.

        Returns
        -------
        DCCoxNetworkResults

        Warns
        -----
        EstimationWarning
            If terms have too few events near some times.
        ConvergenceWarning
            If the solver fails at some times. Those times are NaN.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> model.fit(times=3, bandwidth="730D").params.shape
        (3, 1)
        """
        reject_keywords(unknown, DCCoxNetwork.fit)
        record, description = self.record, self.record.description
        record.require_sample("fit()")
        spec = check_spec(
            record, kernel, method, cov_type, bias_correction, maxiter, tol, small_sample
        )
        grid = description.resolve_times(_DEFAULT_TIMES if times is None else times)
        spec = with_baseline(spec, baseline, record)
        held = constant_terms(description, spec, constant)
        workers = Workers(record.sample_for("fit()", spec.baseline), n_jobs, progress)
        spec, rule = with_bandwidths(spec, bandwidth, description, workers)
        if baseline == "auto" and (spec.is_static or description.axis.fits_alone(spec.h_coef)):
            spec = spec.smooth
        if (sample := record.sample_for("fit()", spec.baseline)) is not workers.shared:
            workers = Workers(sample, n_jobs, progress)
        fitted, workers = fit_record(record, spec, rule, grid, held, workers)
        warn_about(description, spec, grid, fitted.estimates)
        return DCCoxNetworkResults(fitted, self, workers)

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: rates need the fitted node effects, so use the results' `predict`."""
        raise InputError("Rates need the fitted node effects. Use model.fit().predict(pairs).")

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self.record)


@public_object.register
def _restored(record: ModelRecord) -> DCCoxNetwork:
    model = DCCoxNetwork.__new__(DCCoxNetwork)
    model.__setstate__(record)
    return model
