"""Read ``variables=``: which columns to change, and from what to what."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Mask
from pygeesel.errors import DataError, choose, listed, unknown
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.derivatives import with_numbers
from pygeesel.formula.inputs import Inputs
from pygeesel.formula.spelling import spell_number
from pygeesel.formula.vector import Vector, as_text, conform, double, on_clock
from pygeesel.inference.averages.population import distinct

_MOST_VALUES = 100
# From the number of levels, the positions of the low and the high level of each contrast.
_PAIRS: dict[str, Callable[[int], Iterable[tuple[int, ...]]]] = {
    "reference": lambda n: ((0, j) for j in range(1, n)),
    "revreference": lambda n: ((n - 1, j) for j in range(n - 1)),
    "sequential": lambda n: ((j - 1, j) for j in range(1, n)),
    "revsequential": lambda n: ((j, j - 1) for j in range(n - 1, 0, -1)),
    "pairwise": lambda n: itertools.combinations(range(n), 2),
    "revpairwise": lambda n: ((j, i) for i, j in itertools.combinations(range(n), 2)),
    "all": lambda n: itertools.permutations(range(n), 2),
    "minmax": lambda n: [(0, n - 1)],
}
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "sd": lambda x: x.mean() + x.std(ddof=1) * np.array([-0.5, 0.5]),
    "2sd": lambda x: x.mean() + x.std(ddof=1) * np.array([-1, 1]),
    "iqr": lambda x: np.percentile(x, [25, 75]),
    "minmax": lambda x: np.array([x.min(), x.max()]),
    "threenum": lambda x: x.mean() + x.std(ddof=1) * np.array([-0.5, 0, 0.5]),
    "fivenum": lambda x: np.percentile(x, [0, 25, 50, 75, 100], method="midpoint"),
}


class Value(NamedTuple):
    """One value for every row, or a number that is added to each row's own."""

    label: str
    value: Vector | float


class Contrast(NamedTuple):
    """``label``, if there is one, stands whatever the kind of comparison."""

    low: Value
    high: Value
    label: str = ""


