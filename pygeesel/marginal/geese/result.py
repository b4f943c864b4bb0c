"""The result of ``geese``."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError
from pygeesel.inference.call import Call
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.geepack_parts import GeepackParts, Labels
from pygeesel.marginal.result import GeeFit
from pygeesel.simulate.seeds import Seed


class GeeseFit(GeepackParts, GeeFit):
    """A GEE with a model for its scale and its correlation, from :func:`geese`.

    It has the methods and the covariances of :class:`GeeFit`, and the parts of R's object under
    R's names: ``beta``, ``gamma``, ``alpha``, ``vbeta``, ``vbeta_naiv`` and so on.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy()
    >>> fit = pg.geese("y ~ lbase", "~ trt", id="subject", data=trial, family="poisson")
    >>> list(fit.summary().scale.columns)
    ['estimate', 'san.se', 'wald', 'p']
    """

    _default_residuals = "pearson"
    _tidy_statistic_is_squared = True

    def __init__(self, analysis: GeeAnalysis, call: Call, labels: Labels) -> None:
        self._labels = labels
        super().__init__(analysis, call)

    @property
    def geese(self) -> "GeeseFit":
        """The fit itself, which has all that a ``geeglm`` fit keeps under this name."""
        return self

    @property
    def corstr(self) -> str:
        """The name of the working correlation structure."""
        return self._labels.corstr

    @property
    def scale(self) -> float:
        """The dispersion; NaN if it differs between rows, as :attr:`fitted_scales` then shows."""
        solution = self._analysis.solution
        return np.nan if solution.scale_varies else solution.scale

    @property
    def fitted_scales(self) -> pd.Series:
        """Each row's dispersion, in the order and with the labels of the data."""
        gee = self._analysis
        return self._model.by_row(gee.grouping.unsorted(gee.solution.scales()[0]))

    @property
    def loglik(self) -> float:
        """The log quasi-likelihood under independence, with each row's term over its scale."""
        gee = self._analysis
        rows = self.family.variance.quasi_likelihood(self._model.outcome.y, gee.mu)
        shares = gee.solution.scale / self.fitted_scales.to_numpy()
        return float((self._model.weights * shares * rows).sum() / gee.dispersion)

    def glance(self) -> pd.DataFrame:
        """Return the row of a ``geeglm`` fit; ``alpha`` and ``gamma`` are NaN if they vary."""
        row = super().glance()
        return row.assign(alpha=np.nan) if self._analysis.solution.structure.by_pair else row

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses, as :meth:`GeeFit.simulate` does. The scale must be constant."""
        if self._analysis.solution.scale_varies:
            raise DataError("simulate needs one scale for all rows. Refit without sformula.")
        return super().simulate(nsim, seed)

    def _dependence(self) -> Any:
        solution = self._analysis.solution
        if solution.structure.by_pair:
            return partial(
                solution.structure.cluster_matrix, solution.alpha, solution.problem.clusters
            )
        return super()._dependence()
