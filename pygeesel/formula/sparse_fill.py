"""Build the terms of large factors entry by entry, without ever expanding their columns."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pygeesel.algebra.compressed import NO_LEVEL, Compressed
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError
from pygeesel.formula.contrasts import Coding
from pygeesel.formula.layout import Block, Layout


def too_large(column: str) -> DataError:
    return DataError(f"The products in {column} are too large to hold. Rescale its variables.")


def compressed_matrix(
    layout: Layout,
    values: Mapping[int, NDArray[Any]],
    rows: Indices | None,
    n_rows: int,
    fill: Callable[..., Floats],
) -> Compressed:
    """Return the design. ``fill`` builds a dense one from the same arguments."""
    from scipy.sparse import hstack

    dense, places = _places(layout)
    blocks = [
        replace(block, start=int(dense.searchsorted(block.start)))
        for block in layout.blocks
        if block not in layout.sparse
    ]
    rest = Layout(layout.has_intercept, tuple(blocks), tuple(layout.names[j] for j in dense), ())
    parts = []
    for block in layout.sparse:
        each = zip(block.variables, block.codings, block.widths, strict=True)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            parts.append(reduce(_crossed, (_entries(values[i], c, w, rows) for i, c, w in each)))
        if len(block.variables) > 1 and not np.isfinite(parts[-1].data).all():
            raise too_large(layout.names[block.start])
    sparse = parts[0] if len(parts) == 1 else hstack(parts, format="csr")
    levels = np.concatenate([_levels(block, layout.largest) for block in layout.sparse])
    if (np.diff(levels) < 0).any():
        order = np.argsort(levels, kind="stable")
        sparse, places, levels = sparse[:, order], places[order], levels[order]
    return Compressed(fill(rest, values, rows, n_rows), sparse, np.append(dense, places), levels)


def _places(layout: Layout) -> tuple[Indices, Indices]:
    places = np.concatenate([block.start + np.arange(block.width) for block in layout.sparse])
    return np.delete(np.arange(len(layout.names)), places), places


def compressed_as(layout: Layout, x: Any) -> Compressed:
    """Store a few rows, which were too few to compress, as that layout stores many."""
    from scipy.sparse import csr_array

    dense, places = _places(layout)
    levels = np.concatenate([_levels(block, layout.largest) for block in layout.sparse])
    order = np.argsort(levels, kind="stable")
    sparse = csr_array(x[:, places[order]])
    return Compressed(x.T[dense].T, sparse, np.append(dense, places[order]), levels[order])


def _entries(data: NDArray[Any], coding: Coding | None, width: int, rows: Indices | None) -> Any:
    """Return one variable's columns, compressed by rows."""
    from scipy.sparse import csr_array

    if coding is None:
        numbers = (data if rows is None else data[rows]).reshape(-1, width).astype(np.float64)
        columns = np.tile(np.arange(width, dtype=np.intc), len(numbers))
        starts = np.arange(len(numbers) + 1) * width
        return csr_array((numbers.ravel(), columns, starts), numbers.shape)
    if coding.matrix is not None:
        return csr_array(coding.matrix)[data]
    columns, starts = data.astype(np.intc), np.arange(len(data) + 1)
    if coding.base is not None:
        np.cumsum(has_column := columns != coding.base, out=starts[1:])
        columns = columns[has_column]
        columns -= columns > coding.base
    return csr_array((np.ones(len(columns)), columns, starts), (len(data), width))


def _crossed(first: Any, second: Any) -> Any:
    """Multiply each column of one by each of the other. The first varies fastest."""
    left, right = np.diff(first.indptr).astype(np.intp), np.diff(second.indptr)
    starts = np.append(0, np.cumsum(left * right))
    row = np.repeat(np.arange(len(left)), left * right)
    slow, fast = np.divmod(np.arange(starts[-1]) - starts[row], left[row])
    slow += second.indptr[row]
    fast += first.indptr[row]
    columns = first.indices[fast] + first.shape[1] * second.indices[slow]
    shape = len(left), first.shape[1] * second.shape[1]
    return type(first)((first.data[fast] * second.data[slow], columns, starts), shape)


def _levels(block: Block, largest: int | None) -> Indices:
    """Return the level of the largest factor to which each of a block's columns belongs."""
    if not block.indicates(largest):
        return np.full(block.width, NO_LEVEL)
    at = block.variables.index(largest)
    own = np.unravel_index(np.arange(block.width), block.widths, order="F")[at]
    base = block.codings[at].base  # type: ignore[union-attr]
    return own if base is None else own + (own >= base)
