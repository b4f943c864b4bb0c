"""Binary responses collapsed into groups: the people who share a site and covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError
from pygeesel.simulate.distances import embed
from pygeesel.spatial.sites import Sites


@dataclass(frozen=True, eq=False)
class Survey:
    """Groups sorted by site. Their order depends on the data, not on the order of the rows."""

    x: Floats
    offset: Floats
    cases: Floats
    trials: Floats
    site: Integers
    starts: Integers
    sites: Sites
    site_of_row: Integers  # -1 for a row with no trials
    rows: Integers  # one from each group

    def by_site(self, values: Floats) -> Floats:
        """Sum values, given along the first axis by group, over each site."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    @property
    def people(self) -> Floats:
        """The number of people at each site."""
        return self.by_site(self.trials)

    def residuals(self, prob: Floats) -> Floats:
        """Each group's cases, less those that its probability leads one to expect."""
        return self.cases - self.trials * prob

    def restricted(self, origin: Floats, directions: Floats) -> Survey:
        """The same survey, with its coefficients confined to ``origin + directions @ b``."""
        return replace(self, x=self.x @ directions, offset=self.offset + self.x @ origin)


def collapse(
    x: Floats,
    cases: Floats,
    points: Floats,
    *,
    trials: Floats | None = None,
    offset: Floats | None = None,
    metric: str = "euclidean",
) -> Survey:
    """Merge equal rows into counts, and leave out rows with no trials."""
    trials = np.ones(len(cases)) if trials is None else trials
    offset = np.zeros(len(cases)) if offset is None else offset
    location = embed(points, metric)
    keys = np.vstack([location.T, x.T, offset])
    order = np.lexsort(keys[::-1])
    order = order[trials[order] > 0]
    keys = keys[:, order]
    differs = keys[:, 1:] != keys[:, :-1]
    new_site = np.concatenate([[True], differs[: location.shape[1]].any(axis=0)])
    if new_site.sum() < 2:
        raise DataError(
            "All rows lie at a single site, so spatial dependence cannot be estimated. Check "
            "that coords names the right columns; for independent rows, use glm."
        )
    firsts = np.flatnonzero(np.concatenate([[True], differs.any(axis=0)]))
    rows, opens_site = order[firsts], new_site[firsts]
    site_of_row = np.full(len(cases), -1, dtype=np.int64)
    site_of_row[order] = np.cumsum(new_site) - 1
    return Survey(
        x=np.ascontiguousarray(x[rows], dtype=np.float64),
        offset=offset[rows].astype(np.float64),
        cases=np.add.reduceat(cases[order].astype(np.float64), firsts),
        trials=np.add.reduceat(trials[order].astype(np.float64), firsts),
        site=site_of_row[rows],
        starts=np.append(np.flatnonzero(opens_site), len(rows)).astype(np.int64),
        sites=Sites(points[rows[opens_site]], metric),
        site_of_row=site_of_row,
        rows=rows,
    )
