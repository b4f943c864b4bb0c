"""The model for staying in the study, and the weights that it gives (Robins et al. 1995)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.special import expit

from pygeesel.algebra.leverage import cluster_sums
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.errors import DataError, FitError
from pygeesel.families import as_family
from pygeesel.formula import Design, build_design
from pygeesel.inference.model import Model
from pygeesel.marginal.dropout.lag import Lag, seal
from pygeesel.marginal.dropout.schedule import Schedule, places_in
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.runtime import serial_blas

LEVELS = ("observations", "clusters")


@dataclass(frozen=True, eq=False)
class Weighting:
    """The logistic model for staying, which is None if nobody left, and what follows from it.

    ``arguments`` are those with which ``glm`` would fit that model. ``stays`` is each visit's
    chance to be observed, given that the one before was; it is 1 where there is no such risk.
    ``scores`` has orthonormal columns that span the clusters' scores for the model.
    """

    schedule: Schedule
    level: str
    arguments: Mapping[str, Any]
    glm: GlmAnalysis | None
    stays: Floats
    scores: Floats

    @classmethod
    def of(
        cls, schedule: Schedule, design: Design, terms: str, level: str, **options: Any
    ) -> "Weighting":
        """Fit the model of those ``terms`` to the visits at risk."""
        response, rows, at_risk = design.response, schedule.rows, schedule.at_risk
        value = f"rowSums({response.name})" if response.kind == "matrix" else response.name
        formula, n_rows = f"!is.na({value}) ~ {terms}", len(design.data)
        subset = np.zeros(n_rows, bool)
        subset[rows[at_risk]] = True
        options["env"] = {"lag": Lag(rows, n_rows), **(options["env"] or {})}
        arguments = {"formula": formula, "family": "binomial", "subset": subset, **options}
        own, stays = (
            build_design(formula, design.data, subset=subset, **options),
            np.ones(rows.shape),
        )
        if schedule.observed.all():
            return cls(schedule, level, arguments, None, stays, np.empty((len(rows), 0)))
        places = places_in(own, rows)
        if (lost := at_risk & (places < 0)).any():
            raise DataError(
                f"In the dropout model, {schedule.lacking(own, lost)}. Its terms must be known at "
                "every visit after an observed one, the first missed one included. For a value "
                "that was measured at the visit before, write lag(x). A longer lag needs default=."
            )
        seal(own)
        glm, finite = _fitted(Model.of(own, as_family("binomial")))
        places = places[at_risk]
        stays[at_risk] = np.where(finite.model.weights > 0, expit(finite.eta), 1.0)[places]
        return cls(schedule, level, arguments, glm, stays, _scores(finite, places, schedule, stays))

    @cached_property
    def weights(self) -> Floats:
        """The weight of each planned visit, which is 0 after dropout."""
        observed, stays = self.schedule.observed, self.stays
        if self.level == "observations":
            return observed / stays.cumprod(axis=1)
        chances = np.where(self.schedule.at_risk & ~observed, 1 - stays, stays)
        return np.asarray(observed / chances.prod(axis=1, keepdims=True))

    @property
    def units(self) -> Floats:
        """The weights of the observed visits, or those of the clusters."""
        by_visit = self.level == "observations"
        return self.weights[self.schedule.observed] if by_visit else self.weights[:, 0]

    def unexplained(self, scores: Floats) -> Floats:
        """Return the residuals of the clusters' scores, regressed on those of the dropout model."""
        with serial_blas():
            return scores - self.scores @ (self.scores.T @ scores)


def _fitted(model: Model) -> tuple[GlmAnalysis, GlmAnalysis]:
    """Return the fit, and its limit: one in which rows that are certain to stay have no weight."""
    try:
        glm = finite = GlmAnalysis.of(model)
        if glm.separated is not None:
            is_open: Mask = np.ones(len(model.outcome.y), bool)
            is_open[glm.separated.positions] = False
            if not model.outcome.y[~is_open].all():
                raise FitError(
                    "It predicts some dropouts perfectly, so no cluster that stays can stand for "
                    f"them. {glm.separation}"
                )
            outcome = replace(model.outcome, weights=is_open.astype(float))
            finite = GlmAnalysis.of(replace(model, outcome=outcome))
        if not finite.iteration.converged:
            raise FitError(
                f"It did not converge in {finite.iteration.iterations} iterations. Use fewer terms."
            )
    except FitError as error:
        raise FitError(f"The dropout model gives no weights. {error}") from None
    return glm, finite


def _scores(glm: GlmAnalysis, places: Indices, schedule: Schedule, stays: Floats) -> Floats:
    at_risk = schedule.at_risk
    if not glm.model.rank:
        return np.empty((len(stays), 0))
    with serial_blas():
        residuals, owners = np.empty(len(places)), np.empty_like(places)
        residuals[places], owners[places] = (
            (schedule.observed - stays)[at_risk],
            at_risk.nonzero()[0],
        )
        sums = cluster_sums(glm.model.x, residuals, owners) @ glm.iteration.root
        return np.asarray(orth(np.asarray(sums), rcond=1e-6))
