"""The tails of the largest of several t statistics, behind the adjustments for multiplicity."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from pygeesel.arrays import Floats
from pygeesel.runtime import serial_blas

_WIDEST = 25.0  # Past this range, at most one pair is that far apart.
_NODES, _BLOCK = 256, 64
_DIRECTIONS, _BINS = 2**18, 2048


def t_tail(statistic: Floats, df: Floats | float) -> Floats:
    """Return the upper tail of the t distribution, or of the normal where df is infinite."""
    return np.where(np.isinf(df), special.ndtr(-statistic), special.stdtr(df, -statistic))


def t_point(tail: Floats | float, df: Floats | float) -> Floats:
    """Return the statistic with that upper tail."""
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def range_tail(statistic: Floats, means: float, df: Floats) -> Floats:
    """Return the chance that some pair of ``means`` has a larger t (Tukey 1953; R's ``ptukey``)."""
    tail, known = np.empty(len(statistic)), np.isinf(df)
    if known.any():
        tail[known] = _normal_range_tail(statistic[known], means)
    rest = np.flatnonzero(~known)
    for first in range(0, len(rest), _BLOCK):
        rows = rest[first : first + _BLOCK]
        t, nu = np.minimum(statistic[rows, None], 1e100), df[rows, None]
        # The trapezoid rule in the log of the estimated scale, from below where the tail's mass is.
        spread = 9 / np.sqrt(2 * nu)
        low = np.log(nu / (nu + t**2)) / 2 - np.maximum(spread, 30 / nu)
        high = np.minimum(spread, np.log(2 + 80 / nu) / 2)
        nodes = _NODES // (4 if nu.min() > 30 else 1) * (1 if means < 30 else 2)
        logs = low + (high - low) * np.linspace(0, 1, nodes)
        weights = np.exp(nu * (logs - np.expm1(2 * logs) / 2))
        mixed = (weights * _normal_range_tail(t * np.exp(logs), means)).sum(axis=1)
        tail[rows] = mixed / weights.sum(axis=1)
    return np.minimum(tail, 1)


def _normal_range_tail(statistic: Floats, means: float) -> Floats:
    share = _overlap(means)(np.sqrt(np.minimum(np.sqrt(2) * statistic, _WIDEST)))
    return np.asarray(means * (means - 1) * special.ndtr(-statistic) * np.exp(share))


@lru_cache(maxsize=32)
def _overlap(means: float) -> Chebyshev:
    """Interpolate the log of the tail over Bonferroni's bound, in the root of the range."""

    def exact(roots: Floats) -> Floats:
        width, step = roots[:, None] ** 2, 0.1
        top = width / 2 + np.arange(-14, 10, step)
        below = special.ndtr(top)
        outside = np.minimum(special.ndtr(top - width) / below, 1 - 1e-16)
        some = below ** (means - 1) * -np.expm1((means - 1) * np.log1p(-outside))
        tail = step * (np.exp(-(top**2) / 2) * some).sum(axis=1) / np.sqrt(2 * np.pi)
        return np.asarray(np.log(tail / (means - 1) / special.ndtr(-(roots**2) / np.sqrt(2))))

    return Chebyshev.interpolate(exact, 80 if means < 30 else 160, (0, np.sqrt(_WIDEST)))


def largest_t_tail(correlation: Floats, two_sided: bool) -> Callable[[Floats, Floats], Floats]:
    """Return the tail of the largest of t statistics so correlated, as a function of t and df.

    They are a random length times a random direction. The length is integrated exactly, and the
    direction over fixed Sobol points, so the result is repeatable, and right to about 1e-4.
    """
    from scipy.stats import qmc

    factor = _factor(correlation)
    count, rank = factor.shape
    points, sums = qmc.Sobol(rank, seed=0), np.zeros((2, 2, 2 * _BINS + 1))
    for _ in range(_DIRECTIONS // 4096):
        normal = special.ndtri(points.random(4096) + 2.0**-31)
        with serial_blas():
            cosines = normal / np.linalg.norm(normal, axis=1, keepdims=True) @ factor.T
        for signed in [np.abs(cosines)] if two_sided else [cosines, -cosines]:
            for total, values in zip(
                sums, (signed.max(axis=1), signed[:, :32].ravel()), strict=True
            ):
                bins = np.rint((values + 1) * _BINS).astype(np.intp)
                total += [np.bincount(bins, w, 2 * _BINS + 1) for w in (None, values)]

    def share(total: Floats, t: float, df: float) -> float:
        counts, cosines = total[0][total[0] > 0], (total[1] / np.maximum(total[0], 1))[total[0] > 0]
        side = cosines > 0 if t >= 0 else cosines < 0
        squares = (t / cosines[side]) ** 2
        longer = (
            special.chdtrc(rank, squares)
            if np.isinf(df)
            else special.fdtrc(rank, df, squares / rank)
        )
        found = float(counts[side] @ longer / counts.sum())
        return found if t >= 0 else 1 - found

    def tail(statistic: Floats, df: Floats) -> Floats:
        single = (1 + two_sided) * t_tail(statistic, df)
        found = np.array(
            [[share(s, t, nu) for s in sums] for t, nu in zip(statistic, df, strict=True)]
        )
        # Far out, few points count. The same points' error on one statistic is known, and cancels.
        is_far = (single < 1e-3 / count) & (found[:, 1] > 0)
        found[is_far, 0] *= single[is_far] / found[is_far, 1]
        found[found[:, 1] == 0, 0] = 1
        return np.clip(found[:, 0], single, np.minimum(count * single, 1))

    return tail


def _factor(correlation: Floats) -> Floats:
    """Cholesky's factor, without the columns of statistics that follow from earlier ones."""
    columns = np.empty((len(correlation), 0))
    for place in range(len(correlation)):
        rest = correlation[:, place] - np.einsum("ij,j->i", columns, columns[place])
        if rest[place] > 1e-9:
            columns = np.column_stack([columns, rest / np.sqrt(rest[place])])
    return columns / np.linalg.norm(columns, axis=1, keepdims=True)
