"""Code the categories and the visits, and refuse those that the model cannot have."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, listed, warn
from pygeesel.formula import Column, Design, build_design
from pygeesel.formula.collation import collation_key
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.nodes import Node
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.formula.spelling import spell_number
from pygeesel.formula.vector import Vector, read_number
from pygeesel.inference.categories.links import CategoryFamily
from pygeesel.inference.categories.model import CategoryModel, factor_layers
from pygeesel.inference.model import Model
from pygeesel.inference.outcome import Outcome
from pygeesel.marginal.grouping import Grouping, describe, group_rows, shown

_MOST_CATEGORIES, _MOST_SPELLED = 50, 500


@dataclass(frozen=True, eq=False)
class Visits:
    """The sorted rows, and a label for each visit. ``fault`` says why those cannot be used."""

    grouping: Grouping
    labels: list[str]
    fault: str | None = None
    doubt: str | None = None

    def check(self) -> None:
        """Refuse, or warn of, visits that a structure is about to rely on."""
        if self.fault:
            raise DataError(self.fault)
        if self.doubt:
            warn(self.doubt)


def read_design(formula: Any, given: Mapping[str, Any]) -> Design:
    """Build the design, with the id and the visits."""
    id, data = given["id"], given["data"]
    if id is None:
        raise DataError("id is missing. Name the column that says which cluster a row is in.")
    if isinstance(data, str) and hasattr(id, "columns"):
        raise DataError(f"id and data are swapped. Name them: id={data!r}, data=...")
    options: Any = {name: given.get(name) for name in ("offset", "subset", "contrasts", "env")}
    extras = {"id": id, "repeated": given["repeated"]}
    return build_design(formula, data, extras=extras, **options).expanded()


def read_model(design: Design, family: CategoryFamily) -> CategoryModel:
    """Code the response, and find the aliased columns."""
    if not design.spec.has_intercept or design.assign[0]:
        raise DataError(
            "The model needs its intercept, which becomes one for each category but the last. "
            "Take the '- 1' or '+ 0' out of the formula."
        )
    codes, levels = read_categories(design, family.is_ordinal)
    base = Model(design, Outcome(codes, None), family, np.ones(len(design.names), bool))
    model = CategoryModel.over(replace(base, kept=base.independent(base.kept)), levels)
    if clash := set(design.names) & {f"beta{j}0" for j in range(1, len(levels))}:
        raise DataError(f"{min(clash)} is the name of an intercept here. Rename that column.")
    if model.nobs <= model.rank:
        raise DataError(
            f"There are {model.nobs} rows for {model.rank} coefficients. Use fewer terms, or "
            "merge categories."
        )
    return model


def read_categories(design: Design, is_ordinal: bool) -> tuple[Floats, tuple[str, ...]]:
    """Return each row's category, counted from 0, and the names of those that occur."""
    response, name = design.response, design.response.name
    if response.kind == "matrix":
        raise DataError(f"The response {name} has counts. Give a row for each, with its category.")
    if response.levels is None:
        codes, count, levels = _numbered(response.values)
    else:
        codes, count, levels = response.values, len(response.levels), response.levels
    if count == 1:
        raise DataError(f"The response {name} is the same in every row used. Check the subset.")
    if count == 2:
        raise DataError(
            f"The response {name} has two categories in the rows used, and this model needs three "
            f"or more. Fit I({name} == {_literal(design, levels[1])}) with geeglm(family="
            "'binomial'), or with alr for an association by odds ratios."
        )
    if count > _MOST_CATEGORIES:
        raise DataError(
            f"The response {name} has {count:,} distinct values, and at most {_MOST_CATEGORIES} "
            "can be categories. Group them with cut(), or model their mean with geeglm."
        )
    if response.kind == "text" and is_ordinal:
        raise DataError(
            f"The response {name} is text, so its categories have no order. "
            f"{_state_the_order(name, levels)}"
        )
    if response.kind == "factor" and isinstance(recipe := design.spec.recipe, FormulaRecipe):
        layers = factor_layers(recipe.terms.variables[0])
        evaluate, name = Evaluator(design.data, recipe.env).evaluate, layers[-1].text
        if empty := [level for level in evaluate(layers[0]).levels if level not in levels]:
            warn(
                f"No row used has {name} = {listed(empty)}, so the model has only the other "
                f"{count} categories. As in R, the coefficients are numbered without the gap."
            )
        source = evaluate(layers[-1])
        if is_ordinal and not any(map(_gives_levels, layers)) and (how := _chance_order(source)):
            warn(
                f"The categories of {name} were taken in {how}: {listed(levels)}. If that is not "
                f"their order, the fit means nothing. {_state_the_order(name, source.levels)}"
            )
    return codes, levels


