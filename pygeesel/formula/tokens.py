"""Cut R source text into tokens."""

from __future__ import annotations

import re
from typing import NamedTuple

from pygeesel.errors import FormulaError
from pygeesel.formula.limits import MAX_CHARACTERS
from pygeesel.formula.nodes import Place
from pygeesel.formula.spelling import ESCAPES, NAME_PATTERN

_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>0[xX][0-9a-fA-F]+L?|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>{NAME_PATTERN})
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`(?:[^`\\]|\\.)*`)
    |(?P<operator>%[^%\n]*%|:::?|<-|->|\|>|\*\*|&&|\|\||[<>=!]=|\[\[|[-+*/^:~<>!&|=$,()\[\]])
    """,
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(
    r"\\(?:([0-7]{1,3})|x([0-9a-fA-F]{1,2})|[uU]\{([0-9a-fA-F]{1,8})\}"
    r"|u([0-9a-fA-F]{1,4})|U([0-9a-fA-F]{1,8})|(.))",
    re.DOTALL,
)
_ADVICE = {
    **dict.fromkeys("\"'`", "This quote is never closed."),
    **dict.fromkeys("“”‘’", "Curly quotes are not R syntax: type straight ones."),  # noqa: RUF001
    **dict.fromkeys("−–—", "This dash is not a minus sign: type '-'."),  # noqa: RUF001
    **dict.fromkeys("∼˜～", "This is not a plain tilde: type '~'."),  # noqa: RUF001
    "%": "Unexpected '%'. R's remainder is '%%'; a column name with '%' needs `backticks`.",
    "_": "A name cannot start with '_'. Put such a column name in `backticks`.",
}


class Token(NamedTuple):
    """``kind`` is number, name, string, quoted (a name in backticks), end, or the operator."""

    kind: str
    text: str
    start: int
    end: int


def tokenize(source: str) -> list[Token]:
    """Return the tokens of ``source``, followed by one of kind ``end``."""
    if len(source) > MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(source):,} characters, and the limit is {MAX_CHARACTERS:,}. "
            "Write '.' for all other columns, or compute long expressions as columns first."
        )
    tokens = []
    position = 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            character = source[position]
            message = _ADVICE.get(character, f"Unexpected character {character!r}.")
            raise FormulaError(Place(source, position, position + 1).show(message))
        kind, text, end = str(match.lastgroup), match.group(), match.end()
        if kind in ("string", "quoted"):
            text = _unescape(text[1:-1], Place(source, position, end))
            if kind == "quoted" and not text:
                raise FormulaError(Place(source, position, end).show("A name cannot be empty."))
        elif kind == "operator":
            kind = "^" if text == "**" else text
        if kind != "space":
            tokens.append(Token(kind, text, position, end))
        position = end
    tokens.append(Token("end", "", len(source), len(source)))
    return tokens


def _unescape(text: str, place: Place) -> str:
    def replace(match: re.Match[str]) -> str:
        found = match.group(match.lastindex or 0)
        if match.lastindex == 6:
            if found in ESCAPES or found in "\"'` \n":
                return ESCAPES.get(found, found)
        else:
            code = int(found, 8 if match.lastindex == 1 else 16)
            if 0 < code <= 0x10FFFF and not 0xD800 <= code <= 0xDFFF:
                return chr(code)
        raise FormulaError(place.show(f"{match.group()!r} is not an escape that R knows."))

    return _ESCAPE.sub(replace, text)
