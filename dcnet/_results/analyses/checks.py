"""The tests of constancy and of equal nodes, and goodness of fit."""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dcnet._base.aliases import Names, Seed, Times
from dcnet._base.errors import (
    counted,
    warn,
)
from dcnet._estimation.lasting.record import with_lasting
from dcnet._inference.fit_check import check_fit
from dcnet._results.analyses.points import Points
from dcnet._results.analyses.runner import HypothesisRunner
from dcnet._results.gof import GoodnessOfFit
from dcnet._results.hypothesis import NetworkTestResults


class Checks(Points):
    """The tests of constancy and of equal nodes, and goodness of fit."""

    def _runner(self, purpose: str) -> HypothesisRunner:
        record, nothing = self.record, np.zeros(len(self._terms), dtype=bool)
        workers, constant = self._fit.free_workers(purpose), nothing
        if (lasting := record.lasting) is not None:
            sample = workers.shared
            sample = (
                sample if lasting.factors is None else with_lasting(sample, None, lasting.factors)
            )
            workers, constant = self._fit.workers_on(sample), lasting.constant
        history = record.model.feedback.history_terms if record.model.feedback else nothing
        return HypothesisRunner(self._description, record.spec, workers, history, constant)

    def test_trend(
        self,
        which: str = "all",
        times: Times | None = None,
        terms: Names | None = None,
        n_boot: int = 999,
        rng: Seed = None,
        relative: bool = False,
    ) -> NetworkTestResults:
        """Test that the coefficients, the node effects or both are constant over time.

        Parameters
        ----------
        which : {"all", "coef", "nodes"}
            "all" joins by Bonferroni the parts that the model has.
        times : int or array_like, optional
            The times to compare, each with the events near it; by default 8 to 24 cells that
            cover the window.
        terms : str or list of str, optional
            The coefficients to test, while the others may vary. By default all that the fit lets
            vary, or all if it holds all constant.
        n_boot : int
            The number of draws from the null.
        rng : int or numpy.random.Generator, optional
            Pass a seed for a reproducible p-value.
        relative : bool
            Whether the nodes' test leaves the overall level free, and so asks about their shares.

        Returns
        -------
        NetworkTestResults

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.test_trend("coef", n_boot=99, rng=0).pvalue
        0.01
        """
        return self._runner("test_trend()").trend(which, times, terms, n_boot, rng, relative)

    def test_heterogeneity(
        self, which: str = "all", times: Times | None = None, n_boot: int = 999, rng: Seed = None
    ) -> NetworkTestResults:
        """Test that all senders, or all receivers, have the same effect at each time.

        Parameters
        ----------
        which : {"all", "sender", "receiver"}
            "all" joins by Bonferroni the sides that have effects, or both if neither has.
        times : int or array_like, optional
            The times to test; by default cells that cover the window, and the window as a whole.
        n_boot, rng
            As in `test_trend`.

        Returns
        -------
        NetworkTestResults

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.test_heterogeneity("sender", n_boot=99, rng=0).pvalue
        0.01
        """
        return self._runner("test_heterogeneity()").heterogeneity(which, times, n_boot, rng)

    def gof(self) -> GoodnessOfFit:
        """Compare observed with fitted cumulative counts by node, and measure overdispersion.

        Returns
        -------
        GoodnessOfFit

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> bool(res.gof().dispersion > 0)
        True
        """
        workers = self._fit.workers("gof()")
        check = check_fit(
            workers, workers.shared, self.record.spec, self._description.counting != "amounts"
        )
        if check.n_failed:
            warn(
                f"The fitted counts omit {counted(check.n_failed, 'cell')} of time "
                "with no converged fit.",
                ConvergenceWarning,
            )
        return GoodnessOfFit(check, self._description, self.record.spec.cov_type)
