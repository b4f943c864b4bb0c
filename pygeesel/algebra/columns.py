"""Columns of a design: some of them, or the mostly-zero ones set apart at one cell a row."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pygeesel.arrays import Floats, Indices, Integers, Mask
from pygeesel.runtime import require_memory, run_chunks

_FEWEST_COLUMNS = 16
_FEWEST_ROWS = 2000
_FEWEST_CELLS_FOR_THREADS = 200_000
_MOST_DENSITY = 0.1
_SAMPLED_ROWS = 500
_GOLDEN_RATIO = 0.6180339887498949  # Its multiples cannot fall in step with a periodic design.


class SplitDesign(NamedTuple):
    """The dense columns, the others compressed by rows, and the columns' positions in turn."""

    dense: Floats
    sparse: tuple[Integers, NDArray[np.intc], Floats, int]
    order: NDArray[np.intp]

    def times(self, beta: Floats) -> Floats:
        """Multiply the design by coefficients in its own order of columns."""
        from scipy.sparse import csr_array

        starts, columns, values, width = self.sparse
        sparse = csr_array((values, columns, starts), shape=(len(self.dense), width))
        ordered = beta[self.order]
        return self.dense @ ordered[:-width] + sparse @ ordered[-width:]


def take_columns(x: Floats, wanted: Mask) -> Floats:
    """Keep the columns that a mask marks, in column-major order. Leading ones are not copied."""
    count = np.count_nonzero(wanted)
    return x[:, :count] if wanted[:count].all() else x.T[wanted].T


def sorted_columns(x: Floats, kept: Mask, order: Indices | None) -> Floats:
    """Return the kept columns in the sorted rows, copied only if that changes them."""
    if order is None and kept.all():
        return x
    columns = np.flatnonzero(kept)
    require_memory(
        8 * len(x) * len(columns),
        "a sorted copy of the design",
        "Sort the rows by id and waves, and drop collinear terms.",
    )
    if order is None:
        return take_columns(x, kept)
    if x.size < _FEWEST_CELLS_FOR_THREADS:
        return x.T[columns].take(order, axis=1).T
    out = np.empty((len(x), len(columns)), order="F")
    # Only mode="raise" makes take write to a buffer first.
    run_chunks(lambda j: x[:, columns[j]].take(order, out=out[:, j], mode="clip"), len(columns))
    return out


def split_sparse_columns(x: Floats) -> SplitDesign | None:
    """Split a column-major design, or return None where that would not pay."""
    n, p = x.shape
    if p < _FEWEST_COLUMNS or n < _FEWEST_ROWS:
        return None
    sample = (np.arange(_SAMPLED_ROWS) * _GOLDEN_RATIO % 1 * n).astype(np.intp)
    is_sparse = (x[sample] != 0).mean(axis=0) <= _MOST_DENSITY
    is_sparse[0] = False  # The kernel needs one dense column.
    sparse, dense = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
    if len(sparse) < max(_FEWEST_COLUMNS, p // 3):
        return None

    from scipy.sparse import csc_array

    rows = [sample] * len(sparse)

    def scan(j: int) -> None:
        rows[j] = np.flatnonzero(x[:, sparse[j]] != 0)

    run_chunks(scan, len(sparse))
    values = np.concatenate([x[at, j] for at, j in zip(rows, sparse, strict=True)])
    starts = np.cumsum([0, *map(len, rows)])
    by_row = csc_array((values, np.concatenate(rows), starts), shape=(n, len(sparse))).tocsr()
    by_row.sort_indices()
    return SplitDesign(
        x.T[dense].T,
        (by_row.indptr.astype(np.int64), by_row.indices.astype(np.intc), by_row.data, len(sparse)),
        np.concatenate([dense, sparse]),
    )
