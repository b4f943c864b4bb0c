"""``wglmgee``: a GEE whose weights make up for dropout."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pygeesel.arguments import flag, positive, starting_values, whole
from pygeesel.errors import DataError, choose
from pygeesel.families import FamilyLike
from pygeesel.formula.update import beside_response
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.inference.model import Model
from pygeesel.marginal.dropout.analysis import DropoutAnalysis
from pygeesel.marginal.dropout.parts import own_contrasts, refuse_lags, right_side, split
from pygeesel.marginal.dropout.result import DropoutFit
from pygeesel.marginal.dropout.schedule import Schedule
from pygeesel.marginal.dropout.weights import LEVELS, Weighting
from pygeesel.marginal.preparation import prepare
from pygeesel.marginal.structures import Structure, structure

_STRUCTURES = {
    "Independence": "independence",
    "Exchangeable": "exchangeable",
    "AR-M-dependent": "AR-M",
    "Stationary-M-dependent": "stat_M_dep",
    "Non-Stationary-M-dependent": "non_stat_M_dep",
    "Unstructured": "unstructured",
    "User-defined": "fixed",
}


@explained
def wglmgee(
    formula: str,
    id: Any = None,
    data: Any = None,
    family: FamilyLike = "gaussian",
    corstr: str = "Independence",
    level: str = "observations",
    subset: Any = None,
    toler: float = 1e-5,
    *,
    waves: Any = None,
    maxit: int = 50,
    corr: Any = None,
    start: Any = None,
    id_runs: bool = False,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> DropoutFit:
    """Fit a GEE with inverse-probability weights for dropout, as R's ``glmtoolbox::wglmgee`` does.

    A plain GEE is biased if dropout depends on earlier responses. This one is not, provided that
    its model for dropout is right (Robins, Rotnitzky & Zhao 1995; Preisser, Lohman & Rathouz 2002).

    Parameters
    ----------
    formula : str
        ``"y ~ mean terms | dropout terms"``; without a bar, both have the same terms. The dropout
        terms are those of a logistic regression for staying. Among them, ``lag(y)`` is the
        response at the visit before. It takes any variable, and ``lag(y, 2, default = 0)`` goes
        further back.
    id : str, array or list of str
        The cluster of each row, as in :func:`gee`.
    data : data frame
        Every cluster has a row for each planned visit, with the response missing after dropout.
        The first visit is observed, and no cluster returns after a missed one.
    family : str or Family
    corstr : str
        ``"Independence"``, ``"Exchangeable"``, ``"Unstructured"``, ``"AR-M-dependent(m)"``,
        ``"Stationary-M-dependent(m)"``, ``"Non-Stationary-M-dependent(m)"`` or ``"User-defined"``;
        or :func:`gee`'s name for one of them, such as ``"ar1"``.
    level : {"observations", "clusters"}
        Weight each visit by the inverse of the chance to reach it, or each cluster by that of its
        pattern of visits. The first is far more precise, but needs the mean's covariates after
        dropout too.
    subset : str or array, optional
        As in :func:`glm`. It must keep the same visits in every cluster that it keeps.
    toler, maxit : float, int
        The iteration stops when no coefficient changes by more than the share ``toler``.
    waves : str or array, optional
        The planned visit of each row. Without it, a cluster's rows are in the order of its visits.
    corr : matrix, optional
        The correlation between visits, for ``"User-defined"``.
    start : array, optional
        Starting coefficients; by default, those of the glm of the observed rows.
    id_runs, contrasts, env : optional
        As in :func:`gee`.

    Returns
    -------
    DropoutFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy()
    >>> trial["y"] = trial.y.mask(trial.period > 1 + trial.subject % 4)
    >>> fit = pg.wglmgee("y ~ lbase + trt | period + lag(y)", "subject", trial, "poisson")
    >>> fit.dropout_model.coefficients.index.tolist()
    ['(Intercept)', 'period', 'lag(y)']
    """
    given = dict(locals())
    if data is None:
        raise DataError("data is missing. Pass the data frame, with a row for each planned visit.")
    level, chosen = choose("level", level, LEVELS), _structure(corstr, corr)
    controls = positive("toler", toler), whole("maxit", maxit)
    mean, terms = split(formula)
    refuse_lags(mean, env)
    own = contrasts if terms is None else own_contrasts(contrasts, mean, f"~ {terms}")
    extras, id_runs = {"id": id, "waves": waves}, flag("id_runs", id_runs)
    # The schedule groups the rows, with the missed visits among them, so runs will do here.
    plain = {"formula": mean, "contrasts": own, "weights": None, "offset": None, "id_runs": True}
    prepared = prepare(given | plain, "start", spacing="rank")
    model, design = prepared.model, prepared.model.design
    _check_trials(model, level)
    schedule = Schedule.of(design, subset, extras, id_runs, contrasts=own, env=env)
    if terms is None:  # The mean's offset says nothing of dropout.
        terms = " + ".join(design.spec.term_labels) or "1"
    terms = right_side(beside_response(f"~ {terms}", mean, design.data.names))
    own = own_contrasts(contrasts, f"~ {terms}", design.spec.written_out)
    weighting = Weighting.of(schedule, design, terms, level, contrasts=own, env=env)
    if corr is not None and len(corr) != schedule.n_visits:
        raise DataError(f"corr has {len(corr)} rows, but there are {schedule.n_visits} visits.")
    start = starting_values(start, design.names) if model.kept.all() else None
    start = prepared.start if start is None else start
    analysis = DropoutAnalysis.of(model, weighting, chosen, *controls, start, prepared.separation)
    return DropoutFit(analysis, Call.record(wglmgee, given))


def _structure(corstr: Any, corr: Any) -> Structure:
    """Read glmtoolbox's name or gee's, with any order in brackets."""
    found = re.fullmatch(r"(.*?)\s*(?:\(\s*([0-9]{1,9})\s*\))?", str(corstr), re.DOTALL)
    assert found is not None
    names = {**_STRUCTURES, **{name: name for name in (*_STRUCTURES.values(), "ar1", "stationary")}}
    folded = {name.lower(): name for name in names}
    name = names[choose("working correlation", folded.get(found[1].lower(), corstr), names)]
    if (name == "fixed") != (corr is not None):
        raise DataError("corstr='User-defined' and corr, its correlation matrix, go together.")
    if found[2] and name not in ("AR-M", "stat_M_dep", "non_stat_M_dep"):
        raise DataError(f"corstr={found[1]!r} takes no order, as 'AR-M-dependent(2)' does.")
    try:
        return structure(name, whole("The order in corstr", int(found[2] or 1)), R=corr)
    except DataError as error:
        raise DataError(re.sub("^R ", "corr ", str(error))) from None


def _check_trials(model: Model, level: str) -> None:
    if (trials := model.outcome.trials) is None:
        return
    if level == "observations":
        raise DataError(
            "Weights by observation need the variance of the missed visits, whose numbers of "
            "trials a cbind response does not give. Use level='clusters'."
        )
    if not trials.all():
        raise DataError(
            f"{np.count_nonzero(trials == 0)} row(s) have no trials. If they come after dropout, "
            "set their counts to missing. Otherwise leave their clusters out with subset=."
        )
