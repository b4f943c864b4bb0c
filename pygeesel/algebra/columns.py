"""Columns of a design: some of them, sorted, or with the mostly-zero ones compressed."""

from typing import Any

import numpy as np

from pygeesel.algebra.compressed import NO_LEVEL, Compressed
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.runtime import require_memory, run_chunks

_FEWEST_COLUMNS = 16
_FEWEST_ROWS = 2000
_FEWEST_CELLS_FOR_THREADS = 200_000
_MOST_DENSITY = 0.1
_SAMPLED_ROWS = 500
_GOLDEN_RATIO = 0.6180339887498949  # Its multiples cannot fall in step with a periodic design.


def times(x: Any, vector: Floats) -> Floats:
    """Multiply without BLAS, whose sums vary with its threads."""
    return np.asarray(np.einsum("ij,j->i", x, vector) if isinstance(x, np.ndarray) else x @ vector)


def take_columns(x: Floats, wanted: Mask) -> Floats:
    """Keep the columns that a mask marks, in column-major order. Leading ones are not copied."""
    if isinstance(x, Compressed):
        return x[:, wanted]
    count = np.count_nonzero(wanted)
    return x[:, :count] if wanted[:count].all() else x.T[wanted].T


def take_rows(x: Any, rows: Indices) -> Any:
    """Copy those rows, in column-major order."""
    return x[rows] if isinstance(x, Compressed) else x.T.take(rows, axis=1).T


def column_squares(x: Any) -> Floats:
    """Return the sum of squares of each column."""
    is_split = isinstance(x, Compressed)
    return np.asarray(np.square(x).sum(axis=0) if is_split else np.einsum("ij,ij->j", x, x))


def sorted_columns(x: Floats, kept: Mask, order: Indices | None) -> Floats:
    """Return the kept columns in the sorted rows, copied only if that changes them."""
    if order is None and kept.all():
        return x
    if isinstance(x, Compressed):
        return x[:, kept][slice(None) if order is None else order]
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


def mean_squares(x: Any, centre: Floats) -> Floats:
    """Return each column's about its centre."""
    if not isinstance(x, Compressed):
        return np.asarray(np.square(x - centre).mean(axis=0))
    out = np.maximum(np.square(x).mean(axis=0) - centre * (2 * x.mean(axis=0) - centre), 0)
    out[x.dense_places] = mean_squares(x.dense, centre[x.dense_places])
    return np.asarray(out)


def same_columns(ours: Any, here: Indices, theirs: Any, there: Indices) -> bool:
    """Tell whether those columns of two designs are equal, pair by pair."""
    if ours is theirs and np.array_equal(here, there):
        return True
    if isinstance(ours, Compressed) and isinstance(theirs, Compressed):
        return not (ours[:, here].tocsr() != theirs[:, there].tocsr()).nnz
    pairs = zip(here.tolist(), there.tolist(), strict=True)
    return all((ours[:, i] == theirs[:, j]).all() for i, j in pairs)


def sample_rows(n: int) -> Indices:
    """Return a few hundred rows, spread over all of them."""
    return (np.arange(_SAMPLED_ROWS) * _GOLDEN_RATIO % 1 * n).astype(np.intp)


def compress(x: Any) -> Compressed | None:
    """Compress a column-major design, or return None where that would not pay."""
    if isinstance(x, Compressed):
        return x
    n, p = x.shape
    if p < _FEWEST_COLUMNS or n < _FEWEST_ROWS:
        return None
    sample = sample_rows(n)
    is_sparse = (x[sample] != 0).mean(axis=0) <= _MOST_DENSITY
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
    return Compressed(
        x.T[dense].T, by_row, np.append(dense, sparse), np.full(len(sparse), NO_LEVEL)
    )
