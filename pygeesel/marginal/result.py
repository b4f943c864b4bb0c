"""The results of ``gee`` and ``geeglm``."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pygeesel.inference.building.scope import Scope, Term
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.marginal import printing
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.clustered_fit import ClusteredFit
from pygeesel.marginal.covariance import JACKKNIVES
from pygeesel.marginal.geepack_parts import HasGeese
from pygeesel.marginal.stepwise import CRITERIA
from pygeesel.report.printout import Block
from pygeesel.simulate.responses import NestedBlocks, simulate_fit
from pygeesel.simulate.seeds import Seed

_MOST_VISITS_IN_MATRIX = 1000


class GeeFit(HasGeese, ClusteredFit[GeeAnalysis]):
    """A fitted GEE, from :func:`gee` or :func:`geeglm`.

    ``vcov`` and ``confint`` take these covariances as ``type``, and ``summary``, ``anova``,
    ``drop1``, ``wald_test``, ``tidy`` and ``predict`` take them as ``vcov``:

    - ``"robust"``: the sandwich of Liang & Zeger (1986), and the usual default.
    - ``"naive"``: right only if the variance and the working correlation are.
    - ``"CR2"``: for few or unequal clusters (Bell & McCaffrey 2002), with Satterthwaite's degrees
      of freedom for each contrast and the HTZ test for several, as in ``clubSandwich``.
    - ``"mancl-derouen"``, ``"kauermann-carroll"``, ``"fay-graubard"`` (``"md"``, ``"kc"``,
      ``"fg"``): the sandwich corrected for few clusters, all from papers of 2001.
    - ``"morel"``: that of Morel, Bokossa and Neerchal (2003), which adds some of the naive one.
      It is the default with ``method="firth"``.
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

    _criteria = CRITERIA
    _comparable = GeeAnalysis

    def __getstate__(self) -> dict[str, Any]:
        if (gee := self._analysis.lasting) is self._analysis:
            return vars(self)
        return {"_analysis": gee, "_model": gee.model, "_call": self._call}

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
        """The working correlation between visits. With zcor or subcluster, that of the first
        of the largest clusters.
        """
        return pd.DataFrame(self._analysis.correlation(self._analysis.n_visits), copy=False)

    @property
    def loglik(self) -> float:
        """The log quasi-likelihood under independence, over the scale: the Q of Pan's (2001) QIC.

        A GEE has no likelihood. This one leaves out the terms that are free of the means.
        """
        return self._analysis.quasi_likelihood() / self._analysis.dispersion

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.GeeSummary:
        """Return R's summary or, with ``vcov``, one with that covariance and its tests."""
        return printing.GeeSummary(self._analysis, self._call, self._summarised(vcov))

    def per_cluster(self) -> Any:
        """Return a row for each cluster: its id, ``size``, ``hatvalues`` and ``cooks_distance``.

        For a fit to a Dask frame, the result is a lazy Dask frame, which need not fit in memory.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.gee("y ~ lbase + trt", "subject", pg.datasets.epilepsy(), "poisson", "ar1")
        >>> fit.per_cluster().nlargest(1, "cooks_distance")["subject"].tolist()
        [49]
        """
        return self._analysis.per_cluster()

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
        gee = self._analysis.in_memory
        model, clusters = gee.model, gee.grouping.clusters
        return simulate_fit(
            self.family,
            gee.mu,
            model.design.index,
            nsim=nsim,
            seed=seed,
            order=gee.grouping.order,
            weights=model.outcome.weights,
            dispersion=gee.dispersion,
            starts=clusters.starts,
            y=model.outcome.y,
            correlation=self._dependence(),
            positions=clusters.positions,
        )

    def _summarised(self, vcov: CovarianceChoice) -> CovarianceChoice:
        """A default covariance that R's table has no place for is shown as if it were chosen."""
        own = self._analysis.std_err
        return own if vcov is None and own not in ("robust", *JACKKNIVES) else vcov

    def _by_cluster(self, name: str) -> pd.Series:
        return self._analysis.by_cluster(name)

    @property
    def _plotted(self) -> GeeAnalysis:
        return self._analysis.in_memory

    def _scoped(self, terms: list[Term]) -> tuple[Self, Scope]:
        if (gee := self._analysis.in_memory) is self._analysis:
            return super()._scoped(terms)
        vars(fit := copy.copy(self)).update(_analysis=gee, _model=gee.model)
        return fit._scoped(terms)  # noqa: SLF001

    def _blocks(self) -> list[Block]:
        return printing.gee_blocks(self._analysis, self._call)

    def _dependence(self) -> Any:
        """Return the working correlation in the cheapest form that the simulation takes."""
        structure, alpha = self._analysis.solution.structure, self._analysis.solution.alpha
        clusters = self._analysis.in_memory.grouping.clusters
        if self.corstr in ("independence", "exchangeable"):
            return float(alpha[0]) if len(alpha) else None
        if self.corstr == "nested":
            return NestedBlocks(alpha, clusters.require_subclusters().codes)
        if structure.by_pair or clusters.n_visits > _MOST_VISITS_IN_MATRIX:
            return partial(structure.cluster_matrix, alpha, clusters)
        # No cluster has the pair of visits of a NaN cell.
        return np.nan_to_num(self._analysis.solution.working_correlation)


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
        return printing.GeeglmSummary(self._analysis, self._call, self._summarised(vcov))

    def _blocks(self) -> list[Block]:
        return printing.geeglm_blocks(self._analysis, self._call)
