"""What a fit was made from, as R expressions and the values that they read."""

import copy
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import PygeeselError
from pygeesel.formula import Design
from pygeesel.formula.arguments import (
    column_arguments,
    lists_columns,
    numeric_argument,
    subset_rows,
)
from pygeesel.formula.evaluate import Evaluator, is_smooth
from pygeesel.formula.functions import FUNCTIONS
from pygeesel.formula.nodes import Node
from pygeesel.formula.parser import parse_argument
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.formula.table import Table
from pygeesel.formula.terms import Terms, sides
from pygeesel.formula.vector import Vector, as_factor, as_printed, as_text, double, is_short
from pygeesel.inference.rscript import differences
from pygeesel.inference.rscript.differences import Difference
from pygeesel.inference.rscript.rds import Frame, Value, utf8
from pygeesel.inference.rscript.syntax import (
    PACKAGES,
    no_counterpart,
    r_expression,
    r_name,
    r_string,
)

# These treat a factor as they do its text, or need one.
_TAKE_FACTORS = {
    *("factor", "ordered", "as.factor", "as.ordered", "relevel", "droplevels", "addNA", "C"),
    *("interaction", "levels", "nlevels", "is.na", "as.character", "paste", "paste0", "ave"),
}
_MATCHES = {"==", "!=", "%in%"}
_READ_THE_CLOCK = {"format", "as.Date", "difftime", "factor", "as.factor", "as.character"}
_COMPARISONS = {"==", "!=", "<", ">", "<=", ">="}


