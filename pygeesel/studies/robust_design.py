"""Coverage of robust likelihood intervals under overdispersion: the study of Viti (2022)."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel import families
from pygeesel.arguments import whole
from pygeesel.errors import DataError, FitError, choose
from pygeesel.regression.robust.adjusted import TYPES, Adjusted
from pygeesel.regression.robust.sample import DF_RULES, Sample, adjust
from pygeesel.regression.separation import find_separation
from pygeesel.regression.solver import fit_irls
from pygeesel.report.figures import Figure
from pygeesel.runtime import require_memory
from pygeesel.studies import robust_plots
from pygeesel.studies.family_panels import labelled, wide_tables
from pygeesel.studies.result import Study
from pygeesel.studies.runner import CheckpointPath, run_study
from pygeesel.studies.scenario import Preset, Replicate, Scenario
from pygeesel.studies.settings import grid, real
from pygeesel.studies.tally import Tally

_METHODS = ("naive", "plain", "small_sample")
_LINKS = {
    "poisson": ("log", "identity", "sqrt"),
    "binomial": ("logit", "identity", "log", "probit", "cloglog", "cauchit"),
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "poisson": {"mean": 6, "intercept": 1, "theta": 2},
    "binomial": {"mean": 0.3, "intercept": -1, "rho": 0.6, "trials": 10},
}
_SIZES = (10, 20, 50, 100, 500)
_LARGEST_MEAN = 1e12


@dataclass(frozen=True)
class RobustCoverage(Scenario):
    """One setting. It has a ``mean``, or else a ``slope``; what does not apply is None."""

    design = "robust_coverage"
    title = "Coverage of naive and robust likelihood intervals"
    unseeded = ("null", "level", "df")
    optional = ("df",)

    family: str
    link: str
    mean: float | None
    intercept: float | None
    slope: float | None
    x_min: float | None
    x_max: float | None
    fixed_x: bool | None
    theta: float | None
    rho: float | None
    trials: int | None
    null: float | None
    level: float
    n: int
    df: str = "auto"

    @property
    def batch_size(self) -> int:
        return max(1, min(200, 200_000 // self.n))

    def prepare(self, rng: np.random.Generator) -> Replicate:
        require_memory(300 * self.n, f"A sample of {self.n:,} rows", "Lower n.")
        family = getattr(families, self.family)(self.link)
        beta, null = self._truth(family)
        shared = self._design(rng) if self.fixed_x or self.slope is None else None

        def replicate(rng: np.random.Generator) -> np.ndarray:
            x = self._design(rng) if shared is None else shared
            y = self._response(family.link.linkinv(x @ beta), rng)
            return self._analyse(x, y, family, beta, null)

        return replicate

    def _truth(self, family: families.Family) -> tuple[np.ndarray, np.ndarray | None]:
        """The true coefficients, and the last one's value under the null hypothesis."""
        if self.slope is None:
            beta, null = family.link.linkfun(np.array([self.mean, self.null or np.nan], float))
            return np.array([beta]), None if self.null is None else np.array([null])
        beta = np.array([self.intercept, self.slope], float)
        ends = beta[0] + beta[1] * np.array([self.x_min, self.x_max], float)
        means = family.link.linkinv(ends)
        valid = family.link.valid_eta(ends) and family.variance.valid_mu(means)
        if not valid or means.max() > _LARGEST_MEAN:
            raise DataError(
                f"The means run from {means[0]:.3g} to {means[1]:.3g}, which {self.family} data "
                "cannot be drawn from. Change intercept, slope, x_min or x_max."
            )
        return beta, None if self.null is None else np.array([self.null])

    def _design(self, rng: np.random.Generator) -> np.ndarray:
        x = np.ones((self.n, 1 if self.slope is None else 2), order="F")
        if self.x_min is not None and self.x_max is not None:
            x[:, 1] = rng.uniform(self.x_min, self.x_max, self.n)
        return x

    def _response(self, mu: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.theta is not None:
            return rng.poisson(rng.gamma(self.theta, mu / self.theta)).astype(float)
        if self.rho:
            mu = rng.beta(mu * (1 / self.rho - 1), (1 - mu) * (1 / self.rho - 1))
        return rng.binomial(self.trials or 1, mu) / (self.trials or 1)

    def _analyse(
        self,
        x: np.ndarray,
        y: np.ndarray,
        family: families.Family,
        beta: np.ndarray,
        null: np.ndarray | None,
    ) -> np.ndarray:
        """For each method and type: covered, rejected, the estimate and its variance."""
        weights = np.full(self.n, float(self.trials or 1))
        try:
            fit = fit_irls(x, y, family, weights=weights, start=beta, maxit=100)
        except FitError:
            raise FitError("The glm could not be fitted.") from None
        separation = find_separation(x, y, family, fit, weights)
        if separation is None and not fit.converged:
            raise FitError("The glm did not converge.")
        sample = Sample(x, y, weights, family, fit.eta, fit.beta, separation=separation, df=self.df)
        try:
            versions = adjust(sample, [x.shape[1] - 1])[:3]
        except FitError:
            raise FitError("No sandwich: the fit is exact, or on the edge of its range.") from None
        numbers = np.full((len(_METHODS), len(TYPES), 4), np.nan)
        numbers[..., 0] = self._accepts(versions, beta[-1:])
        if null is not None:
            same = np.array_equal(null, beta[-1:])
            numbers[..., 1] = 1 - (numbers[..., 0] if same else self._accepts(versions, null))
        numbers[..., 2] = versions[0].estimate[0]
        numbers[..., 3] = [version.standard_errors**2 for version in versions]
        return numbers

    def _accepts(self, versions: tuple[Adjusted, ...], value: np.ndarray) -> np.ndarray:
        """An interval covers the values that its test accepts, so no end need be found."""
        section = versions[0].profile.at(value)
        types = ["lr"] if versions[0].open_ends is not None else list(TYPES)
        accepted = np.full((len(versions), len(TYPES)), np.nan)
        for row, version in zip(accepted, versions, strict=True):
            cutoff = version.cutoff(self.level)
            row[: len(types)] = [version.statistic(t, value, section) <= cutoff for t in types]
        return accepted

    def rows(self, tally: Tally) -> list[dict[str, Any]]:
        mean, error, sd = tally.mean, tally.mc_se, tally.sd
        return [
            {
                "method": method,
                "type": type,
                "coverage": mean[i, j, 0],
                "mc_se": error[i, j, 0],
                "rejection": mean[i, j, 1],
                "rejection_mc_se": error[i, j, 1],
                "mean_estimate": mean[i, j, 2],
                "variance": sd[i, j, 2] ** 2,
                "estimated_variance": mean[i, j, 3],
                "failed": tally.reps - int(tally.count[i, j, 0]),
            }
            for (i, method), (j, type) in itertools.product(enumerate(_METHODS), enumerate(TYPES))
        ]

    def partial_failures(self, tally: Tally) -> dict[str, int]:
        lost = int(tally.count[0, 0, 0] - tally.count[0, -1, 0])
        return {"Separation: only the likelihood-ratio interval is counted.": lost}

    @classmethod
    def digest(cls, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        shown = labelled(table, cls, "n").query("type == 'lr'")
        captions = {
            "coverage": "Coverage of likelihood-ratio intervals "
            f"(Monte Carlo errors up to {shown['mc_se'].max():.3f}):",
            "rejection": "Share of likelihood-ratio tests that reject the null value:",
        }
        return wide_tables(shown, captions, "method", "n", prefix="n=")

    @classmethod
    def plot(cls, table: pd.DataFrame) -> Figure:
        return robust_plots.coverage_plot(labelled(table, cls, "n"))


def _scenario(given: dict[str, Any]) -> RobustCoverage:
    family = choose("family", given["family"], _LINKS)
    counts, regression = family == "poisson", given["slope"] is not None
    values = _DEFAULTS[family] | {name: v for name, v in given.items() if v is not None}
    top = _LARGEST_MEAN if counts else 1
    if not isinstance(given["fixed_x"], bool):
        raise DataError(f"fixed_x must be True or False, not {given['fixed_x']!r}.")
    if regression and given["mean"] is not None:
        raise DataError("Give mean for a single mean, or slope for a regression, not both.")
    if not regression and given["intercept"] is not None:
        raise DataError("intercept goes with slope. For a single mean, give mean.")
    null = None
    if given["null"] is not None:
        null = real("null", given["null"]) if regression else real("null", given["null"], 0, top)
    rho = None if counts else real("rho", values["rho"], below=1)
    if rho is not None and rho < 0:
        raise DataError(f"rho must be at least 0, which is the binomial itself, not {rho!r}.")
    x_min = real("x_min", given["x_min"])
    return RobustCoverage(
        family=family,
        link=choose(f"{family} link", values.get("link", _LINKS[family][0]), _LINKS[family]),
        mean=None if regression else real("mean", values["mean"], 0, top),
        intercept=real("intercept", values["intercept"]) if regression else None,
        slope=real("slope", given["slope"]) if regression else None,
        x_min=x_min if regression else None,
        x_max=real("x_max", given["x_max"], above=x_min) if regression else None,
        fixed_x=given["fixed_x"] if regression else None,
        theta=real("theta", values["theta"], above=1e-4) if counts else None,
        rho=rho,
        trials=None if counts else whole("trials", values["trials"], 1),
        null=null,
        level=real("level", given["level"], 0, 1),
        n=whole("n", given["n"], 2 + regression),
        df=choose("df", given["df"], DF_RULES),
    )


def robust_coverage(
    *,
    family: Any = "poisson",
    n: Any = _SIZES,
    mean: Any = None,
    slope: Any = None,
    intercept: Any = None,
    x_min: Any = 1,
    x_max: Any = 4,
    fixed_x: Any = False,
    theta: Any = None,
    rho: Any = None,
    trials: Any = None,
    link: Any = None,
    null: Any = None,
    level: Any = 0.95,
    df: Any = "auto",
    reps: int = 2000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: CheckpointPath = None,
    progress: bool | None = None,
) -> Study:
    """Measure the coverage of :func:`~pygeesel.robust_likelihood` on overdispersed data.

    This is the study of Viti (2022), with the factor estimated from each sample alone. Each
    setting is a value or a list; ``pg.studies`` describes the arguments from ``reps`` on.

    Parameters
    ----------
    family : {"poisson", "binomial"}
        The model fitted. The data are negative binomial for the one, beta-binomial for the other.
    n : int
        Rows in a sample.
    mean : float, optional
        The one mean that is estimated: 6 for counts and 0.3 for proportions by default.
    slope, intercept : float, optional
        Estimate a regression slope instead. The intercept is 1 for counts, -1 for proportions.
    x_min, x_max : float
        The range of the uniform covariate.
    fixed_x : bool
        Draw the covariate once for the setting, as Viti does, not for each sample.
    theta : float, optional
        The counts have variance ``mu + mu^2/theta``; 2 by default.
    rho, trials : optional
        The correlation within a row's trials, 0.6 by default, and their number, 10.
    link : str, optional
        The family's canonical link by default.
    null : float, optional
        A mean or slope to test, for the size or the power.
    level : float
        Of the intervals; the tests are at ``1 - level``.
    df : str
        As in :func:`~pygeesel.robust_likelihood`.

    Returns
    -------
    Study
        Its ``table`` has a row per setting, ``method`` (``"naive"``, ``"plain"``,
        ``"small_sample"``) and ``type`` (``"lr"``, ``"score"``, ``"wald"``), with ``coverage``,
        ``mc_se`` and ``rejection``. On the link's scale it has the ``mean_estimate``, the
        ``variance`` of the estimates and the method's mean ``estimated_variance``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> table = pg.studies.robust_coverage(n=20, reps=100, seed=1).table
    >>> coverage = table.query("type == 'lr'").set_index("method")["coverage"]
    >>> bool(coverage["naive"] < 0.8 < coverage["small_sample"])
    True
    """
    settings = grid(
        family=family,
        link=link,
        mean=mean,
        intercept=intercept,
        slope=slope,
        x_min=x_min,
        x_max=x_max,
        fixed_x=fixed_x,
        theta=theta,
        rho=rho,
        trials=trials,
        null=null,
        level=level,
        n=n,
        df=df,
    )
    scenarios = [_scenario(setting) for setting in settings]
    for name, value in {"theta": theta, "rho": rho, "trials": trials}.items():
        if value is not None and all(getattr(one, name) is None for one in scenarios):
            wanted = "poisson" if name == "theta" else "binomial"
            raise DataError(f"{name} has no part in this family. It goes with family={wanted!r}.")
    return run_study(
        scenarios,
        reps=reps,
        seed=seed,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )


def _viti(description: str, **arguments: Any) -> Preset:
    return Preset(f"Viti (2022), {description}", robust_coverage, arguments)


# Her Wald tests of a mean are on the mean's own scale, hence the identity link.
PRESETS = {
    "robust-coverage": Preset(
        "Robust likelihood intervals, for your settings", robust_coverage, {}
    ),
    "viti-counts": _viti(
        "Tables 3.1-3.3: a Poisson mean, theta 2", mean=(6, 7), theta=2, null=6, link="identity"
    ),
    "viti-counts-mild": _viti(
        "Tables 3.4-3.6: a Poisson mean, theta 3", mean=(4, 5), theta=3, null=4, link="identity"
    ),
    "viti-proportions": _viti(
        "Tables 3.7-3.9: a binomial proportion",
        family="binomial",
        mean=(0.3, 0.4),
        null=0.3,
        link="identity",
    ),
    "viti-regression": _viti(
        "Tables 4.1-4.3: a Poisson slope", slope=(1, 1.3), theta=3, null=1, fixed_x=True
    ),
}
