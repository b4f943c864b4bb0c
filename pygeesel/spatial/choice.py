"""Choose the lorelogram model and dmax from the empirical lorelogram (Panizza 2019, 2.6)."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.simulate.lorelogram_models import MODELS, LorelogramModel
from pygeesel.spatial.empirical import Bins, default_reach, empirical_lorelogram, no_pairs
from pygeesel.spatial.least_squares import Curve, fit_curve, rank_curves, usable
from pygeesel.spatial.survey import Survey

_FEWEST_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class Choice:
    """What is to be fitted.

    ``bins`` is the lorelogram that decided it, if one did, and ``ranking`` the models compared.
    Where they put another model first, ``fallback`` is the exponential that could stand in for it.
    """

    model: LorelogramModel
    nugget: bool
    dmax: float
    bins: Bins | None = None
    ranking: tuple[Curve, ...] = ()
    fallback: Choice | None = None


def default_lorelogram(survey: Survey, beta: Floats, dmax: float | None) -> tuple[Bins, float]:
    """The empirical lorelogram out to its default reach or to ``dmax``, and how far that is."""
    reach = min(max(default_reach(survey.sites), dmax or 0.0), survey.sites.extent)
    return empirical_lorelogram(survey, beta, reach), reach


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
    sites, plain = survey.sites, MODELS["exponential" if model == "auto" else model]
    if dmax is not None and sites.nearest.min() > dmax * (1 + 1e-9):
        raise no_pairs(sites, dmax)
    if model != "auto" and dmax is not None:
        return Choice(plain, nugget, dmax)
    bins, reach = default_lorelogram(survey, beta, dmax)
    finite = usable(bins)
    # A little past a distance that occurs, so that rounding cannot split a grid's equal distances.
    least = 1.001 * min(sites.reach(_FEWEST_NEIGHBOURS), reach)
    if not (finite.distance > 0).any():
        return Choice(plain, nugget, least if dmax is None else dmax, bins)

    def following(curve: Curve) -> Choice:
        practical = max(min(curve.model.practical_range(curve.alpha), reach), least)
        limit = practical if dmax is None else dmax
        return Choice(curve.model, curve.nugget, limit if curve.model.is_spatial else 0.0, bins)

    if model != "auto":
        return following(fit_curve(finite, plain, nugget))
    ranking = rank_curves(finite, (True,) if nugget else (False, True))
    if not ranking:
        return following(fit_curve(finite, plain, nugget))
    best = replace(following(ranking[0]), ranking=tuple(ranking))
    if best.model is plain:
        return best
    fallback = following(next(curve for curve in ranking if curve.model is plain))
    return replace(best, fallback=replace(fallback, dmax=max(fallback.dmax, best.dmax)))
