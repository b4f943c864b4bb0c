"""A GEE in partitions, with its solution."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.inference.model import Model
from pygeesel.inference.partitioned import PartitionedAnalysis, PartitionedModel, Rows, Signs
from pygeesel.marginal.analysis import BY_CLUSTER, GeeAnalysis, quasi_likelihood_of
from pygeesel.marginal.covariance import Influence
from pygeesel.marginal.equations import Equations
from pygeesel.marginal.partitioned.influence import PartitionedInfluence
from pygeesel.marginal.partitioned.passes import NeedsRows, total
from pygeesel.marginal.partitioned.problem import PartitionedProblem
from pygeesel.marginal.partitioned.shard import Shard
from pygeesel.marginal.partitioned.solution import PartitionedSolution
from pygeesel.runtime import require_memory

_LAZILY = "The fit's per_cluster() gives these values as a lazy Dask frame."
_SAME_FIT = 1e-12


@dataclass(frozen=True, eq=False)
class PartitionedGee(PartitionedAnalysis, GeeAnalysis):
    """Whatever sums cannot give is passed on to ``in_memory``."""

    model: PartitionedModel
    grouping: Any
    solution: PartitionedSolution

    @cached_property
    def in_memory(self) -> GeeAnalysis:
        whole, solution = self.solution.problem.whole, self.solution.in_memory
        rest = self.separated, self.limit, self.std_err
        return GeeAnalysis(whole.model, whole.grouping, solution, *rest)

    @property
    def lasting(self) -> GeeAnalysis:
        """Rows that were moved are in a temporary folder or on workers, so they go along.

        If they would not fit, the pickle has only what has been computed so far.
        """
        if self.grouping.groups.moved != "nothing":
            with suppress(DataError):
                return self.in_memory
        return self

    @cached_property
    def influence(self) -> PartitionedInfluence:
        return PartitionedInfluence(self.solution)

    @cached_property
    def signs(self) -> Signs:
        return self.solution.problem.signs.get(self.solution.beta.tobytes()) or super().signs

    def refit(self, model: Model) -> GeeAnalysis:
        if self._is_beside(model):
            try:
                return super().refit(model)
            except NeedsRows:
                pass
        return self.in_memory.refit(model.in_memory())

    def problem_of(self, model: Any) -> tuple[Any, Any]:
        grouping = self.grouping if model.design is self.model.design else model.known["grouping"]
        return PartitionedProblem(model, grouping), grouping

    def _is_beside(self, model: Model) -> bool:
        """Tell whether a model's rows are in partitions too, and in the same clusters."""
        if model.design is self.model.design:
            return True
        if not isinstance(model, PartitionedModel) or "grouping" not in model.known:
            return False
        ours, theirs = (
            (each.design.options["extras"], each.id_runs, each.spacing)
            for each in (self.grouping, model.known["grouping"])
        )
        return ours == theirs

    def score_equations(self, larger: Model) -> Equations:
        """The same means usually come from the larger model, with zeros for its other columns."""
        if self._is_beside(larger):
            own = dict(zip(self.model.design.names, np.nan_to_num(self.beta), strict=True))
            beta = np.array([own.get(name, 0.0) for name in larger.design.names])[larger.kept]
            problem, small = self.problem_of(larger)[0], self.solution
            if found := problem.totals(beta, [problem.gram_of(small.working, None, True)]):
                equations = problem.equations(beta, small.working, True, found[0])
                if np.isclose(equations.quadratic_form, small.quadratic_form, _SAME_FIT, 0):
                    return equations
        return self.in_memory.score_equations(larger.in_memory())

    @cached_property
    def _quasi_likelihood(self) -> float:
        return self.model.total(partial(_quasi_likelihood, self.by_row()["fitted_values"]))

    def quasi_likelihood(self) -> float:
        return self._quasi_likelihood

    def residual_quantiles(self, shares: Floats) -> Floats:
        return self.quantiles_of("response_residuals", shares)

    @property
    def has_deleted_visits(self) -> bool:
        return not self.grouping.has_waves and self.grouping.census.has_deleted_visits

    def by_cluster(self, name: str) -> pd.Series:
        census, groups = self.grouping.census, self.grouping.groups
        require_memory(64 * census.count, "a value for each cluster", _LAZILY)
        work = partial(_placed, self._cluster_table([name]))
        tables, places = zip(*total(self.solution.problem.shards, work, name), strict=True)
        found = pd.concat(tables)[name].rename(None)
        found = found.iloc[np.argsort(np.concatenate(places))]
        keys = None if groups.runs == groups.count else self._sorting_keys(found.index)
        if keys is None or int(keys.max()) - int(keys.min()) >= 2 * census.n_rows:
            return found
        return found.iloc[np.argsort(keys)]

    def _sorting_keys(self, labels: Any) -> Any:
        """In memory, scattered clusters are sorted by these whole numbers, if they are compact."""
        design = self.model.spread_design
        first, *others = design.partitioned.shown_extras["id"]
        if others:
            keys = labels.get_level_values(0)
            for level in range(1, labels.nlevels):
                inner, distinct = pd.factorize(labels.get_level_values(level))
                keys = pd.factorize(keys)[0] * len(distinct) + inner
            return keys
        if first.levels is None:
            return labels.to_numpy() if first.values.dtype == np.int64 else None
        if first.name in design.outline and design.outline.stored(first.name).dtype == "category":
            codes = pd.Index(design.outline.vector(first.name).levels).get_indexer(labels)
            return np.argsort(np.argsort(codes)) if codes.min() >= 0 else None
        return None

    def per_cluster(self) -> Any:
        ids, table = (
            self.model.spread_design.partitioned.shown_extras["id"],
            self._cluster_table(list(BY_CLUSTER)),
        )
        kinds = {each.name: each.values.dtype if each.levels is None else "string" for each in ids}
        kinds |= {"size": np.dtype(np.int64)} | dict.fromkeys(BY_CLUSTER, np.dtype(float))
        meta = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})
        return self.solution.problem.shards.map(partial(_like, meta, table)).to_dask(meta)

    def _cluster_table(self, names: list[str]) -> Callable[[Shard], pd.DataFrame]:
        return partial(_cluster_table, self.influence.on, names, self.dispersion)


def _quasi_likelihood(means: Callable[[Rows], Floats], rows: Rows) -> float:
    return quasi_likelihood_of(rows.model, means(rows))


def _cluster_table(
    on: Callable[[Shard], Influence], names: list[str], dispersion: float, shard: Shard
) -> pd.DataFrame:
    influence = on(shard)
    columns = {name: BY_CLUSTER[name](influence, dispersion) for name in names}
    return pd.DataFrame({"size": shard.clusters.sizes} | columns, shard.grouping.labels())


def _placed(table: Callable[[Shard], pd.DataFrame], shard: Shard) -> list[Any]:
    places = shard.grouping.sorted(shard.places)
    return [(table(shard), np.minimum.reduceat(places, shard.clusters.starts[:-1]))]


def _like(
    meta: pd.DataFrame, table: Callable[[Shard], pd.DataFrame], shard: Shard | None
) -> pd.DataFrame:
    return meta if shard is None else table(shard).reset_index().astype(meta.dtypes)
