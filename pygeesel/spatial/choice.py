"""Choose the lorelogram model and dmax from the empirical lorelogram (Panizza 2019, 2.6)."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.simulate.lorelogram_models import MODELS, LorelogramModel
from pygeesel.spatial.empirical import (
    Bins,
    default_reach,
    empirical_lorelogram,
    require_pairs,
    widest_reach,
)
from pygeesel.spatial.least_squares import Curve, fit_curve, rank_curves, usable
from pygeesel.spatial.sites import Sites
from pygeesel.spatial.survey import Survey

RULES = ("auto", "aicc")
_FEWEST_NEIGHBOURS = 4
_CLUMPED = 3.0


@dataclass(frozen=True, eq=False)
class Choice:
    """What is to be fitted.

    ``bins`` is the lorelogram that decided it, if one did, and ``ranking`` the models compared.
    Where they put another model first, ``fallback`` is the exponential that could stand in for it.
    ``rule`` is how the model was chosen, if it was not named.
    """

    model: LorelogramModel
    nugget: bool
    dmax: float
    bins: Bins | None = None
    ranking: tuple[Curve, ...] = ()
    fallback: Choice | None = None
    rule: str | None = None


def default_lorelogram(survey: Survey, beta: Floats, dmax: float | None) -> tuple[Bins, float]:
    """The empirical lorelogram out to its default reach or to ``dmax``, and how far that is."""
    reach = min(max(default_reach(survey.sites), dmax or 0.0), survey.sites.extent)
    return empirical_lorelogram(survey, beta, reach), reach


def choose_dependence(
    survey: Survey, beta: Floats, model: str, nugget: bool, dmax: float | None
) -> Choice:
    """Fill in the model by AICc, and ``dmax=None`` by the chosen curve's practical range.

    ``"auto"`` decides only on the exponential's nugget. The bins are too alike to tell shapes
    apart, so that ``"aicc"``, which tries all, takes half of exponential fields for waves.
    """
    choice = _choose(survey, beta, model, nugget, dmax)
    return replace(choice, rule=model) if model in RULES else choice


def following(curve: Curve, sites: Sites, reach: float, dmax: float | None) -> Choice:
    """Take a curve's model, and its practical range for a missing ``dmax``."""
    if dmax is None:
        practical = curve.model.practical_range(curve.alpha)
        dmax = max(min(practical, reach), _least_dmax(sites, reach))
    return Choice(curve.model, curve.nugget, dmax if curve.model.is_spatial else 0.0)


def _least_dmax(sites: Sites, reach: float) -> float:
    # A little past a distance that occurs, so that rounding cannot split a grid's equal distances.
    return 1.001 * min(sites.reach(_FEWEST_NEIGHBOURS), reach)


def _choose(survey: Survey, beta: Floats, model: str, nugget: bool, dmax: float | None) -> Choice:
    if (nugget or model == "nonspatial") and survey.people.max() < 2:
        raise DataError(
            "A nugget is the dependence between people at one site, and no two rows share a "
            "site. Use a spatial model with nugget=False."
        )
    if model == "nonspatial":
        return Choice(MODELS[model], True, 0.0)
    sites, plain = survey.sites, MODELS["exponential" if model in RULES else model]
    if dmax is not None:
        require_pairs(sites, dmax)
    if model not in RULES and dmax is not None:
        return Choice(plain, nugget, dmax)
    span = dmax or 0.0
    # Where each house has its own fix, the usual reach can end inside the village. Sites that are
    # spread evenly never differ so much in the two.
    if model == "auto" and (wider := widest_reach(sites)) > _CLUMPED * default_reach(sites):
        span = max(span, wider)
    bins, reach = default_lorelogram(survey, beta, span)
    finite = usable(bins)
    if not (finite.distance > 0).any():
        return Choice(plain, nugget, _least_dmax(sites, reach) if dmax is None else dmax, bins)

    def chosen(curve: Curve) -> Choice:
        return replace(following(curve, sites, reach, dmax), bins=bins)

    if model not in RULES:
        return chosen(fit_curve(finite, plain, nugget))
    shapes = [plain] if model == "auto" else MODELS.values()
    ranking = rank_curves(finite, (True,) if nugget else (False, True), shapes)
    if not ranking:
        return chosen(fit_curve(finite, plain, nugget))
    best = replace(chosen(ranking[0]), ranking=tuple(ranking))
    if best.model is plain:
        return best
    fallback = chosen(next(curve for curve in ranking if curve.model is plain))
    return replace(best, fallback=replace(fallback, dmax=max(fallback.dmax, best.dmax)))
