"""For each variance function, a distribution with the model's mean and variance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats, Mask
from pygeesel.errors import DataError
from pygeesel.families import Family
from pygeesel.simulate.distributions import (
    Beta,
    CompoundPoisson,
    Counts,
    Distribution,
    Gamma,
    InverseGaussian,
    Normal,
)

_NOTABLE_VARIANCE_GAP = 0.05
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Moments:
    """A fitted model's means, positive prior weights and dispersion, and the observed response."""

    family: Family
    mu: Floats
    weights: Floats | None
    dispersion: float
    y: Floats | None

    @property
    def relative(self) -> Floats:
        """Each row's variance over the variance function."""
        return self.dispersion / (np.ones_like(self.mu) if self.weights is None else self.weights)


@dataclass(frozen=True)
class Match:
    """A response is ``centre + scale * draw / divisor``. Notes say what could not be kept."""

    distribution: Distribution
    centre: Floats | None = None
    scale: Floats | None = None
    divisor: Floats | None = None
    notes: tuple[str, ...] = ()


def _whole(values: Floats | None, times: Floats | None = None) -> bool:
    if values is None:
        return True
    values = values if times is None else values * times
    return bool((np.abs(values - np.rint(values)) <= 1e-7 * (1 + np.abs(values))).all())


def _spread_of_trials(share: Floats, trials: Floats, inflation: Floats | float) -> Floats:
    """Return the beta-binomial spread that comes nearest to inflating the binomial variance so."""
    others = np.maximum(trials - 1, 1)
    excess = np.where(np.abs(inflation - 1) > _ROUNDING, inflation - 1, 0.0)
    rho = np.minimum(excess / others, 1 - 1e-6)
    least = -0.999 * np.minimum(share, 1 - share) / others
    return np.where(trials > 1, np.maximum(rho / (1 - rho), least), 0.0)


def _variance_note(counts: Counts, asked: Floats, rows: Mask) -> tuple[str, ...]:
    rows = rows & (asked > 0)
    ratio = float(np.mean(counts.variance()[rows] / asked[rows])) if rows.any() else 1.0
    if abs(ratio - 1) <= _NOTABLE_VARIANCE_GAP:
        return ()
    return (
        f"Counts with these means cannot be given the fitted dispersion: on average, the simulated "
        f"variance is {ratio:.3g} times the model's. The means are kept.",
    )


def _normal(model: Moments) -> Match:
    return Match(Normal(np.zeros_like(model.mu)), model.mu, np.sqrt(model.relative))


def _gamma(model: Moments) -> Match:
    return Match(Gamma(1 / model.relative), scale=model.mu)


def _inverse_gaussian(model: Moments) -> Match:
    return Match(InverseGaussian(1 / (model.relative * model.mu)), scale=model.mu)


def _tweedie(model: Moments) -> Match:
    if not 1 < (p := model.family.variance.power) < 2:
        raise DataError(
            f"Cannot simulate Tweedie responses with a var_power of {p:g}. "
            "It must be 0, 3, or from 1 to 2."
        )
    rate = model.mu ** (2 - p) / ((2 - p) * model.relative)
    return Match(CompoundPoisson(rate, (2 - p) / (p - 1)), scale=model.mu)


def _proportions(model: Moments) -> Match:
    mu, weights = model.mu, model.weights
    if _whole(weights) and _whole(model.y, weights):
        if weights is None:
            return Match(Counts(mu, 1.0, 0.0))
        trials = np.rint(weights)
        counts = Counts(mu * trials, trials, _spread_of_trials(mu, trials, model.dispersion))
        asked = model.dispersion * trials * mu * (1 - mu)
        return Match(counts, divisor=trials, notes=_variance_note(counts, asked, trials > 1))
    if model.y is not None and not _whole(model.y) and (model.relative < 1).all():
        total = 1 / model.relative - 1
        return Match(Beta(mu * total, (1 - mu) * total))
    if model.y is not None and _whole(model.y):
        note = "The prior weights are not numbers of trials, so the simulation ignores them."
        return Match(Counts(mu, 1.0, 0.0), notes=(note,))
    raise DataError(
        "Cannot simulate these proportions: they are not counts out of whole numbers of trials, "
        "and the dispersion is too large for a beta distribution. Give the trials as weights, or "
        "use a quasibinomial family for continuous proportions."
    )


def _counts(model: Moments) -> Match:
    mu, weights = model.mu, model.weights
    inflation = 1 + mu / model.family.variance.theta
    divisor, notes = None, tuple[str, ...]()
    if not _whole(model.y):
        if weights is None or not _whole(model.y, weights):
            return Match(Gamma(mu / (model.relative * inflation)), scale=mu)
        # The response is a rate: a count over its weight.
        mu, divisor, inflation = mu * weights, weights, model.dispersion * inflation
    elif model.family.has_likelihood and model.dispersion == 1:
        if weights is not None:
            notes = ("The simulated counts ignore the prior weights, as in R.",)
    else:
        inflation = model.relative * inflation
    trials = np.full_like(mu, np.inf)
    spread = np.where(inflation > 1 + _ROUNDING, (inflation - 1) / np.maximum(mu, 1e-300), 0.0)
    if (under := inflation < 1 - _ROUNDING).any():
        # A binomial of this many trials has the variance, or a little more.
        trials[under] = n = np.maximum(np.ceil(mu[under] / (1 - inflation[under]) - _ROUNDING), 1)
        share = mu[under] / n
        spread[under] = _spread_of_trials(share, n, inflation[under] / (1 - share))
    counts = Counts(mu, trials, spread)
    if under.any():
        notes += _variance_note(counts, inflation * mu, mu > 0)
    return Match(counts, divisor=divisor, notes=notes)


MATCHES: dict[str, Callable[[Moments], Match]] = {
    "constant": _normal,
    "mu(1-mu)": _proportions,
    "mu": _counts,
    "mu+mu^2/theta": _counts,
    "mu^2": _gamma,
    "mu^3": _inverse_gaussian,
    "mu^p": _tweedie,
}
