"""Heteroscedasticity-consistent and clustered covariances, as R's sandwich package defines them.

See MacKinnon and White (1985) for HC0 to HC3, and Zeileis, Köll and Graham (2020) for clusters.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, warn
from pygeesel.formula import Design
from pygeesel.formula.terms import expand
from pygeesel.regression.influence import FULL_LEVERAGE, leverages, whitened, whitened_cross_product
from pygeesel.regression.solver import IrlsSolution
from pygeesel.runtime import serial_blas

# The power of 1 - leverage that divides each residual.
LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
_MOST_WAYS = 5
_CELLS_IN_BATCH = 500_000


def sandwich(
    design: Design, solution: IrlsSolution, residuals: Floats, kind: str, cluster: Any
) -> Floats:
    """Return the covariance of that kind, from the working residuals."""
    used = solution.root_weights > 0
    n, power = int(used.sum()), LEVERAGE_POWERS[kind]
    if n <= solution.rank:
        raise DataError(
            "The model has as many coefficients as rows, so its residuals say nothing about "
            "the variance. Use fewer terms, or the model's own covariance."
        )
    scores = np.where(used, solution.root_weights**2 * residuals, 0.0)
    with serial_blas():
        if cluster is None:
            if power:
                hat = leverages(design.x, solution)
                worst = design.index[int(hat.argmax())]
                _refuse_full_leverage(hat.max(), kind, f"row labelled {worst}")
                scores /= (1 - hat) ** power
            meat = whitened_cross_product(design.x, solution, scores)
        else:
            meat = _multiway_meat(design, solution, scores, groupings(design, cluster), kind)
        if kind == "HC1":
            meat *= (n if cluster is None else n - 1) / (n - solution.rank)
        covariance = solution.inverse_factor @ meat @ solution.inverse_factor.T
    if np.any(covariance.diagonal() < 0):
        warn(
            "This clustered covariance has a negative variance, as happens when one of several "
            "groupings has few clusters. Cluster by that grouping alone."
        )
    return (covariance + covariance.T) / 2


def groupings(design: Design, cluster: Any) -> list[Indices]:
    """Number the clusters: one way, or one for each term of a formula such as ``~ firm + year``."""
    if not (isinstance(cluster, str) and cluster.lstrip().startswith("~")):
        return [_crossed([column.values for column in design.columns(cluster, "cluster")])]
    terms = expand(cluster)
    if not 0 < len(terms.terms) <= _MOST_WAYS:
        raise DataError(f"A cluster formula needs 1 to {_MOST_WAYS} terms, as in '~ firm + year'.")
    return [
        _crossed([design.column(terms.variables[i].text, "cluster").values for i in term])
        for term in terms.terms
    ]


def _crossed(columns: Sequence[np.ndarray]) -> Indices:
    """Number the combinations that occur, from 0."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        codes = pd.factorize(codes * len(codes) + pd.factorize(column)[0])[0]
    return codes


def _multiway_meat(
    design: Design, solution: IrlsSolution, scores: Floats, ways: list[Indices], kind: str
) -> Floats:
    """Add and subtract one-way sums by inclusion and exclusion (Cameron, Gelbach, Miller 2011)."""
    rows = np.flatnonzero(solution.root_weights)
    meat = np.zeros((solution.rank, solution.rank))
    for count in range(1, len(ways) + 1):
        for chosen in combinations(ways, count):
            codes = _crossed([way[rows] for way in chosen])
            meat += (-1) ** (count + 1) * _meat(design, solution, scores, rows, codes, kind)
    return meat


def _meat(
    design: Design, solution: IrlsSolution, scores: Floats, rows: Indices, codes: Indices, kind: str
) -> Floats:
    sizes = np.bincount(codes)
    if len(sizes) < 2:
        raise DataError("All the rows are in one cluster, and a clustered covariance needs many.")
    ordered, starts = rows[np.argsort(codes, kind="stable")], np.cumsum(sizes) - sizes
    power = LEVERAGE_POWERS[kind]
    meat = np.zeros((solution.rank, solution.rank))
    for size in np.unique(sizes):
        firsts = starts[sizes == size]
        batch = max(1, _CELLS_IN_BATCH // (size * max(solution.rank, 1)))
        for at in range(0, len(firsts), batch):
            members = ordered[firsts[at : at + batch, None] + np.arange(size)]
            block = whitened(design.x, solution, members.ravel()).reshape(*members.shape, -1)
            own = scores[members]
            if power and solution.rank:
                own = _inflated(design, members, block, own, solution.root_weights[members], kind)
            totals = np.einsum("gi,gij->gj", own, block)
            meat += totals.T @ totals
    return meat if power else meat * len(sizes) / (len(sizes) - 1)


def _inflated(
    design: Design, members: Indices, block: Floats, scores: Floats, roots: Floats, kind: str
) -> Floats:
    """Return ``(I - H)^-power scores`` for each cluster, where ``H = A A' W`` on its rows.

    The singular vectors of ``W^1/2 A`` give it without a matrix of the cluster's size squared.
    """
    vectors, values, _ = np.linalg.svd(block * roots[..., None], full_matrices=False)
    hat = values**2
    worst = design.index[members[hat[:, 0].argmax(), 0]]
    _refuse_full_leverage(hat.max(), kind, f"cluster of the row labelled {worst}")
    along = np.einsum("gik,gi->gk", vectors, roots * scores)
    along *= (1 - hat) ** -LEVERAGE_POWERS[kind] - 1
    return scores + np.einsum("gik,gk->gi", vectors, along) / roots


def _refuse_full_leverage(hat: float, kind: str, where: str) -> None:
    if hat > FULL_LEVERAGE:
        raise DataError(
            f"{kind} is not defined: the {where} alone decides a coefficient, so its leverage "
            "is 1. Use HC0 or HC1, or drop the term that singles it out."
        )
