"""A nugget and exponential decays on a ladder of ranges, and their sums over all pairs of sites."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.spatial.sites import Sites

_RATIO = 3.0
_MOST_RANGES = 8
_MOST_SITES_SUMMED = 1500
_NEAR_NEIGHBOURS = 100
_LEAST_EXPONENT = -60.0  # Numbers near underflow make arithmetic many times slower.


@dataclass(frozen=True, eq=False)
class Ladder:
    """Ranges from the longest down. A last range of zero is the nugget."""

    sites: Sites
    ranges: Floats

    @classmethod
    def of(cls, sites: Sites, nugget: bool) -> Ladder:
        """Span the scales that the sites can show, from their spacing to the size of the region."""
        longest = sites.radius
        span = max(2 * longest / float(np.median(sites.nearest)), 1.0)
        count = min(round(np.log(span) / np.log(_RATIO)) + 1, _MOST_RANGES)
        ratio = max(_RATIO, span ** (1 / (_MOST_RANGES - 1)))
        return cls(sites, np.append(longest / ratio ** np.arange(count), [0.0] * nugget))

    def decays(self, distance: Floats) -> Iterator[Floats]:
        """Yield each rung's correlation at those distances."""
        for scale in self.ranges:
            if scale:
                yield np.exp(np.maximum(distance / -scale, _LEAST_EXPONENT))
            else:
                yield (distance == 0).astype(np.float64)

    def forms(self, columns: Any) -> Floats:
        """Return ``columns' K columns`` for each rung's matrix K; ``columns`` may be sparse."""
        sites = self.sites
        if len(sites) > _MOST_SITES_SUMMED:
            return self._forms_by_cells(columns)
        decays = self.decays(sites.distances(sites.embedded, sites.embedded))
        return np.array([columns.T @ (columns.T @ decay).T for decay in decays])

    def _forms_by_cells(self, columns: Any) -> Floats:
        """Sum near pairs one by one, and the smooth remainder between cells, in linear time."""
        from scipy.sparse import csr_array

        sites, width = self.sites, self.sites.reach(_NEAR_NEIGHBOURS)
        pairs, cell = sites.pairs(width), sites.cells(_MOST_SITES_SUMMED)
        members: Any = csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        sizes, totals = np.bincount(cell), members @ columns
        centres = members @ sites.embedded / sizes[:, None]
        scatter = members @ np.square(sites.embedded - centres[cell]).sum(axis=1) / sizes
        apart = np.sqrt(sites.distances(centres, centres) ** 2 + scatter + scatter[:, None])

        def nearness(distance: Floats) -> Floats:
            return np.clip(1.5 - 1.5 * distance / width, 0.0, 1.0)

        near, far, forms = nearness(pairs.distance), 1 - nearness(apart), []
        for close, remote in zip(self.decays(pairs.distance), self.decays(apart), strict=True):
            form = columns.T @ (pairs.matrix(near * close) @ columns)
            form = form if isinstance(form, np.ndarray) else form.toarray()
            values, vectors = np.linalg.eigh(form + totals.T @ (totals.T @ (far * remote)).T)
            forms.append((vectors * np.maximum(values, 0.0)) @ vectors.T)
        return np.array(forms)
