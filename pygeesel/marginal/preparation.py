"""Everything a GEE needs that does not depend on its working correlation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel.arguments import flag, starting_values
from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.families import Family, FamilyLike, as_family
from pygeesel.families.family import (
    starting_means,
)
from pygeesel.formula import Design, build_design
from pygeesel.inference.outcome import Outcome, prepare_outcome
from pygeesel.marginal.covariance import weighted_clusters
from pygeesel.marginal.grouping import Grouping, group_rows
from pygeesel.marginal.problem import GeeProblem
from pygeesel.regression.separation import find_separation
from pygeesel.regression.solver import fit_irls
from pygeesel.runtime import require_memory, run_chunks

_FEWEST_CELLS_FOR_THREADS = 200_000


@dataclass(frozen=True, eq=False)
class Prepared:
    """A model in the user's row order, its sorted ``problem``, and the glm to ``start`` from.

    ``kept`` marks the columns that are not aliased. ``arguments`` are for the recorded call.
    """

    design: Design
    family: Family
    outcome: Outcome
    grouping: Grouping
    problem: GeeProblem
    kept: np.ndarray
    start: np.ndarray
    separation: str | None
    arguments: Mapping[str, Any]


def prepare(
    formula: Any,
    id: Any,
    data: Any,
    family: FamilyLike = "gaussian",
    *,
    subset: Any = None,
    waves: Any = None,
    weights: Any = None,
    offset: Any = None,
    id_runs: bool = False,
    spacing: str = "rank",
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
    start: Any = None,
    start_name: str = "start",
    as_given: bool = False,
) -> Prepared:
    """Build the design and the clusters, and fit the glm, from ``start`` if it is given."""
    if id is None:
        raise DataError("id is missing. Name the column that says which cluster a row is in.")
    if isinstance(data, str) and hasattr(id, "columns"):
        raise DataError(f"id and data are swapped. Name them: id={data!r}, data=...")
    chosen = as_family(family)
    flag("id_runs", id_runs)
    choose("spacing", spacing, ("rank", "distance"))
    arguments = {
        "weights": weights,
        "offset": offset,
        "subset": subset,
        "contrasts": contrasts,
        "env": env,
    }
    design = build_design(formula, data, extras={"id": id, "waves": waves}, **arguments)
    arguments |= {"formula": formula, "id": id, "family": family, "waves": waves}
    arguments |= {"id_runs": id_runs, "spacing": spacing}
    outcome = prepare_outcome(design, chosen)
    grouping = group_rows(design, id_runs, spacing, as_given)
    start = starting_values(start, design.names, start_name)
    try:
        beta, kept, separation = _starting_glm(design, chosen, outcome, start)
    except FitError as error:
        advice = str(error).replace("start=", f"{start_name}=")
        raise FitError(f"The glm that the GEE starts from failed. {advice}") from None

    y, prior, shift = (
        None if values is None else grouping.sorted(values)
        for values in (outcome.y, outcome.weights, design.offset)
    )
    assert y is not None
    x = sorted_columns(design.x, kept, grouping.order)
    problem = GeeProblem(x, y, prior, shift, chosen, grouping.clusters)
    if weighted_clusters(problem) == 1:
        raise DataError(
            "Only one cluster has any weight. A GEE needs several independent clusters. "
            "Check the weights."
        )
    return Prepared(design, chosen, outcome, grouping, problem, kept, beta, separation, arguments)


def _starting_glm(
    design: Design, family: Family, outcome: Outcome, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, str | None]:
    n, y, weights = len(design.x), outcome.y, outcome.weights
    eta = None
    if outcome.trials is not None and design.weights is not None:  # R starts from the trials alone.
        eta = family.link.linkfun(starting_means(family, y, outcome.trials))
    glm = fit_irls(
        design.x, y, family, weights=weights, offset=design.offset, start=start, eta_start=eta
    )
    if glm.rank == 0:
        raise DataError("The model has no coefficient to estimate. Add an intercept or a term.")
    if n <= glm.rank:
        raise DataError(f"There are {n} rows for {glm.rank} coefficients. Use fewer terms.")
    message = None
    if (separation := find_separation(design.x, y, family, glm, weights)) is not None:
        warn(message := separation.message(design.names))
    return glm.beta[~glm.aliased], ~glm.aliased, message


def sorted_columns(x: np.ndarray, kept: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Return the kept columns in the sorted rows, copied only if that changes them."""
    if order is None and kept.all():
        return x
    columns = np.flatnonzero(kept)
    require_memory(
        8 * len(x) * len(columns),
        "a sorted copy of the design",
        "Sort the rows by id and waves, and drop collinear terms.",
    )
    if order is None:
        return x.T[columns].T
    if x.size < _FEWEST_CELLS_FOR_THREADS:
        return x.T[columns].take(order, axis=1).T
    out = np.empty((len(x), len(columns)), order="F")
    # Only mode="raise" makes take write to a buffer first.
    run_chunks(lambda j: x[:, columns[j]].take(order, out=out[:, j], mode="clip"), len(columns))
    return out
