"""The log-likelihood and the information criteria of a static fit."""

import math

from dcnet._base.errors import UnavailableError
from dcnet._inference.likelihood import Likelihood


class FitCriteria:
    """`llf`, `aic` and `bic`, which a smoothed fit lacks."""

    nobs: int

    def _likelihood(self) -> Likelihood | None:
        raise NotImplementedError

    def _known_likelihood(self) -> Likelihood:
        if (found := self._likelihood()) is None:
            raise UnavailableError(
                "llf, aic and bic need a static fit (bandwidth=np.inf) of whole events, with its "
                "data. Use dcnet.compare() for any other."
            )
        return found

    @property
    def llf(self) -> float:
        """The log-likelihood of the Poisson process or, with steps, of the counts in them."""
        return self._known_likelihood().value

    @property
    def aic(self) -> float:
        """Akaike's criterion. Node effects count as parameters."""
        return 2 * (self._known_likelihood().n_params - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of events as the sample size."""
        return math.log(self.nobs) * self._known_likelihood().n_params - 2 * self.llf
