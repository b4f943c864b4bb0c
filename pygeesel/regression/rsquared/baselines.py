"""The models that an R-squared is measured against: the null model, or a reduced one."""

from dataclasses import replace

import numpy as np

from pygeesel.errors import DataError
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.term_tests import require_same_data
from pygeesel.regression.analysis import GlmAnalysis, null_means
from pygeesel.regression.firth.analysis import Penalised
from pygeesel.regression.negative_binomial.analysis import NegativeBinomialAnalysis
from pygeesel.regression.rsquared.measures import Comparison, Means

_GLANCE = 256  # Rows that nearly always show that a model is not exact.


def compare(analysis: Analysis, reduced: Analysis | None, weighted: bool) -> Comparison:
    """Set a fit against the reduced model, or else against its null model."""
    if analysis.population is not analysis:
        raise DataError(
            "An R-squared of the observed rows would describe those who stayed, and this fit "
            "describes everyone. Compare its terms with anova or drop1."
        )
    model, weights = analysis.model, analysis.model.outcome.weights
    base = _null(analysis) if reduced is None else _means(_nested(analysis, reduced))
    counted = weights
    if not weighted and weights is not None:
        counted = None if weights.all() else (weights > 0).astype(float)
    if _is_exact(model.outcome.y, base.mu, weights):
        raise DataError(
            "The response does not vary, so there is nothing to explain. Check the rows used."
            if reduced is None
            else "The reduced model already fits exactly. Compare with a smaller one."
        )
    return Comparison(
        family=model.family,
        y=model.outcome.y,
        weights=weights,
        arc_weights=counted,
        n=model.nobs,
        full=_means(analysis),
        base=base,
        loglik=lambda: analysis.loglik if isinstance(analysis, GlmAnalysis) else np.nan,
    )


def _means(analysis: Analysis) -> Means:
    deviance = analysis.solution.deviance if isinstance(analysis, GlmAnalysis) else np.nan
    return Means(analysis.mu, analysis.model.df_residual, lambda: deviance)


def _null(analysis: Analysis) -> Means:
    model, glm = analysis.model, analysis if isinstance(analysis, GlmAnalysis) else None
    mu = analysis.null_mu if isinstance(analysis, GlmAnalysis | Penalised) else null_means(analysis)
    if not (model.design.spec.has_intercept or model.family.variance.valid_mu(mu)):
        raise DataError(
            "Without an intercept, the null model has no valid means under the "
            f"{model.family.link.name} link. Add an intercept, or give a model as reduced=."
        )
    return Means(mu, model.df_null, lambda: np.nan if glm is None else glm.null_deviance)


def _is_exact(y: np.ndarray, mu: np.ndarray, weights: np.ndarray | None) -> bool:
    for rows in (slice(_GLANCE), slice(None)):
        missed = np.abs(y[rows] - mu[rows]) > 1e-14 * np.abs(y[rows])
        if np.any(missed if weights is None else missed & (weights[rows] > 0)):
            return False
    return True


def _nested(analysis: Analysis, reduced: Analysis) -> Analysis:
    model, smaller = analysis.model, reduced.model
    require_same_data([model, smaller])
    has_theta = all(isinstance(each, NegativeBinomialAnalysis) for each in (analysis, reduced))
    if has_theta and smaller.family.link == model.family.link:
        # As in the null model, theta is the full model's, so that one variance measures both.
        reduced = analysis.refit(smaller := replace(smaller, family=model.family))
    kinds = GlmAnalysis, Penalised
    same_kind = all(isinstance(reduced, kind) == isinstance(analysis, kind) for kind in kinds)
    if smaller.family != model.family or not same_kind:
        raise DataError(
            "The reduced model must be of the same kind, family and link as the fit. Give it as "
            "a formula, such as reduced='. ~ . - x', or compare the two with rsq_table."
        )
    if model.restriction(smaller) is None:
        raise DataError(
            f"The reduced model, {smaller.design.spec.formula}, is not nested in "
            f"{model.design.spec.formula}. Give the larger model first, or compare the two with "
            "rsq_table."
        )
    return reduced
