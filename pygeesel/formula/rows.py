"""Choose the rows of a model: one missing-value mask over everything it uses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices, Mask
from pygeesel.errors import DataError
from pygeesel.formula.arguments import Named
from pygeesel.formula.vector import Vector
from pygeesel.runtime import run_chunks

PARALLEL_CELLS = 400_000
"""Below this many numbers, waking a second thread costs more than it saves."""


@dataclass(frozen=True, slots=True, eq=False)
class Selection:
    """``rows`` are the positions kept, or None for all rows in their order."""

    rows: Indices | None
    n_missing: int


def select_rows(
    used: Sequence[Named],
    unused: Sequence[Named],
    index: pd.Index[Any],
    subset: Indices | None = None,
    allow_none: bool = False,
) -> Selection:
    """Keep the rows of ``subset`` where nothing is missing, and refuse infinite values there.

    ``unused`` variables, those of removed terms, only count for missing values.
    """
    everything = [*used, *unused]
    suspect = _find_suspects([vector for _, vector in everything], len(index))
    gaps = [(everything[i][0], _missing_rows(everything[i][1])) for i in suspect]
    rows, n_missing = subset, 0
    if gaps:
        missing = gaps[0][1].copy()
        for _, mask in gaps[1:]:
            missing |= mask
        if missing.any():
            rows = np.flatnonzero(~missing) if subset is None else subset[~missing[subset]]
            n_missing = (len(index) if subset is None else len(subset)) - len(rows)
    if rows is not None and not len(rows) and not allow_none:
        if not n_missing:
            raise DataError("subset selects no rows.")
        counts = {name: int((m if subset is None else m[subset]).sum()) for name, m in gaps}
        worst = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
        listed = ", ".join(f"{name} in {counts[name]:,}" for name in worst[:5])
        raise DataError(f"All {n_missing:,} rows have a missing value: {listed}.")
    for i in suspect:
        if i < len(used):
            require_finite(*used[i], index, rows)
    return Selection(rows, n_missing)


def _find_suspects(vectors: list[Vector], n_rows: int) -> list[int]:
    """Find the vectors that may have a missing or infinite value, in one pass and no copy."""
    clean = [True] * len(vectors)

    def check(i: int) -> None:
        vector = vectors[i]
        if vector.is_coded:
            clean[i] = not n_rows or vector.data.min() >= 0
        elif vector.data.dtype.kind == "f":
            # A sum is finite only if every term is. An overflow merely costs a closer look.
            clean[i] = math.isfinite(np.add.reduce(vector.data, None))
        else:
            clean[i] = vector.absent is None and not (
                vector.kind == "date" and vector.missing().any()
            )

    def check_quietly(i: int) -> None:
        with np.errstate(all="ignore"):
            check(i)

    if n_rows * len(vectors) >= PARALLEL_CELLS:
        run_chunks(check_quietly, len(vectors))
    else:
        with np.errstate(all="ignore"):
            for i in range(len(vectors)):
                check(i)
    return [i for i, fine in enumerate(clean) if not fine]


def _missing_rows(vector: Vector) -> Mask:
    missing = vector.missing()
    return missing if missing.ndim == 1 else missing.any(axis=1)  # type: ignore[return-value]


def require_finite(name: str, vector: Vector, index: pd.Index[Any], rows: Indices | None) -> None:
    """Refuse an infinite value in the rows kept."""
    if vector.data.dtype.kind != "f":
        return
    infinite = np.isinf(vector.data).reshape(len(vector), -1).any(axis=1)
    found = np.flatnonzero(infinite) if rows is None else rows[infinite[rows]]
    if len(found):
        advice = " The log of 0 is infinite." if "log" in name else ""
        raise DataError(
            f"{name} is infinite in {describe_rows(index, found)}.{advice} "
            "Correct such values, set them to missing, or leave the rows out with subset=."
        )


def describe_rows(index: pd.Index[Any], positions: Indices) -> str:
    """Say how many rows these are, and which is the first."""
    label = index[positions[:1]].tolist()[0]
    if len(positions) == 1:
        return f"the row with index {label!r}"
    return f"{len(positions):,} rows, the first with index {label!r}"
