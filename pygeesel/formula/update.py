"""Change a formula by another with dots in it, as R's ``update.formula`` does."""

from typing import Any

from pygeesel.errors import FormulaError
from pygeesel.formula.nodes import Node, chain_node, name_node
from pygeesel.formula.parser import COLON, parse, precedence
from pygeesel.formula.terms import Terms, expand, sides, uses_dot


def update_formula(old: str, columns: tuple[str, ...], change: str) -> str:
    """Return ``change`` with each ``.`` filled from that side of ``old``, in simplified form.

    ``columns`` are those that a ``.`` in ``old`` stands for.
    """
    old_response, old_right = sides(old)
    response, right = sides(change)
    if response is None:
        left = "" if old_response is None else old_response.text
    elif old_response is not None:
        left = _fill(response, old_response)
    elif "." in response.names():
        raise FormulaError(response.place.show("The formula has no response for '.' to stand for."))
    else:
        left = response.text
    if "." in old_right.names():
        old_right = parse(_right_side(expand(old, columns)))
    new = expand(f"{left} ~ {_fill(right, old_right)}")
    return f"{new.variables[0].text} ~ {_right_side(new)}" if left else f"~{_right_side(new)}"


def write_out(formula: str, columns: tuple[str, ...]) -> str:
    """Put the ``columns`` outside the response in place of ``.``, as R's ``terms`` does."""
    response, right = sides(formula)
    taken = set() if response is None else set(response.names())
    others = [name_node(name, right.place) for name in columns if name not in taken]
    if not others:
        return formula
    return formula[: right.place.start] + _fill(right, chain_node(others, "+" * (len(others) - 1)))


def _fill(node: Node, filling: Node) -> str:
    """Return the source of ``node`` with ``filling`` in place of every dot."""
    dots = []
    pending = [(node, False)]
    while pending:
        inner, in_operation = pending.pop()
        if inner.form == "name" and inner.value == ".":
            dots.append((inner.place.start, inner.place.end, in_operation))
        # A sum needs no brackets at the head of another.
        heads = inner.form == filling.form and inner.labels[:1] == filling.labels[:1] == ("+",)
        pending.extend(
            (child, inner.form in ("chain", "unary") and not (heads and i == 0))
            for i, child in enumerate(inner.children)
        )
    source, position, parts = node.place.source, node.place.start, []
    for start, end, in_operation in sorted(dots):
        bracket = in_operation and filling.form in ("chain", "unary")
        parts += [source[position:start], f"({filling.text})" if bracket else filling.text]
        position = end
        if len(parts) * len(filling.text) > 1_000_000:
            raise FormulaError(node.place.show("The updated formula is too long. Use fewer dots."))
    return "".join(parts) + source[position : node.place.end]


def _right_side(terms: Terms) -> str:
    def spell(position: int) -> str:
        node = terms.variables[position]
        loose = node.form == "chain" and precedence(node.labels[0]) < COLON
        return f"({node.text})" if loose or node.form == "unary" else node.text

    parts = [":".join(map(spell, term)) for term in terms.terms]
    parts += map(spell, terms.offsets)
    return (" + ".join(parts) or "1") + ("" if terms.has_intercept else " - 1")


def beside_response(formula: Any, main: Any, columns: tuple[str, ...]) -> Any:
    """Write out the dot of a second formula: the columns that are not in ``main``'s response."""
    if not isinstance(formula, str) or not uses_dot(formula):
        return formula
    response = sides(str(main))[0]
    taken = set(response.names()) if response else set()
    return write_out(formula, tuple(name for name in columns if name not in taken))
