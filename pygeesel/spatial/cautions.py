"""The cautions that only a spatial fit has."""

import numpy as np
from scipy import special

from pygeesel.algebra.leverage import effective_number
from pygeesel.errors import listed
from pygeesel.inference.analysis import Caution
from pygeesel.inference.covariance import Covariance
from pygeesel.report.numbers import format_number
from pygeesel.spatial.covariance import ESTIMATORS, FROM_ONE_CURVE, Uncertainty, across_scales
from pygeesel.spatial.empirical import lingering
from pygeesel.spatial.solver import SpatialSolution
from pygeesel.spatial.survey import Survey

_TOO_FEW_SITES = 8
_FEW_SITES = 30
_MANY_UNPAIRED = 0.1
_WORTHWHILE_GAIN = 0.2
_FALSE_ALARMS = 0.02
_NOTABLE_RATIO = 1.15
_ALLOWANCE = 1.1  # A village's effect bends the contrasts inside it a little.


def own_cautions(
    solution: SpatialSolution, type: str, uncertainty: Uncertainty | None
) -> list[Caution]:
    """Return those that warn, and then those that only the printout shows."""
    grave = _grave(solution, type, uncertainty)
    mild = [text for text in _mild(solution, type, uncertainty) if text not in grave]
    return [Caution(text, warns=text in grave) for text in [*grave, *mild]]


def merging_note(solution: SpatialSolution, merged: int) -> list[Caution]:
    """Say that locations which all but coincide were taken as one."""
    sites = len(solution.likelihood.survey.sites)
    text = (
        f"The {sites + merged:,} locations were taken as {sites:,} sites, since some all but "
        "coincide. merge_sites=False keeps them apart."
    )
    return [Caution(text, warns=False)] if merged else []


def hybrid_advice(solution: SpatialSolution, names: list[str]) -> list[Caution]:
    """Name the coefficient that the optimal equations would sharpen most, if that is by much."""
    if solution.method == "hybrid" or not names:
        return []
    found = across_scales(solution)
    gains = 1 - found.least_errors / found.covariance.errors(solution.basis)
    if not gains.max() >= _WORTHWHILE_GAIN:
        return []
    text = (
        "The pairwise fit leans on the large and crowded sites. method='hybrid' would cut the "
        f"standard error of {names[gains.argmax()]} by about {gains.max():.0%}."
    )
    return [Caution(text, warns=False)]


def varying_effects(
    solution: SpatialSolution, covariance: Covariance, names: list[str]
) -> list[Caution]:
    """Name the coefficients whose scores differ between sites more than the lorelogram allows.

    It gives all pairs in a site one odds ratio, so a contrast within sites counts as binomial.
    """
    survey, root = solution.likelihood.survey, solution.root
    margins, inverse = root.point.margins, np.linalg.inv(root.equations.information)
    pulls = root.equations.weights @ inverse @ solution.basis.T
    residuals = survey.residuals(margins.prob)[:, None]
    clustered = np.square(survey.by_site(residuals * pulls)).sum(axis=0)
    # Only the part within sites is unrelated from one site to the next.
    weight = (survey.trials * margins.variance)[:, None]
    pulls -= (survey.by_site(weight * pulls) / survey.by_site(weight))[survey.site]
    scores = survey.by_site(residuals * pulls)
    shares = survey.by_site(weight * pulls**2)
    seen, expected = np.square(scores).sum(axis=0), _ALLOWANCE * shares.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        count = effective_number(shares)
        chance = special.chdtrc(count, count * seen / expected)
        # The fit's own variance may hold part of the excess already.
        own = covariance.errors(solution.basis) ** 2
        ratios = np.sqrt(np.minimum(own + seen - expected, clustered) / own)
    beyond_chance = chance < _FALSE_ALARMS / max(len(names), 1)
    if not (found := beyond_chance & (ratios > _NOTABLE_RATIO)).any():
        return []
    text = (
        f"The effect of {listed(np.array(names)[found].tolist(), 3)} differs between sites more "
        "than the lorelogram allows, as between the rounds of a survey. The standard error is too "
        f"small: the sites' own scatter gives about {ratios[found].max():.1f} times as much. Use "
        "se='hac' for it."
    )
    return [Caution(text)]


