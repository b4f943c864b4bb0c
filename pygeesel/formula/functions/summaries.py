"""Summaries of a whole column. Predictions reuse the value that each had in the fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.algebra.sums import total_of
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError, choose
from pygeesel.formula.functions.registry import Call, common_shape, r_function, refuse_named_dots
from pygeesel.formula.functions.sequences import join
from pygeesel.formula.vector import Vector, as_factor, as_text, dates, double, logical, text

# Hyndman and Fan (1996) number the definitions as R's `type` does.
_QUANTILE_TYPES = (
    "inverted_cdf",
    "averaged_inverted_cdf",
    "closest_observation",
    "interpolated_inverted_cdf",
    "hazen",
    "weibull",
    "linear",
    "median_unbiased",
    "normal_unbiased",
)


def mean_of(values: Floats) -> float:
    """Average in extended precision as R does, so that ``x > mean(x)`` agrees at ties."""
    return total_of(values.ravel(), values.size)


def quantiles_of(values: Floats, probabilities: Floats) -> Floats:
    """Return R's default quantiles, exact wherever two neighbours are equal."""
    ordered = np.sort(values)
    place = 1 + (len(ordered) - 1) * probabilities
    low, high = ordered[np.floor(place).astype(int) - 1], ordered[np.ceil(place).astype(int) - 1]
    share = place - np.floor(place)
    return np.where(low == high, low, (1 - share) * low + share * high)


def _median(values: Floats) -> float:
    return float(np.median(values))


def _variance(values: Floats) -> float:
    return total_of((values - mean_of(values)) ** 2, len(values) - 1)


_STATISTICS: dict[str, Callable[[Floats], float]] = {
    "mean": mean_of,
    "median": _median,
    "var": _variance,
    "sd": lambda values: float(np.sqrt(_variance(values))),
    "IQR": lambda values: float(np.diff(quantiles_of(values, np.array([0.25, 0.75])))[0]),
    "mad": lambda values: 1.4826 * _median(np.abs(values - _median(values))),
    "sum": total_of,
    "prod": lambda values: float(values.prod()),
    "min": np.min,
    "max": np.max,
}


def _known(call: Call, x: Vector, na_rm: bool) -> Floats | None:
    """Return the values to summarise, or None where R's summary would be NA."""
    values = x.flat().numbers()
    missing = np.isnan(values)
    if missing.any() and not na_rm:
        call.cautions.append(f"{call.text} is NA because of missing values. Add na.rm = TRUE.")
        return None
    return None if missing.all() else values[~missing]


def _summarise(call: Call, name: str, x: Vector, na_rm: bool) -> Vector:
    values = _known(call, x, na_rm)
    if values is None:
        return double(0.0 if name == "sum" and (na_rm or not len(x)) else np.nan)
    result = double(_STATISTICS[name](values))
    is_date = x.kind == "date" and name in ("mean", "median", "min", "max")
    return dates(result.data) if is_date else result


def _of_one(name: str) -> None:
    @r_function(name, summary=True)
    def run(call: Call, x: Vector, *, na_rm: bool = False) -> Vector:
        if name == "var" and x.data.ndim == 2 and x.data.shape[1] > 1:
            raise FormulaError("var of a matrix is not supported.")
        return _summarise(call, name, x, na_rm)


def _of_several(name: str) -> None:
    @r_function(name, summary=True)
    def run(call: Call, *values: Vector, na_rm: bool = False) -> Vector:
        refuse_named_dots(call)
        return _summarise(call, name, _pooled(call, values), na_rm)


def _pooled(call: Call, values: tuple[Vector, ...]) -> Vector:
    for value in values:
        if value.is_coded:
            value.numbers()
    if len(values) == 1:
        return values[0]
    call.require_length(sum(value.data.size for value in values) / 8)
    return join(values)


for _name in ("median", "var", "sd", "IQR", "mad"):
    _of_one(_name)
for _name in ("sum", "prod", "min", "max"):
    _of_several(_name)


