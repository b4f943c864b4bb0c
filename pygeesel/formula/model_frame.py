"""The variables of a fitted design as a data frame: R's ``model.frame``."""

from typing import Any

import pandas as pd

from pygeesel.formula.design import Design
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.formula.table import to_pandas
from pygeesel.formula.vector import Vector, drop_unused


def model_frame(design: Design) -> pd.DataFrame:
    """A variable of several columns, such as ``poly(x, 2)``, gets a suffix for each."""
    recipe: Any = design.spec.recipe
    evaluator, columns = Evaluator(design.data, recipe.env), dict[str, Any]()
    if isinstance(recipe, FormulaRecipe):
        nodes = recipe.terms.variables
        named = {str(n.value) if n.form == "name" else n.text: evaluator.evaluate(n) for n in nodes}
        in_formula = [
            named[nodes[i].text].take(design.rows).numbers() for i in recipe.terms.offsets
        ]
    else:
        named, in_formula = {name: evaluator.column(name) for name in recipe.memory.columns}, []
    for name, whole in named.items():
        vector = whole.take(design.rows)
        if vector.data.ndim == 1:
            is_factor = vector.kind == "factor"
            values = to_pandas(drop_unused(vector) if is_factor else vector)
            columns[name] = values.astype(bool) if vector.kind == "logical" else values
            continue
        for place, values in enumerate(vector.data.T):
            suffix = vector.names[place] if vector.names else place + 1
            columns[f"{name}.{suffix}" if vector.data.shape[1] > 1 else name] = values
    if design.weights is not None:
        columns["(weights)"] = design.weights
    if recipe.offset is not None and design.offset is not None:
        columns["(offset)"] = design.offset - sum(in_formula)
    for role, parts in design.extras.items():
        for part in parts:
            values = part.values
            if part.levels is not None:
                values = to_pandas(
                    Vector("text" if part.is_text else "factor", values, part.levels)
                )
            columns[f"({role})" if len(parts) == 1 else f"({role}: {part.name})"] = values
    return pd.DataFrame(columns, design.index.view(), copy=True)
