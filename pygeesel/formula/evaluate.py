"""Evaluate a syntax tree against the data, the table of functions and the caller's ``env``.

Nothing else is in reach: no ``eval``, no attribute access and no search of Python's scopes.
"""

import copy
import math
import string
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from pygeesel.errors import DataError, FormulaError, nearest, unknown
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.environment import call_function, is_frame
from pygeesel.formula.functions import FUNCTIONS, Call
from pygeesel.formula.new_columns import as_fitted
from pygeesel.formula.nodes import Node
from pygeesel.formula.notes import as_arguments, as_codes, with_notes
from pygeesel.formula.spelling import spell_name
from pygeesel.formula.table import Table, as_table
from pygeesel.formula.unknown import unknown_function, unknown_name
from pygeesel.formula.vector import (
    NULL,
    Vector,
    as_printed,
    double,
    is_short,
    logical,
    text,
)

_PACKAGES = ("base", "stats", "splines", "splines2", "rms")
_CONSTANTS = {
    "pi": double(math.pi),
    "T": logical(True),
    "F": logical(False),
    "letters": text(string.ascii_lowercase),
    "LETTERS": text(string.ascii_uppercase),
}
# A change in the eighth digit of an argument stays that small in the value of these.
_SMOOTH = {
    *("+", "-", "*", "/", "^", "I", "c", "cbind", "offset", "as.numeric", "pmin", "pmax", "abs"),
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos", "plogis", "qlogis"),
    *("scale", "poly", "bs", "ns", "mean", "median", "sd", "IQR", "min", "max", "quantile"),
}
_NUMBERS = ("as.numeric", "as.double", "as.integer")
_COUNTS = (*_NUMBERS, "unclass", "difftime")


@dataclass(slots=True)
class Memory:
    """What evaluating on the data of the fit leaves behind for prediction.

    ``columns`` has each column that was read, without its rows, and ``env`` the entries used.
    By the text of the call, ``summaries`` has values such as ``mean(x)`` or ``x[1]``, and
    ``learned`` what functions keep for themselves: levels, knots and centres. A summary is kept
    apart for expressions that read float32 values as they print. ``as_numbers`` names the
    labelled columns that the terms use only for their codes.
    """

    n_rows: int
    columns: dict[str, Vector] = field(default_factory=dict)
    env: dict[str, Any] = field(default_factory=dict)
    summaries: dict[tuple[str, bool], Vector] = field(default_factory=dict)
    learned: dict[str, Any] = field(default_factory=dict)
    as_numbers: set[str] = field(default_factory=set)


