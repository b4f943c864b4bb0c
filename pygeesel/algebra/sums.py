"""Sums with twice the digits of a float, on every processor (Ogita, Rump and Oishi 2005).

R adds in an 80-bit type, which NumPy lacks on Windows and on Apple silicon.
"""

from fractions import Fraction

import numpy as np

from pygeesel.arrays import Floats


def _parts(values: Floats) -> tuple[Floats, Floats]:
    """Return the plain running sums along the last axis, and what they lost to rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums, lost = np.cumsum(values, axis=-1), np.zeros(values.shape)
        before, after = sums[..., :-1], sums[..., 1:]
        taken = after - before
        lost[..., 1:] = (before - (after - taken)) + (values[..., 1:] - taken)
        return sums, np.where(np.isfinite(sums), np.cumsum(lost, axis=-1), 0.0)


def running_sums(values: Floats) -> Floats:
    """Return the cumulative sums along the last axis."""
    sums, lost = _parts(values)
    return sums + lost


def unrounded_total(values: Floats) -> Fraction | float:
    """Return the sum of a vector with all its digits, or as a float if it is not finite."""
    if not len(values):
        return Fraction()
    plain, lost = (float(part[-1]) for part in _parts(values))
    return Fraction(plain) + Fraction(lost) if np.isfinite(plain) else plain


def total_of(values: Floats, divisor: int = 1) -> float:
    """Return the sum of a vector over the divisor, rounded once."""
    return float(unrounded_total(values) / divisor) if divisor else np.nan
