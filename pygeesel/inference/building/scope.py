"""The terms that a model may gain or lose, and the models that they make on one set of rows."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Indices
from pygeesel.errors import DataError, FormulaError, listed, warn
from pygeesel.formula import Design, build_design
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.layout import Block, lay_out
from pygeesel.formula.parser import parse
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.formula.terms import Terms, expand
from pygeesel.formula.update import update_formula
from pygeesel.inference.fit import Fit, any_analysis
from pygeesel.inference.model import Model


class Term(NamedTuple):
    """``code`` brackets each variable, as one such as ``x > 0`` needs inside a formula."""

    label: str
    members: frozenset[str]
    code: str


def terms_of(formula: str) -> list[Term]:
    """Return a formula's terms, in R's order."""
    found = expand(formula)
    codes = (":".join(f"({found.variables[i].text})" for i in term) for term in found.terms)
    return list(map(Term, found.labels, found.members, codes))


def changed(formula: str, sign: str, *terms: Term) -> str:
    """Return the formula with the terms added or taken away, as R's ``update`` writes it."""
    return update_formula(formula, (), "~ ." + "".join(f" {sign} {term.code}" for term in terms))


def outside(terms: Iterable[Term], others: Iterable[Term]) -> list[Term]:
    """Return the terms that are not among the others."""
    known = {other.members for other in others}
    return [term for term in terms if term.members not in known]


def addable(formula: str, upper: Iterable[Term]) -> list[Term]:
    """Return the terms of ``upper`` that the formula lacks, and that wait for no other."""
    new = outside(upper, terms_of(formula))
    return [term for term in new if not any(other.members < term.members for other in new)]


def droppable(formula: str, lower: Iterable[Term]) -> list[Term]:
    """Return the terms that are not in ``lower``, nor inside another."""
    every = terms_of(formula)
    return [t for t in outside(every, lower) if not any(t.members < u.members for u in every)]


def is_formula_like(scope: Any) -> bool:
    """Tell a formula, or a fit that stands for its own, from a list of terms."""
    return isinstance(scope, Fit) or (isinstance(scope, str) and "~" in scope)


def read_terms(design: Design, scope: Any) -> list[Term]:
    """Read a formula, in which ``.`` is the design's; another fit; or one or more terms."""
    _recipe_of(design)
    if isinstance(scope, Fit):
        scope = any_analysis(scope).model.design.spec.written_out
    several = isinstance(scope, Iterable) and not isinstance(scope, str | Mapping)
    items = list(scope) if several else [scope]
    if not all(isinstance(item, str) and not (several and "~" in item) for item in items):
        raise DataError(
            "A scope is a formula such as '~ . + age', a list of terms, or a fit. step also takes "
            "both ends, as in {'lower': '~ trt', 'upper': '~ .^2'}."
        )
    own, terms = expand(design.spec.written_out), dict[frozenset[str], Term]()
    for item in items:
        formula = design.spec.updated(item if "~" in item else f"~ {item}")
        if offsets := sorted(_offsets(expand(formula)) - _offsets(own)):
            warn(f"An offset is not a term, so {offsets[0]} is left out. Add it with update().")
        terms |= {term.members: term for term in terms_of(formula)}
    return list(terms.values())


def _offsets(terms: Terms) -> set[str]:
    return {terms.variables[i].text for i in terms.offsets}


def _recipe_of(design: Design) -> FormulaRecipe:
    if not isinstance(design.spec.recipe, FormulaRecipe):
        raise FormulaError(
            "Terms cannot be added to or taken from a formulaic.Formula by R's rules. "
            "Refit with the formula as a string."
        )
    return design.spec.recipe


