"""Cross products with a large factor: a small block for each level, and a dense border."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pygeesel.algebra.compressed import NO_LEVEL, Compressed, Expandable
from pygeesel.arrays import Floats, Indices
from pygeesel.runtime import require_memory, run_chunks

ABSENT = -1
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Bordered(Expandable):
    """A symmetric matrix in which the columns of different levels have no product.

    ``members`` has a row of columns for each level, padded with ``ABSENT``, and ``blocks`` their
    products. ``places`` lists the other columns, in order. ``corner`` has their products with each
    other, and ``border`` those with each level's members.
    """

    places: Indices
    members: Indices
    corner: Floats
    border: Floats
    blocks: Floats

    @classmethod
    def whole(cls, matrix: Floats) -> "Bordered":
        """Wrap a matrix that has no levels."""
        p = len(matrix)
        return cls(
            np.arange(p),
            np.empty((0, 1), np.intp),
            matrix,
            np.empty((0, 1, p)),
            np.empty((0, 1, 1)),
        )

    @property
    def shape(self) -> tuple[int, int]:
        p = len(self.places) + int(np.count_nonzero(self.members != ABSENT))
        return p, p

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        p = len(self)
        require_memory(8 * p * p, f"a matrix of {p:,} x {p:,}", "Merge levels of the large factor.")
        out, members = np.zeros((p + 1, p + 1)), self.members  # ABSENT goes to the spare edge.
        out[np.ix_(self.places, self.places)] = self.corner
        out[members[:, :, None], self.places] = out[self.places, members[:, :, None]] = self.border
        out[members[:, :, None], members[:, None, :]] = self.blocks
        return out[:p, :p]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        first, last = inputs[0], inputs[-1]
        if method == "__call__" and (not options or options.get("out", (None,))[0] is self):
            other = last if first is self else first
            if ufunc is np.matmul:
                other = np.asarray(other)
                return self._times(other) if first is self else self._times(other.T).T
            if ufunc is np.add and isinstance(other, Bordered):
                return self._each(np.add, other.corner, other.border, other.blocks)
            if np.isscalar(other) and (
                ufunc is np.multiply or (ufunc is np.divide and first is self)
            ):
                return self._each(ufunc, other, other, other)
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def _each(self, ufunc: np.ufunc, *others: Any) -> "Bordered":
        corner, border, blocks = map(ufunc, (self.corner, self.border, self.blocks), others)
        return replace(self, corner=corner, border=border, blocks=blocks)

    @property
    def flat_border(self) -> Floats:
        return self.border.reshape(self.members.size, len(self.places))

    def _times(self, other: Floats) -> Floats:
        columns = other.reshape(len(other), other.size // max(len(other), 1))
        # The padding meets only zeros.
        outer, inner = columns[self.places], columns.take(self.members, axis=0)
        out = np.empty((len(columns) + 1, columns.shape[1]))
        flat = inner.reshape(self.members.size, columns.shape[1])
        out[self.places] = self.corner @ outer + self.flat_border.T @ flat
        own = by_level(self.blocks, inner)
        out[self.members] = (self.flat_border @ outer).reshape(inner.shape) + own
        return out[:-1].reshape(other.shape)

    def diagonal(self) -> Floats:
        out = np.empty(len(self) + 1)
        out[self.places] = self.corner.diagonal()
        out[self.members] = self.blocks.diagonal(axis1=1, axis2=2)
        return out[:-1]

    def trace(self) -> float:
        return float(self.diagonal().sum())

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.corner, self.border, self.blocks))

    def without_last(self) -> tuple["Bordered", Floats, float]:
        """Split off the last column: the rest, its products with those, and its own square."""
        products = np.empty(len(self))
        products[self.members] = self.border[:, :, -1]
        products[self.places] = self.corner[-1]
        corner, border = self.corner[:-1, :-1], self.border[:, :, :-1]
        rest = replace(self, places=self.places[:-1], corner=corner, border=border)
        return rest, products[:-1], float(products[-1])

    def rotated(self, root: Any) -> Any:
        """Return ``root.T @ self @ root``, where any sparse column of it lies in one level."""
        if not isinstance(root, Compressed):
            return root.T @ (self @ root)
        moved, members = self @ root.dense, members_of(root.levels)
        sparse, places = root.sparse, np.append(root.sparse_places, ABSENT)
        border = np.vstack([sparse.T @ moved, np.zeros(moved.shape[1])])[members]
        inner = (sparse.T @ self.inner() @ sparse).tocoo()
        level, rank = np.nonzero(members != ABSENT)
        blocks = np.zeros((*members.shape, members.shape[1]))
        blocks[level[inner.row], rank[inner.row], rank[inner.col]] = inner.data
        return Bordered(root.dense_places, places[members], root.dense.T @ moved, border, blocks)

    def weak_directions(self, floor: float) -> Compressed | None:
        """Return orthonormal columns for the eigenvalues below ``floor``, if there are any."""
        from scipy.sparse import csr_array

        members, p = self.members, len(self)
        padding = (members == ABSENT)[:, None, :] * np.eye(members.shape[1]) * 4 * floor
        values, vectors = np.linalg.eigh(self.blocks + padding)
        level, axis = np.nonzero(values <= floor)
        inverse = vectors * np.where(values <= floor, np.inf, values - floor)[:, None, :] ** -0.5
        effects = (inverse.mT @ self.border).reshape(self.flat_border.shape)
        values, corner = np.linalg.eigh(self.corner - effects.T @ effects)
        corner = corner[:, values <= floor]
        if not len(level) and not corner.size:
            return None
        dense = np.zeros((p + 1, corner.shape[1]))
        dense[members] = -(inverse @ (effects @ corner).reshape(*members.shape, corner.shape[1]))
        dense[self.places] = corner
        cells = members[level].ravel() % (p + 1), np.repeat(np.arange(len(level)), members.shape[1])
        sparse = csr_array((vectors[level, :, axis].ravel(), cells), (p + 1, len(level)))[:p]
        dense = np.asfortranarray(np.linalg.qr(dense[:p])[0])
        order = np.arange(dense.shape[1] + len(level))
        return Compressed(dense, sparse, order, np.full(len(level), NO_LEVEL))

    def inner(self) -> Any:
        """Return the levels' blocks alone, as a SciPy sparse matrix of the full size."""
        return block_matrix(self.blocks, self.members, self.members, self.shape)

    def forms(self, rows: Any) -> Floats:
        """Return the diagonal of ``rows @ self @ rows.T``."""
        return forms_by_blocks(rows, self)

    def known_forms(self, rows: Any) -> Floats | None:
        """Return the ``forms`` of rows that are compressed as this matrix is."""
        if not isinstance(rows, Compressed) or not np.array_equal(rows.dense_places, self.places):
            return None
        border = np.empty((len(self) + 1, len(self.places)))
        border[self.members] = self.border
        places, sparse = rows.sparse_places, rows.sparse
        outer = rows.dense @ self.corner + 2 * (sparse @ border[places])
        inner = (sparse @ self.inner()[places][:, places]).multiply(sparse).sum(axis=1)
        return np.asarray((outer * rows.dense).sum(axis=1) + inner)


