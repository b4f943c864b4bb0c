"""The result of ``alr``."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pygeesel.errors import warn
from pygeesel.inference.covariance import CovarianceChoice, critical_value
from pygeesel.marginal.clustered_fit import ClusteredFit
from pygeesel.marginal.odds_ratios import printing
from pygeesel.marginal.odds_ratios.analysis import AlrAnalysis
from pygeesel.marginal.odds_ratios.cautions import few_for_odds_ratios
from pygeesel.marginal.stepwise import CRITERIA
from pygeesel.report.printout import Block
from pygeesel.runtime import serial_blas
from pygeesel.simulate.responses import simulate_fit
from pygeesel.simulate.seeds import Seed


class AlrFit(ClusteredFit[AlrAnalysis]):
    """Alternating logistic regressions, from :func:`alr`.

    The coefficients have the methods and the covariances of :class:`GeeFit`, with a scale of 1.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.alr("I(y > 4) ~ lbase + trt", "subject", pg.datasets.epilepsy(), logor="toeplitz")
    >>> fit.odds_ratios()["term"].tolist()
    ['lag1', 'lag2', 'lag3']
    """

    _criteria = CRITERIA

    @property
    def logor(self) -> str:
        """The name of the model for the log odds ratios; ``"user-defined"`` for a matrix."""
        return self._analysis.solution.structure.design.name

    @property
    def corstr(self) -> str:
        """The association, as a table of models shows it."""
        return self._analysis.solution.structure.name

    @property
    def alpha(self) -> pd.Series:
        """The log odds ratios; NaN for one that no cluster has."""
        return pd.Series(self._analysis.association.values, self._labels, copy=True)

    @property
    def alpha_variance(self) -> pd.DataFrame:
        """The sandwich covariance of the log odds ratios, as SAS computes it."""
        pulls = self._analysis.association.pulls
        with serial_blas():
            return pd.DataFrame(pulls.T @ pulls, self._labels, self._labels)

    def odds_ratios(self, conf_level: float = 0.95, exponentiate: bool = True) -> pd.DataFrame:
        """Return the odds ratios within clusters, with the columns of :meth:`tidy`.

        As there, the standard errors stay on the log scale. ``exponentiate=False`` gives the rest
        on that scale too.
        """
        if few := few_for_odds_ratios(self._analysis.solution, self._analysis.association):
            warn(few.text)
        columns = ["estimate", "std.error", "statistic", "p.value"]
        table = printing.association_table(self._analysis).set_axis(columns, axis=1)
        estimate, half = table["estimate"], critical_value(conf_level) * table["std.error"]
        table["conf.low"], table["conf.high"] = estimate - half, estimate + half
        if exponentiate:
            with np.errstate(over="ignore"):
                for column in ("estimate", "conf.low", "conf.high"):
                    table[column] = np.exp(table[column])
        return table.rename_axis("term").reset_index()

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.AlrSummary:
        """Return the tests of the coefficients, under that covariance, and of the odds ratios."""
        return printing.AlrSummary(self._analysis, self._call, vcov)

    def glance(self) -> pd.DataFrame:
        """Return the sizes in one row, with the log odds ratio if there is just one."""
        alpha = self._analysis.association.values
        row = {
            "df.residual": self.df_residual,
            "n.clusters": self.n_clusters,
            "max.cluster.size": self._analysis.grouping.clusters.largest,
            "log.odds.ratio": alpha[0] if len(alpha) == 1 else np.nan,
        }
        return pd.DataFrame([row])

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses with the fitted means and odds ratios, as :class:`GeeFit` does."""
        solution, grouping = self._analysis.solution, self._analysis.grouping
        fitted = replace(solution.structure, share=1.0)
        return simulate_fit(
            self.family,
            self._analysis.mu,
            self._model.design.index,
            nsim=nsim,
            seed=seed,
            order=grouping.order,
            starts=grouping.clusters.starts,
            y=self._model.outcome.y,
            correlation=partial(fitted.cluster_matrix, solution.alpha, grouping.clusters),
        )

    @property
    def _labels(self) -> list[str]:
        return list(self._analysis.solution.structure.design.labels)

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self._analysis, self._call)
