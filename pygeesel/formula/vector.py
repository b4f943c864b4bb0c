"""R's vectors, matrices and factors on top of NumPy, and the conversions between them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.errors import DataError
from pygeesel.formula.collation import collation_key
from pygeesel.formula.spelling import spell_list, spell_number

Kind = Literal["null", "logical", "integer", "double", "date", "text", "factor"]

DAY = np.timedelta64(1, "D")
EPOCH = np.datetime64("1970-01-01")
_CACHED = 16_384
_POWERS = np.array([float(10**k) for k in range(23)])
_NOUNS = {"null": "NULL", "date": "a date", "text": "text", "factor": "a factor"}


@dataclass(slots=True, eq=False)
class Vector:
    """A value in a formula. It is never changed once made: ``data`` may be the user's memory.

    Logical and numeric ``data`` keep the type they came in, with NaN for missing; an integer type
    marks its missing values in ``absent`` instead, so that large ids stay exact. A matrix has two
    dimensions, and ``names`` for its columns. Text and factors hold codes into distinct
    ``levels``, with -1 for missing. Only a factor's levels are in a meaningful order.
    Dates with a ``zone`` hold instants in UTC, and the zone only says how they are written. A
    factor that was read from a column of dates keeps them in ``categories``, one for each level.
    One that was made from a file's value labels keeps their ``codes`` likewise.
    """

    kind: Kind
    data: NDArray[Any]
    levels: tuple[str, ...] = ()
    ordered: bool = False
    absent: Mask | None = None
    names: tuple[str, ...] | None = None
    contrast: Any = None
    zone: Any = None
    categories: Vector | None = None
    codes: tuple[Any, ...] | None = None

    def __len__(self) -> int:
        return len(self.data)

    @property
    def is_coded(self) -> bool:
        """Whether this is text or a factor."""
        return self.kind == "text" or self.kind == "factor"

    @property
    def noun(self) -> str:
        """What to call this value in a message."""
        if self.data.ndim == 2:
            return "a matrix"
        return "logical" if self.kind == "logical" else _NOUNS.get(self.kind, "numeric")

    def missing(self) -> Mask:
        """Mark the missing elements."""
        if self.is_coded:
            return self.data < 0
        if self.data.dtype.kind in "fM":
            return np.isnan(self.data)
        return np.zeros(self.data.shape, bool) if self.absent is None else self.absent

    def take(self, rows: Indices | None) -> Vector:
        """Keep the given rows; None keeps all."""
        if rows is None:
            return self
        absent = None if self.absent is None else self.absent[rows]
        return replace(self, data=self.data[rows], absent=absent)

    def flat(self) -> Vector:
        """Drop a matrix's dimensions, column by column."""
        return self if self.data.ndim == 1 else Vector(self.kind, self.data.ravel("F"))

    def numbers(self) -> Floats:
        """Return the values as doubles, dates in days since 1970. Text and factors are refused."""
        if self.is_coded:
            raise DataError(self._not_numeric())
        if self.kind == "date":
            return (self.data - EPOCH) / DAY
        if self.absent is not None:
            return np.where(self.absent, np.nan, self.data)
        return self.data.astype(np.float64, copy=False)

    def clock(self) -> NDArray[Any]:
        """Return the dates as a clock in their zone shows them."""
        return self.data if self.zone is None else self.stamps().tz_localize(None).to_numpy()

    def stamps(self) -> pd.DatetimeIndex:
        """Return the dates as pandas holds them, in their zone."""
        stamps = pd.DatetimeIndex(self.data, copy=True)
        return stamps if self.zone is None else stamps.tz_localize("UTC").tz_convert(self.zone)

    def uncoded(self) -> Vector:
        """Return the dates that a factor's levels spell; any other value as it is."""
        if self.categories is None or len(self.categories) != len(self.levels):
            return self
        pool = np.append(self.categories.data, np.datetime64("NaT", "us"))
        return replace(self.categories, data=pool[self.data])

    def _not_numeric(self) -> str:
        words = [level for level in self.levels[:10_000] if read_number(level) is None]
        if words:
            return f"Numbers are needed here, but this is {self.noun} with {spell_list(words, 3)}."
        return (
            f"Numbers are needed here, but this is {self.noun}. "
            "Convert it with as.numeric(as.character(x))."
        )

    def through(self, table: ArrayLike, fill: float) -> NDArray[Any]:
        """Look up each code in ``table``, which has an entry per level; missing gives ``fill``."""
        return np.append(table, fill).astype(type(fill), copy=False)[self.data]

    def strings(self) -> list[str | None]:
        """Return the elements as R's ``as.character`` writes them."""
        coded = as_text(self)
        pool = (*coded.levels, None)
        return [pool[code] for code in coded.data.tolist()]


