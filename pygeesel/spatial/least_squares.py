"""Weighted least-squares fits of the lorelogram models, and their AICc (Panizza 2019, 2.5.2)."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.simulate.lorelogram_models import MODELS, LorelogramModel
from pygeesel.spatial.empirical import Bins
from pygeesel.spatial.problem import range_limits

_GRID = np.linspace(0.0, 1.0, 201)
_ZOOMS = 3


@dataclass(frozen=True, eq=False)
class Curve:
    """A model fitted to an empirical lorelogram. AICc is infinite where the bins are too few."""

    model: LorelogramModel
    nugget: bool
    alpha: Floats
    aicc: float

    @property
    def label(self) -> str:
        """The model's name, with its nugget."""
        return model_label(self.model, self.nugget)


def model_label(model: LorelogramModel, nugget: bool) -> str:
    """Name a model as the tables do."""
    return f"{model.name} + nugget" if nugget and model.is_spatial else model.name


def usable(bins: Bins) -> Bins:
    """The bins with a finite estimate."""
    finite = np.isfinite(bins.log_odds_ratio)
    return Bins(*(column[finite] for column in bins))


def fit_curve(bins: Bins, model: LorelogramModel, nugget: bool) -> Curve:
    """Fit usable bins. Given the range the model is linear, so search the range alone."""
    nugget = bool(model.free(nugget)[0])
    apart = bins.distance[bins.distance > 0]
    ranges = np.zeros(1)
    if model.is_spatial:
        low, high = range_limits(model, apart.min(), apart.max())
        for _ in range(_ZOOMS):
            ranges = low * (high / low) ** _GRID
            best = int(_profile(bins, model, nugget, ranges)[2].argmin())
            low, high = ranges[max(best - 1, 0)], ranges[min(best + 1, len(ranges) - 1)]
        ranges = ranges[best : best + 1]
    nuggets, sills, squares = _profile(bins, model, nugget, ranges)
    aicc = _aicc(float(squares[0]), bins.pairs, int(model.free(nugget).sum()))
    return Curve(model, nugget, np.array([nuggets[0], sills[0], ranges[0]]), aicc)


def rank_curves(
    bins: Bins,
    nuggets: Iterable[bool] = (False, True),
    models: Collection[LorelogramModel] = MODELS.values(),
) -> list[Curve]:
    """Fit every model that the usable bins can tell, best first; ties keep the table's order."""
    has_origin, has_rest = (bins.distance == 0).any(), (bins.distance > 0).any()
    curves = [
        fit_curve(bins, model, nugget)
        for nugget in nuggets
        for model in models
        if (has_rest if model.is_spatial else nugget) and (has_origin or not nugget)
    ]
    return sorted(curves, key=lambda curve: round(curve.aicc, 9))


def akaike_weights(curves: list[Curve]) -> Floats:
    """Each model's share of the evidence; NaN if no model has an AICc."""
    aicc = np.array([curve.aicc for curve in curves])
    if not np.isfinite(aicc).any():
        return np.full(len(aicc), np.nan)
    evidence = np.exp(-0.5 * (aicc - aicc.min()))
    return np.asarray(evidence / evidence.sum())


def _profile(
    bins: Bins, model: LorelogramModel, nugget: bool, ranges: Floats
) -> tuple[Floats, Floats, Floats]:
    """The best non-negative nugget and sill at each range, and the weighted sum of squares."""
    distance, value, weight = bins
    at_origin = distance == 0
    shape = np.zeros((1, len(distance)))
    if model.is_spatial:
        shape = model.rho(distance / ranges[:, None])

    def sill_from(weight: Floats) -> Floats:
        return np.maximum(shape @ (weight * value), 0.0) / np.maximum(shape**2 @ weight, 1e-300)

    sills, nuggets = sill_from(weight), np.zeros(len(ranges))
    if nugget:
        # A positive nugget fits the first bin exactly, and leaves the sill to the others.
        apart = sill_from(weight * ~at_origin)
        nuggets = np.maximum(value[at_origin].sum() - apart, 0.0)
        sills = np.where(nuggets > 0, apart, sills)
    residuals = value - sills[:, None] * shape - nuggets[:, None] * at_origin
    return nuggets, sills, residuals**2 @ weight


def _aicc(squares: float, weights: Floats, parameters: int) -> float:
    """Hurvich and Tsai (1989), for weighted Gaussian errors whose variance is estimated too."""
    n, k = len(weights), parameters + 1
    if n <= k + 1:
        return np.inf
    deviance = n * (np.log(2 * np.pi * max(squares, 1e-300) / n) + 1) - np.log(weights).sum()
    return float(deviance + 2 * k * n / (n - k - 1))
