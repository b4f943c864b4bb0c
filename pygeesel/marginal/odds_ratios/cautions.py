"""The cautions that only a fit with odds ratios has."""

import numpy as np

from pygeesel.arrays import Mask
from pygeesel.errors import listed
from pygeesel.inference.analysis import Caution
from pygeesel.marginal.odds_ratios.covariance import Association
from pygeesel.marginal.odds_ratios.solver import AlrSolution

_CLUSTERS_A_PARAMETER = 6


def own_cautions(solution: AlrSolution, association: Association) -> list[Caution]:
    """Return those that apply."""
    if not solution.problem.clusters.n_pairs:
        return [Caution("Every cluster has one row, so there is no odds ratio. Check id.")]
    found = [*_of_parameters(solution, association), _shrunk(solution), _overfitted(solution)]
    return list(filter(None, found))


def _of_parameters(solution: AlrSolution, association: Association) -> list[Caution]:
    design, values, found = solution.structure.design, association.values, []

    def add(chosen: Mask, text: str, warns: bool = True) -> None:
        if chosen.any():
            names = listed([design.labels[i] for i in np.flatnonzero(chosen)])
            found.append(Caution(text.format(names), warns))

    simpler = "Use a simpler logor, whose parameters are shared by more pairs."
    if design.name == "exchangeable":
        simpler = "Check id, or use gee with corstr='independence'."
    zeros, up, down, ones = association.tables
    if not design.uses_visits:  # The order of two rows means nothing.
        up = down = up + down
    is_empty = np.min([zeros, up, down, ones], axis=0) == 0
    table = "The 2 x 2 table of the pairs behind {} has an empty cell"
    add(
        np.isinf(values),
        f"{table}, so the log odds ratio is infinite and has no standard error. {simpler}",
    )
    add(
        is_empty & np.isfinite(values) & ~association.is_lone,
        f"{table}. Only the model for the mean keeps the log odds ratio finite, so it and its "
        f"standard error are unreliable. {simpler}",
    )
    add(
        association.is_lone,
        f"One cluster alone decides {{}}, so no standard error can be given. {simpler}",
    )
    way_out = " Check subcluster, or use logor='exchangeable'." * design.is_nested
    add(np.isnan(values), f"No cluster has a pair of rows for {{}}.{way_out}", design.is_nested)
    return found


def _shrunk(solution: AlrSolution) -> Caution | None:
    if (share := solution.structure.share) == 1:
        return None
    fact = "The odds ratios give some cluster a covariance that is not positive definite"
    return Caution(
        f"{fact}. For the coefficients, every correlation was therefore multiplied by {share:.2g}. "
        "The robust standard errors still hold, and the naive ones do not. Try another logor.",
        brief=f"{fact},\nso the working correlations were multiplied by {share:.2g}.",
    )


def _overfitted(solution: AlrSolution) -> Caution | None:
    count, clusters = solution.n_correlation_parameters, solution.problem.clusters.count
    if count <= max(2, clusters / _CLUSTERS_A_PARAMETER):
        return None
    return Caution(
        f"{count} log odds ratios were estimated from only {clusters} clusters, so all the "
        "standard errors can be too small. Use a simpler logor or, for the coefficients, "
        "vcov='fij'."
    )
