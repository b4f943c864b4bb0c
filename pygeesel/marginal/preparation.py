"""Everything a GEE needs that does not depend on its working correlation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pygeesel.arguments import flag, starting_values
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import Family, as_family
from pygeesel.inference.model import Model, design_of
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.firth_start import starting_glm
from pygeesel.marginal.grouping import Grouping, group_rows
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import GeeSolution
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.divergence import way_out


@dataclass(frozen=True, eq=False)
class Prepared:
    """A model in the user's row order, its sorted ``problem``, and the glm to ``start`` from."""

    model: Model
    grouping: Grouping
    problem: GeeProblem
    start: Floats
    separation: str | None
    starts_at_root: bool = False

    @classmethod
    def after(cls, glm: GlmAnalysis, model: Model, grouping: Any, problem: Any) -> Self:
        """Take the start from the glm."""
        at_root = glm.solution.is_at_root(model.family, problem.clusters.n_rows)
        return cls(model, grouping, problem, glm.iteration.beta, glm.separation, at_root)

    @property
    def n_weightless_rows(self) -> int:
        weights = self.model.outcome.weights
        return 0 if weights is None else len(weights) - int(np.count_nonzero(weights))

    @property
    def has_waves(self) -> bool:
        return "waves" in self.model.design.extras

    def analysis(self, solution: GeeSolution, limit: str) -> GeeAnalysis:
        return GeeAnalysis(self.model, self.grouping, solution, self.separation, limit)


def prepare(
    given: Mapping[str, Any],
    start_name: str,
    as_given: bool = False,
    spacing: str | None = None,
    extras: Mapping[str, Any] | None = None,
) -> Prepared:
    """Build the design and the clusters from the arguments of a call, and fit the glm.

    ``start_name`` is the argument that may hold its start. ``as_given`` goes to ``group_rows``,
    as does ``spacing`` in place of the call's. A row is dropped where one of ``extras`` is missing.
    """
    family, id_runs, spacing = read_settings(given, spacing)
    design = design_of(given, {"id": given["id"], "waves": given["waves"], **(extras or {})})
    model, grouping = Model.of(design, family), group_rows(design, id_runs, spacing, as_given)
    start = starting_values(given[start_name], design.names, start_name)
    glm = starting_fit(given, model, start, start_name, len(design.x))
    check_clusters(problem := GeeProblem.of(glm.model, grouping))
    if glm.solution.conditioned is not None:
        problem.condition_as(glm.solution.conditioned)
    return Prepared.after(glm, glm.model, grouping, problem)


def read_settings(given: Mapping[str, Any], spacing: str | None = None) -> tuple[Family, bool, str]:
    """Check the id, and return the family, ``id_runs`` and the spacing."""
    id, data = given["id"], given["data"]
    if id is None:
        raise DataError("id is missing. Name the column that says which cluster a row is in.")
    if isinstance(data, str) and hasattr(id, "columns"):
        raise DataError(f"id and data are swapped. Name them: id={data!r}, data=...")
    family, id_runs = as_family(given["family"]), flag("id_runs", given["id_runs"])
    return family, id_runs, spacing or choose("spacing", given["spacing"], ("rank", "distance"))


def starting_fit(
    given: Mapping[str, Any], model: Model, start: Floats | None, start_name: str, n_rows: int
) -> GlmAnalysis:
    """Fit the glm, and refuse one that a GEE cannot start from."""
    try:
        glm = starting_glm(given, model, start)
    except FitError as error:
        advice = str(error).replace("start=", f"{start_name}=")
        raise FitError(f"The glm that the GEE starts from failed. {advice}") from None
    model, separation = glm.model, glm.separation
    if glm.lost or glm.ran_off:
        loss = ", and lost a column that is not aliased" if glm.lost else ""
        advice = separation or way_out(model.family)
        raise FitError(f"The glm that the GEE starts from diverged{loss}. {advice}")
    if model.rank == 0:
        raise DataError("The model has no coefficient to estimate. Add an intercept or a term.")
    if n_rows <= model.rank:
        raise DataError(f"There are {n_rows} rows for {model.rank} coefficients. Use fewer terms.")
    return glm


def check_clusters(problem: Any) -> None:
    if problem.n_weighted_clusters == 1:
        raise DataError(
            "Only one cluster has any weight. A GEE needs several independent clusters. "
            "Check the weights."
        )
