"""CR2 and its degrees of freedom, from partitions that each hold whole clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pygeesel.algebra.bias_reduction import Adjustment, Sums
from pygeesel.algebra.leverage import cluster_sums
from pygeesel.arrays import Floats, Mask
from pygeesel.formula.partitioned.ordering import Several
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.inference.satterthwaite import _HEAVY, Satterthwaite, _at_once, _spread, _units
from pygeesel.runtime import require_memory, serial_blas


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
    def _wishart(self, rows: Floats) -> float:
        """Take the sums of ``wishart_degrees`` in two passes, or three if a cluster is heavy."""
        adjustments: Any = self.adjustment
        units, (q, p) = _units(rows), rows.shape
        require_memory(16 * (q * p) ** 2, "this test", "Test fewer terms.")
        values, vectors = np.linalg.eigh(adjustments.over(partial(_mean, units)))
        if not values[0] > 1e-12:
            return np.nan
        units = (vectors / np.sqrt(values)).T @ units
        gram, total, heavy = adjustments.over(partial(_light, units))
        total += np.vdot(gram, gram) + np.vdot(gram, gram.transpose(0, 3, 2, 1))
        if heavy:
            total += 2 * adjustments.over(partial(_across, units, heavy))
        for i, cluster in enumerate(heavy):
            total += np.delete(_spread(cluster @ np.array(heavy).mT), i).sum()
        return float(q * (q + 1) / total)


def spread_cr2(
    root: Floats, total: Callable[..., Any], make: Callable[[Any], Adjustment | None], name: str
) -> Covariance:
    """Do what ``cr2`` does. ``total`` is a model's, and ``make`` must be picklable."""
    adjustments: Any = _Adjustments(total, make)
    count, n_rows, *parts = adjustments.over(
        partial(_sums, units := _units(root[: _at_once(root)]))
    )
    sums = Sums(*parts)
    with serial_blas():
        floor, blind = blind_spots(sums.meat, sums.squares / n_rows, sums.score)
    degrees = _Degrees(adjustments, units, sums)
    return Covariance(name, root, sums.meat, degrees, False, floor, blind, count)


def _applied(make: Callable[[Any], Any], function: Callable[[Adjustment], Any], rows: Any) -> Any:
    return None if (adjustment := make(rows)) is None else function(adjustment)


def _sums(units: Floats, adjustment: Adjustment) -> Several:
    return Several([adjustment.count, adjustment.n_rows, *adjustment.sums(units)])


def _products(units: Floats, adjustment: Adjustment) -> tuple[Floats, Floats, Floats, Mask]:
    basis, adjusted, clusters = adjustment.whole()
    columns = np.asarray(adjusted @ units.T)
    own, shared = (
        np.stack([cluster_sums(other, column, clusters) for column in columns.T], 1)
        for other in (columns, basis)
    )
    lost = shared @ shared.mT
    return own - lost, lost, shared, lost.trace(0, 1, 2) > _HEAVY


def _mean(units: Floats, adjustment: Adjustment) -> Floats:
    return np.asarray(_products(units, adjustment)[0].sum(axis=0))


def _light(units: Floats, adjustment: Adjustment) -> Several:
    left, lost, shared, is_heavy = _products(units, adjustment)
    flat = shared[~is_heavy].reshape(-1, units.size)
    total = _spread(left).sum() - _spread(lost[~is_heavy]).sum()
    return Several([(flat.T @ flat).reshape(2 * units.shape), total, list(shared[is_heavy])])


def _across(units: Floats, heavy: list[Floats], adjustment: Adjustment) -> float:
    _, _, shared, is_heavy = _products(units, adjustment)
    return float(sum(_spread(cluster @ shared[~is_heavy].mT).sum() for cluster in heavy))
