"""Keep values that are made from a frame beside their own rows. This module imports Dask.

Dask joins small reads of Parquet, and the more of them the fewer columns are chosen. A column and
the frame that it is assigned to can so be cut at different files, and pandas then fills the strays
with NaN. Here the column's reads are joined as the frame's are.
"""

from collections.abc import Iterator
from typing import Any

from dask.dataframe.dask_expr import new_collection
from dask.dataframe.dask_expr._expr import Blockwise
from dask.dataframe.dask_expr.io.parquet import ReadParquetFSSpec

_SHARE = "_fusion_compression_factor"
*_OPTIONS, _CACHE = ReadParquetFSSpec._parameters  # noqa: SLF001  Dask wants its cache last.


class ReadParquetInStep(ReadParquetFSSpec):
    """A reader that is joined as if it read this ``share`` of the columns."""

    _parameters = [*_OPTIONS, "share", _CACHE]  # noqa: RUF012

    @property
    def _fusion_compression_factor(self) -> Any:
        return self.share


class _Assignable(Blockwise):
    """Changes no row. While Dask plans, it keeps the reads under it in step with those beside."""

    _parameters = ["frame"]  # noqa: RUF012

    @staticmethod
    def operation(frame: Any) -> Any:
        return frame

    def _simplify_up(self, parent: Any, dependents: Any) -> Any:
        step: Any = self
        beside = [reader for each in _above(step, dependents) for reader in _readers(each)]
        for own in _readers(step.frame):
            shares = (getattr(other, _SHARE) for other in beside if other.path == own.path)
            if (share := next(shares, None)) not in (None, getattr(own, _SHARE)):
                joined: Any = ReadParquetInStep
                reader = joined(*map(own.operand, _OPTIONS), share, own.operand(_CACHE))
                return parent.substitute(step, step.substitute(own, reader))
        return None


def assignable(frame: Any) -> Any:
    """Return the frame, such that what is mapped over its partitions can be assigned to it."""
    mark: Any = _Assignable
    # Dask 2025 can map only over a step of its own, so one that does nothing comes last.
    return new_collection(mark(frame.expr)).rename(columns={})


def _readers(step: Any) -> Iterator[Any]:
    """Yield the readers under a step, but not those that follow others."""
    pending, seen = [step], set()
    while pending:
        if id(each := pending.pop()) not in seen and not isinstance(each, _Assignable):
            seen.add(id(each))
            pending += reversed(each.dependencies())
            if isinstance(each, ReadParquetFSSpec):
                yield each


def _above(step: Any, dependents: Any) -> Iterator[Any]:
    """Yield the steps that use this one partition by partition."""
    pending, seen = [step], set()
    while pending:
        for reference in dependents.get(pending.pop()._name, ()):  # noqa: SLF001
            if isinstance(each := reference(), Blockwise) and id(each) not in seen:
                seen.add(id(each))
                pending.append(each)
                yield each
