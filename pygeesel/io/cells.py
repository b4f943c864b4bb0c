"""Decide what a column of text holds: numbers, logicals, dates, or text after all."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.errors import DataError, warn
from pygeesel.io.date_text import match_date, parse_dates
from pygeesel.io.number_text import DECORATED, GRAMMARS, is_number, parse_numbers, plain_digits
from pygeesel.io.options import ReadOptions

MISSING = ("", "NA", ".")
# These mean missing among numbers, logicals and dates. Among words they may be a real answer.
ALSO_MISSING = frozenset({"NaN", "nan", "N/A", "n/a", "na", "#N/A", "NULL", "null", "<NA>", "NaT"})
_LOGICALS = {"true": True, "false": False}
_PADDING = re.compile(r"\s\0|\0\s")
_NUMBER_START = re.compile(r"\0[-+.,\u2212\u2013<>\u2264\u2265~($\u20ac\u00a3=\d]")
_LEADING_ZERO = re.compile(r"\0[-+]?0\d")
_PADDED_DECIMAL = re.compile(r"\0(\d+[.,][1-9]0)(?=\0)")
# A start that rules out a number and a date: a letter, but not that of a month or of infinity.
_ONLY_A_WORD = re.compile("(?!jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|inf)[a-z]")
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_FEW_LEVELS = 5


class Cells:
    """A column of text as its distinct values, and each row's code into them (-1: missing).

    A column that comes as pandas' strings keeps them. Clean text never needs codes.
    """

    def __init__(self, distinct: list[str], codes: NDArray[Any] | None, text: Any = None) -> None:
        self.distinct, self._codes, self._text = distinct, codes, text

    @classmethod
    def of(cls, column: Any) -> Cells:
        if isinstance(getattr(column, "dtype", None), pd.StringDtype):
            text = column.array
            if not str(text[0])[:1].isdigit():
                return cls(np.asarray(text.unique().dropna(), object).tolist(), None, text)
            codes, distinct = text.factorize()  # dates or numbers, which will need their codes
            return cls(np.asarray(distinct, object).tolist(), codes, text)
        codes, distinct = pd.factorize(np.asarray(column, dtype=object))
        return cls(distinct.tolist(), codes.astype(np.int32))

    @property
    def codes(self) -> NDArray[Any]:
        if self._codes is None:
            self._codes = self._text.factorize()[0]  # in order of appearance, as unique() is
        return self._codes

    @cached_property
    def joined(self) -> str:
        """All values between NULs, which no cell holds: one search then covers the column."""
        return "\0" + "\0".join(self.distinct) + "\0"

    def counts(self) -> NDArray[np.intp]:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.distinct))

    def renamed(self, values: list[str | None]) -> Cells:
        merged = Cells.of(values)
        return Cells(merged.distinct, np.append(merged.codes, np.int32(-1))[self.codes])

    def without(self, missing: frozenset[str]) -> Cells:
        if missing.isdisjoint(self.distinct):
            return self
        return self.renamed([None if value in missing else value for value in self.distinct])

    def trimmed(self) -> Cells:
        joined = self.joined
        if joined.isascii() and not (_has_space(joined) and _PADDING.search(joined)):
            return self
        return self.renamed([tidy(value) for value in self.distinct])

    def spread(self, values: Any) -> Any:
        """One value per row, from one value per distinct cell."""
        return pd.api.extensions.take(values, self.codes, allow_fill=True)

    def as_text(self) -> Any:
        if self._text is not None:
            return self._text
        text = pd.Series(self.distinct, dtype=str)  # objects before pandas 3
        return self.spread(text.to_numpy() if text.dtype == object else text.array)


def _has_space(ascii_text: str) -> bool:
    return any(map(ascii_text.__contains__, " \t\r\n\v\f\x1c\x1d\x1e\x1f"))


def tidy(cell: str) -> str:
    """Trim a cell, and give each accented letter its one standard form."""
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def quote(cell: object) -> str:
    """A cell or name, short enough for a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def ambiguous_mark(name: str, cell: str, where: str, options: ReadOptions) -> DataError:
    """The error for a number such as 1,250 in a file that does not show its decimal mark."""
    return DataError(
        f"In column {quote(name)}, {quote(cell)} {where} could have a decimal mark or a "
        f"thousands mark. Name the decimal mark, with {options.spell('decimal', ',')} or "
        f"{options.spell('decimal', '.')}."
    )


