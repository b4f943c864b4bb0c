"""A fitted negative binomial model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from pygeesel.errors import DataError
from pygeesel.inference.building.criteria import Criterion
from pygeesel.inference.building.partial import read_type
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import analysis_of
from pygeesel.regression.negative_binomial import printing, term_tests
from pygeesel.regression.negative_binomial.analysis import NegativeBinomialAnalysis
from pygeesel.regression.negative_binomial.stepwise import NegativeBinomialAic
from pygeesel.regression.result import GlmFit
from pygeesel.regression.term_tests import addition_table
from pygeesel.report.printout import AnovaTable


class NegativeBinomialFit(GlmFit):
    """What :func:`glm_nb` returns. It prints as MASS's object does, and has a glm's methods.

    The dispersion is 1, and ``aic`` and ``bic`` count theta. As in R, the covariances, the profile
    intervals and the tests of one model's terms hold theta at its estimate.
    """

    _analysis: NegativeBinomialAnalysis
    _criteria: ClassVar[Mapping[str, type[Criterion[Any]]]] = {"AIC": NegativeBinomialAic}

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
        self,
        *others: GlmFit,
        test: str | None = None,
        dispersion: float | None = None,
        type: int | str = 1,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> AnovaTable:
        """Test the terms in turn at this theta, or compare fits, each at its own.

        Parameters
        ----------
        *others : NegativeBinomialFit
            Nested models of the same rows, in any order. They get likelihood ratio tests.
        test, dispersion, type, vcov, cluster
            For one model's terms, as in :meth:`GlmFit.anova`; type 1 defaults to ``"Chisq"``.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm_nb("y ~ lbase + trt", pg.datasets.epilepsy())
        >>> fit.anova(fit.update(". ~ lbase"))["Model"].tolist()
        ['lbase', 'lbase + trt']
        """
        term_tests.check_test(test)
        if read_type(type, bool(others)) > 1 or vcov is not None or cluster is not None:
            return super().anova(
                test=test, dispersion=dispersion, type=type, vcov=vcov, cluster=cluster
            )
        if not others:
            return super().anova(test=test or "Chisq", dispersion=dispersion)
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

    def add1(self, scope: Any, test: str | None = None, *, k: float = 2) -> AnovaTable:
        """Return :meth:`GlmFit.add1` at this theta, which the AIC column does not count."""
        term_tests.check_test(test)
        base: Any
        base, steps = self._additions(scope)
        # R fits this model again at its theta, and the score test's fifth digit depends on that.
        base = base.refit(base.model)
        steps = (replace(step, full=base) for step in steps)
        return term_tests.single_term_table(addition_table(base, steps, test, k))
