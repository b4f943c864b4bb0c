"""The passes of a GEE over a dense design."""

from functools import cached_property
from typing import Any

import numpy as np

from pygeesel._ext import gee as kernels
from pygeesel.algebra.bordered import Bordered
from pygeesel.algebra.conditioning import Change, Swaps
from pygeesel.arrays import Floats
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.whitening import Whitening
from pygeesel.runtime import chunk_bounds, require_memory, run_chunks, vector_level

_CELLS_PER_CHUNK = 300_000


def row_edges(n: int, p: int) -> list[int]:
    """Chunks are long enough that their sums take little memory, and little time to add."""
    return chunk_bounds(n, max(_CELLS_PER_CHUNK // (p + 1), 16 * p))


class DenseRows:
    """A compressed ``x`` is expanded for each pass. ``changed`` has the last change's columns."""

    def __init__(self, x: Any, clusters: Clusters) -> None:
        self.x, self.clusters = x, clusters
        self.changed: tuple[Change | None, Swaps | None] = (None, None)

    @cached_property
    def edges(self) -> list[int]:
        """The first cluster of each chunk, and then the number of clusters."""
        if len(rows := row_edges(*self.x.shape)) == 2:
            return [0, self.clusters.count]
        return list(np.unique(self.clusters.starts.searchsorted(rows)).tolist())

    def lower_sums(
        self, evaluated: Floats, working: Whitening, meat: bool, change: Change | None = None
    ) -> tuple[Floats, Floats | None]:
        """Return the lower triangles of the Gram matrix of ``whitened``, and of any meat."""
        p, chunks, swaps = self.x.shape[1], len(self.edges) - 1, None
        if change is not None:
            known, swaps = self.changed
            if change is not known:
                self.changed = change, (swaps := change.swaps(self.x))
        grams = np.zeros((chunks, p + 1, p + 1))
        meats = np.zeros((chunks, p, p)) if meat else None
        self._run(evaluated, working, grams, meats, swaps=swaps)
        return _total(grams), None if meats is None else _total(meats)

    def sums(
        self, evaluated: Floats, working: Whitening, change: Change | None, meat: bool, whole: bool
    ) -> list[Bordered]:
        """Return those matrices as ``CompressedRows`` does. Here they are always ``whole``."""
        gram, middle = self.lower_sums(evaluated, working, meat, change)
        parts = [gram] if middle is None else [gram, np.pad(middle, (0, 1))]
        return [Bordered.whole(mirrored(part)) for part in parts]

    def whitened(self, evaluated: Floats, working: Whitening) -> Floats:
        n, p = self.x.shape
        require_memory(8 * n * (p + 1), "a whitened copy of the design", "Use fewer terms.")
        out = np.zeros((n, p + 1), order="F")
        self._run(evaluated, working, whitened=out)
        return out

    def scores(self, evaluated: Floats, working: Whitening) -> Floats:
        out = np.zeros((self.clusters.count, self.x.shape[1]), order="F")
        self._run(evaluated, working, scores=out)
        return out

    def small_sums(
        self, evaluated: Floats, working: Whitening, with_scores: bool
    ) -> tuple[Floats, Floats | None]:
        """Return the lower Gram matrix and the ``scores`` of a small design, from one call."""
        clusters, p = self.clusters, self.x.shape[1]
        gram = np.zeros((p + 1, p + 1))
        scores = np.zeros((clusters.count, p), order="F") if with_scores else None
        work = np.zeros(kernels.work_size(working.kind, p, clusters.largest))
        rows = (self.x, None, None, evaluated, clusters.starts, clusters.largest, 0, clusters.count)
        arguments: tuple[Any, ...] = (*working, *rows, work, gram, None, scores, None)
        kernels.accumulate(vector_level(), *arguments)
        return gram, scores

    def _run(
        self,
        evaluated: Floats,
        working: Whitening,
        grams: Floats | None = None,
        meats: Floats | None = None,
        scores: Floats | None = None,
        whitened: Floats | None = None,
        swaps: Swaps | None = None,
    ) -> None:
        clusters, edges = self.clusters, self.edges
        size = kernels.work_size(working.kind, self.x.shape[1], clusters.largest)
        design = (np.asarray(self.x), *(swaps or (None, None)))
        rows = (vector_level(), *working, *design, evaluated, clusters.starts, clusters.largest)

        def task(i: int) -> None:
            gram, meat = None if grams is None else grams[i], None if meats is None else meats[i]
            outputs = (np.zeros(size), gram, meat, scores, whitened)
            chunk: tuple[Any, ...] = (*rows, *edges[i : i + 2], *outputs)
            kernels.accumulate(*chunk)

        run_chunks(task, len(edges) - 1)


def _total(parts: Floats) -> Floats:
    return np.asarray(parts[0] if len(parts) == 1 else parts.sum(axis=0))


def mirrored(lower: Floats) -> Floats:
    """Complete a symmetric matrix whose upper triangle is zero."""
    full = lower + lower.T
    full.flat[:: len(full) + 1] = lower.diagonal()
    return full