@r_function("mean", summary=True)
def mean(call: Call, x: Vector, trim: float = 0, na_rm: bool = False) -> Vector:
    if trim <= 0 or (values := _known(call, x, na_rm)) is None:
        return _summarise(call, "mean", x, na_rm)
    cut = int(min(len(values) * trim, (len(values) - 1) // 2))
    return double(mean_of(np.sort(values)[cut : len(values) - cut]))


@r_function("weighted.mean", summary=True)
def weighted_mean(call: Call, x: Vector, w: Vector, *, na_rm: bool = False) -> Vector:
    common_shape(x.flat(), w.flat())
    values, weights = np.broadcast_arrays(x.flat().numbers(), w.flat().numbers())
    used = (weights != 0) & ~(np.isnan(values) & na_rm)
    return double((values * weights)[used].sum() / weights[used].sum())


@r_function("range", summary=True)
def range_(call: Call, *values: Vector, na_rm: bool = False) -> Vector:
    refuse_named_dots(call)
    pooled = _pooled(call, values)
    return join([_summarise(call, name, pooled, na_rm) for name in ("min", "max")])


@r_function("quantile", summary=True)
def quantile(
    call: Call,
    x: Vector,
    probs: Vector | None = None,
    na_rm: bool = False,
    names: bool = True,
    type_: int = 7,
) -> Vector:
    shares = np.linspace(0, 1, 5) if probs is None else probs.flat().numbers()
    if not ((shares >= -1e-14) & (shares <= 1 + 1e-14)).all() or not 1 <= type_ <= 9:
        raise FormulaError("'probs' must lie between 0 and 1, and 'type' between 1 and 9.")
    values = _known(call, x, na_rm)
    if values is None:
        raise DataError("There are missing values. Add na.rm = TRUE.")
    if type_ == 7:
        return double(quantiles_of(values, shares.clip(0, 1)))
    if type_ == 3:  # NumPy 2.0.0 takes the odd neighbour of a tie.
        places = np.rint(len(values) * shares).clip(1, len(values)).astype(np.intp)
        return double(np.sort(values)[places - 1])
    return double(np.quantile(values, shares.clip(0, 1), method=_QUANTILE_TYPES[type_ - 1]))  # type: ignore[call-overload]


@r_function("length", summary=True)
def length(call: Call, x: Vector) -> Vector:
    return Vector("integer", np.array([x.data.size]))


@r_function("any", summary=True)
def any_(call: Call, x: Vector, *, na_rm: bool = False) -> Vector:
    values, missing = x.numbers(), x.missing()
    found = (values[~missing] != 0).any()
    return logical(found, np.array([missing.any() and not (found or na_rm)]))


@r_function("all", summary=True)
def all_(call: Call, x: Vector, *, na_rm: bool = False) -> Vector:
    failed = (x.numbers() == 0).any()
    return logical(not failed, np.array([x.missing().any() and not (failed or na_rm)]))


@r_function("levels", summary=True)
def levels(call: Call, x: Vector) -> Vector:
    if x.kind != "factor":
        raise DataError(f"Only a factor has levels, and this is {x.noun}. Use levels(factor(x)).")
    return text(x.levels)


@r_function("nlevels", summary=True)
def nlevels(call: Call, x: Vector) -> Vector:
    return length(call, levels(call, x))


@r_function("unique", summary=True)
def unique(call: Call, x: Vector) -> Vector:
    x = x.flat()
    codes = pd.factorize(x.data if x.absent is None else x.numbers())[0]
    return x.take(np.sort(np.unique(codes, return_index=True)[1]))


def _sort_keys(x: Vector) -> Floats:
    return np.where(x.data < 0, np.nan, as_factor(x).data) if x.is_coded else x.numbers()


@r_function("sort", summary=True)
def sort(call: Call, x: Vector, decreasing: bool = False) -> Vector:
    keys = _sort_keys(x.flat())
    order = np.argsort(-keys if decreasing else keys, kind="stable")
    return x.flat().take(order[: np.count_nonzero(~np.isnan(keys))])


@r_function("rank")
def rank(call: Call, x: Vector, *, ties_method: str = "average") -> Vector:
    if call.predicting:
        raise DataError("Ranks among new rows are not those of the fit. Fit on a column of ranks.")
    method = choose("ties.method", ties_method, ("average", "first", "min", "max"))
    ranks = pd.Series(_sort_keys(x.flat())).rank(method=method).to_numpy(copy=True)  # type: ignore[arg-type]
    missing = np.isnan(ranks)
    ranks[missing] = np.arange(len(ranks) - missing.sum(), len(ranks)) + 1
    return double(ranks)


@r_function("ave", quoted="FUN")
def ave(call: Call, x: Vector, *groups: Vector, FUN: str = "mean") -> Vector:
    """Summarise within groups. New data are summarised within their own groups, as in R."""
    refuse_named_dots(call)
    methods = {"sd": "std", "length": "size", "seq_along": "cumcount"}
    methods |= {name: name for name in ("mean", "median", "sum", "min", "max", "var", "cumsum")}
    method = methods[choose("FUN", FUN, methods)]
    values = x.flat().numbers()
    keys = [as_text(group).data for group in groups] or [np.zeros(len(values), np.intp)]
    if any(len(key) != len(values) for key in keys):
        raise DataError("The groups must have one value for each element of x.")
    grouped: Any = pd.Series(values).groupby(keys)
    result = grouped.cumcount() + 1 if method == "cumcount" else grouped.transform(method)
    if method not in ("size", "cumcount"):
        spread: Any = "cummax" if method == "cumsum" else "max"
        result = result.mask(pd.Series(np.isnan(values)).groupby(keys).transform(spread))
    return double(np.where(np.min(keys, axis=0) < 0, values, result.to_numpy(np.float64)))
