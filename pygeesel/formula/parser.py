"""Parse R expressions, with the precedence given in R's ``?Syntax``."""

import math
from collections.abc import Container
from functools import lru_cache
from typing import NoReturn

from pygeesel.errors import FormulaError
from pygeesel.formula.limits import MAX_NESTING
from pygeesel.formula.nodes import Node, Place, chain_node, name_node, spell_arguments
from pygeesel.formula.spelling import RESERVED, spell_name, spell_number, spell_string
from pygeesel.formula.tokens import Token, tokenize

TILDE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SPECIAL, COLON, SIGN, POWER = range(1, 12)

_BINARY = {
    "~": TILDE,
    **dict.fromkeys(("|", "||"), OR),
    **dict.fromkeys(("&", "&&"), AND),
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), COMPARISON),
    **dict.fromkeys("+-", SUM),
    **dict.fromkeys("*/", PRODUCT),
    ":": COLON,
    "^": POWER,
}
_UNARY = {"~": TILDE, "!": NOT, "+": SIGN, "-": SIGN}
_CONSTANTS: dict[str, bool | float | None] = {
    "TRUE": True,
    "FALSE": False,
    "Inf": math.inf,
    "NaN": math.nan,
    **dict.fromkeys(("NULL", "NA", "NA_integer_", "NA_real_", "NA_character_")),
}
_ADVICE = {
    "=": "Write '==' to compare, and '~' between the response and the terms.",
    "<-": "A formula cannot assign. To compare with a negative number, write '< -'.",
    "->": "A formula cannot assign.",
    "and": "R writes it as '&'.",
    "or": "R writes it as '|'.",
    "|>": "Write f(x) for x |> f().",
    "name": "Is an operator missing? A column name with spaces needs `backticks`.",
}
# A level of brackets may hold an operator or two; this also keeps within Python's stack.
_MAX_DEPTH = 2 * MAX_NESTING + 10


def precedence(operator: str) -> int:
    """Return how tightly a binary operator binds, or 0 if it is not one."""
    return SPECIAL if operator[0] == "%" else _BINARY.get(operator, 0)


@lru_cache(maxsize=256)
def parse(source: str) -> Node:
    """Return the syntax tree of one R expression."""
    parser = _Parser(source)
    if parser.token.kind == "end":
        raise FormulaError("The formula or expression is empty. Write it as in R: 'y ~ x + z'.")
    node = parser.expression(0)
    if parser.token.kind != "end":
        parser.unexpected()
    return node