@dataclass(frozen=True, eq=False)
class Scope:
    """A fitted ``model``, the ``arguments`` of its call, and the widest ``formula`` to be tried."""

    model: Model
    arguments: Mapping[str, Any]
    formula: str

    @cached_property
    def _design(self) -> Design:
        design = self.model.design
        return design if self.formula == design.spec.written_out else self._built(self.formula)

    @property
    def rows(self) -> Indices:
        """The model's rows that are complete in every variable."""
        return self._design.rows

    @cached_property
    def widest(self) -> Model:
        """The model of every term. Its design serves each model that codes its terms alike."""
        return self.model if self._design is self.model.design else self._model(self._design)

    def model_of(self, formula: str) -> Model:
        """Return the model that a fit of ``formula`` would have, but for the order of columns."""
        terms, design = expand(formula), self.widest.design
        recipe = _recipe_of(design)
        known = {variable.name: variable for variable in recipe.variables.values()}
        variables = {i: known[terms.variables[i].text] for term in terms.terms for i in term}
        blocks = lay_out(terms, variables, len(design.x)).blocks
        numbers = [self._numbers.get(_coding_of(block, terms), -1) for block in blocks]
        if -1 in numbers:  # A factor's columns depend on which other terms the model has.
            return self._model(self._built(formula))
        return self.widest.with_columns(np.isin(design.assign, [0, *numbers]))

    def gaps(self, formula: str) -> dict[str, str]:
        """Map each variable with missing values that ``formula`` lacks to R's test for a value."""
        return dict(self._gaps({node.text for node in expand(formula).variables}))

    def subset_for(self, formula: str) -> dict[str, Any]:
        """Return the argument, if one is needed, that keeps a fit of ``formula`` to these rows.

        An expression, unlike positions, still holds if the fit is updated with other data.
        """
        tests, given = list(self.gaps(formula).values()), self.arguments.get("subset")
        if not tests:
            return {}
        if isinstance(given, str) and self._evaluator.evaluate(parse(given)).kind == "logical":
            tests.insert(0, f"({parse(given).text})")
        elif given is not None:
            return {"subset": self.rows}
        return {"subset": " & ".join(tests)}

    def lost_rows(self) -> str | None:
        """Return the warning for rows that the model has, and the scope cuts."""
        had, left = len(self.model.design.x), len(self.rows)
        if had == left:
            return None
        names = listed(list(self.gaps(self.model.design.spec.written_out)))
        return (
            f"The scope has missing values in {names}, so every model is fitted to the {left:,} "
            f"complete rows of the fit's {had:,}."
        )

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.model.design.data, self.arguments.get("env"))

    def _gaps(self, known: set[str]) -> Iterator[tuple[str, str]]:
        design = self.model.design
        if np.array_equal(self.rows, np.arange(len(design.data))):
            return
        for node in (*_recipe_of(design).terms.variables, *expand(self.formula).variables):
            if node.text not in known and (gaps := self._evaluator.evaluate(node).missing()).any():
                inside = node.text if gaps.ndim == 1 else f"rowSums({node.text})"
                yield node.text, f"!is.na({inside})"

    @cached_property
    def _numbers(self) -> dict[frozenset[tuple[str, int]], int]:
        recipe = _recipe_of(self.widest.design)
        blocks = enumerate(recipe.layout.blocks, start=1)
        return {_coding_of(block, recipe.terms): number for number, block in blocks}

    def _built(self, formula: str) -> Design:
        design, given = self.model.design, self.arguments
        is_whole = np.array_equal(design.rows, np.arange(len(design.data)))
        options: Any = {name: given.get(name) for name in ("contrasts", "env")}
        return build_design(
            formula, design.data, subset=None if is_whole else design.rows, **options
        )

    def _model(self, built: Design) -> Model:
        parts: Any = {name: getattr(built, name) for name in ("x", "names", "assign", "spec")}
        every = np.ones(len(built.names), bool)
        model = replace(self.model, design=replace(self.model.design, **parts), kept=every)
        return replace(model, kept=model.independent(every))


def _coding_of(block: Block, terms: Terms) -> frozenset[tuple[str, int]]:
    names = (terms.variables[i].text for i in block.variables)
    return frozenset(zip(names, block.widths, strict=True))
