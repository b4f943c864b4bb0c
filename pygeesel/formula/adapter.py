"""Everything that is asked of formulaic. No text of the user's is ever passed to it."""

from __future__ import annotations

import functools
import sys
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError


def orthogonal_polynomials(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    """Return R's ``poly`` basis. An empty ``state`` is filled from ``x``; a full one is used."""
    from formulaic.transforms import poly

    basis: Any = poly(x, degree, _state=state)
    return np.asarray(basis.__wrapped__)


def polynomial_state(centres: Floats, squared_norms: Floats) -> dict[str, Any]:
    """Return the ``state`` of the monic orthogonal polynomials with this recurrence."""
    return {"alpha": dict(enumerate(centres)), "norms2": dict(enumerate(squared_norms))}


def b_splines(x: Floats, knots: Floats, boundary: Floats, degree: int) -> Floats:
    """Return the complete B-spline basis, continued as polynomials beyond the boundary."""
    from formulaic.transforms import basis_spline

    columns = basis_spline(
        x,
        knots=knots.tolist(),
        degree=degree,
        include_intercept=True,
        lower_bound=boundary[0],
        upper_bound=boundary[1],
        extrapolation="extend",
        _state={},
    )
    return np.array(list(columns.values())).T


def standard_contrasts(name: str, count: int) -> Floats:
    """Return the sum or helmert contrasts of ``count`` levels."""
    from formulaic.transforms import contrasts

    scheme = contrasts.SumContrasts() if name == "sum" else contrasts.HelmertContrasts()
    return np.asarray(scheme.get_coding_matrix(list(range(count))), np.float64)


def is_formula(formula: object) -> bool:
    """Tell whether this is a ``formulaic.Formula``, without importing formulaic."""
    formulaic = sys.modules.get("formulaic")
    return formulaic is not None and isinstance(formula, formulaic.Formula)


def formula_sides(formula: Any) -> tuple[Any, Any]:
    """Return the two sides of a ``formulaic.Formula``; the left is None if it has none."""
    from formulaic import SimpleFormula

    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", formula)
    if not isinstance(right, SimpleFormula) or not isinstance(left, SimpleFormula | None):
        raise FormulaError("A formulaic.Formula with several parts ('|') cannot be fitted.")
    return left, right


class Columns(Protocol):
    """The data as formulaic reads them: a mapping whose values suit the factor in ``expr``."""

    expr: str
    index: pd.Index[Any]

    def settle(self, value: Any) -> Any:
        """Convert what a factor evaluated to."""


@functools.cache
def _materializer() -> Any:
    from formulaic.materializers import PandasMaterializer

    class Materializer(PandasMaterializer):
        """Tells the columns which factor reads them, and lets them convert its value."""

        INTERFACE_EXPLICIT_OVERRIDES = False

        @property
        def data_context(self) -> Any:
            return self.params["columns"]

        def _lookup(self, name: str) -> Any:
            self.data_context.expr = f"`{name}`"
            value, variables = super()._lookup(name)
            return self.data_context.settle(value), variables

        def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
            self.data_context.expr = expr
            value, variables = super()._evaluate(expr, metadata, spec)
            return self.data_context.settle(value), variables

    return Materializer


def materialize(
    side: Any, columns: Columns, context: dict[str, Any], dropped: set[int]
) -> tuple[pd.DataFrame, Any]:
    """Evaluate one side of a Formula, or a stored model spec, by formulaic's own rules.

    Rows in ``dropped`` and incomplete rows are left out. Returns the matrix and its model spec.
    """
    import warnings

    from formulaic.errors import DataMismatchWarning, FormulaicError

    materializer = _materializer()(pd.DataFrame(index=columns.index), context, columns=columns)
    try:
        with warnings.catch_warnings():
            # formulaic would code an unseen level as if it were the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = materializer.get_model_matrix(side, drop_rows=set(dropped))
    except DataMismatchWarning as mismatch:
        raise DataError(f"The new data have a level the fit has not seen. {mismatch}") from None
    except FormulaicError as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        raise FormulaError(f"formulaic cannot evaluate the formula: {error}") from error
    return matrix.__wrapped__, matrix.model_spec.update(materializer_params=None)
