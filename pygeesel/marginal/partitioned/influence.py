"""The covariances of a GEE in partitions: each is a total of those that memory computes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pygeesel.algebra.bias_reduction import Adjustment
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, warn
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.partitioned.satterthwaite import spread_cr2
from pygeesel.inference.satterthwaite import adjustment_of
from pygeesel.marginal.covariance import Influence, cr2_rows, summed_equation
from pygeesel.marginal.partitioned.passes import total
from pygeesel.marginal.partitioned.shard import Shard
from pygeesel.marginal.partitioned.solution import PartitionedSolution
from pygeesel.marginal.sandwiches import Equation, Sandwiches
from pygeesel.marginal.solver import GeeSolution
from pygeesel.runtime.caching import computed_once

_MILD_INFLATION = 1e3  # Up to this, the basis is orthonormal to 13 digits as it is.


class PartitionedInfluence(Influence):
    """Only what goes through ``total`` is had here. The rest is in ``in_memory``."""

    solution: PartitionedSolution

    def __init__(self, solution: PartitionedSolution) -> None:
        census = solution.problem.clusters
        Sandwiches.__init__(
            self, summed_equation(solution, census.n_rows - census.n_weightless_rows)
        )
        self.solution = solution

    @computed_once
    def in_memory(self) -> Influence:
        return Influence(self.solution.in_memory, self.solution.problem.whole.grouping.name)

    @computed_once
    def on(self) -> Callable[[Shard], Influence]:
        """Gives the influence of a partition's clusters. It is picklable."""
        equation, gram = self.equation, None
        if isinstance(root := equation.root, np.ndarray):
            is_mild = equation.inflation < _MILD_INFLATION
            gram = np.eye(len(root)) if is_mild else self.solution.total(_basis_gram)
        bare: Any = {"meat": None, "whitened": None, "gram": gram}
        return partial(_on, self.solution.on, replace(equation, **bare))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        work = partial(_applied, self.on, function, arguments)
        return total(self.solution.problem.shards, work, "covariance")

    def effective_clusters(self) -> Floats:
        """Only a printout's hint needs these, and it is no reason to withhold the estimates."""
        try:
            return self._effective
        except DataError as error:
            warn(f"It was not checked whether a few clusters carry the estimates. {error}")
            return np.full(self.solution.beta.shape, np.inf)

    @computed_once
    def _effective(self) -> Floats:
        return super().effective_clusters()

    def cr2(self) -> Covariance:
        root, make = np.asarray(self.equation.root), partial(_adjustment, self.solution.on)
        return spread_cr2(root, self.solution.problem.shards.total, make, "CR2")


def _on(solution_on: Callable[[Shard], GeeSolution], whole: Equation, shard: Shard) -> Influence:
    return Influence(solution_on(shard), shard.grouping.name, whole)


def _applied(
    on: Callable[[Shard], Influence], function: Callable[..., Any], arguments: Any, shard: Shard
) -> Any:
    return function(on(shard), *arguments)


def _basis_gram(solution: GeeSolution) -> Floats:
    whitened = solution.problem.whitened(solution.evaluated, solution.whitening)
    basis = whitened[:, :-1] @ solution.equations.root
    return np.asarray(basis.T @ basis)


def _adjustment(on: Callable[[Shard], GeeSolution], shard: Shard | None) -> Adjustment | None:
    return None if shard is None else adjustment_of(*cr2_rows(on(shard)))
