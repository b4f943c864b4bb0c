"""A fitted generalised linear model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, FitError, choose
from pygeesel.inference.building.buildable import Buildable
from pygeesel.inference.building.criteria import Criterion
from pygeesel.inference.building.partial import read_type
from pygeesel.inference.building.scope import Scope, Term
from pygeesel.inference.covariance import Covariance, CovarianceChoice
from pygeesel.inference.fit import analysis_of
from pygeesel.regression import plots, printing, term_tests
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.stepwise import Aic
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import AnovaTable, Block
from pygeesel.simulate.responses import simulate_fit
from pygeesel.simulate.seeds import Seed

_RESIDUALS = ("deviance", "pearson", "working", "response", "partial")


class GlmFit(Buildable[GlmAnalysis]):
    """What :func:`glm` returns. It prints as R's ``glm`` object does.

    The covariance types are ``"model"``, the default, and ``"HC0"`` to ``"HC3"``, which equal
    ``sandwich::vcovHC``. With ``cluster=`` they equal ``sandwich::vcovCL``, and the default is
    ``"HC0"``. ``cluster`` is a column, expression or array; a list of columns whose combinations
    are the clusters; or a formula such as ``"~ firm + year"``, to cluster in several ways.
    ``"CR2"`` is for few or unequal clusters, with Satterthwaite's degrees of freedom and the HTZ
    test, as in ``clubSandwich``.

    ``confint`` gives profile-likelihood intervals by default. An end that the data do not
    bound, as under separation, is infinite.
    """

    _criteria: ClassVar[Mapping[str, type[Criterion[Any]]]] = {"AIC": Aic}

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._analysis.solution.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with no term but the intercept and the offset, where there are those."""
        return self._analysis.null_deviance

    @property
    def rank(self) -> int:
        """The number of coefficients that are not aliased."""
        return self._model.rank

    @property
    def df_residual(self) -> int:
        """The degrees of freedom of the residual deviance."""
        return self._model.df_residual

    @property
    def df_null(self) -> int:
        """The degrees of freedom of the null deviance."""
        return self._model.df_null

    @property
    def iter(self) -> int:
        """The number of Fisher scoring iterations."""
        return self._analysis.solution.iterations

    @property
    def separated(self) -> tuple[str, ...]:
        """The coefficients whose columns separate the data, so that no finite estimate exists."""
        found, names = self._analysis.separated, self._analysis.names
        return () if found is None else tuple(names[column] for column in found.columns)

    @property
    def dispersion(self) -> float:
        """1 for the binomial and Poisson families; otherwise Pearson's estimate."""
        return self._analysis.dispersion

    @property
    def loglik(self) -> float:
        """R's ``logLik``; NaN for a quasi family."""
        return self._analysis.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts a dispersion that the likelihood has."""
        return self._analysis.criterion()

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self._analysis.criterion(float(np.log(self.nobs)))

    @property
    def working_weights(self) -> pd.Series:
        """The weights of the last iteration, R's ``fit$weights``."""
        return self._model.by_row(self._analysis.solution.root_weights**2)

    def summary(
        self,
        *,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
        dispersion: float | None = None,
        correlation: bool = False,
        show_residuals: bool = False,
    ) -> printing.GlmSummary:
        """Return the coefficients' tests and the deviances, which print as in R 4.3 and later.

        Parameters
        ----------
        vcov, cluster : optional
            Another covariance, by type or as a matrix. Its tests use the normal distribution,
            as ``lmtest::coeftest`` does.
        dispersion : float, optional
            A known dispersion, in place of the family's or the estimate.
        correlation : bool
            Print the correlations of the estimates too.
        show_residuals : bool
            Print the deviance residuals' quantiles, as R did up to 4.2.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ lbase + trt", "poisson", pg.datasets.epilepsy())
        >>> fit.summary(cluster="subject").coefficients["Std. Error"].round(3).tolist()
        [0.147, 0.15, 0.195]
        """
        analysis = self._analysis
        (scale, df), estimates = analysis.scale(dispersion), analysis.estimates(vcov, cluster)
        if dispersion is not None:
            if estimates.covariance.name != "model":
                raise DataError("dispersion has no part in a robust covariance. Give one of them.")
            estimates = analysis.estimates(Covariance("model", analysis.iteration.root, scale, df))
        return printing.GlmSummary(
            analysis, self._call, estimates, scale, show_residuals, correlation
        )

    def residuals(self, type: str = "deviance") -> Any:
        """Return the residuals, in the order and with the labels of the data.

        Parameters
        ----------
        type : {"deviance", "pearson", "working", "response", "partial"}
            As in R. ``"partial"`` gives a frame with a column for each term.
        """
        if choose("type of residual", type, _RESIDUALS) == "partial":
            terms = self.predict(type="terms")
            return terms + self._analysis.residuals("working")[:, None]
        return self._model.by_row(self._analysis.residuals(type))

    def hatvalues(self) -> pd.Series:
        """Return each row's leverage (Pregibon 1981); 0 for a row of zero weight."""
        return self._model.by_row(self._analysis.hat)

    def rstandard(self, type: str = "deviance") -> pd.Series:
        """Return ``"deviance"`` or ``"pearson"`` residuals scaled to unit variance, as in R."""
        return self._model.by_row(
            self._analysis.standardised(choose("type of residual", type, _RESIDUALS[:2]))
        )

    def rstudent(self) -> pd.Series:
        """Return Williams's (1987) approximate leave-one-out residuals, as R's ``rstudent``."""
        deviance, hat = self._analysis.residuals("deviance"), self._analysis.hat
        rest = np.where(hat < 1, 1 - hat, np.nan)
        squares = deviance**2 + hat * self._analysis.residuals("pearson") ** 2 / rest
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self.family.fixed_dispersion:
                squares /= (self.deviance - deviance**2 / rest) / np.float64(self.df_residual - 1)
            return self._model.by_row(np.sign(deviance) * np.sqrt(squares))

    def cooks_distance(self) -> pd.Series:
        """Return each row's one-step Cook's (1977) distance; NaN where its leverage is 1."""
        return self._model.by_row(self._analysis.cooks_distance())

    def anova(
        self,
        *others: GlmFit,
        test: str | None = None,
        dispersion: float | None = None,
        type: int | str = 1,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> AnovaTable:
        """Return the analysis of deviance: term by term, or between this fit and ``others``.

        Parameters
        ----------
        *others : GlmFit
            Nested models of the same rows.
        test : {"Chisq", "LRT", "Rao", "F", "Cp"}, optional
            ``"Chisq"`` and ``"LRT"`` are the likelihood ratio test, and ``"Rao"`` the score test.
            Types 2 and 3 take ``"LR"``, their default, ``"Wald"`` or ``"F"``.
        dispersion : float, optional
            A known dispersion, in place of the largest model's.
        type : {1, 2, 3, "I", "II", "III"}
            Type 1 tests each term after those before it. As in ``car::Anova``, type 2 tests it
            after all that do not contain it, and type 3 after all the others.
        vcov, cluster : optional
            For types 2 and 3, the covariance of Wald tests: a type of :meth:`vcov`, or a matrix.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ lbase * trt", "quasipoisson", pg.datasets.epilepsy())
        >>> fit.update(". ~ lbase").anova(fit, test="F")["Df"].tolist()
        [nan, 2.0]
        """
        if (number := read_type(type, bool(others))) > 1:
            return term_tests.partial_table(self._analysis, number, test, dispersion, vcov, cluster)
        if vcov is not None or cluster is not None:
            raise DataError("Deviances take no vcov or cluster. Use type=2, or wald_test.")
        if not others:
            return term_tests.sequential_table(self._analysis, test, dispersion)
        wanted = "anova compares glm fits, not a {}. To choose a test, name it: test='Chisq'."
        analyses = [analysis_of(fit, GlmAnalysis, wanted) for fit in (self, *others)]
        return term_tests.nested_table(analyses, test, dispersion)

    def drop1(
        self, scope: str | Sequence[str] | None = None, test: str | None = None, *, k: float = 2
    ) -> AnovaTable:
        """Return the effect of dropping each term in turn, as R's ``drop1`` does.

        Parameters
        ----------
        scope : str or list of str, optional
            Terms, or a formula of them. The default is those that no interaction contains.
        test : {"Chisq", "LRT", "Rao", "F"}, optional
        k : float
            The AIC column's penalty for each coefficient; ``log(nobs)`` gives BIC's.
        """
        return term_tests.deletion_table(self._analysis, scope, test, k)

    def add1(self, scope: Any, test: str | None = None, *, k: float = 2) -> AnovaTable:
        """Return the effect of adding each term in turn, as R's ``add1`` does.

        ``scope`` lists the terms. Or it is a larger model's formula, such as ``"~ .^2 + age"``,
        whose new terms are tried unless they lack a margin. ``test`` and ``k`` are as in
        :meth:`drop1`. All the models are fitted to the rows that are complete for them all.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ lbase + trt", "poisson", pg.datasets.epilepsy())
        >>> fit.add1("~ .^2 + lage", test="LRT").index.tolist()
        ['<none>', 'lage', 'lbase:trt']
        """
        return term_tests.addition_table(*self._additions(scope), test, k)

    def glance(self) -> pd.DataFrame:
        """Return one row that sums up the fit, with the columns of R's ``broom::glance``."""
        row = {
            "null.deviance": self.null_deviance,
            "df.null": self.df_null,
            "logLik": self.loglik,
            "AIC": self.aic,
            "BIC": self.bic,
            "deviance": self.deviance,
            "df.residual": self.df_residual,
            "nobs": self.nobs,
        }
        return pd.DataFrame([row])

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses with the fitted means and variances, a column for each set.

        They are on the scale of :attr:`y`, so binomial counts come back as proportions.
        ``seed`` is an integer or a NumPy ``Generator``.
        """
        outcome = self._model.outcome
        # The negative binomial's theta already gives it its whole variance.
        dispersion = 1.0 if np.isfinite(self.family.variance.theta) else self.dispersion
        if np.isnan(dispersion):
            raise FitError("A saturated model has no estimate of the dispersion to simulate from.")
        # An estimated dispersion goes with the weights that it was estimated under.
        keeps_trials = outcome.trials is not None and self.family.fixed_dispersion
        return simulate_fit(
            self.family,
            self._analysis.mu,
            self._model.design.index,
            nsim=nsim,
            seed=seed,
            weights=outcome.trials if keeps_trials else outcome.weights,
            dispersion=dispersion,
            y=outcome.y,
        )

    def plot(
        self,
        kind: str = "diagnostics",
        *,
        ax: Axes | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Figure | Axes:
        """Draw the fit. Returns the figure, or ``ax`` if one is given.

        Parameters
        ----------
        kind : str
            ``"coefficients"``, a forest plot; or ``"diagnostics"``, the four panels of R's
            ``plot``; or one of those: ``"residuals"``, ``"qq"``, ``"scale"`` or ``"leverage"``.
        ax : matplotlib Axes, optional
            Where to draw a single panel.
        level, exponentiate, vcov, cluster
            For the coefficients, whose intervals are those of :meth:`tidy`.
        """
        choose("kind of plot", kind, ("diagnostics", "coefficients", *plots.PANELS))
        if kind == "coefficients":
            return self._forest(ax, level, exponentiate, vcov, cluster)
        return plots.diagnostics(self._analysis, kind, ax)

    def _scoped(self, terms: list[Term]) -> tuple[Self, Scope]:
        fit, scope = super()._scoped(terms)
        model = scope.model.in_memory()
        return fit, scope if model is scope.model else replace(scope, model=model)

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self._analysis, self._call)
