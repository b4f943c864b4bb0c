"""Everything a GEE needs that does not depend on its working correlation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pygeesel.arguments import flag, starting_values
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import as_family
from pygeesel.inference.model import Model, design_of
from pygeesel.marginal.grouping import Grouping, group_rows
from pygeesel.marginal.problem import GeeProblem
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
    id, data = given["id"], given["data"]
    if id is None:
        raise DataError("id is missing. Name the column that says which cluster a row is in.")
    if isinstance(data, str) and hasattr(id, "columns"):
        raise DataError(f"id and data are swapped. Name them: id={data!r}, data=...")
    family, id_runs = as_family(given["family"]), flag("id_runs", given["id_runs"])
    spacing = spacing or choose("spacing", given["spacing"], ("rank", "distance"))
    design = design_of(given, {"id": id, "waves": given["waves"], **(extras or {})})
    model, grouping = Model.of(design, family), group_rows(design, id_runs, spacing, as_given)
    start = starting_values(given[start_name], design.names, start_name)
    try:
        glm = GlmAnalysis.of(model, start)
    except FitError as error:
        advice = str(error).replace("start=", f"{start_name}=")
        raise FitError(f"The glm that the GEE starts from failed. {advice}") from None
    model, beta, separation = glm.model, glm.iteration.beta, glm.separation
    if glm.lost or glm.ran_off:
        loss = ", and lost a column that is not aliased" if glm.lost else ""
        raise FitError(
            f"The glm that the GEE starts from diverged{loss}. {separation or way_out(family)}"
        )
    del glm  # Its vectors would add to the peak of memory.
    if model.rank == 0:
        raise DataError("The model has no coefficient to estimate. Add an intercept or a term.")
    if (n := len(design.x)) <= model.rank:
        raise DataError(f"There are {n} rows for {model.rank} coefficients. Use fewer terms.")
    problem = GeeProblem.of(model, grouping)
    if problem.n_weighted_clusters == 1:
        raise DataError(
            "Only one cluster has any weight. A GEE needs several independent clusters. "
            "Check the weights."
        )
    return Prepared(model, grouping, problem, beta, separation)