class Inputs:
    """Writes a fit's formula and arguments in R, and gathers the data that they name.

    ``call`` holds each argument that was written, in a form that no release may change: records
    keep its hash.
    """

    def __init__(self, design: Design, env: Mapping[str, Any] | None) -> None:
        recipe = design.spec.recipe
        if not isinstance(recipe, FormulaRecipe):
            no_counterpart("a formulaic.Formula", "Write the formula as a string, in R's syntax.")
        self.design, self.recipe, self.table = design, recipe, design.data
        self.evaluator = Evaluator(self.table, {**(env or {}), **recipe.env})
        self.env = self.evaluator.memory.env  # The entries that have been used, as R vectors.
        self.env |= recipe.env
        self._refuse_functions()
        self.call: dict[str, Any] = {}
        self.arrays: dict[str, Vector] = {}
        self.packages: set[str] = set()
        self.differences: list[Difference] = []
        self.name = self.fresh("inputs")
        # For each name: the expressions that read it, each with the call that it stands in.
        self._uses: dict[str, list[tuple[Node, Node | None]]] = defaultdict(list)
        self._quoted: set[str] = set()

    def _refuse_functions(self) -> None:
        for name, value in self.env.items():
            if callable(value):
                no_counterpart(
                    f"the Python function env[{name!r}]", "Compute its result as a column."
                )

    def fresh(self, name: str) -> str:
        """Return a name for a variable of the script that no column or value hides."""
        while name in self.table or name in self.evaluator.env:
            name += "_"
        return name

    def formula(self, terms: Terms, role: str = "formula") -> str:
        """Write a formula, whose environment holds the values of ``env``."""
        for node in terms.variables:
            if terms is not self.recipe.terms:
                self.evaluator.evaluate(node)
            self._read(node)
        response, right = sides(terms.text)
        left = "" if response is None else r_expression(response)
        self.call[role] = [left, r_expression(right)]
        if "." in right.names():
            self.call[f"{role} columns"] = [r_expression(node) for node in terms.variables]
        if left and self.design.response.kind == "text":
            left = f"factor({left})"
            self.differences.append(differences.TEXT_RESPONSE)
        formula = f"{left} ~ {r_expression(right)}".lstrip()
        return f"with({self.name}$env, {formula})" if self.env else formula

    def within(self, expression: str) -> str:
        """Evaluate an expression among the columns."""
        if expression.startswith(f"{self.name}$"):
            return expression
        return f"with({f'c(d, {self.name}$env)' if self.env else 'd'}, {expression})"

    def array(self, role: str, vector: Vector) -> str:
        """Send values in the file, and return the expression that reads them."""
        self.arrays[role] = vector
        self.call[role] = _digest(vector)
        return f"{self.name}${r_name(role)}"

    def matrix(self, role: str, values: Any) -> str:
        return self.array(role, double(values))

    def numbers(self, role: str, spec: Any) -> str | None:
        """Write ``weights`` or ``offset``."""
        if spec is None:
            return None
        if not isinstance(spec, str):
            return self.array(role, numeric_argument(self.evaluator, spec, role)[1])
        code, value = self._expression(role, spec)
        if len(value) < len(self.table):
            return f"rep(as.numeric({code}), {len(self.table)})"
        return f"as.numeric({code})" if value.kind == "logical" or value.data.ndim > 1 else code

    def subset(self, spec: Any) -> str | None:
        if spec is None:
            return None
        if isinstance(spec, str):
            return self._expression("subset", spec)[0]
        return self.array("subset", Vector("integer", subset_rows(self.evaluator, spec)[0] + 1))

    def columns(self, role: str, spec: Any) -> list[str]:
        """Write ``id`` or ``waves``, as an expression for each column."""
        if spec is None:
            return []
        specs = list(spec) if lists_columns(spec, self.table) else [spec]
        codes: list[str] = []
        for each in specs:
            found = column_arguments(self.evaluator, each, role)
            for _, vector in found:
                label = f"{role}{len(codes) + 1 if codes else ''}"
                if role == "id" and _past_doubles(vector):
                    codes.append(self.array(label, as_text(vector)))
                elif isinstance(each, str) and len(found) == 1:
                    codes.append(self._expression(label, each)[0])
                else:
                    is_text = vector.kind == "text"
                    codes.append(self.array(label, as_factor(vector) if is_text else vector))
        return codes

    def contrasts(self, given: Any) -> str | None:
        """Write the list of the contrasts that R would not choose by itself."""
        entries: dict[str, str] = {}
        for i, variable in self.recipe.variables.items():
            node, contrast = self.recipe.terms.variables[i], variable.contrast
            if variable.levels is None or contrast is None:
                continue
            named = contrast.scheme if isinstance(contrast.scheme, str) else None
            if any(inner.form == "call" and inner.function == "C" for inner in node.walk()):
                if given is None:
                    continue
            elif named == ("poly" if self.evaluator.evaluate(node).ordered else "treatment"):
                continue
            key = r_string(str(node.value) if node.form == "name" else node.text)
            if named and contrast.width is None:
                entries[key] = r_string(f"contr.{named}")
                continue
            coding, role = contrast.coding(variable.levels, node.text), f"contrasts{i}"
            entries[key] = self.array(role, Vector("double", coding.dense(), names=coding.suffixes))
            # A computed matrix can differ between machines in its last bits.
            self.call[role] = [_digest(double(coding.dense().round(9))), coding.suffixes]
        if not entries:
            return None
        self.call["contrasts"] = {key: code.rpartition("$")[2] for key, code in entries.items()}
        return f"list({', '.join(f'{key} = {code}' for key, code in entries.items())})"

    def has_unused_levels(self) -> bool:
        """Tell whether a factor of the formula has a level that no row of the fit has."""
        return any(
            len(self.evaluator.evaluate(self.recipe.terms.variables[i]).levels) > len(v.levels)
            for i, v in self.recipe.variables.items()
            if v.levels is not None
        )

    def _expression(self, role: str, source: str) -> tuple[str, Vector]:
        node = parse_argument(source, self.table)
        value = self.evaluator.evaluate(node)
        self._read(node)
        self.call[role] = code = r_expression(node)
        return code, value

    def _read(self, whole: Node) -> None:
        self._refuse_functions()
        r_expression(whole)  # It refuses the functions that the table lacks.
        for node, parent in self._names(whole, None):
            self._uses[str(node.value)].append((whole, parent))
        if whole.form != "name" and any(name in self.table.notes for name in whole.names()):
            self._refuse_codes(whole)

    def _names(self, node: Node, parent: Node | None) -> Iterator[tuple[Node, Node | None]]:
        if node.form == "name":
            yield node, parent
        children = list(node.children)
        if node.form == "call":
            function = FUNCTIONS[name := node.function]
            self.packages |= {PACKAGES[name]} if name in PACKAGES else set()
            for target, child in zip(function.match(node.labels), node.children, strict=True):
                is_bare = child.form == "name" and child.value not in self.env
                if is_bare and target is not None and target == function.quoted:
                    self._quoted.add(str(child.value))
                    children.remove(child)
        for child in children:
            yield from self._names(child, parent if node.form == "group" else node)

    def _refuse_codes(self, node: Node) -> None:
        """A labelled column is a factor or its codes, as the use demands. In R it must be one."""
        plain = copy.copy(self.table)
        plain.notes = {}
        try:
            without = _digest(Evaluator(plain, self.env).evaluate(node))
        except PygeeselError:
            without = None
        if without != _digest(self.evaluator.evaluate(node)):
            no_counterpart(
                f"{node.text}, which reads the codes behind a file's value labels",
                "Write the labels in their place, or read the file with labels=False.",
            )

    @cached_property
    def values(self) -> dict[str, Value]:
        """What the file holds. Call it once every argument is written."""
        names = [name for name in self.table.names if name in self._uses]
        for name in self._quoted.intersection(names):
            no_counterpart(f"{name} as both a column and a function", "Rename the column.")
        columns = {name: self._for_r(name, self.table.vector(name)) for name in names}
        env = {name: self._from_env(name) for name in self._used_env()}
        return {"data": Frame(columns, len(self.table)), "env": env, **self.arrays}

    def _used_env(self) -> list[str]:
        return [name for name in self.env if name in self._uses and name not in self.table]

    def _members(self, name: str) -> dict[str, Vector]:
        """Return the columns that are taken from a data frame in ``env``."""
        parents = [parent for _, parent in self._uses[name] if parent is not None]
        taken = {str((p if p.form == "member" else p.children[-1]).value) for p in parents}
        return {column: self.env[name].vector(column) for column in sorted(taken)}

    def _from_env(self, name: str) -> Value:
        value = self.env[name]
        if isinstance(value, Table):
            return Frame(self._members(name), len(value))
        return self._for_r(name, value) if len(value) == len(self.table) else value

    def _for_r(self, name: str, vector: Vector) -> Vector:
        """Give a column the type in which R reads it as the fit did."""
        uses = self._uses[name]
        if vector.kind == "text" and all(_takes_factor(parent) for _, parent in uses):
            vector = as_factor(vector)
            predictors = {self.recipe.terms.variables[i] for i in self.recipe.variables}
            is_coded = any(
                whole in predictors and (parent is None or parent.form == "call")
                for whole, parent in uses
            )
            if is_coded and list(vector.levels) != sorted(vector.levels):
                self.differences.append(differences.TEXT_ORDER)
        elif is_short(vector.data) and not all(is_smooth(whole) for whole, _ in uses):
            return replace(vector, data=as_printed(vector.data))
        elif vector.kind == "date" and (vector.zone or np.nansum(vector.numbers() % 1)):
            return self._date_times(name, vector)
        return vector

    def _date_times(self, name: str, vector: Vector) -> Vector:
        by_clock = {_reads_the_clock(parent) for _, parent in self._uses[name]}
        if len(by_clock) == 2:
            no_counterpart(
                f"{name} as both a date-time and a number of days",
                "Compute the days as a column of their own.",
            )
        if True in by_clock:
            return replace(vector, zone=vector.zone or "UTC")
        if any(whole in self.recipe.terms.variables for whole, _ in self._uses[name]):
            self.differences.append(differences.DATE_TIMES)
        return replace(vector, zone=None)

    def zone(self) -> str | None:
        """Return the zone on whose clock R must read a time that is written as text."""
        data = self.values["data"]
        assert isinstance(data, Frame)
        return next((str(v.zone) for v in data.columns.values() if v.zone is not None), None)

    def hashes(self) -> dict[str, str]:
        """Return a hash of the data that were read, and one of the call."""
        data: dict[str, Any] = {
            name: _digest(self.table.vector(name)) for name in self._uses if name in self.table
        }
        for name in self._used_env():
            if isinstance(self.env[name], Table):
                data[name] = {key: _digest(v) for key, v in self._members(name).items()}
            else:
                data[name] = _digest(self.env[name])
        return {"data": hash_of(data), "call": hash_of(self.call)}


