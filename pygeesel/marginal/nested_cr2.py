"""The CR2 adjustment of large clusters with a nested correlation, in time linear in their rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pygeesel._ext import nested as kernels
from pygeesel.algebra.bias_reduction import Patterned, nodes
from pygeesel.algebra.leverage import FULL_LEVERAGE
from pygeesel.arrays import Floats, Indices
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.structures import Nested
from pygeesel.marginal.subclusters import Subclusters
from pygeesel.marginal.whitening import nested_factors


@dataclass(frozen=True, eq=False)
class NestedCorrelation(Patterned):
    """A positive definite one."""

    alpha: Floats
    clusters: Clusters

    def __call__(self, rows: Indices) -> Floats:
        return Nested().matrices(self.alpha, self.clusters, rows)

    def adjusted(self, rows: Indices, columns: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Take the integral of ``bias_reduction._exchangeable``.

        Its (V + t^2 V^-1)^-1 is the real part of (V + it)^-1, and V + it is nested too.
        """
        (count, size), codes = rows.shape, self.clusters.require_subclusters().codes
        own = _Lines(self.alpha, Subclusters(np.arange(count + 1) * size, codes[rows].ravel()))
        white = own.whitened(columns)
        basis, p = white[..., :-1], columns.shape[2] - 1
        leverage, axes = np.linalg.eigh(basis.mT @ basis)
        target = basis
        if (is_alone := leverage > FULL_LEVERAGE).any():
            null = own.whitened(own.whitened(basis @ (axes * is_alone[:, None]), True) / sd**2)
            target = basis - null @ (np.linalg.pinv(null, 1e-12) @ basis)
        design, total = sd * columns[..., :-1], np.zeros_like(basis)
        right = np.concatenate([design, own.whitened(target, True) / sd], axis=2).reshape(-1, 2 * p)
        (low, high), flat = own.eigenvalue_bounds(), sd.ravel()
        low *= sd.min() ** 2 * np.sqrt(1 - leverage[~is_alone].max(initial=0))
        for node, weight in nodes(low, high * sd.max() ** 2):
            diagonal = (1 - self.alpha[0]) * flat**2 + 1j * node
            solved = own.parts.solve(diagonal, flat, self.alpha, right).real.reshape(
                count, size, -1
            )
            inner = design.mT @ solved  # Woodbury's identity takes XX' off.
            moved = np.linalg.solve(np.eye(p) - inner[..., :p], inner[..., p:])
            total += weight * (solved[..., p:] + solved[..., :p] @ moved)
        return white, own.whitened(own.times(sd * total))


@dataclass(frozen=True, eq=False)
class _Lines:
    """The matrices of clusters of one size, which act on a stack of blocks."""

    alpha: Floats
    parts: Subclusters

    @cached_property
    def _factors(self) -> Floats:
        return nested_factors(self.alpha, self.parts)[0]

    def whitened(self, blocks: Floats, transposed: bool = False) -> Floats:
        parts, within = self.parts, self.alpha[0]
        out = np.asfortranarray(blocks.reshape(len(parts.codes), -1) / np.sqrt(1 - within))
        layout = self._factors, parts.closed_codes, parts.starts
        kernels.whiten(within, *layout, transposed, out, np.empty(parts.count))
        return out.reshape(blocks.shape)

    def times(self, blocks: Floats) -> Floats:
        (within, between), parts = self.alpha, self.parts
        sums = parts.sums(blocks.reshape(len(parts.codes), -1))[parts.codes].reshape(blocks.shape)
        whole = blocks.sum(axis=1, keepdims=True)
        return np.asarray((1 - within) * blocks + (within - between) * sums + between * whole)

    def eigenvalue_bounds(self) -> tuple[float, float]:
        """R less a multiple of I is a multiple of a nested matrix, so it can be tried."""
        low = min(1.0, 1 - self.alpha[0]) / 2
        while nested_factors(self.alpha / (1 - low), self.parts)[1]:
            low /= 2
        return low, 1 + np.abs(self.alpha) @ [self.parts.sizes.max(), self.parts.starts[1]]
