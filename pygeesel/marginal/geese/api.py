"""``geese``: estimating equations for the mean, the scale and the correlation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pygeesel.arguments import flag, positive, whole
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import (
    Family,
    FamilyLike,
    as_family,
    gaussian,
    quasi,
    quasibinomial,
    quasipoisson,
)
from pygeesel.families.links import LINKS, as_link
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.api import check_visits
from pygeesel.marginal.covariance import JACKKNIVES
from pygeesel.marginal.geepack_parts import Labels, variance_name
from pygeesel.marginal.geese.correlation import (
    CORRELATION_LINKS,
    CORSTRS,
    full_name,
    is_by_pair,
    structure_of,
)
from pygeesel.marginal.geese.result import GeeseFit
from pygeesel.marginal.geese.scale import SCALE_LINKS, ScaleTerms
from pygeesel.marginal.geese.solver import Rules
from pygeesel.marginal.geese.starts import solve_from_starts
from pygeesel.marginal.preparation import prepare
from pygeesel.report.numbers import format_number

_VARIANCES = {
    "gaussian": gaussian(),
    "binomial": quasibinomial(),
    "poisson": quasipoisson(),
    "gamma": quasi(variance="mu^2"),
}


@explained
def geese(
    formula: Any,
    sformula: Any = "~ 1",
    id: Any = None,
    waves: Any = None,
    data: Any = None,
    subset: Any = None,
    *,
    contrasts: Any = None,
    weights: Any = None,
    zcor: Any = None,
    corp: Any = None,
    b: Any = None,
    alpha: Any = None,
    gm: Any = None,
    family: FamilyLike = "gaussian",
    mean_link: str | None = None,
    variance: str | None = None,
    cor_link: str = "identity",
    sca_link: str = "identity",
    link_same: bool = True,
    scale_fix: bool = False,
    scale_value: float | None = None,
    corstr: str = "independence",
    epsilon: float = 1e-4,
    maxit: int = 25,
    trace: bool = False,
    jack: bool = False,
    j1s: bool = False,
    fij: bool = False,
    offset: Any = None,
    soffset: Any = None,
    zsca: Any = None,
    id_runs: bool = False,
    indefinite: str = "error",
    env: Mapping[str, Any] | None = None,
) -> GeeseFit:
    """Fit a GEE with models for the scale and the correlation, as R's ``geepack::geese`` does.

    The method is that of Yan & Fine (2004). The arguments not listed here are as in
    :func:`geeglm`.

    Parameters
    ----------
    sformula : str
        A one-sided formula for the scale. A row with a missing value in it is dropped.
    waves : str or array, optional
        The visit of each row. Unlike in :func:`geeglm`, the AR(1) lag between two numbers is
        their difference. For the difference of their ranks, give ``"factor(visit)"``.
    zcor : matrix, optional
        A design for the correlation, on the scale of ``cor_link``. For ``"exchangeable"`` and
        ``"ar1"``, it has a row for each cluster used, in their order in the data. Otherwise it has
        one for each pair of rows, as in :func:`geeglm`.
    corp : str or array, optional
        The time of each row, for ``"ar1"``. It takes the place of ``waves``.
    b, alpha, gm : array, optional
        Starting values for the mean, the correlation and the scale, on the scales of their links.
    mean_link, variance : str, optional
        They replace those of ``family``. The variance is ``"gaussian"``, ``"binomial"``,
        ``"poisson"`` or ``"gamma"``.
    cor_link : {"identity", "fisherz"}
        As in geepack, ``"fisherz"`` is log((1 + rho)/(1 - rho)).
    sca_link : {"identity", "log"}
    link_same : bool
        Must be true: links that differ between waves are not available.
    scale_fix, scale_value : bool, float
        Hold the scale at ``gm`` or ``scale_value`` or, by default, at the starting glm's.
    trace : bool
        Print the estimates after each iteration.
    jack, j1s, fij : bool
        Add the approximate, one-step or fully iterated jackknife's errors to the summary.
    soffset : str or array, optional
        An offset for the scale, on the scale of its link.
    zsca : matrix, optional
        The scale's design in place of ``sformula``, with a row for each row of the data.

    Returns
    -------
    GeeseFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy()
    >>> fit = pg.geese("y ~ lbase", "~ trt", "subject", data=trial, family="poisson", corstr="ar1")
    >>> fit.gamma.round(4).tolist(), fit.alpha.round(4).tolist()
    ([6.2305, -2.1346], [0.5692])
    """
    given = dict(locals())
    links = mean_link, variance, sca_link, cor_link
    if not flag("link_same", link_same) or any(isinstance(each, list | tuple) for each in links):
        raise DataError(
            "Links and variances that differ between waves are not available. Name one of each, "
            "and leave out link_same; or fit each kind of response on its own, with subset=."
        )
    if hasattr(sformula, "columns") or hasattr(id, "columns"):
        raise DataError("The data are in the place of another argument. Name them: data=...")
    corstr = full_name("working correlation", corstr, CORSTRS)
    scale_link = SCALE_LINKS[full_name("sca_link", sca_link, SCALE_LINKS)]
    link = CORRELATION_LINKS[full_name("cor_link", cor_link, CORRELATION_LINKS)]
    controls: Any = {"tol": positive("epsilon", epsilon), "maxiter": whole("maxit", maxit)}
    controls["scale_fix"] = flag("scale_fix", scale_fix)
    controls["held"] = gm is not None or scale_value is not None
    controls["keep"] = choose("indefinite", indefinite, ("error", "keep")) == "keep"
    jackknives = [name for name in JACKKNIVES if flag(name, given[name])]
    if corp is not None and corstr != "ar1":
        raise DataError("corp holds the times for corstr='ar1' alone. Leave it out.")
    family, terms = as_family(family), ScaleTerms(given)
    own = {"family": _family(family, mean_link, variance), "waves": waves if corp is None else corp}
    spacing, extras = "any" if corstr == "ar1" else "rank", {"sformula": terms.complete}
    prepared = prepare(given | own, "b", is_by_pair(corstr, zcor), spacing, extras)
    model, grouping = prepared.model, prepared.grouping
    chosen = structure_of(corstr, zcor, link, grouping)
    chosen.check(grouping.clusters)
    check_visits(prepared, chosen)
    rules = Rules(terms.model(model.design, grouping, scale_link), chosen, link, **controls)
    show = _print_iterate if flag("trace", trace) else None
    try:
        solution = solve_from_starts(prepared, rules, family, given, show)
    except FitError as error:
        advice = str(error).replace("estimator='pseudolikelihood'", "a simpler corstr or sformula")
        raise FitError(f"{advice} {prepared.separation or ''}".rstrip()) from None
    analysis = GeeAnalysis(model, grouping, solution, prepared.separation, "maxit")
    labels = Labels(
        corstr, jackknives, rules.scale.names, scale_link.name, link.name, given["corstr"]
    )
    return GeeseFit(analysis, Call.record(geese, given), labels)


def _family(family: Family, mean_link: Any, variance: Any) -> Family:
    """Return the family with that link and variance."""
    link = family.link if mean_link is None else as_link(full_name("mean_link", mean_link, LINKS))
    if variance is not None:
        spelled = variance.lower() if isinstance(variance, str) else variance
        if (name := full_name("variance", spelled, _VARIANCES)) != variance_name(family).lower():
            family = _VARIANCES[name]
    return replace(family, link=link)


def _print_iterate(iteration: int, beta: Floats, gamma: Floats, alpha: Floats) -> None:
    print(f"iter {iteration}")
    for name, values in (("beta", beta), ("gamma", gamma), ("alpha", alpha)):
        print(f"{name} =", *map(format_number, values.tolist()))
