"""A fitted generalised linear model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.families.family import (
    log_likelihood,
    traits,
)
from pygeesel.formula import Design
from pygeesel.inference import Call, Covariance, Fit, Outcome
from pygeesel.inference.fit import CovarianceChoice
from pygeesel.regression import printing, term_tests
from pygeesel.regression.covariance import LEVERAGE_POWERS, sandwich
from pygeesel.regression.influence import leverages
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.profile import Profile
from pygeesel.regression.separation import Separation
from pygeesel.regression.solver import IrlsSolution
from pygeesel.report.printout import AnovaTable, Block

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pygeesel.simulate.seeds import Seed

_COVARIANCES = ("model", *LEVERAGE_POWERS)
_SYNONYMS = {"naive": "model", "robust": "HC0"}  # A GEE fit's names for the same things.
_RESIDUALS = ("deviance", "pearson", "working", "response", "partial")


class GlmFit(Fit):
    """What :func:`glm` returns. It prints as R's ``glm`` object does.

    The covariance types are ``"model"``, the default, and ``"HC0"`` to ``"HC3"``, which equal
    ``sandwich::vcovHC``. With ``cluster=`` they equal ``sandwich::vcovCL``, and the default is
    ``"HC0"``. ``cluster`` is a column, expression or array; a list of columns whose combinations
    are the clusters; or a formula such as ``"~ firm + year"``, to cluster in several ways.

    ``confint`` gives profile-likelihood intervals by default. An end that the data do not
    bound, as under separation, is infinite.
    """

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        problem: GlmProblem,
        solution: IrlsSolution,
        separation: Separation | None,
        call: Call,
    ) -> None:
        beta = np.where(solution.aliased, np.nan, solution.beta)
        super().__init__(design, problem.family, outcome, beta, call, solution.converged)
        self._problem, self._solution, self._separation = problem, solution, separation
        self._eta, self._mu = solution.eta, solution.mu

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._solution.deviance

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with no term but the intercept and the offset, where there are those."""
        problem, n = self._problem, len(self._mu)
        if not self._design.spec.has_intercept:
            eta = np.zeros(n) if problem.offset is None else problem.offset
            with np.errstate(divide="ignore", invalid="ignore"):
                mu = self.family.link.linkinv(eta)
        elif problem.offset is None:
            mu = np.full(n, np.average(problem.y, weights=problem.weights))
        else:
            try:
                return self._null_solution.deviance
            except FitError:
                return np.nan
        return float(problem.deviances(mu).sum())

    @cached_property
    def _null_solution(self) -> IrlsSolution:
        solution = self._problem.with_columns(self._design.assign == 0).solve_intercept(self._eta)
        if not solution.converged:
            warn("The fit that gives the null deviance did not converge. Raise maxit.")
        return solution

    @property
    def rank(self) -> int:
        """The number of coefficients that are not aliased."""
        return self._solution.rank

    @property
    def df_residual(self) -> int:
        """The degrees of freedom of the residual deviance."""
        return self.nobs - self.rank

    @property
    def df_null(self) -> int:
        """The degrees of freedom of the null deviance."""
        return self.nobs - self._design.spec.has_intercept

    @property
    def iter(self) -> int:
        """The number of Fisher scoring iterations."""
        return self._solution.iterations

    @property
    def separated(self) -> tuple[str, ...]:
        """The coefficients whose columns separate the data, so that no finite estimate exists."""
        columns = () if self._separation is None else self._separation.columns
        return tuple(self._design.names[column] for column in columns)

    @cached_property
    def dispersion(self) -> float:
        """1 for the binomial and Poisson families; otherwise Pearson's estimate."""
        if self.family.fixed_dispersion:
            return 1.0
        if self.df_residual == 0:
            return np.nan
        scaled = self._solution.root_weights * self._residuals("working")
        return float(np.sum(scaled**2) / self.df_residual)

    @cached_property
    def loglik(self) -> float:
        """R's ``logLik``; NaN for a quasi family."""
        outcome = self._outcome
        with np.errstate(invalid="ignore"):
            return log_likelihood(
                self.family, outcome.y, self._mu, outcome.weights, outcome.trials, self.deviance
            )

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts a dispersion that the likelihood has."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self._penalised(float(np.log(self.nobs)))

    def _penalised(self, each: float) -> float:
        return -2 * self.loglik + each * (self.rank + traits(self.family).dispersion_in_likelihood)

    @property
    def y(self) -> pd.Series:
        """The response as modelled: proportions, for the binomial families."""
        return self._by_row(self._outcome.y)

    @property
    def prior_weights(self) -> pd.Series:
        """The weights given, times the trials of a ``cbind`` response."""
        return self._by_row(self._weights)

    @property
    def working_weights(self) -> pd.Series:
        """The weights of the last iteration, R's ``fit$weights``."""
        return self._by_row(self._solution.root_weights**2)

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
        scale, df = self._scale(dispersion)
        covariance = self._chosen_covariance(vcov, cluster)
        if dispersion is not None:
            if covariance.name != "model":
                raise DataError("dispersion has no part in a robust covariance. Give one of them.")
            covariance = Covariance("model", scale * self._solution.unscaled_covariance, df)
        return printing.GlmSummary(self, covariance, scale, show_residuals, correlation)

    def residuals(self, type: str = "deviance") -> Any:
        """Return the residuals, in the order and with the labels of the data.

        Parameters
        ----------
        type : {"deviance", "pearson", "working", "response", "partial"}
            As in R. ``"partial"`` gives a frame with a column for each term.
        """
        if choose("type of residual", type, _RESIDUALS) == "partial":
            terms = self.predict(type="terms")
            return terms + self._residuals("working")[:, None]
        return self._by_row(self._residuals(type))

    def _residuals(self, type: str) -> Floats:
        if type == "working":
            return self._problem.working_residuals(self._solution)
        raw = self._outcome.y - self._mu
        if type == "response":
            return raw
        if type == "pearson":
            return raw * np.sqrt(self._weights / self.family.variance(self._mu))
        if self.df_residual == 0:
            return np.zeros_like(raw)
        return np.copysign(np.sqrt(np.maximum(self._problem.deviances(self._mu), 0)), raw)

    @cached_property
    def _hat(self) -> Floats:
        return leverages(self._design.x, self._solution)

    def hatvalues(self) -> pd.Series:
        """Return each row's leverage (Pregibon 1981); 0 for a row of zero weight."""
        return self._by_row(self._hat)

    def rstandard(self, type: str = "deviance") -> pd.Series:
        """Return ``"deviance"`` or ``"pearson"`` residuals scaled to unit variance, as in R."""
        return self._by_row(self._standardised(choose("type of residual", type, _RESIDUALS[:2])))

    def _standardised(self, type: str) -> Floats:
        spread = self.dispersion * (1 - self._hat)
        return self._residuals(type) / np.sqrt(np.where(spread > 0, spread, np.nan))

    def rstudent(self) -> pd.Series:
        """Return Williams's (1987) approximate leave-one-out residuals, as R's ``rstudent``."""
        deviance, rest = self._residuals("deviance"), np.where(self._hat < 1, 1 - self._hat, np.nan)
        squares = deviance**2 + self._hat * self._residuals("pearson") ** 2 / rest
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self.family.fixed_dispersion:
                squares /= (self.deviance - deviance**2 / rest) / np.float64(self.df_residual - 1)
            return self._by_row(np.sign(deviance) * np.sqrt(squares))

    def cooks_distance(self) -> pd.Series:
        """Return each row's one-step Cook's (1977) distance; NaN where its leverage is 1."""
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = self._hat / (1 - self._hat)
            return self._by_row(self._standardised("pearson") ** 2 * odds / self.rank)

    def anova(
        self, *others: GlmFit, test: str | None = None, dispersion: float | None = None
    ) -> AnovaTable:
        """Return the analysis of deviance: term by term, or between this fit and ``others``.

        Parameters
        ----------
        *others : GlmFit
            Nested models of the same rows.
        test : {"Chisq", "LRT", "Rao", "F", "Cp"}, optional
            ``"Chisq"`` and ``"LRT"`` are the likelihood ratio test, and ``"Rao"`` the score test.
        dispersion : float, optional
            A known dispersion, in place of the largest model's.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ lbase * trt", "quasipoisson", pg.datasets.epilepsy())
        >>> fit.update(". ~ lbase").anova(fit, test="F")["Df"].tolist()
        [nan, 2.0]
        """
        if others:
            return term_tests.nested((self, *others), test, dispersion)
        return term_tests.sequential(self, test, dispersion)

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
        return term_tests.single_deletions(self, scope, test, k)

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
        from pygeesel.simulate.responses import simulate_fit

        outcome = self._outcome
        # The negative binomial's theta already gives it its whole variance.
        dispersion = 1.0 if np.isfinite(self.family.variance.theta) else self.dispersion
        if np.isnan(dispersion):
            raise FitError("A saturated model has no estimate of the dispersion to simulate from.")
        # An estimated dispersion goes with the weights that it was estimated under.
        keeps_trials = outcome.trials is not None and self.family.fixed_dispersion
        return simulate_fit(
            self.family,
            self._mu,
            self._design.index,
            nsim=nsim,
            seed=seed,
            weights=outcome.trials if keeps_trials else outcome.weights,
            dispersion=dispersion,
            y=outcome.y,
        )

    def plot(self, kind: str = "diagnostics", *, ax: Axes | None = None) -> Figure | Axes:
        """Draw the fit. Returns the figure, or ``ax`` if one is given.

        Parameters
        ----------
        kind : str
            ``"coefficients"``, with Wald intervals; or ``"diagnostics"``, the four panels of R's
            ``plot``; or one of those: ``"residuals"``, ``"qq"``, ``"scale"`` or ``"leverage"``.
        ax : matplotlib Axes, optional
            Where to draw a single panel.
        """
        from pygeesel.regression import plots

        choose("kind of plot", kind, ("diagnostics", "coefficients", *plots.PANELS))
        if kind == "coefficients":
            return self._coefficient_plot(ax)
        return plots.diagnostics(self, kind, ax)

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self)

    @property
    def _residual_scale(self) -> float:
        return float(np.sqrt(self.dispersion))

    def _scale(self, known: float | None = None) -> tuple[float, float]:
        """The dispersion, and the degrees of freedom of its estimate."""
        if known is None:
            return self.dispersion, np.inf if self.family.fixed_dispersion else self.df_residual
        return positive("dispersion", known), np.inf

    def _covariance(self, type: str | None, cluster: Any) -> Covariance:
        if type is None:
            type = "model" if cluster is None else "HC0"
        kind = choose("covariance type", _SYNONYMS.get(str(type), type), _COVARIANCES)
        if kind != "model":
            working = self._residuals("working")
            matrix = sandwich(self._design, self._solution, working, kind, cluster)
            return Covariance(kind if cluster is None else f"clustered {kind}", matrix)
        if cluster is not None:
            raise DataError("The model's own covariance ignores clusters. Use 'HC0' to 'HC3'.")
        scale, df = self._scale()
        matrix = scale * self._solution.unscaled_covariance
        return Covariance(kind, matrix, df, normal_intervals=True)

    def _intervals(
        self, level: float, type: str | None, columns: np.ndarray, cluster: Any
    ) -> np.ndarray:
        if type is None:
            type = "profile" if cluster is None else "wald"
        choose("type of interval", type, ("profile", "wald", "Wald", *_COVARIANCES, *_SYNONYMS))
        if type != "profile":
            return super()._intervals(level, type, columns, cluster)
        if cluster is not None:
            raise DataError("A profile interval ignores clusters. Use type='HC0' to 'HC3'.")
        scale, df = self._scale()
        ends = np.full((len(columns), 2), np.nan)
        for row, column in enumerate(columns):
            if self._kept[column]:
                name = self._design.names[column]
                profile = Profile(self._problem, self._solution, column, scale, name)
                ends[row] = profile.interval(level, df, self._separation)
        return ends
