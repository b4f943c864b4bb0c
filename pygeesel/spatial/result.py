"""A fitted spatial logistic model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pygeesel.arguments import check_level
from pygeesel.errors import DataError, choose
from pygeesel.families import as_family
from pygeesel.inference import Call, Covariance, Fit
from pygeesel.inference.fit import CovarianceChoice
from pygeesel.report.numbers import format_numbers
from pygeesel.report.printout import AnovaTable, Block
from pygeesel.runtime import serial_blas
from pygeesel.simulate.arguments import as_size
from pygeesel.simulate.fields import spatial_sampler
from pygeesel.simulate.generators import warn_of_repair
from pygeesel.simulate.lorelogram_models import PARAMETERS
from pygeesel.simulate.responses import simulation_frame
from pygeesel.simulate.seeds import Seed, as_generator
from pygeesel.spatial import plots, printing, term_tests
from pygeesel.spatial.choice import default_lorelogram
from pygeesel.spatial.composite import Tester
from pygeesel.spatial.covariance import (
    ESTIMATORS,
    Uncertainty,
    default_estimator,
    sensitivity_at,
    uncertainty,
)
from pygeesel.spatial.least_squares import model_label
from pygeesel.spatial.lorelograms import Lorelogram
from pygeesel.spatial.preparation import Intake
from pygeesel.spatial.solver import SpatialSolution, fit_independence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SpatialFit(Fit):
    """The result of :func:`spatial_logit`.

    Every covariance is Godambe's, ``H^-1 J H^-1``. The types of :meth:`vcov` differ in ``J``:

    ``"simulation"``
        The coefficients' block is exact under the bias-adjusted lorelogram. The rest comes from
        200 Emrich-Piedmonte draws. Intervals use t, with Satterthwaite's degrees of freedom.
    ``"sparse"``
        The same, with spatial HAC in place of the draws, so that no dense matrix is needed.
    ``"hac"``
        Spatial HAC throughout. It does not rely on the lorelogram's shape, and needs many sites.
    ``"blocks"``
        The estimator of Panizza (2019), from spatial blocks. Its intervals are too narrow.

    :meth:`confint` also takes ``"score"`` and ``"lr"``, which invert those tests.
    """

    def __init__(
        self,
        intake: Intake,
        solution: SpatialSolution,
        call: Call,
        se: str,
        blocks: Any,
        stream: int,
    ) -> None:
        beta = np.full(len(solution.aliased), np.nan)
        beta[~solution.aliased] = solution.beta
        family = as_family("binomial")
        super().__init__(intake.design, family, intake.outcome, beta, call, solution.converged)
        self._points, self._trials, self._solution = intake.points, intake.trials, solution
        self._se = default_estimator(intake.survey) if se == "auto" else se
        self._block_layout, self._stream = blocks, stream
        self._uncertainties: dict[str, Uncertainty] = {}

    @property
    def alpha(self) -> pd.Series:
        """The lorelogram's nugget, sill and range; zero for those that the model lacks."""
        return pd.Series(self._solution.alpha, index=list(PARAMETERS), copy=True)

    @property
    def practical_range(self) -> float:
        """The distance at which the log odds ratio falls to 0.05."""
        return self._solution.choice.model.practical_range(self._solution.alpha)

    @property
    def model(self) -> str:
        """The lorelogram model, given or chosen."""
        return self._solution.choice.model.name

    @property
    def nugget(self) -> bool:
        """Whether that model has a nugget."""
        return self._solution.choice.nugget

    @property
    def dmax(self) -> float:
        """The greatest distance of a pair in the likelihood, given or chosen."""
        return float(self._solution.choice.dmax)

    @property
    def method(self) -> str:
        """``"pairwise"`` or ``"hybrid"``."""
        return self._solution.method

    @property
    def vcov_type(self) -> str:
        """The type of standard error, given or chosen."""
        return self._se

    @property
    def loglik(self) -> float:
        """The pairwise log-likelihood. It is comparable only between fits to the same pairs."""
        return self._solution.root.point.loglik

    @property
    def iterations(self) -> int:
        """The number of Newton steps, or of the hybrid method's cycles."""
        return self._solution.root.iterations

    @property
    def n_sites(self) -> int:
        """The number of distinct locations."""
        return len(self._solution.likelihood.survey.sites)

    @property
    def n_pairs(self) -> int:
        """The number of pairs of people within ``dmax``."""
        likelihood = self._solution.likelihood
        return round(likelihood.pairs.people_pairs(likelihood.survey.people).sum())

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the lorelogram's parameters that lie on a boundary."""
        return tuple(np.array(PARAMETERS)[self._solution.boundary != 0].tolist())

    @cached_property
    def lorelogram(self) -> Lorelogram:
        """The empirical lorelogram from which the model and ``dmax`` were, or would be, chosen."""
        bins, survey = self._solution.choice.bins, self._solution.likelihood.survey
        if bins is None:
            with serial_blas():
                bins = default_lorelogram(survey, fit_independence(survey).beta, self.dmax)[0]
        return Lorelogram(bins, self.formula, survey.sites.metric)

    @property
    def H(self) -> pd.DataFrame:
        """The sensitivity matrix: the expected slope of the equations, for alpha and then beta."""
        solution, estimated = self._solution, self._default_uncertainty()
        if estimated is not None:
            return self._for_user(estimated.sensitivity, estimated.alpha)
        plain = sensitivity_at(solution.likelihood, solution.root.point, solution.root)
        return self._for_user(plain, solution.alpha)

    @property
    def J(self) -> pd.DataFrame:
        """The variability matrix: the covariance of the score, for alpha and then beta."""
        estimated = self._uncertainty(None)
        return self._for_user(estimated.variability, estimated.alpha)

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.SpatialSummary:
        """Return the coefficients' tests, the lorelogram with intervals, and notes on the fit."""
        if vcov is None and self._se == "none":
            return printing.SpatialSummary(self, None, None)
        estimated = self._uncertainty(vcov) if vcov is None or isinstance(vcov, str) else None
        return printing.SpatialSummary(self, self._chosen_covariance(vcov), estimated)

    def alpha_confint(self, level: float = 0.95, type: str | None = None) -> pd.DataFrame:
        """Return intervals for the lorelogram's parameters, about their bias-adjusted values.

        Parameters
        ----------
        level : float
        type : str, optional
            As in :meth:`confint`. The Wald interval for the range is made on the log scale.
        """
        tail = 100 * (1 - check_level(level)) / 2
        free = np.flatnonzero(self._solution.likelihood.free).tolist()
        if (test := self._inverted_test(type)) is None:
            ends = self._uncertainty(type if type in ESTIMATORS else None).alpha_intervals(level)
            ends = ends[free]
        else:
            tester = Tester(self._uncertainty(None))
            ends = np.array([tester.alpha_interval(place, test, level) for place in free])
        columns = [f"{text.strip()} %" for text in format_numbers([tail, 100 - tail], 3)]
        return pd.DataFrame(ends, [PARAMETERS[place] for place in free], columns)

    def test(
        self,
        hypothesis: Any,
        type: str | None = None,
        *,
        adjust: str = "pss",
        vcov: str | None = None,
    ) -> term_tests.CompositeTest:
        """Make a composite likelihood-ratio, score or Wald test (Panizza 2019, section 1.8).

        Parameters
        ----------
        hypothesis : str, list of str, or matrix
            As in :meth:`wald_test`. An item may also fix the lorelogram: ``"range = 5"``.
        type : {"lr", "score", "wald"}, optional
            The default is ``"lr"``, or ``"score"`` for a hybrid fit, which has no likelihood.
        adjust : {"pss", "mean", "satterthwaite", "eigenvalues"}
            For ``"lr"``, whose statistic is a weighted sum of chi-squared variables: rescale it as
            Pace, Salvan and Sartori (2011) do; match its mean; match its mean and variance; or
            use that distribution itself. For one restriction, all give the same p-value.
        vcov : str, optional
            A type of :meth:`vcov`.
        """
        return term_tests.hypothesis_test(self, hypothesis, type, adjust, vcov)

    def anova(
        self, *others: SpatialFit, test: str | None = None, vcov: str | None = None
    ) -> AnovaTable:
        """Test the terms in sequence or, given other fits, each against the next.

        ``test`` is a type of :meth:`test`. Of two fits, the smaller's terms are tested inside the
        larger, with the larger's pairs and lorelogram model.
        """
        if others:
            return term_tests.between_fits([self, *others], test, vcov)
        return term_tests.sequential(self, test, vcov)

    def drop1(
        self,
        scope: str | Sequence[str] | None = None,
        test: str | None = None,
        *,
        vcov: str | None = None,
    ) -> AnovaTable:
        """Test each term that the model can lose; ``test`` is a type of :meth:`test`."""
        return term_tests.single_deletions(self, scope, test, vcov)

    def residuals(self, type: str = "pearson") -> pd.Series:
        """Return ``"pearson"``, ``"response"``, ``"working"`` or ``"deviance"`` residuals."""
        choose("type of residual", type, ("pearson", "response", "working", "deviance"))
        y, variance = self._outcome.y, self._family.variance(self._mu)
        gap = y - self._mu
        if type == "deviance":
            deviance = self._family.variance.unit_deviance(y, self._mu) * self._trials
            return self._by_row(np.sign(gap) * np.sqrt(np.maximum(deviance, 0)))
        scales = {"pearson": np.sqrt(self._trials / variance), "working": 1 / variance}
        return self._by_row(gap * scales.get(type, 1.0))

    def glance(self) -> pd.DataFrame:
        """Return the fit in one row."""
        row = {
            "model": self.model,
            **dict(zip(PARAMETERS, self._solution.alpha, strict=True)),
            "practical.range": self.practical_range,
            "dmax": self.dmax,
            "logLik": self.loglik,
            "n.sites": self.n_sites,
            "n.pairs": self.n_pairs,
            "nobs": self.nobs,
        }
        return pd.DataFrame([row])

    def simulate(self, nsim: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw responses from the fitted model (Emrich and Piedmonte 1991), a column for each.

        A row of several people gets the proportion of cases among them.
        """
        nsim, rng = as_size(nsim, len(self._mu), "nsim"), as_generator(seed)
        likelihood = self._solution.likelihood
        sampler = spatial_sampler(
            self._mu,
            self._points,
            likelihood.model,
            self._solution.alpha,
            likelihood.survey.sites.metric,
            trials=self._trials,
        )
        warn_of_repair(sampler.repair, self._mu.shape)
        shares = sampler.draw(nsim, rng) / np.maximum(self._trials, 1)
        return simulation_frame(shares, self._design.index)

    def plot(self, kind: str = "lorelogram", *, ax: Axes | None = None) -> Figure | Axes:
        """Plot the ``"lorelogram"``, a map of ``"residuals"``, or the ``"coefficients"``."""
        choose("kind of plot", kind, ("lorelogram", "residuals", "coefficients"))
        solution = self._solution
        survey, choice = solution.likelihood.survey, solution.choice
        if kind == "coefficients":
            return self._coefficient_plot(ax)
        if kind == "residuals":
            margins = solution.root.point.margins
            excess = survey.by_site(survey.cases - survey.trials * margins.prob)
            residuals = excess / np.sqrt(survey.by_site(survey.trials * margins.variance))
            labels = [column.name for column in self._design.extras["coords"]]
            return plots.residual_map(survey.sites, residuals, labels, ax)
        curves = [(model_label(choice.model, choice.nugget), choice.model, solution.alpha)]
        if (estimated := self._default_uncertainty()) is not None and estimated.tilt is not None:
            curves.append(("bias-adjusted", choice.model, estimated.alpha))
        bins = self.lorelogram._bins
        return plots.lorelogram_plot(bins, curves, survey.sites.metric, ax, self.dmax)

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self)

    def _estimate(self, solution: SpatialSolution, se: str) -> Uncertainty:
        rng = np.random.default_rng(self._stream)
        return uncertainty(solution, se, rng=rng, blocks=self._block_layout)

    def _uncertainty(self, type: str | None) -> Uncertainty:
        if type is None and self._se == "none":
            raise DataError(
                "This fit was made with se='none', so it has no standard errors. Refit with "
                "update(se='auto')."
            )
        type = self._se if type is None else choose("covariance type", type, ESTIMATORS)
        if type not in self._uncertainties:
            self._uncertainties[type] = self._estimate(self._solution, type)
        return self._uncertainties[type]

    def _default_uncertainty(self) -> Uncertainty | None:
        return None if self._se == "none" else self._uncertainty(None)

    def _covariance(self, type: str | None, cluster: Any) -> Covariance:
        if cluster is not None:
            raise DataError("A spatial fit takes no cluster. For blocks, refit with blocks=.")
        estimated = self._uncertainty(type)
        return Covariance(estimated.estimator, estimated.beta_covariance, estimated.beta_degrees)

    def _inverted_test(self, type: str | None) -> str | None:
        """The test that an interval of this type inverts, or None for Wald's."""
        if type is None:
            return None
        choose("type of interval", type, (*term_tests.SPELLINGS, *ESTIMATORS))
        test = term_tests.SPELLINGS.get(type, "wald")
        return None if test == "wald" else test

    def _intervals(
        self, level: float, type: str | None, columns: np.ndarray, cluster: Any
    ) -> np.ndarray:
        if (test := self._inverted_test(type)) is None or cluster is not None:
            return super()._intervals(level, type, columns, cluster)
        tester, places = Tester(self._uncertainty(None)), np.cumsum(self._kept) - 1
        ends = np.full((len(columns), 2), np.nan)
        for row in np.flatnonzero(self._kept[columns]):
            ends[row] = tester.beta_interval(int(places[columns[row]]), test, level)
        return ends

    def _for_user(self, matrix: np.ndarray, alpha: np.ndarray) -> pd.DataFrame:
        """Carry H or J over to the range itself and the user's columns."""
        free = self._solution.likelihood.free
        to_range = np.diag([1.0, 1.0, 1 / (alpha[2] or 1.0)])[:, free]
        change = block_diag(to_range, np.linalg.inv(self._solution.basis))
        names = [*np.array(PARAMETERS)[free].tolist(), *self.coefficients.index[self._kept]]
        return pd.DataFrame(change.T @ matrix @ change, names, names)
