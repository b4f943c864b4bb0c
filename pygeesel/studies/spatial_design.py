"""How often the intervals of the spatial logistic model cover the truth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arguments import whole
from pygeesel.errors import DataError, FitError, PygeeselError, choose
from pygeesel.report.figures import Figure
from pygeesel.simulate.lorelogram_models import MODELS
from pygeesel.simulate.sampler import require_dense_memory
from pygeesel.spatial.choice import RULES
from pygeesel.spatial.covariance import ESTIMATORS, uncertainty
from pygeesel.spatial.sites import Sites
from pygeesel.spatial.solver import METHODS, SpatialSolution, solve_spatial
from pygeesel.spatial.survey import collapse
from pygeesel.spatial.thesis_designs import BETA, LAYOUTS, NAMES, ThesisDesign, thesis_sites
from pygeesel.studies.result import Study
from pygeesel.studies.runner import CheckpointPath, run_study
from pygeesel.studies.scenario import Preset, Replicate, Scenario
from pygeesel.studies.settings import grid, listed, real
from pygeesel.studies.spatial_views import digest_coverage, plot_coverage
from pygeesel.studies.tally import Tally

TERMS = (*NAMES, "sill", "range")
ESTIMATE, ERROR, COVERED, BOUNDARY, BELOW = range(5)
# The share of standard errors below each of these gives their median, in bounded memory.
_LADDER = np.geomspace(1e-3, 10, 81)


def spatial_coverage(
    *,
    layout: Any = "regular",
    side: Any = 12,
    rows_per_site: Any = 5,
    sill: Any = 1.0,
    range: Any = 0.07,
    model: Any = "auto",
    dmax: Any = None,
    method: Any = "pairwise",
    se: Any = ("simulation", "blocks"),
    blocks: Any = 9,
    level: float = 0.95,
    reps: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: CheckpointPath = None,
    progress: bool | None = None,
) -> Study:
    """Estimate the bias, standard errors and coverage of :func:`pygeesel.spatial_logit`.

    The design is that of Panizza (2019, chapter 3): sites on the unit square, an exponential
    lorelogram, and the logit -0.5 + 1.5 trend + x2. Sites and covariates are drawn once for each
    setting. Every setting from ``layout`` to ``blocks`` is a value or a list. R has no counterpart.

    Parameters
    ----------
    layout : {"regular", "irregular"}
        A grid of sites, or as many placed at random.
    side : int
        There are ``side ** 2`` sites.
    rows_per_site : int
    sill, range : float
        Of the true lorelogram.
    model, dmax, method
        As in :func:`pygeesel.spatial_logit`. ``dmax="practical"`` is the practical range of the
        true lorelogram, with which the thesis's tables reproduce.
    se : {"scales", "simulation", "sparse", "sparse-hac", "hac", "blocks"}
        All the kinds of standard error asked for come from one fit of each sample.
    blocks : int
        The number of blocks, for ``se="blocks"``.
    level : float
        The intervals' nominal coverage.
    reps, seed, workers, executor, checkpoint, progress
        See :mod:`pygeesel.studies`.

    Returns
    -------
    Study
        Its ``table`` has a row per setting, ``se``, ``blocks`` (0 for the other kinds) and
        ``term``, with ``truth``, ``bias``, ``bias_mc_se``, ``sd``, ``mean_se`` (of those that are
        finite), ``median_se`` (interpolated), ``coverage`` and its ``mc_se``. ``used`` counts the
        samples behind the coverage: the sill and range count only where an exponential lorelogram
        was fitted. ``boundary`` counts those among them in which the sill or range lay on a bound.

    Examples
    --------
    >>> import pygeesel as pg
    >>> study = pg.studies.spatial_coverage(side=8, rows_per_site=3, se="hac", reps=2, seed=1)
    >>> study.table["term"].tolist()
    ['(Intercept)', 'trend', 'x2', 'sill', 'range']
    """
    counts = [whole("blocks", count, 2) for count in listed("blocks", blocks)]
    kinds = [choose("standard error", kind, ESTIMATORS) for kind in listed("se", se)]
    errors = [(kind, count) for kind in kinds for count in (counts if kind == "blocks" else [0])]
    settings = grid(
        layout=[choose("layout", value, LAYOUTS) for value in listed("layout", layout)],
        side=[whole("side", value, 3) for value in listed("side", side)],
        rows_per_site=[
            whole("rows_per_site", v, 1) for v in listed("rows_per_site", rows_per_site)
        ],
        sill=[real("sill", value, above=0, below=20) for value in listed("sill", sill)],
        range=[real("range", value, above=0) for value in listed("range", range)],
        model=[choose("model", value, (*RULES, *MODELS)) for value in listed("model", model)],
        dmax=dmax,
        method=[choose("method", value, METHODS) for value in listed("method", method)],
    )
    for setting in settings:
        setting["dmax"] = _dmax(setting["dmax"], setting["sill"], setting["range"])
    analysis = {"errors": tuple(dict.fromkeys(errors)), "level": real("level", level, 0, 1)}
    return run_study(
        [SpatialScenario(**setting, **analysis) for setting in settings],  # type: ignore[arg-type]
        reps=reps,
        seed=seed,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )


@dataclass(frozen=True)
class SpatialScenario(Scenario):
    """For each of ``errors``, a replicate gives rows from ESTIMATE on, and a column per term."""

    design = "spatial_coverage"
    title = "Coverage in the spatial logistic model"
    unseeded = ("model", "dmax", "method", "errors", "level")

    layout: str
    side: int
    rows_per_site: int
    sill: float
    range: float
    model: str
    dmax: float | None
    method: str
    errors: tuple[tuple[str, int], ...]
    level: float

    @property
    def batch_size(self) -> int:
        return max(1, 3000 // (self.side**2 * self.rows_per_site))

    def columns(self) -> dict[str, Any]:
        setting = {name: value for name, value in self.fields().items() if name != "errors"}
        return setting | {"dmax": self.dmax or math.nan}

    def check(self, rng: np.random.Generator) -> None:
        require_dense_memory(self.side**2 * self.rows_per_site)
        if self.model == "nonspatial" and self.rows_per_site < 2:
            raise DataError("The nonspatial model needs rows_per_site of at least 2.")
        if max(count for _, count in self.errors) > self.side**2:
            raise DataError(f"There are {self.side**2} sites. Use no more blocks than that.")
        if self.dmax is not None and self.model != "nonspatial":
            closest = Sites(thesis_sites(self.layout, rng, self.side), "euclidean").nearest.min()
            if closest > self.dmax * (1 + 1e-9):
                raise DataError(f"The closest sites are {closest:.4g} apart. Use a larger dmax.")

    def prepare(self, rng: np.random.Generator) -> Replicate:
        design = ThesisDesign(
            self.layout,
            rng,
            rows_per_site=self.rows_per_site,
            sill=self.sill,
            range=self.range,
            side=self.side,
        )

        def replicate(rng: np.random.Generator) -> np.ndarray:
            survey = collapse(*design.draw(rng))
            fit = solve_spatial(survey, model=self.model, dmax=self.dmax, method=self.method)
            if not fit.converged:
                raise FitError("The fit did not converge.")
            return np.array([self._judge(fit, kind, count, rng) for kind, count in self.errors])

        return replicate

    @property
    def _truth(self) -> np.ndarray:
        return np.array([*BETA, self.sill, self.range])

    def _judge(
        self, fit: SpatialSolution, kind: str, blocks: int, rng: np.random.Generator
    ) -> np.ndarray:
        numbers = np.full((BELOW + len(_LADDER), len(TERMS)), np.nan)
        numbers[ESTIMATE] = *fit.beta, *fit.alpha[1:]
        try:
            found = uncertainty(fit, kind, rng=rng, blocks=blocks)
            covariance = found.beta_covariance
            beta = fit.beta[:, None] + np.outer(covariance.half_widths(self.level), [-1, 1])
            ends = np.vstack([beta, found.alpha_intervals(self.level)[1:]])
        except (PygeeselError, np.linalg.LinAlgError):
            pass  # The other kinds go on; partial_failures counts this one.
        else:
            errors = covariance.errors(covariance.root)
            _, sill_error, log_range_error = found.alpha_errors
            numbers[ERROR] = *errors, sill_error, log_range_error * found.alpha[2]
            numbers[COVERED] = (ends[:, 0] <= self._truth) & (self._truth <= ends[:, 1])
            numbers[BOUNDARY] = fit.boundary[1:].any()
            numbers[BELOW:] = numbers[ERROR] <= _LADDER[:, None]
            numbers[COVERED:, np.isnan(ends).any(axis=1)] = np.nan
        if fit.choice.model.name != "exponential":  # Its sill and range mean something else.
            numbers[:, len(NAMES) :] = np.nan
        return numbers

    def rows(self, tally: Tally) -> list[dict[str, Any]]:
        mean, sd, mc_se = tally.mean, tally.sd, tally.mc_se
        return [
            {
                "se": kind,
                "blocks": blocks,
                "term": term,
                "truth": truth,
                "bias": mean[i, ESTIMATE, j] - truth,
                "bias_mc_se": mc_se[i, ESTIMATE, j],
                "sd": sd[i, ESTIMATE, j],
                "mean_se": mean[i, ERROR, j],
                "median_se": _median(mean[i, BELOW:, j]),
                "coverage": mean[i, COVERED, j],
                "mc_se": mc_se[i, COVERED, j],
                "used": int(tally.count[i, COVERED, j]),
                "boundary": int(tally.total[i, BOUNDARY, j]),
            }
            for i, (kind, blocks) in enumerate(self.errors)
            for j, (term, truth) in enumerate(zip(TERMS, self._truth, strict=True))
            if term in NAMES or self.model in (*RULES, "exponential")
        ]

    def partial_failures(self, tally: Tally) -> dict[str, int]:
        missing = tally.reps - tally.failed - tally.count[:, COVERED, : len(NAMES)].min(axis=1)
        return {
            f"No interval with se={kind!r}{f' and {blocks} blocks' * (blocks > 0)}.": int(count)
            for (kind, blocks), count in zip(self.errors, missing, strict=True)
        }

    @classmethod
    def digest(cls, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        return digest_coverage(table)

    @classmethod
    def plot(cls, table: pd.DataFrame) -> Figure:
        return plot_coverage(table)


def _dmax(given: object, sill: float, true_range: float) -> float | None:
    if isinstance(given, str):
        choose("dmax", given, ["practical"])
        given = MODELS["exponential"].practical_range(np.array([0.0, sill, true_range]))
    return None if given is None else real("dmax", given, above=0)


def _median(shares_below: np.ndarray) -> float:
    if not shares_below[0] < 0.5 <= shares_below[-1]:
        return math.nan
    step = int((shares_below >= 0.5).argmax())
    around = slice(step - 1, step + 1)
    return float(np.interp(0.5, shares_below[around], _LADDER[around]))


def _panizza(layout: str) -> Preset:
    arguments = {
        "layout": layout,
        "rows_per_site": (5, 10, 15),
        "range": (0.05, 0.07),
        "model": "exponential",
        "dmax": "practical",
        "se": ("simulation", "blocks"),
        "blocks": (4, 9, 16, 36),
        "reps": 1000,
    }
    return Preset(f"Panizza (2019): spatial coverage, {layout} grid", spatial_coverage, arguments)


PRESETS = {
    "spatial-coverage": Preset("Spatial coverage, with your own settings", spatial_coverage, {}),
    "panizza-regular": _panizza("regular"),
    "panizza-irregular": _panizza("irregular"),
}
