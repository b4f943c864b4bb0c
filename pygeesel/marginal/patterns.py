"""The sizes of the clusters, and which visits each has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pygeesel.arrays import Mask
from pygeesel.formula import Design
from pygeesel.marginal.grouping import Grouping, shown

_MOST_VISITS = 60


@dataclass(frozen=True, eq=False)
class Patterns:
    """``sizes`` and ``patterns`` count clusters. Without patterns, ``reason`` says why.

    A pattern has a mark for each of the ``visits``: ``X`` for a row, ``m`` for one with a missing
    value, and ``.`` for none.
    """

    sizes: pd.Series
    visits: list[str]
    patterns: pd.Series | None = None
    reason: str = ""


def patterns_of(design: Design, grouping: Grouping, incomplete: Mask | None = None) -> Patterns:
    """Count the clusters of a design. ``incomplete`` marks its rows with a missing value."""
    clusters = grouping.clusters
    sizes = pd.Series(clusters.sizes).value_counts().sort_index()
    if clusters.tie is not None:
        return Patterns(sizes, [], reason=clusters.tie.partition(". Remove")[0] + ".")
    if clusters.n_visits > _MOST_VISITS:
        return Patterns(sizes, [], reason=f"There are {clusters.n_visits:,} visits.")
    marks = np.full((clusters.count, clusters.n_visits), b".")
    rows = b"X" if incomplete is None else np.where(grouping.sorted(incomplete), b"m", b"X")
    marks[clusters.owners, clusters.positions] = rows
    kinds, counts = np.unique(marks.view(f"S{clusters.n_visits}"), return_counts=True)
    patterns = pd.Series(counts, kinds.astype(str))[::-1].sort_values(
        ascending=False, kind="stable"
    )
    visits = [str(visit + 1) for visit in range(clusters.n_visits)]
    if waves := design.extras.get("waves"):
        positions, firsts = np.unique(clusters.positions, return_index=True)
        names = shown(waves[0], firsts if grouping.order is None else grouping.order[firsts])
        named = dict(zip(positions, pd.Index(names).astype(str), strict=True))
        visits = [named.get(visit, "(no rows)") for visit in range(clusters.n_visits)]
    return Patterns(sizes, visits, patterns)
