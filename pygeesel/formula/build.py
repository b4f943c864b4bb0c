"""From a formula and data to a ``Design``: R's ``model.frame`` and ``model.matrix``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pygeesel.errors import DataError, FormulaError
from pygeesel.formula import adapter
from pygeesel.formula.arguments import require_rows
from pygeesel.formula.design import Design, DesignSpec, Response
from pygeesel.formula.environment import EnvTable, gathered
from pygeesel.formula.evaluate import Evaluator, Memory
from pygeesel.formula.fill import fill_matrix
from pygeesel.formula.frame import ModelFrame
from pygeesel.formula.functions.factors import MAKES_FACTOR
from pygeesel.formula.layout import Layout, lay_out
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.nodes import Node
from pygeesel.formula.notes import as_codes
from pygeesel.formula.predictors import ContrastChoices, fitted_predictor
from pygeesel.formula.recipe import FormulaRecipe, offset_terms
from pygeesel.formula.table import Table
from pygeesel.formula.terms import Terms, expand, uses_dot

NO_RESPONSE = Response("", "numeric", np.empty(0))


def build_design(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    extras: Mapping[str, Any] | None = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
    needs_response: bool = True,
) -> Design:
    """Evaluate ``formula`` on ``data`` as R's ``glm`` does.

    Variables are computed on all rows. Then ``subset`` is applied, rows with a missing value in
    anything used are dropped, and so are levels that no longer occur.

    ``weights``, ``offset``, ``subset`` and each value of ``extras`` are a column name, an R
    expression or an array; an extra may also be a list of these, or None. Unless
    ``needs_response``, the formula may be one-sided, and the response is then ``NO_RESPONSE``.
    """
    require_formula(formula)
    if data is None or isinstance(data, EnvTable):
        data = gathered(formula, env, data)
    table = data if isinstance(data, Table) else Table(data)
    if not len(table):
        raise DataError("The data have no rows." if table.names else "The data have no columns.")
    evaluator = Evaluator(table, env)
    if not isinstance(formula, str):
        from pygeesel.formula.native import native_design

        if contrasts is not None:
            raise DataError("A formulaic.Formula sets its contrasts itself, with C().")
        frame = ModelFrame(evaluator, weights, offset, subset, extras)
        response = None if needs_response else NO_RESPONSE
        return native_design(formula, frame, response)
    terms, columns = terms_of(formula, table, needs_response)
    # The layout checks too, but only after the terms are evaluated, which this many make slow.
    if len(table) * len(terms.terms) > 20_000_000 and subset is None:
        require_matrix(len(table), len(terms.terms), "The design", "Use fewer terms or rows.")
    return _from_terms(
        terms, columns, ModelFrame(evaluator, weights, offset, subset, extras), contrasts
    )


def require_formula(formula: Any) -> None:
    if not isinstance(formula, str) and not adapter.is_formula(formula):
        raise FormulaError(
            f"The formula must be a string such as 'y ~ x + z', not {type(formula).__name__}."
        )


def terms_of(formula: str, table: Table, needs_response: bool) -> tuple[Terms, tuple[str, ...]]:
    """Expand the formula. Also returns the columns that a ``.`` in it stands for."""
    columns = table.names if uses_dot(formula) else ()
    terms = expand(formula, columns)
    if needs_response and not terms.has_response:
        raise FormulaError(
            f"The formula needs a response before the '~', as in 'y {terms.text[:60]}'."
        )
    return terms, columns


def _from_terms(
    terms: Terms, columns: tuple[str, ...], frame: ModelFrame, contrasts: Any
) -> Design:
    spec, layout, response, values = specify(terms, columns, frame, contrasts)
    n_kept = len(frame.evaluator.table if frame.rows is None else frame.rows)
    x = fill_matrix(layout, values, frame.rows, n_kept)
    return frame.design(x, layout.names, layout.assign, response, spec)


def specify(
    terms: Terms,
    columns: tuple[str, ...],
    frame: ModelFrame,
    contrasts: Any,
    will_fill: bool = True,
) -> tuple[DesignSpec, Layout, Response, dict[int, Any]]:
    """Choose the rows, levels and columns. The last result is what ``fill_matrix`` takes."""
    evaluator, nodes = frame.evaluator, terms.variables
    n_rows = len(evaluator.table)
    evaluator.cautions += terms.cautions
    vectors = {
        i: require_rows(evaluator.evaluate(node), node.text, n_rows)
        for i, node in enumerate(nodes)
        if i not in terms.offsets
    }
    frame.offsets += offset_terms(terms, evaluator)
    predictors = {i for term in terms.terms for i in term}
    used = predictors | {0} if terms.has_response else predictors
    rows = frame.select(
        [(nodes[i].text, vector) for i, vector in vectors.items() if i in used],
        [(nodes[i].text, vector) for i, vector in vectors.items() if i not in used],
    )
    response = frame.response(nodes[0], vectors[0]) if terms.has_response else NO_RESPONSE
    choices = ContrastChoices(contrasts, evaluator, [nodes[i] for i in predictors])
    variables, values = {}, {}
    for i in sorted(predictors):
        variables[i], values[i] = fitted_predictor(
            nodes[i], vectors[i], rows, choices, evaluator.cautions
        )
    _note_codes(evaluator.memory, nodes, [nodes[i] for i in predictors if variables[i].levels])
    n_kept = n_rows if rows is None else len(rows)
    layout = lay_out(terms, variables, n_kept if will_fill else 1)
    recipe = FormulaRecipe(terms, columns, variables, layout, evaluator.memory, frame.fitted_offset)
    spec = DesignSpec(terms.text, terms.labels, terms.members, terms.has_intercept, recipe, columns)
    return spec, layout, response, values


def _note_codes(memory: Memory, nodes: Sequence[Node], factors: Sequence[Node]) -> None:
    """Find the labelled columns that no variable makes a factor of, or sets beside a label."""
    labelled = {name for name, column in memory.columns.items() if as_codes(column) is not column}
    for node in nodes if labelled else ():
        if node in factors or any(map(_reads_labels, node.walk())):
            labelled -= set(node.names())
    memory.as_numbers = labelled


def _reads_labels(node: Node) -> bool:
    if node.form == "call":
        return node.function in MAKES_FACTOR
    return node.form == "constant" and isinstance(node.value, str)
