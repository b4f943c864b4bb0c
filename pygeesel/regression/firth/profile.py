"""Profile penalised likelihood intervals (Heinze and Schemper 2002)."""

from scipy import special

from pygeesel.errors import FitError
from pygeesel.regression.profile import Profile
from pygeesel.regression.separation import Separation


class PenalisedProfile(Profile):
    """Each end is solved for, as there is no spline of R's whose digits it should have."""

    def interval(self, level: float, df: float, separation: Separation | None) -> list[float]:
        cutoff = -float(special.ndtri((1 - level) / 2))
        return [self._solved(side, cutoff, cutoff * self._error) for side in (-1, 1)]

    def _is_traceable(self) -> bool:
        return False  # A tracer follows the plain likelihood.

    def _root(self, deviance: float) -> float:
        if deviance < self._solution.deviance - 1e-3:
            raise FitError(
                f"Profiling '{self._name}' found a higher penalised likelihood. Either the fit had "
                "not converged, or there are several maxima. Refit with a larger maxit or another "
                "start, or use type='wald'."
            )
        return super()._root(deviance)