def _grave(solution: SpatialSolution, type: str, uncertainty: Uncertainty | None) -> list[str]:
    messages = []
    if _unpaired(solution) > _MANY_UNPAIRED * solution.likelihood.survey.trials.sum():
        messages.append(_unpaired_message(solution))
    survey = solution.likelihood.survey
    if (bins := solution.choice.bins) is not None and (level := lingering(survey, bins)):
        messages.append(_lingering_message(solution, type, level, float(bins.distance[-1])))
    if type == "scales" and not across_scales(solution).converged:
        messages.append(
            "The estimate of dependence at each scale did not converge, so the standard errors may "
            "be wrong. Compare them with those of se='sparse'."
        )
    if type in ESTIMATORS and (spare := _spare_sites(survey)) < _TOO_FEW_SITES:
        messages.append(
            f"The {len(survey.sites)} sites are only {spare} more than the coefficients that are "
            "constant within a site. That is too few to measure dependence, so the standard "
            "errors may be far too small."
        )
    if uncertainty is not None and uncertainty.cut_off is not None:
        messages.append(
            f"The fitted dependence reaches past {format_number(uncertainty.cut_off, 4)}, and "
            "farther pairs were too many to count, so the standard errors are too small. Model "
            "the large-scale trend with covariates, or merge nearby sites."
        )
    return messages


def _lingering_message(solution: SpatialSolution, type: str, level: float, distance: float) -> str:
    unit = solution.likelihood.survey.sites.unit
    errors = "" if type in ("scales", "none") else " Use se='scales', whose errors allow for it."
    return (
        f"The lorelogram does not reach zero: its last bins, out to {format_number(distance, 3)}"
        f"{unit}, average {level:.2f}. A regional pattern is left in the residuals, and the "
        f"coefficients may depend on how it is treated.{errors} Add covariates for it, and look "
        "at sensitivity()."
    )


def _mild(solution: SpatialSolution, type: str, uncertainty: Uncertainty | None) -> list[str]:
    messages = _boundaries(solution)
    if _unpaired(solution):
        messages.append(_unpaired_message(solution))
    if type not in ESTIMATORS:
        return messages
    if type == "scales":
        messages.append(
            "No data can show a field much wider than the survey, so the intervals may not hold "
            "beyond the region surveyed."
        )
    if type in FROM_ONE_CURVE and solution.choice.rule == "auto":
        messages.append(
            "The standard errors take dependence to have one scale. se='scales' also allows for a "
            "weak regional field, which widens the intercept's interval most."
        )
    if uncertainty is not None and uncertainty.stand_in is not None:
        sill, scale = (format_number(value, 4) for value in uncertainty.stand_in[1:])
        messages.append(
            f"The coefficients' standard errors come from an exponential lorelogram (sill {sill}, "
            f"range {scale}), which gives larger ones than the model that AICc chose. Name the "
            "model to rely on it alone."
        )
    if type == "blocks":
        messages.append(
            "Block standard errors are too small: their 95% intervals for the coefficients "
            "covered 41-88% in Panizza's (2019) simulations."
        )
    if (sites := len(solution.likelihood.survey.sites)) < _FEW_SITES:
        messages.append(f"With only {sites} sites, every interval is rough.")
    return messages


def _boundaries(solution: SpatialSolution) -> list[str]:
    nugget, sill, scale = solution.boundary
    messages = ["The nugget is on its boundary, zero."] if nugget < 0 else []
    if nugget > 0 or sill > 0:
        messages.append(
            "The log odds ratio is on its upper boundary: nearby responses are all but identical. "
            "Check for duplicated rows."
        )
    if sill < 0:
        messages.append(
            "The sill is on its boundary, zero: the data show no spatial dependence, so the range "
            "means nothing."
        )
    elif scale < 0:
        messages.append(
            "The range is on its lower boundary: dependence ends short of the closest two sites. "
            "The range has no usable estimate, but inference on the coefficients stands."
        )
    elif scale > 0:
        messages.append(
            "The range is on its upper boundary: dependence does not fall within dmax. Inference "
            "on the coefficients allows for a range that long; a larger dmax may narrow it."
        )
    return messages


def _spare_sites(survey: Survey) -> int:
    """The sites, less the coefficients that only differences between sites can tell."""
    size, width = len(survey.sites), survey.x.shape[1]
    if size - width >= _TOO_FEW_SITES or not width:
        return size - width
    within = survey.x - survey.x[survey.starts[survey.site]]
    return size - width + int(np.linalg.matrix_rank(within, tol=1e-8 * np.linalg.norm(survey.x)))


def _unpaired(solution: SpatialSolution) -> int:
    if solution.method == "hybrid":
        return 0
    pairs, people = solution.likelihood.pairs, solution.likelihood.survey.people
    return int((pairs.by_site(pairs.people_pairs(people)) == 0).sum())


def _unpaired_message(solution: SpatialSolution) -> str:
    return (
        f"No other person lies within dmax of {_unpaired(solution):,} of the rows, which therefore "
        "add nothing to the fit. A larger dmax would bring them in, as would method='hybrid'."
    )
