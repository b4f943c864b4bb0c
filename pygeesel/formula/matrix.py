"""The public view of a design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.formula.build import NO_RESPONSE, build_design
from pygeesel.formula.design import Design
from pygeesel.habits import explained


@dataclass(frozen=True, eq=False, repr=False)
class ModelMatrix:
    """What :func:`model_matrix` returns.

    Attributes
    ----------
    matrix : pandas.DataFrame
        The design, under R's column names and the data's index.
    response : pandas.Series, pandas.DataFrame or None
        Numbers. A logical is 0 or 1. A factor is 0 at its first level and 1 at any other, as in
        the binomial family. Text stays text. ``cbind()`` gives two columns, and a one-sided
        formula None.
    offset : pandas.Series or None
        The sum of the ``offset()`` terms.
    rows : numpy.ndarray
        The positions in the data, from 0, of the rows kept.
    """

    matrix: pd.DataFrame
    response: pd.Series | pd.DataFrame | None
    offset: pd.Series | None
    rows: Indices

    def __repr__(self) -> str:
        return repr(self.matrix)

    def _repr_html_(self) -> str:
        return self.matrix.to_html(max_rows=20, max_cols=20, show_dimensions=True)


@explained
def model_matrix(
    formula: Any,
    data: Any = None,
    *,
    subset: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> ModelMatrix:
    """Build the design matrix of an R formula (Wilkinson and Rogers 1973).

    This is R's ``model.matrix`` on the model frame that ``glm`` makes: rows with a missing value
    are dropped, and then the levels that no longer occur.

    Parameters
    ----------
    formula : str or formulaic.Formula
        An R formula, with or without a response.
    data : data frame
        A pandas or polars frame, an Arrow table, or a dict of arrays.
    subset : str or array, optional
        The rows to use, as an R expression or a logical array.
    contrasts : dict or str, optional
        For each factor, a name such as ``"contr.sum"`` or a matrix with a row per level.
    env : dict, optional
        Values and Python functions that the formula may name.

    Returns
    -------
    ModelMatrix

    Examples
    --------
    >>> import pygeesel as pg
    >>> data = {"y": [3, 5, 4], "x": [1.0, 2.0, 3.0], "arm": ["b", "a", "b"]}
    >>> pg.model_matrix("y ~ I(x^2) + arm", data).matrix
       (Intercept)  I(x^2)  armb
    0          1.0     1.0   1.0
    1          1.0     4.0   0.0
    2          1.0     9.0   1.0
    """
    design = build_design(
        formula, data, subset=subset, contrasts=contrasts, env=env, needs_response=False
    )
    index = design.index
    return ModelMatrix(
        matrix=pd.DataFrame(np.asarray(design.x), index, pd.Index(design.names), copy=False),
        response=_response(design),
        offset=None if design.offset is None else pd.Series(design.offset, index, name="offset"),
        rows=design.rows,
    )


def _response(design: Design) -> pd.Series | pd.DataFrame | None:
    response, index = design.response, design.index
    if response is NO_RESPONSE:
        return None
    if response.kind == "matrix":
        return pd.DataFrame(response.values, index, pd.Index(["successes", "failures"]))
    values: Any = response.values
    if response.kind == "factor":
        values = values.clip(max=1)
    elif response.kind == "text":
        values = pd.Index(response.levels or ()).take(values.astype(int))
    return pd.Series(values, index, name=response.name)
