"""Small descriptions of many numbers. Those of two partitions add to that of both."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from pygeesel.algebra.sums import unrounded_total
from pygeesel.arrays import Floats, Indices

MOST_BINS = 65_536


@dataclass(frozen=True, slots=True)
class Totals:
    """The count, range and sums of the known values. Sums keep all their digits while finite."""

    count: int
    missing: int
    low: float = math.inf
    high: float = -math.inf
    total: Fraction | float = Fraction()
    squares: Fraction | float = Fraction()

    @classmethod
    def of(cls, values: Floats, sums: bool = True) -> Totals:
        known = values[~np.isnan(values)]
        count, missing = len(known), len(values) - len(known)
        if not count:
            return cls(0, missing)
        if not sums:
            return cls(count, missing, float(known.min()), float(known.max()))
        total = unrounded_total(known)
        squares: Fraction | float = math.nan
        if isinstance(total, Fraction):
            # About the value nearest the mean nothing cancels, and whole numbers stay exact.
            near = known[np.abs(known - float(total / count)).argmin()]
            with np.errstate(over="ignore"):
                squares = unrounded_total((known - near) ** 2)
            if isinstance(squares, Fraction):
                squares += Fraction(near) * (2 * total - count * Fraction(near))
        return cls(count, missing, float(known.min()), float(known.max()), total, squares)

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            self.count + other.count,
            self.missing + other.missing,
            min(self.low, other.low),
            max(self.high, other.high),
            self.total + other.total,
            self.squares + other.squares,
        )

    @property
    def mean(self) -> float:
        return float(self.total / self.count) if self.count else math.nan

    def squares_about(self, centre: float, divisor: int) -> float:
        """Return the sum of the squared distances from ``centre``, over the divisor."""
        if not (divisor and math.isfinite(centre)):
            return math.nan
        shift = Fraction(centre) * (self.count * Fraction(centre) - 2 * self.total)
        return max(float((self.squares + shift) / divisor), 0.0)


def _keys(values: Floats) -> NDArray[np.uint64]:
    """Return whole numbers in the order of these floats."""
    bits = values.view(np.int64)
    return (bits ^ ((bits >> 63) | np.int64(-(2**63)))).view(np.uint64)


@dataclass(frozen=True, slots=True, eq=False)
class Histogram:
    """At most ``most`` bins, in order. A bin's values differ only in their last ``shift`` bits.

    ``low`` and ``high`` are values that occur, so a bin in which they are equal is exact.
    """

    low: Floats
    high: Floats
    counts: Indices
    shift: int
    most: int

    @classmethod
    def of(cls, known: Floats, most: int) -> Histogram:
        ordered = np.sort(known + 0.0)  # Adding zero clears the sign of -0.
        return cls._binned(ordered, ordered, np.ones(len(ordered), np.intp), 0, most)

    @classmethod
    def _binned(
        cls, low: Floats, high: Floats, counts: Indices, shift: int, most: int
    ) -> Histogram:
        if not len(low):
            return cls(low, high, counts, shift, most)
        keys = _keys(low)
        changes = keys[1:] ^ keys[:-1]
        if len(changes) >= most:
            shift = max(shift, int(np.partition(changes, -most)[-most]).bit_length())
        starts = np.flatnonzero(np.r_[True, changes >> np.uint64(shift) != 0])
        tops, sizes = np.maximum.reduceat(high, starts), np.add.reduceat(counts, starts)
        return cls(low[starts], tops, sizes, shift, most)

    def __add__(self, other: Histogram) -> Histogram:
        order = np.argsort(low := np.r_[self.low, other.low], kind="stable")
        high, counts = np.r_[self.high, other.high][order], np.r_[self.counts, other.counts][order]
        return self._binned(low[order], high, counts, max(self.shift, other.shift), self.most)


@dataclass(frozen=True, slots=True, eq=False)
class Quadrature:
    """At most ``most`` weighted points, on which polynomials of degree below ``2 * most`` have the
    same sums as on the data (Golub and Welsch 1969). They are measured from ``origin``."""

    origin: float
    points: Floats
    weights: Floats
    most: int

    @classmethod
    def of(cls, known: Floats, most: int) -> Quadrature:
        distinct, counts = np.unique(known, return_counts=True)
        origin = float(distinct[len(distinct) // 2]) if len(distinct) > most else 0.0
        return cls(origin, distinct - origin, counts.astype(np.float64), most).reduced()

    def __add__(self, other: Quadrature) -> Quadrature:
        both = np.r_[self.points + self.origin, other.points + other.origin]
        origin = float(np.median(both)) if len(np.unique(both)) > self.most else 0.0
        origin = origin or self.origin or other.origin
        moved = [each.points + (each.origin - origin) for each in (self, other)]
        points, codes = np.unique(np.concatenate(moved), return_inverse=True)
        weights = np.bincount(codes, np.r_[self.weights, other.weights]).astype(np.float64)
        return Quadrature(origin, points, weights, self.most).reduced()

    def reduced(self) -> Quadrature:
        if len(self.points) <= self.most:
            return self
        from scipy.linalg import eigh_tridiagonal

        unit = np.abs(self.points).max()
        diagonal, beside = recurrence(self.points / unit, self.weights, self.most)
        points, vectors = eigh_tridiagonal(diagonal, beside)
        weights = vectors[0] ** 2 * self.weights.sum()
        return Quadrature(self.origin, points * unit, weights, self.most)


def recurrence(points: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the three-term recurrence of the first ``count`` orthonormal polynomials."""
    basis = np.empty((count, len(points)))
    basis[0] = np.sqrt(weights / weights.sum())
    diagonal, beside = np.zeros(count), np.zeros(count - 1)
    for k in range(count):
        following = points * basis[k]
        diagonal[k] = following @ basis[k]
        if k + 1 < count:
            for _ in range(2):  # Once leaves rounding errors that grow.
                following -= (basis[: k + 1] @ following) @ basis[: k + 1]
            beside[k] = np.linalg.norm(following)
            basis[k + 1] = following / (beside[k] or 1.0)
    return diagonal, beside
