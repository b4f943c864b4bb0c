"""The regular and irregular simulation designs of Panizza (2019, chapter 3)."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pygeesel.arrays import Floats
from pygeesel.errors import choose
from pygeesel.simulate.fields import spatial_sampler
from pygeesel.simulate.lorelogram_models import MODELS

LAYOUTS = ("regular", "irregular")
NAMES = ("(Intercept)", "trend", "x2")
BETA = (-0.5, 1.5, 1.0)
_FINE_STEP = 0.01


class Sample(NamedTuple):
    """One simulated survey, with a row per person."""

    x: Floats
    y: Floats
    points: Floats


def thesis_sites(layout: str, rng: np.random.Generator, side: int = 12) -> Floats:
    """Place ``side ** 2`` sites on the unit square: a grid, or jittered points of a finer one."""
    if choose("layout", layout, LAYOUTS) == "regular":
        return _grid(side)
    fine = _grid(max(round(1 / _FINE_STEP) + 1, side))
    chosen = fine[rng.choice(len(fine), side**2, replace=False)]
    return np.asarray(chosen + rng.uniform(-_FINE_STEP / 2, _FINE_STEP / 2, chosen.shape))


class ThesisDesign:
    """Sites and covariates, drawn once, from which responses are drawn many times.

    The trend is the easting over its largest value, centred: only then do the estimates vary as
    much as in the thesis's tables. The other covariate is standard normal, person by person.
    """

    def __init__(
        self,
        layout: str,
        rng: np.random.Generator,
        *,
        rows_per_site: int = 5,
        sill: float = 1.0,
        range: float = 0.07,
        side: int = 12,
    ) -> None:
        self.points = np.repeat(thesis_sites(layout, rng, side), rows_per_site, axis=0)
        trend = self.points[:, 0] / self.points[:, 0].max()
        size = len(trend)
        self.x = np.column_stack([np.ones(size), trend - trend.mean(), rng.standard_normal(size)])
        self.alpha, self.beta = np.array([0.0, sill, range]), np.array(BETA)
        self._sampler = spatial_sampler(
            expit(self.x @ self.beta), self.points, MODELS["exponential"], self.alpha, "euclidean"
        )

    def draw(self, rng: np.random.Generator) -> Sample:
        """Draw one set of responses by the method of Emrich and Piedmonte (1991)."""
        return Sample(self.x, self._sampler.draw(1, rng)[0].astype(np.float64), self.points)


def _grid(side: int) -> Floats:
    steps = np.linspace(0.0, 1.0, side)
    return np.column_stack([np.tile(steps, side), np.repeat(steps, side)])
