"""From a row for each subject (``y1, y2, y3``) to a row for each visit."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose, listed, warn
from pygeesel.io.notes import add_note, notes_of

_NUMBERED = r"[._ -]?(\d{1,15}(?:\.\d{1,15})?)"


@dataclass(frozen=True)
class Measure:
    """A variable with a column for each visit: those ``given``, or else ``name`` and a number."""

    name: str
    given: tuple[str, ...] = ()

    @classmethod
    def read(cls, text: str) -> Measure:
        """Read ``y`` or ``y=base,week2,week4``."""
        name, equals, rest = (part.strip() for part in text.partition("="))
        given = tuple(column.strip() for column in rest.split(",")) if equals else ()
        if not name or not all(given) or "," in name:
            raise DataError(
                f"Cannot read the repeated measure {text!r}. Write y for the columns y1, y2 and so "
                "on, or list them as y=first,second,third."
            )
        return cls(name, given)

    def owns(self, column: str) -> bool:
        return column in self.given if self.given else self._number(column) is not None

    def columns(self, names: list[str]) -> dict[float, str]:
        """Return its columns by visit."""
        if self.given:
            own = [choose("column", column, names) for column in self.given]
            visits = _visits_in(own)
        else:
            own = list(filter(self.owns, names))
            visits = [float(self._number(column) or 0) for column in own]
        if len(own) < 2:
            raise DataError(
                f"{self.name} needs a column for each visit, such as {self.name}1 and "
                f"{self.name}2, and has {listed(own) or 'none'}. List them, as in "
                f"{self.name}=first,second. The columns are {listed(names, 20)}."
            )
        if len(set(visits)) < len(own) or len(set(own)) < len(own):
            raise DataError(
                f"Two of {listed(own)} are the same visit of {self.name}. List each visit once, "
                f"as in {self.name}=first,second."
            )
        return dict(zip(visits, own, strict=True))

    def _number(self, column: str) -> str | None:
        found = re.fullmatch(re.escape(self.name) + _NUMBERED, column)
        return found[1] if found else None


def _visits_in(columns: list[str]) -> list[float]:
    """The numbers in names such as ``w0_score`` and ``w6_score``; or else 1, 2 and so on."""
    parts = [re.split(r"(\d{1,15}(?:\.\d{1,15})?)", column) for column in columns]
    if len({tuple(part[::2]) for part in parts}) == 1:
        numbers = zip(*(map(float, part[1::2]) for part in parts), strict=True)
        varying = [list(each) for each in numbers if len(set(each)) > 1]
        if len(varying) == 1 and varying[0] == sorted(set(varying[0])):
            return varying[0]
    return [float(visit + 1) for visit in range(len(columns))]


def lengthen(wide: pd.DataFrame, measures: Sequence[Measure], time: str) -> pd.DataFrame:
    """Stack the measures' columns, with each row's visits together and numbered in ``time``.

    A column ``id`` has the wide rows' names or numbers, unless there is one already.
    """
    names = list(wide.columns)
    sources = {measure.name: measure.columns(names) for measure in measures}
    stacked = [column for by_visit in sources.values() for column in by_visit.values()]
    fixed = [name for name in names if name not in set(stacked)]
    if len(sources) < len(measures) or len(set(stacked)) < len(stacked):
        raise DataError("A repeated measure, or one of its columns, is given twice. Give it once.")
    if taken := [name for name in sources if name in fixed]:
        raise DataError(
            f"There is a column {taken[0]!r} already. Give the stacked one another name, as in "
            f"{taken[0]}_long={','.join(sources[taken[0]].values())[:80]}."
        )
    if time in fixed or time in sources:
        raise DataError(
            f"There is a column {time!r} already. Name the visits with time_name='time'."
        )
    visits = sorted({visit for by_visit in sources.values() for visit in by_visit})
    for measure in measures:
        if absent := [f"{visit:g}" for visit in visits if visit not in sources[measure.name]]:
            if any(other.given for other in measures):
                raise DataError(
                    f"{measure.name} has no column for the visit(s) {', '.join(absent[:8])}, so "
                    "the measures cannot be paired. List as many columns for each, alike in their "
                    "numbers."
                )
            warn(f"{measure.name} has no column for {time} {', '.join(absent[:8])}: it is missing.")
    rows = np.repeat(np.arange(len(wide)), len(visits))
    long = pd.DataFrame(wide)[fixed].take(rows).reset_index(drop=True)
    if "id" not in (*fixed, *sources, time):
        is_named = not isinstance(wide.index, pd.RangeIndex) and wide.index.is_unique
        long.insert(0, "id", wide.index[rows] if is_named else rows + 1)
    times = np.tile(visits, len(wide))
    long[time] = times if (times % 1).any() else times.astype(np.int64)
    notes = notes_of(wide)
    kept = {name: notes[name] for name in fixed if name in notes}
    for name, by_visit in sources.items():
        long[name] = _stacked(wide, name, [by_visit.get(visit) for visit in visits])
        first, *others = (notes.get(column) for column in by_visit.values())
        if first and all(other == first for other in others):
            kept[name] = first
        elif first or any(others):
            warn(f"The columns of {name} differ in their codes or contrasts. Only labels are kept.")
    for name, topics in kept.items():
        for topic, note in topics.items():
            add_note(long, name, topic, note)
    return long


def _stacked(wide: pd.DataFrame, name: str, columns: list[str | None]) -> pd.Series[Any]:
    # A column with no value has no type of its own to disagree with.
    filled = {i: wide[c] for i, c in enumerate(columns) if c is not None and wide[c].notna().any()}
    if any(column.dtype.kind == "b" for column in filled.values()):
        # By itself, a column of nothing but T, or F, was read as text.
        letters = {i: c for i, c in filled.items() if c.dropna().isin(["T", "F"]).all()}
        filled |= {i: c.map({"T": True, "F": False}).astype("boolean") for i, c in letters.items()}
    kinds = {_kind(column): column.name for column in filled.values()}
    if len(kinds) > 1:
        clash = " and ".join(f"{column} holds {kind}" for kind, column in kinds.items())
        raise DataError(f"The columns of {name} cannot be stacked: {clash}. Code them alike.")
    if "factor levels" in kinds:
        dtypes = [column.dtype for column in filled.values()]
        levels = [list(column.cat.categories) for column in filled.values()]
        fullest = max(range(len(levels)), key=lambda i: len(levels[i]))
        if not all([x for x in levels[fullest] if x in own] == own for own in levels):
            raise DataError(
                f"The columns of {name} have different levels. Give them the same ones."
            )
        filled = {i: column.astype(dtypes[fullest]) for i, column in filled.items()}
    places = np.arange(len(wide)) * len(columns)
    parts = [column.set_axis(places + i) for i, column in filled.items()]
    whole = pd.concat(parts) if parts else pd.Series(dtype=float)
    return whole.reindex(range(len(wide) * len(columns)))


def _kind(column: pd.Series[Any]) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "factor levels"
    kinds = {"b": "logicals", "M": "dates", **dict.fromkeys("iuf", "numbers")}
    return kinds.get(column.dtype.kind, "text")