def by_level(left: Floats, right: Floats) -> Floats:
    """Multiply two stacks of matrices. NumPy's product is slow where each is a single number."""
    return left * right if left.shape[-1] == 1 else left @ right


def row_squares(rows: Any) -> Floats:
    """Return the sum of squares of each row."""
    if isinstance(rows, Compressed):
        return row_squares(rows.dense) + rows.sparse.power(2) @ np.ones(len(rows.levels))
    return np.asarray(np.einsum("ij,ij->i", np.asarray(rows), np.asarray(rows)))


def forms_by_blocks(rows: Any, matrix: Any) -> Floats:
    """Return the diagonal of ``rows @ matrix @ rows.T``, a few rows at a time."""
    if hasattr(matrix, "known_forms") and (known := matrix.known_forms(rows)) is not None:
        return np.asarray(known)
    out, step = np.empty(len(rows)), max(1, _CELLS_AT_ONCE // max(rows.shape[1], 1))

    def fill(chunk: int) -> None:
        block = rows[chunk * step : (chunk + 1) * step]
        left = np.asarray(block) if isinstance(matrix, Bordered) else block
        out[chunk * step :][:step] = np.sum((left @ matrix) * np.asarray(block), axis=1)

    run_chunks(fill, -(-len(rows) // step))
    return out


def block_matrix(blocks: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    """Place each level's block at its rows and columns, in a SciPy sparse matrix."""
    from scipy.sparse import csr_array

    is_there = blocks != 0
    at = (np.broadcast_to(each, blocks.shape) for each in (rows[:, :, None], columns[:, None, :]))
    return csr_array((blocks[is_there], tuple(each[is_there] for each in at)), shape)


def members_of(levels: Indices) -> Indices:
    """Lay out the positions of sorted levels, a row for each level."""
    if not len(levels):
        return np.empty((0, 1), np.intp)
    firsts = np.flatnonzero(np.diff(levels, prepend=NO_LEVEL))
    sizes = np.diff(firsts, append=len(levels))
    ranks = np.arange(sizes.max())
    return np.where(ranks < sizes[:, None], firsts[:, None] + ranks, ABSENT)


class Packing(NamedTuple):
    """How the kernels lay out the cross products of a compressed design and a residual after it.

    The first ``corner`` sparse columns have all their products. The others have ``band`` diagonals.
    """

    order: Indices
    dense: int
    corner: int
    band: int
    members: Indices

    @classmethod
    def of(cls, x: Compressed, by_levels: bool = True) -> "Packing":
        """Without ``by_levels``, every product has a place."""
        corner = int(np.count_nonzero(x.levels == NO_LEVEL)) if by_levels else len(x.levels)
        members = members_of(x.levels[corner:])
        return cls(x.order, x.dense.shape[1], corner, members.shape[1], members)

    @property
    def width(self) -> int:
        return self.dense + 1 + self.corner

    @property
    def cells(self) -> int:
        size = len(self.order) + 1
        return size * self.width + (size - self.width) * self.band

    def unpack(self, sums: Floats) -> Bordered:
        p, width, members = len(self.order), self.width, self.members
        matrix = sums[: (p + 1) * width].reshape(p + 1, width)
        places = np.insert(self.order, self.dense, p)
        turn = np.argsort(places[:width])
        corner = np.tril(matrix[:width])
        corner += np.tril(corner, -1).T
        is_there = (members != ABSENT)[:, :, None]
        border = matrix[width:]
        if not np.array_equal(turn, np.arange(width)):
            border = border.take(turn, axis=1)
        if is_there.all():
            border = border.reshape(*members.shape, width).copy()
        else:
            border = border[members] * is_there
        blocks = np.zeros((*members.shape, members.shape[1]))
        if self.band:
            diagonals = sums[(p + 1) * width :].reshape(-1, self.band).take(members, 0) * is_there
            for row in range(self.band):
                blocks[:, row, : row + 1] = blocks[:, : row + 1, row] = diagonals[:, row, row::-1]
        columns = np.append(places[width:], ABSENT)[members]
        return Bordered(places[turn], columns, corner[np.ix_(turn, turn)], border, blocks)
