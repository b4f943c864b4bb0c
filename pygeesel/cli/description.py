"""The description of a file and of its clusters, as text, JSON and parts of a report."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from pygeesel.cli.inputs import Data
from pygeesel.cli.reports import Report
from pygeesel.formula.collation import collation_key
from pygeesel.io.description import describe_column
from pygeesel.marginal.patterns import Patterns
from pygeesel.report.document import Grid, Part, Prose, Section
from pygeesel.report.numbers import format_number
from pygeesel.report.text import display_width, pad, printable

_MOST_LEVELS, _MOST_ROWS, _LONGEST_LEVEL = 12, 15, 40


@dataclass(frozen=True, eq=False)
class Description:
    """``unplaced`` counts the rows that lack an id or a visit."""

    data: Data
    names: list[str]
    patterns: Patterns | None = None
    has_waves: bool = False
    unplaced: int = 0

    @cached_property
    def columns(self) -> list[dict[str, Any]]:
        bare = pd.DataFrame(self.data.frame)  # pandas would copy the notes for each column.
        return [describe_column(bare[name], collation_key) for name in self.names]

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = [
            (c["name"], c["type"], c["missing"], c["distinct"], _values(c)) for c in self.columns
        ]
        return pd.DataFrame(rows, columns=["Column", "Type", "Missing", "Distinct", "Values"])

    def column_parts(self, more: str = "") -> list[Part]:
        rows, width = self.data.frame.shape
        size = f"{self.data.name} has {_counted(rows, 'row')} and {_counted(width, 'column')}."
        return [Prose(f"{size} {more}".strip()), Grid("Columns", self.table)]

    def cluster_parts(self) -> Iterator[Part]:
        if (found := self.patterns) is None:
            return
        least, most = found.sizes.index[[0, -1]]
        sizes = _counted(most, "row") if least == most else f"{least:,} to {most:,} rows"
        yield Prose(f"There are {found.sizes.sum():,} clusters of {sizes}.")
        if self.unplaced:
            yield Prose(f"Left out for a missing id or visit: {_counted(self.unplaced, 'row')}.")
        if least < most:
            yield _counts("Cluster sizes", _banded(found.sizes), "Rows")
        if found.patterns is None:
            yield Prose(f"No patterns of visits are shown. {found.reason}")
            return
        key = "X is a row, m a row with a missing value, and a dot no row."
        if not found.patterns.index.str.contains("m").any():
            key = "X is a row, and a dot no row."
        visits = f"The visits are {', '.join(found.visits)}."
        if not self.has_waves:
            visits = "Without --waves, the rows of a cluster are its first visits, in their order."
        yield Prose(f"{visits} In the patterns, {key}")
        common = found.patterns.iloc[:_MOST_ROWS]
        if len(rest := found.patterns.iloc[_MOST_ROWS:]):
            common = pd.concat([common, pd.Series({_counted(len(rest), "other"): rest.sum()})])
        yield _counts("Patterns of visits", common, "Pattern")

    def text(self) -> str:
        parts = [*self.column_parts(), *self.cluster_parts()]
        return "\n\n".join("\n".join(_lines(part)) for part in parts)

    def document(self) -> dict[str, Any]:
        clusters = None
        if (found := self.patterns) is not None:
            clusters = {"count": found.sizes.sum(), "sizes": found.sizes, "visits": found.visits}
            clusters |= {"patterns": found.patterns, "n_missing": self.unplaced}
        return {"n_rows": len(self.data.frame), "columns": self.columns, "clusters": clusters}

    def report(self) -> Report:
        size, columns = self.column_parts()
        assert isinstance(columns, Grid)
        sections = [Section("Data", [size, columns]), Section("Clusters", [*self.cluster_parts()])]
        return Report(f"{self.data.name}: description", sections, columns, self.data)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _values(column: dict[str, Any]) -> str:
    if "levels" in column:
        levels = column["levels"]
        shown = levels.iloc[: _MOST_LEVELS if len(levels) <= _MOST_LEVELS else 5]
        words = [f"{_level(level)} ({count:,})" for level, count in shown.items()]
        more = len(levels) - len(shown)
        return ", ".join(words) + f" and {more:,} more" * (more > 0)
    if "median" in column:
        *ends, mean = (column[name] for name in ("min", "max", "median", "mean"))
        # The mean of a centred column is rounding error.
        ends.append(0 if abs(mean) < 1e-12 * (float(ends[1]) - float(ends[0])) < math.inf else mean)
        return "{} to {}; median {}, mean {}".format(*map(_number, ends))
    return f"{column['min']} to {column['max']}" if "min" in column else ""


def _level(text: str) -> str:
    text = text if len(text) <= _LONGEST_LEVEL else text[:_LONGEST_LEVEL] + "..."
    return f'"{text}"' if text != text.strip() or not text or "," in text else text


def _number(value: Any) -> str:
    return str(int(value)) if abs(value) < 1e19 and value % 1 == 0 else format_number(value, 4)


def _banded(sizes: pd.Series) -> pd.Series:
    """Join neighbouring sizes, where there are too many to list."""
    if len(sizes) <= _MOST_ROWS:
        return sizes.rename(index=str)
    step = -(-len(sizes) // 10)
    bands = [sizes.iloc[first : first + step] for first in range(0, len(sizes), step)]
    names = [" to ".join(dict.fromkeys(map(str, band.index[[0, -1]]))) for band in bands]
    return pd.Series([band.sum() for band in bands], names)


def _counts(name: str, counts: pd.Series, heading: str) -> Grid:
    shares = 100 * counts / counts.sum()
    frame = pd.DataFrame({heading: counts.index, "Clusters": counts.array, "Percent": shares.array})
    return Grid(name, frame, frame.assign(Percent=frame["Percent"].map("{:.1f}".format)))


def _lines(part: Part) -> list[str]:
    if isinstance(part, Prose):
        return textwrap.wrap(printable(part.text), 100)
    assert isinstance(part, Grid)
    rows = [[printable(cell) if not cell.isprintable() else cell for cell in r] for r in part.rows]
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    layout = list(zip(widths, part.is_text, strict=True))
    return [
        "  ".join(
            pad(c, w, right=not left) for c, (w, left) in zip(row, layout, strict=True)
        ).rstrip()
        for row in rows
    ]
