"""How each R-squared grows with the effect between two groups: the study of Guderzo (2019)."""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pygeesel.arguments import whole
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import Family, as_family
from pygeesel.families.family import log_likelihood
from pygeesel.regression.rsquared.measures import MEASURES, Comparison, Means, adjusted
from pygeesel.regression.solver import fit_irls
from pygeesel.report.figures import Figure
from pygeesel.runtime import require_memory
from pygeesel.studies import rsq_plots
from pygeesel.studies.family_panels import labelled, wide_tables
from pygeesel.studies.result import Study
from pygeesel.studies.runner import CheckpointPath, run_study
from pygeesel.studies.scenario import Preset, Replicate, Scenario
from pygeesel.studies.settings import grid, real
from pygeesel.studies.tally import Tally

_FAMILIES = ("binomial", "poisson", "Gamma", "gaussian")
_EFFECTS = tuple(tenths / 10 for tenths in range(61))
_LARGEST_EFFECT = 25  # Beyond it a Poisson mean no longer fits the generator's integers well.
_MOST_EFFECTS_PRINTED = 7


@dataclass(frozen=True)
class RsqCurves(Scenario):
    """One setting. ``shape`` is None but for the Gamma family."""

    design = "rsq_curves"
    title = "Mean R-squared against the effect between two groups"

    family: str
    n: int
    shape: float | None
    noise: int
    beta: float

    @property
    def batch_size(self) -> int:
        return max(1, min(200, 1_000_000 // (self.n * (2 + self.noise))))

    def prepare(self, rng: np.random.Generator) -> Replicate:
        require_memory(8 * self.n * (20 + 3 * self.noise), "One sample", "Lower n or noise.")
        family = as_family(self.family)
        group = np.where(np.arange(self.n) < self.n // 2, 1.0, -1.0)
        x = np.asfortranarray(np.column_stack([np.ones(self.n), group]))

        def replicate(rng: np.random.Generator) -> np.ndarray:
            y = self._response(self.beta * group, rng)
            if np.ptp(y) == 0:
                raise FitError("The response does not vary.")
            true = r_squared(x, y, family)
            if not self.noise:
                return np.stack([true, np.full_like(true, np.nan)])
            padded = r_squared(np.c_[x, rng.standard_normal((self.n, self.noise))], y, family)
            return np.stack([padded, padded - true])

        return replicate

    def _response(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.family == "binomial":
            return rng.binomial(1, expit(eta)).astype(float)
        if self.family == "poisson":
            return rng.poisson(np.exp(eta)).astype(float)
        if self.shape is None:
            return rng.normal(eta)
        return rng.gamma(self.shape, 1 / (self.shape * (1 + abs(self.beta) + eta)))

    def rows(self, tally: Tally) -> list[dict[str, Any]]:
        mean, error = tally.mean, tally.mc_se
        return [
            {
                "type": type,
                "adj": bool(j),
                "rsq": mean[0, i, j],
                "mc_se": error[0, i, j],
                "gain": mean[1, i, j],
                "gain_mc_se": error[1, i, j],
            }
            for (i, type), j in itertools.product(enumerate(MEASURES), range(2))
        ]

    @classmethod
    def digest(cls, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        effects = table["beta"].unique()
        picks = np.linspace(0, len(effects) - 1, _MOST_EFFECTS_PRINTED).round().astype(int)
        shown = labelled(table, cls, "beta")
        shown = shown[shown["beta"].isin(effects[picks])]
        shown = shown.assign(type=shown["type"] + np.where(shown["adj"], "_adj", ""))
        captions = {"rsq": "Mean R-squared:", "gain": "Mean gain from the noise covariates:"}
        return wide_tables(shown, captions, "beta", "type")

    @classmethod
    def plot(cls, table: pd.DataFrame) -> Figure:
        return rsq_plots.curves_plot(labelled(table, cls, "beta"))


def r_squared(x: np.ndarray, y: np.ndarray, family: Family) -> np.ndarray:
    """Fit a model with an intercept; return a row per type, plain and adjusted."""
    # A separated fit has no estimate, but its means and its R-squared have limits.
    fit = fit_irls(x, y, family, maxit=100)
    if not fit.converged:
        raise FitError("The glm did not converge.")
    n, flat = len(y), np.full(len(y), y.mean())
    null_deviance = float(family.variance.unit_deviance(y, flat).sum())
    pair = Comparison(
        family=family,
        y=y,
        weights=None,
        arc_weights=None,
        n=n,
        full=Means(fit.mu, n - fit.rank, lambda: fit.deviance),
        base=Means(flat, n - 1, lambda: null_deviance),
        loglik=cache(lambda: log_likelihood(family, y, fit.mu, deviance=fit.deviance)),
    )
    values = [measure(pair) for measure in MEASURES.values()]
    return np.array([(value, adjusted(value, pair)) for value in values])


def _scenario(family: Any, n: Any, shape: Any, noise: Any, beta: Any) -> RsqCurves:
    family = choose("family", "Gamma" if family == "gamma" else family, _FAMILIES)
    shape, noise = real("shape", shape, above=0.05), whole("noise", noise, 0)
    if whole("n", n, 1) < noise + 3:
        raise DataError(f"n must be at least {noise + 3} to fit {noise + 2} coefficients, not {n}.")
    beta = real("beta", beta, -_LARGEST_EFFECT, _LARGEST_EFFECT)
    return RsqCurves(family, int(n), shape if family == "Gamma" else None, noise, beta)


def rsq_curves(
    *,
    family: Any = "binomial",
    beta: Any = _EFFECTS,
    n: Any = 50,
    noise: Any = 0,
    shape: Any = 100,
    reps: int = 100,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: CheckpointPath = None,
    progress: bool | None = None,
) -> Study:
    """Average each type of :func:`~pygeesel.rsq` over samples of two groups (Guderzo 2019).

    Each setting is a value or a list; ``pg.studies`` describes the arguments from ``reps`` on.

    Parameters
    ----------
    family : {"binomial", "poisson", "Gamma", "gaussian"}
        With its canonical link. The Gaussian has variance 1.
    beta : float
        The linear predictor is ``beta`` in half the rows and ``-beta`` in the rest, plus
        ``1 + |beta|`` for the Gamma family. By default 0 to 6, in steps of 0.1.
    n : int
        Rows in a sample.
    noise : int
        The number of standard normal covariates, of no effect, that the model also holds.
    shape : float
        Of the Gamma distribution.

    Returns
    -------
    Study
        Its ``table`` has a row per setting, ``type`` and ``adj``, with the mean ``rsq`` and its
        ``mc_se``. ``gain`` is the part of that mean that comes from the noise covariates.

    Examples
    --------
    >>> import pygeesel as pg
    >>> table = pg.studies.rsq_curves(beta=20, reps=5, seed=1).table
    >>> table.query("not adj").set_index("type")["rsq"].round(3).to_dict()
    {'lr': 0.75, 'n': 1.0, 'kl': 1.0, 'v': 1.0}
    """
    settings = grid(family=family, n=n, shape=shape, noise=noise, beta=beta)
    return run_study(
        [_scenario(**setting) for setting in settings],
        reps=reps,
        seed=seed,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )


PRESETS = {
    "rsq-curves": Preset("R-squared against effect size, for your settings", rsq_curves, {}),
    "guderzo-curves": Preset(
        "Guderzo (2019), Figures 3.1-3.3: four R-squared in three families",
        rsq_curves,
        {"family": _FAMILIES[:3]},
    ),
    "guderzo-adjusted": Preset(
        "Guderzo (2019), Figure 3.4: the gain from two useless covariates",
        rsq_curves,
        {"family": _FAMILIES[:3], "beta": _EFFECTS[:51], "noise": 2},
    ),
}