def hash_of(value: Mapping[str, Any]) -> str:
    """Return the SHA-256 of a value that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _digest(vector: Vector) -> str:
    """Hash what a column means, whatever type a library stored it in."""
    kind: list[Any] = [vector.kind in ("logical", "date") and vector.kind, vector.data.shape]
    if vector.is_coded:
        vector = as_factor(vector)
        kind += [vector.ordered, [utf8(level).hex() for level in vector.levels], vector.codes]
        values = vector.data.astype(np.float64)
    elif _past_doubles(vector):
        return _digest(as_text(vector))
    else:
        values = vector.numbers()
        if vector.zone is not None:  # Libraries name one zone in several ways.
            values = np.append(values, Vector("date", vector.clock()).numbers())
    missing = pd.isna(values)
    content = missing.tobytes() + (np.where(missing, 0, values) + 0.0).astype("<f8").tobytes()
    return hashlib.sha256(json.dumps([*kind, vector.names]).encode() + content).hexdigest()


def _past_doubles(vector: Vector) -> bool:
    return vector.kind == "integer" and bool((np.abs(vector.numbers()) >= 2**53).any())


def _takes_factor(parent: Node | None) -> bool:
    if parent is None or parent.form == "call":
        return parent is None or parent.function in _TAKE_FACTORS
    is_match = parent.form == "chain" and set(parent.labels) <= _MATCHES
    return is_match and len(list(parent.names())) == 1


def _reads_the_clock(parent: Node | None) -> bool:
    if parent is None or parent.form == "call":
        return parent is not None and parent.function in _READ_THE_CLOCK
    return parent.form == "chain" and parent.labels[0] in _COMPARISONS
