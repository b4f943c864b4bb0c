"""The covariance matrix of the responses under a lorelogram, as products and solutions."""

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.spatial.pair_sums import Margins, covariance_product
from pygeesel.spatial.problem import VANISHED, PairwiseLikelihood, decay_distance
from pygeesel.spatial.sites import SitePairs

# Dependence is followed past dmax, over this many entries or this multiple of the fit's own.
_ENTRIES_ALWAYS_AFFORDED = 4_000_000
_MULTIPLE_AFFORDED = 6
_MOST_GRADIENT_STEPS = 2000


class ResponseCovariance:
    """V, over a list of pairs that grows when a longer range calls for it."""

    def __init__(self, likelihood: PairwiseLikelihood) -> None:
        self._survey, self._pairs = likelihood.survey, likelihood.pairs
        self._model = likelihood.model
        self._reach = float(self._pairs.distance.max())
        sites = self._survey.sites
        entries = max(_ENTRIES_ALWAYS_AFFORDED, _MULTIPLE_AFFORDED * len(self._pairs.distance))
        afforded = entries / len(sites)
        self._limit = np.inf if afforded >= len(sites) else max(sites.reach(afforded), self._reach)

    def cuts_off(self, alpha: Floats) -> float | None:
        """The distance past which dependence that still matters is left out, if there is one."""
        matters = alpha[1] > 0 and alpha[2] * decay_distance(self._model, 0.01) > self._limit
        return float(self._limit) if matters else None

    def times(self, alpha: Floats, margins: Margins, columns: Floats) -> Floats:
        """V times ``columns``, whose rows stand for each person of a group."""
        pairs, log_odds_ratio = self.dependence(alpha)
        return covariance_product(self._survey, pairs, margins, log_odds_ratio, columns)

    def solve(
        self, alpha: Floats, margins: Margins, right: Floats, guess: Floats, accuracy: float
    ) -> Floats:
        """Solve ``V b = right`` by conjugate gradients, for all columns at once."""
        survey, (pairs, log_odds_ratio) = self._survey, self.dependence(alpha)
        variance = margins.variance[:, None]
        # Precondition as if dependence were weak and stayed inside sites, where V has an inverse.
        own = min(float(alpha[0] + alpha[1]), 2.0)
        shrink = own / (1 + own * survey.by_site(survey.trials[:, None] * variance))

        def precondition(residual: Floats) -> Floats:
            totals = survey.by_site(survey.trials[:, None] * residual)
            return np.asarray(residual / variance - (shrink * totals)[survey.site])

        def inner(first: Floats, second: Floats) -> Floats:
            return np.asarray(survey.trials @ (first * second))

        solution = guess.copy()
        residual = right - covariance_product(survey, pairs, margins, log_odds_ratio, solution)
        direction = precondition(residual)
        size, goal = inner(residual, direction), accuracy**2 * inner(right, precondition(right))
        for _ in range(_MOST_GRADIENT_STEPS):
            unsolved = size > goal
            if not unsolved.any():
                return solution
            image = covariance_product(survey, pairs, margins, log_odds_ratio, direction)
            curvature = np.where(unsolved, inner(direction, image), np.inf)
            if (curvature <= 0).any():
                break
            solution += size / curvature * direction
            residual -= size / curvature * image
            descent, before = precondition(residual), np.where(unsolved, size, np.inf)
            size = inner(residual, descent)
            direction = descent + size / before * direction
        raise FitError(
            f"The {self._model.name} lorelogram gives the responses no valid covariance matrix, "
            "and the hybrid method has to invert it. "
            "Use model='exponential', or method='pairwise'."
        )

    def dependence(self, alpha: Floats) -> tuple[SitePairs, Floats]:
        """The pairs of sites that are related, and their log odds ratios."""
        model, needed = self._model, 0.0
        if alpha[1] > 0:
            needed = np.inf if model.name == "wave" else alpha[2] * decay_distance(model, VANISHED)
        if min(needed, self._limit) > self._reach:
            self._reach = min(1.2 * needed, self._limit)
            if self._reach >= self._survey.sites.extent:
                self._reach = np.inf
            self._pairs = self._survey.sites.pairs(self._reach)
        distance = self._pairs.distance
        log_odds_ratio = model.log_odds_ratio(distance, alpha)
        if model.name == "wave" and np.isfinite(self._reach):
            # Waves never die out, and a sum cut off sharply would swing with the last one.
            log_odds_ratio *= np.cos(np.pi * np.maximum(distance / self._reach - 0.5, 0.0)) ** 2
        return self._pairs, log_odds_ratio
