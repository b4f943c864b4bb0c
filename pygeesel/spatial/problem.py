"""The pairwise likelihood of Panizza (2019, equation 2.12), with its score and information.

Derivatives in the dependence parameters are taken in (nugget, sill, log range).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pygeesel.arrays import Floats, Mask
from pygeesel.simulate.lorelogram_models import LorelogramModel
from pygeesel.spatial.pair_sums import Margins, PairSums, pair_sums
from pygeesel.spatial.sites import SitePairs
from pygeesel.spatial.survey import Survey

LARGEST_LOG_ODDS_RATIO = 12.0
VANISHED = 1e-4  # A share of the sill that counts as no dependence.


@cache
def decay_distance(model: LorelogramModel, share: float) -> float:
    """The multiple of the range at which the lorelogram first falls to this share of its sill."""
    return model.practical_range((0.0, 0.05 / share, 1.0))


def range_limits(model: LorelogramModel, nearest: float, farthest: float) -> tuple[float, float]:
    """The ranges beyond which pairs at these distances see no dependence, or no decay."""
    return nearest / decay_distance(model, VANISHED), farthest / decay_distance(model, 0.95)


def working_slopes(model: LorelogramModel, distance: Floats, alpha: Floats) -> Floats:
    """The derivatives of the log odds ratio in (nugget, sill, log range)."""
    slopes = model.gradient(distance, alpha)
    slopes[:, 2] *= alpha[2]
    return slopes


def moved(alpha: Floats, step: Floats) -> Floats:
    """Take a step in (nugget, sill, log range)."""
    return np.array([alpha[0] + step[0], alpha[1] + step[1], alpha[2] * np.exp(step[2])])


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at one point. Its expected information has no block across alpha and beta."""

    alpha: Floats
    beta: Floats
    margins: Margins
    log_odds_ratio: Floats
    slopes: Floats
    sums: PairSums
    alpha_score: Floats
    alpha_information: Floats
    beta_score: Floats
    beta_information: Floats

    @property
    def loglik(self) -> float:
        """The pairwise log-likelihood."""
        return self.sums.loglik

    @property
    def weights(self) -> Floats:
        """The score for beta is the sum, over people, of these rows times the residuals."""
        return self.sums.products


@dataclass(frozen=True, eq=False)
class PairwiseLikelihood:
    """A survey, its pairs and a lorelogram model. Equal bounds hold a parameter fixed."""

    survey: Survey
    pairs: SitePairs
    model: LorelogramModel
    lower: Floats
    upper: Floats
    p00_offset: float = 0.0

    @classmethod
    def of(
        cls,
        survey: Survey,
        pairs: SitePairs,
        model: LorelogramModel,
        nugget: bool,
        p00_offset: float = 0.0,
    ) -> PairwiseLikelihood:
        """Bound the parameters by what the pairs can show."""
        lower = np.zeros(3)
        upper = np.where(model.free(nugget), LARGEST_LOG_ODDS_RATIO, 0.0)
        if model.is_spatial:
            apart = pairs.distance[pairs.distance > 0]
            lower[2], upper[2] = range_limits(model, apart.min(), apart.max())
        return cls(survey, pairs, model, lower, upper, p00_offset)

    @property
    def free(self) -> Mask:
        """Which of (nugget, sill, range) are estimated."""
        return self.lower < self.upper

    @property
    def n_pairs(self) -> int:
        """The number of pairs of people."""
        return round(self.pairs.people_pairs(self.survey.people).sum())

    def given(self, beta: Floats) -> PairwiseLikelihood:
        """The likelihood of alpha alone, with no coefficient left to estimate."""
        return replace(self, survey=self.survey.restricted(beta, np.empty((len(beta), 0))))

    def at(self, alpha: Floats, beta: Floats, *, with_linear: bool = False) -> Evaluation:
        """Evaluate everything in one pass over the pairs."""
        survey, distance = self.survey, self.pairs.distance
        margins = Margins.at(survey, beta)
        slopes = working_slopes(self.model, distance, alpha)
        log_odds_ratio = slopes[:, :2] @ alpha[:2]
        jacobian = margins.variance[:, None] * survey.x
        sums = pair_sums(
            survey,
            self.pairs,
            margins,
            log_odds_ratio,
            columns=jacobian,
            slopes=slopes if with_linear else None,
            p00_offset=self.p00_offset,
        )
        information = (survey.trials[:, None] * jacobian).T @ sums.products
        return Evaluation(
            alpha=alpha,
            beta=beta,
            margins=margins,
            log_odds_ratio=log_odds_ratio,
            slopes=slopes,
            sums=sums,
            alpha_score=sums.score @ slopes,
            alpha_information=(slopes.T * sums.information) @ slopes,
            beta_score=sums.prob_score @ jacobian,
            beta_information=0.5 * (information + information.T),
        )
