"""The base of every fit to independent clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, TypeVar, cast

import pandas as pd

from pygeesel.errors import FitError, choose
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.building.buildable import Buildable
from pygeesel.inference.building.partial import read_type
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import analysis_of
from pygeesel.inference.term_tests import TermTable
from pygeesel.marginal import plots, term_tests
from pygeesel.marginal.analysis import BY_CLUSTER
from pygeesel.report.figures import Axes, Figure

_A = TypeVar("_A", bound=Analysis)


class Undefined(FitError, AttributeError):
    """An AttributeError too, so that tools that list a fit's attributes pass over it."""


class ClusteredFit(Buildable[_A]):
    """Its analysis has a ``grouping`` and an ``influence``, and suits the term tests and plots.

    A kind of model adds ``summary``, ``glance``, ``simulate`` and its printout.
    """

    _default_residuals = "response"
    _comparable: ClassVar[type[Analysis] | None] = None  # By default, the analysis's own class.
    _instead_of_aic = "Its counterpart is pygeesel.qic(fit)."
    _instead_of_bic = (
        "To compare terms, use pygeesel.step(fit, criterion='GBIC'). To compare working "
        "correlations, use pygeesel.qic(fit), or GBIC or EBIC from pygeesel.criteria(fit)."
    )

    @property
    def _clustered(self) -> Any:
        return self._analysis

    @property
    def _plotted(self) -> Any:
        return self._analysis

    @property
    def iterations(self) -> int:
        """The number of scoring steps after the starting glm."""
        return self.iter

    @property
    def aic(self) -> NoReturn:
        """Undefined for a GEE: the error says what to use."""
        raise Undefined(f"A GEE has no likelihood, so no AIC. {self._instead_of_aic}")

    @property
    def bic(self) -> NoReturn:
        """Undefined for a GEE: the error says what to use."""
        raise Undefined(f"A GEE has no likelihood, so no BIC. {self._instead_of_bic}")

    @property
    def naive_variance(self) -> pd.DataFrame:
        """The model-based covariance of the coefficients."""
        return self.vcov("naive")

    @property
    def robust_variance(self) -> pd.DataFrame:
        """The sandwich covariance of the coefficients."""
        return self.vcov("robust")

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self._clustered.grouping.clusters.count)

    @property
    def df_residual(self) -> int:
        """The number of rows less that of coefficients, as in geepack."""
        return self._model.df_residual

    def residuals(self, type: str | None = None) -> pd.Series:
        """Return the residuals, in the order and with the labels of the data.

        Parameters
        ----------
        type : {"response", "pearson", "working", "deviance"}, optional
            As in R, the default is ``"response"`` for gee and ``"pearson"`` for geeglm.
        """
        types = ("response", "pearson", "working", "deviance")
        type = choose("type of residual", self._default_residuals if type is None else type, types)
        return self._model.by_row(self._clustered.residuals(type))

    def hatvalues(self) -> pd.Series:
        """Return each cluster's leverage (Preisser & Qaqish 1996), labelled by id.

        It is the trace of the cluster's block of the hat matrix. They sum to the number of
        coefficients.
        """
        return self._by_cluster("hatvalues")

    def cooks_distance(self) -> pd.Series:
        """Return each cluster's Cook's distance (Preisser & Qaqish 1996), labelled by id.

        It measures the one-step change in the coefficients without the cluster by their naive
        covariance. It is NaN where a coefficient cannot be estimated without the cluster.
        """
        return self._by_cluster("cooks_distance")

    def _by_cluster(self, name: str) -> pd.Series:
        own = self._clustered
        return pd.Series(BY_CLUSTER[name](own.influence, own.dispersion), own.grouping.labels())

    def anova(
        self,
        *others: ClusteredFit[Any],
        test: str | None = None,
        vcov: Any = None,
        type: int | str = 1,
    ) -> TermTable:
        """Test the terms in turn, or compare nested models, as R's ``anova.geeglm`` does.

        Parameters
        ----------
        *others : fits of the same kind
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
            return term_tests.partial_table(self._clustered, number, test, vcov)
        if not others:
            return term_tests.sequential_table(self._clustered, test, vcov)
        wanted = (
            "anova compares GEE fits of one kind, not a {}. To choose a test, name it: "
            "test='score'."
        )
        kind: Any = self._comparable or self._clustered.__class__
        analyses = [analysis_of(fit, kind, wanted) for fit in (self, *others)]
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
        return term_tests.deletion_table(self._clustered, scope, test, vcov)

    def add1(self, scope: Any, test: str | None = None, *, vcov: str | None = None) -> TermTable:
        """Test each new term, added alone. ``test`` and ``vcov`` are as in :meth:`anova`.

        ``scope`` lists the terms. Or it is a larger model's formula, such as ``"~ .^2 + age"``,
        whose new terms are tried unless they lack a margin. All the models are fitted to the rows
        that are complete for them all.
        """
        base: Any
        base, steps = self._additions(scope)
        return term_tests.addition_table(base, cast(Any, steps), test, vcov)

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
        return draw(self._plotted, ax)
