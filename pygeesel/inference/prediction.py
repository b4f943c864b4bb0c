"""Predictions and their standard errors, as R's ``predict.glm`` makes them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, warn
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.model import Model

_ESTIMABLE = 1e-6  # The relative gap from the training columns' linear relation; R's tolerance.


class Prediction(NamedTuple):
    """What ``predict(se_fit=True)`` returns: R's ``fit``, ``se.fit`` and ``residual.scale``."""

    fit: Any
    se_fit: Any
    residual_scale: float


def predict(
    analysis: Analysis, newdata: Any, offset: Any, type: str, estimates: Estimates | None
) -> Any:
    """Return labelled predictions and, given ``estimates``, errors by the delta method."""
    design = analysis.model.design
    x, shift, rows, index = rows_to_predict(analysis.model, newdata, offset)

    def labelled(values: Floats) -> Any:
        full = np.full((len(index), *values.shape[1:]), np.nan)
        full[rows] = values
        if type != "terms":
            return pd.Series(full, index=index)
        return pd.DataFrame(full, index=index, columns=list(design.spec.term_labels))

    if type == "terms":
        values, errors, constant = _by_term(analysis, x, estimates)
        result = labelled(values)
        result.attrs["constant"] = constant
    else:
        values = analysis.predictor(x, shift)
        errors = np.empty(0) if estimates is None else estimates.errors(x, "predictions")
        if type == "response":
            values, slope = _means(analysis, values)
            errors = errors if estimates is None else errors * slope
        result = labelled(values)
    if estimates is None:
        return result
    return Prediction(result, labelled(errors), float(np.sqrt(analysis.dispersion)))


def rows_to_predict(
    model: Model, newdata: Any, offset: Any
) -> tuple[Floats, Floats | None, Indices, pd.Index]:
    """Return the design and offset of the complete rows, their places, and all rows' labels."""
    design = model.design
    if newdata is None:
        if offset is not None:
            raise DataError("offset goes with newdata. The fitted rows keep their own.")
        index = design.index.view()  # Renaming the result's index must not rename the fit's.
        return design.x, design.offset, np.arange(len(design.x)), index
    new = design.spec.apply(newdata, offset=offset)
    warn_if_not_estimable(new.x, model.not_estimable(), new.index[new.rows])
    return new.x, new.offset, new.rows, new.index


def _means(analysis: Analysis, eta: Floats) -> tuple[Floats, Floats]:
    family = analysis.model.family
    with np.errstate(invalid="ignore", divide="ignore"):
        mu, slope = family.link.linkinv(eta), np.abs(family.link.mu_eta(eta))
    if not (family.link.valid_eta(eta) and family.variance.valid_mu(mu)):
        warn(
            f"Some predictions lie outside the range of the {family.name} family with the "
            f"{family.link.name} link. Check those rows of newdata, or use another link."
        )
    return mu, slope


def _by_term(
    analysis: Analysis, x: Floats, estimates: Estimates | None
) -> tuple[Floats, Floats, float]:
    """Return each term's share of the linear predictor, its errors, and the constant."""
    design, kept, beta = analysis.model.design, analysis.model.kept, analysis.beta
    centre = design.x.mean(axis=0) if design.spec.has_intercept else np.zeros(len(beta))
    shares, errors = np.zeros((2, len(x), len(design.spec.term_labels)))
    for term, label in enumerate(design.spec.term_labels):
        own = kept & (design.assign == term + 1)
        if estimates is None and not isinstance(x, np.ndarray):
            shares[:, term] = x[:, own] @ beta[own] - centre[own] @ beta[own]
            continue
        block = x[:, own] - centre[own]
        shares[:, term] = block @ beta[own]
        if estimates is not None:
            errors[:, term] = estimates.errors(block, f"predictions of {label}", own)
    return shares, errors, float(centre[kept] @ beta[kept])


def warn_if_not_estimable(x: Floats, null: Floats, labels: pd.Index) -> None:
    """Warn of rows whose prediction depends on which of the collinear columns was dropped."""
    if not null.size:
        return
    doubtful = (np.abs(x @ null) > _ESTIMABLE * np.maximum(1, np.abs(x) @ np.abs(null))).any(axis=1)
    if doubtful.any():
        warn(
            f"{doubtful.sum()} prediction(s), first in the row labelled "
            f"{labels[int(doubtful.argmax())]}, cannot be estimated from the data: they depend on "
            "a coefficient that is aliased and counts as 0. Drop the collinear term and refit."
        )
