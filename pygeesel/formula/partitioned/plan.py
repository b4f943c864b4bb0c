"""Find what a model's expressions must learn from all rows, and refuse what they cannot."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from pygeesel.errors import FormulaError
from pygeesel.formula.arguments import evaluate_argument
from pygeesel.formula.evaluate import Evaluator, is_smooth
from pygeesel.formula.functions import FUNCTIONS
from pygeesel.formula.nodes import Node, Place, name_node
from pygeesel.formula.parser import parse
from pygeesel.formula.partitioned.evaluation import Inner
from pygeesel.formula.partitioned.refusals import WAY_OUT, RefusedData, RefusedFormula
from pygeesel.formula.partitioned.rules import REFUSED, RULES

_KEEPS_LABELS = ("factor", "ordered", "as.factor", "as.ordered", "droplevels")
_KEEPS_GAPS = ("scale", "poly", "spline", "rcs")


@dataclass(frozen=True, eq=False)
class Site:
    """A call on columns that must learn. Arguments come with their parameter, or "..."."""

    root: Node
    node: Node
    name: str
    learner: str
    rows: list[tuple[str, Inner]]
    constants: list[tuple[str, Inner]]
    after: list[Site]

    @property
    def key(self) -> tuple[str, bool]:
        return self.node.text, not is_smooth(self.root)


@dataclass(eq=False)
class Plan:
    """Gathers, root by root, the ``columns`` read and the ``sites`` that learn, innermost first.

    ``computed`` are the columns that some function reads. ``singles`` are the constants that must
    be one value, each with the sites it waits for. ``own`` has the calls of the user's functions,
    and ``tests`` the tests of equality.
    """

    evaluator: Evaluator
    columns: dict[str, None] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)
    sites: list[Site] = field(default_factory=list)
    singles: list[tuple[Inner, list[Site]]] = field(default_factory=list)
    own: list[Inner] = field(default_factory=list)
    tests: list[Inner] = field(default_factory=list)

    def argument(self, spec: Any, role: str) -> Node:
        """Parse ``weights``, ``id`` or the like."""
        if not isinstance(spec, str):
            raise RefusedData(
                f"With a Dask frame, {role} must be a column's name or an expression, not "
                f"{type(spec).__name__}. Add it as a column, as with data.assign()."
            )
        table = self.evaluator.table
        if spec in table:
            return name_node(spec, Place(spec, 0, len(spec)))
        try:
            node = parse(spec)
        except FormulaError:
            evaluate_argument(self.evaluator, spec, role)
            raise
        if node.form == "name":
            evaluate_argument(self.evaluator, spec, role)
        return node.children[0] if node.form == "unary" and node.value == "~" else node

    def add(self, root: Node, may_be_single: bool = False) -> list[Site]:
        """Plan an expression that has a value for each row. Returns the sites that it waits for."""
        try:
            by_row, sites = self.visit(root, root)
        except RecursionError:
            raise FormulaError(root.place.show("This is nested too deeply to evaluate.")) from None
        if not by_row and not may_be_single:
            _refuse(root, f"{root.text[:60]} is not made from the columns of the Dask frame.")
        if not by_row:
            self.singles.append((Inner(root, root), sites))
        return sites

    def add_variable(self, root: Node) -> tuple[list[Inner], bool, list[Site]]:
        """Plan a variable, and return what tells its missing rows and levels the soonest.

        That is ``x`` for ``factor(x)`` or ``ns(x, 3)``, which saves a pass. Also returns whether
        its values are taken as levels, and the sites that it waits for.
        """
        computed = set(self.computed)
        waits = self.add(root)
        nodes, as_levels = [root], False
        while len(nodes) == 1 and (site := next((s for s in waits if s.node is nodes[0]), None)):
            given = {name for name, _ in site.constants}
            is_plain = site.name in ("relevel", "C") or (site.name in _KEEPS_LABELS and not given)
            if is_plain and (as_levels or nodes[0] is root):
                as_levels = True
                self.sites.remove(site)  # It learns from the rows that show the levels.
            elif as_levels or site.learner not in _KEEPS_GAPS or "Boundary.knots" in given:
                break
            nodes, waits = [part.node for _, part in site.rows], site.after
        if as_levels and nodes[0].form == "name" and not waits:
            self.computed = computed
        return [Inner(root, node) for node in nodes], as_levels, waits

    def visit(self, root: Node, node: Node) -> tuple[bool, list[Site]]:
        """Tell whether ``node`` has a value for each row, and which sites it waits for."""
        if node.form in ("constant", "empty"):
            return False, []
        if node.form == "name":
            if (name := str(node.value)) not in self.evaluator.table:
                self.evaluator.evaluate(node)
                return False, []
            self.columns[name] = None
            if node is not root:
                self.computed.add(name)
            return True, []
        if node.form == "member":
            _refuse(node, f"{node.text[:60]} is not a column of the Dask frame.")
        if node.form in ("call", "index"):
            return self._call(root, node)
        found = [self.visit(root, child) for child in node.children]
        sites = [site for _, each in found for site in each]
        if not any(by_row for by_row, _ in found):
            return False, sites
        operators = {"chain": node.labels, "unary": (str(node.value),)}.get(node.form, ())
        for i, operator in enumerate(operators):
            if any(by_row for by_row, _ in found[: i + 2]) and operator not in RULES:
                _refuse_function(node, operator)
            if operator == "%in%" and found[i + 1][0]:
                _refuse(node, "On a Dask frame, the right side of %in% must not be a column.")
        for i, (child, (by_row, waits)) in enumerate(zip(node.children, found, strict=True)):
            if not by_row and not (i and operators[i - 1] == "%in%"):
                self.singles.append((Inner(root, child), waits))
        if {"==", "!="} & set(operators):
            self.tests.append(Inner(root, node))
        return True, sites

    def _call(self, root: Node, node: Node) -> tuple[bool, list[Site]]:
        if callable(function := self.evaluator.env.get(str(node.value))):
            return self._own(root, node, function)
        name = str(node.value).rpartition("::")[2]
        if name not in FUNCTIONS:
            self.evaluator.evaluate(node)
        try:
            targets = [target or "..." for target in FUNCTIONS[name].match(node.labels)]
        except FormulaError as error:
            raise FormulaError(node.place.show(str(error))) from None
        rows, constants = list[tuple[str, Inner]](), list[tuple[str, Inner]]()
        sites, waits = [], {}
        for target, child in zip(targets, node.children, strict=True):
            is_word = target == FUNCTIONS[name].quoted and child.form == "name"
            if child.form == "empty" or (is_word and child.value not in self.evaluator.env):
                continue
            by_row, waits[child] = self.visit(root, child)
            (rows if by_row else constants).append((target, Inner(root, child)))
            sites += waits[child]
        if not rows:
            return False, sites
        if (rule := RULES.get(name)) is None:
            _refuse_function(node, name)
        if name == "[" and (len(node.children) != 3 or node.children[1].form != "empty"):
            _refuse(node, f"{node.text[:60]} picks rows, which a partition cannot do alone.")
        for target, _ in rows:
            if target not in rule.rows:
                _refuse(node, f"On a Dask frame, {target!r} of {name} must not be a column.")
        for target, part in constants:
            if target in rule.rows and rule.learner not in ("statistic", "rcs"):
                self.singles.append((part, waits[part.node]))
        if rule.learner is not None:
            self.sites.append(Site(root, node, name, rule.learner, rows, constants, sites))
            sites = [self.sites[-1]]
        return not rule.summary, sites

    def _own(self, root: Node, node: Node, function: Any) -> tuple[bool, list[Site]]:
        name = str(node.value)
        self.evaluator.memory.env[name] = function
        found = {child: self.visit(root, child) for child in node.children}
        sites = [site for _, each in found.values() for site in each]
        if not any(by_row for by_row, _ in found.values()):
            return False, sites
        if isinstance(function, np.ufunc) and function.signature is None:
            self.singles += [(Inner(root, c), w) for c, (by_row, w) in found.items() if not by_row]
        elif getattr(function, "rowwise", False) is True:
            self.own.append(Inner(root, node))
        else:
            _refuse(
                node,
                f"{name} would see one partition at a time. If each row's value depends on that "
                f"row alone, say so with {name}.rowwise = True.",
            )
        parts = [(by_row, ("...", Inner(root, child))) for child, (by_row, _) in found.items()]
        rows, constants = ([p for by_row, p in parts if by_row == kind] for kind in (True, False))
        self.sites.append(Site(root, node, name, "own", rows, constants, sites))
        return True, [self.sites[-1]]


def _refuse_function(node: Node, name: str) -> NoReturn:
    reason = REFUSED.get(name, "is not known to treat each row alone")
    _refuse(node, f"{name!r} {reason}, so it cannot be applied to a Dask frame's columns.")


def _refuse(node: Node, cause: str) -> NoReturn:
    raise RefusedFormula(node.place.show(f"{cause} {WAY_OUT}"))
