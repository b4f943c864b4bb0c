"""One partition of whole clusters, as a task sees it."""

from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.inference.model import Model
from pygeesel.inference.partitioned import Rows
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.problem import GeeProblem
from pygeesel.runtime.caching import computed_once


@dataclass(frozen=True, eq=False)
class Shard:
    """``places`` are the positions of the model's rows in the whole data."""

    model: Model
    grouping: Grouping
    places: Indices

    @property
    def clusters(self) -> Clusters:
        return self.grouping.clusters

    @computed_once
    def problem(self) -> GeeProblem:
        return GeeProblem.of(self.model, self.grouping)

    def evaluated(self, beta: Floats) -> Floats | None:
        """Return the rows of ``GeeProblem.evaluate``, or None if some mean is not valid."""
        out = np.empty((3, self.clusters.n_rows))
        return out if self.problem.evaluate(beta, out) else None


def shard_of(rows: Rows | None) -> Shard | None:
    return None if rows is None else Shard(rows.model, rows.part.grouping, rows.places)
