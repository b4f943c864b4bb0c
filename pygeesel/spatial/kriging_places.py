"""Read the rows to be kriged: their covariates, and their coordinates as the fit read its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.formula.arguments import Named, evaluate_argument, require_rows
from pygeesel.formula.design import NewDesign
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.recipe import issue
from pygeesel.formula.rows import require_finite
from pygeesel.formula.table import Table, as_table
from pygeesel.inference.estimability import Estimability
from pygeesel.inference.prediction import warn_if_not_estimable
from pygeesel.simulate.distances import check_coordinates
from pygeesel.spatial.analysis import SpatialAnalysis
from pygeesel.spatial.preparation import two_columns


class Places(NamedTuple):
    """``design`` has the complete rows. ``points`` has every row, and NaN where it has no place."""

    design: NewDesign
    points: Floats
    labels: list[str]


def read_places(
    analysis: SpatialAnalysis, arguments: Mapping[str, Any], newdata: Any, coords: Any, offset: Any
) -> Places:
    """Read ``newdata``, or take the fitted rows. ``arguments`` are those of the fit's call."""
    design = analysis.model.design
    if newdata is None:
        if coords is not None or offset is not None:
            raise DataError("coords and offset go with newdata. The fitted rows keep their own.")
        fitted = NewDesign(design.x, design.offset, np.arange(len(design.x)), design.index.view())
        return Places(fitted, analysis.points, [column.name for column in design.extras["coords"]])
    table = as_table(newdata)
    columns = _coordinates(design.data, arguments, table, coords)
    points = np.column_stack([vector.numbers() for _, vector in columns]).astype(float)
    unplaced = np.isnan(points).any(axis=1)
    points[unplaced] = 0  # A valid place, so that an error below counts the rows as the user does.
    points = check_coordinates(points, analysis.solution.likelihood.survey.sites.metric)
    points[unplaced] = np.nan
    new = design.spec.apply(table, offset=offset)
    if (lost := unplaced[new.rows]).any():
        shift = None if new.offset is None else new.offset[~lost]
        new = NewDesign(new.x[~lost], shift, new.rows[~lost], new.index)
    warn_if_not_estimable(new.x, Estimability.of(analysis.model), new.index[new.rows])
    return Places(new, points, [name for name, _ in columns])


def _coordinates(
    data: Table, arguments: Mapping[str, Any], table: Table, coords: Any
) -> list[Named]:
    fitted = two_columns(arguments.get("coords", ("x", "y")))
    if coords is None and not all(isinstance(spec, str) for spec in fitted):
        raise DataError(
            "The fit's coords were arrays, which new data cannot supply. Pass coords= for the new "
            "rows, in the same units."
        )
    columns = []
    for spec, own in zip(fitted if coords is None else two_columns(coords), fitted, strict=True):
        evaluator = Evaluator(table, arguments.get("env"))
        if isinstance(spec, str) and isinstance(own, str) and spec == own:
            # In "x - mean(x)", the mean must stay that of the survey.
            first = Evaluator(data, arguments.get("env"))
            evaluate_argument(first, spec, "coords")
            evaluator = Evaluator(table, memory=first.memory)
        name, vector = evaluate_argument(evaluator, spec, "coords")
        if vector.is_coded or vector.kind == "date" or vector.data.ndim != 1:
            raise DataError(f"The coordinate {name} must be one column of numbers.")
        require_rows(vector, f"coords ({name})", len(table))
        if len(table):
            require_finite(f"coords ({name})", vector, table.index, None)
        issue(evaluator.cautions)
        columns.append((name, vector))
    return columns
