"""The models that an R-squared is measured against: the null model, or a reduced one."""

import numpy as np

from pygeesel.errors import DataError, FitError
from pygeesel.inference import Fit
from pygeesel.inference.term_tests import require_same_data
from pygeesel.regression.result import GlmFit
from pygeesel.regression.rsquared.measures import Comparison, Means
from pygeesel.regression.solver import fit_irls
from pygeesel.runtime import serial_blas

_GLANCE = 256  # Rows that nearly always show that a model is not exact.


def compare(fit: Fit, reduced: Fit | str | None, weighted: bool) -> Comparison:
    """Set a fit against the reduced model, or else against its null model."""
    weights = fit._outcome.weights
    base = _null_means(fit) if reduced is None else _means(_nested(fit, reduced))
    counted = weights
    if not weighted and weights is not None:
        counted = None if weights.all() else (weights > 0).astype(float)
    if _is_exact(fit._outcome.y, base.mu, weights):
        raise DataError(
            "The response does not vary, so there is nothing to explain. Check the rows used."
            if reduced is None
            else "The reduced model already fits exactly. Compare with a smaller one."
        )
    return Comparison(
        family=fit.family,
        y=fit._outcome.y,
        weights=weights,
        arc_weights=counted,
        n=fit.nobs,
        full=_means(fit),
        base=base,
        loglik=lambda: fit.loglik if isinstance(fit, GlmFit) else np.nan,
    )


def _means(fit: Fit) -> Means:
    return Means(
        fit._mu,
        fit.nobs - int(fit._kept.sum()),
        lambda: fit.deviance if isinstance(fit, GlmFit) else np.nan,
    )


def _null_means(fit: Fit) -> Means:
    """R's null model: the weights, the offset, and the intercept if the fit has one."""
    return Means(
        _null_mu(fit),
        fit.nobs - fit._design.spec.has_intercept,
        lambda: fit.null_deviance if isinstance(fit, GlmFit) else np.nan,
    )


def _null_mu(fit: Fit) -> np.ndarray:
    y, weights, offset = fit._outcome.y, fit._outcome.weights, fit._design.offset
    if not fit._design.spec.has_intercept:
        with np.errstate(divide="ignore", invalid="ignore"):
            mu = fit.family.link.linkinv(np.zeros(len(y)) if offset is None else offset)
        if not fit.family.variance.valid_mu(mu):
            raise DataError(
                "Without an intercept, the null model has no valid means under the "
                f"{fit.family.link.name} link. Add an intercept, or give a model as reduced=."
            )
        return mu
    if offset is None:
        return np.full(len(y), np.average(y, weights=weights))
    if isinstance(fit, GlmFit):
        return fit._null_solution.mu
    ones = np.ones((len(y), 1))
    null = fit_irls(ones, y, fit.family, weights=weights, offset=offset, eta_start=fit._eta)
    if not null.converged:
        raise FitError("The null model with this offset did not converge. Give one as reduced=.")
    return null.mu


def _is_exact(y: np.ndarray, mu: np.ndarray, weights: np.ndarray | None) -> bool:
    for rows in (slice(_GLANCE), slice(None)):
        missed = np.abs(y[rows] - mu[rows]) > 1e-14 * np.abs(y[rows])
        if np.any(missed if weights is None else missed & (weights[rows] > 0)):
            return False
    return True


def _nested(fit: Fit, reduced: Fit | str) -> Fit:
    smaller = fit.update(reduced) if isinstance(reduced, str) else reduced
    require_same_data([fit, smaller])
    if smaller.family != fit.family or isinstance(smaller, GlmFit) != isinstance(fit, GlmFit):
        raise DataError(
            "The reduced model must be of the same kind, family and link as the fit. Give it as "
            "a formula, such as reduced='. ~ . - x', or compare the two with rsq_table."
        )
    if not _spans(fit, smaller):
        raise DataError(
            f"The reduced model, {smaller.formula}, is not nested in {fit.formula}. "
            "Give the larger model first, or compare the two with rsq_table."
        )
    return smaller


def _spans(fit: Fit, smaller: Fit) -> bool:
    """Tell whether the fit's linear predictors include all those of the smaller model."""
    ours, theirs = fit._design, smaller._design
    places = {name: place for place, name in enumerate(ours.names)}
    extra = [
        column
        for name, column in zip(theirs.names, theirs.x.T, strict=True)
        if name not in places or not np.array_equal(column, ours.x[:, places[name]])
    ]
    shift = sum(sign * d.offset for sign, d in ((1, ours), (-1, theirs)) if d.offset is not None)
    if np.any(shift):
        extra.append(np.asarray(shift))
    if not extra:
        return True
    used = fit._weights > 0
    targets = np.column_stack(extra)[used]
    with serial_blas():
        basis = np.linalg.qr(ours.x[used][:, fit._kept])[0]
        missed = targets - basis @ (basis.T @ targets)
    return bool(np.all(np.linalg.norm(missed, axis=0) <= 1e-7 * np.linalg.norm(targets, axis=0)))
