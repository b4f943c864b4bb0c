"""A glm's sandwiches, from sums over partitions that each hold whole clusters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np

from pygeesel.algebra.bias_reduction import Adjustment, Columns
from pygeesel.algebra.cross_products import cross_product
from pygeesel.algebra.leverage import FULL_LEVERAGE, cluster_sums, without_own_pull
from pygeesel.algebra.spans import span_of
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, FormulaError, warn
from pygeesel.formula.partitioned import bring_together
from pygeesel.formula.partitioned.ordering import Several
from pygeesel.formula.terms import expand
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.inference.partitioned import PartitionedModel, Rows
from pygeesel.inference.partitioned.satterthwaite import spread_cr2
from pygeesel.regression.covariance import (
    _MOST_WAYS,
    LEVERAGE_POWERS,
    _crossed,
    _freed,
    _refuse_alone,
)
from pygeesel.regression.influence import leverages, whitened, whitened_cross_product
from pygeesel.regression.solver import IrlsSolution
from pygeesel.runtime import serial_blas

Way = tuple[str, ...]


def local(solution: Any, rows: Rows) -> IrlsSolution:
    """Return the solution with a partition's vectors in place of its points."""
    here, used = solution.eta.swept(rows), solution.root_weights.swept(rows)
    return replace(solution, eta=here.eta, mu=here.mu, root_weights=used.root_weights)


def ways_of(cluster: Any) -> list[Way] | None:
    """Return the texts of each grouping, or None if the clusters are given in another form."""
    if cluster is None:
        return []
    if isinstance(cluster, str) and cluster.lstrip().startswith("~"):
        terms = expand(cluster)
        if not 0 < len(terms.terms) <= _MOST_WAYS:
            raise DataError(f"A cluster formula needs 1 to {_MOST_WAYS} terms, as in '~ a + b'.")
        return [tuple(terms.variables[i].text for i in term) for term in terms.terms]
    texts = cluster if isinstance(cluster, list | tuple) else [cluster]
    return (
        [tuple(texts)] if 0 < len(texts) <= 8 and all(isinstance(t, str) for t in texts) else None
    )


def regrouped(model: PartitionedModel, ways: Sequence[Way]) -> PartitionedModel | None:
    """Bring together the clusters that these groupings form, or return None if that cannot be."""
    design, texts = model.spread_design, list(dict.fromkeys(t for way in ways for t in way))
    if (key := ("clusters", *texts)) not in design.cache:
        try:
            found = design.with_extras({"id": texts})
        except (DataError, FormulaError) as error:
            error.args = (re.sub(r"(^|: )(In )?id(?=: | \()", r"\1\2cluster", str(error), count=1),)
            raise
        if found is None:
            return None
        if lost := model.n_rows - found.n_rows:
            raise DataError(
                f"cluster ({', '.join(texts)}) is missing in {lost:,} row(s), which the fit used. "
                "Fill in the values, or fit again without those rows."
            )
        design.cache[key] = bring_together(found).parts
    return model.on(design.cache[key])


def spread_sandwich(
    model: PartitionedModel, solution: IrlsSolution, kind: str, ways: Sequence[Way]
) -> Covariance | None:
    """Do what ``sandwich`` does. The result is None if the clusters need all the rows."""
    if model.nobs <= solution.rank:
        raise DataError(
            "The model has as many coefficients as rows, so its residuals say nothing about "
            "the variance. Use fewer terms, or the model's own covariance."
        )
    sets = [chosen for size in range(len(ways)) for chosen in combinations(ways, size + 1)]
    meats, alone, count, grouped = [], [], np.inf, model
    power, root = LEVERAGE_POWERS[kind], solution.inverse_factor
    for chosen in sets or [()]:
        if (together := regrouped(model, chosen) if chosen else model) is None:
            return None
        job, grouped = _Meat(solution, kind, bool(chosen), len(chosen) == 1 < len(ways)), together
        meat, count, n, squares, score, directions = grouped.total(job, title=kind)
        if chosen and count < 2:
            raise DataError(
                "All the rows are in one cluster, and a clustered covariance needs many."
            )
        if chosen:
            meat = meat * ((-1.0) ** (len(chosen) + 1) * (1 if power else count / (count - 1)))
        meats.append(meat)
        alone += directions
    with serial_blas():
        floor, blind = blind_spots(meat := reduce(add, meats), squares / n, score @ root)
        blind = span_of(np.vstack(alone).T) if len(ways) > 1 else blind
    if kind == "HC1":
        meat *= (n - bool(ways)) / (n - solution.rank)
    found = Covariance("clustered " * bool(ways) + kind, root, meat, floor=floor, blind=blind)
    if len(ways) == 1:
        effective = None if power else partial(_effective_clusters, grouped, solution)
        return replace(found, clusters=count, effective=effective)
    if ways and np.isnan(found.errors(root)).any():
        warn(
            "This clustered covariance has a negative variance, as happens when one of several "
            "groupings has few clusters. Cluster by that grouping alone."
        )
    return found


