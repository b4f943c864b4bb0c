"""What a sheet holds besides its values: merged cells, and formulas that were never computed."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

Rows = list[tuple[int, Sequence[Any]]]

_MERGED = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)["']""")
_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f[\s/>](.*?)</(?:\w+:)?c>", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d+)["']""")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")


class Block(NamedTuple):
    """Cells from ``top`` to ``bottom``, counted from 1, and ``left`` to ``right``, from 0."""

    top: int
    bottom: int
    left: int
    right: int


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1


def merged_blocks(sheet: bytes) -> list[Block]:
    """Find them in the XML of a sheet, which openpyxl does not do when it only reads."""
    found = _MERGED.findall(sheet)
    return [Block(int(top), int(end), _column(a), _column(b)) for a, top, b, end in found]


def uncomputed_cells(sheet: bytes, awaits_excel: bool) -> list[tuple[int, int]]:
    """Return the row and column of each formula without a result.

    Some writers store 0 for every formula, and ask Excel to compute the workbook on opening.
    """
    results = {}
    for attributes, rest in _CELL.findall(sheet):
        value, place = _VALUE.search(rest), _PLACE.search(attributes)
        if place and (value or b"str" not in attributes):  # A formula may give empty text.
            results[int(place[2]), _column(place[1])] = value and value[1]
    all_zero = awaits_excel and set(results.values()) == {b"0"}
    return [place for place, value in results.items() if all_zero or not value]


def filled_down(rows: Rows, blocks: Iterable[Block]) -> Rows:
    """Give each row of a merged block the value that it shows, as where an id spans its visits."""
    lines = dict(rows)
    for top, bottom, left, _ in blocks:
        if len(first := lines.get(top, ())) > left:
            for number in range(top + 1, min(bottom, rows[-1][0]) + 1):
                if (line := lines.get(number)) is not None:
                    before = [*line[:left], *[None] * (left - len(line))]
                    lines[number] = [*before, first[left], *line[left + 1 :]]
    return list(lines.items())
