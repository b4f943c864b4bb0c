"""The correlation asked of each pair of responses, and how far the result is from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pygeesel._ext import latent as kernel
from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError
from pygeesel.simulate.margins import Margins

_ROUNDING = 1e-9
_UNNOTICEABLE = 1e-6


@dataclass(frozen=True, order=True)
class Shift:
    """The pair whose correlation ended furthest from its target."""

    largest_shift: float
    first: int
    second: int
    asked: float
    achieved: float

    @staticmethod
    def between(first: Integers, second: Integers, asked: Floats, achieved: Floats) -> Shift | None:
        """Return the largest of these pairs' shifts, if it is more than rounding."""
        gaps = np.abs(achieved - asked)
        if gaps.max(initial=0) < _UNNOTICEABLE:
            return None
        at = gaps.argmax()
        low, high = sorted((int(first[at]), int(second[at])))
        return Shift(float(gaps[at]), low, high, float(asked[at]), float(achieved[at]))

    def moved(self, offset: int) -> Shift:
        """Renumber the pair, from a block that starts at ``offset``."""
        return replace(self, first=self.first + offset, second=self.second + offset)


def worst(*shifts: Shift | None) -> Shift | None:
    """Return the largest shift, if there is any."""
    return max(filter(None, shifts), default=None)


@dataclass(frozen=True)
class Dependence:
    """Correlations between responses, which ``target`` gives for arrays of their numbers.

    They are Pearson correlations, or with ``latent`` those of the normal variables. When
    ``is_exchangeable``, they depend on a pair's margins at most, and on its ``blocks`` if there are
    any. With ``describe``, which names a pair, one that cannot be attained is an error; without,
    the nearest that can is used.
    """

    target: Callable[[Integers, Integers], Floats]
    strongest: float
    latent: bool = False
    is_exchangeable: bool = False
    describe: Callable[[int, int], str] | None = field(default=None, repr=False)
    blocks: Integers | None = field(default=None, repr=False)

    def restricted(self, rows: Integers) -> Dependence:
        """Renumber for a subset of the responses."""
        describe = self.describe
        return Dependence(
            lambda first, second: self.target(rows[first], rows[second]),
            self.strongest,
            self.latent,
            self.is_exchangeable,
            describe and (lambda first, second: describe(int(rows[first]), int(rows[second]))),
            None if self.blocks is None else self.blocks[rows],
        )

    def solve(
        self, margins: Margins, first: Integers, second: Integers
    ) -> tuple[Floats, Shift | None]:
        """Return the pairs' latent correlations, and the worst that had to be cut to its range."""
        asked = self.target(first, second)
        if self.latent:
            return asked, None
        latent, attainable = margins.to_latent(first, second, asked)
        if self.describe is not None and (beyond := np.abs(asked - attainable) > _ROUNDING).any():
            at = int(beyond.argmax())
            i, j = sorted((int(first[at]), int(second[at])))
            low, high = margins.to_pearson(np.full(2, i), np.full(2, j), np.array([-1.0, 1.0]))
            raise DataError(
                f"{self.describe(i, j)} cannot have correlation {asked[at]:.6g}: the attainable "
                f"range is [{low:.6g}, {high:.6g}]. Ask for a correlation in that range, or for "
                "means that are closer together."
            )
        return latent, Shift.between(first, second, asked, attainable)

    def shift(
        self, margins: Margins, first: Integers, second: Integers, latent: Floats
    ) -> Shift | None:
        """Return how far from their targets these latent correlations leave the pairs."""
        asked = self.target(first, second)
        if self.latent:
            return Shift.between(first, second, asked, latent)
        achieved = np.where(
            margins.vary(first, second), margins.to_pearson(first, second, latent), asked
        )
        return Shift.between(first, second, asked, achieved)


def exchangeable(alpha: float, *, latent: bool = False) -> Dependence:
    """Return one correlation for every pair."""
    return Dependence(lambda first, _: np.full(len(first), alpha), abs(alpha), latent, True)


def nested(within: float, between: float, blocks: Integers, *, latent: bool = False) -> Dependence:
    """Return one correlation for the pairs that share a block, and one for the others."""

    def target(first: Integers, second: Integers) -> Floats:
        return np.where(blocks[first] == blocks[second], within, between)

    return Dependence(target, max(abs(within), abs(between)), latent, True, blocks=blocks)


def odds_ratio_to_correlation(
    prob: Floats, first: Integers, second: Integers, excess: Floats
) -> Floats:
    """Return the correlations of pairs of binary responses whose odds ratios are ``1 + excess``."""
    correlations = np.empty(len(first))
    kernel.correlate_odds_ratios(prob, first, second, excess, correlations)
    return correlations
