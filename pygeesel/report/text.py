"""Text as a terminal shows it: escapes for control characters, and widths in columns."""

import re
import sys
import unicodedata

LINE_WIDTH = 80

_ESCAPES = {
    "\\": r"\\",
    "\a": r"\a",
    "\b": r"\b",
    "\f": r"\f",
    "\n": r"\n",
    "\r": r"\r",
    "\t": r"\t",
    "\v": r"\v",
}


def printable(value: object) -> str:
    """The text of a label with R's escapes, so that it can neither break a line nor steer one."""
    text = str(value)
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if unicodedata.category(character) not in ("Cc", "Cs", "Zl", "Zp"):
        return character
    code = ord(character)
    return f"\\{code:03o}" if code < 128 else f"\\u{code:04x}"


def without_controls(text: str) -> str:
    """Escape the control characters that XML, and so a Word or SVG file, cannot hold."""
    return re.sub(
        r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", lambda found: _escaped(found[0]), text
    )


def for_console(text: str) -> str:
    """Respell what standard output cannot encode, as R does: straight quotes, and escapes."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        straight = text.replace("\u2018", "'").replace("\u2019", "'")
        return straight.encode(encoding, "backslashreplace").decode(encoding)
    except (LookupError, TypeError):
        pass
    return text


def display_width(text: str) -> int:
    """The columns that text fills: two for an East Asian character, none for an accent."""
    return len(text) if text.isascii() else sum(map(_character_width, text))


def _character_width(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def pad(text: str, width: int, *, right: bool = True) -> str:
    """Fill text with spaces up to ``width`` columns, aligning it right or left."""
    filling = " " * (width - display_width(text))
    return filling + text if right else text + filling
