"""A solved GEE whose rows are in partitions."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from pygeesel.errors import DataError
from pygeesel.formula.partitioned.fingerprints import CHANGED
from pygeesel.marginal.partitioned.census import whitening_of
from pygeesel.marginal.partitioned.passes import total
from pygeesel.marginal.partitioned.shard import Shard
from pygeesel.marginal.solver import GeeSolution
from pygeesel.runtime.caching import computed_once


@dataclass(frozen=True, eq=False)
class PartitionedSolution(GeeSolution):
    """It has no rows. A task makes the solution of its own rows, with the estimates of them all."""

    problem: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "evaluated", None)

    @property
    def calibrated(self) -> GeeSolution:
        census = self.problem.clusters
        if self.estimator != "geepack" or not census.is_weighted:
            return self
        mean = census.weight / (census.n_rows - census.n_weightless_rows)
        return replace(self, scale=self.scale * mean)

    @computed_once
    def log_determinant(self) -> float:
        return self.working.log_determinant(self.problem.clusters)  # type: ignore[union-attr]

    @property
    def on(self) -> Callable[[Shard], GeeSolution]:
        """Gives the solution in those rows. It is picklable, and leaves the meat behind."""
        parts = {field.name: getattr(self, field.name) for field in fields(GeeSolution)}
        parts |= {"problem": None, "equations": self.equations._replace(rotated_meat=None)}
        return partial(_on, GeeSolution(**parts))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return total(self.problem.shards, partial(_applied, self.on, function, arguments), "sums")

    @computed_once
    def in_memory(self) -> GeeSolution:
        """The solution with all its rows, which are collected with a warning, or refused."""
        return replace(self.on(self.problem.whole), equations=self.equations)


def _on(bare: GeeSolution, shard: Shard) -> GeeSolution:
    if (evaluated := shard.evaluated(bare.beta)) is None:
        raise DataError(CHANGED)
    working = whitening_of(bare.working, shard.clusters)  # type: ignore[arg-type]
    return replace(bare, problem=shard.problem, evaluated=evaluated, working=working)


def _applied(
    on: Callable[[Shard], GeeSolution], function: Callable[..., Any], arguments: Any, shard: Shard
) -> Any:
    return function(on(shard), *arguments)
