"""Choose the lorelogram model and dmax from the empirical lorelogram (Panizza 2019, 2.6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pygeesel.errors import DataError
from pygeesel.simulate.lorelogram_models import MODELS, LorelogramModel
from pygeesel.spatial.empirical import Bins, default_reach, empirical_lorelogram
from pygeesel.spatial.least_squares import Curve, fit_curve, rank_curves, usable
from pygeesel.spatial.survey import Survey

Floats = NDArray[np.float64]

_FEWEST_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class Choice:
    """What is to be fitted. ``bins`` and ``ranking`` are set where a lorelogram decided it."""

    model: LorelogramModel
    nugget: bool
    dmax: float
    bins: Bins | None = None
    ranking: tuple[Curve, ...] = ()
    curve: Curve | None = None


def choose_dependence(
    survey: Survey, beta: Floats, model: str, nugget: bool, dmax: float | None
) -> Choice:
    """Fill in ``model="auto"`` by AICc, and ``dmax=None`` by the chosen curve's practical range."""
    if (nugget or model == "nonspatial") and survey.people.max() < 2:
        raise DataError(
            "A nugget is the dependence between people at one site, and no two rows share a "
            "site. Use a spatial model with nugget=False."
        )
    if model == "nonspatial":
        return Choice(MODELS[model], True, 0.0)
    if model != "auto" and dmax is not None:
        return Choice(MODELS[model], nugget, dmax)
    sites = survey.sites
    reach = max(default_reach(sites), dmax or 0.0)
    reach = min(reach, sites.extent)
    bins = empirical_lorelogram(survey, beta, reach)
    finite = usable(bins)
    ranking = rank_curves(finite, (True,) if nugget else (False, True)) if model == "auto" else []
    # Midway between two distances, so that rounding cannot split the equal distances of a grid.
    least = min(1.001 * sites.reach(_FEWEST_NEIGHBOURS), 1.001 * reach)
    if ranking:
        curve = ranking[0]
    elif model != "auto" and (finite.distance > 0).any():
        curve = fit_curve(finite, MODELS[model], nugget)
    else:
        fallback = MODELS["exponential" if model == "auto" else model]
        return Choice(fallback, nugget, least if dmax is None else dmax, bins)
    if not curve.model.is_spatial:
        dmax = 0.0
    elif dmax is None:
        dmax = max(min(curve.model.practical_range(curve.alpha), reach), least)
    return Choice(curve.model, curve.nugget, dmax, bins, tuple(ranking), curve)
