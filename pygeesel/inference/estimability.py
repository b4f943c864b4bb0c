"""Tell which combinations of the coefficients the data can estimate, where some are aliased."""

from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats, Mask
from pygeesel.inference.model import Model

ESTIMABLE = 1e-9
_LEEWAY = 100
_AS_IN_R = 1e-6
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
        return cls(null, model.spread(), model.misses(null)) if null.size else cls(null, None, None)

    def doubts(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return each row's gap from each relation, and the size of which it is a share."""
        assert self.spread is not None
        constant, centre, squares = self.spread
        units, sizes = np.sqrt(squares), np.abs(centre)
        units = np.where(units > 1e-12 * sizes, units, np.where(sizes > 0, sizes, 1))
        rows = rows - np.outer(rows @ constant, centre)
        moved = self.null + np.outer(constant, centre @ self.null)
        rounding = 1e-9 * np.outer(constant, sizes @ np.abs(self.null))
        null = np.where(np.abs(moved) > rounding, moved, 0)
        reach = (np.abs(rows) / units).max(axis=1, keepdims=True)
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
        if not isinstance(rows, np.ndarray):  # Centring would expand a large factor.
            size = np.maximum(1, np.abs(rows) @ np.abs(self.null))
            return np.asarray((np.abs(rows @ self.null) > _AS_IN_R * size).any(axis=1))
        step = max(1, _CELLS_AT_ONCE // rows.shape[1])
        for first in range(0, len(rows), step):
            gap, size = self.doubts(rows[first : first + step])
            found[first : first + step] = (np.abs(gap) > ESTIMABLE * size).any(axis=1)
        return found
