"""Stands in for the ``Grouping`` of a Dask frame."""

import warnings
from dataclasses import dataclass
from typing import Any

from pygeesel.errors import PygeeselWarning
from pygeesel.inference.partitioned import SpreadDesign
from pygeesel.marginal.grouping import Grouping, group_rows
from pygeesel.marginal.partition_grouping import GroupedPartitions
from pygeesel.marginal.partitioned.census import Census
from pygeesel.runtime.caching import computed_once

_COUNTED = frozenset(
    {"count", "n_rows", "n_pairs", "largest", "n_visits", "times", "tie", "leading", "is_balanced"}
    | {"typical_gap", "visit_pairs", "require_matrix"}
)


@dataclass(frozen=True, eq=False)
class SpreadGrouping:
    """Its ``clusters`` have the counts of the census. All else is read from the ``whole``."""

    design: SpreadDesign
    groups: GroupedPartitions
    census: Census
    id_runs: bool
    spacing: str

    def __getattr__(self, name: str) -> Any:
        if name in ("order", "ids", "sorted", "unsorted", "name", "labels"):
            return getattr(self.whole, name)
        raise AttributeError(name)

    @property
    def clusters(self) -> "_Clusters":
        return _Clusters(self)

    @property
    def has_waves(self) -> bool:
        return "waves" in self.design.partitioned.shown_extras

    @computed_once
    def whole(self) -> Grouping:
        """The grouping of the collected rows."""
        design = self.design.whole
        with warnings.catch_warnings():  # The fit has given them.
            warnings.simplefilter("ignore", PygeeselWarning)
            return group_rows(design, self.id_runs, self.spacing, as_given=False)


class _Clusters:
    def __init__(self, grouping: SpreadGrouping) -> None:
        self._grouping = grouping

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        grouping = self._grouping
        return getattr(grouping.census if name in _COUNTED else grouping.whole.clusters, name)
