"""``select_corstr``: fit each candidate working correlation, and choose one."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.families import FamilyLike
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.inference.cautions import on_edge
from pygeesel.inference.partitioned.convoy import together
from pygeesel.marginal import GeeFit
from pygeesel.marginal.api import analyse, fitted, gee
from pygeesel.marginal.cautions import overfitted
from pygeesel.marginal.preparation import Prepared
from pygeesel.marginal.solver import ESTIMATORS, GeeProblem, GeeSolution
from pygeesel.marginal.structures import Structure, structure
from pygeesel.marginal.subclusters import check_subcluster
from pygeesel.runtime import serial_blas
from pygeesel.selection.comparison import (
    MOST_ITERATIONS,
    TOLERANCE,
    Comparison,
    assess,
    estimator_for,
)
from pygeesel.selection.definitions import NAMES, criterion_name, evaluate_all, evaluate_together
from pygeesel.selection.odds_ratios import OWN_ARGUMENTS, OddsRatioSelection, compare_odds_ratios
from pygeesel.selection.result import Selection


@explained
def select_corstr(
    formula: Any,
    id: Any,
    data: Any = None,
    family: FamilyLike = "gaussian",
    candidates: Sequence[str] = ("independence", "exchangeable", "ar1"),
    criterion: str = "GBIC",
    waves: Any = None,
    *,
    estimator: str = "auto",
    Mv: int = 1,
    R: Any = None,
    subcluster: Any = None,
    constant: bool = False,
    start: Any = None,
    tol: float = TOLERANCE,
    maxiter: int = MOST_ITERATIONS,
    scale_fix: bool = False,
    scale_value: float = 1,
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    id_runs: bool = False,
    spacing: str = "rank",
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
    link: str = "logit",
    LORem: str = "3way",
    LORterm: Any = None,
    add: float = 0,
    homogeneous: bool = True,
) -> Selection:
    """Fit :func:`gee` under each candidate working correlation, and choose by a criterion.

    All 17 criteria of :func:`criteria` are computed (Patarini 2024; Zhu & Zhu 2013). A tie goes
    to the structure with fewer parameters, then to the first listed. A candidate that fails is
    reported with its reason, and the others go on. Arguments not listed here are as in :func:`gee`.

    Parameters
    ----------
    family : str or Family
        With ``"ordinal"`` or ``"nominal"``, the fits are those of :func:`ordLORgee` or
        :func:`nomLORgee`, and ``waves`` is their ``repeated``. The candidates are then values of
        ``LORstr``, by default all that suit the response.
    candidates : list of str
        Structures, in the spelling of either R package.
    criterion : str
        The criterion that decides.
    estimator : {"auto", "gee", "geepack", "pseudolikelihood"}
        As in :func:`gee`. ``"auto"`` is ``"gee"`` if all clusters have the same visits, and
        otherwise ``"pseudolikelihood"``, since the moments then mislead the criteria.
    Mv : int
        The order of the candidates ``"AR-M"``, ``"stat_M_dep"`` and ``"non_stat_M_dep"``.
    R : matrix, optional
        The correlation of the candidate ``"fixed"``.
    subcluster : str, array or list of str, optional
        The groups within clusters of the candidate ``"nested"``, which then joins the default
        candidates. A row without one is dropped from every fit.
    constant : bool
        As in :func:`criteria`.
    start : array, optional
        Starting coefficients for the glm that every candidate starts from.
    tol, maxiter : float, int
        Tighter than in :func:`gee`, so that where an iteration stops cannot decide the choice.
    link, LORem, LORterm, add, homogeneous : optional
        For an ordinal or nominal response, as in :func:`ordLORgee`.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().query("subject != 49")
    >>> pg.select_corstr("y ~ lbase + trt + lage", "subject", trial, "poisson").best
    'exchangeable'
    """
    given = dict(locals())
    criterion = criterion_name(criterion)
    changed = _changed(given)
    if isinstance(family, str) and family in ("ordinal", "nominal"):
        odds_ratios, fits, comparison = compare_odds_ratios(given, changed)
        _report_gaps(list(odds_ratios), comparison, criterion)
        return OddsRatioSelection(odds_ratios, fits, comparison, criterion)
    if strangers := [name for name in OWN_ARGUMENTS if name in changed]:
        advice = "Write it in the family, as in \"binomial('probit')\"." * (strangers[0] == "link")
        raise DataError(
            f"{strangers[0]} goes with family='ordinal' or 'nominal'. {advice}".rstrip()
        )
    if subcluster is not None and "candidates" not in changed:
        candidates = (*candidates, "nested")
    options = _candidate_options(candidates, Mv, R)
    structures = {label: structure(label, **own) for label, own in options.items()}
    choose("estimator", estimator, ("auto", *ESTIMATORS))
    nested = [label for label, chosen in structures.items() if chosen.name == "nested"]
    if subcluster is not None and not nested:
        raise DataError("No candidate uses subcluster. Add 'nested' to them, or leave it out.")
    check_subcluster(subcluster, "corstr", bool(nested))
    return fitted(given, "start", structures.values(), partial(_select, given, structures, options))


def _select(
    given: Mapping[str, Any],
    structures: Mapping[str, Structure],
    options: Mapping[str, Mapping[str, Any]],
    prepared: Prepared,
) -> Selection:
    estimator, criterion = given["estimator"], criterion_name(given["criterion"])
    if estimator == "geepack" and prepared.n_weightless_rows:
        raise DataError("Rows of zero weight leave the criteria undefined. Drop them with subset=.")
    given = {
        **given,
        "estimator": estimator_for(prepared.problem, estimator),
        "indefinite": "error",
    }
    fits: dict[str, GeeFit] = {}
    refusals: list[DataError] = []
    said: set[str] = set()
    held_back: dict[str, str] = {}
    works: Any = {
        label: partial(analyse, prepared, own, "gee", given) for label, own in structures.items()
    }
    if is_spread := not isinstance(prepared.problem, GeeProblem):
        works = dict(zip(works, together(list(works.values())), strict=True))

    def solver(label: str) -> GeeSolution:
        try:
            analysis = works[label]()
        except DataError as error:
            refusals.append(error)
            raise
        if not analysis.solution.converged and (edge := on_edge(analysis)):
            raise FitError(edge.text)
        own = {"corstr": label, "Mv": 1, "R": None, "b": given["start"], **options[label]}
        own["subcluster"] = given["subcluster"] if structures[label].name == "nested" else None
        if caution := overfitted(analysis.solution):  # That matters only in the chosen fit.
            said.add(caution.text)
            held_back[label] = caution.text
        fits[label] = GeeFit(analysis, Call.record(gee, given | own), said)
        return analysis.solution.calibrated

    labels = list(options)
    with serial_blas():
        evaluator = evaluate_together if is_spread else evaluate_all
        is_empirical = criterion in ("EAIC", "EBIC")
        comparison = assess(solver, labels, NAMES, given["constant"], evaluator, is_empirical)
    if len(refusals) == len(labels):
        raise refusals[0]
    _report_gaps(labels, comparison, criterion)
    chosen = Selection(structures, fits, comparison, criterion)
    if chosen.best in held_back:
        warn(f"{criterion} chose {chosen.best}, in which {held_back[chosen.best]}")
    return chosen


def _changed(given: Mapping[str, Any]) -> set[str]:
    """Name the arguments that are not at their defaults."""
    return set(Call.record(select_corstr, given).arguments)


def _candidate_options(candidates: Any, Mv: int, R: Any) -> dict[str, dict[str, Any]]:
    """Check the labels, and give each the arguments that its structure takes."""
    is_list = isinstance(candidates, Iterable) and not isinstance(candidates, str)
    options: dict[str, dict[str, Any]] = {}
    for label in candidates if is_list else [candidates]:
        own: dict[str, Any] = {"R": R} if label == "fixed" else {}
        if structure(label, **own).takes_order or label == "AR-M":
            own |= {} if label == "stationary" else {"Mv": Mv}
        structure(label, **own)
        if label in options:
            raise DataError(f"The candidate {label!r} is listed twice. List it once.")
        options[str(label)] = own
    if not options:
        raise DataError("candidates is empty. List structures, such as ['exchangeable', 'ar1'].")
    for name, given in (("Mv", Mv != 1), ("R", R is not None)):
        if given and not any(name in own for own in options.values()):
            users = "'fixed'" if name == "R" else "'AR-M', 'stat_M_dep' or 'non_stat_M_dep'"
            raise DataError(f"No candidate uses {name}. Add {users} to them, or leave it out.")
    return options


def _report_gaps(labels: list[str], comparison: Comparison, criterion: str) -> None:
    """Say which candidates were not in the running, and stop if none was."""
    gaps = [
        f"{label}: {failure or f'It has no {criterion}, since {undefined[criterion]}.'}"
        for label, failure, undefined in zip(
            labels, comparison.failures, comparison.undefined, strict=True
        )
        if failure or criterion in undefined
    ]
    if all(comparison.failures):
        raise FitError("\n".join(["No candidate could be fitted.", *gaps]))
    if not np.isfinite(comparison.values[NAMES.index(criterion)]).any():
        cause = gaps or ["It is infinite for all, as it is where there are too few clusters."]
        raise FitError(
            "\n".join([f"No candidate has a finite {criterion}. Use another criterion.", *cause])
        )
    if gaps:
        warn("\n".join(["The choice was made without these candidates.", *gaps]))