NULL = Vector("null", np.empty(0))


def double(values: ArrayLike) -> Vector:
    """Make a numeric vector."""
    return Vector("double", np.atleast_1d(np.asarray(values, np.float64)))


def logical(truth: ArrayLike, missing: Mask | None = None) -> Vector:
    """Make a logical vector, NA where ``missing``."""
    if missing is not None and missing.any():
        truth = np.where(missing, np.nan, truth)
    return Vector("logical", np.atleast_1d(truth))


def text(strings: Iterable[str | None]) -> Vector:
    """Make a character vector; None is NA."""
    pool: dict[str, int] = {}
    codes = [-1 if item is None else pool.setdefault(item, len(pool)) for item in strings]
    return Vector("text", np.array(codes, np.intp), tuple(pool))


def relabel(vector: Vector, labels: Iterable[str | None]) -> Vector:
    """Rename each level. Equal labels merge, and a level labelled None becomes missing."""
    pool = text(labels)
    return Vector(vector.kind, vector.through(pool.data, -1), pool.levels, vector.ordered)


def match_levels(vector: Vector, levels: Sequence[str | None]) -> Indices:
    """Return the position in ``levels`` of each coded element, or -1."""
    positions = {level: i for i, level in reversed(list(enumerate(levels)))}
    table = [positions.get(level, -1) for level in vector.levels]
    return vector.through(table, positions.get(None, -1))


def conform(vector: Vector, levels: tuple[str, ...], what: str) -> Indices:
    """Code new data by the ``levels`` of the fit, refusing any other."""
    coded = as_text(vector)
    codes = match_levels(coded, levels)
    unseen = (codes < 0) & (coded.data >= 0)
    if unseen.any() and vector.kind in ("integer", "double", "date"):
        # 100000 is "1e+05" as a double, and midnight is written only beside other times of day.
        key = _without_midnight if vector.kind == "date" else read_number
        known = {key(level): i for i, level in enumerate(levels)}
        codes = coded.through([known.get(key(level), -1) for level in coded.levels], -1)
        unseen = (codes < 0) & (coded.data >= 0)
    if unseen.any():
        new = [coded.levels[code] for code in np.unique(coded.data[unseen])]
        raise DataError(
            f"{what} has the new level{'s' * (len(new) > 1)} {spell_list(new)}, which the fit has "
            f"not seen. Its levels are {spell_list(levels)}. Recode or remove those rows."
        )
    return codes


def _without_midnight(label: str) -> str:
    return label.removesuffix(" 00:00:00")


def _spell_dates(distinct: Vector) -> list[str]:
    """Write dates as R does, but with what tells two instants apart, which R would merge."""
    clock = distinct.clock()
    whole_days = (clock == clock.astype("datetime64[D]")).all()
    spelled = np.datetime_as_string(clock, "D" if whole_days else None).tolist()
    labels = [s if whole_days else s.replace("T", " ").rstrip("0").rstrip(".") for s in spelled]
    if distinct.zone is not None:
        stamps = distinct.stamps()
        first = on_clock(replace(distinct, data=clock, zone=None), distinct.zone)
        for i in np.flatnonzero(first.data != distinct.data).tolist():
            labels[i] += stamps[i].strftime(" %z")
    return labels


def on_clock(naive: Vector, zone: Any) -> Vector:
    """Read dates as the clock of ``zone`` shows them; a time that it shows twice is the first."""
    if zone is None:
        return naive
    first = np.ones(len(naive), bool)
    local = naive.stamps().tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return Vector("date", local.tz_convert(None).to_numpy(), zone=zone)


