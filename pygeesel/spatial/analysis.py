"""A spatial model with its solution."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pygeesel.algebra.spans import whiten
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, choose
from pygeesel.inference.analysis import Analysis, Caution, Iteration
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.model import Model
from pygeesel.runtime import serial_blas
from pygeesel.spatial.cautions import merging_note, own_cautions, varying_effects
from pygeesel.spatial.composite import Tester
from pygeesel.spatial.covariance import (
    ESTIMATORS,
    FROM_ONE_CURVE,
    Uncertainty,
    across_scales,
    uncertainty,
)
from pygeesel.spatial.solver import SpatialSolution, find_root, solve_spatial
from pygeesel.spatial.survey import collapse

SPELLINGS = {"lr": "lr", "LRT": "lr", "score": "score", "Rao": "score", "wald": "wald"}
SPELLINGS["Wald"] = "wald"


@dataclass(frozen=True, eq=False)
class SpatialAnalysis(Analysis):
    """``se`` is the default type of covariance, or ``"none"``. ``stream`` seeds its draws.

    ``merged`` counts the locations that were taken for another.
    """

    points: Floats
    solution: SpatialSolution
    se: str
    blocks: Any
    stream: int
    merged: int = 0
    _uncertainties: dict[str, Uncertainty] = field(default_factory=dict, init=False)

    def refit(self, model: Model) -> "SpatialAnalysis":
        """Keep the pairs and the lorelogram model, and start from the nearest fitted means."""
        full, survey, offset = self.solution, self.solution.likelihood.survey, model.design.offset
        weights = survey.trials * full.root.point.margins.variance / (survey.trials.sum() / 4)
        offset = np.zeros(len(weights)) if offset is None else offset[survey.rows]
        with serial_blas():
            x, triangle = whiten(model.x[survey.rows], weights)
            start = (weights * (self.eta[survey.rows] - offset)) @ x
            survey = replace(survey, x=np.ascontiguousarray(x), offset=offset)
            likelihood = replace(full.likelihood, survey=survey)
            root = find_root(likelihood, full.method, full.alpha, start)
        parts = likelihood, root, np.linalg.inv(triangle).astype(float), ~model.kept
        return replace(
            self, model=model, solution=SpatialSolution(full.choice, full.method, *parts)
        )

    def extend(self, model: Model) -> "SpatialAnalysis":
        """Keep the pairs and the lorelogram model. A new variable may part merged people."""
        full, choice, trials = self.solution, self.solution.choice, np.rint(model.weights)
        cases, metric = np.rint(model.outcome.y * trials), full.likelihood.survey.sites.metric
        solution = solve_spatial(
            collapse(
                model.x,
                cases,
                self.points,
                trials=trials,
                offset=model.design.offset,
                metric=metric,
            ),
            model=choice.model.name,
            nugget=choice.nugget,
            dmax=choice.dmax,
            method=full.method,
            p00_offset=full.likelihood.p00_offset,
            names=tuple(compress(model.design.names, model.kept)),
        )
        kept = model.kept.copy()
        kept[model.kept] = ~solution.aliased
        solution = replace(solution, choice=choice, aliased=~kept)
        return replace(self, model=replace(model, kept=kept), solution=solution)

    @cached_property
    def iteration(self) -> Iteration:
        found, advice = self.solution, "Try a larger dmax, model='exponential', or fewer terms."
        root = found.basis / np.sqrt(found.likelihood.survey.trials.sum() / 4)
        return Iteration(
            found.beta, root, 0 * found.beta, found.root.iterations, found.converged, advice
        )

    @property
    def sandwich(self) -> Covariance | None:
        return None if self.se == "none" else self.covariance(None, None)

    def own_cautions(self, type: str | None) -> list[Caution]:
        type = type or self.se
        eager = type in ESTIMATORS and type != "scales"
        found = own_cautions(self.solution, type, self.uncertainty(type) if eager else None)
        if type in ("scales", *FROM_ONE_CURVE):
            names = np.array(self.model.design.names)[self.model.kept].tolist()
            found = varying_effects(self.solution, self.covariance(type, None), names) + found
        return [*found, *merging_note(self.solution, self.merged)]

    def uncertainty(self, type: str | None = None) -> Uncertainty:
        """Return H and J, with that estimator of J or the default."""
        if type is None and self.se == "none":
            raise DataError(
                "This fit was made with se='none', so it has no standard errors. Refit with "
                "update(se='auto')."
            )
        type = self.se if type is None else choose("covariance type", type, ESTIMATORS)
        if type not in self._uncertainties:
            rng = np.random.default_rng(self.stream)
            self._uncertainties[type] = uncertainty(
                self.solution, type, rng=rng, blocks=self.blocks
            )
        return self._uncertainties[type]

    def covariance(self, type: str | None, cluster: Any) -> Covariance:
        if cluster is not None:
            raise DataError("A spatial fit takes no cluster. For blocks, refit with blocks=.")
        if (self.se if type is None else type) == "scales":
            return across_scales(self.solution).covariance
        return self.uncertainty(type).beta_covariance

    def intervals(self, level: float, type: str | None, columns: Indices, cluster: Any) -> Floats:
        if (test := inverted_test(type)) is None or cluster is not None:
            return super().intervals(level, type, columns, cluster)
        tester, places = Tester(self.uncertainty()), np.cumsum(self.model.kept) - 1
        ends = np.full((len(columns), 2), np.nan)
        for row in np.flatnonzero(self.model.kept[columns]):
            ends[row] = tester.beta_interval(int(places[columns[row]]), test, level)
        return ends


def inverted_test(type: str | None) -> str | None:
    """Return the test that an interval of this type inverts, or None for Wald's."""
    type = choose("type of interval", type or "wald", (*SPELLINGS, *ESTIMATORS))
    test = SPELLINGS.get(type, "wald")
    return None if test == "wald" else test
