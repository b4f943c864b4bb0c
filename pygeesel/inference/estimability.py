"""Tell which combinations of the coefficients the data can estimate, where some are aliased."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pygeesel.algebra.compressed import Compressed
from pygeesel.arrays import Floats, Mask
from pygeesel.formula import Design
from pygeesel.inference.model import Model

ESTIMABLE = 1e-9
_LEEWAY = 100
_MOST_MEASURED = 50  # Relations of a compressed design. Each takes a pass over its rows.
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Estimability:
    """The linear relations of a design's columns. It holds no rows, and so can travel.

    Rows are judged about the columns' means, since a far origin would dwarf any change along them.
    """

    null: Floats
    spread: tuple[Floats, Floats, Floats] | None
    misses: Floats | None

    @classmethod
    def of(cls, model: Model) -> "Estimability":
        null = model.not_estimable()
        return (
            cls(null, model.spread(), _misses(model, null)) if null.size else cls(null, None, None)
        )

    def doubts(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return each row's gap from each relation, and the size of which it is a share."""
        assert self.spread is not None
        constant, centre, squares = self.spread
        units, sizes = np.sqrt(squares), np.abs(centre)
        units = np.where(units > 1e-12 * sizes, units, np.where(sizes > 0, sizes, 1))
        rows, centre, reach = _centred(rows, constant, centre, units)
        moved = self.null + np.outer(constant, centre @ self.null)
        rounding = 1e-9 * np.outer(constant, sizes @ np.abs(self.null))
        null = np.where(np.abs(moved) > rounding, moved, 0)
        size = np.abs(rows) @ np.abs(null)
        size += reach * np.abs(null * units[:, None]).max(axis=0) / _LEEWAY
        if self.misses is None:
            return rows @ null, _LEEWAY * size
        # A row need not obey a relation much more closely than the data's own rows do.
        return rows @ null, size + _LEEWAY * reach * self.misses / ESTIMABLE

    def is_doubtful(self, rows: Floats) -> Mask:
        """Mark the rows whose value depends on which of the collinear columns was dropped."""
        found = np.zeros(len(rows), bool)
        if not self.null.size:
            return found
        width = (rows.dense if isinstance(rows, Compressed) else rows).shape[1]
        step = max(1, _CELLS_AT_ONCE // max(width, self.null.shape[1]))
        for first in range(0, len(rows), step):
            gap, size = self.doubts(rows[first : first + step])
            found[first : first + step] = (np.abs(gap) > ESTIMABLE * size).any(axis=1)
        return found


def _misses(model: Model, null: Floats) -> Floats | None:
    """Measure a compressed design on its rows, if they are in memory."""
    found = model.misses(null)
    if found is not None or type(model.design) is not Design or null.shape[1] > _MOST_MEASURED:
        return found
    x = model.design.x[model.used]
    return np.array([np.sqrt(np.square(x @ change).mean()) for change in null.T])


def _centred(
    rows: Any, constant: Floats, centre: Floats, units: Floats
) -> tuple[Any, Floats, Floats]:
    """Return the rows about the centre, that centre, and each row's largest value in those units.

    A large factor keeps its origin, since centring would expand it.
    """
    if not isinstance(rows, Compressed):
        rows = rows - np.outer(rows @ constant, centre)
        return rows, centre, (np.abs(rows) / units).max(axis=1, keepdims=True)
    centre, own, entries = centre.copy(), rows.dense_places, rows.sparse.tocoo()
    centre[rows.sparse_places] = 0
    dense = np.asfortranarray(rows.dense - np.outer(rows @ constant, centre[own]))
    reach = (np.abs(dense) / units[own]).max(axis=1, initial=0)
    np.maximum.at(reach, entries.row, np.abs(entries.data) / units[rows.sparse_places][entries.col])
    return replace(rows, dense=dense), centre, reach[:, None]