def parse_argument(source: str, columns: Container[str]) -> Node:
    """Read ``weights`` or the like: any column's name, or an expression after an optional ``~``."""
    node = name_node(source) if source in columns else parse(source)
    return node.children[0] if node.form == "unary" and node.value == "~" else node


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.pending = tokenize(source)[::-1]
        self.token = self.pending.pop()
        self.nesting = 0
        self.depth = 0

    def take(self) -> Token:
        token = self.token
        if self.pending:
            self.token = self.pending.pop()
        return token

    def fail(self, token: Token, message: str) -> NoReturn:
        raise FormulaError(Place(self.source, token.start, token.end).show(message))

    def unexpected(self) -> NoReturn:
        token = self.token
        if token.kind == "end":
            self.fail(token, "The formula ends where a name or a value should follow.")
        advice = _ADVICE.get(token.text if token.text in ("and", "or") else token.kind, "")
        self.fail(token, f"Unexpected {token.text[:40]!r}. {advice}".strip())

    def close(self, opening: Token, bracket: str) -> int:
        if self.token.kind == "end":
            self.fail(opening, f"This {opening.text!r} is never closed.")
        if self.token.kind != bracket:
            self.unexpected()
        return self.take().end

    def deepen(self) -> None:
        self.depth += 1
        if self.nesting > MAX_NESTING or self.depth > _MAX_DEPTH:
            self.fail(
                self.token,
                f"The formula is nested too deeply: the limit is {MAX_NESTING} levels. "
                "Compute the inner part as a column first.",
            )

    def nested(self, weakest: int) -> Node:
        self.nesting += 1
        node = self.expression(weakest)
        self.nesting -= 1
        return node

    def expression(self, weakest: int) -> Node:
        """Parse operators that bind more tightly than ``weakest``."""
        depth = self.depth
        self.deepen()
        node = self.operand()
        while (level := precedence(self.token.kind)) > weakest:
            operands, operators = [node], list[str]()
            while precedence(self.token.kind) == level:
                if operators and level == COMPARISON:
                    self.fail(self.token, "Comparisons do not chain. Write 'a < x & x < b'.")
                operators.append(self.take().kind)
                operands.append(self.nested(SIGN) if level == POWER else self.expression(level))
            node = chain_node(operands, operators)
        self.depth = depth
        return node

    def operand(self) -> Node:
        token = self.token
        if token.kind in _UNARY:
            self.take()
            inner = self.nested(_UNARY[token.kind])
            place = Place(self.source, token.start, inner.place.end)
            return Node("unary", token.kind + inner.text, place, token.kind, (inner,))
        if token.kind == "(":
            self.take()
            inner = self.nested(0)
            place = Place(self.source, token.start, self.close(token, ")"))
            node = Node("group", f"({inner.text})", place, None, (inner,))
        else:
            node = self.atom()
        while self.token.kind in ("[", "[[", "$"):
            self.deepen()
            node = self.selection(node)
        if self.token.kind == "(":
            self.fail(self.token, "Unexpected '('. Only a function's name can be called.")
        return node

    def atom(self) -> Node:
        if self.token.kind not in ("number", "string", "name", "quoted"):
            self.unexpected()
        token = self.take()
        place = Place(self.source, token.start, token.end)
        if token.kind == "number":
            return _number(token.text, place)
        if token.kind == "string":
            return Node("constant", spell_string(token.text), place, token.text)
        if token.kind == "name" and token.text in RESERVED:
            if token.text not in _CONSTANTS:
                self.fail(
                    token,
                    f"{token.text!r} is a reserved word of R that a formula cannot use. Put a "
                    "column of that name in `backticks`; write conditions with ifelse().",
                )
            return Node("constant", token.text.partition("_")[0], place, _CONSTANTS[token.text])
        name, text = token.text, spell_name(token.text)
        if self.token.kind in ("::", ":::"):
            text += self.take().kind
            if self.token.kind not in ("name", "quoted"):
                self.unexpected()
            member = self.take()
            name, text = f"{name}::{member.text}", text + spell_name(member.text)
            if self.token.kind != "(":
                return Node("name", text, Place(self.source, token.start, member.end), name)
        if self.token.kind != "(":
            return name_node(name, place)
        opening = self.take()
        arguments, labels = self.arguments(")")
        place = Place(self.source, token.start, self.close(opening, ")"))
        text += f"({spell_arguments(arguments, labels)})"
        return Node("call", text, place, name, arguments, labels)

    def selection(self, node: Node) -> Node:
        opening = self.take()
        if opening.kind == "$":
            if self.token.kind not in ("name", "quoted", "string"):
                self.unexpected()
            member = self.take()
            spell = spell_string if member.kind == "string" else spell_name
            place = Place(self.source, node.place.start, member.end)
            return Node("member", f"{node.text}${spell(member.text)}", place, member.text, (node,))
        arguments, labels = self.arguments("]")
        for _ in opening.kind:
            end = self.close(opening, "]")
        inside = spell_arguments(arguments, labels)
        text = f"{node.text}{opening.kind}{inside}{']' * len(opening.kind)}"
        place = Place(self.source, node.place.start, end)
        return Node("index", text, place, "[", (node, *arguments), ("", *labels))

    def arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        arguments: list[Node] = []
        labels: list[str] = []
        while self.token.kind != "end" and (arguments or self.token.kind != closing):
            named = self.token.kind in ("name", "quoted", "string") and self.pending[-1].kind == "="
            labels.append(self.take().text if named else "")
            if named:
                self.take()
            if self.token.kind in (",", closing):
                place = Place(self.source, self.token.start, self.token.end)
                arguments.append(Node("empty", "", place))
            else:
                arguments.append(self.nested(0))
            if self.token.kind != ",":
                break
            self.take()
        return tuple(arguments), tuple(labels)


def _number(text: str, place: Place) -> Node:
    digits = text.removesuffix("L")
    try:
        value = float.fromhex(digits) if digits[:2] in ("0x", "0X") else float(digits)
    except OverflowError:
        value = math.inf
    if 2**53 <= value < 2**63 and digits.isdigit() and len(digits) < 20:
        # A double would also match the neighbours of such an id.
        return Node("constant", digits, place, int(digits))
    if text.endswith("L") and value.is_integer() and value < 2**31:
        return Node("constant", str(int(value)), place, int(value))
    return Node("constant", spell_number(value), place, value)
