"""A report, before it is written as HTML, LaTeX, Word or Excel. All its text is plain text."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.report.numbers import format_number
from pygeesel.report.printout import Block, Table
from pygeesel.report.tables import columns_of, is_text
from pygeesel.report.text import without_controls

LONG_CELL = 36  # Characters. Longer text is wrapped.
_PAGE_WIDTH = 104


@dataclass(frozen=True)
class Prose:
    text: str


@dataclass(frozen=True)
class Verbatim:
    """Lines whose spaces matter."""

    text: str


@dataclass(frozen=True)
class Picture:
    png: bytes
    inches: float
    caption: str


@dataclass(frozen=True, eq=False)
class Grid:
    """A table whose first column names the rows.

    A spreadsheet gets ``frame`` whole, under ``name``. A page gets ``shown`` if there is one.
    """

    name: str
    frame: pd.DataFrame
    shown: pd.DataFrame | None = None

    @property
    def rows(self) -> list[list[str]]:
        """The headings and then the cells."""
        frame = self.frame if self.shown is None else self.shown
        columns = [[str(c.name), *(_cell(value, c.name) for value in c)] for c in columns_of(frame)]
        return [[without_controls(cell) for cell in row] for row in zip(*columns, strict=True)]

    @property
    def is_text(self) -> list[bool]:
        """Which columns are aligned to the left."""
        return [is_text(column) for column in columns_of(self.frame)]

    def panels(self) -> Iterator[tuple[list[list[str]], list[bool]]]:
        """Split the columns into runs that fit a page, each with the names of the rows."""
        rows, is_left = self.rows, self.is_text
        widths = [min(LONG_CELL, max(map(len, column))) + 2 for column in zip(*rows, strict=True)]
        runs = [[0]]
        for column, width in enumerate(widths[1:], 1):
            if len(runs[-1]) > 1 and sum(widths[c] for c in runs[-1]) + width > _PAGE_WIDTH:
                runs.append([0])
            runs[-1].append(column)
        for run in runs:
            yield [[row[c] for c in run] for row in rows], [is_left[c] for c in run]


Part = Prose | Verbatim | Picture | Grid


@dataclass(frozen=True)
class Section:
    heading: str
    parts: Sequence[Part]


@dataclass(frozen=True)
class Document:
    """``main`` is the table that a spreadsheet opens with."""

    title: str
    sections: Sequence[Section]
    main: Grid


def facts(name: str, rows: dict[str, object]) -> Grid:
    """Return a table of the facts that are not None."""
    known = [(fact, _cell(value, fact)) for fact, value in rows.items() if value is not None]
    return Grid(name, pd.DataFrame(known, columns=["Item", "Value"]))


def parts_of(blocks: Sequence[Block], name: str) -> Iterator[Part]:
    """Turn a printout into prose and tables."""
    for block in blocks:
        if isinstance(block, Table):
            yield Grid(name, block.frame.reset_index(drop=not block.row_names))
        elif text := "\n".join(block.lines).strip():
            yield Prose(text)


def _cell(value: Any, heading: object) -> str:
    """Four digits for each number by itself, so that a small one never reads as zero."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}" if abs(int(value)) > 9999 else str(value)
    if not isinstance(value, float | np.floating):
        return "NA" if value is None or value is pd.NA else str(value)
    value = float(value)
    if not math.isfinite(value) or (value % 1 == 0 and abs(value) < 1e9 and heading != "p-value"):
        return format_number(value, 15)
    if heading == "p-value":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:#.4g}"