@dataclass(frozen=True)
class Reader:
    """Reads one column. ``marks`` are the decimal marks that the rest of the file points to."""

    name: str
    place: Callable[[int], str]
    marks: frozenset[str]
    options: ReadOptions

    def read(self, raw: Cells) -> Any:
        """The typed column. Raises a DataError where a guess could be wrong."""
        words = raw.trimmed().without(frozenset((*MISSING, *self.options.na_strings)))
        if self.name in self.options.text:
            return words.as_text()
        cells = words.without(ALSO_MISSING)
        if not cells.distinct:
            return np.full(len(cells.codes), np.nan)
        try:
            for attempt in (self._logicals, self._dates, self._numbers):
                if (values := attempt(cells)) is not None:
                    return cells.spread(values)
        except DataError:
            if self.options.needed(self.name):
                raise
        if self.options.needed(self.name):
            warn_of_lookalikes(self.name, words)
        if words.distinct and words.distinct[-1].lower().rstrip(":") in _SUMMARIES:
            self._warn_of_summary_row(words)
        return words.as_text()

    def _warn_of_summary_row(self, words: Cells) -> None:
        """The row would enter any model, whether or not that uses this column."""
        if words.codes[-1] == len(words.distinct) - 1 and words.counts()[-1] == 1:
            warn(
                f"The last row has {quote(words.distinct[-1])} in column {quote(self.name)}, and "
                "was read as data. If it sums up the other rows, delete it."
            )

    def _logicals(self, cells: Cells) -> Any | None:
        if len(cells.distinct) > 2 * _FEW_LEVELS:
            return None
        if sorted(cells.distinct) == ["F", "T"]:  # F alone is more likely to be a sex
            values = [cell == "T" for cell in cells.distinct]
        elif all(cell.lower() in _LOGICALS for cell in cells.distinct):
            values = [_LOGICALS[cell.lower()] for cell in cells.distinct]
        else:
            return None
        return pd.array(values, dtype="boolean") if (cells.codes < 0).any() else np.array(values)

    def _dates(self, cells: Cells) -> Any | None:
        if not any(map(match_date, cells.distinct[:: 1 + len(cells.distinct) // 50])):
            return None
        given = self.options.date_order
        first = parse_dates(cells.distinct, given or "dmy")
        second = first if given else parse_dates(cells.distinct, "mdy")
        counts = cells.counts()
        dates = min(first, second, key=lambda parsed: counts[np.isnat(parsed)].sum())
        if (failed := np.isnat(dates)).any():
            if 2 * counts[failed].sum() < counts.sum():
                raise self._stray(cells, failed, "dates")
            if given and all(map(match_date, cells.distinct)):
                raise self._stray(cells, failed, f"dates in the order {given}")
            return None
        if not (np.isnat(first) | np.isnat(second)).any() and (first != second).any():
            cell, where = self._first(cells, first != second)
            raise DataError(
                f"The dates in column {quote(self.name)} could have the day or the month first, "
                f"like {quote(cell)} {where}. Say which, with {self._option('date_order', 'dmy')} "
                f"or {self._option('date_order', 'mdy')}."
            )
        return dates

    def _numbers(self, cells: Cells) -> Any | None:
        joined = cells.joined
        if not (is_number(cells.distinct[0]) or _NUMBER_START.search(joined)):
            return None
        plain = cells.distinct if joined.isascii() else list(map(plain_digits, cells.distinct))
        has_mark = "." in joined or "," in joined
        fits = {
            mark: np.fromiter(map(bool, map(GRAMMARS[mark].fullmatch, plain)), bool, len(plain))
            for mark in self.options.decimal or (".," if has_mark else ".")
        }
        fitting = [mark for mark, fit in fits.items() if fit.all()]
        if not fitting:
            self._check_not_numbers(cells, max(fits.values(), key=np.count_nonzero))
            return None
        mark = fitting[0] if len(fitting) == 1 else self._settle_mark(cells)
        if mark == "," and self.marks == {".", ","} and "," in joined:
            self._warn(
                "was read with decimal commas, though other columns have decimal points. If its "
                f"values are not numbers, use {self._option('text', [self.name])}."
            )
        values = parse_numbers(plain, mark)
        if values is not None and _LEADING_ZERO.search(joined) and self._merges(plain, values):
            return None
        if values is not None:
            self._warn_of_equal_decimals(cells)
        return values

    def _warn_of_equal_decimals(self, cells: Cells) -> None:
        """Patients 1 and 10 of centre 1 may be written 1.1 and 1.10."""
        if shorter := equal_decimals(cells.joined):
            self._warn(
                f"has both {quote(cell := min(shorter))} and {quote(cell + '0')}, which were read "
                f"as one number. If they are two ids, use {self._option('text', [self.name])}."
            )

    def _settle_mark(self, cells: Cells) -> str:
        """The mark for a column in which every number, like 1,250, could be read either way."""
        if len(self.marks) == 1:
            return next(iter(self.marks))
        cell, where = self._first(
            cells, np.array([not {*".,"}.isdisjoint(c) for c in cells.distinct])
        )
        if "." in cell and not self.marks:
            return "."
        raise ambiguous_mark(self.name, cell, where, self.options)

    def _merges(self, plain: list[str], values: Any) -> bool:
        """Whether, as numbers, codes that differ only in leading zeros would become one."""
        equal = pd.Series(values).duplicated(keep=False).to_numpy()
        seen: dict[str, str] = {}
        for cell in filter(str.isdigit, compress(plain, equal)):
            if (other := seen.setdefault(cell.lstrip("0"), cell)) != cell:
                self._warn(
                    f"has both {quote(other)} and {quote(cell)}, so it was kept as text, which a "
                    "formula treats as a factor. If they are the same number, write them alike; "
                    f"if not, confirm with {self._option('text', [self.name])}."
                )
                return True
        return False

    def _check_not_numbers(self, cells: Cells, numeric: NDArray[np.bool_]) -> None:
        """Stop, or at least warn, before a column that was meant as numbers becomes a factor."""
        counts = cells.counts()
        near = numeric | np.array([bool(DECORATED.fullmatch(cell)) for cell in cells.distinct])
        if numeric.any() and 2 * counts[near].sum() > counts.sum():
            raise self._stray(cells, ~numeric, "numbers")
        if 2 * numeric.sum() >= len(numeric) or (near.sum() > _FEW_LEVELS and near.mean() > 0.5):
            cell, where = self._first(cells, ~numeric)
            self._warn(
                f"has numbers, but also text such as {quote(cell)} {where}, so a formula treats "
                f"it as a factor. Leave only numbers in it, or confirm with "
                f"{self._option('text', [self.name])}."
            )

    def _stray(self, cells: Cells, stray: NDArray[np.bool_], kind: str) -> DataError:
        cell, where = self._first(cells, stray)
        others = int(cells.counts()[stray].sum()) - 1
        more = f", nor {'is 1 other cell' if others == 1 else f'are {others:,} other cells'}"
        words = list(compress(cells.distinct, stray))
        # Many different strays are values in another notation, which it would be wrong to drop.
        few = len(words) <= _FEW_LEVELS and max(map(len, words)) <= 80
        as_missing = f", read it as missing with {self._option('na_strings', words)}" if few else ""
        return DataError(
            f"Column {quote(self.name)} holds {kind}, but {quote(cell)} {where} is not one"
            f"{more if others else ''}. Correct it{as_missing}, or keep the column as text with "
            f"{self._option('text', [self.name])}."
        )

    def _first(self, cells: Cells, chosen: NDArray[np.bool_]) -> tuple[str, str]:
        row = int(np.argmax(np.append(chosen, False)[cells.codes]))
        where = self.place(row) if self.options.needed(self.name) else ""
        return cells.distinct[cells.codes[row]], where

    def _option(self, name: str, value: object) -> str:
        return self.options.spell(name, value)

    def _warn(self, message: str) -> None:
        if self.options.needed(self.name):
            warn(f"Column {quote(self.name)} {message}")


def equal_decimals(joined: str) -> set[str]:
    """The cells such as 1.1 that also occur as 1.10, among cells between NULs."""
    shorter = {cell[:-1] for cell in _PADDED_DECIMAL.findall(joined)}
    return shorter and shorter.intersection(joined.split("\0"))


def is_word(cell: str) -> bool:
    """Whether a cell is tidy text, which no rule of ``Reader`` takes for anything else."""
    word = cell.lower().rstrip(":")
    if word in _LOGICALS or word in _SUMMARIES or cell in ALSO_MISSING or cell != tidy(cell):
        return False
    if _ONLY_A_WORD.match(word):
        return True
    return not (is_number(cell) or DECORATED.fullmatch(cell) or match_date(cell))


def lookalikes(cells: Cells) -> tuple[str, str] | None:
    """The first two levels that differ only in case, spaces or a closing full stop."""
    joined, levels = cells.joined, cells.distinct
    simple = joined.isascii() and not _has_space(joined) and ".\0" not in joined
    if simple and joined in (joined.lower(), joined.upper()):
        return None
    folded = "".join(unicodedata.normalize("NFKC", joined).casefold().split())
    keys = folded.replace(".\0", "\0").split("\0")[1:-1]
    if len(keys) != len(levels) or len(set(keys)) == len(keys):
        return None
    seen: dict[str, str] = {}
    for key, level in zip(keys, levels, strict=True):
        if (other := seen.setdefault(key, level)) != level:
            return other, level
    return None


def warn_of_lookalikes(name: str, cells: Cells) -> None:
    """Warn of levels that are probably one."""
    if pair := lookalikes(cells):
        warn(
            f"Column {quote(name)} has both {quote(pair[0])} and {quote(pair[1])}, which differ "
            "only in case, spaces or a full stop, and count as two levels. If they are one, "
            "spell them alike."
        )