class Evaluator:
    """Evaluates expressions on one table: to fit, or to predict if given the fit's ``memory``."""

    def __init__(
        self, table: Table, env: Mapping[str, Any] | None = None, memory: Memory | None = None
    ) -> None:
        if env is not None and not isinstance(env, Mapping):
            raise DataError(f"env must be a dict of names and values, not {type(env).__name__}.")
        self.table = table
        self.predicting = memory is not None
        self.memory = Memory(len(table)) if memory is None else memory
        self.env = (env or {}) if memory is None else memory.env
        self.cautions: list[str] = []
        self._columns: dict[str, Vector] = {}
        self._generated = [0.0]
        self._as_printed = self._beside_short = False

    def evaluate(self, node: Node) -> Vector:
        """Return the value of a whole expression."""
        if node.form == "name":
            return self._name(node)
        self._as_printed = not is_smooth(node)
        self._beside_short = self._as_printed and any(map(self.has_short, set(node.names())))
        try:
            with np.errstate(all="ignore"):
                return self._value(node)
        except RecursionError:
            raise FormulaError(node.place.show("This is nested too deeply to evaluate.")) from None

    def column(self, name: str) -> Vector:
        """Read a column of the table, in the type it had in the fit."""
        if name not in self._columns:
            vector = self.table.vector(name)
            if not self.predicting:
                if vector.kind == "factor" and name in self.table.notes:
                    vector = with_notes(vector, self.table.notes[name], name, self.cautions)
                levels = vector.levels if vector.kind == "factor" else ()
                empty = vector.take(np.empty(0, np.intp))
                self.memory.columns[name] = replace(empty, levels=levels)
            elif name in self.memory.as_numbers:
                if vector.is_coded:
                    vector = as_fitted(vector, self.memory.columns[name], name, self.cautions)
                vector = double(as_codes(vector).numbers())
            elif name in self.memory.columns:
                vector = as_fitted(vector, self.memory.columns[name], name, self.cautions)
            self._columns[name] = vector
        return self._columns[name]

    def has_short(self, name: str) -> bool:
        """Tell whether a column has short floats, or had them in the fit."""
        if name not in self.table or (self.predicting and name not in self.memory.columns):
            return False
        try:
            return is_short(self.column(name).data) or is_short(self.memory.columns[name].data)
        except DataError:  # It is raised again, with its place, if the name is read as a column.
            return False

    def _leaf(self, vector: Vector) -> Vector:
        """Read float32 values as they print, wherever the last digit can decide something."""
        # A threshold such as float(x.median()) must move with the column that it came from.
        copied = self._beside_short and vector.kind == "double"
        if copied or (self._as_printed and is_short(vector.data)):
            return replace(vector, data=as_printed(vector.data))
        return vector

    def _value(self, node: Node) -> Vector:
        match node.form:
            case "name":
                return self._leaf(self._name(node))
            case "constant":
                return self._leaf(_constant(node))
            case "group":
                return self._value(node.children[0])
            case "member":
                return self._member(node, str(node.value))
            case "chain":
                value = self._value(node.children[0])
                for operator, operand in zip(node.labels, node.children[1:], strict=True):
                    value = self._operate(node, operator, value, self._value(operand))
                return value
            case "unary":
                return self._operate(node, str(node.value), self._value(node.children[0]))
            case "index" if self._is_frame(node.children[0]):
                *rows, last = node.children[1:] or (node,)
                if (
                    not isinstance(last.value, str)
                    or last.form != "constant"
                    or any(r.text for r in rows)
                ):
                    _fail(node, "Only a column can be taken from a data frame here, as in d$x.")
                return self._member(node, last.value)
            case "empty":
                _fail(node, "An argument is empty.")
        if (key := (node.text, self._as_printed)) in self.memory.summaries:
            return self.memory.summaries[key]
        value = self._call(node)
        if not self.predicting and len(value) < self.memory.n_rows:
            self.memory.summaries[key] = value
        return value

    def _name(self, node: Node) -> Vector:
        name = str(node.value)
        if name in (self.memory.columns if self.predicting else self.table):
            if name not in self.table:
                close = nearest(name, self.table.names)
                advice = "" if close is None else f" The nearest is {close!r}."
                raise DataError(f"The new data lack the column {name!r}.{advice}")
            return self.column(name)
        if name in self.env and not callable(self.env[name]):
            return self._from_env(node, name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        _fail(node, unknown_name(name, self.table, self.env))

    def _from_env(self, node: Node, name: str) -> Vector:
        if name not in self.memory.env:
            self.memory.env[name] = copy.deepcopy(to_vector(self.env[name], f"env[{name!r}]"))
        value: Vector = self.memory.env[name]
        if not isinstance(value, Vector):
            _fail(node, f"{name} is a data frame. Take one of its columns, as in {name}$x.")
        if self.predicting and len(value) == self.memory.n_rows > 1:
            if name not in self.table:
                raise DataError(
                    f"{name} has a value per row, so the new data need a column {name!r}."
                )
            return as_fitted(self.table.vector(name), value, name, self.cautions)
        return value

    def _is_frame(self, node: Node) -> bool:
        held = (
            self.env.get(str(node.value))
            if node.form == "name" and node.value not in self.table
            else None
        )
        return is_frame(held)

    def _member(self, node: Node, column: str) -> Vector:
        owner = node.children[0]
        if not self._is_frame(owner):
            _fail(
                node,
                f"A formula cannot see the object {owner.text[:40]}. For a column of data=, write "
                f"just {spell_name(column)}. For another data frame, pass it in env=.",
            )
        name = str(owner.value)
        if self.predicting:
            _fail(node, f"New data cannot replace {node.text}. Fit with just {spell_name(column)}.")
        if not isinstance(self.memory.env.get(name), Table):
            self.memory.env[name] = as_table(self.env[name])
        frame: Table = self.memory.env[name]
        if column not in frame:
            _fail(node, unknown("column", column, frame.names))
        return self._leaf(frame.vector(column))

    def _site(self, node: Node) -> Call:
        learned, n_rows = self.memory.learned, self.memory.n_rows
        return Call(node.text, n_rows, learned, self.predicting, self.cautions, self._generated)

    def _operate(self, node: Node, operator: str, *operands: Vector) -> Vector:
        if operator not in FUNCTIONS:
            _fail(node, f"The operator {operator} cannot be used here.")
        try:
            value = FUNCTIONS[operator].run(
                self._site(node), *as_arguments(operator, operands, operands)
            )
        except (FormulaError, DataError) as error:
            raise type(error)(node.place.show(str(error))) from None
        return self._in_zone(node, value, operands)

    def _in_zone(self, node: Node, value: Vector, arguments: Iterable[Vector]) -> Vector:
        """Give a date that was computed from others their zone."""
        dated = [argument for argument in arguments if argument.kind == "date"]
        zones = [argument.zone for argument in dated]
        is_count = value.kind in ("double", "integer") and "units" not in node.labels
        is_count &= node.form == "chain" or node.value in _COUNTS
        if is_count and dated and not self.predicting and self._has_times(node):
            self.cautions.append(
                f"{node.text} counts times of day in days, where R would use seconds or a unit "
                'that depends on the data. Choose one, as in difftime(b, a, units = "hours").'
            )
        zone = next((zone for zone in zones if zone is not None), None)
        if None in zones and str(zone) not in ("None", "UTC") and not value.is_coded:
            self.cautions.append(
                f"{node.text} mixes times in {zone} with dates that have no time zone, which count "
                f'as UTC. For days on the local calendar, use as.Date(x, tz = "{zone}").'
            )
        return value if zone is None or value.kind != "date" else replace(value, zone=zone)

    def _has_times(self, node: Node) -> bool:
        """Tell whether R would hold one of its columns as times. A difference of days is days."""
        columns = [self.column(name) for name in set(node.names()) if name in self.table]
        return any(
            (column.zone is not None and node.value in _NUMBERS)
            or (Vector("date", column.clock()).numbers() % 1 > 0).any()
            for column in columns
            if column.kind == "date"
        )

    def _call(self, node: Node) -> Vector:
        name = str(node.value)
        if callable(self.env.get(name)):
            return self._call_env(node, name)
        package, _, short = name.rpartition("::")
        function = FUNCTIONS.get(short if package in _PACKAGES else name)
        if function is None or (node.form == "call" and not short[:1].isalpha()):
            _fail(node, unknown_function(name, self.env))
        try:
            targets = function.match(node.labels)
        except FormulaError as error:
            _fail(node, str(error))
        call, given, dots = self._site(node), {}, []
        for target, label, child in zip(targets, node.labels, node.children, strict=True):
            if target is None:
                dots.append(self._value(child))
                call.dots.append((label, child))
            elif target == function.quoted and child.form == "name" and child.value not in self.env:
                given[target], call.bare = text([str(child.value)]), True
            elif child.form != "empty":
                given[target] = self._value(self._past_text(short, child))
        beside = list(given.values())
        if short in ("factor", "ordered"):
            beside = [given[name] for name in ("levels", "exclude") if name in given]
            beside = [each for each in beside if not each.missing().all()]
        elif short == "ifelse" and "test" in given:
            given["test"], beside = (
                as_codes(given["test"]),
                [v for n, v in given.items() if n != "test"],
            )
        given = dict(zip(given, as_arguments(short, list(given.values()), beside), strict=True))
        dots = as_arguments(short, dots, beside)
        try:
            value = function.apply(call, given, dots)
        except (FormulaError, DataError) as error:
            raise type(error)(node.place.show(str(error))) from None
        if short != "as.Date":
            value = self._in_zone(node, value, [*given.values(), *dots])
        if function.summary:
            self.memory.summaries[node.text, self._as_printed] = value
        return value

    def _past_text(self, function: str, node: Node) -> Node:
        """``as.numeric(as.character(x))`` of a labelled column is its codes, as in R."""
        is_text = node.form == "call" and node.value == "as.character" and len(node.children) == 1
        if is_text and function in _NUMBERS and self._value(node.children[0]).codes:
            return node.children[0]
        return node

    def _call_env(self, node: Node, name: str) -> Vector:
        values = [self._value(child) for child in node.children]
        function = self.memory.env[name] = self.env[name]
        # Which arguments are single values is settled in the fit: new data may have one row.
        single = self._site(node).remember(lambda: [v.data.shape == (1,) for v in values])
        return call_function(node, function, values, single)


def _fail(node: Node, message: str) -> NoReturn:
    raise FormulaError(node.place.show(message)) from None


def is_smooth(node: Node) -> bool:
    """Tell whether an expression is one that the last digit of a float32 cannot decide."""
    for inner in node.walk():
        applied = inner.labels if inner.form == "chain" else (inner.function,)
        if inner.form in ("chain", "unary", "call") and not _SMOOTH.issuperset(applied):
            return False
    return True


def _constant(node: Node) -> Vector:
    value = node.value
    if value is None:
        return NULL if node.text == "NULL" else logical(math.nan)
    if isinstance(value, str):
        return text([value])
    if isinstance(value, bool):
        return logical(value)
    return Vector("integer" if isinstance(value, int) else "double", np.array([value]))
