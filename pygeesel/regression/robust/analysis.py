"""The coefficients under study, with their likelihoods together and one by one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.regression.robust.adjusted import WORDS, Adjusted, far_arithmetic
from pygeesel.regression.robust.sample import Sample, adjust


class Pair(NamedTuple):
    """A likelihood before and after the adjustment; ``decisive_row`` is as in ``Adjustments``."""

    naive: Adjusted
    robust: Adjusted
    decisive_row: int | None

    def version(self, adjusted: bool) -> Adjusted:
        """Return one of the two."""
        return self.robust if adjusted else self.naive


@dataclass(frozen=True, eq=False)
class RobustAnalysis:
    """Some columns of a sample. ``description`` holds the lines that head a printout."""

    sample: Sample
    columns: list[int]
    names: tuple[str, ...]
    small_sample: bool
    description: tuple[str, ...]

    @cached_property
    def joint(self) -> Pair:
        """The likelihood of all the coefficients."""
        return self._pair(self.columns)

    def singles(self) -> Iterator[Pair]:
        """Yield each coefficient's own likelihood. None is kept: each is as large as the design."""
        for column in self.columns:
            yield self.joint if len(self.columns) == 1 else self._pair([column])

    def ends(
        self, adjusted: bool, type: str, cutoff: Callable[[Adjusted], float]
    ) -> tuple[Floats, list[str]]:
        """Return each coefficient's interval, and the reason for each end that is no crossing."""
        ends, reasons = [], []
        with far_arithmetic():
            for name, pair in zip(self.names, self.singles(), strict=True):
                single = pair.version(adjusted)
                limits = single.interval(type, cutoff(single))
                ends.append([limit.value for limit in limits])
                reasons += [
                    f"The {side} end of the {WORDS[type]} interval for {name!r} is "
                    f"{'infinite' if np.isinf(value) else 'the edge of the parameter space'}: "
                    f"{reason}."
                    for side, (value, reason) in zip(("lower", "upper"), limits, strict=True)
                    if reason
                ]
        return np.array(ends), reasons

    def _pair(self, columns: list[int]) -> Pair:
        with far_arithmetic():
            found = adjust(self.sample, columns)
        robust = found.small_sample if self.small_sample else found.plain
        return Pair(found.naive, robust, found.decisive_row)