def _codes(rows: Rows, used: Any) -> Indices:
    return _crossed([column.values[used] for column in rows.model.design.extras["id"]])


@dataclass(frozen=True, eq=False)
class _Meat:
    solution: IrlsSolution
    kind: str
    is_clustered: bool
    seeks_alone: bool

    def __call__(self, rows: Rows) -> Several | None:
        model, here, power = rows.model, local(self.solution, rows), LEVERAGE_POWERS[self.kind]
        x, roots = model.x, here.root_weights
        if not len(used := np.flatnonzero(roots)):
            return None
        pearson = np.where(roots > 0, roots * model.residuals("working", here.eta, here.mu), 0.0)
        scores, alone = roots * pearson, list[Floats]()
        sums = [len(used), float(pearson @ pearson), scores @ x]
        if not self.is_clustered:
            if power:
                hat = leverages(x, here)
                _refuse_alone(model, np.flatnonzero(hat > FULL_LEVERAGE), self.kind, "row")
                scores = scores / (1 - hat) ** power
            return Several([whitened_cross_product(x, here, scores), 0, *sums, alone])
        codes = np.zeros(len(x), np.intp)
        codes[used] = _codes(rows, used)
        if self.seeks_alone:
            basis = whitened(x, here, slice(None)) * roots[:, None]
            alone.append(without_own_pull(basis.__getitem__, pearson, codes, -1).directions)
        if power:
            freed, full = _freed(x, here, used, (roots * scores)[used], codes[used], -power)
            if len(full):
                raise DataError(
                    f"{self.kind} is not defined: the cluster of the row at position "
                    f"{rows.places[full[0]]} alone decides a coefficient, so its leverage is 1. "
                    "Use HC0 or HC1, or drop the term that singles it out."
                )
            scores[used] = freed / roots[used]
        meat = cross_product(cluster_sums(x, scores, codes) @ here.inverse_factor)
        return Several([meat, int(codes.max()) + 1, *sums, alone])


def _effective_clusters(model: PartitionedModel, solution: IrlsSolution) -> Floats:
    shares, squares = model.total(partial(_shares, solution), title="clusters")
    return np.asarray(shares**2 / squares)


def _shares(solution: IrlsSolution, rows: Rows) -> Several:
    here = local(solution, rows)
    basis = whitened(rows.model.x, here, slice(None)) * here.root_weights[:, None]
    pulls = np.square(basis @ here.inverse_factor.T)
    shares = cluster_sums(pulls, np.ones(len(pulls)), _codes(rows, slice(None)))
    return Several([shares.sum(axis=0), np.square(shares).sum(axis=0)])


def spread_bias_reduced(
    model: PartitionedModel, solution: IrlsSolution, ways: Sequence[Way]
) -> Covariance | None:
    """Do what ``bias_reduced`` does. The result is None if the clusters need all the rows."""
    if len(ways) > 1:
        raise DataError("CR2 takes one grouping. To cluster in several ways, use 'HC0' to 'HC3'.")
    if (grouped := regrouped(model, ways) if ways else model) is None:
        return None
    gram, count = grouped.total(partial(_information, solution, bool(ways)), title="CR2")
    if count < 2 or model.df_residual < 1:
        raise DataError("CR2 needs several clusters, and more rows than coefficients.")
    with serial_blas():
        root, triangle = np.asarray(solution.inverse_factor), np.linalg.cholesky(gram).T
        make = partial(_adjustment, solution.eta, root @ np.linalg.inv(triangle), bool(ways))
        bread = root @ triangle.T
    return spread_cr2(bread, grouped.total, make, "clustered CR2" if ways else "CR2, by rows")


def _information(solution: Any, is_clustered: bool, rows: Rows) -> Several | None:
    if not (count := rows.model.nobs):
        return None
    count = _codes(rows, rows.model.used).max() + 1 if is_clustered else count
    roots = solution.eta.swept(rows).root_weights
    return Several([whitened_cross_product(rows.model.x, solution, roots), count])


def _adjustment(point: Any, root: Floats, is_clustered: bool, rows: Rows) -> Adjustment | None:
    model, used, here = rows.model, rows.model.used, point.swept(rows)
    if not model.nobs:
        return None
    sd = np.sqrt(model.family.variance(mu := here.mu[used]) / model.weights[used])
    slope, residuals = model.family.link.mu_eta(here.eta[used]) / sd, model.outcome.y[used] - mu
    columns = Columns(np.asarray(model.x[used]), root, slope, residuals / sd)
    return Adjustment(columns, sd, _codes(rows, used) if is_clustered else np.arange(len(sd)), 0.0)
