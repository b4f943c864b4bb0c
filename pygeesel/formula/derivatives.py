"""The derivative of an expression in one column, row by row.

Arithmetic and the common functions have exact rules, so that the terms of a raw polynomial cancel
as they should however far the origin is. Any other function is differenced.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.formula.evaluate import Evaluator, Memory
from pygeesel.formula.functions import FUNCTIONS
from pygeesel.formula.nodes import Node
from pygeesel.formula.table import Table
from pygeesel.formula.vector import Vector, dates, double

Columns = Mapping[str, Vector]

_EPS = float(np.finfo(float).eps)
_FIRST_STEP = 2.0**-12
_SHRINK = 8
_MOST_STEPS = 14
_SAME = ("I", "offset", "as.numeric", "as.double", "as.vector", "drop", "unname", "as.Date")
_STEPS = ("floor", "ceiling", "trunc", "round", "signif", "sign")
_CORNERS = ("abs", "pmin", "pmax", "ifelse")
# From the argument and the value.
_RULES: dict[str, Callable[[Floats, Floats], Any]] = {
    **dict.fromkeys(_SAME, lambda x, y: 1.0),
    "abs": lambda x, y: np.sign(x),
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: np.exp(x),
    "log": lambda x, y: 1 / x,
    "log2": lambda x, y: 1 / (x * np.log(2)),
    "log10": lambda x, y: 1 / (x * np.log(10)),
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: np.cos(x),
    "cos": lambda x, y: -np.sin(x),
    "plogis": lambda x, y: y / (1 + np.exp(x)),
    "qlogis": lambda x, y: 1 / (x * (1 - x)),
}
# The value, and its derivatives in the left and in the right operand.
_OPERATORS: dict[str, tuple[Callable[[Any, Any], Any], ...]] = {
    "+": (np.add, lambda a, b: 1.0, lambda a, b: 1.0),
    "-": (np.subtract, lambda a, b: 1.0, lambda a, b: -1.0),
    "*": (np.multiply, lambda a, b: b, lambda a, b: a),
    "/": (np.divide, lambda a, b: 1 / b, lambda a, b: -a / b / b),
    "^": (np.power, lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
    "%%": (np.mod, lambda a, b: 1.0, lambda a, b: -np.floor(a / b)),
}


def as_matrix(vector: Vector) -> Floats:
    """Return the numbers with two dimensions."""
    numbers = vector.numbers()
    return numbers if numbers.ndim == 2 else numbers[:, None]


def with_numbers(like: Vector, numbers: Floats) -> Vector:
    """Make numbers a column of that type; for dates they are days."""
    return replace(dates(numbers), zone=like.zone) if like.kind == "date" else double(numbers)


class _Recorder(Evaluator):
    """Keeps the value of each part. Those inside a summary of the fit are never reached."""

    def __init__(self, root: Node, columns: Columns, memory: Memory) -> None:
        super().__init__(Table(columns), memory=memory)
        self.parts: dict[Node, Vector] = {}
        self.parts[root] = self.evaluate(root)

    def _value(self, node: Node) -> Vector:
        self.parts[node] = super()._value(node)
        return self.parts[node]


class Differentiator:
    """Differentiates in the column ``name``, whose values in the fit have that centre and spread.

    ``has_corners`` becomes true once a derivative is met that may differ on the two sides of a
    value, and ``is_rough`` once differences have left fewer than seven digits.
    """

    def __init__(self, name: str, memory: Memory, scale: Callable[[], tuple[float, float]]) -> None:
        self.name, self.memory, self._scale = name, memory, scale
        self.has_corners = self.is_rough = False

    def of(self, root: Node, columns: Columns) -> Floats | None:
        """Return a column for each of the value's, or None if the value only moves in steps."""
        parts = _Recorder(root, columns, self.memory).parts

        def derive(node: Node) -> Floats | None:
            if node not in parts:
                return None
            if node.form == "name":
                return np.ones((1, 1)) if node.value == self.name else None
            inner = [derive(child) for child in node.children]
            if all(slope is None for slope in inner):
                return None
            function = node.function
            is_ours = not callable(self.memory.env.get(str(node.value)))
            if parts[node].kind not in ("double", "date") or (is_ours and function in _STEPS):
                self.has_corners = True
                return None
            self.has_corners |= function in _CORNERS
            if node.form == "chain" and node.labels[-1] == "%/%":
                return None
            exact = _by_rule(node, function, parts, inner) if is_ours else None
            if exact is not None:
                return exact
            return self.differenced(
                lambda moved: as_matrix(_Recorder(root, moved, self.memory).parts[node]), columns
            )

        slope = derive(root)
        if slope is None:
            return None
        return np.broadcast_to(slope, (len(slope), as_matrix(parts[root]).shape[1]))

    def beside(self, columns: Columns, side: int) -> Columns:
        """Move the column by just enough to leave a corner, to the left (-1) or right (1)."""
        column, spread = columns[self.name], self._scale()[1]
        x = column.numbers()
        nudge = 2.0**-36 * np.where(x == 0, spread, np.minimum(np.abs(x), spread))
        least = 2.0**-32 if column.kind == "date" else np.spacing(np.abs(x))
        return {**columns, self.name: with_numbers(column, x + side * np.maximum(nudge, least))}

    def differenced(self, function: Callable[[Columns], Floats], columns: Columns) -> Floats:
        """Extrapolate central differences, shrinking each row's step until they settle.

        A row where they never do, as at a jump, is NaN.
        """
        column, (centre, spread) = columns[self.name], self._scale()
        x = column.numbers()
        finest = np.fmax(np.spacing(np.abs(x)), 2.0**-34 if column.kind == "date" else 0)
        wanted = np.fmax(_FIRST_STEP * np.fmax(np.abs(x - centre), spread), _SHRINK**2 * finest)
        step = 2.0 ** np.floor(np.log2(wanted))

        def central(rows: Indices) -> tuple[Floats, Floats]:
            some = {name: vector.take(rows) for name, vector in columns.items()}
            ends = [with_numbers(column, x[rows] + side * step[rows]) for side in (-1, 1)]
            low, high = (function({**some, self.name: end}) for end in ends)
            left, right = map(as_matrix, ends)
            width = np.nan_to_num(right - left, nan=1.0)
            # Nothing is rounded in a constant, or in the column itself, which rcs begins with.
            is_exact = (high == low) | ((low == left) & (high == right))
            rounding = np.where(is_exact, 0, _EPS * (np.abs(high) + np.abs(low)))
            return (high - low) / width, rounding / width

        rows = np.arange(len(x))
        coarse = central(rows)[0]
        best, error = np.full(coarse.shape, np.nan), np.full(coarse.shape, np.inf)
        for _ in range(_MOST_STEPS):
            step[rows] /= _SHRINK
            # A step that left the function's domain has most likely crossed zero.
            lost = rows[~np.isfinite(coarse).all(axis=1) & (np.abs(x[rows]) > 0)]
            step[lost] = np.minimum(step[lost], _FIRST_STEP * np.abs(x[lost]))
            fine, rounding = central(rows)
            correction = (fine - coarse) / (_SHRINK**2 - 1)
            doubt = np.abs(correction) + rounding
            improves = doubt < error[rows]
            # Past the best step, rounding inside the function could pass for agreement.
            is_past = ~improves & (error[rows] < 1e-6 * np.abs(best[rows]))
            best[rows] = np.where(improves, fine + correction, best[rows])
            error[rows] = np.where(improves, doubt, error[rows])
            size = np.abs(fine).max(axis=1, keepdims=True)
            settled = is_past | (
                np.abs(correction) <= 1e-9 * np.abs(fine) + 1e-12 * size + rounding
            )
            goes_on = ~settled.all(axis=1) & (step[rows] >= _SHRINK * finest[rows])
            rows, coarse = rows[goes_on], fine[goes_on]
            if not len(rows):
                break
        size = np.nan_to_num(np.abs(best)).max(axis=1, keepdims=True)
        failed = ~(error <= 1e-3 * (size + np.median(size))).all(axis=1)
        best[failed] = np.nan
        self.is_rough |= bool(error[~failed].max(axis=1).sum() > 1e-7 * size[~failed].sum())
        return best


