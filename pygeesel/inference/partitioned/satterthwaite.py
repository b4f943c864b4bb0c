"""CR2 and its degrees of freedom, from partitions that each hold whole clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pygeesel.algebra.bias_reduction import Adjustment, Sums
from pygeesel.arrays import Floats
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.satterthwaite import (
    Satterthwaite,
    Shares,
    adjusted_sandwich,
    degrees_from,
    first_contrasts,
)
from pygeesel.runtime import require_memory
from pygeesel.runtime.partitions import Several


@dataclass(frozen=True, eq=False)
class _Adjustments:
    """``total`` makes a pass, and ``make`` gives a partition's adjustment, if it has rows."""

    total: Callable[..., Any]
    make: Callable[[Any], Adjustment | None]

    def over(self, function: Callable[[Adjustment], Any]) -> Any:
        return self.total(partial(_applied, self.make, function), title="CR2")

    def sums(self, units: Floats) -> Sums:
        return Sums(*self.over(partial(_sums, units))[2:])


class _Degrees(Satterthwaite):
    def _wishart(self, units: Floats) -> float:
        """This takes two passes, or three if a cluster is heavy."""
        adjustments: Any = self.adjustment
        require_memory(16 * units.size**2, "this test", "Test fewer terms.")
        return degrees_from(lambda function: adjustments.over(partial(_shares, units, function)))


def spread_cr2(
    root: Floats, total: Callable[..., Any], make: Callable[[Any], Adjustment | None], name: str
) -> Covariance:
    """Do what ``cr2`` does. ``total`` is a model's, and ``make`` must be picklable."""
    adjustments: Any = _Adjustments(total, make)
    count, n_rows, *sums = adjustments.over(partial(_sums, units := first_contrasts(root)))
    return adjusted_sandwich(name, root, _Degrees(adjustments, units, Sums(*sums)), n_rows, count)


def _applied(make: Callable[[Any], Any], function: Callable[[Adjustment], Any], rows: Any) -> Any:
    return None if (adjustment := make(rows)) is None else function(adjustment)


def _sums(units: Floats, adjustment: Adjustment) -> Several:
    return Several([adjustment.count, adjustment.n_rows, *adjustment.sums(units)])


def _shares(
    units: Floats, function: Callable[[Shares], Several], adjustment: Adjustment
) -> Several:
    basis, adjusted, clusters = adjustment.whole()
    return function(Shares.of(basis, np.asarray(adjusted @ units.T), clusters))
