"""The empirical lorelogram: a log odds ratio for each band of distances (Panizza 2019, 2.5)."""

from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.spatial.pair_sums import Margins, pair_sums
from pygeesel.spatial.problem import LARGEST_LOG_ODDS_RATIO
from pygeesel.spatial.sites import SitePairs, Sites
from pygeesel.spatial.survey import Survey

BINS = 13
_MOST_ITERATIONS = 60
_LAST_BINS = 3
_CLEARLY_POSITIVE = 0.1
_MOST_ENTRIES_WIDENED = 1_000_000


class Bins(NamedTuple):
    """Midpoints, log odds ratios (NaN where empty, infinite where unbounded) and their weights."""

    distance: Floats
    log_odds_ratio: Floats
    pairs: Floats


def default_reach(sites: Sites) -> float:
    """The distance that holds a quarter of the pairs of sites, and 8 to 100 neighbours a site."""
    return sites.reach(np.clip((len(sites) - 1) / 4, 8, 100))


def widest_reach(sites: Sites) -> float:
    """The same quarter of the pairs of sites, held back only by the cost of the pairs."""
    return sites.reach(min((len(sites) - 1) / 4, _MOST_ENTRIES_WIDENED / len(sites)))


def reach_of(bins: Bins) -> float:
    """The far edge of the last bin."""
    return float(bins.distance[-1] + bins.distance[1])


def lingering(survey: Survey, bins: Bins) -> float | None:
    """The mean log odds ratio of the last bins, if it is clearly above zero."""
    value, pairs = bins.log_odds_ratio[-_LAST_BINS:], bins.pairs[-_LAST_BINS:]
    if not (finite := np.isfinite(value)).any():
        return None
    mean = float(np.average(value[finite], weights=pairs[finite]))
    # Roughly its error if sites were independent. The bins hold most pairs twice.
    people = survey.people
    size, share = people @ people / people.sum(), survey.cases.sum() / people.sum()
    within = np.clip(np.nan_to_num(bins.log_odds_ratio[0]), 0.0, LARGEST_LOG_ODDS_RATIO)
    site_pairs = pairs[finite].sum() / 2 / size**2
    error = (within + 1 / (size * share * (1 - share))) / np.sqrt(site_pairs)
    return mean if mean - 2 * error > _CLEARLY_POSITIVE else None


def no_pairs(sites: Sites, dmax: float) -> DataError:
    """The error for a ``dmax`` that joins no two sites."""
    return DataError(
        f"No pair of sites lies within dmax = {dmax:.6g}{sites.unit}: the closest two are "
        f"{sites.nearest.min():.6g}{sites.unit} apart. Give a larger dmax, or leave it out to "
        "have it chosen."
    )


def require_pairs(sites: Sites, dmax: float) -> None:
    """Refuse such a ``dmax``, unless only rounding keeps the closest two sites out."""
    if sites.nearest.min() > dmax * (1 + 1e-9):
        raise no_pairs(sites, dmax)


def empirical_lorelogram(
    survey: Survey, beta: Floats, dmax: float, bins: int = BINS, radius: float | None = None
) -> Bins:
    """Estimate the log odds ratio at distance zero, and around each of ``bins`` midpoints."""
    radius = dmax / bins if radius is None else radius
    midpoints = (np.arange(bins) + 0.5) * dmax / bins
    require_pairs(survey.sites, dmax)
    pairs = survey.sites.pairs(midpoints[-1] + radius)
    margins, people = Margins.at(survey, beta), survey.people
    estimates, counts = np.full(bins + 1, np.nan), np.zeros(bins + 1)
    bands = [(0.0, 0.0), *zip(midpoints - radius, midpoints + radius, strict=True)]
    for position, (near, far) in enumerate(bands):
        band = pairs.where((near <= pairs.distance) & (pairs.distance <= far))
        counts[position] = band.people_pairs(people).sum()
        if counts[position]:
            estimates[position] = _common_log_odds_ratio(survey, band, margins)
    return Bins(np.append(0.0, midpoints), estimates, counts)


def one_step_lorelogram(survey: Survey, pairs: SitePairs, beta: Floats) -> Bins:
    """A rough lorelogram from one pass, for starting values: a scoring step from independence."""
    margins = Margins.at(survey, beta)
    sums = pair_sums(survey, pairs, margins, np.zeros(len(pairs.distance)), with_loglik=False)
    band = np.ceil(pairs.distance * (32 / (pairs.distance.max() or 1.0))).astype(np.intp)
    score, weight, moment = (
        np.bincount(band, values).astype(np.float64)
        for values in (sums.score, sums.information, sums.information * pairs.distance)
    )
    seen = weight > 0
    # The first step from zero is near psi - 1 for a rare outcome, and log psi for a common one.
    step = score[seen] / weight[seen]
    return Bins(moment[seen] / weight[seen], np.arcsinh(step), weight[seen])


def _common_log_odds_ratio(survey: Survey, band: SitePairs, margins: Margins) -> float:
    """Fisher scoring (equation 2.8), sped up by secants and kept inside a bracket."""
    value, low, high = 0.0, -np.inf, np.inf
    previous: tuple[float, float] | None = None
    for _ in range(_MOST_ITERATIONS):
        gamma = np.full(len(band.distance), value)
        sums = pair_sums(survey, band, margins, gamma, with_loglik=False)
        score, slope = float(sums.score.sum()), float(sums.information.sum())
        if previous is not None and (secant := (previous[1] - score) / (value - previous[0])) > 0:
            slope = secant
        low, high = (value, high) if score > 0 else (low, value)
        step = min(max(score / slope, -2.0), 2.0)
        # Secants converge so fast that after a step this small the error is near 1e-8.
        if abs(step) < 3e-5 or high - low < 1e-7:
            return value + step
        previous = value, score
        value = value + step if low < value + step < high else 0.5 * (low + high)
        if abs(value) > LARGEST_LOG_ODDS_RATIO:
            return float(np.copysign(np.inf, value))
    return value
