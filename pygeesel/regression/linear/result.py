"""A fitted linear model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose
from pygeesel.inference.building.criteria import Criterion
from pygeesel.inference.building.partial import read_type
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.prediction import predict
from pygeesel.regression.linear import intervals, printing, term_tests
from pygeesel.regression.linear.analysis import LmAnalysis
from pygeesel.regression.linear.stepwise import LmAic
from pygeesel.regression.result import GlmFit
from pygeesel.regression.term_tests import addition_table
from pygeesel.report.printout import AnovaTable, Block

_INTERVALS = ("none", "confidence", "prediction")


class LmFit(GlmFit):
    """What :func:`lm` returns. It prints as R's ``lm`` object does, and has a glm's methods.

    Tests and intervals use the t and F distributions on the residual degrees of freedom, with a
    robust covariance too, as ``lmtest::coeftest`` does. ``"CR2"`` has its own. With ``cluster=``
    the default type is ``"HC1"``, as in ``sandwich::vcovCL``.
    """

    _analysis: LmAnalysis
    _criteria: ClassVar[Mapping[str, type[Criterion[Any]]]] = {"AIC": LmAic}

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return float(np.sqrt(self.dispersion))

    @property
    def r_squared(self) -> float:
        """The share of the sum of squares about any intercept and offset that is explained."""
        return self._analysis.r_squared

    @property
    def adj_r_squared(self) -> float:
        """That share, adjusted for the number of coefficients."""
        return self._analysis.adj_r_squared

    def summary(
        self,
        *,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
        dispersion: float | None = None,
        correlation: bool = False,
        show_residuals: bool = True,
    ) -> printing.LmSummary:
        """Return the coefficients' t tests, R-squared and the F test, as R's ``summary.lm`` does.

        The arguments are those of :meth:`GlmFit.summary`.
        """
        plain = super().summary(
            vcov=vcov,
            cluster=cluster,
            dispersion=dispersion,
            correlation=correlation,
            show_residuals=show_residuals,
        )
        return printing.LmSummary(**vars(plain))

    def residuals(self, type: str = "working") -> Any:
        """Return the residuals, in the order and with the labels of the data.

        Parameters
        ----------
        type : {"working", "response", "deviance", "pearson", "partial"}
            As in R, the first two are the response less the fit, and the next two are those
            times the square roots of the weights.
        """
        return super().residuals(type)

    def weighted_residuals(self, drop0: bool = True) -> pd.Series:
        """Return R's ``weighted.residuals``; with ``drop0``, only for rows that have weight."""
        values = self.residuals("pearson")
        return values[self._model.weights > 0] if drop0 else values

    def rstandard(self, type: str = "sd.1") -> pd.Series:
        """Return residuals of unit variance or, for ``"predictive"``, leave-one-out residuals."""
        kinds = ("sd.1", "predictive", "deviance", "pearson")
        if choose("type of residual", type, kinds) != "predictive":
            return super().rstandard()
        hat = self._analysis.hat
        return self.residuals("pearson") / np.where(hat < 1, 1 - hat, np.nan)

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        se_fit: bool = False,
        *,
        interval: str = "none",
        level: float = 0.95,
        weights: Any = None,
        pred_var: Any = None,
        offset: Any = None,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones, as R's ``predict.lm`` does.

        Parameters
        ----------
        newdata, type, se_fit, offset, vcov, cluster
            As in :meth:`Fit.predict`.
        interval : {"none", "confidence", "prediction"}
            For the mean, or for a new response. The result is then a frame with the columns
            ``fit``, ``lwr`` and ``upr``. As in R, the first letters are enough.
        level : float
        weights, pred_var : float, str or array, optional
            The new responses' weights, or else their variances. The default is the fit's own
            weights for its own rows, and 1 for new ones.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.lm("y ~ x", {"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]})
        >>> fit.predict({"x": [5]}, interval="prediction").round(2)
           fit  lwr   upr
        0  5.5 -2.4  13.4
        """
        meant = [name for name in _INTERVALS if interval and name.startswith(str(interval))]
        interval = choose("interval", meant[0] if meant else interval, _INTERVALS)
        if interval != "prediction" and (weights is not None or pred_var is not None):
            raise DataError("weights and pred_var go with interval='prediction'.")
        if interval == "none":
            return super().predict(newdata, type, se_fit, offset=offset, vcov=vcov, cluster=cluster)
        if choose("type of prediction", type, ("response", "link", "terms")) == "terms":
            raise DataError("Terms have no intervals here. Take their errors from se_fit=True.")
        lm, estimates = self._analysis, self._analysis.estimates(vcov, cluster)
        found, noise = predict(lm, newdata, offset, "link", estimates), np.zeros(1)
        if interval == "prediction":
            noise = intervals.new_variances(lm, newdata, len(found.fit), weights, pred_var)
        df = intervals.degrees(lm, estimates.covariance, newdata, offset)
        table = intervals.with_ends(found, noise, level, df)
        return found._replace(fit=table) if se_fit else table

    def anova(
        self,
        *others: GlmFit,
        test: str | None = None,
        dispersion: float | None = None,
        type: int | str = 1,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> AnovaTable:
        """Return the analysis of variance: term by term, or between this fit and ``others``.

        Parameters
        ----------
        *others : LmFit
            Nested models of the same rows.
        test : {"F", "Chisq", "Cp", "none"}, optional
            Between models; F by default. One model's terms always get F tests, as in R.
        dispersion : float, optional
            Between models, a known variance in place of the largest model's.
        type, vcov, cluster
            As in :meth:`GlmFit.anova`. Types 2 and 3 equal ``car::Anova``.
        """
        test = choose("test", test or "F", ("F", "Chisq", "Chi", "LRT", "Cp", "none"))
        number = read_type(type, bool(others))
        if dispersion is not None and not others:
            raise DataError("dispersion is for comparing models, as in small.anova(large).")
        if vcov is not None or cluster is not None:
            tests = super().anova(*others, type=type, vcov=vcov, cluster=cluster)
            return term_tests.wald_table(tests, self._analysis)
        if others:
            return term_tests.nested_table(super().anova(*others, test=test, dispersion=dispersion))
        if number > 1:
            return term_tests.partial_table(self._analysis, number)
        return term_tests.sequential_table(self._analysis)

    def drop1(
        self, scope: str | Sequence[str] | None = None, test: str | None = None, *, k: float = 2
    ) -> AnovaTable:
        """Return the effect of dropping each term in turn, as R's ``drop1`` does for an ``lm``.

        ``test`` is ``"F"`` or ``"Chisq"``, and the rest is as in :meth:`GlmFit.drop1`. The AIC
        column is R's ``extractAIC``, which differs from :attr:`aic` by a constant.
        """
        return term_tests.single_term_table(super().drop1(scope, test, k=k), self._analysis, k)

    def add1(self, scope: Any, test: str | None = None, *, k: float = 2) -> AnovaTable:
        """Return the effect of adding each term in turn, in the table of :meth:`drop1`."""
        base: Any
        base, steps = self._additions(scope)
        return term_tests.single_term_table(addition_table(base, steps, test, k), base, k)

    def glance(self) -> pd.DataFrame:
        """Return one row that sums up the fit, with the columns of R's ``broom::glance``."""
        statistic, df, _, p_value = self._analysis.f_statistic or [np.nan] * 4
        return pd.DataFrame(
            {
                "r.squared": self.r_squared,
                "adj.r.squared": self.adj_r_squared,
                "sigma": self.sigma,
                "statistic": statistic,
                "p.value": p_value,
                "df": df,
                **dict(super().glance().loc[:, "logLik":].items()),
            }
        )

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self._analysis, self._call)
