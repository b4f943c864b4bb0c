"""The results of ``gee`` and ``geeglm``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, FitError, choose
from pygeesel.inference.call import Call
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.fit import CovarianceChoice, Fit
from pygeesel.marginal import covariance as covariances
from pygeesel.marginal import plots, printing, term_tests
from pygeesel.marginal.preparation import Prepared
from pygeesel.marginal.solver import GeeSolution
from pygeesel.report.printout import AnovaTable, Block

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pygeesel.simulate.seeds import Seed

_MOST_VISITS_IN_MATRIX = 1000


class _Undefined(FitError, AttributeError):
    """An AttributeError too, so that tools that list a fit's attributes pass over it."""


class GeeFit(Fit):
    """A fitted GEE, from :func:`gee` or :func:`geeglm`.

    ``vcov`` and ``confint`` take these covariances as ``type``, and ``summary``, ``anova``,
    ``drop1``, ``wald_test``, ``tidy`` and ``predict`` take them as ``vcov``:

    - ``"robust"``: the sandwich of Liang & Zeger (1986), and the default.
    - ``"naive"``: right only if the variance and the working correlation are.
    - ``"mancl-derouen"``, ``"kauermann-carroll"``, ``"fay-graubard"`` (``"md"``, ``"kc"``,
      ``"fg"``): the sandwich corrected for few clusters, all from papers of 2001.
    - ``"jack"``, ``"j1s"``, ``"fij"``: geepack's approximate, one-step and fully iterated
      jackknives (Yan & Fine 2004).

    All but the first two use t and F, on as many degrees of freedom as there are clusters less
    coefficients.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.gee("y ~ lbase + trt", "subject", pg.datasets.epilepsy(), "poisson", "ar1")
    >>> fit.confint(type="mancl-derouen").shape
    (3, 2)
    """

    _default_residuals = "response"

    def __init__(
        self, prepared: Prepared, solution: GeeSolution, call: Call, std_err: str = "robust"
    ) -> None:
        beta = np.full(len(prepared.kept), np.nan)
        beta[prepared.kept] = solution.beta
        super().__init__(
            prepared.design, prepared.family, prepared.outcome, beta, call, solution.converged
        )
        self._prepared = prepared
        self._problem = solution.problem
        self._solution = solution
        self._std_err = std_err
        self._covariances: dict[tuple[str, bool], Covariance] = {}

    @cached_property
    def _mu(self) -> np.ndarray:
        return self._prepared.grouping.unsorted(self._solution.mu)

    @cached_property
    def _influence(self) -> covariances.Influence:
        return covariances.Influence(self._solution, self._prepared.grouping.name)

    @cached_property
    def _dispersion(self) -> float:
        """The phi of the variance phi V(mu) / weight. geepack's scale is phi / the mean weight."""
        weights = self._outcome.weights
        if weights is None or self._solution.estimator != "geepack":
            return self.scale
        return self.scale * float(weights[weights > 0].mean())

    @cached_property
    def _calibrated(self) -> GeeSolution:
        """The solution whose V estimates the covariance of the responses."""
        solution = self._solution
        if self._dispersion == solution.scale:
            return solution
        return replace(solution, scale=self._dispersion)

    @property
    def _residual_scale(self) -> float:
        return self._dispersion**0.5

    @property
    def _n_visits(self) -> int:
        clusters = self._problem.clusters
        return clusters.n_visits if self._solution.structure.uses_visits else clusters.largest

    @property
    def corstr(self) -> str:
        """The name of the working correlation structure."""
        return self._solution.structure.name

    @property
    def scale(self) -> float:
        """The dispersion, which is estimated for the binomial and Poisson families too."""
        return float(self._solution.scale)

    @property
    def alpha(self) -> pd.Series:
        """The correlation parameters, under geepack's names; NaN for one that no cluster has."""
        labels = self._solution.structure.labels(self._problem.clusters)
        return pd.Series(self._solution.alpha, index=labels, copy=True)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The working correlation between visits; with zcor, that of the first largest cluster."""
        return pd.DataFrame(self._correlation_corner(self._n_visits), copy=False)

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
        return self._solution.iterations

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return self._problem.clusters.count

    @property
    def df_residual(self) -> int:
        """The number of rows less that of coefficients, as in geepack."""
        return self.nobs - len(self._solution.beta)

    @property
    def loglik(self) -> float:
        """The log quasi-likelihood under independence, over the scale: the Q of Pan's (2001) QIC.

        A GEE has no likelihood. This one leaves out the terms that are free of the means.
        """
        rows = self.family.variance.quasi_likelihood(self._outcome.y, self._mu)
        return float((self._weights * rows).sum() / self._dispersion)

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
            "A GEE has no likelihood, so no BIC. Use pygeesel.qic(fit) to compare terms, and GBIC "
            "or EBIC from pygeesel.criteria(fit) to compare working correlations."
        )

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.GeeSummary:
        """Return R's summary or, with ``vcov``, one with that covariance and its tests."""
        return printing.GeeSummary(self, None if vcov is None else self._chosen_covariance(vcov))

    def residuals(self, type: str | None = None) -> pd.Series:
        """Return the residuals, in the order and with the labels of the data.

        Parameters
        ----------
        type : {"response", "pearson", "working", "deviance"}, optional
            As in R, the default is ``"response"`` for gee and ``"pearson"`` for geeglm.
        """
        types = ("response", "pearson", "working", "deviance")
        type = choose("type of residual", self._default_residuals if type is None else type, types)
        y, mu = self._outcome.y, self._mu
        values = y - mu
        if type == "pearson":
            values = self._prepared.grouping.unsorted(self._solution.pearson_residuals)
        elif type == "working":
            values /= self.family.link.mu_eta(self._eta)
        elif type == "deviance":
            deviance = self._weights * self.family.variance.unit_deviance(y, mu)
            values = np.sign(values) * np.sqrt(np.maximum(deviance, 0))
        return self._by_row(values)

    def hatvalues(self) -> pd.Series:
        """Return each cluster's leverage (Preisser & Qaqish 1996), labelled by id.

        It is the trace of the cluster's block of the hat matrix. They sum to the number of
        coefficients.
        """
        return pd.Series(self._influence.leverage(), self._prepared.grouping.labels())

    def cooks_distance(self) -> pd.Series:
        """Return each cluster's Cook's distance (Preisser & Qaqish 1996), labelled by id.

        It measures the one-step change in the coefficients without the cluster by their naive
        covariance. It is NaN where a coefficient cannot be estimated without the cluster.
        """
        distances = self._influence.cooks_distance(self._dispersion)
        return pd.Series(distances, self._prepared.grouping.labels())

    def anova(
        self, *others: GeeFit, test: str | None = None, vcov: str | None = None
    ) -> AnovaTable:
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

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.gee("y ~ lbase + trt", "subject", pg.datasets.epilepsy(), "poisson", "ar1")
        >>> fit.anova(test="score")["Df"].tolist()
        [1, 1]
        """
        if others:
            return term_tests.nested([self, *others], test, vcov)
        return term_tests.sequential(self, test, vcov)

    def drop1(
        self,
        scope: str | Sequence[str] | None = None,
        test: str | None = None,
        *,
        vcov: str | None = None,
    ) -> AnovaTable:
        """Test each term given all the others. ``test`` and ``vcov`` are as in :meth:`anova`.

        ``scope`` lists the terms to test. By default, they are those inside no interaction.
        """
        return term_tests.single_deletions(self, scope, test, vcov)

    def glance(self) -> pd.DataFrame:
        """Return the row of R's ``broom::glance``; ``alpha`` is NaN unless there is just one."""
        alpha = self._solution.alpha
        row = {
            "df.residual": self.df_residual,
            "n.clusters": self.n_clusters,
            "max.cluster.size": self._problem.clusters.largest,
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
        from pygeesel.simulate.responses import simulate_fit

        clusters = self._problem.clusters
        return simulate_fit(
            self.family,
            self._mu,
            self._design.index,
            nsim=nsim,
            seed=seed,
            order=self._prepared.grouping.order,
            weights=self._outcome.weights,
            dispersion=self._dispersion,
            starts=clusters.starts,
            y=self._outcome.y,
            correlation=self._dependence(),
            positions=clusters.positions,
        )

    def plot(self, kind: str = "diagnostics", *, ax: Axes | None = None) -> Figure | Axes:
        """Draw the fit.

        Parameters
        ----------
        kind : {"diagnostics", "coefficients", "correlation"}
            Residuals and the influence of each cluster; the estimates with their intervals; or
            the working correlation against the empirical one.
        ax : matplotlib Axes, optional
            Where to draw. Of the diagnostics, it takes the residuals against the fitted values.
        """
        choose("plot", kind, ("diagnostics", "coefficients", "correlation"))
        if kind == "coefficients":
            return self._coefficient_plot(ax)
        return (plots.diagnostics if kind == "diagnostics" else plots.correlation)(self, ax)

    def _blocks(self) -> list[Block]:
        return printing.gee_blocks(self)

    def _dependence(self) -> Any:
        """Return the working correlation in the cheapest form that the simulation takes."""
        structure, alpha = self._solution.structure, self._solution.alpha
        clusters = self._problem.clusters
        if self.corstr in ("independence", "exchangeable"):
            return float(alpha[0]) if len(alpha) else None
        if structure.by_pair or clusters.n_visits > _MOST_VISITS_IN_MATRIX:
            return partial(structure.cluster_matrix, alpha, clusters)
        return np.nan_to_num(self._solution.working_correlation)  # No cluster has a NaN cell.

    def _correlation_corner(self, most: int) -> np.ndarray:
        solution, visits = self._solution, min(most, self._n_visits)
        self._problem.clusters.require_matrix(visits)
        return solution.structure.matrix(solution.alpha, self._problem.clusters, visits)

    def _covariance(self, type: str | None, cluster: Any) -> Covariance:
        if cluster is not None:
            raise DataError(
                "A GEE's clusters are those of its id. To change them, use update(id=)."
            )
        name = self._std_err if type is None else covariances.covariance_name(type)
        # A jackknife that is the fit's std_err keeps geepack's chi-squared tests.
        t_tests = type is not None or name not in covariances.JACKKNIVES
        choice = (name, t_tests)
        if choice not in self._covariances:
            covariance = covariances.covariance(self._influence, name, t_tests=t_tests)
            count, p = covariances.weighted_clusters(self._problem), len(self._solution.beta)
            if name == "robust" and count <= p:
                caveat = (
                    f"With {count} clusters for {p} coefficients, the robust covariance is "
                    "singular, and its tests and intervals mislead. Use fewer terms, or 'naive'."
                )
                covariance = replace(covariance, caveat=caveat)
            self._covariances[choice] = covariance
        return self._covariances[choice]


class GeeglmFit(GeeFit):
    """A GEE that prints as geepack's does."""

    _default_residuals = "pearson"
    _tidy_statistic_is_squared = True

    @property
    def alpha(self) -> pd.Series:
        """The correlation parameters. As in geepack, a fixed correlation has one, which is 1."""
        return pd.Series([1.0], ["alpha:1"]) if self.corstr == "fixed" else super().alpha

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.GeeglmSummary:
        """Return R's summary or, with ``vcov``, one with that covariance and its tests."""
        if vcov is None and self._std_err not in ("robust", *covariances.JACKKNIVES):
            vcov = self._std_err
        return printing.GeeglmSummary(self, None if vcov is None else self._chosen_covariance(vcov))

    def _blocks(self) -> list[Block]:
        return printing.geeglm_blocks(self)
