"""The results of ``gee`` and ``geeglm``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pygeesel.errors import FitError, choose
from pygeesel.inference.building.buildable import Buildable
from pygeesel.inference.building.partial import read_type
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import analysis_of
from pygeesel.inference.term_tests import TermTable
from pygeesel.marginal import plots, printing, term_tests
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.covariance import JACKKNIVES
from pygeesel.marginal.geepack_parts import HasGeese
from pygeesel.marginal.stepwise import CRITERIA
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block
from pygeesel.simulate.responses import simulate_fit
from pygeesel.simulate.seeds import Seed

_MOST_VISITS_IN_MATRIX = 1000


class _Undefined(FitError, AttributeError):
    """An AttributeError too, so that tools that list a fit's attributes pass over it."""


class GeeFit(HasGeese, Buildable[GeeAnalysis]):
    """A fitted GEE, from :func:`gee` or :func:`geeglm`.

    ``vcov`` and ``confint`` take these covariances as ``type``, and ``summary``, ``anova``,
    ``drop1``, ``wald_test``, ``tidy`` and ``predict`` take them as ``vcov``:

    - ``"robust"``: the sandwich of Liang & Zeger (1986), and the default.
    - ``"naive"``: right only if the variance and the working correlation are.
    - ``"CR2"``: for few or unequal clusters (Bell & McCaffrey 2002), with Satterthwaite's degrees
      of freedom for each contrast and the HTZ test for several, as in ``clubSandwich``.
    - ``"mancl-derouen"``, ``"kauermann-carroll"``, ``"fay-graubard"`` (``"md"``, ``"kc"``,
      ``"fg"``): the sandwich corrected for few clusters, all from papers of 2001.
    - ``"jack"``, ``"j1s"``, ``"fij"``: geepack's approximate, one-step and fully iterated
      jackknives (Yan & Fine 2004).

    All but the first three use t and F, on as many degrees of freedom as there are clusters less
    coefficients.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.gee("y ~ lbase + trt", "subject", pg.datasets.epilepsy(), "poisson", "ar1")
    >>> fit.confint(type="mancl-derouen").shape
    (3, 2)
    """

    _default_residuals = "response"
    _criteria = CRITERIA

    @property
    def corstr(self) -> str:
        """The name of the working correlation structure."""
        return self._analysis.solution.structure.name

    @property
    def estimator(self) -> str:
        """``"gee"`` or ``"geepack"`` for that package's moments, or ``"pseudolikelihood"``."""
        return self._analysis.solution.estimator

    @property
    def scale(self) -> float:
        """The dispersion, which is estimated for the binomial and Poisson families too."""
        return float(self._analysis.solution.scale)

    @property
    def alpha(self) -> pd.Series:
        """The correlation parameters, under geepack's names; NaN for one that no cluster has."""
        return printing.alpha_of(self._analysis)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The working correlation between visits; with zcor, that of the first largest cluster."""
        return pd.DataFrame(self._analysis.correlation(self._analysis.n_visits), copy=False)

    @property
    def naive_variance(self) -> pd.DataFrame:
        """The model-based covariance of the coefficients."""
        return self.vcov("naive")

    @property
    def robust_variance(self) -> pd.DataFrame:
        """The sandwich covariance of the coefficients."""
        return self.vcov("robust")

    @property
    def iterations(self) -> int:
        """The number of scoring steps after the starting glm."""
        return self._analysis.solution.iterations

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return self._analysis.grouping.clusters.count

    @property
    def df_residual(self) -> int:
        """The number of rows less that of coefficients, as in geepack."""
        return self._model.df_residual

    @property
    def loglik(self) -> float:
        """The log quasi-likelihood under independence, over the scale: the Q of Pan's (2001) QIC.

        A GEE has no likelihood. This one leaves out the terms that are free of the means.
        """
        rows = self.family.variance.quasi_likelihood(self._model.outcome.y, self._analysis.mu)
        return float((self._model.weights * rows).sum() / self._analysis.dispersion)

    @property
    def aic(self) -> NoReturn:
        """Undefined for a GEE: the error points to :func:`qic`."""
        raise _Undefined(
            "A GEE has no likelihood, so no AIC. Its counterpart is pygeesel.qic(fit)."
        )

    @property
    def bic(self) -> NoReturn:
        """Undefined for a GEE: the error points to :func:`qic` and :func:`criteria`."""
        raise _Undefined(
            "A GEE has no likelihood, so no BIC. To compare terms, use pygeesel.step(fit, "
            "criterion='GBIC'). To compare working correlations, use pygeesel.qic(fit), or GBIC "
            "or EBIC from pygeesel.criteria(fit)."
        )

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.GeeSummary:
        """Return R's summary or, with ``vcov``, one with that covariance and its tests."""
        return printing.GeeSummary(self._analysis, self._call, vcov)

    def residuals(self, type: str | None = None) -> pd.Series:
        """Return the residuals, in the order and with the labels of the data.

        Parameters
        ----------
        type : {"response", "pearson", "working", "deviance"}, optional
            As in R, the default is ``"response"`` for gee and ``"pearson"`` for geeglm.
        """
        types = ("response", "pearson", "working", "deviance")
        type = choose("type of residual", self._default_residuals if type is None else type, types)
        return self._model.by_row(self._analysis.residuals(type))

    def hatvalues(self) -> pd.Series:
        """Return each cluster's leverage (Preisser & Qaqish 1996), labelled by id.

        It is the trace of the cluster's block of the hat matrix. They sum to the number of
        coefficients.
        """
        return pd.Series(self._analysis.influence.leverage(), self._analysis.grouping.labels())

    def cooks_distance(self) -> pd.Series:
        """Return each cluster's Cook's distance (Preisser & Qaqish 1996), labelled by id.

        It measures the one-step change in the coefficients without the cluster by their naive
        covariance. It is NaN where a coefficient cannot be estimated without the cluster.
        """
        distances = self._analysis.influence.cooks_distance(self._analysis.dispersion)
        return pd.Series(distances, self._analysis.grouping.labels())

    def anova(
        self, *others: GeeFit, test: str | None = None, vcov: Any = None, type: int | str = 1
    ) -> TermTable:
        """Test the terms in turn, or compare nested models, as R's ``anova.geeglm`` does.

        Parameters
        ----------
        *others : GeeFit
            Models of the same rows. Each is tested against the next, under the working
            correlation of the larger.
        test : {"Wald", "score"}, optional
            Wald by default. The score test is the generalized one of Boos (1992).
        vcov : str, optional
            A small-sample covariance turns the Wald test into an F test.
        type : {1, 2, 3, "I", "II", "III"}
            Type 1 tests each term after those before it. As in ``car::Anova``, type 2 tests it
            after all that do not contain it, and type 3 after all the others. Their Wald tests
            come from this one fit, and also take a matrix as ``vcov``.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.gee("y ~ lbase + trt", "subject", pg.datasets.epilepsy(), "poisson", "ar1")
        >>> fit.anova(test="score")["Df"].tolist()
        [1, 1]
        """
        if (number := read_type(type, bool(others))) > 1:
            return term_tests.partial_table(self._analysis, number, test, vcov)
        if not others:
            return term_tests.sequential_table(self._analysis, test, vcov)
        wanted = "anova compares GEE fits, not a {}. To choose a test, name it: test='score'."
        analyses = [analysis_of(fit, GeeAnalysis, wanted) for fit in (self, *others)]
        return term_tests.nested_table(analyses, test, vcov)

    def drop1(
        self,
        scope: str | Sequence[str] | None = None,
        test: str | None = None,
        *,
        vcov: str | None = None,
    ) -> TermTable:
        """Test each term given all the others. ``test`` and ``vcov`` are as in :meth:`anova`.

        ``scope`` lists the terms to test. By default, they are those inside no interaction.
        """
        return term_tests.deletion_table(self._analysis, scope, test, vcov)

    def add1(self, scope: Any, test: str | None = None, *, vcov: str | None = None) -> TermTable:
        """Test each new term, added alone. ``test`` and ``vcov`` are as in :meth:`anova`.

        ``scope`` lists the terms. Or it is a larger model's formula, such as ``"~ .^2 + age"``,
        whose new terms are tried unless they lack a margin. All the models are fitted to the rows
        that are complete for them all.
        """
        return term_tests.addition_table(*self._additions(scope), test, vcov)

    def glance(self) -> pd.DataFrame:
        """Return the row of R's ``broom::glance``; ``alpha`` is NaN unless there is just one."""
        alpha = self._analysis.solution.alpha
        row = {
            "df.residual": self.df_residual,
            "n.clusters": self.n_clusters,
            "max.cluster.size": self._analysis.grouping.clusters.largest,
            "alpha": alpha[0] if len(alpha) == 1 else np.nan,
            "gamma": self.scale,
        }
        return pd.DataFrame([row])

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses with the fitted means, scale and working correlation.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            The columns ``sim_1``, ``sim_2`` and so on, in the rows of the data.
        """
        clusters = self._analysis.grouping.clusters
        return simulate_fit(
            self.family,
            self._analysis.mu,
            self._model.design.index,
            nsim=nsim,
            seed=seed,
            order=self._analysis.grouping.order,
            weights=self._model.outcome.weights,
            dispersion=self._analysis.dispersion,
            starts=clusters.starts,
            y=self._model.outcome.y,
            correlation=self._dependence(),
            positions=clusters.positions,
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
        """Draw the fit.

        Parameters
        ----------
        kind : {"diagnostics", "coefficients", "correlation"}
            Residuals and the influence of each cluster; the estimates with their intervals; or
            the working correlation against the empirical one.
        ax : matplotlib Axes, optional
            Where to draw. Of the diagnostics, it takes the residuals against the fitted values.
        level, exponentiate, vcov, cluster
            For the coefficients, whose intervals are those of :meth:`tidy`.
        """
        choose("plot", kind, ("diagnostics", "coefficients", "correlation"))
        if kind == "coefficients":
            return self._forest(ax, level, exponentiate, vcov, cluster)
        draw = plots.diagnostics if kind == "diagnostics" else plots.correlation
        return draw(self._analysis, ax)

    def _blocks(self) -> list[Block]:
        return printing.gee_blocks(self._analysis, self._call)

    def _dependence(self) -> Any:
        """Return the working correlation in the cheapest form that the simulation takes."""
        structure, alpha = self._analysis.solution.structure, self._analysis.solution.alpha
        clusters = self._analysis.grouping.clusters
        if self.corstr in ("independence", "exchangeable"):
            return float(alpha[0]) if len(alpha) else None
        if structure.by_pair or clusters.n_visits > _MOST_VISITS_IN_MATRIX:
            return partial(structure.cluster_matrix, alpha, clusters)
        return np.nan_to_num(
            self._analysis.solution.working_correlation
        )  # No cluster has a NaN cell.


class GeeglmFit(GeeFit):
    """A GEE that prints as geepack's does."""

    _default_residuals = "pearson"
    _tidy_statistic_is_squared = True

    @property
    def alpha(self) -> pd.Series:
        """The correlation parameters. As in geepack, a fixed correlation has one, which is 1."""
        return printing.alpha_of(self._analysis, as_geepack=True)

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.GeeglmSummary:
        """Return R's summary or, with ``vcov``, one with that covariance and its tests."""
        if vcov is None and self._analysis.std_err not in ("robust", *JACKKNIVES):
            vcov = self._analysis.std_err
        return printing.GeeglmSummary(self._analysis, self._call, vcov)

    def _blocks(self) -> list[Block]:
        return printing.geeglm_blocks(self._analysis, self._call)
