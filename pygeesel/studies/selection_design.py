"""How often each criterion finds the true working correlation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from pygeesel.arguments import flag, whole
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import as_family
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import ESTIMATORS
from pygeesel.marginal.structures import structure
from pygeesel.regression.separation import find_separation
from pygeesel.regression.solver import fit_irls
from pygeesel.report.figures import Figure
from pygeesel.runtime import require_memory
from pygeesel.selection.comparison import TOLERANCE, Comparison, compare
from pygeesel.selection.definitions import NAMES, criterion_name
from pygeesel.studies.clustered_samples import (
    ClusteredSamples,
    predictor_text,
    read_predictor,
    with_missed_visits,
)
from pygeesel.studies.result import Study
from pygeesel.studies.runner import CheckpointPath, run_study
from pygeesel.studies.scenario import Outcome, Preset, Replicates, Scenario, attempt
from pygeesel.studies.selection_views import digest_selection, plot_selection
from pygeesel.studies.settings import grid, listed, real
from pygeesel.studies.tally import Tally

TRUTHS = ("independence", "exchangeable", "ar1")
_PATARINI_PREDICTORS = {
    "gaussian": "binary + normal",
    "poisson": "0.5 - 0.2*binary - 0.2*time",
    "binomial": "0.5 - 0.2*binary - 0.2*time",
}


def selection(
    *,
    family: Any = "gaussian",
    truth: Any = "exchangeable",
    alpha: Any = 0.5,
    n: Any = 100,
    m: Any = 4,
    predictor: Any = None,
    dispersion: Any = 1.0,
    latent: Any = False,
    dropout: Any = 0.0,
    gaps: Any = 0.0,
    estimator: Any = "auto",
    scale_fix: Any = False,
    candidates: Any = TRUTHS,
    criteria: Any = None,
    tol: float = TOLERANCE,
    reps: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: CheckpointPath = None,
    progress: bool | None = None,
) -> Study:
    """Estimate how often each criterion finds the true working correlation.

    The designs are those of Patarini (2024, chapter 3) and Zhu & Zhu (2013, section 3). Each
    sample is fitted and ranked by the code behind :func:`pygeesel.select_corstr`. Every setting
    from ``family`` to ``scale_fix`` is a value or a list. R has no counterpart.

    Parameters
    ----------
    family : {"gaussian", "poisson", "binomial"}
        With its canonical link.
    truth : {"independence", "exchangeable", "ar1"}
    alpha : float
        The correlation of neighbouring visits. Independence runs once, with 0.
    n, m : int
        The number of clusters, and of visits in each.
    predictor : str, optional
        The true linear predictor, such as ``"0.5 - 0.2*binary - 0.2*time"``. Its terms are the
        ones fitted, and a lone number is the intercept. ``binary`` (0 or 1) and ``normal`` vary
        by visit; ``treatment`` (0 or 1) and ``baseline`` (normal) by cluster. At visit j,
        ``time`` is j - 1 and ``uniform`` lies between j and j + 1. The default is Patarini's:
        the example above, or ``"binary + normal"`` for Gaussian responses.
    dispersion : float
        The variance of Gaussian responses, or the variance of counts over their mean.
    latent : bool
        Whether ``alpha`` belongs to the normal variables from which counts and binary responses
        are made. Their own correlation is then weaker.
    dropout, gaps : float
        The chance to leave for good before each visit but the first, and the chance to miss any
        one visit. Both act completely at random. A cluster may lose all its visits to gaps.
    estimator : str
        As in :func:`pygeesel.select_corstr`.
    scale_fix : bool
        Whether the criteria take the scale to be 1, and not its estimate.
    candidates : list of str
        The structures compared in every sample. They must include ``truth``.
    criteria : list of str, optional
        By default, all those of :func:`pygeesel.criteria`.
    tol : float
        The convergence tolerance of the fits.
    reps, seed, workers, executor, checkpoint, progress
        See :mod:`pygeesel.studies`.

    Returns
    -------
    Study
        Its ``table`` has a row per setting and ``criterion``. ``correct`` is the share of samples
        in which the truth was chosen, ``mc_se`` its Monte Carlo standard error, and ``chose_*``
        the share of each candidate. The counts are ``ties`` (won by the simpler structure),
        ``undecided`` (no candidate had a finite value, which counts as wrong), ``incomplete``
        (a candidate could not be fitted, and the rest were compared) and ``failed`` (the sample
        could not be analysed, and is left out of the shares).

    Examples
    --------
    >>> import pygeesel as pg
    >>> study = pg.studies.selection(truth="ar1", alpha=0.7, n=200, m=6, reps=20, seed=1)
    >>> float(study.table.set_index("criterion").loc["GBIC", "correct"])
    1.0
    """
    analysis = {
        "candidates": _candidates(candidates),
        "criteria": _criteria(criteria),
        "tol": real("tol", tol, above=0),
    }
    settings = grid(
        family=family,
        predictor=predictor,
        dispersion=dispersion,
        latent=latent,
        dropout=dropout,
        gaps=gaps,
        estimator=estimator,
        scale_fix=scale_fix,
        truth=truth,
        n=n,
        m=m,
        alpha=alpha,
    )
    return run_study(
        [_scenario(setting, analysis) for setting in settings],
        reps=reps,
        seed=seed,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )


@dataclass(frozen=True)
class SelectionScenario(Scenario):
    """A replicate gives a row per criterion (the candidate chosen, as zeros and a one, then
    whether there was a tie) and a last row (which candidates failed, then whether any did)."""

    design = "selection"
    title = "Selection of the working correlation"
    unseeded = ("scale_fix", "candidates", "criteria", "tol", "estimator")
    optional = ("dropout", "gaps", "estimator")

    family: str
    truth: str
    alpha: float
    n: int
    m: int
    predictor: str
    dispersion: float
    latent: bool
    scale_fix: bool
    candidates: tuple[str, ...]
    criteria: tuple[str, ...]
    tol: float
    dropout: float = 0.0
    gaps: float = 0.0
    estimator: str = "auto"

    @property
    def batch_size(self) -> int:
        return max(1, min(50, 30_000 // (self.n * self.m)))

    def columns(self) -> dict[str, Any]:
        shared = ("candidates", "criteria", "tol")
        return {name: value for name, value in self.fields().items() if name not in shared}

    def check(self, rng: np.random.Generator) -> None:
        p, n, m = len(read_predictor(self.predictor)), self.n, self.m
        if self.truth not in self.candidates:
            raise DataError(
                f"No criterion could choose the truth. Add {self.truth!r} to candidates."
            )
        if self.truth == "exchangeable" and 1 + (m - 1) * self.alpha < 1e-9:
            raise DataError(f"With {m} visits, an exchangeable alpha must exceed -1/{m - 1}.")
        if n <= p:
            raise DataError(f"The sandwich of {p} coefficients needs n of at least {p + 1}.")
        if self.family == "binomial" and self.dispersion != 1:
            raise DataError("Binary responses cannot be over- or underdispersed. Use dispersion=1.")
        if self.family == "poisson" and self.dispersion < 1:
            raise DataError("Counts can only be overdispersed. Use a dispersion of at least 1.")
        require_memory(8.0 * n * m * (4 * m + 2 * p + 30), "one sample", "Lower n or m.")
        self.samples(max(n, 10_000 // m**2)).draw(rng)  # Enough clusters to meet the extreme means.

    def samples(self, n: int) -> ClusteredSamples:
        """The source of this setting's data, with ``n`` clusters."""
        lags = np.abs(np.subtract.outer(range(self.m), range(self.m)))
        correlation = self.alpha ** (lags if self.truth == "ar1" else np.sign(lags))
        family, terms = as_family(self.family), read_predictor(self.predictor)
        return ClusteredSamples(family, terms, n, correlation, self.dispersion, self.latent)

    def compare(self, started: list[tuple[GeeProblem, np.ndarray]]) -> Comparison:
        """Fit the candidates to some samples, and work out the criteria."""
        return compare(
            started,
            [structure(candidate) for candidate in self.candidates],
            names=self.criteria,
            tol=self.tol,
            scale_value=1.0 if self.scale_fix else None,
            estimator=self.estimator,
        )

    def prepare_batch(self, rng: np.random.Generator) -> Replicates:
        samples = self.samples(self.n)

        def draw(rng: np.random.Generator) -> GeeProblem:
            return with_missed_visits(samples.draw(rng), self.dropout, self.gaps, rng)

        # Step by step for the whole batch: code that stays in the cache runs twice as fast.
        def replicates(rngs: list[np.random.Generator]) -> list[Outcome]:
            drawn = [attempt(draw, own) for own in rngs]
            started = [attempt(with_start, problem) for problem in drawn]
            usable = [sample for sample in started if not isinstance(sample, str)]
            judged = iter(self._choices(usable) if usable else ())
            return [sample if isinstance(sample, str) else next(judged) for sample in started]

        return replicates

    def _choices(self, started: list[tuple[GeeProblem, np.ndarray]]) -> list[Outcome]:
        comparison, count = self.compare(started), len(self.candidates)
        winners, smallest = comparison.ranking(len(started))
        failed = np.reshape([failure is not None for failure in comparison.failures], (count, -1))
        numbers = np.empty((len(self.criteria) + 1, count + 1, len(started)))
        numbers[:-1, :-1] = winners[:, None] == np.arange(count)[:, None]
        numbers[:-1, -1] = smallest.sum(axis=1) > 1
        numbers[-1, :-1], numbers[-1, -1] = failed, failed.any(axis=0)
        return [
            "No candidate could be fitted." if none else numbers[:, :, i]
            for i, none in enumerate((failed.sum(axis=0) == count).tolist())
        ]

    def rows(self, tally: Tally) -> list[dict[str, Any]]:
        truth, shares, errors = self.candidates.index(self.truth), tally.mean, tally.mc_se
        return [
            {
                "criterion": criterion,
                "correct": shares[i, truth],
                "mc_se": errors[i, truth],
                **{f"chose_{name}": shares[i, j] for j, name in enumerate(self.candidates)},
                "ties": int(tally.total[i, -1]),
                "undecided": tally.reps - tally.failed - int(tally.total[i, :-1].sum()),
                "incomplete": int(tally.total[-1, -1]),
            }
            for i, criterion in enumerate(self.criteria)
        ]

    def partial_failures(self, tally: Tally) -> dict[str, int]:
        return {
            f"The {name} fit failed; the other candidates were compared.": int(count)
            for name, count in zip(self.candidates, tally.total[-1, :-1], strict=True)
        }

    @classmethod
    def digest(cls, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        return digest_selection(table)

    @classmethod
    def plot(cls, table: pd.DataFrame) -> Figure:
        return plot_selection(table)


def with_start(problem: GeeProblem) -> tuple[GeeProblem, np.ndarray]:
    """A sample, and the GLM's coefficients from which its GEEs start."""
    x, y, family = problem.x, problem.y, problem.family
    if family.name == "gaussian":
        beta, rank = _least_squares(x, y)
    else:
        glm = fit_irls(x, y, family)
        if find_separation(x, y, family, glm) is not None:
            raise FitError("The sample had no finite estimate (separation).")
        beta, rank = glm.beta, glm.rank
    if rank < len(beta):
        raise FitError("The covariates drawn were collinear.")
    return problem, beta


def _least_squares(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the coefficients and the rank; by the normal equations, unless those are doubtful."""
    gram = x.T.dot(x)
    factor, beta, failed = lapack.dposv(gram, y.dot(x))
    if not failed and min(factor.diagonal().tolist()) ** 2 > 1e-4 * max(gram.diagonal().tolist()):
        return beta, len(beta)
    _, solution, _, rank, *_ = lapack.dgelss(x, y, cond=1e-9)
    return solution[: len(beta)], rank


def _scenario(setting: dict[str, Any], analysis: dict[str, Any]) -> SelectionScenario:
    family = as_family(setting["family"])
    name = choose("family for a selection study:", family.name, _PATARINI_PREDICTORS)
    if family.link.name != as_family(name).link.name:
        raise DataError(f"A selection study uses the canonical link. Give family={name!r}.")
    truth = choose("true structure", _structure_name(setting["truth"]), TRUTHS)
    alpha = real("alpha", setting["alpha"], above=-1, below=1)
    predictor = _PATARINI_PREDICTORS[name] if setting["predictor"] is None else setting["predictor"]
    return SelectionScenario(
        family=name,
        truth=truth,
        alpha=0.0 if truth == "independence" else alpha,
        n=whole("n", setting["n"], 2),
        m=whole("m", setting["m"], 2),
        predictor=predictor_text(read_predictor(predictor)),
        dispersion=real("dispersion", setting["dispersion"], above=0),
        latent=flag("latent", setting["latent"]),
        scale_fix=flag("scale_fix", setting["scale_fix"]),
        dropout=_chance("dropout", setting["dropout"]),
        gaps=_chance("gaps", setting["gaps"]),
        estimator=choose("estimator", setting["estimator"], ("auto", *ESTIMATORS)),
        **analysis,
    )


def _chance(name: str, value: Any) -> float:
    if not 0 <= (chance := real(name, value)) < 1:
        raise DataError(f"{name} is a chance, at least 0 and below 1, not {value!r}.")
    return chance


def _structure_name(spelling: Any) -> str:
    found = structure(spelling)
    return "stationary" if found.name == "stat_M_dep" and found.order is None else found.name


def _candidates(candidates: object) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(map(_structure_name, listed("candidates", candidates))))
    if len(names) < 2:
        raise DataError("A selection study needs at least two different candidates.")
    return names


def _criteria(criteria: object) -> tuple[str, ...]:
    names = NAMES if criteria is None else listed("criteria", criteria)
    return tuple(dict.fromkeys(map(criterion_name, names)))


def _patarini(family: str, strongest: float, **differences: Any) -> Preset:
    arguments = {
        "family": family,
        "truth": ("exchangeable", "ar1", "independence"),
        "alpha": tuple(percent / 100 for percent in range(10, round(100 * strongest) + 1, 5)),
        "n": (50, 100, 200),
        "m": (4, 6, 12),
        "tol": 1e-3,
        "reps": 10_000,
    }
    description = f"Patarini (2024): selection, {family} responses"
    return Preset(description, selection, arguments | differences)


def _zhu(family: str, stationary: bool, **differences: Any) -> Preset:
    arguments = {
        "family": family,
        "truth": ("exchangeable", "ar1", "independence"),
        "alpha": (0.25, 0.5),
        "n": (50, 75, 150),
        "m": 3,
        "predictor": "0.25 - 0.25*binary - 0.25*time",
        "candidates": (*TRUTHS, "stationary") if stationary else TRUTHS,
        "criteria": ("GPC", "GAIC", "GBIC", "EAIC", "EBIC"),
        "tol": 1e-3,
        "reps": 1000,
    }
    description = f"Zhu & Zhu (2013): selection, {family} responses, {3 + stationary} candidates"
    return Preset(description, selection, arguments | differences)


PRESETS = {
    "selection": Preset("Working-correlation selection, with your own settings", selection, {}),
    "patarini-gaussian": _patarini("gaussian", 0.8),
    "patarini-poisson": _patarini("poisson", 0.8, latent=True),
    "patarini-binary": _patarini("binomial", 0.6, latent=True, scale_fix=True),
    "zhu-binary": _zhu("binomial", False),
    "zhu-poisson": _zhu("poisson", False),
    "zhu-gaussian": _zhu("gaussian", False, m=4, predictor="0 + uniform"),
    "zhu-binary-stationary": _zhu("binomial", True),
    "zhu-poisson-stationary": _zhu("poisson", True),
    "zhu-gaussian-stationary": _zhu("gaussian", True, m=4, predictor="0 + uniform"),
}
