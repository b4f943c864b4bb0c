"""The rows on which ``add1`` and ``step`` compare the terms of a weighted GEE."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pygeesel.arrays import Indices
from pygeesel.inference.building.scope import Scope, Term, changed, outside, terms_of
from pygeesel.marginal.dropout.analysis import DropoutAnalysis
from pygeesel.marginal.dropout.parts import refuse_lags


@dataclass(frozen=True, eq=False)
class ClusterScope(Scope):
    """A cluster stays with all its planned visits, or goes. If some go, the rest are ``kept``."""

    kept: Indices | None = None

    @classmethod
    def of(cls, gee: DropoutAnalysis, arguments: Mapping[str, Any], terms: list[Term]) -> Self:
        formula, schedule = gee.model.design.spec.written_out, gee.weighting.schedule
        if new := outside(terms, terms_of(formula)):
            refuse_lags(formula := changed(formula, "+", *new), arguments.get("env"))
        scope = cls(gee.model, arguments, formula)
        if len(scope.rows) == gee.model.n_rows:
            return scope
        stays = np.asarray(np.isin(schedule.rows, scope.rows).any(axis=1))
        schedule.require_covariates(scope._design, schedule.observed & stays[:, None])
        return replace(scope, kept=np.sort(schedule.rows[stays], axis=None))

    def subset_for(self, formula: str) -> dict[str, Any]:
        return {} if self.kept is None else {"subset": self.kept}
