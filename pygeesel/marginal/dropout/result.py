"""The result of ``wglmgee``."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pygeesel.errors import choose, warn
from pygeesel.formula.update import update_formula
from pygeesel.inference.building.scope import Scope, Term
from pygeesel.inference.call import Call
from pygeesel.inference.cautions import cautions
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import any_analysis
from pygeesel.marginal import plots as gee_plots
from pygeesel.marginal.clustered_fit import ClusteredFit, Undefined
from pygeesel.marginal.dropout import plots, printing
from pygeesel.marginal.dropout.analysis import DropoutAnalysis
from pygeesel.marginal.dropout.parts import right_side, split
from pygeesel.marginal.dropout.schedule import grouping_of
from pygeesel.marginal.dropout.scope import ClusterScope
from pygeesel.marginal.dropout.staying import StayingFit
from pygeesel.regression.api import glm
from pygeesel.regression.result import GlmFit
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block
from pygeesel.simulate.responses import simulate_fit
from pygeesel.simulate.seeds import Seed


class DropoutFit(ClusteredFit[DropoutAnalysis]):
    """A GEE with weights for dropout, from :func:`wglmgee`.

    Its fitted values, residuals and default predictions are those of the observed rows. Marginal
    means, average effects and ``simulate`` take every planned visit.

    The covariance types are ``"robust"``, the default, and ``"mancl-derouen"``,
    ``"kauermann-carroll"``, ``"fay-graubard"`` and ``"morel"``, which are as in :class:`GeeFit`.
    All allow for the estimated weights.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy()
    >>> trial["y"] = trial.y.mask(trial.period > 2 + trial.subject % 3)
    >>> fit = pg.wglmgee("y ~ lbase | lag(y)", id="subject", data=trial, family="poisson")
    >>> fit.summary().patterns["Freq"].tolist()
    [0, 19, 20, 20]
    """

    _instead_of_aic = _instead_of_bic = (
        "Compare its terms with anova or drop1, or with pygeesel.step, which goes by p-values."
    )

    @property
    def formula(self) -> str:
        """The formula, with the dropout terms after a bar if they were given."""
        if split(self._call.arguments["formula"])[1] is None:
            return super().formula
        return f"{super().formula} | {right_side(self._analysis.weighting.arguments['formula'])}"

    @property
    def level(self) -> str:
        """Whether ``"observations"`` or ``"clusters"`` have the weights."""
        return self._analysis.weighting.level

    @property
    def corstr(self) -> str:
        """The name of the working correlation structure."""
        return self._analysis.solution.structure.name

    @property
    def scale(self) -> float:
        """The dispersion. With weights by cluster, it is a weighted mean of squares."""
        return self._analysis.dispersion

    @property
    def alpha(self) -> pd.Series:
        """The correlation parameters, under geepack's names."""
        solution, clusters = self._analysis.solution, self._analysis.grouping.clusters
        return pd.Series(solution.alpha, solution.structure.labels(clusters), copy=True)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The working correlation between the planned visits."""
        return pd.DataFrame(self._analysis.correlation())

    @property
    def naive_variance(self) -> pd.DataFrame:
        """Undefined, since the weights are not variances."""
        raise Undefined("A GEE with dropout weights has no naive variance. Use robust_variance.")

    @property
    def dropout_weights(self) -> pd.Series:
        """The weight of each observed row, in the order and with the labels of the data."""
        return self._model.by_row(self._analysis.grouping.unsorted(self._sorted_weights))

    @property
    def dropout_model(self) -> GlmFit | None:
        """The logistic regression for staying, on the visits at risk; None if nobody left."""
        weighting = self._analysis.weighting
        if weighting.glm is None:
            return None
        call = Call.record(glm, {**weighting.arguments, "data": self._model.design.data})
        return StayingFit(weighting.glm, call, {each.text for each in cautions(weighting.glm)})

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.DropoutSummary:
        """Return the patterns of dropout, its model, the spread of the weights, and the GEE."""
        return printing.DropoutSummary(self._analysis, vcov)

    def glance(self) -> pd.DataFrame:
        """Return the row of a ``geeglm`` fit, with the dropouts and the largest weight."""
        alpha, weighting = self._analysis.solution.alpha, self._analysis.weighting
        row = {
            "df.residual": self.df_residual,
            "n.clusters": self.n_clusters,
            "max.cluster.size": weighting.schedule.n_visits,
            "alpha": alpha[0] if len(alpha) == 1 else np.nan,
            "gamma": self.scale,
            "n.dropouts": self.n_clusters - weighting.schedule.reached[-1],
            "max.weight": weighting.weights.max(),
        }
        return pd.DataFrame([row])

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Refit with another formula or other arguments, as R's ``update`` does.

        A dot stands for the same part of the formula, as in ``". ~ . + age | . - trt"``. Without
        a bar, the dropout model stays as it is.
        """
        if formula is None:
            return super().update(**changes)
        mean, change = split(formula)
        dropout = self._analysis.weighting.arguments["formula"]
        if change is not None:
            dropout = update_formula(dropout, self._model.design.data.names, f". ~ {change}")
        whole = f"{self._model.design.spec.updated(mean)} | {right_side(dropout)}"
        fit = copy.copy(self)
        vars(fit)["_call"] = replace(
            self._call, arguments={**self._call.arguments, "formula": whole}
        )
        return fit.update(**changes)

    def _scoped(self, terms: list[Term]) -> tuple[Self, Scope]:
        scope = ClusterScope.of(self._analysis, self._call.arguments, terms)
        if (lost := scope.lost_rows()) is None:
            return self, scope
        warn(lost)
        fit = self.update(subset=scope.kept)
        return fit, replace(scope, model=any_analysis(fit).model)

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw the responses of a study without dropout, with the fitted means and correlation.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            The columns ``sim_1``, ``sim_2`` and so on, for each planned visit whose covariates
            and number of trials are known.
        """
        trials = self._model.outcome.weights
        gee = self._analysis.planned if trials is None else self._analysis
        grouping = grouping_of(gee.model.design, gee.weighting.schedule.rows)
        return simulate_fit(
            self.family,
            gee.mu,
            gee.model.design.index,
            nsim=nsim,
            seed=seed,
            order=grouping.order,
            weights=trials,
            dispersion=gee.dispersion,
            starts=grouping.clusters.starts,
            y=np.resize(self._model.outcome.y, len(gee.mu)),  # It only tells counts from rates.
            correlation=gee.correlation(),
            positions=grouping.clusters.positions,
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
        """Draw the fit as :meth:`GeeFit.plot` does, or with ``"weights"`` their spread by visit.

        The residuals' binned means are weighted, since dropout moves the plain ones off zero.
        """
        choose("plot", kind, ("diagnostics", "coefficients", "correlation", "weights"))
        if kind == "weights":
            return plots.weights(self._analysis.weighting, ax)
        if kind == "diagnostics":
            return gee_plots.diagnostics(self._clustered, ax, self._sorted_weights)
        options: Any = {"level": level, "exponentiate": exponentiate, "vcov": vcov}
        return super().plot(kind, ax=ax, cluster=cluster, **options)

    @property
    def _sorted_weights(self) -> Any:
        weighting = self._analysis.weighting
        return weighting.weights[weighting.schedule.observed]

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self._analysis, self._call)
