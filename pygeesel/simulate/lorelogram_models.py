"""Models for the log odds ratio of two binary responses at a distance (Panizza 2019, Table 2.1).

The log odds ratio is ``nugget 1(d = 0) + sill rho(d / range)``. Functions here take ``alpha`` as
the full triple (nugget, sill, range), with zero for a nugget that the model lacks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.arrays import Floats, Mask
from pygeesel.errors import DataError, choose

Alpha: TypeAlias = "Sequence[float] | Floats"

PARAMETERS = ("nugget", "sill", "range")
NEGLIGIBLE_LOG_ODDS_RATIO = 0.05


@dataclass(frozen=True)
class LorelogramModel:
    """A decay ``rho(x)``, its derivative, and an ``x`` up to which it falls steadily to zero."""

    name: str
    rho: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    first_zero: float

    @property
    def is_spatial(self) -> bool:
        """Whether the model has a sill and a range."""
        return self.first_zero > 0

    def free(self, nugget: bool) -> Mask:
        """Mark which of (nugget, sill, range) are parameters."""
        return np.array([nugget or not self.is_spatial, self.is_spatial, self.is_spatial])

    def log_odds_ratio(self, distance: ArrayLike, alpha: Alpha) -> Floats:
        """Return the log odds ratio at each distance."""
        d = np.asarray(distance, dtype=np.float64)
        nugget, sill, scale = alpha
        at_site: Floats = np.where(d == 0, float(nugget), 0.0)
        return at_site + sill * self.rho(d / scale) if self.is_spatial else at_site

    def gradient(self, distance: ArrayLike, alpha: Alpha) -> Floats:
        """Return the derivatives in (nugget, sill, range), along a new last axis."""
        d = np.asarray(distance, dtype=np.float64)
        _, sill, scale = alpha
        derivatives = np.zeros((*d.shape, 3))
        derivatives[..., 0] = d == 0
        if self.is_spatial:
            x = d / scale
            derivatives[..., 1] = self.rho(x)
            derivatives[..., 2] = -sill / scale * x * self.slope(x)
        return derivatives

    def practical_range(self, alpha: Alpha) -> float:
        """Return the distance at which the log odds ratio first falls to 0.05."""
        from scipy.optimize import brentq

        _, sill, scale = alpha
        if not self.is_spatial or sill <= NEGLIGIBLE_LOG_ODDS_RATIO:
            return 0.0
        level = NEGLIGIBLE_LOG_ODDS_RATIO / sill
        # The step past the first zero keeps the bracket valid under rounding.
        end = 1.01 * self.first_zero
        root = brentq(lambda x: float(self.rho(np.asarray(x))) - level, 0.0, end, xtol=1e-14)
        return float(scale * root)

    def __reduce__(self) -> tuple[Callable[[str], LorelogramModel], tuple[str]]:
        """Pickle by name, since the table's functions are anonymous."""
        return lorelogram_model, (self.name,)


def _spherical(x: Floats) -> Floats:
    inside = np.minimum(x, 1.0)
    return (1 - inside) ** 2 * (1 + inside / 2)


def _wave_slope(x: Floats) -> Floats:
    from scipy.special import spherical_jn

    # sin(x)/x is the spherical Bessel function j0, and j0' = -j1 does not cancel near zero.
    return -np.asarray(spherical_jn(1, x), dtype=np.float64)


# exp(-750) is zero in double precision.
MODELS = {
    model.name: model
    for model in (
        LorelogramModel("exponential", lambda x: np.exp(-x), lambda x: -np.exp(-x), 750.0),
        LorelogramModel(
            "gaussian", lambda x: np.exp(-x * x), lambda x: -2 * x * np.exp(-x * x), 28.0
        ),
        LorelogramModel(
            "spherical", _spherical, lambda x: 1.5 * (np.minimum(x, 1.0) ** 2 - 1), 1.0
        ),
        LorelogramModel("wave", lambda x: np.sinc(x / np.pi), _wave_slope, np.pi),
        LorelogramModel("nonspatial", np.zeros_like, np.zeros_like, 0.0),
    )
}


def lorelogram_model(name: str) -> LorelogramModel:
    """Look a model up by name, or raise DataError."""
    return MODELS[choose("lorelogram model", name, tuple(MODELS))]


def full_alpha(model: LorelogramModel, alpha: Any, argument: str = "alpha") -> Floats:
    """Return a user's parameters as a checked (nugget, sill, range).

    ``alpha`` is (sill, range), (nugget, sill, range), the nugget alone for the nonspatial model,
    or a mapping or Series with those names. Parameters that the model lacks come back as zero.
    """
    expected = "(sill, range) or (nugget, sill, range)" if model.is_spatial else "the nugget alone"
    wrong = DataError(f"{argument} of the {model.name} model must be {expected}, not {alpha!r}.")
    if hasattr(alpha, "keys") and all(isinstance(key, str) for key in alpha.keys()):  # noqa: SIM118
        named: Mapping[str, float] = dict(alpha)
        for key in named:
            choose(f"parameter in {argument}", key, PARAMETERS)
        if not set(PARAMETERS[1:] if model.is_spatial else PARAMETERS[:1]) <= set(named):
            raise wrong
        alpha = [named.get(key, 0.0) for key in PARAMETERS]
    try:
        values = np.array(alpha, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise wrong from None
    if model.is_spatial and values.shape == (2,):
        values = np.array([0.0, *values])
    elif not model.is_spatial and values.shape in {(1,), (3,)}:
        if np.nan_to_num(values[1:2]).any():
            raise wrong
        values = np.array([values[0], 0.0, 0.0])
    if values.shape != (3,):
        raise wrong
    if not np.isfinite(values).all() or (values < 0).any() or (model.is_spatial and values[2] == 0):
        raise DataError(
            f"{argument} must be finite, with a nugget and sill of zero or more and a positive "
            f"range: got nugget {values[0]:g}, sill {values[1]:g}, range {values[2]:g}."
        )
    return values
