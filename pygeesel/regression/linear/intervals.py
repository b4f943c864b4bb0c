"""Confidence and prediction intervals, as R's ``predict.lm`` makes them."""

from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arguments import numeric_array
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, warn
from pygeesel.formula import build_design
from pygeesel.inference.covariance import Covariance, critical_value
from pygeesel.inference.prediction import Prediction
from pygeesel.regression.linear.analysis import LmAnalysis


def with_ends(found: Prediction, noise: Floats | float, level: float, df: Floats) -> pd.DataFrame:
    """Return R's three columns. ``noise`` is the variance of a new response about its mean."""
    half = critical_value(level, df) * np.sqrt(found.se_fit**2 + noise)
    return pd.DataFrame({"fit": found.fit, "lwr": found.fit - half, "upr": found.fit + half})


def degrees(lm: LmAnalysis, covariance: Covariance, newdata: Any, offset: Any) -> Floats:
    """Return the degrees of freedom of each row's mean, or one number that suits them all."""
    if isinstance(covariance.df, int | float):
        return np.array(covariance.df)
    if newdata is None:
        return covariance.degrees(lm.model.x @ covariance.root)
    new = lm.model.design.spec.apply(newdata, offset=offset)
    df = np.full(len(new.index), np.nan)
    df[new.rows] = covariance.degrees(new.x[:, lm.model.kept] @ covariance.root)
    return df


def new_variances(lm: LmAnalysis, newdata: Any, count: int, weights: Any, pred_var: Any) -> Floats:
    """Return the variance of each of ``count`` new responses."""
    if pred_var is not None:
        if weights is not None:
            raise DataError("pred_var is the variance that weights would give. Pass one of them.")
        return _per_row("pred_var", pred_var, lm, newdata, count)
    if weights is not None:
        weights = _per_row("weights", weights, lm, newdata, count)
    elif newdata is None:
        weights = lm.model.weights
    elif (lm.model.weights != 1).any():
        warn(
            "The fit has weights, and these prediction intervals are for a weight of 1. "
            "Give the new rows' weights with weights=."
        )
    with np.errstate(divide="ignore"):
        return lm.dispersion / (np.ones(count) if weights is None else weights)


def _per_row(name: str, given: Any, lm: LmAnalysis, newdata: Any, count: int) -> Floats:
    if isinstance(given, str) and newdata is None:
        given = lm.model.design.column(given, name).values
    elif isinstance(given, str):
        new = build_design("~ 1", newdata, offset=given, needs_response=False)
        given = np.full(count, np.nan)
        given[new.rows] = new.offset
    values = numeric_array(given, name)
    if values.shape not in ((), (1,), (count,)) or (values < 0).any():
        raise DataError(
            f"{name} must be one number, or one for each of the {count} rows, and not negative."
        )
    return values