def _by_rule(
    node: Node, function: str, parts: Mapping[Node, Vector], inner: list[Floats | None]
) -> Floats | None:
    """Return the exact derivative from those of the children, or None if there is no rule."""
    if node.form == "group":
        return inner[0]
    if any(child not in parts or parts[child].is_coded for child in node.children):
        return None
    values, result = [as_matrix(parts[child]) for child in node.children], as_matrix(parts[node])
    slopes = [np.zeros((1, 1)) if slope is None else slope for slope in inner]
    if node.form == "unary":
        return -slopes[0] if function == "-" else slopes[0]
    if node.form == "chain":
        return _chain(node.labels, values, inner) if set(node.labels) <= set(_OPERATORS) else None
    if function in _RULES and len(values) == 1:
        return np.where(slopes[0] == 0, 0, slopes[0] * _RULES[function](values[0], result))
    if node.form != "call":
        return None
    targets = FUNCTIONS[function].match(node.labels)
    value, slope = dict(zip(targets, values, strict=True)), dict(zip(targets, slopes, strict=True))
    if function in ("pmin", "pmax") and not any(targets):
        return np.select([each == result for each in values], slopes, np.nan)
    if function == "ifelse":
        return np.where(value["test"] != 0, slope["yes"], slope["no"])
    is_single = "x" in value and sum(each.size > 1 for each in values) <= 1
    is_single &= sum(each is not None for each in inner) == 1
    if function == "log" and is_single and inner[targets.index("x")] is not None:
        return slope["x"] / (value["x"] * np.log(value["base"]))
    if function == "poly" and is_single and value.get("raw", np.zeros(1)).all():
        powers = np.arange(1, result.shape[1] + 1)
        if parts[node].names == tuple(map(str, powers)):  # Several variables have other names.
            return slope["x"] * powers * value["x"] ** (powers - 1)
    return None


def _chain(
    operators: tuple[str, ...], values: list[Floats], inner: list[Floats | None]
) -> Floats | None:
    left, slope = values[0], inner[0]
    for operator, right, its_slope in zip(operators, values[1:], inner[1:], strict=True):
        operate, *partials = _OPERATORS[operator]
        shares = [
            np.where(each == 0, 0, each * partial(left, right))
            for each, partial in zip((slope, its_slope), partials, strict=True)
            if each is not None
        ]
        left, slope = operate(left, right), sum(shares[1:], shares[0]) if shares else None
    return slope
