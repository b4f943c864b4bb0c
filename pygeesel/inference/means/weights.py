"""The weights with which the cells of a grid are averaged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arguments import by_label, numeric_array
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, choose
from pygeesel.inference.means.cells import words
from pygeesel.inference.means.variables import GridVariable

_RULES = ("equal", "proportional", "outer", "cells", "flat")


def read_rule(weights: Any, averaged: Sequence[GridVariable]) -> str | Floats:
    """Return the name of a rule, whose start is enough, or the user's numbers."""
    if isinstance(weights, str):
        found = [rule for rule in _RULES if weights and rule.startswith(weights)]
        return found[0] if found else choose("kind of weights", weights, _RULES)
    if hasattr(weights, "keys"):
        cells = product(*(words(each.labels) for each in averaged[::-1]))
        weights = by_label(weights, [" ".join(cell[::-1]) for cell in cells], "weights")
    values = numeric_array(weights, "weights")
    if values.ndim != 1 or not np.isfinite(values).all() or (values < 0).any() or not values.any():
        raise DataError(
            f"weights must be one of {', '.join(_RULES)}, or a list of numbers, 0 or more."
        )
    return values


def _decides(fine: Indices, coarse: Indices) -> bool:
    owners = np.empty(fine.max() + 1, np.intp)
    owners[fine] = coarse
    return bool((owners[fine] == coarse).all())


@dataclass(frozen=True, eq=False)
class Weights:
    """As in emmeans, a frequency counts the rows whose cell the grid has."""

    variables: Mapping[str, GridVariable]
    rule: str | Floats
    repeats: Indices | None = None  # How many rows each of those observed stands for.

    @cached_property
    def _codes(self) -> dict[str, Indices]:
        return {name: each.codes() for name, each in self.variables.items() if each.is_counted}

    @cached_property
    def parents(self) -> dict[str, list[str]]:
        """The factors that each is nested in: any level of it occurs with just one of theirs."""
        observed = {n: v.observed.data for n, v in self.variables.items() if v.is_counted}
        # A few rows rule out nearly every pair.
        few = {
            n: np.unique(data[:: len(data) // 300 + 1], return_inverse=True)[1]
            for n, data in observed.items()
        }
        found: dict[str, list[str]] = {}
        for inner, outer in permutations(observed, 2):
            if _decides(few[inner], few[outer]):
                fine, coarse = (pd.factorize(observed[name])[0] for name in (inner, outer))
                if 0 < coarse.max() < fine.max() and _decides(fine, coarse):
                    found.setdefault(inner, []).append(outer)
        return found

    def present(self, names: Sequence[str]) -> Floats:
        """Return 1 for the cells that the nesting allows, and 0 for the others."""
        allowed = np.ones([len(self.variables[name]) for name in names])
        for inner in self.parents.keys() & names:
            allowed *= self._counts(names, [inner, *self.parents[inner]], among_all=False) > 0
        return allowed

    def of(self, kept: Sequence[str], averaged: Sequence[str]) -> Floats:
        """Return a row for each cell of ``kept``, over those of ``averaged``, the first fastest.

        A row sums to 1, or to 0 if it has no data.
        """
        names = [*kept, *averaged]
        weights = self.present(names)
        if not isinstance(self.rule, str):
            shape = weights.shape[len(kept) :]
            if len(self.rule) != math.prod(shape):
                raise DataError(
                    f"weights needs {math.prod(shape)} number(s), one for each combination of "
                    f"{', '.join(averaged) or 'no variable'}; the first varies fastest."
                )
            weights *= self.rule.reshape(shape, order="F")
        elif self.rule == "equal":
            for inner in self.parents.keys() & averaged:
                own = self._counts(names, [inner, *self.parents[inner]], among_all=False) > 0
                weights /= np.maximum(own.sum(axis=names.index(inner), keepdims=True), 1)
        elif self.rule == "outer":
            for name in averaged:
                weights *= self._counts(names, [name])
        else:
            weights *= self._counts(names, averaged if self.rule == "proportional" else names)
        rows = weights.reshape(math.prod(weights.shape[: len(kept)]), -1, order="F")
        totals = rows.sum(axis=1, keepdims=True)
        return np.asarray(rows / np.where(totals > 0, totals, 1))

    @cached_property
    def _row_weights(self) -> Floats | float:
        if not self._codes:
            return 1.0
        codes = np.column_stack(list(self._codes.values()))
        weights = (codes >= 0).all(axis=1) * (1.0 if self.repeats is None else self.repeats)
        if isinstance(self.rule, str) and self.rule == "flat":
            firsts = np.flatnonzero(weights)[np.unique(codes[weights > 0], True, axis=0)[1]]
            weights = np.bincount(firsts, minlength=len(codes)) * 1.0
        return np.asarray(weights)

    def _counts(self, names: Sequence[str], by: Sequence[str], among_all: bool = True) -> Floats:
        counted = [name for name in names if name in by and name in self._codes]
        shape = [len(self.variables[name]) if name in counted else 1 for name in names]
        if not counted:
            return np.ones(shape)
        codes = np.array([self._codes[name] for name in counted])
        cells = np.ravel_multi_index(
            tuple(codes), [len(self.variables[n]) for n in counted], "clip"
        )
        weights = self._row_weights if among_all else (codes >= 0).all(axis=0)
        return np.bincount(cells, weights, math.prod(shape)).reshape(shape).astype(float)
