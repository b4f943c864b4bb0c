"""How R writes numbers, names and strings. Column names must equal R's, so this must too."""

import math
import re

from pygeesel.errors import listed

NAME_PATTERN = r"(?:[^\W\d_]|\.(?![0-9]))[\w.\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e]*"
RESERVED = frozenset(
    ("if", "else", "repeat", "while", "function", "for", "in", "next", "break", "TRUE", "FALSE")
) | {"NULL", "Inf", "NaN", "NA", "NA_integer_", "NA_real_", "NA_character_", "NA_complex_"}
ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "a": "\a", "b": "\b", "f": "\f", "v": "\v", "\\": "\\"}

_NAME = re.compile(NAME_PATTERN)
_ESCAPED = {code: f"\\{code:03o}" for code in (*range(32), 127)}
_ESCAPED.update({ord(character): "\\" + letter for letter, character in ESCAPES.items()})


def spell_number(value: float) -> str:
    """Write a double with up to 15 digits, in the shorter of fixed and scientific notation."""
    if not math.isfinite(value):
        return "NaN" if value != value else "Inf" if value > 0 else "-Inf"
    if value == 0:
        return "0"
    mantissa, _, power = f"{value:.14e}".partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(power))
    scientific, fixed = f"{mantissa}e{power}", f"{value:.{decimals}f}"
    return fixed if len(fixed) <= len(scientific) else scientific


def spell_string(value: str, quote: str = '"') -> str:
    """Write a string literal."""
    return quote + value.translate(_ESCAPED).replace(quote, "\\" + quote) + quote


def spell_name(name: str) -> str:
    """Write a name, in backticks unless it is syntactic."""
    if _NAME.fullmatch(name) and name not in RESERVED:
        return name
    return spell_string(name, "`")


def spell_list(items: list[str] | tuple[str, ...], most: int = 8) -> str:
    """Quote the first few of ``items`` for a message, cutting long ones short."""
    return listed([item[:40] for item in items], most)