def _numbered(response: Floats) -> tuple[Floats, int, tuple[str, ...]]:
    """As in R's ``factor``, numbers that are written alike are one category: 0.3 and 0.1 * 3."""
    values, lowest = np.unique(response), dict[str, float]()
    for value in values[:_MOST_SPELLED].tolist():
        lowest.setdefault(spell_number(value), value)
    codes = np.searchsorted(list(lowest.values()), response, side="right") - 1.0
    return np.asarray(codes), len(lowest) + len(values[_MOST_SPELLED:]), tuple(lowest)


def _state_the_order(name: str, levels: tuple[str, ...]) -> str:
    return (
        f"List them from low to high, as in factor({name}, levels = "
        f"c({', '.join(map(repr, levels[:3]))}, ...)), or make the column an ordered "
        "pandas.Categorical. If they have no order, use nomLORgee."
    )


def _literal(design: Design, level: str) -> str:
    return level if design.response.levels is None else repr(level)


def _gives_levels(node: Node) -> bool:
    """Tell whether a call lays its levels out, as ``factor(y, levels =)`` and ``cut`` do."""
    if node.form != "call" or node.value == "relevel":
        return False
    if node.value not in ("factor", "ordered"):
        return node.value == "cut"
    unnamed = node.labels.count("") - ("x" not in node.labels)
    return unnamed > 0 or any(label.startswith("le") for label in node.labels)


def _chance_order(source: Vector) -> str | None:
    """Name the order of words that nobody seems to have put in order."""
    if not source.is_coded or source.ordered or source.codes or source.categories is not None:
        return None
    is_text = source.kind == "text"
    levels = sorted(source.levels, key=collation_key) if is_text else list(source.levels)
    numbers: list[Any] = list(map(read_number, levels))
    if None not in numbers and numbers == sorted(numbers):
        return None
    if levels in (sorted(levels), sorted(levels, key=collation_key)):
        return "alphabetical order"
    met = pd.unique(source.data[source.data >= 0])  # Arrow's dictionaries have this order.
    return "the order of their first rows" if (met == np.arange(len(met))).all() else None


def read_visits(design: Design) -> Visits:
    """Sort the rows by id and visit. As in multgee, a cluster's rows need not be neighbours."""
    ids, repeated = design.extras["id"], design.extras.get("repeated")
    if repeated is not None and len(repeated) > 1:
        raise DataError("repeated must be one column.")
    by_id = np.lexsort([column.values for column in ids[::-1]])
    extras = {"id": tuple(_taken(column, by_id) for column in ids)}
    if repeated is not None:
        extras["waves"] = (_taken(repeated[0], by_id),)
    inner = group_rows(replace(design, extras=extras), False, "rank", False)
    clusters, order = inner.clusters, by_id if inner.order is None else by_id[inner.order]
    is_sorted = (order[1:] > order[:-1]).all()
    grouping, fault, doubt = Grouping(clusters, None if is_sorted else order, ids), None, None
    if not clusters.n_pairs:
        doubt = "Every cluster has one row, so the association plays no part. Check id."
    if repeated is None or clusters.tie:
        labels = [str(visit + 1) for visit in range(clusters.n_visits)]
    else:
        examples = np.empty(clusters.n_visits, np.intp)
        examples[clusters.positions] = order
        labels = list(map(str, shown(repeated[0], examples)))
    if repeated is not None and clusters.tie:
        keys = np.lexsort([repeated[0].values[order], clusters.owners])
        same = (np.diff(clusters.owners) == 0) & ~np.diff(repeated[0].values[order[keys]]).astype(
            bool
        )
        row = int(order[keys[same.argmax()]])
        fault = (
            f"The cluster {describe(ids, row)} has the visit {describe(repeated, row)} twice. "
            "Remove the repeated row; or, if ids are reused across centres, give both columns: "
            "id=['centre', 'id']; or, if the rows have no visits, leave out repeated."
        )
    elif repeated is None and (np.diff(order)[clusters.followers - 1] > 1).any():
        doubt = (
            "Rows with the same id are not all next to each other, and a cluster's visits were "
            "taken to be its rows in their order. Name the column of the visits in repeated."
        )
    return Visits(grouping, labels, fault, doubt)


def _taken(column: Column, rows: np.ndarray) -> Column:
    """A declared visit that no row has does not count."""
    return replace(column, values=column.values[rows], places=None)
