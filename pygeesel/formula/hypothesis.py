"""Read a linear hypothesis about coefficients, such as ``"2*x = z + 1"``."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FormulaError, unknown
from pygeesel.formula.limits import MAX_CHARACTERS, MAX_NESTING
from pygeesel.formula.nodes import Place

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORD = re.compile(r"(?:[^\s=+*/()-]|\([^()]*\))+")
_AFTER_NAME = frozenset("+-*/=)")


def parse_linear_hypothesis(text: str, names: Sequence[str]) -> tuple[Floats, float]:
    """Return ``row`` and ``rhs`` such that the hypothesis reads ``row @ beta == rhs``.

    Coefficients are written as they print, such as ``(Intercept)`` or ``poly(x, 2)1``; spaces
    inside a name's brackets do not matter. Without ``=``, the right-hand side is 0.
    """
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
        raise FormulaError(
            f"A hypothesis is a string such as 'x = z', of at most {MAX_CHARACTERS:,} characters."
        )
    reader = _Reader(text, names)
    with np.errstate(all="ignore"):
        form = reader.sum()
        if reader.skip("==") or reader.skip("="):
            form = form - reader.sum()
    if reader.rest():
        reader.fail("Expected '+', '-' or the end. Give several hypotheses as a list of strings.")
    if not np.isfinite(form).all():
        raise FormulaError(f"The hypothesis {text[:200]!r} divides by zero or overflows.")
    if not form[:-1].any():
        raise FormulaError(f"The hypothesis {text[:200]!r} says nothing about any coefficient.")
    return form[:-1] + 0.0, float(0.0 - form[-1])


class _Reader:
    """Recursive descent. A linear form is an array: a weight per coefficient, then a constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text = text
        self.names = list(names)
        self.places = [i for i, character in enumerate(text) if not character.isspace()]
        self.packed = "".join(text.split())
        self.position = 0
        self.depth = 0
        self.spellings: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            packed = "".join(name.split())
            for spelling in {packed, f"`{packed}`", packed.replace('"', "'")}:
                self.spellings.setdefault(spelling, []).append(i)
        self.lengths = sorted({len(spelling) for spelling in self.spellings}, reverse=True)

    def rest(self) -> bool:
        return self.position < len(self.packed)

    def skip(self, symbol: str) -> bool:
        found = self.packed.startswith(symbol, self.position)
        self.position += found * len(symbol)
        return found

    def fail(self, message: str, length: int = 1) -> NoReturn:
        start = self.places[self.position] if self.rest() else len(self.text)
        raise FormulaError(Place(self.text, start, start + length).show(message))

    def sum(self) -> Floats:
        form = self.product()
        while self.packed.startswith(("+", "-"), self.position):
            form = form + self.product()
        return form

    def product(self) -> Floats:
        form = self.factor()
        while True:
            start = self.position
            divide = self.skip("/")
            # A number may stand straight before a name, as in "2 x".
            if not divide and not self.skip("*") and (form[:-1].any() or self.match() is None):
                return form
            other = self.factor()
            if other[:-1].any():
                if divide or form[:-1].any():
                    self.position = start
                    self.fail("The hypothesis must be linear in the coefficients.")
                form, other = other, form
            form = form / other[-1] if divide else form * other[-1]

    def match(self) -> tuple[int, int] | None:
        """Return the coefficient with the longest name that stands here, and that length."""
        for length in self.lengths:
            end = self.position + length
            whole = end == len(self.packed) or self.packed[end : end + 1] in _AFTER_NAME
            if whole and length and (found := self.spellings.get(self.packed[self.position : end])):
                written = self.text[self.places[self.position] : self.places[end - 1] + 1]
                ways = (written, written[1:-1]) if written[0] == "`" else (written,)
                exact = [i for i in found if self.names[i] in ways]
                found = exact or [i for i in found if _loose(self.names[i]) in map(_loose, ways)]
                if len(found) > 1:
                    self.fail("Several coefficients have this name. Give a matrix instead.")
                if found:
                    return found[0], length
        return None

    def factor(self) -> Floats:
        sign = 1.0
        while self.packed.startswith(("+", "-"), self.position):
            sign *= 1 if self.packed[self.position] == "+" else -1
            self.position += 1
        if not self.rest():
            self.fail("The hypothesis ends where a coefficient or a number should follow.")
        form = np.zeros(len(self.names) + 1)
        start = self.places[self.position]
        if (found := self.match()) is not None:
            form[found[0]] = 1
            self.position += found[1]
        elif number := _NUMBER.match(self.text, start):
            form[-1] = float(number.group())
            self.position += len(number.group())
        elif self.skip("("):
            self.depth += 1
            if self.depth > MAX_NESTING:
                self.fail(f"The hypothesis is nested over {MAX_NESTING} levels deep.")
            form = self.sum()
            if not self.skip(")"):
                self.fail("Expected ')'.")
            self.depth -= 1
        elif word := _WORD.match(self.text[start : start + 200]):
            if word.group() in self.names:
                self.fail("An operator must follow this coefficient.", len(word.group()))
            self.fail(unknown("coefficient", word.group(), self.names), len(word.group()))
        else:
            self.fail("Expected a coefficient or a number.")
        return sign * form


def _loose(name: str) -> str:
    """Drop the spaces inside brackets. Those outside matter: ``a - 1`` is not the level ``a-1``."""
    kept, depth = [], 0
    for character in name.strip().replace('"', "'"):
        depth += (character in "([") - (character in ")]")
        if depth <= 0 or not character.isspace():
            kept.append(character)
    return "".join(kept)
