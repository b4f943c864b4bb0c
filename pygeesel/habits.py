"""What an R user types from habit gets an error with the spelling to use.

None of it is simply accepted: a shortened name would stop working once another argument began
the same way.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

from pygeesel.errors import DataError, listed, nearest

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OTHER_NAMES = {
    "maxit": "maxiter",
    "maxiter": "maxit",
    "epsilon": "tol",
    "tol": "epsilon",
    "b": "start",
    "start": "b",
    "level": "conf_level",
    "conf_level": "level",
    "conf_lvl": "conf_level",
    "vcov": "type",
    "vcov_": "vcov",
    "vcov_method": "vcov",
    "linfct": "hypotheses",
    "L": "hypotheses",
    "object": "fit",
    "cluster": "id",
    "groups": "id",
    "data": "newdata",
    "test_statistic": "test",
    "transform": "regrid",
}
_UNNEEDED = ("model", "x", "y", "qr", "silent", "trace", "v4_4compat")
_MEMBERS = {
    **dict.fromkeys(("coef", "coefs", "params"), "fit.coefficients"),
    **dict.fromkeys(("fitted", "fittedvalues"), "fit.fitted_values"),
    "resid": "fit.residuals()",
    "weights": "fit.prior_weights, or for a glm's last iteration fit.working_weights",
    "model": "fit.model_frame",
    "x": "fit.model_matrix()",
    "logLik": "fit.loglik",
    "Anova": "fit.anova(type=2)",
    "linearHypothesis": "fit.wald_test()",
    **dict.fromkeys(("esticon", "glht"), "fit.contrast()"),
    **dict.fromkeys(("coeftest", "coef_test"), "fit.summary(vcov=...)"),
    **dict.fromkeys(("vcovHC", "vcovCL", "vcovCR"), "fit.vcov(type, cluster=...)"),
    "lsmeans": "pg.emmeans(fit, ...)",
    **{name: f"pg.{name}(fit)" for name in ("QIC", "qic", "rsq", "step", "vif")},
    **{name: f"pg.{name}(fit, ...)" for name in ("emmeans", "emtrends")},
}
_METHODS = (
    "summary anova drop1 add1 confint vcov predict residuals update tidy glance plot hatvalues "
    "cooks_distance contrast pairs"
)


class ArgumentError(DataError, TypeError):
    """A TypeError too, as Python's own is for a call that does not fit."""


def explained(function: _Function) -> _Function:
    """Let a function say how to write a call that does not fit its arguments."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError as error:
            if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                raise  # It came from inside the function.
            raise ArgumentError(_explanation(function, keywords, error)) from None

    return cast(_Function, call)


def _explanation(
    function: Callable[..., Any], keywords: Mapping[str, Any], error: TypeError
) -> str:
    parameters = inspect.signature(function).parameters
    names = [name for name in parameters if name != "self"]
    is_open = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if strangers := [name for name in keywords if name not in names and not is_open]:
        advice = (f"has no argument {n!r}. {_advice(n, keywords[n], names)}" for n in strangers)
        return f"{function.__name__}() " + " It ".join(advice)
    shown = [f"{n}=" if parameters[n].kind is inspect.Parameter.KEYWORD_ONLY else n for n in names]
    return f"{error}. Its arguments are, in order: {', '.join(shown)}. Name those that you give."


def _advice(name: str, value: Any, names: Collection[str]) -> str:
    name = name.replace(".", "_")
    if name == "control":
        given = value if isinstance(value, Mapping) else {}
        spelled = {_spelling(str(key), names): item for key, item in given.items()}
        own = [f"{key}={item!r}" for key, item in spelled.items() if key]
        usual = [f"{key}=" for key in ("epsilon", "maxit", "tol", "maxiter") if key in names]
        return f"Give the controls as arguments: {', '.join(own or usual)}."
    if name == "na_action":
        return (
            "Leave it out: incomplete rows are dropped, as by na.omit, and fit.n_missing counts "
            "them. For na.exclude, use fit.residuals().reindex(data.index)."
        )
    if name == "data" and "at" in names:
        return "Leave it out: a fit keeps its own data."
    if name == "singular_ok":
        return "Leave it out: aliased columns are always allowed, and their coefficients are NaN."
    if name in ("white_adjust", "white"):
        return "Write vcov='HC3' instead."
    if name in ("vcov", "cluster") and "k" in names and "vcov" not in names:
        return "This table compares deviances. For tests on a covariance, use anova(type=2, vcov=)."
    if name in ("etastart", "mustart"):
        return "Leave it out, as a start is found without it; or give coefficients in start=."
    if name in _UNNEEDED:
        return "Leave it out: it would change no result."
    if spelling := _spelling(name, names):
        return f"Write {spelling}= instead."
    return f"It takes {listed(list(names), 40) or 'none'}."


def _spelling(name: str, names: Collection[str]) -> str | None:
    if (name := name.replace(".", "_")) in names:
        return name
    other = _OTHER_NAMES.get(name)
    return other if other in names else nearest(name, names, 0.7)


def missing_member(owner: str, name: str, members: Collection[str]) -> AttributeError:
    """Return the error for an attribute that a fit, or the package, lacks."""
    way = _MEMBERS.get(name)
    if way is None and name in _METHODS.split() and owner == "pygeesel":
        way = f"{'means' if name == 'pairs' else 'fit'}.{name}()"
    if way is None and not name.startswith("_"):
        way = nearest(name, [member for member in members if not member.startswith("_")], 0.7)
    return AttributeError(f"{owner} has no attribute {name!r}." + f" Use {way}." * bool(way))
