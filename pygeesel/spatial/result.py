"""A fitted spatial logistic model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pygeesel.arguments import check_level
from pygeesel.errors import choose
from pygeesel.inference.building.buildable import Buildable
from pygeesel.inference.building.partial import read_type
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import analysis_of, interval_labels
from pygeesel.inference.term_tests import TermTable
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block
from pygeesel.runtime import serial_blas
from pygeesel.simulate.arguments import as_size
from pygeesel.simulate.fields import spatial_sampler
from pygeesel.simulate.generators import warn_of_repair
from pygeesel.simulate.lorelogram_models import PARAMETERS
from pygeesel.simulate.responses import simulation_frame
from pygeesel.simulate.seeds import Seed, as_generator
from pygeesel.spatial import kriging, plots, printing, term_tests
from pygeesel.spatial.analysis import SpatialAnalysis, inverted_test
from pygeesel.spatial.choice import default_lorelogram
from pygeesel.spatial.composite import Tester
from pygeesel.spatial.covariance import ESTIMATORS, sensitivity_at
from pygeesel.spatial.empirical import Bins
from pygeesel.spatial.kriging_field import Field
from pygeesel.spatial.kriging_places import read_places
from pygeesel.spatial.least_squares import model_label
from pygeesel.spatial.lorelograms import Lorelogram
from pygeesel.spatial.sensitivity import Sensitivity, sensitivity_of
from pygeesel.spatial.solver import SpatialSolution, fit_independence


class SpatialFit(Buildable[SpatialAnalysis]):
    """The result of :func:`spatial_logit`.

    Every covariance is Godambe's, ``H^-1 J H^-1``. The types of :meth:`vcov` differ in ``J``:

    ``"scales"``
        The coefficients' block comes from a nugget and exponentials of many ranges, fitted by REML,
        so it allows for a weak regional field. The rest is as for ``"sparse"``.
    ``"simulation"``
        The coefficients' block is exact under the bias-adjusted lorelogram. The rest comes from
        200 Emrich-Piedmonte draws. Intervals use t, with Satterthwaite's degrees of freedom.
    ``"sparse"``
        The same without draws or a dense matrix. For the lorelogram's parameters it takes the
        larger of spatial HAC and the variance that normal residuals would give.
    ``"sparse-hac"``
        The same with spatial HAC alone. Its interval for the range is too narrow.
    ``"hac"``
        Spatial HAC throughout. It does not rely on the lorelogram's shape, and needs many sites.
    ``"blocks"``
        The estimator of Panizza (2019), from spatial blocks. Its intervals are too narrow.

    :meth:`confint` also takes ``"score"`` and ``"lr"``, which invert those tests.
    """

    @property
    def _solution(self) -> SpatialSolution:
        return self._analysis.solution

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
        return self._analysis.se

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
        return self._solution.likelihood.n_pairs

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the lorelogram's parameters that lie on a boundary."""
        return tuple(np.array(PARAMETERS)[self._solution.boundary != 0].tolist())

    @cached_property
    def lorelogram(self) -> Lorelogram:
        """The empirical lorelogram from which the model and ``dmax`` were, or would be, chosen."""
        return Lorelogram(self._bins, self.formula, self._solution.likelihood.survey.sites.metric)

    @cached_property
    def _bins(self) -> Bins:
        bins, survey = self._solution.choice.bins, self._solution.likelihood.survey
        with serial_blas():
            return bins or default_lorelogram(survey, fit_independence(survey).beta, self.dmax)[0]

    @property
    def H(self) -> pd.DataFrame:
        """The sensitivity matrix: the expected slope of the equations, for alpha and then beta."""
        solution = self._solution
        if self.vcov_type != "none":
            estimated = self._analysis.uncertainty()
            return self._for_user(estimated.sensitivity, estimated.alpha)
        plain = sensitivity_at(solution.likelihood, solution.root.point, solution.root)
        return self._for_user(plain, solution.alpha)

    @property
    def J(self) -> pd.DataFrame:
        """The variability matrix: the covariance of the score, for alpha and then beta."""
        estimated = self._analysis.uncertainty()
        return self._for_user(estimated.variability, estimated.alpha)

    def summary(self, *, vcov: CovarianceChoice = None) -> printing.SpatialSummary:
        """Return the coefficients' tests, the lorelogram with intervals, and notes on the fit."""
        return printing.SpatialSummary(self._analysis, self._call, vcov)

    def alpha_confint(self, level: float = 0.95, type: str | None = None) -> pd.DataFrame:
        """Return intervals for the lorelogram's parameters, about their bias-adjusted values.

        Parameters
        ----------
        level : float
        type : str, optional
            As in :meth:`confint`. The Wald interval for the range is made on the log scale.
        """
        columns = interval_labels(level)
        free = np.flatnonzero(self._solution.likelihood.free).tolist()
        if (test := inverted_test(type)) is None:
            estimated = self._analysis.uncertainty(type if type in ESTIMATORS else None)
            ends = estimated.alpha_intervals(level)[free]
        else:
            tester = Tester(self._analysis.uncertainty())
            ends = np.array([tester.alpha_interval(place, test, level) for place in free])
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
        return term_tests.hypothesis_test(self._analysis, hypothesis, type, adjust, vcov)

    def anova(
        self,
        *others: SpatialFit,
        test: str | None = None,
        vcov: str | None = None,
        type: int | str = 1,
    ) -> TermTable:
        """Test the terms in sequence or, given other fits, each against the next.

        ``test`` is a type of :meth:`test`. Of two fits, the smaller's terms are tested inside the
        larger, with the larger's pairs and lorelogram model. With ``type=2``, each term is tested
        after all that do not contain it, and with ``type=3`` after all the others.
        """
        if (number := read_type(type, bool(others))) > 1:
            return term_tests.partial_table(self._analysis, number, test, vcov)
        if not others:
            return term_tests.sequential_table(self._analysis, test, vcov)
        wanted = "anova compares spatial fits with each other, not with a {}. To choose a test, "
        wanted += "name it: test='score'."
        analyses = [analysis_of(fit, SpatialAnalysis, wanted) for fit in (self, *others)]
        return term_tests.nested_table(analyses, test, vcov)

    def drop1(
        self,
        scope: str | Sequence[str] | None = None,
        test: str | None = None,
        *,
        vcov: str | None = None,
    ) -> TermTable:
        """Test each term that the model can lose; ``test`` is a type of :meth:`test`."""
        return term_tests.deletion_table(self._analysis, scope, test, vcov)

    def add1(self, scope: Any, test: str | None = None, *, vcov: str | None = None) -> TermTable:
        """Test each new term, added alone; ``test`` is a type of :meth:`test`.

        ``scope`` lists the terms, or is a larger model's formula, such as ``"~ . + age"``. The
        larger models keep this fit's lorelogram model, ``dmax`` and type of standard error.
        """
        return term_tests.addition_table(*self._additions(scope), test, vcov)

    def sensitivity(self) -> Sensitivity:
        """Refit under the plausible lorelogram models, by both methods, and compare the results.

        The rows are this fit's settings, and then, as if named in the call, both exponentials and
        each model within 7 of the least AICc. A ``dmax`` that was given is kept.
        """
        return sensitivity_of(self._analysis, self._bins, self._call.arguments.get("dmax"))

    def residuals(self, type: str = "pearson") -> pd.Series:
        """Return ``"pearson"``, ``"response"``, ``"working"`` or ``"deviance"`` residuals."""
        choose("type of residual", type, ("pearson", "response", "working", "deviance"))
        return self._model.by_row(self._analysis.residuals(type))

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
        nsim, rng = as_size(nsim, len(self._analysis.mu), "nsim"), as_generator(seed)
        likelihood, trials = self._solution.likelihood, np.rint(self._model.weights)
        sampler = spatial_sampler(
            self._analysis.mu,
            self._analysis.points,
            likelihood.model,
            self._solution.alpha,
            likelihood.survey.sites.metric,
            trials=trials,
        )
        warn_of_repair(sampler.repair, self._analysis.mu.shape)
        shares = sampler.draw(nsim, rng) / np.maximum(trials, 1)
        return simulation_frame(shares, self._model.design.index)

    def krige(
        self,
        newdata: Any = None,
        exceeds: float | None = None,
        level: float = 0.95,
        *,
        coords: Any = None,
        offset: Any = None,
        vcov: CovarianceChoice = None,
    ) -> kriging.LocalPrevalence:
        """Predict the true local prevalence from the covariates and the responses nearby.

        A surveyed site also uses its own responses. Any other place counts as a new village, with
        an effect of its own. The intervals include the uncertainty of the coefficients.

        Parameters
        ----------
        newdata : data frame, optional
            Covariates and coordinates; the fitted rows by default. An incomplete row gives NaN.
        exceeds : float, optional
            A prevalence between 0 and 1. It adds the column ``exceedance``, the probability that
            the local prevalence is higher.
        level : float
        coords : pair of str, or array with two columns, optional
            The new rows' coordinates, in the fit's units. By default the fit's names or
            expressions are evaluated again, so this is needed only if those were arrays.
        offset, vcov : optional
            As in :meth:`predict`.

        Returns
        -------
        LocalPrevalence
            A data frame of ``prevalence``, ``se``, ``conf.low`` and ``conf.high``, with the index
            of ``newdata``. Its ``plot`` method draws the map.
        """
        exceeds, level = kriging.check_threshold(exceeds), check_level(level)
        places = read_places(self._analysis, self._call.arguments, newdata, coords, offset)
        estimates = self._analysis.estimates(vcov)
        return kriging.krige(self._analysis, self._field, estimates, places, exceeds, level)

    @cached_property
    def _field(self) -> Field:
        return kriging.field_of(self._analysis)

    def plot(
        self,
        kind: str = "lorelogram",
        *,
        ax: Axes | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Figure | Axes:
        """Plot the ``"lorelogram"``, a map of ``"residuals"``, or the ``"coefficients"``.

        The other arguments than ``ax`` are for the coefficients, as in :meth:`tidy`.
        """
        choose("kind of plot", kind, ("lorelogram", "residuals", "coefficients"))
        solution = self._solution
        survey, choice = solution.likelihood.survey, solution.choice
        if kind == "coefficients":
            return self._forest(ax, level, exponentiate, vcov, cluster)
        if kind == "residuals":
            margins = solution.root.point.margins
            excess = survey.by_site(survey.residuals(margins.prob))
            residuals = excess / np.sqrt(survey.by_site(survey.trials * margins.variance))
            labels = [column.name for column in self._model.design.extras["coords"]]
            return plots.residual_map(survey.sites, residuals, labels, ax)
        curves = [(model_label(choice.model, choice.nugget), choice.model, solution.alpha)]
        if (
            self.vcov_type != "none"
            and (estimated := self._analysis.uncertainty()).tilt is not None
        ):
            curves.append(("bias-adjusted", choice.model, estimated.alpha))
        return plots.lorelogram_plot(self._bins, curves, survey.sites.metric, ax, self.dmax)

    def _blocks(self) -> list[Block]:
        return printing.fit_blocks(self._analysis, self._call)

    def _for_user(self, matrix: np.ndarray, alpha: np.ndarray) -> pd.DataFrame:
        """Carry H or J over to the range itself and the user's columns."""
        free = self._solution.likelihood.free
        to_range = np.diag([1.0, 1.0, 1 / (alpha[2] or 1.0)])[:, free]
        change = block_diag(to_range, np.linalg.inv(self._solution.basis))
        names = [*np.array(PARAMETERS)[free].tolist(), *self.coefficients.index[self._model.kept]]
        return pd.DataFrame(change.T @ matrix @ change, names, names)
