"""The result of ``ordLORgee`` and ``nomLORgee``."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from pygeesel.arguments import whole
from pygeesel.arrays import Floats
from pygeesel.errors import choose, listed, warn
from pygeesel.inference.building.scope import Scope, Term
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import any_analysis
from pygeesel.inference.term_tests import TermTable
from pygeesel.marginal.clustered_fit import ClusteredFit
from pygeesel.marginal.multinomial import plots, printing
from pygeesel.marginal.multinomial.analysis import MultinomialAnalysis
from pygeesel.marginal.multinomial.parallel import parallel_table
from pygeesel.marginal.multinomial.prediction import predict
from pygeesel.marginal.multinomial.simulation import draw_categories
from pygeesel.marginal.multinomial.stepwise import CRITERIA, CategoryScope
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block
from pygeesel.simulate.seeds import Seed, as_generator

_PLOTS = {
    "diagnostics": plots.diagnostics,
    "probabilities": plots.probabilities,
    "association": plots.odds_ratios,
}


class MultinomialFit(ClusteredFit[MultinomialAnalysis]):
    """A fitted GEE for categories, from :func:`ordLORgee` or :func:`nomLORgee`.

    Its covariances are those of :class:`GeeFit`, without ``"CR2"`` and the jackknives. All take
    the local odds ratios as known, and the refits of ``anova``, ``drop1`` and ``step`` keep them.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().eval("grade = 1 + (y > 2) + (y > 7)")
    >>> fit = pg.ordLORgee("grade ~ lbase + trt", trial, "subject", "period", LORstr="uniform")
    >>> fit.predict({"lbase": [2.0], "trt": ["placebo"]}).columns.tolist()
    ['1', '2', '3']
    """

    _model: CategoryModel
    _criteria = CRITERIA
    _instead_of_bic = "To compare terms, use pygeesel.QIC(fit); for LORstr, pygeesel.criteria(fit)."

    @property
    def categories(self) -> list[str]:
        """The categories that occur, from the lowest. The last is a nominal model's baseline."""
        return list(self._model.levels)

    @property
    def corstr(self) -> str:
        """The structure of the local odds ratios, as ``LORstr`` named it."""
        return self._analysis.solution.association.structure.name

    @property
    def local_odds_ratios(self) -> pd.DataFrame:
        """multgee's symmetric matrix, with a block for each pair of visits and zeros within one.

        Rows and columns are labelled by the visit and by two neighbouring categories. A pair of
        visits that no cluster has is NaN, unless the structure gives it those of the others.
        """
        matrix = printing.ratio_matrix(self._analysis)
        labels = [self._analysis.visits.labels, self._model.cuts]
        index = pd.MultiIndex.from_product(labels, names=["visit", "categories"])
        return pd.DataFrame(matrix, index, index.copy(), copy=False)

    @property
    def fitted_values(self) -> pd.DataFrame:  # type: ignore[override]
        """The fitted probabilities, a column for each category."""
        return self._by_row(self._analysis.probabilities, self.categories)

    @property
    def linear_predictors(self) -> pd.DataFrame:  # type: ignore[override]
        """A column for each equation: ``a|b`` is a cut, and ``a/b`` the log odds of a to b."""
        return self._by_row(self._analysis.predictors, self._model.equation_labels)

    @property
    def y(self) -> pd.Series:
        """The response, as the categories of the model."""
        return self._categorical(self._model.outcome.y.astype(np.int64))

    @property
    def df_residual(self) -> int:
        """The number of linear predictors in all the rows, less that of coefficients."""
        return self._model.df_residual

    @property
    def loglik(self) -> float:
        """The sum of the logs of the observed categories' probabilities: the Q of QIC."""
        return self._analysis.solution.point.sums.loglik

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.MultinomialSummary:
        """Return multgee's summary or, with ``vcov``, one with that covariance and its tests."""
        return printing.MultinomialSummary(self._analysis, self._call, vcov)

    def glance(self) -> pd.DataFrame:
        """Return the sizes of the data and of the model, in one row."""
        row = {
            "df.residual": self.df_residual,
            "n.clusters": self.n_clusters,
            "max.cluster.size": self._analysis.grouping.clusters.largest,
            "n.categories": len(self.categories),
            "nobs": self.nobs,
        }
        return pd.DataFrame([row])

    def residuals(self, type: str | None = None) -> pd.DataFrame:  # type: ignore[override]
        """Return each category's indicator less its probability. As in R, the last is left out.

        Parameters
        ----------
        type : {"response", "pearson"}, optional
            Pearson's are divided by the indicator's standard deviation.
        """
        type = choose("type of residual", type or "response", ("response", "pearson"))
        return self._by_row(self._analysis.residuals(type), self.categories[:-1])

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        se_fit: bool = False,
        *,
        offset: Any = None,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. The rest is as in :meth:`Fit.predict`.

        Parameters
        ----------
        type : {"response", "cumulative", "class", "link"}
            The probability of each category, which R also calls ``"probs"``; that of each or a
            lower one; the likeliest category; or the linear predictors.

        Returns
        -------
        DataFrame
            For ``"class"``, a series.
        """
        estimates = self._analysis.estimates(vcov, cluster) if se_fit else None
        return predict(self._model, self._analysis.beta, newdata, offset, type, estimates)

    def proportional_odds_test(self) -> TermTable:
        """Test that the slopes are the same at every cut: all at once, and each term's.

        It is the robust score test of Stiger, Barnhart and Williamson (1999), for any link.

        Examples
        --------
        >>> import pygeesel as pg
        >>> trial = pg.datasets.epilepsy().eval("grade = 1 + (y > 2) + (y > 7)")
        >>> fit = pg.ordLORgee("grade ~ lbase + trt", trial, "subject", "period", LORstr="uniform")
        >>> fit.proportional_odds_test()["Df"].to_dict()
        {'Omnibus': 2, 'lbase': 1, 'trt': 1}
        """
        return parallel_table(self._analysis)

    def anova(
        self,
        *others: ClusteredFit[Any],
        test: str | None = None,
        vcov: Any = None,
        type: int | str = 1,
    ) -> TermTable:
        """Test the terms as :meth:`GeeFit.anova` does. Of two fits, it is multgee's ``waldts``."""
        table = super().anova(*others, test=test, vcov=vcov, type=type)
        if self._model.family.is_cumulative and "(Intercept)" in table.index:
            # The cut points rise, so they cannot all be zero.
            return TermTable(pd.DataFrame(table).drop("(Intercept)"), table.heading)
        return table

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses with the fitted probabilities and local odds ratios.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            The columns ``sim_1``, ``sim_2`` and so on, in the rows of the data. They are numbers
            if the response was, and otherwise categorical.
        """
        drawn = draw_categories(self._analysis.solution, whole("nsim", nsim), as_generator(seed))
        drawn, design = self._analysis.grouping.unsorted(drawn), self._model.design
        names = [f"sim_{number + 1}" for number in range(drawn.shape[1])]
        if design.response.levels is None:
            values = np.empty(len(self.categories))
            values[self._model.outcome.y.astype(np.int64)] = design.response.values
            return self._by_row(values[drawn.T], names)
        columns = (self._categorical(codes).array for codes in drawn.T)
        return pd.DataFrame(dict(zip(names, columns, strict=True)), design.index.view())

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
        kind : {"diagnostics", "coefficients", "probabilities", "association"}
            Calibration and the influence of each cluster; the slopes with their intervals; each
            category's observed and fitted share by visit; or the working local odds ratios
            against the observed ones.
        ax : matplotlib Axes, optional
            Where to draw. Of the diagnostics, it takes the calibration.
        level, exponentiate, vcov, cluster
            For the coefficients, whose intervals are those of :meth:`tidy`.
        """
        kind = "association" if kind == "correlation" else kind
        if choose("plot", kind, ("coefficients", *_PLOTS)) == "coefficients":
            return self._forest(ax, level, exponentiate, vcov, cluster)
        return _PLOTS[kind](self._analysis, ax)

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self._analysis, self._call)

    def _scoped(self, terms: list[Term]) -> tuple[Self, Scope]:
        fit, scope = super()._scoped(terms)
        model: Any = any_analysis(fit).model
        if lost := [level for level in self.categories if level not in model.levels]:
            warn(f"None of those rows has {model.response} = {listed(lost)}, so no model has it.")
        return fit, CategoryScope(model.base, scope.arguments, scope.formula, model.levels)

    def _by_row(self, lines: Floats, labels: list[str]) -> pd.DataFrame:
        return pd.DataFrame(lines.T, self._model.design.index.view(), labels, copy=True)

    def _categorical(self, codes: np.ndarray) -> pd.Series:
        dtype = pd.CategoricalDtype(self.categories, self._model.family.is_ordinal)
        values = pd.Categorical.from_codes(codes, dtype=dtype)
        return pd.Series(values, self._model.design.index.view())
