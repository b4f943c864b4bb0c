"""What a grid needs of the rows of a Dask frame, from two passes."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from pygeesel.arrays import Indices
from pygeesel.errors import DataError
from pygeesel.formula.partitioned import joint_counts, observe
from pygeesel.formula.vector import Vector
from pygeesel.inference.partitioned import SpreadDesign


class Digest(NamedTuple):
    """The factors' ``columns`` hold their combinations, each of which has so many ``counts``.

    Another column holds its least and greatest value, and has one of the ``means``.
    """

    columns: dict[str, Vector]
    counts: Indices | None
    means: dict[str, float | None]
    offset: float


def digest_of(designs: Sequence[Any], names: Sequence[str], factors: Collection[str]) -> Any:
    """Return a ``Digest``, or None if the rows themselves are to be read."""
    if len(designs) > 1 or not isinstance(design := designs[0], SpreadDesign):
        return None
    key = ("grid", *names)
    if key not in design.cache:
        found = observe(design.partitioned, names, factors)
        columns = {name: each.values for name, each in found.columns.items()}
        counted = [name for name, each in found.columns.items() if each.counts is not None]
        counts = found.columns[counted[0]].counts if counted else None
        if len(counted) > 1:
            try:
                ((cells, counts),) = joint_counts(design.partitioned, [counted])
            except DataError as error:
                if "combinations" not in str(error):
                    raise
                return None
            columns |= cells
        means = {name: each.mean for name, each in found.columns.items() if name not in counted}
        design.cache[key] = Digest(columns, counts, means, found.offset)
    return design.cache[key]
