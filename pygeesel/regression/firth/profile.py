"""Profile penalised likelihood intervals (Heinze and Schemper 2002)."""

from typing import cast

import numpy as np
from scipy import special

from pygeesel.errors import FitError
from pygeesel.regression.firth.problem import FirthProblem, is_scant
from pygeesel.regression.profile import Point, Profile
from pygeesel.regression.separation import Separation

_HIGHER = 1e-4  # In the root of the statistic.
_MOST_MAXIMA = 10


class PenalisedProfile(Profile):
    """Each end is solved for, as there is no spline of R's whose digits it should have."""

    def interval(self, level: float, df: float, separation: Separation | None) -> list[float]:
        cutoff = -float(special.ndtri((1 - level) / 2))
        return [self._end(side, cutoff) for side in (-1, 1)]

    def _end(self, side: int, cutoff: float) -> float:
        """Go on from any higher maximum than that followed, as it puts the end further out."""
        stride, best = cutoff * self._error, self._best
        end = self._solved(side, cutoff, stride)
        for _ in range(_MOST_MAXIMA):
            if not (np.isfinite(end) and is_scant(self._solution)):
                break
            ray = best.others * np.clip(end / (best.value or np.inf), -20, 20)
            steeper = 3 * (best.others + self._drift * (end - best.value))
            found = cast(FirthProblem, self._held_at(end)).highest(ray, steeper)
            if (root := self._root(found.deviance)) > cutoff - _HIGHER:
                break
            end = self._solved(side, cutoff, stride / 4, Point(end, found.beta, root))
        return end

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
