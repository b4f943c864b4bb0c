"""Predicted probabilities, and the other functions of a row's linear predictors."""

from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.prediction import Prediction, rows_to_predict

_TYPES = ("response", "cumulative", "class", "link")
_ALIASES = {"probs": "response", "prob": "response", "cum.prob": "cumulative"}
_BLOCK_ROWS = 16_384


def predict(
    model: CategoryModel,
    beta: Floats,
    newdata: Any,
    offset: Any,
    type: str,
    estimates: Estimates | None,
) -> Any:
    """Return labelled predictions and, given ``estimates``, errors by the delta method."""
    type = _read_type(model, type, estimates is not None)
    x, shift, rows, index = rows_to_predict(model.base, newdata, offset)
    eta = model.predictors(beta, x, shift)
    if type == "class":
        codes = np.full(len(index), -1)
        codes[rows] = model.family.curves(eta)[0].argmax(axis=0)
        dtype = pd.CategoricalDtype(list(model.levels), model.family.is_ordinal)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), index)
    labels = model.equation_labels if type == "link" else list(model.levels)
    sums = np.eye(len(labels))
    if type == "cumulative":
        sums, labels = np.tri(len(labels) - 1, len(labels)), labels[:-1]

    def labelled(values: Floats) -> pd.DataFrame:
        full = np.full((len(index), len(labels)), np.nan)
        full[rows] = values.T
        return pd.DataFrame(full, index, labels, copy=False)

    result = labelled(eta if type == "link" else sums @ model.family.curves(eta)[0])
    if estimates is None:
        return result
    errors = np.empty((len(labels), len(rows)))
    for first in range(0, len(rows), _BLOCK_ROWS):
        span = slice(first, first + _BLOCK_ROWS)
        slopes = sums
        if type != "link":
            slopes = np.tensordot(sums, model.family.jacobian(eta[:, span])[1], 1)
        gradient = np.vstack([model.layout.gradient(np.asarray(x[span]), own) for own in slopes])
        errors[:, span] = estimates.errors(gradient, "predictions").reshape(len(labels), -1)
    return Prediction(result, labelled(errors), 1.0)


def _read_type(model: CategoryModel, type: str, has_errors: bool) -> str:
    if type == "terms":
        raise DataError(
            "A row has several linear predictors, so it has no one share for each term. Use "
            "type='link', or model_matrix() with the coefficients."
        )
    type = choose("type of prediction", _ALIASES.get(str(type), type), _TYPES)
    if type == "cumulative" and not model.family.is_ordinal:
        raise DataError("Nominal categories have no order to cumulate in. Use type='response'.")
    if type == "class" and has_errors:
        raise DataError("A category has no standard error. Use type='response' with se_fit.")
    return type
