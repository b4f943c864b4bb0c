"""The compiled sums over pairs of people, run over chunks of sites."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pygeesel._ext.pairwise import BLOCK, add_pair_sums
from pygeesel.arrays import Floats
from pygeesel.runtime import chunk_bounds, run_chunks, vector_level
from pygeesel.spatial.sites import SitePairs
from pygeesel.spatial.survey import Survey

_LARGEST_LOGIT = 30.0  # As in R's logit link.
_TERMS_PER_CHUNK = 100_000
# Below this log odds ratio, two terms of a series give a covariance to about five digits.
_WEAK = 0.01


class Margins(NamedTuple):
    """Each group's probability, and one minus it without rounding."""

    prob: Floats
    complement: Floats

    @classmethod
    def at(cls, survey: Survey, beta: Floats) -> Margins:
        """The margins of the logistic model."""
        eta = np.clip(survey.x @ beta + survey.offset, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        return cls(expit(eta), expit(-eta))

    @property
    def variance(self) -> Floats:
        """The variance of one response, which is also the slope of the probability."""
        return self.prob * self.complement


class PairSums(NamedTuple):
    """What one pass gives.

    A pair's score for its log odds ratio is ``y_i y_j - c_i y_i - c_j y_j`` plus a constant.
    ``linear`` sums a person's ``c`` times ``slopes`` over all their partners.
    """

    loglik: float
    prob_score: Floats  # by group: the derivative in its probability
    products: Floats  # by group, for one person: the information in probabilities times `columns`
    linear: Floats
    score: Floats  # by entry of the pair list: the derivative in its log odds ratio
    information: Floats


def pair_sums(
    survey: Survey,
    pairs: SitePairs,
    margins: Margins,
    log_odds_ratio: Floats,
    *,
    columns: Floats | None = None,
    slopes: Floats | None = None,
    p00_offset: float = 0.0,
    with_loglik: bool = True,
) -> PairSums:
    """Sum the pairwise log-likelihood, its scores and its expected information."""
    groups, entries = len(survey.cases), len(pairs.distance)
    columns = np.empty((groups, 0)) if columns is None else columns
    slopes = np.empty((entries, 0)) if slopes is None else np.ascontiguousarray(slopes)
    products, linear = np.zeros(columns.shape), np.zeros((groups, slopes.shape[1]))
    prob_score, score, information = np.zeros(groups), np.zeros(entries), np.zeros(entries)
    outputs = slopes, linear, prob_score, score, information, p00_offset, with_loglik
    loglik = _sweep(survey, pairs, margins, np.exp(log_odds_ratio), columns, products, outputs)
    return PairSums(loglik, prob_score, products, linear, score, information)


def covariance_product(
    survey: Survey, pairs: SitePairs, margins: Margins, log_odds_ratio: Floats, columns: Floats
) -> Floats:
    """Multiply ``columns`` by the covariance matrix of all the responses, without forming it.

    ``columns`` and the result have a row per group, which stands for each person in it.
    """
    weak = (np.abs(log_odds_ratio) < _WEAK) & (pairs.distance > 0)
    variance = margins.variance[:, None]
    products = np.ascontiguousarray(variance * columns)
    _sweep(survey, pairs, margins, np.exp(np.where(weak, 0.0, log_odds_ratio)), columns, products)
    # Most pairs are weak. Their covariance v_i v_j (g + g^2 (1 - 2 p_i) (1 - 2 p_j) / 2) splits
    # into a factor for each end, so they cost a term per pair of sites, not per pair of groups.
    small = np.where(weak, log_odds_ratio, 0.0)
    skew = variance * (margins.complement - margins.prob)[:, None]
    for coefficient, factor in ((small, variance), (0.5 * small**2, skew)):
        totals = survey.by_site(survey.trials[:, None] * factor * columns)
        products += factor * (pairs.matrix(coefficient) @ totals)[survey.site]
    return products


def _sweep(
    survey: Survey,
    pairs: SitePairs,
    margins: Margins,
    odds_ratio: Floats,
    columns: Floats,
    products: Floats,
    for_scores: tuple[Any, ...] = (),
) -> float:
    edges = _chunk_edges(survey, pairs)
    logliks = [0.0] * (len(edges) - 1)
    width = columns.shape[1] + (for_scores[0].shape[1] if for_scores else 0)
    level = vector_level()
    layout = survey.starts, pairs.starts, pairs.neighbour, odds_ratio
    groups = *margins, survey.cases, survey.trials, np.ascontiguousarray(columns)

    def run(chunk: int) -> None:
        span, gathered = edges[chunk : chunk + 2], np.empty(BLOCK * width)
        logliks[chunk] = add_pair_sums(
            level, span[0], span[1], *layout, *groups, gathered, products, *for_scores
        )

    run_chunks(run, len(logliks))
    return sum(logliks)


def _chunk_edges(survey: Survey, pairs: SitePairs) -> list[int]:
    """Cut the sites into runs of about equal work."""
    sizes = np.diff(survey.starts)
    if int(sizes.max()) ** 2 * len(pairs.distance) < 2 * _TERMS_PER_CHUNK:
        return [0, len(sizes)]
    partners = np.concatenate([[0], np.cumsum(sizes[pairs.neighbour])])
    terms = np.cumsum(sizes * np.diff(partners[pairs.starts]))
    inner = chunk_bounds(int(terms[-1]), _TERMS_PER_CHUNK, most=256)[1:-1]
    return sorted({0, *np.searchsorted(terms, inner).tolist(), len(sizes)})
