"""Average the probability of each category, or each linear predictor, with its gradient."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.formula.counterfactual import Remade
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.averages.population import Population
from pygeesel.inference.averages.sums import Job, Means, require_room
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.inference.estimability import Estimability
from pygeesel.inference.model import Model
from pygeesel.runtime import serial_blas

_BLOCK_CELLS = 500_000
_STEP = 1e-5  # Of a linear predictor, in the central difference of the Jacobian.


def group_labels(model: Model, type: str) -> list[str]:
    """Name the categories or the linear predictors. A response with one mean has none."""
    if not isinstance(model, CategoryModel):
        return []
    return model.equation_labels if type == "link" else list(model.levels)


def average_groups(
    analysis: Analysis, type: str, rows: Population, jobs: Sequence[Job]
) -> list[list[Means]]:
    """Return the means of each job, for each of the ``group_labels``."""
    model = cast(CategoryModel, analysis.model)
    count, width, n_groups = len(group_labels(model, type)), len(model.kept), len(rows.bounds) - 1
    relations = Estimability.of(model.base)
    require_room(count * n_groups * sum(job.size for job in jobs), 3 + width)
    tables = [np.zeros((count, job.size, n_groups, 3 + width)) for job in jobs]
    size, n_rows = max(_BLOCK_CELLS // (count * width), 256), rows.bounds[-1]
    with serial_blas():
        for first in range(0, n_rows, size):
            places = np.arange(first, min(first + size, n_rows))
            block = _Block(model, analysis.beta, type, relations, rows, places)
            owners, edges = np.unique(rows.bounds.searchsorted(places, "right") - 1, True)
            weights = 1.0 if rows.weights is None else rows.weights[places, None]
            for job, table in zip(jobs, tables, strict=True):
                for setting, (values, gradients, doubtful) in enumerate(block.run(job)):
                    cells = np.zeros((count, len(places), 3 + width))
                    cells[..., 0], cells[..., 2], cells[..., 3:] = values, doubtful, gradients
                    table[:, setting, owners] += np.add.reduceat(cells * weights, edges, axis=1)
    return [[Means(t[k] / rows.totals[:, None], width) for t in tables] for k in range(count)]


class _Block:
    """Some of the population's rows."""

    def __init__(
        self,
        model: CategoryModel,
        beta: Floats,
        type: str,
        relations: Estimability,
        rows: Population,
        places: Indices,
    ) -> None:
        self.model, self.beta, self.type, self.relations = model, beta, type, relations
        self.at = places if rows.order is None else rows.order[places]
        self.x, offset = np.asarray(rows.inputs.x[self.at]), rows.inputs.offset
        self.offset = np.zeros(len(places)) if offset is None else offset[self.at]

    def run(self, job: Job) -> Iterator[tuple[Floats, Floats, Mask]]:
        """Yield each setting's values, their gradients, and the rows that cannot be estimated."""
        others = job.change.others(self.at)
        if job.slope:
            yield self._slope(job, job.change.slopes(self.at, others))
        for setting in job.settings:
            remade, x = job.change.remake(setting, self.at, others), self.x.copy()
            if not remade.is_added:
                x[:, job.change.columns] = 0
            x += remade.dense(*x.shape)
            offset = self.offset + _added(remade)
            values, slopes = self._curves(self.model.predictors(self.beta, x, offset))
            yield values, self._gradients(x, slopes), self.relations.is_doubtful(x)

    def _slope(self, job: Job, remade: Remade) -> tuple[Floats, Floats, Mask]:
        moved, eta = (
            remade.dense(*self.x.shape),
            self.model.predictors(self.beta, self.x, self.offset),
        )
        rise = self.model.predictors(self.beta, moved, _added(remade))
        (means, slopes), step = self._curves(eta), _STEP / np.abs(rise).max(axis=0).clip(1e-100)
        bends = (self._curves(eta + step * rise)[1] - self._curves(eta - step * rise)[1]) / (
            2 * step
        )
        values = (slopes * rise).sum(axis=1)
        gradients = self._gradients(self.x, bends) + self._gradients(moved, slopes)
        if job.slope.startswith("ey"):
            values = values / means
            gradients -= values[..., None] * self._gradients(self.x, slopes)
            gradients /= means[..., None]
        if job.slope.endswith("ex"):
            (name,) = job.change.names
            scale = job.change.observed(name, self.at).numbers()
            values, gradients = values * scale, gradients * scale[:, None]
        return (
            values,
            gradients,
            self.relations.is_doubtful(self.x) | self.relations.is_doubtful(moved),
        )

    def _curves(self, eta: Floats) -> tuple[Floats, Floats]:
        if self.type == "link":
            return eta, np.eye(len(eta))[..., None] * np.ones(eta.shape[1])
        return self.model.family.jacobian(eta)

    def _gradients(self, x: Floats, slopes: Floats) -> Floats:
        return np.array([self.model.layout.gradient(x, own) for own in slopes])


def _added(remade: Remade) -> Floats:
    """An infinite offset would pass for a probability of zero."""
    offset = np.zeros(1) if remade.offset is None else remade.offset
    return np.where(np.isinf(offset), np.nan, offset)
