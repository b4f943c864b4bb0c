"""The splines of other packages: ``rcs`` of rms, and ``mSpline`` of splines2."""

from __future__ import annotations

from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError
from pygeesel.formula.contrasts import numbered
from pygeesel.formula.functions.bases import (
    MAX_DEGREE,
    MAX_KNOTS,
    note_beyond,
    spline_column,
    spline_knots,
)
from pygeesel.formula.functions.registry import Call, r_function
from pygeesel.formula.functions.summaries import quantiles_of
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.vector import Vector

_MANY_TIES = 0.05
_FEW_VALUES = 100


@r_function("rcs")
def rcs(call: Call, *given: Vector, parms: Vector | None = None, name: str | None = None) -> Vector:
    """x, and truncated cubes combined to be straight beyond the last knot, in the units of x."""
    labels = [label for label, _ in call.dots]
    if not 1 <= len(given) <= (2 if parms is None else 1) or any(labels[1:]):
        raise FormulaError(
            "Give a variable, and the number of knots or the knots, as in rcs(x, 4) or "
            "rcs(x, c(20, 40, 60)). R ignores any other argument, such as nk."
        )
    x, parms = spline_column(given[0]), given[1] if len(given) == 2 else parms
    asked = np.array([5.0]) if parms is None else parms.flat().numbers()
    knots = call.remember(lambda: _rcs_knots(call, x[~np.isnan(x)], asked))
    require_matrix(3 * len(x), len(knots), "The spline", "Use fewer knots.")
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    bends = cubes[:, :-2] - share * cubes[:, -2:-1] + (share - 1) * cubes[:, -1:]
    stem = name or labels[0] or next(iter(call.dots[0][1].names()), "x")
    names = tuple(stem + "'" * primes for primes in range(len(knots) - 1))
    return Vector("double", np.column_stack([x, bends / np.ptp(knots) ** 2]), names=names)


def _rcs_knots(call: Call, x: Floats, asked: Floats) -> Floats:
    count = asked[0] if len(asked) == 1 else len(np.unique(asked))
    if not (np.isfinite(asked).all() and 3 <= count <= MAX_KNOTS and count % 1 == 0):
        raise FormulaError(f"rcs needs from 3 to {MAX_KNOTS:,} different knots, or their number.")
    if len(asked) > 1:
        return np.unique(asked)
    knots = np.unique(_placed(np.sort(x), int(count))) if len(x) > 5 else x[:0]
    if len(knots) < 3:
        raise DataError(
            "There are too few different values to place 3 knots. Give the knots, as in "
            "rcs(x, c(1, 2, 4)), or use factor(x)."
        )
    if len(knots) != count:
        call.cautions.append(
            f"{call.text} has {len(knots)} knots, not {count:g}, as many values are tied."
        )
    return knots


def _placed(x: Floats, count: int) -> Floats:
    """Place knots at rms's quantiles of the sorted ``x``, clear of a heap at either end."""
    distinct, ties = np.unique(x, return_counts=True)
    if len(distinct) <= count + 2:
        return distinct[1:-1]
    tail = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    heaps = ties / len(x) >= _MANY_TIES
    low, high = heaps[[0, -1]] & ~heaps[1:-1].any()
    beside = distinct[[1, -2]][[low, high]]
    x = x[((x > distinct[1]) | ~low) & ((x < distinct[-2]) | ~high)]
    if (count := count - len(beside)) == 1:
        return np.r_[beside, np.median(x)]
    knots = quantiles_of(x, np.linspace(0.5 if count == 2 else tail, 1 - tail, count))
    if len(np.unique(knots)) < min(count, 3):
        knots = quantiles_of(x, np.linspace(tail, 1 - tail, 2 * count))
        if len(np.unique(knots)) < 3:
            return knots
    if len(x) < _FEW_VALUES and not (low and high):
        if len(x) < 5:
            return x[:0]
        knots[0] = knots[0] if low else x[4]
        knots[count - 1] = knots[count - 1] if high else x[-5]
    return np.r_[beside, knots]


@r_function("mSpline")
def m_spline(
    call: Call,
    x: Vector,
    df: int | None = None,
    knots: Vector | None = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Vector | None = None,
    periodic: bool = False,
    derivs: int = 0,
    integral: bool = False,
) -> Vector:
    """B-splines, each scaled to an area of 1."""
    if not (0 <= degree <= MAX_DEGREE and 0 <= derivs <= MAX_DEGREE):
        raise FormulaError(f"'degree' and 'derivs' must be between 0 and {MAX_DEGREE}.")
    values, fixed = spline_column(x), intercept + (0 if periodic else degree)
    if knots is None and df is not None and df < fixed:
        raise FormulaError(f"'df' must be at least {fixed}. Raise it, or lower the degree.")

    def learn() -> tuple[Floats, Floats]:
        ends = spline_knots(call, values, None, 0, None, Boundary_knots)[1]
        known = ends[0] + (values - ends[0]) % np.ptp(ends) if periodic else values
        interior = spline_knots(call, known, df, fixed, knots, Vector("double", ends))[0]
        if np.isin(interior, ends).any():
            raise DataError("A knot falls on a boundary knot. Lower df, or give other knots.")
        if periodic and len(interior) < degree - 1:
            raise FormulaError(
                f"A periodic spline of this degree needs {degree - 1} knots or more."
            )
        return interior, ends

    interior, ends = call.remember(learn)
    if not periodic:
        note_beyond(call, values, ends)
    splines, order = _m_splines(interior, ends, degree, periodic), derivs - integral
    cycles = np.floor((values - ends[0]) / np.ptp(ends)) if periodic else np.zeros(len(values))
    within = values - cycles * np.ptp(ends)
    if order < 0:
        area = splines.antiderivative()
        basis = area(within) - area(ends[0]) + cycles[:, None]
    else:
        basis = splines(within, min(order, degree)) * (order <= degree)
    basis = basis[:, 1 - intercept :]
    return Vector("double", basis, names=numbered(basis.shape[1]))


def _m_splines(interior: Floats, ends: Floats, degree: int, periodic: bool) -> Any:
    """Return the whole basis between the ends, as one spline with a column for each function."""
    from scipy.interpolate import BSpline

    if periodic:
        cycle = np.r_[ends[0], interior]
        turns, places = np.divmod(np.arange(-degree, len(cycle) + degree + 1), len(cycle))
        sequence = cycle[places] + turns * np.ptp(ends)
        columns = np.eye(len(cycle))[places[: len(cycle) + degree]]
    else:
        sequence = np.r_[[ends[0]] * (degree + 1), interior, [ends[1]] * (degree + 1)]
        columns = np.eye(len(interior) + degree + 1)
    widths = sequence[degree + 1 :] - sequence[: -degree - 1]
    heights = np.divide(degree + 1, widths, out=np.zeros_like(widths), where=widths > 0)
    return BSpline(sequence, columns * heights[:, None], degree)
