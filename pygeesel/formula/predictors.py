"""Turn evaluated variables into predictors: numbers, or factors with their levels and contrasts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.arrays import Indices
from pygeesel.errors import DataError, FormulaError, unknown
from pygeesel.formula.contrasts import Contrast, numbered, scheme_name
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.layout import Variable
from pygeesel.formula.limits import MAX_COLUMNS, require_columns
from pygeesel.formula.nodes import Node
from pygeesel.formula.parser import parse
from pygeesel.formula.screening import screen_numbers, screen_spelling
from pygeesel.formula.spelling import spell_list
from pygeesel.formula.vector import Vector, as_factor, conform, drop_unused

_LOGICAL = ("FALSE", "TRUE")
_DEFAULTS = (Contrast("treatment"), Contrast("poly"))


class ContrastChoices:
    """The ``contrasts`` argument.

    A dict chooses for single factors. One name, or a pair as in R's ``options(contrasts=)``,
    replaces the defaults for unordered (and ordered) factors.
    """

    def __init__(self, given: Any, evaluator: Evaluator, nodes: list[Node]) -> None:
        self._evaluator = evaluator
        self._defaults = _DEFAULTS
        self._chosen: dict[str, Any] = {}
        if isinstance(given, Mapping):
            for key, choice in given.items():
                if (name := self._variable_named(str(key), nodes)) is not None:
                    self._chosen[name] = choice
        elif given is not None:
            names = [given] if isinstance(given, str) else given
            if not isinstance(names, list | tuple) or len(names) not in (1, 2):
                raise DataError(
                    "contrasts must be a dict, as in {'trt': 'contr.sum'}, or one name."
                )
            chosen = [Contrast(scheme_name(str(name))) for name in names]
            self._defaults = (chosen[0], chosen[1] if len(chosen) == 2 else _DEFAULTS[1])

    def _variable_named(self, key: str, nodes: list[Node]) -> str | None:
        """Find the variable meant. A column that the model does not use is passed over."""
        table = self._evaluator.table
        try:
            parsed = None if key in table else parse(key)
        except FormulaError:
            parsed = None
        for node in nodes:
            if (node.form == "name" and node.value == key) or (parsed and parsed.text == node.text):
                return node.text
        names = {key} if parsed is None else set(parsed.names())
        near = [node.text for node in nodes if key in node.names()]
        if near or not all(name in table for name in names):
            raise DataError(
                f"In contrasts: {unknown('factor', key, near or [n.text for n in nodes])}"
            )
        return None

    def names(self, name: str) -> bool:
        """Tell whether the variable ``name`` was given contrasts of its own."""
        return name in self._chosen

    def choose(self, name: str, factor: Vector) -> Contrast:
        """Return the contrast of one factor."""
        if name not in self._chosen:
            return factor.contrast or self._defaults[factor.ordered]
        choice = self._chosen[name]
        if isinstance(choice, str) and "(" not in choice:
            return Contrast(scheme_name(choice))
        labels = None
        if isinstance(choice, str):
            matrix = self._evaluator.evaluate(parse(choice))
        else:
            choice = choice(len(factor.levels)) if callable(choice) else choice
            matrix = to_vector(choice, f"The contrasts of {name}")
            if isinstance(choice, pd.DataFrame | pd.Series) and not isinstance(
                choice.index, pd.RangeIndex
            ):
                labels = tuple(map(str, choice.index))
        if matrix.is_coded:
            raise DataError(f"The contrasts of {name} must be a name or a matrix of numbers.")
        # As in R, a matrix keeps its columns, and a single vector is completed to a full set.
        is_matrix = matrix.data.ndim == 2 or (not isinstance(choice, str) and np.ndim(choice) == 2)
        return Contrast(
            matrix,
            width=matrix.data.size // max(len(matrix), 1) if is_matrix else None,
            row_labels=labels,
        )


def as_levels(node: Node, vector: Vector, rows: Indices | None, cautions: list[str]) -> Vector:
    """Make a factor of the text or factor in ``rows``, with only the levels that occur."""
    kept = drop_unused(vector.take(rows))
    if kept.kind == "text" and node.form == "name":
        cautions.append(screen_numbers(node.text, kept.levels) or "")
    if len(kept.levels) > MAX_COLUMNS + 1:
        advice = "Is it an id? Clusters go in id=, not in the formula."
        require_columns(len(kept.levels) - 1, MAX_COLUMNS, f"The factor {node.text}", advice)
    factor = as_factor(kept)
    cautions.append(screen_spelling(node.text, factor.levels) or "")
    return factor


def fitted_predictor(
    node: Node, vector: Vector, rows: Indices | None, choices: ContrastChoices, cautions: list[str]
) -> tuple[Variable, NDArray[Any]]:
    """Describe a predictor of the fit, and return its values as ``fill_matrix`` takes them."""
    name = node.text
    if vector.is_coded:
        factor = as_levels(node, vector, rows, cautions)
        if len(factor.levels) < 2:
            raise DataError(
                f"{name} has only one level in the rows used, {spell_list(factor.levels)}, so it "
                "has no effect to estimate. Remove it from the formula."
            )
        if vector.contrast and vector.contrast.stored_for not in (None, factor.levels):
            factor = replace(factor, contrast=None)
            if not choices.names(name):
                cautions.append(
                    f"The contrasts saved with {name} are for other levels than the rows used "
                    "have. As in R, it gets the default ones; contrasts= sets others."
                )
    elif vector.kind == "logical":
        factor = Vector("factor", _logical_codes(name, vector, rows), _LOGICAL)
    elif choices.names(name):
        raise DataError(f"contrasts names {name}, which is numeric. Use factor({name}) in both.")
    else:
        if vector.kind == "date" and (vector.take(rows).numbers() % 1).any():
            cautions.append(f"{name} has times of day. It is counted in days; R would use seconds.")
        values = _numbers(vector)
        if values.ndim == 1:
            return Variable(name), values
        if not values.shape[1]:
            raise DataError(f"{name} has no columns.")
        return Variable(name, vector.names or numbered(values.shape[1])), values
    return Variable(name, (), factor.levels, choices.choose(name, factor)), factor.data


def new_predictor(variable: Variable, vector: Vector, rows: Indices | None) -> NDArray[Any]:
    """Return the values of a predictor in new data, as ``fill_matrix`` takes them."""
    if variable.levels is not None:
        return conform(vector.take(rows), variable.levels, variable.name)
    if vector.is_coded or vector.data.size != len(vector) * len(variable.suffixes):
        raise DataError(f"{variable.name} does not have the type or width that it had in the fit.")
    return _numbers(vector)


def _logical_codes(name: str, vector: Vector, rows: Indices | None) -> Indices:
    if vector.data.size != len(vector):
        raise DataError(f"{name} is a logical matrix. Give its columns one by one.")
    return vector.flat().take(rows).data.astype(np.intp)


def _numbers(vector: Vector) -> NDArray[Any]:
    values = vector.numbers() if vector.kind == "date" else vector.data
    return values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
