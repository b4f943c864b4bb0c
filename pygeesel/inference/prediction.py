"""Predictions and their standard errors, as R's ``predict.glm`` makes them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.errors import warn
from pygeesel.families import Family
from pygeesel.formula import Design

_ESTIMABLE = 1e-6  # The relative gap from the training columns' linear relation; R's tolerance.
_BLOCK_ROWS = 16_384


class Prediction(NamedTuple):
    """What ``predict(se_fit=True)`` returns: R's ``fit``, ``se.fit`` and ``residual.scale``."""

    fit: Any
    se_fit: Any
    residual_scale: float


def linear_predictor(x: np.ndarray, beta: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
    """Return x beta + offset, with aliased coefficients left out."""
    eta = np.einsum("ij,j->i", x, np.nan_to_num(beta))  # BLAS's sums vary with its threads.
    return eta if offset is None else eta + offset


def predict_rows(
    x: np.ndarray,
    offset: np.ndarray | None,
    beta: np.ndarray,
    family: Family,
    response_scale: bool,
    covariance: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return predictions and, given a covariance, standard errors by the delta method."""
    eta = linear_predictor(x, beta, offset)
    errors = None if covariance is None else _standard_errors(x, ~np.isnan(beta), covariance)
    if not response_scale:
        return eta, errors
    with np.errstate(invalid="ignore", divide="ignore"):
        mu, slope = family.link.linkinv(eta), np.abs(family.link.mu_eta(eta))
    if not (family.link.valid_eta(eta) and family.variance.valid_mu(mu)):
        warn(
            f"Some predictions lie outside the range of the {family.name} family with the "
            f"{family.link.name} link. Check those rows of newdata, or use another link."
        )
    return mu, None if errors is None else errors * slope


def predict_terms(
    design: Design, x: np.ndarray, beta: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Return each term's share of the linear predictor, its errors, and the constant."""
    kept = ~np.isnan(beta)
    centre = design.x.mean(axis=0) if design.spec.has_intercept else np.zeros(len(beta))
    shares = np.zeros((len(x), len(design.spec.term_labels)))
    errors = None if covariance is None else np.zeros_like(shares)
    for term in range(shares.shape[1]):
        own = design.assign == term + 1
        block = x[:, own & kept] - centre[own & kept]
        shares[:, term] = block @ beta[own & kept]
        if errors is not None and covariance is not None:
            part = covariance[np.ix_(own[kept], own[kept])]
            errors[:, term] = _standard_errors(block, np.ones(len(part), dtype=bool), part)
    return shares, errors, float(centre[kept] @ beta[kept])


def _standard_errors(x: np.ndarray, kept: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    variances = np.empty(len(x))
    for start in range(0, len(x), _BLOCK_ROWS):
        block = x[start : start + _BLOCK_ROWS, kept]
        variances[start : start + _BLOCK_ROWS] = np.sum((block @ covariance) * block, axis=1)
    return np.sqrt(np.maximum(variances, 0))


def warn_if_not_estimable(
    trained: np.ndarray, x: np.ndarray, beta: np.ndarray, labels: pd.Index
) -> None:
    """Warn of rows whose prediction depends on which of the collinear columns was dropped."""
    kept = ~np.isnan(beta)
    scale = np.abs(trained).max(axis=0)
    scale[scale == 0] = 1
    trained, x = trained / scale, x / scale
    relation = np.linalg.lstsq(trained[:, kept], trained[:, ~kept], rcond=None)[0]
    gap = np.abs(x[:, kept] @ relation - x[:, ~kept]).max(axis=1)
    if (doubtful := gap > _ESTIMABLE * np.maximum(1, np.abs(x).max(axis=1))).any():
        warn(
            f"{doubtful.sum()} prediction(s), first in the row labelled "
            f"{labels[int(doubtful.argmax())]}, cannot be estimated from the data: they depend on "
            "a coefficient that is aliased and counts as 0. Drop the collinear term and refit."
        )
