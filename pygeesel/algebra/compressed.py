"""A matrix whose mostly-zero columns are stored by their entries: a design, or a covariance's root.

It acts as the dense array would. Rows, columns, products and scaling keep it compressed. Anything
else expands it, if memory allows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pygeesel.arrays import Floats, Indices
from pygeesel.runtime import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NO_LEVEL = -1


class Expandable(NDArrayOperatorsMixin):
    """Stands in for the matrix that ``__array__`` returns."""

    ndim: ClassVar[int] = 2
    dtype: ClassVar[np.dtype[np.float64]] = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", (None,))[0] is self:  # As for a tuple, `a *= b` makes a new one.
            del options["out"]
        dense = [np.asarray(each) if isinstance(each, Expandable) else each for each in inputs]
        return getattr(ufunc, method)(*dense, **options)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    # The mixin's elementwise comparison would take these away.
    __hash__ = object.__hash__


class Deferred(Expandable):
    """A dense square matrix, computed on first use. ``item`` reads a ``rough`` one instead."""

    def __init__(self, size: int, compute: Callable[[], Any], rough: Any = None) -> None:
        self._size, self._compute, self._rough = size, compute, rough

    @property
    def shape(self) -> tuple[int, int]:
        return self._size, self._size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self._compute(), copy=copy or None)

    def item(self, row: int, column: int) -> float:
        return float(self._rough.item(row, column))


def resolved(matrix: Any) -> Any:
    """Compute a matrix, if it is deferred."""
    return np.asarray(matrix) if isinstance(matrix, Deferred) else matrix


@dataclass(frozen=True, eq=False, repr=False)
class Compressed(Expandable):
    """``dense`` is column-major. ``order`` has the places of its columns, then the sparse ones'.

    ``levels`` has, for each sparse column, the level of the largest factor that it belongs to, and
    rises from ``NO_LEVEL``. No row has entries in two levels.
    """

    dense: Floats
    sparse: "csr_array"
    order: Indices
    levels: Indices
    is_compressed: ClassVar[bool] = True

    @classmethod
    def of(cls, sparse: Any) -> "Compressed":
        """Wrap a SciPy sparse matrix."""
        from scipy.sparse import csr_array

        n, p = sparse.shape
        return cls(
            np.empty((n, 0), order="F"), csr_array(sparse), np.arange(p), np.full(p, NO_LEVEL)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), len(self.order)

    @property
    def dense_places(self) -> Indices:
        return self.order[: self.dense.shape[1]]

    @property
    def sparse_places(self) -> Indices:
        return self.order[self.dense.shape[1] :]

    @property
    def has_levels(self) -> bool:
        return bool(len(self.levels) and self.levels[-1] != NO_LEVEL)

    def tocsr(self) -> "csr_array":
        """Return it as a SciPy sparse matrix."""
        from scipy.sparse import csr_array, hstack

        stored = hstack([csr_array(self.dense), self.sparse], format="csr")
        return csr_array((stored.data, self.order[stored.indices], stored.indptr), self.shape)

    @cached_property
    def _transposed(self) -> Any:
        return self.sparse.T

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, Floats, int]:
        """The sparse columns as the kernels take them."""
        sparse = self.sparse
        starts, columns = np.asarray(sparse.indptr, np.int64), np.asarray(sparse.indices, np.intc)
        return starts, columns, sparse.data, sparse.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        n, p = self.shape
        require_memory(
            8 * n * p,
            f"a dense matrix of {n:,} x {p:,}",
            "This step has no compressed form for a large factor. Merge levels, or use fewer rows.",
        )
        out, entries = np.zeros((n, p), order="F"), self.sparse.tocoo()
        out[:, self.dense_places] = self.dense
        out[entries.row, self.sparse_places[entries.col]] = entries.data
        return out

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key = key if isinstance(key, tuple) else (key, slice(None))
        if any(each is None or each is Ellipsis or np.ndim(each) > 1 for each in key):
            return super().__getitem__(key)
        if isinstance(rows, int | np.integer):
            return np.asarray(self._rows(np.array([rows])))[0, columns]
        if isinstance(columns, int | np.integer):
            return np.asarray(self[:, [columns]][rows])[:, 0]
        if not isinstance(rows, slice) and not isinstance(columns, slice):
            return super().__getitem__(key)
        return self._columns(columns)._rows(rows)  # noqa: SLF001

    def _rows(self, rows: Any) -> "Compressed":
        if isinstance(rows, slice):
            if rows == slice(None):
                return self
            return replace(
                self, dense=np.asfortranarray(self.dense[rows]), sparse=self.sparse[rows]
            )
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return replace(self, dense=self.dense.T.take(rows, axis=1).T, sparse=self.sparse[rows])

    def _columns(self, columns: Any) -> "Compressed":
        p, k = self.shape[1], self.dense.shape[1]
        wanted = np.arange(p)[columns]
        if len(wanted) == p and (wanted == np.arange(p)).all():
            return self
        stored = np.argsort(self.order)[wanted]
        order = np.argsort(stored, kind="stable")
        dense, sparse = stored[order][stored[order] < k], stored[order][stored[order] >= k] - k
        is_whole = len(dense) == k and (dense == np.arange(k)).all()
        return Compressed(
            self.dense if is_whole else self.dense.T[dense].T,
            self.sparse[:, sparse],
            order,
            self.levels[sparse],
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            other = inputs[-1] if inputs[0] is self else inputs[0]
            if ufunc is np.matmul:
                return self._times(other) if inputs[0] is self else self._after(np.asarray(other))
            if ufunc in (np.absolute, np.square, np.negative):
                return self.holding(ufunc(self.dense), ufunc(self.sparse.data))
            if ufunc is np.subtract and self.is_like(other) and len(other) == len(self):
                parts = inputs[0].dense - inputs[1].dense, inputs[0].sparse - inputs[1].sparse
                return Compressed(*parts, self.order, np.full_like(self.levels, NO_LEVEL))
            scales = ufunc is np.multiply or (ufunc is np.true_divide and inputs[0] is self)
            if scales and (found := self._scaled(ufunc, other)) is not None:
                return found
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def is_like(self, other: Any) -> bool:
        """Tell whether another matrix stores its columns as this one does."""
        if not isinstance(other, Compressed) or other.dense.shape[1] != self.dense.shape[1]:
            return False
        return np.array_equal(other.order, self.order)

    def holding(self, dense: Floats, values: Floats) -> "Compressed":
        """Return a matrix with other dense columns, and other values at the same entries."""
        old = self.sparse
        sparse = type(old)((values, old.indices, old.indptr), old.shape)
        return replace(self, dense=dense, sparse=sparse)

    def _scaled(self, ufunc: np.ufunc, by: Any) -> "Compressed | None":
        (n, p), sparse = self.shape, self.sparse
        if isinstance(by, Expandable):
            return None
        by = np.asarray(by)
        if by.shape == (n, 1):
            dense, each = by, np.repeat(by[:, 0], np.diff(sparse.indptr))
        elif by.shape == (p,):
            dense, each = by[self.dense_places], by[self.sparse_places][sparse.indices]
        elif not by.shape:
            dense = each = by
        else:
            return None
        return self.holding(ufunc(self.dense, dense, order="F"), ufunc(sparse.data, each))

    def _times(self, other: Any) -> Any:
        if len(other) != self.shape[1]:
            raise ValueError(f"Cannot multiply {self.shape[1]} columns by {len(other)} rows.")
        if isinstance(other, Compressed):
            dense = np.asfortranarray(self._times(other.dense))
            levels = other.levels if self.has_levels else np.full_like(other.levels, NO_LEVEL)
            return Compressed(dense, self._times_sparse(other.sparse), other.order, levels)
        other = np.asarray(other)
        if other.ndim == 1:  # BLAS's sums vary with its threads.
            product = np.einsum("ij,j->i", self.dense, other[self.dense_places])
        else:
            require_memory(8 * len(self) * other.shape[1], "a product", "Use fewer terms or rows.")
            product = self.dense @ other[self.dense_places]
        if other.ndim == 2 and self.sparse.nnz < len(other):  # Few rows need few of the other's.
            met = np.unique(self.sparse.indices)
            product += self.sparse[:, met] @ other[self.sparse_places[met]]
        else:
            product += self.sparse @ other[self.sparse_places]
        return product

    def _times_sparse(self, other: Any) -> "csr_array":
        from scipy.sparse import csr_array

        other = csr_array(other)
        product, leading = self.sparse @ other[self.sparse_places], other[self.dense_places]
        if len(met := np.flatnonzero(np.diff(leading.indptr))):
            product = product + csr_array(self.dense[:, met]) @ leading[met]
        return csr_array(product)

    def _after(self, rows: Floats) -> Floats:
        out = np.empty((*rows.shape[:-1], self.shape[1]))
        out[..., self.dense_places] = rows @ self.dense
        out[..., self.sparse_places] = (self._transposed @ rows.T).T
        return out

    def sum(self, axis: int | None = None, **options: Any) -> Any:
        if axis is None or options:
            return np.asarray(self).sum(axis=axis, **options)
        if axis == 0:
            return self._after(np.ones(len(self)))
        return np.asarray(self.dense.sum(axis=1) + self.sparse.sum(axis=1))

    def mean(self, axis: int, **options: Any) -> Any:
        return self.sum(axis, **options) / self.shape[axis]

    def max(self, axis: int | None = None, **options: Any) -> Any:
        if axis is None or options:
            return np.asarray(self).max(axis=axis, **options)
        if axis:
            largest = self.dense.max(axis=1, initial=-np.inf)
            if len(self.levels):
                largest = np.maximum(largest, self.sparse.max(axis=1).toarray().ravel())
            return np.asarray(largest)
        out = np.empty(self.shape[1])
        out[self.dense_places] = self.dense.max(axis=0)
        if len(self.levels):
            out[self.sparse_places] = self.sparse.max(axis=0).toarray().ravel()
        return out

    def item(self, row: int, column: int) -> float:
        return float(self[row, column])

    def summed(self, groups: Indices) -> "Compressed":
        """Add up the rows of each group, numbered from 0."""
        from scipy.sparse import coo_array

        entries, count = self.sparse.tocoo(), int(groups.max()) + 1
        dense = np.reshape([np.bincount(groups, column) for column in self.dense.T], (-1, count)).T
        # Given these cells directly, the csr_array of SciPy 1.13.0 would not add up the repeats.
        cells = groups[entries.row], entries.col
        sparse = coo_array((entries.data, cells), (count, len(self.levels))).tocsr()
        made, seen = self.levels[sparse.indices], np.full(count, NO_LEVEL)
        rows = np.repeat(np.arange(count), np.diff(sparse.indptr))[made != NO_LEVEL]
        seen[rows] = made = made[made != NO_LEVEL]
        levels = self.levels if (seen[rows] == made).all() else np.full_like(self.levels, NO_LEVEL)
        return Compressed(dense.astype(np.float64, copy=False), sparse, self.order, levels)
