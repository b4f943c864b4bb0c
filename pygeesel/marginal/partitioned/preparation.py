"""Everything a GEE on a Dask frame needs that does not depend on its working correlation."""

import warnings
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pygeesel.arguments import starting_values
from pygeesel.errors import PygeeselWarning, warn
from pygeesel.inference.partitioned import PartitionedModel, SpreadDesign, collected, spread_design
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.partition_grouping import group_partitions
from pygeesel.marginal.partitioned.analysis import PartitionedGee
from pygeesel.marginal.partitioned.census import Census
from pygeesel.marginal.partitioned.grouping import SpreadGrouping
from pygeesel.marginal.partitioned.passes import NeedsRows
from pygeesel.marginal.partitioned.problem import PartitionedProblem
from pygeesel.marginal.partitioned.shard import shard_of
from pygeesel.marginal.preparation import Prepared, check_clusters, read_settings, starting_fit

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class SpreadPrepared(Prepared):
    grouping: Any
    problem: Any

    @property
    def n_weightless_rows(self) -> int:
        return self.problem.clusters.n_weightless_rows

    @property
    def has_waves(self) -> bool:
        return self.grouping.has_waves

    def analysis(self, solution: Any, limit: str) -> GeeAnalysis:
        design, is_ordered = self.grouping.design, solution.structure.uses_visits
        if design.was_shuffled and is_ordered and not self.has_waves and "order" not in design.said:
            design.said.add("order")
            warn(
                "The Dask frame comes from a shuffle or a merge, which may have put a cluster's "
                "rows in any order. Without waves, that is taken as the order of the visits."
            )
        return PartitionedGee(self.model, self.grouping, solution, self.separation, limit)  # type: ignore[arg-type]


def prepare_partitions(
    given: Mapping[str, Any], design: SpreadDesign, start_name: str
) -> SpreadPrepared:
    """Do what ``prepare`` does, once the design has been made."""
    family, id_runs, spacing = read_settings(given)
    groups = group_partitions(design.partitioned, id_runs, spacing)
    start = starting_values(given[start_name], design.names, start_name)
    glm = starting_fit(
        given, PartitionedModel.over(design, family, groups.parts), start, start_name, design.n_rows
    )
    model = glm.model
    assert isinstance(model, PartitionedModel)
    census = Census(groups, model.rows.map(shard_of))
    if tie := census.tie:
        model = model.on((groups := groups.without_waves()).parts)
        census = Census(groups, model.rows.map(shard_of))
        census.tie = tie
    grouping = model.known["grouping"] = SpreadGrouping(design, groups, census, id_runs, spacing)
    check_clusters(problem := PartitionedProblem(model, grouping))
    return SpreadPrepared.after(glm, model, grouping, problem)


def fit_partitions(
    given: MutableMapping[str, Any],
    start_name: str,
    needs_rows: str | None,
    prepare: Callable[[], Prepared],
    finish: Callable[[Prepared], _T],
) -> _T:
    """Fit a Dask frame in place. If something ``needs_rows``, collect it and ``prepare`` that."""
    read_settings(given)
    if needs_rows is None:
        if (
            design := spread_design(given, {name: given[name] for name in ("id", "waves")})
        ) is None:
            return finish(prepare())
        try:
            return finish(prepare_partitions(given, design, start_name))
        except NeedsRows as cause:
            given["data"] = collected(given["data"], _because(str(cause)))
        with warnings.catch_warnings():  # The first attempt has given them.
            warnings.simplefilter("ignore", PygeeselWarning)
            prepared = prepare()
        return finish(prepared)
    given["data"] = collected(given["data"], _because(needs_rows))
    return finish(prepare())


def _because(cause: str) -> str:
    return f"Sums over partitions cannot give {cause}."
