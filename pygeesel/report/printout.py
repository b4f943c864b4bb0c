"""Results that show themselves: as R's text in a terminal, as escaped HTML in a notebook."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Self

import pandas as pd

from pygeesel.habits import explained
from pygeesel.report.numbers import format_pvalues
from pygeesel.report.tables import (
    anova_table,
    columns_of,
    format_column,
    heading_lines,
    is_p_value,
    is_text,
)
from pygeesel.report.text import for_console

# Notebooks typeset whatever lies between dollar signs, as in d$x + d$z, unless told not to.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


@dataclass(frozen=True)
class Text:
    """Lines shown as they are."""

    lines: Sequence[str]

    def html(self) -> str:
        """The lines as preformatted text, or nothing if they only make space."""
        text = "\n".join(self.lines).strip("\n")
        return f"<pre>{escape(text)}</pre>" if text.strip() else ""


@dataclass(frozen=True, eq=False)
class Table:
    """A table: ``lines`` in a terminal, and ``frame`` to ``digits`` digits in a notebook."""

    frame: pd.DataFrame
    lines: Sequence[str]
    digits: int = 4
    row_names: bool = True
    na: str = "NA"

    def html(self) -> str:
        """The frame as an HTML table."""
        columns = [self._cells(column) for column in columns_of(self.frame)]
        head = self._row("", self.frame.columns, "th")
        body = "".join(
            self._row(label, [cells[row] for cells in columns], "td")
            for row, label in enumerate(self.frame.index)
        )
        return f'<table class="dataframe"><thead>{head}</thead><tbody>{body}</tbody></table>'

    def _cells(self, column: pd.Series[Any]) -> list[str]:
        if is_p_value(column.name) and not is_text(column):
            cells = format_pvalues(column.to_numpy(dtype=float), max(1, self.digits - 1))
            return [self.na if cell == "NA" else cell for cell in cells]
        return format_column(column, self.digits, self.na)

    def _row(self, label: object, cells: Iterable[object], tag: str) -> str:
        stub = f'<th style="text-align: left">{escape(str(label))}</th>' if self.row_names else ""
        rest = "".join(f"<{tag}>{escape(str(cell).strip())}</{tag}>" for cell in cells)
        return f"<tr>{stub}{rest}</tr>"


Block = Text | Table


def blocks_of(result: Printout | AnovaTable) -> list[Block]:
    """Return the parts of a printout, for another that shows the same."""
    return result._blocks()  # noqa: SLF001


def text_of(result: Printout | AnovaTable) -> str:
    """Return a printout with all its characters, whatever the console can show."""
    return "\n".join(line for block in blocks_of(result) for line in block.lines)


def deleted_rows(count: int) -> list[str]:
    """Return R's line on the rows with a missing value, if there were any."""
    return [f"  ({count} observation{'s' * (count > 1)} deleted due to missingness)"] * (count > 0)


def _as_html(blocks: Iterable[Block]) -> str:
    return f'<div class="pygeesel {_NO_MATH}">{"".join(block.html() for block in blocks)}</div>'


class Printout(ABC):
    """Base of everything that prints. A dataclass that inherits it needs ``repr=False``."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, explained(member))

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """The parts of the printout, from top to bottom."""

    def __str__(self) -> str:
        return for_console(text_of(self))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return _as_html(self._blocks())


class AnovaTable(pd.DataFrame):
    """A data frame that prints as R's ``anova()`` tables do, under its ``heading``.

    Whatever is derived from it, such as a slice, is a plain data frame.
    """

    _metadata = ["heading", "_digits"]  # noqa: RUF012 (pandas declares it as an instance list)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return object.__new__(cls)

    def __init__(
        self, frame: pd.DataFrame, heading: str | Iterable[str] = (), digits: int = 5
    ) -> None:
        super().__init__(frame)  # type: ignore[call-arg]
        self.heading = "\n".join(heading_lines(heading))
        self._digits = digits

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self)
        numeric = not any(map(is_text, columns_of(frame)))  # the user may have added a column
        lines = anova_table(frame, (), self._digits) if numeric else repr(frame).split("\n")
        heading = heading_lines(self.heading) if self.heading else []
        return [Text(heading), Table(frame, lines, self._digits, na="")]

    def __repr__(self) -> str:
        return for_console(text_of(self))

    def _repr_html_(self) -> str:
        return _as_html(self._blocks())
