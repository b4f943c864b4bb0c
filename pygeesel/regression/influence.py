"""Leverage, and sums over the rows of a design made orthonormal under the working weights.

Working on those columns keeps the digits that a product with ``(X'WX)^-1`` would lose.
"""

from collections.abc import Callable

import numpy as np

from pygeesel.algebra.leverage import FULL_LEVERAGE
from pygeesel.arrays import Floats, Indices
from pygeesel.regression.solver import IrlsSolution
from pygeesel.runtime import chunk_bounds, run_chunks, serial_blas

_BLOCK_ROWS = 2048


def whitened(x: Floats, solution: IrlsSolution, rows: slice | Indices) -> Floats:
    """Return those rows of ``A``, which spans the design and has ``A'WA = I``."""
    block = x[rows]
    if solution.rank < x.shape[1]:
        block = block[..., ~solution.aliased]
    return block @ solution.inverse_factor


def leverages(x: Floats, solution: IrlsSolution) -> Floats:
    """Return the diagonal of the hat matrix ``W^1/2 X (X'WX)^-1 X' W^1/2`` (Pregibon 1981)."""
    hat = np.empty(len(x))

    def fill(rows: slice) -> float:
        block = whitened(x, solution, rows) * solution.root_weights[rows, None]
        hat[rows] = np.einsum("ij,ij->i", block, block)
        return 0.0

    _sum_over_blocks(fill, *x.shape)
    hat[hat > FULL_LEVERAGE] = 1.0
    return hat


def whitened_cross_product(x: Floats, solution: IrlsSolution, scale: Floats) -> Floats:
    """Return ``A' diag(scale^2) A``."""

    def product(rows: slice) -> Floats:
        block = whitened(x, solution, rows) * scale[rows, None]
        return block.T @ block

    return _sum_over_blocks(product, *x.shape)


def _sum_over_blocks(term: Callable[[slice], Floats | float], n: int, p: int) -> Floats:
    bounds = chunk_bounds(n, max(8 * _BLOCK_ROWS, 16 * p))
    sums: list[Floats | float] = [0.0] * (len(bounds) - 1)

    def add_up(chunk: int) -> None:
        for first in range(bounds[chunk], bounds[chunk + 1], _BLOCK_ROWS):
            sums[chunk] += term(slice(first, min(first + _BLOCK_ROWS, bounds[chunk + 1])))

    with serial_blas():
        run_chunks(add_up, len(sums))
    return np.asarray(sum(sums))
