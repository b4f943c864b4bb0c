"""Expand a formula into terms (Wilkinson and Rogers 1973), in the order R's ``terms`` gives.

A term is a set of variables, held as the bits of an integer.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_
from typing import NoReturn

from pygeesel.errors import FormulaError
from pygeesel.formula.limits import MAX_DENSE_COLUMNS
from pygeesel.formula.nodes import Node, chain_node, name_node
from pygeesel.formula.parser import parse

_OPERATORS = frozenset({"+", "-", "*", "/", ":", "^", "%in%"})
_MAX_STEPS = 3_000_000

_TermSet = dict[int, None]


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """An expanded formula.

    ``variables`` lists every variable named, the response first; those of removed terms stay,
    since R still drops their missing rows. ``terms`` and ``offsets`` hold positions in it.
    """

    text: str
    variables: tuple[Node, ...]
    has_response: bool
    has_intercept: bool
    terms: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]
    labels: tuple[str, ...]
    members: tuple[frozenset[str], ...]
    cautions: tuple[str, ...]


def sides(formula: str) -> tuple[Node | None, Node]:
    """Return the response (None in a one-sided formula) and the right-hand side."""
    node = parse(formula)
    while node.form == "group":
        node = node.children[0]
    if node.form == "unary" and node.value == "~":
        return None, node.children[0]
    if node.form != "chain" or node.labels[0] != "~":
        raise FormulaError(node.place.show("A formula needs a '~', as in 'y ~ x + z'."))
    if len(node.labels) > 1:
        raise FormulaError(node.children[2].place.show("A formula has only one '~'."))
    return node.children[0], node.children[1]


@lru_cache(maxsize=256)
def uses_dot(formula: str) -> bool:
    """Tell whether the terms depend on which columns the data have."""
    return "." in sides(formula)[1].names()


@lru_cache(maxsize=256)
def expand(formula: str, columns: tuple[str, ...] = ()) -> Terms:
    """Expand ``formula``, where ``.`` stands for the ``columns`` that are not in the response."""
    response, right = sides(formula)
    algebra = _Algebra(response, columns)
    found = algebra.encode(right, adding=True)
    if response is not None and 1 in found:
        del found[1]
        algebra.cautions.append(
            f"The response {response.text} also stands on the right-hand side, and was dropped."
        )
    variables = tuple(algebra.variables)
    terms, offsets = [], set()
    for bits in sorted(found, key=int.bit_count):
        term = _positions(bits)
        inside = [i for i in term if _is_offset(variables[i])]
        if inside and len(term) > 1:
            algebra.cautions.append(
                f"{variables[inside[0]].text} is part of an interaction. As in R, it counts as a "
                "plain offset, and the interaction was dropped."
            )
        offsets.update(inside)
        if not inside:
            terms.append(term)
    names = [[variables[i].text for i in term] for term in terms]
    return Terms(
        text=f"~{right.text}" if response is None else f"{response.text} ~ {right.text}",
        variables=variables,
        has_response=response is not None,
        has_intercept=algebra.intercept,
        terms=tuple(terms),
        offsets=tuple(sorted(offsets)),
        labels=tuple(":".join(term) for term in names),
        members=tuple(frozenset(term) for term in names),
        cautions=tuple(dict.fromkeys(algebra.cautions)),
    )


def _is_offset(node: Node) -> bool:
    return node.form == "call" and node.value in ("offset", "stats::offset")


def _positions(bits: int) -> tuple[int, ...]:
    positions = []
    while bits:
        lowest = bits & -bits
        positions.append(lowest.bit_length() - 1)
        bits ^= lowest
    return tuple(positions)


class _Algebra:
    def __init__(self, response: Node | None, columns: tuple[str, ...]) -> None:
        self.variables: list[Node] = []
        self.bits: dict[str, int] = {}
        self.intercept = True
        self.cautions: list[str] = []
        self.steps = 0
        taken = set() if response is None else set(response.names())
        self.others = [name for name in columns if name not in taken]
        if response is not None:
            self.variable(response)

    def variable(self, node: Node) -> int:
        if node.text not in self.bits:
            if len(self.variables) > 2 * MAX_DENSE_COLUMNS:
                self.refuse(node)
            self.bits[node.text] = 1 << len(self.variables)
            self.variables.append(node)
        return self.bits[node.text]

    def refuse(self, node: Node) -> NoReturn:
        raise FormulaError(
            node.place.show(
                f"The formula expands to too many terms: a design may have {MAX_DENSE_COLUMNS:,} "
                "columns. Lower the order of the interactions, or name fewer variables."
            )
        )

    def spend(self, steps: int, node: Node) -> None:
        # A step on a wide bit set costs more than one on a narrow one.
        self.steps += steps * (1 + len(self.variables) // 1000)
        if self.steps > _MAX_STEPS:
            self.refuse(node)

    def encode(self, node: Node, adding: bool) -> _TermSet:
        """Return the terms of ``node``; ``adding`` is false under an odd number of minus signs."""
        if node.form == "group":
            return self.encode(node.children[0], adding)
        if node.form == "constant":
            if node.value in (0, 1):
                self.intercept = adding == bool(node.value)
            elif node.text != "NULL":
                advice = "Write a column's name bare or in `backticks`, and arithmetic inside I()."
                raise FormulaError(node.place.show(f"{node.text[:40]} cannot be a term. {advice}"))
            return {}
        if node.form == "name" and node.value == ".":
            self.spend(len(self.others), node)
            if len(self.others) > MAX_DENSE_COLUMNS:
                self.refuse(node)
            return {self.variable(name_node(name, node.place)): None for name in self.others}
        if node.form == "unary" and node.value in ("+", "-"):
            inner = self.encode(node.children[0], adding == (node.value == "+"))
            return inner if node.value == "+" else {}
        if node.form == "chain" and node.labels[-1] in _OPERATORS:
            return self.chain(node, adding)
        if node.form == "chain" and node.labels[0] in ("|", "||"):
            first = node.children[0]
            if (first.children[0] if first.form == "chain" else first).text in ("0", "1"):
                raise FormulaError(
                    node.place.show(
                        "Random effects such as (1 | id) are not supported. For correlated rows, "
                        "leave the term out and give id= to gee or geeglm."
                    )
                )
        if _is_offset(node) and not adding and node.text not in self.bits:
            advice = "'-' removes a term. For a negative offset, write offset(-x)."
            raise FormulaError(node.place.show(f"There is no such offset to remove. {advice}"))
        return {self.variable(node): None}

    def chain(self, node: Node, adding: bool) -> _TermSet:
        # In `a %% 2 %in% b`, what comes before the model operator is one variable.
        start = max((i + 1 for i, op in enumerate(node.labels) if op not in _OPERATORS), default=0)
        left = self.encode(chain_node(node.children[: start + 1], node.labels[:start]), adding)
        for operator, operand in zip(node.labels[start:], node.children[start + 1 :], strict=True):
            if operator == "^":
                left = self.power(left, operand, node)
                continue
            right = self.encode(operand, adding != (operator == "-"))
            self.spend(len(right), node)
            if operator == "+":
                left.update(right)
            elif operator == "-":
                for term in right:
                    left.pop(term, None)
            else:
                left = self.combine(operator, left, right, node)
            if len(left) > MAX_DENSE_COLUMNS:
                self.refuse(node)
        return left

    def combine(self, operator: str, left: _TermSet, right: _TermSet, node: Node) -> _TermSet:
        self.spend(len(left), node)
        if bool(left) != bool(right) and (operator == ":" or not left):
            self.cautions.append(
                f"As in R, {node.text[:60]} adds no term to the model. "
                "For arithmetic, put it inside I()."
            )
            return {}
        if operator == ":":
            return self.products(left, right, node)
        if operator == "*":
            return left | right | self.products(left, right, node)
        if operator == "/":
            return left | self.products([reduce(or_, left, 0)], right, node)
        return self.products(left, {reduce(or_, right, 0): None}, node)

    def products(self, left: Iterable[int], right: _TermSet, node: Node) -> _TermSet:
        found: _TermSet = {}
        for first in left:
            self.spend(len(right), node)
            for second in right:
                found[first | second] = None
            if len(found) > MAX_DENSE_COLUMNS:
                self.refuse(node)
        return found

    def power(self, base: _TermSet, exponent: Node, node: Node) -> _TermSet:
        value = exponent.value
        if (
            exponent.form != "constant"
            or not isinstance(value, int | float)
            or not 1 <= value < 1e9
        ):
            raise FormulaError(
                exponent.place.show(
                    "In a formula, '^' takes a whole number: the highest order of interaction. "
                    "For a power of a variable, write I(x^0.5)."
                )
            )
        found = base
        for _ in range(int(value) - 1):
            before, found = found, self.products(base, found, node)
            if list(found) == list(before):
                break
        return found
