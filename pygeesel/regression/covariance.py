"""Heteroscedasticity-consistent and clustered covariances, as R's sandwich package defines them.

See MacKinnon and White (1985) for HC0 to HC3, and Zeileis, Köll and Graham (2020) for clusters.
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.algebra.bias_reduction import Columns
from pygeesel.algebra.compressed import Compressed
from pygeesel.algebra.cross_products import cross_product
from pygeesel.algebra.leverage import (
    FULL_LEVERAGE,
    cluster_sums,
    effective_clusters,
    without_own_pull,
)
from pygeesel.algebra.spans import span_of
from pygeesel.algebra.sparse_leverage import corrected_residuals
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, warn
from pygeesel.formula import Design
from pygeesel.formula.terms import expand
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.inference.model import Model
from pygeesel.inference.satterthwaite import cr2
from pygeesel.regression.influence import leverages, whitened, whitened_cross_product
from pygeesel.regression.solver import IrlsSolution
from pygeesel.runtime import serial_blas

# The power of 1 - leverage that divides each residual.
LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
_MOST_WAYS = 5


def sandwich(
    model: Model, solution: IrlsSolution, residuals: Floats, kind: str, cluster: Any
) -> Covariance:
    """Return the covariance of that kind, from the working residuals."""
    x, root, roots = model.x, solution.inverse_factor, solution.root_weights
    n, power = np.count_nonzero(roots), LEVERAGE_POWERS[kind]
    if n <= solution.rank:
        raise DataError(
            "The model has as many coefficients as rows, so its residuals say nothing about "
            "the variance. Use fewer terms, or the model's own covariance."
        )
    pearson = np.where(roots > 0, roots * residuals, 0.0)
    scores = roots * pearson
    with serial_blas():
        if cluster is None:
            if power:
                hat = leverages(x, solution)
                _refuse_alone(model, np.flatnonzero(hat > FULL_LEVERAGE), kind, "row")
            scale = scores / (1 - hat) ** power if power else scores
            meat, ways = whitened_cross_product(x, solution, scale), []
        else:
            # Inclusion and exclusion of the one-way sums (Cameron, Gelbach and Miller 2011).
            ways = groupings(model.design, cluster)
            meats = (
                (-1.0) ** (count + 1) * _meat(model, solution, scores, chosen, kind)
                for count in range(1, len(ways) + 1)
                for chosen in combinations(ways, count)
            )
            meat = reduce(add, meats)
        floor, blind = blind_spots(meat, float(pearson @ pearson / n), scores @ x @ root)
        if len(ways) > 1:  # The other groupings hide a direction that one cluster alone decides.
            basis = whitened(x, solution, slice(None)) * roots[:, None]
            alone = [without_own_pull(basis.__getitem__, pearson, way, -1)[2] for way in ways]
            blind = span_of(np.vstack(alone).T)
    if kind == "HC1":
        meat *= (n if cluster is None else n - 1) / (n - solution.rank)
    name = "clustered " * (cluster is not None) + kind
    clusters = int(np.count_nonzero(np.bincount(ways[0], roots > 0))) if len(ways) == 1 else np.inf
    is_plain = len(ways) == 1 and not power
    effective = partial(_effective_clusters, x, solution, ways[0]) if is_plain else None
    covariance = Covariance(
        name, root, meat, floor=floor, blind=blind, clusters=clusters, effective=effective
    )
    if len(ways) > 1 and np.isnan(covariance.errors(root)).any():
        warn(
            "This clustered covariance has a negative variance, as happens when one of several "
            "groupings has few clusters. Cluster by that grouping alone."
        )
    return covariance


def _effective_clusters(x: Floats, solution: IrlsSolution, codes: Indices) -> Floats:
    basis = whitened(x, solution, slice(None)) * solution.root_weights[:, None]
    return effective_clusters(basis, solution.inverse_factor, codes)


def bias_reduced(model: Model, solution: IrlsSolution, cluster: Any) -> Covariance:
    """Return CR2. Without ``cluster``, each row is one."""
    used, link = model.used, model.family.link
    codes, *others = (
        [np.arange(len(model.x))] if cluster is None else groupings(model.design, cluster)
    )
    if others:
        raise DataError("CR2 takes one grouping. To cluster in several ways, use 'HC0' to 'HC3'.")
    if not (codes := _crossed([codes[used]])).any() or model.df_residual < 1:
        raise DataError("CR2 needs several clusters, and more rows than coefficients.")
    mu, root = solution.mu[used], np.asarray(solution.inverse_factor)
    sd = np.sqrt(model.family.variance(mu) / model.weights[used])
    x, slope = np.asarray(model.x[used]), link.mu_eta(solution.eta[used]) / sd
    with serial_blas():
        # As in clubSandwich, the bread has the last step's weights, and the rest the final ones.
        whole = np.zeros(len(model.x))
        whole[used] = slope
        triangle = np.linalg.cholesky(whitened_cross_product(model.x, solution, whole)).T
        columns = Columns(
            x, root @ np.linalg.inv(triangle), slope, (model.outcome.y[used] - mu) / sd
        )
        name = "CR2, by rows" if cluster is None else "clustered CR2"
        return cr2(root @ triangle.T, columns, sd, codes, name=name)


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


def _meat(
    model: Model, solution: IrlsSolution, scores: Floats, ways: Sequence[Indices], kind: str
) -> Floats:
    """Sum the squared scores of the clusters that these groupings form together."""
    x, rows, power = model.x, np.flatnonzero(solution.root_weights), LEVERAGE_POWERS[kind]
    codes, roots = np.zeros(len(x), np.intp), solution.root_weights[rows]
    codes[rows] = _crossed([way[rows] for way in ways])
    if not (last := codes.max()):
        raise DataError("All the rows are in one cluster, and a clustered covariance needs many.")
    if power:
        # As in vcovCL, the hat matrix is A A' W, which is not the symmetric one.
        freed, alone = _freed(x, solution, rows, roots * scores[rows], codes[rows], -power)
        _refuse_alone(model, alone, kind, "cluster of the row")
        scores = np.zeros(len(x))
        scores[rows] = freed / roots
    totals = cluster_sums(x, scores, codes)
    return cross_product(totals @ solution.inverse_factor) * (1 if power else (last + 1) / last)


def _freed(
    x: Floats, solution: IrlsSolution, rows: Indices, values: Floats, codes: Indices, power: float
) -> tuple[Floats, Indices]:
    """Return the values times a power of I - H, and a row of each cluster of full leverage."""

    def basis(at: Indices) -> Any:
        return whitened(x, solution, rows[at]) * solution.root_weights[rows[at], None]

    if not isinstance(solution.inverse_factor, Compressed):
        found = without_own_pull(basis, values, codes, power)
        return found.residuals, rows[found.rows]
    order, starts = np.argsort(codes, kind="stable"), np.append(0, np.cumsum(np.bincount(codes)))
    split, freed = basis(order), np.empty(len(rows))
    freed[order], alone = corrected_residuals(
        split.dense, split.sparse, values[order], starts, power
    )
    return freed, rows[order[starts[alone]]]


def _refuse_alone(model: Model, rows: Indices, kind: str, unit: str) -> None:
    if len(rows):
        raise DataError(
            f"{kind} is not defined: the {unit} labelled {model.design.index[rows[0]]} alone "
            "decides a coefficient, so its leverage is 1. Use HC0 or HC1, or drop the term that "
            "singles it out."
        )
