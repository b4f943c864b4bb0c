"""Read a family from the ways an R script spells it. The text is matched, never run."""

import inspect
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from pygeesel.errors import FOR_CATEGORIES, DataError, choose
from pygeesel.families import family as families
from pygeesel.families.family import Family
from pygeesel.families.links import LINK_POWERS, read_number

FamilyLike = str | Family | Callable[..., Family]

_FACTORIES: dict[str, Callable[..., Family]] = {
    factory.__name__: factory
    for factory in (
        families.gaussian,
        families.binomial,
        families.poisson,
        families.Gamma,
        families.inverse_gaussian,
        families.quasibinomial,
        families.quasipoisson,
        families.quasi,
        families.negative_binomial,
        families.tweedie,
    )
}
# What other programs call them. The nearest spelling would often be another model.
_OTHER_NAMES = {
    **dict.fromkeys(("logistic", "logit", "binary", "bernoulli"), "binomial"),
    **dict.fromkeys(("normal", "linear", "identity", "ols"), "gaussian"),
    **dict.fromkeys(("count", "loglinear", "log"), "poisson"),
    **dict.fromkeys(("nb", "nb2", "negbin", "nbinom", "nbinomial"), "negative_binomial(THETA)"),
    **{link: f"binomial(link={link})" for link in ("probit", "cloglog", "cauchit")},
}
_CALL = re.compile(r"(?:(?:stats|MASS|statmod)::)?([\w.]+)(?:\((.*)\))?")
_LONGEST = 300


def as_family(family: FamilyLike) -> Family:
    """Return the Family for a name, an R call as a string, a family function or a Family."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _from_text(family)
    for name, factory in _FACTORIES.items():
        if family is factory:
            return _from_text(name)
    raise DataError(
        f"family must be a name, an R call as a string or a pygeesel family, not a "
        f"{type(family).__name__}. For example: family=\"binomial(link='probit')\". "
        "If you passed the data in its place, name it: data=..."
    )


@lru_cache(maxsize=128)
def _from_text(text: str) -> Family:
    call = _CALL.fullmatch("".join(text.split())) if len(text) <= _LONGEST else None
    if call is None:
        raise DataError(
            f"Cannot read the family {text[:_LONGEST]!r}. "
            'Write a name or an R call, such as "poisson" or "binomial(link=\'probit\')".'
        )
    if meant := _OTHER_NAMES.get(re.sub("[._]", "", call[1]).lower()):
        raise DataError(f"Unknown family {call[1]!r}. Use family={meant!r}.")
    if call[1].lower() in ("ordinal", "nominal", "multinomial"):
        raise DataError(f"This model has no family {call[1]!r}. {FOR_CATEGORIES}")
    name = choose("family", call[1].replace(".", "_"), _FACTORIES)
    parameters = list(inspect.signature(_FACTORIES[name]).parameters)
    arguments = _match_arguments(name, call[2], parameters)
    if "theta" in parameters:
        if "theta" not in arguments:
            raise DataError(
                'The negative binomial needs its theta: "negative_binomial(2.5)". '
                "To estimate theta, use glm_nb."
            )
        arguments["theta"] = read_number(arguments["theta"], "theta")
    if name == "tweedie":
        if "var_power" not in arguments:
            raise DataError('The Tweedie family needs its powers: "tweedie(1.5, link.power=0)".')
        arguments = {
            key: value if value in LINK_POWERS else read_number(value, key)
            for key, value in arguments.items()
        }
    return _FACTORIES[name](**arguments)


def _match_arguments(name: str, text: str | None, parameters: list[str]) -> dict[str, Any]:
    """Match as R does: by name or the start of a name first, then by position."""
    arguments: dict[str, Any] = {}
    unnamed = []
    for argument in text.split(",") if text else ():
        key, equals, value = argument.partition("=")
        if not equals:
            unnamed.append(key.strip("'\""))
            continue
        key = key.replace(".", "_")
        key = next((full for full in parameters if key and full.startswith(key)), key)
        if choose(f"argument of {name}()", key, parameters) in arguments:
            raise DataError(f"{name}() is given {key} twice. Keep one.")
        arguments[key] = value.strip("'\"")
    free = [parameter for parameter in parameters if parameter not in arguments]
    if len(unnamed) > len(free):
        raise DataError(f"{name}() has too many arguments. It takes: {', '.join(parameters)}.")
    return arguments | dict(zip(free, unnamed, strict=False))
