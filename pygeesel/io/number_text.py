"""Numbers as people write them: with a decimal point or comma, and grouped thousands."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

LARGEST_EXACT = 2**53  # beyond it, a float cannot tell neighbouring whole numbers apart


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})++)"
    finite = rf"(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][-+]?\d++)?"
    return re.compile(rf"[-+]?(?:{finite}|(?i:inf(?:inity)?))", re.ASCII)


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}
_WHOLE = re.compile(r"([-+]?\d{1,400})(?:\.0*)?")
_TYPOGRAPHIC = re.compile("[\u00a0\u2009\u202f\uff0b-\uff19]")
# A number with something attached: <5, (1.2), 3.5-, 12%, $4, 70 kg
DECORATED = re.compile(
    r"[<>\u2264\u2265~($\u20ac\u00a3=]{0,2} ?[-+]?\d[\d.,]*+"
    r"(?:[-+*)]| ?[%$\u20ac\u00a3]| [^\W\d][^\d]{0,7}|[a-z\u00b5/]{2,6})?"
)


def plain_digits(cell: str) -> str:
    """Replace typographic minus signs, narrow spaces and full-width digits by plain ones."""
    if cell.isascii():
        return cell
    cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    return _TYPOGRAPHIC.sub(lambda found: unicodedata.normalize("NFKC", found[0]), cell)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    cell = plain_digits(cell.strip())
    return bool(GRAMMARS["."].fullmatch(cell) or GRAMMARS[","].fullmatch(cell))


def evident_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: 1,5 and 0.250 prove theirs, 1,250 does not."""
    marks: set[str] = set()
    for cell in cells:
        if ("." in cell and "." not in marks) or ("," in cell and "," not in marks):
            plain = plain_digits(cell.strip())
            fitting = [mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(plain)]
            if len(fitting) == 1 and fitting[0] in plain:
                marks.add(fitting[0])
    return marks


def parse_numbers(cells: Sequence[str], mark: str) -> Any | None:
    """The values of cells that fit the grammar, or None for whole numbers past 64 bits.

    Whole numbers too large for a float come as a nullable integer array, so that they stay
    exact when missing values join them.
    """
    plain = "\n".join(cells).translate(_TO_PLAIN[mark]).split("\n")
    values = np.fromiter(map(float, plain), np.float64, len(plain))
    if np.abs(values).max() < LARGEST_EXACT:
        is_whole = re.search("[.eE]", "".join(plain)) is None
        return values.astype(np.int64) if is_whole else values
    matches = [_WHOLE.fullmatch(cell) for cell in plain]
    if not all(matches):
        return values
    exact = [int(match[1]) for match in matches if match]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(exact) and max(exact) <= np.iinfo(dtype).max:
            return pd.array(np.array(exact, dtype))
    return None
