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


def total_of(values: Floats, divisor: int = 1) -> float:
    """Return the sum of a vector over the divisor, rounded once."""
    if not len(values):
        return 0.0 if divisor else np.nan
    plain, lost = (float(part[-1]) for part in _parts(values))
    if not divisor or not np.isfinite(plain):
        return plain if divisor else np.nan
    return float((Fraction(plain) + Fraction(lost)) / divisor)
