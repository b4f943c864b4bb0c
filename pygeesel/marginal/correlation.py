"""The working correlation of a GEE, from one iteration to the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pygeesel.errors import FitError
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.indefinite import Indefinite
from pygeesel.marginal.moments import Moments
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.structures import Structure
from pygeesel.marginal.whitening import INDEPENDENT, Whitening

_MOST_HALVINGS = 20
_MOST_DETOURS = 5


class Correlation:
    """The current alpha, which is positive definite unless it is to ``keep`` one that is not.

    An early estimate may be indefinite where the final one is not, so the iteration may take a
    few detours through a point between that estimate and the last good one.
    """

    def __init__(
        self, structure: Structure, problem: GeeProblem, start: np.ndarray | None, keep: bool
    ) -> None:
        self.structure, self.clusters, self.keep = structure, problem.clusters, keep
        self.alpha = self.estimate = (
            np.zeros(structure.size(self.clusters)) if start is None else start
        )
        self.detours = 0
        self.working: Whitening | Indefinite = INDEPENDENT
        if start is not None or not len(self.alpha):
            if (whitening := self._working(self.alpha)) is None:
                raise self.failure()
            self.working = whitening

    def _working(self, alpha: np.ndarray) -> Whitening | Indefinite | None:
        clusters: Any = self.clusters
        if not isinstance(clusters, Clusters):  # They are in partitions.
            return clusters.working(self.structure, alpha, self.keep)
        whitening = self.structure.whitening(alpha, clusters)
        if whitening is None and self.keep and (np.isfinite(alpha).any() or not len(alpha)):
            return Indefinite(self.structure, alpha)
        return whitening

    def update(self, moments: Moments, estimate: Callable[..., np.ndarray] | None = None) -> None:
        if not len(self.alpha) or not self.clusters.n_pairs:
            return
        if not 0 < moments.squares < np.inf:
            cause = "are all zero" if moments.squares == 0 else "overflowed"
            raise FitError(
                f"The residuals {cause}, so their correlation cannot be estimated. "
                "Check the response, or use corstr='independence'."
            )
        estimate = estimate or type(self.structure).estimate
        alpha = self.estimate = estimate(self.structure, moments, self.alpha)
        for halvings in range(_MOST_HALVINGS):
            if (whitening := self._working(alpha)) is not None:
                self.alpha, self.working = alpha, whitening
                self.detours = self.detours + 1 if halvings else 0
                if self.detours <= _MOST_DETOURS:
                    return
                break
            alpha = (alpha + self.alpha) / 2
        raise self.failure()

    def is_settled(self, alpha: np.ndarray, working: Whitening | Indefinite, tol: float) -> bool:
        """Compare with earlier values. Near a singular matrix, a tiny change of alpha is large."""
        assert not isinstance(working, Indefinite) and not isinstance(self.working, Indefinite)
        if (np.abs(self.alpha - alpha) > max(tol, 1e-12)).any():
            return False
        now, then = (each.log_determinant(self.clusters) for each in (self.working, working))
        return abs(now - then) < max(0.01, 1e-3 * self.clusters.count)

    def failure(self) -> FitError:
        name, estimate = self.structure.name, self.estimate
        if not len(estimate):
            return FitError("The fixed working correlation is not positive definite. Correct it.")
        simpler = "'independence'" if len(estimate) == 1 else "'exchangeable' or 'ar1'"
        if np.isnan(estimate).any() and name in ("ar1", "AR-M", "exchangeable"):
            return FitError(
                f"The {name} correlation cannot be estimated: no cluster has two visits at some "
                "lag that it needs. If waves are times, use corstr='ar1' with spacing='distance'."
            )
        largest = estimate[np.nanargmax(np.abs(estimate))] if np.isfinite(estimate).any() else 0
        value = "alpha =" if len(estimate) == 1 else "its largest correlation is"
        return FitError(
            f"The estimated {name} working correlation is not positive definite ({value} "
            f"{largest:.4g}). Use estimator='pseudolikelihood', which always is; or "
            f"indefinite='keep', to go on as R does; or a simpler structure, such as "
            f"corstr={simpler}: the robust standard errors are valid under any."
        )
