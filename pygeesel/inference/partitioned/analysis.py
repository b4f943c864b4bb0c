"""The members of an analysis that read rows, for a model whose rows are in partitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pygeesel.algebra.columns import times
from pygeesel.arrays import Floats
from pygeesel.families.family import predictor_range
from pygeesel.formula.partitioned.ordering import ordered
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.model import Model
from pygeesel.inference.partitioned.model import PartitionedModel
from pygeesel.inference.partitioned.rows import Rows
from pygeesel.inference.signs import EXACT, Nearest, impossible_rows, nearest_row

ByRow = Callable[[Rows], Floats]
RESIDUALS = ("deviance", "pearson", "working", "response")


@dataclass(frozen=True, eq=False)
class Signs:
    """All that the shared cautions need of some rows. Those of two partitions add."""

    count: int
    nearest: Mapping[int, Nearest]
    impossible: int
    largest_response: float
    largest_residual: float

    @classmethod
    def of(cls, model: Model, eta: Floats, mu: Floats) -> "Signs":
        """``model`` is a partition's."""
        bounds = zip((1, -1), predictor_range(model.family), strict=True)
        nearest = {side: nearest_row(model, eta, side, b) for side, b in bounds if np.isfinite(b)}
        y = model.outcome.y[model.used]
        sizes = (max(v.max(initial=0), -v.min(initial=0)) for v in (y, y - mu[model.used]))
        return cls(len(eta), nearest, impossible_rows(model, mu), *sizes)

    def __add__(self, later: "Signs") -> "Signs":
        count, nearest = self.count + later.count, {}
        for side, ours in self.nearest.items():
            theirs = later.nearest[side]
            mean = (ours.mean_gap * self.count + theirs.mean_gap * later.count) / count
            nearest[side] = (theirs if theirs.gap < ours.gap else ours)._replace(mean_gap=mean)
        return Signs(
            count,
            nearest,
            self.impossible + later.impossible,
            max(self.largest_response, later.largest_response),
            max(self.largest_residual, later.largest_residual),
        )


class PartitionedAnalysis(Analysis):
    """List this before the in-memory analysis among the bases.

    ``signs`` makes a pass, unless a subclass has had them from one that it makes anyway.
    """

    model: PartitionedModel

    @property
    def eta_of(self) -> ByRow:
        """Gives a partition's linear predictor. It is picklable, and holds no analysis."""
        return partial(_predictor, np.nan_to_num(self.beta))

    def by_row(self) -> dict[str, ByRow]:
        """Return such a function for each column of ``per_row``. A subclass adds its own."""
        eta = self.eta_of
        return {
            "fitted_values": partial(_means, eta),
            "linear_predictors": eta,
            **{f"{type}_residuals": partial(_residuals, eta, type) for type in RESIDUALS},
        }

    @cached_property
    def eta(self) -> Floats:
        return self.model.in_order(self.eta_of)

    @cached_property
    def mu(self) -> Floats:
        return self.model.family.link.linkinv(self.eta)

    def residuals(self, type: str) -> Floats:
        return self.model.in_order(self.by_row()[f"{type}_residuals"])

    def quantiles_of(self, name: str, shares: Floats) -> Floats:
        """Return the exact quantiles of a column of ``per_row``, without collecting it."""
        if (key := (name, shares.tobytes())) not in self._quantiles:
            column = self._answered(ordered(self.by_row()[name]))  # type: ignore[arg-type]
            self._quantiles[key] = self._answered(column.quantiles(shares))
        return self._quantiles[key]

    @cached_property
    def _quantiles(self) -> dict[tuple[str, bytes], Floats]:
        return {}

    def _answered(self, questions: Any) -> Any:
        answer = None
        try:
            while True:
                answer = self.model.total(questions.send(answer), title="quantiles")
        except StopIteration as stop:
            return stop.value

    @cached_property
    def signs(self) -> Signs:
        return self.model.total(partial(_signs, self.eta_of), title="checks")

    def nearest_row(self, side: int, bound: float) -> Nearest:
        row = self.signs.nearest[side]
        is_whole = len(row.x) == len(self.model.kept)
        return row._replace(x=row.x[self.model.kept]) if is_whole else row

    def impossible_rows(self) -> int:
        return self.signs.impossible

    def fits_exactly(self) -> bool:
        return self.signs.largest_residual <= EXACT * self.signs.largest_response


def _predictor(beta: Floats, rows: Rows) -> Floats:
    design = rows.model.design
    eta = times(design.x, beta)
    return eta if design.offset is None else eta + design.offset


def _means(eta_of: ByRow, rows: Rows) -> Floats:
    return rows.model.family.link.linkinv(eta_of(rows))


def _residuals(eta_of: ByRow, type: str, rows: Rows) -> Floats:
    eta = eta_of(rows)
    return rows.model.residuals(type, eta, rows.model.family.link.linkinv(eta))


def _signs(eta_of: ByRow, rows: Rows) -> Signs:
    eta = eta_of(rows)
    return Signs.of(rows.model, eta, rows.model.family.link.linkinv(eta))
