"""The syntax tree of an R expression. Each node carries its text as R's ``deparse`` writes it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from pygeesel.formula.spelling import spell_name
from pygeesel.report.text import display_width

Form = Literal["name", "constant", "group", "unary", "chain", "call", "index", "member", "empty"]

_UNSPACED = frozenset({"/", "^", ":", "%%", "%/%"})
_CONTEXT = 36


@dataclass(frozen=True, slots=True, eq=False)
class Place:
    """A stretch of the user's text."""

    source: str
    start: int
    end: int

    def show(self, message: str) -> str:
        """Follow ``message`` with the text around this place, and carets under it."""
        first = max(0, self.start - _CONTEXT)
        end = min(self.end, self.start + 2 * _CONTEXT)
        last = end + _CONTEXT
        before = ("..." if first else "") + self.source[first : self.start]
        after = self.source[self.start : last] + ("..." if last < len(self.source) else "")
        line = "".join(c if c.isprintable() else " " for c in before + after)
        carets = "^" * max(1, display_width(self.source[self.start : end]))
        return f"{message}\n  {line}\n  {' ' * display_width(before)}{carets}"


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Node:
    """One expression.

    A run of operators of equal precedence is one flat ``chain``, so that a sum of thousands of
    terms needs no deep recursion. ``labels`` holds a chain's operators, or the argument names of
    a call ("" where there is none). ``value`` is a name, a constant or a unary operator.
    """

    form: Form
    text: str
    place: Place
    value: str | float | int | bool | None = None
    children: tuple[Node, ...] = ()
    labels: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Node({self.text!r})"

    @property
    def function(self) -> str:
        """The function of a call without its package, or a unary operator."""
        return str(self.value).rpartition("::")[2]

    def walk(self) -> Iterator[Node]:
        """Yield this expression and all those inside it, from left to right."""
        pending = [self]
        while pending:
            yield (node := pending.pop())
            pending.extend(reversed(node.children))

    def names(self) -> Iterator[str]:
        """Yield the variable names in this expression, as R's ``all.vars`` does."""
        return (str(node.value) for node in self.walk() if node.form == "name")


def name_node(name: str, place: Place | None = None) -> Node:
    """Make the node of a variable. Without a ``place``, the name is the user's whole text."""
    return Node("name", spell_name(name), place or Place(name, 0, len(name)), name)


def chain_node(operands: Sequence[Node], operators: Sequence[str]) -> Node:
    """Join ``operands`` by binary ``operators`` that apply from left to right."""
    if not operators:
        return operands[0]
    parts = [operands[0].text]
    for operator, operand in zip(operators, operands[1:], strict=True):
        parts += [operator if operator in _UNSPACED else f" {operator} ", operand.text]
    first = operands[0].place
    place = Place(first.source, first.start, operands[-1].place.end)
    return Node("chain", "".join(parts), place, None, tuple(operands), tuple(operators))


def spell_arguments(arguments: Sequence[Node], labels: Sequence[str]) -> str:
    """Write what stands between the brackets of a call."""
    return ", ".join(
        f"{spell_name(label)} = {argument.text}" if label else argument.text
        for argument, label in zip(arguments, labels, strict=True)
    )
