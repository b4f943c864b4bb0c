"""Each site's counts as one noisy normal reading of the latent field.

Where the field is ``u``, and ``v`` is its variance, people of marginal prevalence ``p`` have the
local prevalence ``Phi(sqrt(1 + v) Phi^-1(p) + u)``. Its mean over the field is exactly ``p``.

The readings are those of expectation propagation. Unlike empirical logits or Laplace's
approximation, they stay accurate for a household, and for a village with no case.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from pygeesel.arrays import Floats
from pygeesel.spatial.survey import Survey

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_LEAST_PRECISION = 1e-6
_LEAST_WEIGHT = 1e-100
_MOST_STEPS = 50


def probits(eta: Floats) -> tuple[Floats, Floats]:
    """Return the probits of the probabilities with these logits, and their slopes in the logit."""
    log_tail = special.log_expit(-np.abs(eta))
    low = special.ndtri_exp(log_tail)
    return np.copysign(low, eta), special.expit(np.abs(eta)) / _hazard(low)


@dataclass(frozen=True, eq=False)
class Readings:
    """A reading is the field at its site, plus noise of variance ``1 / precision``."""

    value: Floats
    precision: Floats

    def towards(self, other: Readings, share: float) -> Readings:
        """Move part of the way to other readings."""
        kept, taken = (1 - share) * self.precision, share * other.precision
        return Readings((kept * self.value + taken * other.value) / (kept + taken), kept + taken)


def read_sites(
    survey: Survey, level: Floats, mean: Floats, variance: Floats
) -> tuple[Readings, Floats]:
    """Return the readings, and the field's mean at each site given its counts.

    ``level`` is each group's probit where the field is zero. ``mean`` and ``variance`` are the
    field's, given the other sites. A reading changes them just as the site's counts would.
    """
    mode, scale = _mode(survey, level, mean, variance)
    logs = np.empty((len(_NODES), len(mode)))
    for row, node in enumerate(_NODES):
        field = mode + scale * node
        logs[row] = _loglik(survey, level + field[survey.site])
        logs[row] += (node**2 - (field - mean) ** 2 / variance) / 2
    masses = _WEIGHTS[:, None] * np.exp(logs - logs.max(axis=0))
    masses /= masses.sum(axis=0)
    first = _NODES @ masses
    centre, spread = mode + scale * first, scale**2 * (_NODES**2 @ masses - first**2)
    precision = np.maximum(1 / spread - 1 / variance, _LEAST_PRECISION)
    return Readings(centre + (centre - mean) / (variance * precision), precision), centre


def site_means(survey: Survey, probit: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Average the groups' columns by their information on the field, at these local probits.

    The second result is the information that lies in the differences inside sites.
    """
    weights = np.maximum(survey.trials * _hazard(probit) * _hazard(-probit), _LEAST_WEIGHT)
    means = survey.by_site(weights[:, None] * columns) / survey.by_site(weights)[:, None]
    inside = columns - means[survey.site]
    return means, (inside.T * weights) @ inside


def _hazard(probit: Floats) -> Floats:
    """The normal density over its distribution function, without underflow."""
    return np.sqrt(2 / np.pi) / special.erfcx(-probit / np.sqrt(2))


def _loglik(survey: Survey, probit: Floats) -> Floats:
    tail = special.log_ndtr(-np.abs(probit))
    in_tail = np.where(probit < 0, survey.cases, survey.trials - survey.cases)
    return survey.by_site(in_tail * tail + (survey.trials - in_tail) * np.log1p(-np.exp(tail)))


def _mode(survey: Survey, level: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return the mode of each site's field by Newton's method, and the scale of its peak."""
    mode, cases, others = mean, survey.cases, survey.trials - survey.cases
    for _ in range(_MOST_STEPS):
        probit = level + mode[survey.site]
        up, down = _hazard(probit), _hazard(-probit)
        slope = survey.by_site(cases * up - others * down) - (mode - mean) / variance
        bend = survey.by_site(cases * up * (up + probit) + others * down * (down - probit))
        bend += 1 / variance
        mode = mode + slope / bend
        if (slope**2 < 1e-4 * bend).all():
            break
    return mode, 1 / np.sqrt(bend)
