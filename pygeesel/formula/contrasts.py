"""How the levels of a factor become columns, with the column names of R's ``contr.*``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, unknown
from pygeesel.formula import adapter
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.spelling import spell_list
from pygeesel.formula.vector import Vector

SCHEMES = ("treatment", "sum", "helmert", "poly", "SAS")
_MOST_POLYNOMIAL_LEVELS = 95


@dataclass(frozen=True, slots=True, eq=False)
class Coding:
    """The columns of one factor: a ``matrix`` with a row per level, or else indicators.

    Indicators need no matrix. They leave out the level ``base``, or none if that is None.
    """

    suffixes: tuple[str, ...]
    matrix: Floats | None = None
    base: int | None = None

    def dense(self) -> Floats:
        """Return the matrix, also for indicators."""
        if self.matrix is not None:
            return self.matrix
        if self.base is None:
            return np.eye(len(self.suffixes))
        return np.delete(np.eye(len(self.suffixes) + 1), self.base, axis=1)


@dataclass(frozen=True, slots=True, eq=False)
class Contrast:
    """A choice of coding, made before the levels in use are known.

    ``scheme`` is one of ``SCHEMES`` or a matrix. ``width`` is the number of columns to keep.
    ``stored_for`` has the levels that the factor had, if this choice came with it from a file.
    """

    scheme: str | Vector
    width: int | None = None
    row_labels: tuple[str, ...] | None = None
    stored_for: tuple[str, ...] | None = None

    def coding(self, levels: tuple[str, ...], what: str) -> Coding:
        """Code the factor ``what``, which has these ``levels``."""
        if isinstance(self.scheme, Vector):
            coding = self._from_matrix(self.scheme, levels, what)
        else:
            coding = named_coding(self.scheme, levels, what)
        if self.width is None or self.width >= len(coding.suffixes):
            return coding
        return Coding(coding.suffixes[: self.width], coding.dense()[:, : self.width])

    def _from_matrix(self, given: Vector, levels: tuple[str, ...], what: str) -> Coding:
        count = len(levels)
        if len(given) != count:
            raise DataError(
                f"The contrast matrix of {what} has {len(given)} rows, but the rows used have "
                f"{count} levels: {spell_list(levels)}. Give one row per level."
            )
        matrix = given.numbers().reshape(count, -1).copy()
        if not matrix.size or not np.isfinite(matrix).all():
            raise DataError(f"The contrast matrix of {what} is empty, or not all finite numbers.")
        if self.row_labels is not None and set(self.row_labels) == set(levels):
            matrix = matrix[[self.row_labels.index(level) for level in levels]]
        width = matrix.shape[1]
        wanted = count - 1 if self.width is None else self.width
        if width < min(wanted, count - 1):
            require_matrix(count, count, f"The contrasts of {what}", "Merge some levels.")
            spanned = np.column_stack([np.ones(count), matrix])
            if np.linalg.matrix_rank(spanned) <= width:
                raise DataError(f"The contrasts of {what} are collinear with a constant column.")
            rest = np.linalg.qr(spanned, "complete")[0][:, width + 1 :]
            matrix = np.column_stack([matrix, rest])
        matrix = matrix[:, :wanted]
        if given.names is None:
            return Coding(numbered(matrix.shape[1]), matrix)
        return Coding((*given.names, *[""] * count)[: matrix.shape[1]], matrix)


def scheme_name(name: str) -> str:
    """Return the scheme that ``"contr.sum"`` or ``"sum"`` names."""
    short = name.removeprefix("stats::").removeprefix("contr.").removeprefix("contr_")
    if short not in SCHEMES:
        raise DataError(unknown("contrast", name, [f"contr.{scheme}" for scheme in SCHEMES]))
    return short


def numbered(count: int) -> tuple[str, ...]:
    """Return the names R gives to columns that have none."""
    return tuple(map(str, range(1, count + 1)))


def named_coding(
    scheme: str,
    levels: tuple[str, ...],
    what: str,
    base: int = 0,
    scores: Sequence[float] | None = None,
) -> Coding:
    """Return the coding of R's ``contr.<scheme>``."""
    count = len(levels)
    if scheme in ("treatment", "SAS"):
        base = count - 1 if scheme == "SAS" else base
        return Coding(levels[:base] + levels[base + 1 :], base=base)
    require_matrix(count, count - 1, f"The contrasts of {what}", "Merge some levels.")
    if scheme != "poly":
        return Coding(numbered(count - 1), adapter.standard_contrasts(scheme, count))
    if count > _MOST_POLYNOMIAL_LEVELS:
        raise DataError(
            f"{what} has {count} levels, and polynomial contrasts take at most "
            f"{_MOST_POLYNOMIAL_LEVELS}. Use factor(x, ordered = FALSE), or a spline."
        )
    names = (".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count)))
    return Coding(names[: count - 1], _polynomials(np.array(scores or range(count), np.float64)))


def _polynomials(scores: Floats) -> Floats:
    """Return orthonormal polynomials of every degree from 1.

    Each is cleared of all the lower ones, twice. A three-term recurrence, or a QR of the powers,
    loses the highest degrees when there are many levels.
    """
    centred = scores - scores.mean()
    basis = np.full((len(scores), len(scores)), len(scores) ** -0.5)
    for degree in range(1, len(scores)):
        lower, column = basis[:, :degree], centred * basis[:, degree - 1]
        for _ in range(2):
            column -= lower @ (column @ lower)
        basis[:, degree] = column / np.linalg.norm(column)
    return basis[:, 1:]
