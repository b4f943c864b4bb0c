"""Leverage, and sums over the rows of a design made orthonormal under the working weights.

Working on those columns keeps the digits that a product with ``(X'WX)^-1`` would lose.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from pygeesel.algebra.bordered import row_squares
from pygeesel.algebra.compressed import Compressed
from pygeesel.algebra.cross_products import cross_product
from pygeesel.algebra.leverage import FULL_LEVERAGE
from pygeesel.arrays import Floats, Indices
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.runtime import chunk_bounds, run_chunks, serial_blas

_BLOCK_ROWS = 2048


def whitened(x: Floats, solution: IrlsSolution, rows: slice | Indices) -> Floats:
    """Return those rows of ``A``, which spans the design and has ``A'WA = I``."""
    block = x[rows]
    if solution.rank < x.shape[1]:
        block = block[:, ~solution.aliased]
    return block @ solution.inverse_factor


def leverages(x: Floats, solution: IrlsSolution) -> Floats:
    """Return the diagonal of the hat matrix ``W^1/2 X (X'WX)^-1 X' W^1/2`` (Pregibon 1981)."""
    hat = np.empty(len(x))

    def fill(rows: slice) -> float:
        block = whitened(x, solution, rows) * solution.root_weights[rows, None]
        hat[rows] = row_squares(block)
        return 0.0

    _sum_over_blocks(fill, x, solution)
    hat[hat > FULL_LEVERAGE] = 1.0
    return hat


def whitened_cross_product(x: Floats, solution: IrlsSolution, scale: Floats) -> Any:
    """Return ``A' diag(scale^2) A``."""

    def product(rows: slice) -> Any:
        return cross_product(whitened(x, solution, rows) * scale[rows, None])

    return _sum_over_blocks(product, x, solution)


def _sum_over_blocks(term: Callable[[slice], Any], x: Floats, solution: IrlsSolution) -> Any:
    (n, p), root = x.shape, solution.inverse_factor
    step = _BLOCK_ROWS
    if isinstance(root, Compressed):  # Each block then has sums for every level to clear and add.
        step = max(_BLOCK_ROWS, min(4 * p, 1_000_000 // (root.dense.shape[1] + 1)))
    bounds = chunk_bounds(n, max(8 * _BLOCK_ROWS, 16 * p))
    sums: list[Any] = [None] * (len(bounds) - 1)

    def add_up(chunk: int) -> None:
        firsts, end = range(bounds[chunk], bounds[chunk + 1], step), bounds[chunk + 1]
        sums[chunk] = reduce(add, (term(slice(at, min(at + step, end))) for at in firsts))

    with serial_blas():
        run_chunks(add_up, len(sums))
    return reduce(add, sums)
