"""A GEE's pass over its partitions, which several fits may share."""

from collections.abc import Callable
from typing import Any, TypeVar

from pygeesel.inference.partitioned.convoy import shared_total
from pygeesel.marginal.totals import added
from pygeesel.runtime.partitions import Partitions

_T = TypeVar("_T")


class NeedsRows(Exception):
    """Sums cannot give this fit. The message names what needs the rows."""


def total(parts: Partitions[Any], function: Callable[[Any], _T], title: str) -> _T:
    """Add up ``function`` of the parts that are not None, in a pass that other jobs may share."""
    return shared_total(parts, function, added, title)
