"""The printout of a selection."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pygeesel.report import tables
from pygeesel.report.printout import Block, Table, Text
from pygeesel.report.text import printable

_DIGITS, _MOST_DIGITS, _WIDTH = 6, 12, 80


def criteria_table(table: pd.DataFrame, winners: np.ndarray, smallest: np.ndarray) -> list[Block]:
    """Show the values, with a mark on each criterion's choice and on its ties."""
    rows = []
    for values, winner, tied in zip(table.to_numpy(), winners, smallest, strict=True):
        marks = ["*" if i == winner else "=" if tie else " " for i, tie in enumerate(tied)]
        cells = _distinguished(values, tied)
        rows.append([f"{cell} {mark}" for cell, mark in zip(cells, marks, strict=True)])
    rows.append([f"{np.sum(winners == place)}  " for place in range(table.shape[1])])
    frame = pd.DataFrame(rows, index=[*table.index, "Choices"], columns=table.columns)
    aligned = frame.rename(columns=lambda label: f"{label}  ")
    legend = ["---", "Smaller is better.  * the criterion's choice"]
    if (smallest.sum(axis=1) > 1).any():
        legend.append("= a tie, which goes to the simpler structure, then to the first listed")
    lines = [line.rstrip() for line in tables.matrix(aligned, gap=2, right=True)]
    return [Table(frame, lines), Text(legend)]


def _distinguished(values: np.ndarray, smallest: np.ndarray) -> list[str]:
    """Use enough digits that no loser prints as the winner does."""
    for digits in range(_DIGITS, _MOST_DIGITS + 1):
        cells = [_cell(value, digits) for value in values]
        best = {cell for cell, small in zip(cells, smallest, strict=True) if small}
        if best.isdisjoint(cell for cell, small in zip(cells, smallest, strict=True) if not small):
            break
    return cells


def _cell(value: float, digits: int) -> str:
    """Keep trailing zeros, so that the numbers of a row line up."""
    if not np.isfinite(value):
        return "NA" if np.isnan(value) else "Inf"
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:#.{max(digits, min(whole_digits, _MOST_DIGITS))}g}".rstrip(".")


def footnotes(
    table: pd.DataFrame,
    undefined: Mapping[str, Mapping[str, str]],
    failures: Mapping[str, str],
    cautions: Sequence[str],
) -> list[str]:
    """Give the reason for each value that is missing or infinite, and for each failure."""
    notes = []
    for label, reasons in undefined.items():
        for reason in dict.fromkeys(reasons.values()):
            names = [name for name in reasons if reasons[name] == reason]
            notes.append(f"No {_listed(names)} for {label}: {reason}.")
    if np.isinf(table.loc["EAIC"]).any():
        notes.append(
            "EAIC and EBIC are infinite where no weighting of the clusters fits the structure "
            "(zero is outside the convex hull)."
        )
    if np.isinf(table.loc["Delta2"]).any():
        notes.append("Delta2 is infinite and WR is zero where the sandwich is singular.")
    notes += [f"Failed: {label}. {reason}" for label, reason in failures.items()]
    return [line for note in [*notes, *cautions] for line in wrapped(note)]


def wrapped(text: str) -> list[str]:
    """Break a note into lines."""
    return textwrap.wrap(printable(text), _WIDTH, subsequent_indent="  ")


def _listed(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} or {names[-1]}"
