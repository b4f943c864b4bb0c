"""A fitted negative binomial model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pygeesel.errors import DataError
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import analysis_of
from pygeesel.regression.negative_binomial import printing, term_tests
from pygeesel.regression.negative_binomial.analysis import NegativeBinomialAnalysis
from pygeesel.regression.result import GlmFit
from pygeesel.report.printout import AnovaTable


class NegativeBinomialFit(GlmFit):
    """What :func:`glm_nb` returns. It prints as MASS's object does, and has a glm's methods.

    The dispersion is 1, and ``aic`` and ``bic`` count theta. As in R, the covariances, the profile
    intervals and the tests of one model's terms hold theta at its estimate.
    """

    _analysis: NegativeBinomialAnalysis

    @property
    def theta(self) -> float:
        """The estimate of theta in the variance ``mu + mu^2/theta``; infinite for Poisson's."""
        return self._analysis.theta.value

    @property
    def se_theta(self) -> float:
        """Its standard error, from the observed information at the fitted means."""
        return self._analysis.theta.error

    @property
    def twologlik(self) -> float:
        """Twice the log-likelihood."""
        return 2 * self.loglik

    def summary(
        self,
        *,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
        dispersion: float | None = None,
        correlation: bool = False,
        show_residuals: bool = False,
    ) -> printing.NegativeBinomialSummary:
        """Return the summary of :meth:`GlmFit.summary`, followed by theta and the likelihood."""
        plain = super().summary(
            vcov=vcov,
            cluster=cluster,
            dispersion=dispersion,
            correlation=correlation,
            show_residuals=show_residuals,
        )
        return printing.NegativeBinomialSummary(**vars(plain))

    def anova(
        self, *others: GlmFit, test: str | None = "Chisq", dispersion: float | None = None
    ) -> AnovaTable:
        """Test the terms in turn at this theta, or compare fits, each at its own.

        Parameters
        ----------
        *others : NegativeBinomialFit
            Nested models of the same rows, in any order. They get likelihood ratio tests.
        test, dispersion
            For one model's terms, as in :meth:`GlmFit.anova`.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm_nb("y ~ lbase + trt", pg.datasets.epilepsy())
        >>> fit.anova(fit.update(". ~ lbase"))["Model"].tolist()
        ['lbase', 'lbase + trt']
        """
        term_tests.check_test(test)
        if not others:
            return super().anova(test=test, dispersion=dispersion)
        if test not in ("Chisq", "Chi", "LRT", None) or dispersion is not None:
            raise DataError(
                "Fits with their own thetas are compared by likelihood ratio alone. "
                "Leave out test and dispersion."
            )
        wanted = "anova compares this with other fits from glm_nb, not a {}. Or compare their aic."
        fits = [analysis_of(fit, NegativeBinomialAnalysis, wanted) for fit in (self, *others)]
        return term_tests.nested_table(fits)

    def drop1(
        self, scope: str | Sequence[str] | None = None, test: str | None = None, *, k: float = 2
    ) -> AnovaTable:
        """Return :meth:`GlmFit.drop1` at this theta, which the AIC column does not count."""
        term_tests.check_test(test)
        return term_tests.single_term_table(super().drop1(scope, test, k=k))
