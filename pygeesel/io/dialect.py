"""How a text file separates its fields, and the rows that this gives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice

from pygeesel.errors import DataError
from pygeesel.io.layout import Record
from pygeesel.io.number_text import is_number
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source

SPACES = " "  # any run of spaces and tabs
_SEPARATORS = ("\t", ";", ",", "|", SPACES)  # the earlier wins a tie
_SAMPLE_LINES = 60
_LONGEST_LINE = 2**24


@dataclass(frozen=True)
class Dialect:
    """``skip`` counts lines to pass over. ``escape`` is the backslash of R's ``write.table``."""

    sep: str
    skip: int = 0
    escape: str | None = None

    def records(self, lines: Iterable[str], origin: str) -> Iterator[Record]:
        """The rows that are not empty."""
        lines = islice(lines, min(self.skip, 2**62), None)
        if self.sep == SPACES:
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        consumed: list[str] = []
        reader = self._reader((consumed.append(line) or line for line in lines), strict=False)  # type: ignore[func-returns-value]
        line = self.skip + 1
        try:
            for cells in reader:
                if len(consumed) > 1 or consumed[0].count('"') % 2:
                    # A stray quote swallows the lines after it. Only a strict reading shows that.
                    list(self._reader(consumed, strict=True))
                if "".join(cells).strip():
                    yield Record(line, cells)
                line += len(consumed)
                consumed.clear()
        except csv.Error as error:
            quoted = '"' in consumed[0]
            cause = "a quote that is not closed" if quoted else f"an unreadable field ({error})"
            raise DataError(
                f"{origin} has {cause} on line {line}. The file may be cut short; "
                "if it is not, correct the line."
            ) from None

    def _reader(self, lines: Iterable[str], strict: bool) -> Iterator[list[str]]:
        return csv.reader(
            lines, delimiter=self.sep, escapechar=self.escape, skipinitialspace=True, strict=strict
        )


@contextmanager
def text_lines(source: Source) -> Iterator[Iterator[str]]:
    """The lines of a UTF-8 file with their ends, of whichever kind."""

    def bounded(stream: io.TextIOWrapper) -> Iterator[str]:
        while line := stream.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise DataError(
                    f"{source.name} has a line of over {_LONGEST_LINE:,} characters, so it is not "
                    "a table. Export it again, with one row to a line."
                )
            yield line

    with io.TextIOWrapper(source.open(), encoding="utf-8-sig", newline="") as stream:
        yield bounded(stream)


def find_dialect(source: Source, options: ReadOptions) -> Dialect:
    """Choose the separator under which the first lines look most like a table."""
    skip, sep = options.skip or 0, options.sep
    with text_lines(source) as lines:
        head = list(islice(filter(str.strip, islice(lines, min(skip, 2**62), None)), _SAMPLE_LINES))
    if head and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', head[0])):  # Excel's convention
        head, sep, skip = head[1:], sep or declared[1], skip + 1
    escape = "\\" if sep != "\\" and re.search(r'\\"[^\s,;|]', "".join(head)) else None
    if sep is None:
        if head and all(map(is_number, head[1:])) and not re.search(r"[,;\s]", head[0].strip()):
            sep = ";"  # one column, in which a comma is a decimal mark
        else:
            scores = {sep: _table_score(Dialect(sep, 0, escape), head) for sep in _SEPARATORS}
            sep = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    return Dialect(sep, skip, escape)


def _table_score(dialect: Dialect, head: list[str]) -> float:
    """The share of rows with the usual width, plus the share of their cells that are numbers."""
    rows: list[list[str]] = []
    with suppress(DataError):  # the sample may end inside quotes
        rows.extend(record.cells for record in dialect.records(head, ""))
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0.0
    width = max(widths, key=lambda width: (widths[width], width))
    usual = [cells for cells in rows if len(cells) == width]
    cells = [cell for row in usual[-10:] for cell in row[:100]]
    numbers = sum(map(is_number, cells)) / len(cells)
    if dialect.sep == SPACES and (
        2 * len(usual) < len(rows) or (len(rows[0]) == 1 and not numbers)
    ):
        return 0.0  # the spaces of a title, or of a column of words
    header_is_short = len(rows[0]) == width - 1 > 1
    # Cells that still hold another separator were split at the wrong one.
    leftovers = sum(bool(re.search(r"[;\t|]|,(?!\d)|(?<!\d),", cell)) for cell in cells) / len(
        cells
    )
    return max(0.01, (len(usual) + header_is_short) / len(rows) + numbers - leftovers)
