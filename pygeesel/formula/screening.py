"""Catch text that would silently become the wrong factor."""

import re
import string
from collections.abc import Sequence

from pygeesel.errors import DataError
from pygeesel.formula.spelling import spell_list

_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_MANY_NUMBERS = 10
_MOST_STRAYS = 3


def screen_numbers(name: str, levels: Sequence[str]) -> str | None:
    """Refuse, or return a warning for, a text column that looks numeric."""
    words = [level for level in levels if not _NUMBER.fullmatch(level)]
    n_numbers = len(levels) - len(words)
    if n_numbers < 2 or len(words) > max(min(_MOST_STRAYS, n_numbers - 1), n_numbers // 10):
        return None
    ways = f"Write as.numeric({name}) for numbers, or factor({name}) for categories."
    if not words:
        if n_numbers < _MANY_NUMBERS and all(level.isdigit() for level in levels):
            return None
        return f"{name} holds numbers stored as text. As in R, it is used as a factor. {ways}"
    found = f"{name} holds numbers, but is text because of {spell_list(words, _MOST_STRAYS)}."
    if n_numbers >= _MANY_NUMBERS:
        raise DataError(
            f"{found} It would become a factor with {len(levels):,} levels. Correct the data. "
            f"Or write as.numeric({name}) to treat such values as missing, or factor({name})."
        )
    return f"{found} As in R, it is used as a factor. {ways}"


def screen_spelling(name: str, levels: Sequence[str]) -> str | None:
    """Return a warning if two levels differ only in case or spaces."""
    # Many thousand ids are cleared at once if they hold no space, and no letter in both cases.
    joined = "".join(levels)
    if (
        joined.isascii()
        and not any(space in joined for space in string.whitespace)
        and not any(c in joined and c.upper() in joined for c in string.ascii_lowercase)
    ):
        return None
    seen: dict[str, str] = {}
    for level in levels:
        first = seen.setdefault("".join(level.casefold().split()), level)
        if first != level:
            return (
                f"{name} has the values {first[:40]!r} and {level[:40]!r}, which differ only in "
                "case or spaces. As in R, they count as different. If they are one, clean the "
                "column, as with tolower(trimws(x))."
            )
    return None
