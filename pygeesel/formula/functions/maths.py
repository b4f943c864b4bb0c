"""Elementwise mathematics, tests and conversions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FormulaError
from pygeesel.formula.functions.operators import aligned
from pygeesel.formula.functions.registry import Call, common_shape, r_function, refuse_named_dots
from pygeesel.formula.spelling import spell_list
from pygeesel.formula.vector import Kind, Vector, dates, logical, read_number


def _special(name: str) -> Callable[..., Floats]:
    def run(*arguments: Floats) -> Floats:
        from scipy import special

        return getattr(special, name)(*arguments)

    return run


def _off_poles(name: str) -> Callable[[Floats], Floats]:
    return lambda x: np.where((x <= 0) & (x == np.floor(x)), np.nan, _special(name)(x))


def _checked(call: Call, x: Vector, result: Floats, kind: Kind = "double") -> Vector:
    undefined = np.isnan(result)
    if undefined.any() and (count := int((undefined & ~aligned(result.shape, x.missing())).sum())):
        call.cautions.append(
            f"{call.text} is not defined for {count:,} of the values (NaN). "
            "As in R, they count as missing."
        )
    return Vector(kind, result, names=x.names)


def _elementwise(name: str, operation: Callable[[Floats], Floats]) -> None:
    @r_function(name)
    def run(call: Call, x: Vector) -> Vector:
        whole = name == "abs" and x.kind in ("integer", "logical")
        return _checked(call, x, operation(x.numbers()), "integer" if whole else "double")


_ELEMENTWISE: dict[str, Any] = {
    **{
        name: getattr(np, name)
        for name in (
            *("abs", "sign", "sqrt", "floor", "trunc", "exp", "expm1", "log2", "log10", "log1p"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}h": getattr(np, f"arc{name}h") for name in ("sin", "cos", "tan")},
    "ceiling": np.ceil,
    "gamma": _off_poles("gamma"),
    "digamma": _off_poles("digamma"),
    "lgamma": _special("gammaln"),
    "factorial": lambda x: _off_poles("gamma")(x + 1),
    "lfactorial": lambda x: _special("gammaln")(x + 1),
}
for _name, _operation in _ELEMENTWISE.items():
    _elementwise(_name, _operation)


@r_function("log", "logb")
def log(call: Call, x: Vector, base: Vector | None = None) -> Vector:
    if base is None:
        return _checked(call, x, np.log(x.numbers()))
    shape = common_shape(x, base)
    exact = {(2.0,): np.log2, (10.0,): np.log10}.get(tuple(base.numbers().ravel()[:2]))
    if exact is not None:
        return _checked(call, x, exact(x.numbers()))
    top, bottom = (np.log(aligned(shape, side.numbers())) for side in (x, base))
    return _checked(call, x, top / bottom)


@r_function("atan2")
def atan2(call: Call, y: Vector, x: Vector) -> Vector:
    shape = common_shape(y, x)
    return Vector("double", np.arctan2(aligned(shape, y.numbers()), aligned(shape, x.numbers())))


def _positive(spread: float) -> float:
    if spread <= 0:
        raise FormulaError("The scale of a distribution must be positive.")
    return spread


@r_function("plogis")
def plogis(call: Call, q: Vector, location: float = 0, scale: float = 1) -> Vector:
    return _checked(call, q, _special("expit")((q.numbers() - location) / _positive(scale)))


@r_function("qlogis")
def qlogis(call: Call, p: Vector, location: float = 0, scale: float = 1) -> Vector:
    return _checked(call, p, location + _positive(scale) * _special("logit")(p.numbers()))


@r_function("pnorm")
def pnorm(call: Call, q: Vector, mean: float = 0, sd: float = 1) -> Vector:
    return _checked(call, q, _special("ndtr")((q.numbers() - mean) / _positive(sd)))


@r_function("qnorm")
def qnorm(call: Call, p: Vector, mean: float = 0, sd: float = 1) -> Vector:
    return _checked(call, p, mean + _positive(sd) * _special("ndtri")(p.numbers()))


@r_function("round")
def round_(call: Call, x: Vector, digits: int = 0) -> Vector:
    """Take the nearer of the two candidates as doubles, and the even one on a tie (``?Round``)."""
    values = x.numbers()
    kind: Kind = "integer" if x.kind in ("integer", "logical") else "double"
    if digits == 0:
        return Vector(kind, np.rint(values), names=x.names)
    size, unit = np.abs(values), 10.0 ** min(max(digits, -308), 308)
    steps = np.floor(size * unit)
    down, up = steps / unit, np.ceil(size * unit) / unit
    below, above = size - down, up - size
    nearest = np.where((below < above) | ((below == above) & (steps % 2 == 0)), down, up)
    rounded = np.where(size * unit < 1e15, np.copysign(nearest, values), values)
    return Vector(kind, rounded, names=x.names)


@r_function("signif")
def signif(call: Call, x: Vector, digits: int = 6) -> Vector:
    values = x.numbers()
    power = min(max(digits, 1), 22) - 1 - np.floor(np.log10(np.abs(values)))
    unit = 10.0 ** np.abs(power)
    rounded = np.where(power > 0, np.rint(values * unit) / unit, np.rint(values / unit) * unit)
    return Vector("double", np.where(np.isfinite(rounded), rounded, values), names=x.names)


def _parallel(name: str, strict: Any, lenient: Any) -> None:
    @r_function(name)
    def run(call: Call, *values: Vector, na_rm: bool = False) -> Vector:
        refuse_named_dots(call)
        if not values:
            raise FormulaError(f"{name} needs at least one argument.")
        shape = common_shape(*values)
        result = reduce(lenient if na_rm else strict, (aligned(shape, v.numbers()) for v in values))
        if values[0].kind == "date":
            return dates(result)
        whole = all(value.kind in ("integer", "logical") for value in values)
        return Vector("integer" if whole else "double", result, names=values[0].names)


_parallel("pmin", np.minimum, np.fmin)
_parallel("pmax", np.maximum, np.fmax)


@r_function("I")
def identity(call: Call, x: Vector) -> Vector:
    return x


@r_function("offset")
def offset(call: Call, object_: Vector) -> Vector:
    return object_


@r_function("is.na")
def is_missing(call: Call, x: Vector) -> Vector:
    return logical(x.missing())


@r_function("is.finite")
def is_finite(call: Call, x: Vector) -> Vector:
    return logical(~x.missing() if x.kind == "factor" else np.isfinite(x.numbers()))


@r_function("is.infinite")
def is_infinite(call: Call, x: Vector) -> Vector:
    return logical(np.isinf(x.numbers()))


@r_function("as.numeric", "as.double")
def as_numeric(call: Call, x: Vector) -> Vector:
    if x.kind == "factor":
        return Vector("double", np.where(x.data < 0, np.nan, x.data + 1.0))
    if x.kind != "text":
        return Vector("double", x.flat().numbers())
    read = [read_number(level) for level in x.levels]
    values = x.through([math.nan if number is None else number for number in read], math.nan)
    failed = [x.levels[code] for code in np.unique(x.data[np.isnan(values) & (x.data >= 0)])]
    if words := [word for word in failed if word.strip() not in ("", "NA")]:
        call.cautions.append(
            f"{call.text} cannot read {spell_list(words, 3)} as a number. "
            "As in R, such values count as missing."
        )
    return Vector("double", values)


@r_function("unclass")
def unclass(call: Call, x: Vector) -> Vector:
    if x.kind == "factor":
        return as_integer(call, x)
    return as_numeric(call, x) if x.kind == "date" else x


@r_function("as.integer")
def as_integer(call: Call, x: Vector) -> Vector:
    if x.kind == "integer":
        return x.flat()
    values = np.trunc(as_numeric(call, x).data)
    return Vector("integer", np.where(np.isinf(values), np.nan, values))


@r_function("as.logical")
def as_logical(call: Call, x: Vector) -> Vector:
    if not x.is_coded:
        return logical(x.flat().numbers() != 0, x.flat().missing())
    words = dict.fromkeys(("TRUE", "true", "True", "T"), 1.0)
    words.update(dict.fromkeys(("FALSE", "false", "False", "F"), 0.0))
    return logical(x.through([words.get(level, math.nan) for level in x.levels], math.nan))
