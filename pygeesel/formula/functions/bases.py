"""``scale``, ``poly``, ``bs`` and ``ns``. Centres, coefficients and knots are kept from the fit."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError
from pygeesel.formula import adapter
from pygeesel.formula.contrasts import numbered
from pygeesel.formula.functions.operators import aligned
from pygeesel.formula.functions.registry import Call, r_function, refuse_named_dots
from pygeesel.formula.functions.summaries import mean_of, quantiles_of
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.vector import Vector, logical

_TRUE = logical(True)
MAX_DEGREE = 100
MAX_KNOTS = 1000


def _finite(x: Vector) -> Floats:
    values = x.numbers()
    if np.isinf(values).any():
        raise DataError("There is an infinite value. Correct it, or set it to missing.")
    return values


def _require_degree(degree: int) -> None:
    if not 1 <= degree <= MAX_DEGREE:
        raise FormulaError(f"'degree' must be between 1 and {MAX_DEGREE}.")


@r_function("scale")
def scale_(call: Call, x: Vector, center: Vector = _TRUE, scale: Vector = _TRUE) -> Vector:
    values = aligned((0, 0), _finite(x))

    def setting(given: Vector, off: float, estimate: Any) -> Floats:
        numbers = given.flat().numbers()
        if given.kind == "logical" and len(numbers) == 1:
            return np.array(estimate() if numbers[0] else [off] * values.shape[1])
        if len(numbers) != values.shape[1]:
            raise FormulaError("'center' and 'scale' are TRUE, FALSE, or a number per column.")
        return numbers

    def learn() -> tuple[Floats, Floats]:
        known = [column[~np.isnan(column)] for column in values.T]
        centres = setting(center, 0, lambda: [mean_of(column) for column in known])
        squares = (
            ((c - m) ** 2).sum() / max(len(c) - 1, 1) for c, m in zip(known, centres, strict=True)
        )
        spreads = setting(scale, 1, lambda: np.sqrt(list(squares)))
        if (spreads == 0).any():
            raise DataError("A constant variable cannot be scaled. Remove it from the formula.")
        return centres, spreads

    centres, spreads = call.remember(learn)
    return Vector("double", (values - centres) / spreads, names=x.names)


@r_function("poly", "polym")
def poly(call: Call, x: Vector, *more: Vector, degree: int = 1, raw: bool = False) -> Vector:
    refuse_named_dots(call)
    # As in R, one more single number is the degree. One new row makes every column single.
    if call.remember(lambda: (len(more) == 1 and more[0].data.size == 1, {}))[0]:
        given = more[0].numbers().item()
        if not given.is_integer():
            raise FormulaError("The degree must be a whole number.")
        degree, more = int(given), ()
    _require_degree(degree)
    if any(len(other) != len(x) for other in more):
        raise DataError("The variables have different lengths. Name the degree: degree = 2.")
    columns = [column for part in (x, *more) for column in aligned((0, 0), _finite(part)).T]
    width = math.comb(len(columns) + degree, degree) - 1
    require_matrix(2 * len(x), width, "The polynomial", "Lower the degree.")
    states = call.learned[call.text][1]
    bases = [
        column[:, None] ** np.arange(1.0, degree + 1)
        if raw
        else _orthogonal(column, degree, states.setdefault(i, {}))
        for i, column in enumerate(columns)
    ]
    if len(bases) == 1:
        return Vector("double", bases[0], names=numbered(degree))
    # Each way to share at most `degree` among the variables, the first varying fastest.
    shares = itertools.combinations_with_replacement(range(len(bases) + 1), degree)
    powers = [[share.count(i) for i in range(len(bases))] for share in shares][:-1]
    powers.sort(key=lambda row: row[::-1])
    products = [
        math.prod(b[:, k - 1] for b, k in zip(bases, row, strict=True) if k) for row in powers
    ]
    names = tuple(".".join(map(str, row)) for row in powers)
    return Vector("double", np.array(products).T, names=names)


def _orthogonal(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    learning = not state
    if learning:
        if np.isnan(x).any():
            raise DataError(
                "Orthogonal polynomials cannot have missing values, as in R. "
                "Drop those rows from the data first, or use raw = TRUE."
            )
        if degree >= (distinct := len(np.unique(x))):
            raise DataError(f"The degree must be below the number of distinct values, {distinct}.")
        # Standardising leaves the basis as it is, and keeps high powers in range.
        state.update(centre=mean_of(x), spread=np.ptp(x), recurrence={})
    standard = (x - state["centre"]) / state["spread"]
    basis = adapter.orthogonal_polynomials(standard, degree, state["recurrence"])
    if learning:
        state["repair"] = repair_of(gram_with_constant(basis))
    if (repair := state.get("repair")) is None:
        return basis
    # Column by column, so that a row's value does not depend on the rows beside it.
    return repair[0] + sum(np.outer(c, row) for c, row in zip(basis.T, repair[1:], strict=True))


def gram_with_constant(basis: Floats) -> Floats:
    """Return the cross products of a column of ones and the basis."""
    gram = np.full((basis.shape[1] + 1,) * 2, float(len(basis)))
    gram[1:, 1:] = np.einsum("ij,ik->jk", basis, basis)
    gram[0, 1:] = gram[1:, 0] = basis.sum(axis=0)
    return gram


def repair_of(gram: Floats) -> Floats | None:
    """Return the change that makes polynomials orthonormal again, or None if they still are.

    The recurrence loses digits at a value far from the others. Row 0 is for the constant.
    """
    scales = np.r_[gram[0, 0] ** -0.5, np.ones(len(gram) - 1)]
    errors = np.abs((scaled := gram * np.outer(scales, scales)) - np.eye(len(gram)))
    if not errors[-1, 1:-1].sum() < 1e-7 or not errors.max() < 1e-3:
        raise DataError("The degree is too high to compute accurately. Lower it, or use ns().")
    if errors.max() < 1e-12:
        return None
    return (np.linalg.inv(np.linalg.cholesky(scaled)) * scales).T[:, 1:]


def spline_knots(
    call: Call, x: Floats, df: int | None, fixed: int, knots: Vector | None, ends: Vector | None
) -> tuple[Floats, Floats]:
    """Return the interior and boundary knots; ``fixed`` columns need no interior knot."""
    known = x[~np.isnan(x)]
    if not len(known):
        raise DataError("All values are missing.")
    boundary = np.sort(
        np.array([known.min(), known.max()]) if ends is None else ends.flat().numbers()
    )
    if len(boundary) != 2 or not np.isfinite(boundary).all() or boundary[0] == boundary[1]:
        raise DataError("A spline needs two different, finite boundary knots. Is x constant?")
    count = len(knots) if knots is not None else 0 if df is None else df - fixed
    if count < 0:
        call.cautions.append(f"The df of {call.text} is too small. As in R, {fixed} is used.")
    require_matrix(3 * len(x), max(count, 0) + fixed, "The spline", "Use fewer knots.")
    if count > MAX_KNOTS:
        raise FormulaError(f"A spline may have at most {MAX_KNOTS:,} knots.")
    inside = known[(known >= boundary[0]) & (known <= boundary[1])]
    if knots is not None:
        interior = np.sort(knots.flat().numbers())
    elif count > 0 and len(inside):
        interior = quantiles_of(inside, np.linspace(0, 1, count + 2)[1:-1])
    else:
        interior = np.empty(0)
    if not len(inside) or not ((interior >= boundary[0]) & (interior <= boundary[1])).all():
        raise DataError(
            f"The knots, and some of the values, must lie between the boundary knots "
            f"{boundary[0]:g} and {boundary[1]:g}."
        )
    return interior, boundary


def note_beyond(call: Call, values: Floats, boundary: Floats) -> None:
    if ((values < boundary[0]) | (values > boundary[1])).any():
        call.cautions.append(
            f"Some values lie beyond the boundary knots of {call.text}, where the spline "
            "continues as a polynomial and may be far off."
        )


def spline_column(x: Vector) -> Floats:
    if x.data.size != len(x):
        raise DataError("A spline takes one column, not a matrix.")
    return _finite(x.flat())


@r_function("bs")
def bs(
    call: Call,
    x: Vector,
    df: int | None = None,
    knots: Vector | None = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Vector | None = None,
) -> Vector:
    _require_degree(degree)
    values = spline_column(x)
    interior, boundary = call.remember(
        lambda: spline_knots(call, values, df, degree + intercept, knots, Boundary_knots)
    )
    note_beyond(call, values, boundary)
    basis = adapter.b_splines(values, interior, boundary, degree)[:, 1 - intercept :]
    basis[np.isnan(values)] = np.nan
    return Vector("double", basis, names=numbered(basis.shape[1]))


@r_function("ns")
def ns(
    call: Call,
    x: Vector,
    df: int | None = None,
    knots: Vector | None = None,
    intercept: bool = False,
    Boundary_knots: Vector | None = None,
) -> Vector:
    """Cubic B-splines, restricted to have no curvature at the boundary and straight beyond it."""
    from scipy.interpolate import BSpline

    values = spline_column(x)
    interior, boundary = call.remember(
        lambda: spline_knots(call, values, df, 1 + intercept, knots, Boundary_knots)
    )
    if boundary[1] in interior:
        raise DataError(
            "A knot falls on the largest value, which has many ties. Lower df, or give knots."
        )
    sequence = np.concatenate([[boundary[0]] * 4, interior, [boundary[1]] * 4])
    kept = np.eye(len(interior) + 4)[:, 1 - intercept :]
    curvature = BSpline(sequence, kept, 3)(boundary, 2)
    natural = BSpline(sequence, kept @ np.linalg.qr(curvature.T, "complete")[0][:, 2:], 3)
    nearest = values.clip(*boundary)
    basis = natural(nearest)
    beyond = np.flatnonzero(np.abs(values - nearest) > 0)
    basis[beyond] += (values - nearest)[beyond, None] * natural(nearest[beyond], 1)
    return Vector("double", basis, names=numbered(basis.shape[1]))
