"""The cautions that only a fit with odds ratios has."""

import numpy as np
import pandas as pd

from pygeesel.arrays import Mask
from pygeesel.errors import listed
from pygeesel.inference.analysis import Caution
from pygeesel.inference.cautions import FEW_CLUSTERS, is_overfitted
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.odds_ratios.covariance import Association
from pygeesel.marginal.odds_ratios.solver import AlrSolution


def own_cautions(solution: AlrSolution, association: Association) -> list[Caution]:
    """Return those that apply to the estimates."""
    if not solution.problem.clusters.n_pairs:
        return [Caution("Every cluster has one row, so there is no odds ratio.", warns=False)]
    others = _shrunk(solution), _overfitted(solution), few_for_odds_ratios(solution, association)
    return [*_of_parameters(solution, association), *filter(None, others)]


def of_visits(alr: GeeAnalysis) -> list[Caution]:
    """A wrong visit only costs a GEE some precision, but here it changes what is estimated."""
    if not alr.solution.structure.uses_visits:
        return []
    if (waves := alr.model.design.extras.get("waves")) is None:
        if alr.grouping.clusters.is_balanced and not alr.has_deleted_visits:
            return []
        text = (
            "Some clusters lack visits, and their rows were taken as the visits 1, 2, 3 and so on. "
            "Unless they lack only their last visits, the odds ratios mix different pairs of "
            "visits. Give waves=."
        )
        return [Caution(text, brief="Without waves, only a cluster's last visits may be missing.")]
    times = np.sort(pd.unique(waves[0].values))
    if waves[0].levels is None and len(gaps := np.diff(times)) and gaps.max() > 1.5 * gaps.min():
        text = f"{waves[0].name} is unevenly spaced. Visits and lags count its values by rank."
        return [Caution(text, warns=False)]
    return []


def few_for_odds_ratios(solution: AlrSolution, association: Association) -> Caution | None:
    """Name the log odds ratios that few clusters inform. No covariance here allows for that."""
    chosen = (association.clusters < FEW_CLUSTERS) & np.isfinite(association.pulls[0])
    if not chosen.any():
        return None
    names = listed(np.array(solution.structure.design.labels)[chosen].tolist(), 3)
    return Caution(
        f"Fewer than {FEW_CLUSTERS} clusters have pairs for {names}.\nSuch a log odds ratio tends "
        "to be too low, and its interval too short under any vcov.",
        warns=False,
    )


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
    if not is_overfitted(count, clusters):
        return None
    return Caution(
        f"{count} log odds ratios were estimated from only {clusters} clusters, so all the "
        "standard errors can be too small. Use a simpler logor or, for the coefficients, "
        "vcov='fij'."
    )
