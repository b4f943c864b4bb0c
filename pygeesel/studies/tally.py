"""Running sums over replicates, whose size does not depend on how many there are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.arrays import Floats, Integers

MAX_REASONS = 20
OTHER_REASONS = "other reasons"


@dataclass(frozen=True, eq=False)
class Tally:
    """Summary of replicates ``start`` to ``stop - 1`` of one setting.

    The arrays have the shape of one replicate's numbers, or are scalars if all failed.
    """

    start: int
    stop: int
    count: Integers  # Replicates in which the number was finite.
    total: Floats
    squares: Floats  # About the mean, which keeps a small variance accurate.
    failures: Mapping[str, int]

    @classmethod
    def of(
        cls, start: int, stop: int, values: Sequence[ArrayLike], reasons: Sequence[str]
    ) -> Tally:
        """Summarise the numbers of the replicates that ran, and the reasons of the rest."""
        stacked = np.array(values, dtype=np.float64)
        finite = np.isfinite(stacked)
        count = finite.sum(axis=0)
        total = np.where(finite, stacked, 0.0).sum(axis=0)
        deviations = np.where(finite, stacked - total / np.maximum(count, 1), 0.0)
        squares = np.square(deviations).sum(axis=0)
        return cls(start, stop, count, total, squares, _capped(Counter(reasons)))

    def followed_by(self, later: Tally) -> Tally:
        """Pool with the next replicates (Chan, Golub & LeVeque, 1979)."""
        count = self.count + later.count
        gap = later.total / np.maximum(later.count, 1) - self.total / np.maximum(self.count, 1)
        between = gap**2 * self.count * later.count / np.maximum(count, 1)
        failures = _capped(Counter(self.failures) + Counter(later.failures))
        squares = self.squares + later.squares + between
        return Tally(self.start, later.stop, count, self.total + later.total, squares, failures)

    @property
    def reps(self) -> int:
        """Replicates run, failed ones included."""
        return self.stop - self.start

    @property
    def failed(self) -> int:
        """Replicates that gave no numbers at all."""
        return sum(self.failures.values())

    @property
    def mean(self) -> Floats:
        """Average of each number over the replicates that have it."""
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def sd(self) -> Floats:
        """Standard deviation of each number."""
        return np.sqrt(self.squares / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def mc_se(self) -> Floats:
        """Monte Carlo standard error of each mean; for a share p, sqrt(p (1 - p) / count)."""
        return np.sqrt(self.squares) / np.where(self.count > 1, self.count, np.nan)


def _capped(failures: Mapping[str, int]) -> dict[str, int]:
    # Messages that quote numbers would otherwise add an entry per failed replicate.
    named = sorted(failures.keys() - {OTHER_REASONS}, key=lambda r: (-failures[r], r))
    kept = {reason: failures[reason] for reason in named[:MAX_REASONS]}
    rest = sum(failures.values()) - sum(kept.values())
    return {**kept, OTHER_REASONS: rest} if rest else kept


def with_batch(pieces: Sequence[Tally], batch: Tally) -> tuple[Tally, ...]:
    """Add a batch to a setting's finished pieces.

    Only the piece that starts at replicate 0 absorbs its neighbour. Sums are therefore taken in
    one order, and round alike, whatever the order in which batches finish.
    """
    ordered = sorted([*pieces, batch], key=lambda piece: piece.start)
    while len(ordered) > 1 and ordered[0].start == 0 and ordered[0].stop == ordered[1].start:
        ordered[:2] = [ordered[0].followed_by(ordered[1])]
    return tuple(ordered)


def missing_batches(pieces: Sequence[Tally], reps: int, size: int) -> Iterator[tuple[int, int]]:
    """The ``(start, stop)`` of each batch that ``pieces`` lack."""
    gap_starts = [0, *(piece.stop for piece in pieces)]
    gap_stops = [*(piece.start for piece in pieces), reps]
    for gap_start, gap_stop in zip(gap_starts, gap_stops, strict=True):
        for start in range(gap_start, gap_stop, size):
            yield start, min(start + size, gap_stop)