def as_printed(values: NDArray[Any]) -> Floats:
    """Widen short floats to the decimals that they print as: 0.2, not 0.20000000298.

    Of doubles, only those change that are fractions copied from a float32.
    """
    if values.size > _CACHED:
        blocks = np.array_split(values.ravel(), values.size // _CACHED + 1)
        return np.concatenate([as_printed(block) for block in blocks]).reshape(values.shape)
    with np.errstate(all="ignore"):
        short = (values if is_short(values) else values.astype(np.float32)).ravel()
        wide = values.astype(np.float64).ravel()
        inexact = (wide != 0) if is_short(values) else (short == wide) & (wide % 1 != 0)
        left = np.flatnonzero(np.isfinite(wide) & inexact)
        # Going through text is many times slower, and needed only where 10^k is not exact.
        for digits in range(np.finfo(short.dtype).precision, 10):
            rest = wide[left]
            power = digits - 1 - np.floor(np.log10(np.abs(rest))).astype(np.intp)
            up, down = _POWERS.take(power, mode="clip"), _POWERS.take(-power, mode="clip")
            rounded = np.rint(rest * up / down) / up * down
            found = (rounded.astype(short.dtype) == short[left]) & (np.abs(power) < len(_POWERS))
            wide[left[found]], left = rounded[found], left[~found]
    wide[left] = short[left].astype(str).astype(np.float64)
    return wide.reshape(values.shape)


def is_short(values: NDArray[Any]) -> bool:
    """Tell whether these are floats of less than double precision."""
    return values.dtype.kind == "f" and values.itemsize < 8


def as_text(vector: Vector) -> Vector:
    """Convert as R's ``as.character`` does. Numbers get their levels in increasing order."""
    if vector.is_coded:
        return Vector("text", vector.data, vector.levels)
    vector = vector.flat()
    if vector.data.dtype.kind == "b":
        return Vector("text", vector.data.astype(np.intp), ("FALSE", "TRUE"))
    codes, distinct = pd.factorize(vector.data, sort=True)
    if is_short(vector.data):
        distinct = as_printed(distinct.astype(vector.data.dtype))
    if vector.absent is not None:
        codes[vector.absent] = -1
    if vector.kind == "date":
        labels = _spell_dates(replace(vector, data=distinct))
    elif vector.kind == "logical":
        labels = ["TRUE" if value else "FALSE" for value in distinct]
    elif vector.kind == "integer":
        labels = [str(int(value)) for value in distinct.tolist()]
    else:
        labels = [spell_number(value) for value in distinct.tolist()]
    coded = Vector("text", codes, tuple(labels))
    return coded if len(set(labels)) == len(labels) else relabel(coded, labels)


def drop_unused(vector: Vector) -> Vector:
    """Remove the levels that no element has."""
    used = np.zeros(len(vector.levels) + 1, bool)
    used[vector.data] = True
    if used[:-1].all():
        return vector
    levels = tuple(level for level, keep in zip(vector.levels, used, strict=False) if keep)
    return replace(vector, data=vector.through(np.cumsum(used[:-1]) - 1, -1), levels=levels)


def as_factor(vector: Vector) -> Vector:
    """Convert as R's ``as.factor`` does: levels are the sorted distinct values."""
    if vector.kind == "factor":
        return vector
    coded = drop_unused(as_text(vector))
    if vector.kind != "text":
        return Vector("factor", coded.data, coded.levels)
    levels = tuple(sorted(coded.levels, key=collation_key))
    codes = coded.data if levels == coded.levels else match_levels(coded, levels)
    return Vector("factor", codes, levels)


def read_number(word: str) -> float | None:
    """Read a number as R's ``as.numeric`` does, or return None."""
    word = word.strip()
    if "_" in word or not word.isascii():
        return None
    try:
        return float.fromhex(word) if word.lstrip("+-")[:2] in ("0x", "0X") else float(word)
    except (ValueError, OverflowError):
        return None


def dates(days: Floats) -> Vector:
    """Make dates from days since 1970."""
    known = np.abs(days) < 1e8
    stamps = np.rint(np.where(known, days, 0) * 86_400e6).astype(np.int64).view("datetime64[us]")
    return Vector("date", np.where(known, stamps, np.datetime64("NaT", "us")))
