"""The summary of means or contrasts: a data frame that prints as emmeans prints it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Indices
from pygeesel.report import tables
from pygeesel.report.numbers import format_numbers, round_decimals
from pygeesel.report.printout import AnovaTable, Block, Table, Text
from pygeesel.report.text import display_width, pad, printable

_BROOM = {
    "SE": "std.error",
    **dict.fromkeys(("lower.CL", "asymp.LCL"), "conf.low"),
    **dict.fromkeys(("upper.CL", "asymp.UCL"), "conf.high"),
    **dict.fromkeys(("t.ratio", "z.ratio", "F.ratio"), "statistic"),
    "df1": "num.df",
    "df2": "den.df",
}


class Layout(NamedTuple):
    """The first ``n_labels`` columns label the rows, and the next is the estimate."""

    n_labels: int
    by: Sequence[str]
    families: Sequence[Indices]
    above: Sequence[str] = ()
    below: Sequence[str] = ()


class MeansTable(AnovaTable):
    """A data frame with the columns of R's ``summary.emmGrid``, which prints as that does.

    Whatever is derived from it, such as a slice, is a plain data frame.
    """

    _metadata = ["heading", "_digits", "_layout"]  # noqa: RUF012

    def __init__(self, columns: Sequence[tuple[str, np.ndarray]], layout: Layout) -> None:
        super().__init__(frame_of(columns))
        self._layout = layout

    def tidy(self) -> pd.DataFrame:
        """Return the table under broom's names, with the estimates in ``estimate``."""
        return frame_of(
            broom_names([(str(n), c.to_numpy()) for n, c in self.items()], self._layout.n_labels)
        )

    def _blocks(self) -> list[Block]:
        n_labels, by, families, above, below = self._layout
        frame = pd.DataFrame(self)
        if not frame.index.equals(pd.RangeIndex(sum(map(len, families)))):  # It was edited.
            return [Table(frame, repr(frame).split("\n"))]
        columns = [(str(name), column.to_numpy()) for name, column in frame.items()]
        digits = _digits(columns[n_labels:])
        cells = [_cells(*column, digits, place < n_labels) for place, column in enumerate(columns)]
        if columns[n_labels][0] != "df1":
            cells[n_labels] = [cell.replace("NA", "nonEst") for cell in cells[n_labels]]
        is_by = [place < n_labels and name in by for place, (name, _) in enumerate(columns)]
        shown = [place for place, hidden in enumerate(is_by) if not hidden]
        headings = [printable(columns[place][0]) for place in shown]
        aligned = [
            _aligned(h, cells[p], columns[p][1].dtype.kind in "if")
            for h, p in zip(headings, shown, strict=True)
        ]
        blocks: list[Block] = [Text(above)]
        for rows in _in_print_order(families, [dict(columns[:n_labels])[name] for name in by]):
            values = {columns[p][0]: cells[p][rows[0]] for p in np.flatnonzero(is_by)}
            title = [", ".join(f"{printable(name)} = {values[name]}" for name in by) + ":"] * bool(
                by
            )
            own = [[column[0], *(column[row + 1] for row in rows)] for column in aligned]
            page = pd.DataFrame([column[1:] for column in own], headings).T
            lines = tables.grid([""] * len(rows), [c[0] for c in own], [c[1:] for c in own])
            blocks += [Text(title), Table(page, lines, row_names=False), Text([""] * bool(by))]
        gap = [""] * (bool(below) and not by)
        return [*blocks, Text([*gap, *(f"{printable(note)} " for note in below)])]


def _in_print_order(families: Sequence[Indices], by: list[np.ndarray]) -> list[Indices]:
    """R prints numbers in rising order, whatever their order in the grid."""
    keys = [column if column.dtype.kind == "f" else pd.factorize(column)[0] for column in by]
    return sorted(families, key=lambda rows: [key[rows[0]] for key in keys[::-1]])


def frame_of(columns: Sequence[tuple[str, np.ndarray]]) -> pd.DataFrame:
    """Make a frame whose headings may repeat, as where a variable is called df."""
    if len(named := dict(columns)) == len(columns):
        return pd.DataFrame(named)
    frame = pd.DataFrame({place: values for place, (_, values) in enumerate(columns)})
    frame.columns = pd.Index([name for name, _ in columns])
    return frame


def broom_names(
    columns: list[tuple[str, np.ndarray]], n_labels: int
) -> list[tuple[str, np.ndarray]]:
    (first, values), *rest = columns[n_labels:]
    numbers = [(_BROOM.get(first, "estimate"), values), *((_BROOM.get(n, n), v) for n, v in rest)]
    return [*columns[:n_labels], *numbers]


def _digits(numbers: list[tuple[str, np.ndarray]]) -> int:
    """As many as tell the estimate from the ends of its interval, and from 3 to 8."""
    if len(numbers) < 2 or numbers[1][0] != "SE":
        return 7
    with np.errstate(all="ignore"):
        errors = numbers[1][1].astype(float)
        wanted = np.rint(1.51 + np.log10((np.abs(numbers[0][1]) + 2 * errors) / (4 * errors)))
    return int(np.clip(wanted[np.isfinite(wanted)].max(initial=3), 3, 8))


def _cells(name: str, values: Any, digits: int, is_label: bool) -> list[str]:
    if values.dtype.kind not in "if":
        width = 5 * (set(values) == {"FALSE", "TRUE"})
        return [printable(value).rjust(width) for value in values]
    if is_label:
        return format_numbers(values, digits)
    if name == "p.value":
        return [cell.replace("0.0000", "<.0001") for cell in _fixed(values, 4)]
    if name.endswith(".ratio") and name[1] == ".":
        return _fixed(values, 3)
    return format_numbers(round_decimals(values, 2) if name.startswith("df") else values, digits)


def _fixed(values: Floats, decimals: int) -> list[str]:
    words = {"nan": "NA", "inf": "Inf", "-inf": "-Inf"}
    return [words.get(c := f"{v + 0.0:.{decimals}f}", c) for v in round_decimals(values, decimals)]


def _aligned(heading: str, cells: list[str], right: bool) -> list[str]:
    cells = [cell.strip() for cell in cells] if right else cells
    width = max(map(display_width, (heading, *cells)))
    return [pad(cell, width, right=right) for cell in (heading, *cells)]
