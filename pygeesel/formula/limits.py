"""The sizes beyond which a formula is refused, before anything is allocated."""

from pygeesel.errors import DataError
from pygeesel.runtime import require_memory

MAX_CHARACTERS = 100_000
MAX_NESTING = 100
MAX_COLUMNS = 100_000
MAX_DENSE_COLUMNS = 10_000
"""Of those outside the largest factor and its interactions."""
MAX_GENERATED = 1_000_000
"""Longest vector that ``a:b``, ``seq``, ``rep`` or ``c`` may make, unless the data are longer."""


def require_matrix(rows: int, columns: int, what: str, way_out: str) -> None:
    """Refuse a float64 matrix that is too wide, or too large for the available memory."""
    require_columns(columns, MAX_DENSE_COLUMNS, what, way_out)
    require_memory(8 * rows * columns, f"{what} ({rows:,} x {columns:,})", way_out)


def require_columns(columns: int, most: int, what: str, way_out: str) -> None:
    if columns > most:
        count = f"{columns:,}" if columns < 10**15 else "more than 10^15"
        raise DataError(f"{what} would have {count} columns, and the limit is {most:,}. {way_out}")
