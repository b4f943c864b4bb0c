"""Exact quantiles of a column that is never collected: each pass looks into fewer bins."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.formula.partitioned import sketches
from pygeesel.formula.partitioned.evaluation import PieceEvaluator
from pygeesel.formula.partitioned.sketches import Histogram, Totals
from pygeesel.runtime.partitions import Several

_T = TypeVar("_T")
Question = Callable[[PieceEvaluator], Any]
Asking = Generator[Question, Any, _T]
"""Yields a question for every partition, and is sent the sum of their answers."""
Numbers = Callable[[PieceEvaluator], Floats]

# The plotting positions of the continuous types of Hyndman and Fan (1996).
_POSITIONS = {4: (0, 1), 5: (0.5, 0.5), 6: (0, 0), 8: (1 / 3, 1 / 3), 9: (3 / 8, 3 / 8)}


class Found(NamedTuple):
    """For each rank asked for: its value, and how many values equal it."""

    values: Floats
    ties: Indices


@dataclass(frozen=True, eq=False)
class Ordered:
    """The known values of a column, as if sorted. Ranks count from 0."""

    numbers: Numbers
    totals: Totals
    histogram: Histogram

    def at(self, ranks: Any) -> Asking[Found]:
        ranks, bins = np.array(ranks, np.intp), self.histogram
        found = Found(np.empty(len(ranks)), np.empty(len(ranks), np.intp))
        left = np.arange(len(ranks))
        while True:
            ends = np.cumsum(bins.counts)
            places = np.searchsorted(ends, ranks, "right")
            found.values[left], found.ties[left] = bins.low[places], bins.counts[places]
            unsure = bins.low[places] < bins.high[places]
            if not unsure.any():
                return found
            left, places = left[unsure], places[unsure]
            chosen, which = np.unique(places, return_inverse=True)
            ranks = ranks[unsure] - ends[places] + np.cumsum(bins.counts[chosen])[which]
            # With room to split every bin, the new bins lie inside the old and the search ends.
            most = max(sketches.MOST_BINS, 4 * len(chosen))
            bins = yield partial(_within, self.numbers, bins.low[chosen], bins.high[chosen], most)

    def quantiles(
        self, shares: Floats, kind: int = 7, first: int = 0, count: int | None = None
    ) -> Asking[Floats]:
        """Return R's quantiles of that type, of ``count`` values from the rank ``first``."""
        count = self.totals.count if count is None else count
        place = _places(count, shares, kind).clip(1, count)
        ranks = np.r_[np.floor(place), np.ceil(place)] - 1 + first
        low, high = (yield from self.at(ranks)).values.reshape(2, -1)
        share = place - np.floor(place)
        return np.where(low == high, low, (1 - share) * low + share * high)


def _places(count: int, shares: Floats, kind: int) -> Floats:
    if kind == 7:
        return 1 + (count - 1) * shares
    if kind in _POSITIONS:
        a, b = _POSITIONS[kind]
        return count * shares + a + shares * (1 - a - b)
    exact = count * shares
    return np.rint(exact) if kind == 3 else np.ceil(exact) + (kind == 2) * (exact % 1 == 0) / 2


def ordered(numbers: Numbers) -> Asking[Ordered]:
    """Take the first look at a column."""
    totals, histogram = yield partial(_first_look, numbers, sketches.MOST_BINS)
    return Ordered(numbers, totals, histogram)


def _first_look(numbers: Numbers, most: int, evaluator: PieceEvaluator) -> Several:
    values = numbers(evaluator)
    return Several([Totals.of(values, False), Histogram.of(values[~np.isnan(values)], most)])


def _within(
    numbers: Numbers, low: Floats, high: Floats, most: int, evaluator: PieceEvaluator
) -> Histogram:
    values = numbers(evaluator)
    places = np.searchsorted(low, values, "right") - 1
    return Histogram.of(values[(places >= 0) & (values <= high[places])], most)