class Variable:
    """A column of the data as the fit saw it. ``used`` marks the rows of the design with weight."""

    def __init__(self, name: str, fitted: Inputs, used: Mask | slice) -> None:
        self.name, column = name, fitted.column(name)
        if column.data.ndim == 2:
            raise DataError(f"{name} is a matrix. Fit its columns one by one, or name others.")
        column = column.take(fitted.positions(used))
        missing = column.missing()
        self.known = column.take(np.flatnonzero(~missing)) if missing.any() else column
        if not len(self.known):
            raise DataError(f"{name} is missing in every row of the fit. Name other variables.")
        self.has_levels = column.is_coded or column.kind == "logical" or fitted.makes_levels(name)
        self.is_binary = not self.has_levels and column.kind != "date" and _is_binary(self.known)

    @cached_property
    def levels(self) -> list[Value]:
        """The values that occur, in order."""
        if self.is_binary:
            return [Value(str(k), Vector("integer", np.array([k]))) for k in (0, 1)]
        values, labels, _ = distinct(self.known)
        return [Value(label, values.take(np.array([k]))) for k, label in enumerate(labels)]

    def contrasts(self, spec: Any) -> list[Contrast]:
        """Read a value of ``avg_comparisons``' dict."""
        if _is_several(spec):
            if len(spec) != 2:
                raise DataError(f"Give {self.name} two values to compare, not {len(spec)}.")
            low, high = map(self._value, spec)
            return [Contrast(low, high)]
        if self.has_levels or self.is_binary:
            kind = choose(f"contrast of {self.name}", "reference" if spec is None else spec, _PAIRS)
            if len(levels := self.levels) < 2:
                raise DataError(f"{self.name} has one value in the fit. Name other variables.")
            return [Contrast(levels[i], levels[j]) for i, j in _PAIRS[kind](len(levels))]
        if not isinstance(spec, str):
            gap = self._number(1 if spec is None else spec)
            label = f"{'+' * (gap >= 0)}{spell_number(gap)}"
            return [Contrast(Value("", -gap / 2), Value("", gap / 2), label)]
        choose(f"contrast of {self.name}", spec, ("sd", "2sd", "iqr", "minmax"))
        if spec in ("sd", "2sd"):
            half = float(self.known.numbers().std(ddof=1)) / (2 if spec == "sd" else 1)
            word = "sd/2" if spec == "sd" else "sd"
            return [Contrast(Value(f"(x-{word})", -half), Value(f"(x+{word})", half))]
        low, high = self._summary(spec)
        labels = ("Q1", "Q3") if spec == "iqr" else ("Min", "Max")
        return [Contrast(Value(labels[0], low.value), Value(labels[1], high.value))]

    def values(self, spec: Any) -> list[Value]:
        """Read a value of ``avg_predictions``' dict. The values come distinct and in order."""
        if spec is None:
            if not self.has_levels and len(pd.unique(self.known.data)) > _MOST_VALUES:
                raise DataError(
                    f"{self.name} has over {_MOST_VALUES} values. Choose some, as in "
                    f"variables={{{self.name!r}: 'fivenum'}}, or list them."
                )
            return self.levels
        if isinstance(spec, str) and not self.has_levels and not self._is_date(spec):
            chosen = self._summary(choose(f"summary of {self.name}", spec, _SUMMARIES))
        else:
            chosen = [self._value(each) for each in (spec if _is_several(spec) else [spec])]
        if not chosen:
            raise DataError(f"variables gives {self.name} no values.")
        if self.has_levels:
            return [level for level in self.levels if level in chosen]
        by_size = {
            each.value.numbers()[0]: each for each in chosen if isinstance(each.value, Vector)
        }
        return [by_size[size] for size in sorted(by_size)]

    def _summary(self, name: str) -> list[Value]:
        numbers = _SUMMARIES[name](self.known.numbers())
        return [_labelled(with_numbers(self.known, np.array([number]))) for number in numbers]

    def _value(self, given: Any) -> Value:
        if self.has_levels:
            labels = tuple(level.label for level in self.levels)
            if self.known.kind == "logical" and isinstance(given, Real) and given in (0, 1):
                given = bool(given)
            try:
                (code,) = conform(to_vector([given], self.name), labels, self.name)
            except ValueError:
                code = -1
            if code < 0:
                raise DataError(unknown(f"level of {self.name}", given, labels))
            return self.levels[code]
        if self.known.kind != "date":
            return _labelled(double(self._number(given)))
        if not self._is_date(given):
            raise DataError(f"{self.name} holds dates, and {given!r} is not one.")
        date = to_vector(pd.Series([pd.Timestamp(given)]), self.name)
        if date.zone is None:
            return _labelled(on_clock(date, self.known.zone))
        if self.known.zone is None:
            raise DataError(f"{self.name} has no time zone, so give {given} without one.")
        return _labelled(Vector("date", date.data, zone=self.known.zone))

    def _is_date(self, given: Any) -> bool:
        if self.known.kind != "date" or isinstance(given, Real):
            return False
        try:
            return not pd.isna(pd.Timestamp(given))
        except (ValueError, TypeError):
            return False

    def _number(self, given: Any) -> float:
        if not isinstance(given, Real) or not np.isfinite(float(given)):
            raise DataError(f"variables needs a finite number for {self.name}, not {given!r:.80}.")
        return float(given)


def read_variables(given: Any, fitted: Inputs, used: Mask | slice) -> list[tuple[Variable, Any]]:
    """Return each variable with what was asked of it, or None. The default is all the terms'."""
    if given is None:
        given = [name for name in fitted.predictors if fitted.column(name).data.ndim == 1]
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Mapping) and not _is_several(names):
        raise DataError(f"variables must be a name, a list or a dict, not {type(given).__name__}.")
    if not len(names):
        raise DataError("There is no variable to change. Name one that the model has.")
    for name in names:
        if isinstance(name, str) and name not in fitted.names and name in fitted.table:
            raise DataError(
                f"{name!r} is a column of the data, but no predictor of the model. "
                f"The model's variables are {listed(fitted.names, 20) or 'none'}."
            )
        choose("variable", name, fitted.names)
    specs = names if isinstance(names, Mapping) else dict.fromkeys(names)
    return [(Variable(name, fitted, used), spec) for name, spec in specs.items()]


def _labelled(value: Vector) -> Value:
    return Value(as_text(value).levels[0], value)


def _is_several(spec: Any) -> bool:
    is_array = isinstance(spec, np.ndarray) and spec.ndim == 1
    return is_array or isinstance(
        spec, list | tuple | range | pd.Series | pd.Index | pd.Categorical
    )


def _is_binary(vector: Vector) -> bool:
    return all(((part == 0) | (part == 1)).all() for part in (vector.data[:100], vector.data))
