"""The labels of a table of means: its families, and the contrasts within each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, choose
from pygeesel.formula.spelling import spell_number
from pygeesel.formula.vector import read_number
from pygeesel.inference.means.schemes import Scheme, scheme, scheme_name

_DENSE_CELLS = 100_000


def names_of(given: Any) -> list[str]:
    """Read a name, a list of names, or None."""
    if given is None:
        return []
    return list(
        dict.fromkeys(given if isinstance(given, list | tuple | pd.Index | np.ndarray) else [given])
    )


def words(column: np.ndarray) -> list[str]:
    return [spell_number(v) for v in column.tolist()] if column.dtype.kind == "f" else list(column)


@dataclass(frozen=True, eq=False)
class Cells:
    """A column of labels for each variable. The rows that agree in ``by`` are a family."""

    labels: dict[str, np.ndarray]
    by: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.labels.values())))

    @property
    def primary(self) -> list[str]:
        return [name for name in self.labels if name not in self.by]

    def grouped(self, by: Any) -> "Cells":
        names = tuple(choose("variable", name, self.labels) for name in names_of(by))
        return Cells(self.labels, names)

    @cached_property
    def families(self) -> list[Indices]:
        """The rows of each, with the first of ``by`` varying fastest."""
        if not self.by:
            return [np.arange(len(self))]
        codes = np.array([pd.factorize(self.labels[name])[0] for name in self.by])
        order = np.lexsort(codes)
        return np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1)

    def joined(self, rows: Indices, with_names: bool) -> list[str]:
        """Name each of those rows. As in emmeans, numbers get their variable's name in front."""
        parts = []
        for name in self.primary:
            column = self.labels[name]
            is_number = column.dtype.kind == "f" or None not in map(read_number, set(column))
            start = name if with_names and is_number else ""
            parts.append([start + word for word in words(column[rows])])
        return list(map(" ".join, zip(*parts, strict=True))) if parts else ["overall"] * len(rows)

    def contrasts(self, method: Any, ref: Any, reverse: bool) -> tuple["Cells", Any, Scheme]:
        """Return the contrasts' labels and weights, and the scheme of a family."""
        found: dict[tuple[str, ...], Scheme] = {}
        schemes = []
        for rows in self.families:
            if (levels := tuple(self.joined(rows, True))) not in found:
                found[levels] = scheme(method, levels, self.joined(rows, False), ref, reverse)
            schemes.append(found[levels])
        heading = "contrast1" if "contrast" in self.by else "contrast"
        labels = {heading: np.array([label for one in schemes for label in one.labels], object)}
        return *self._stacked(labels, [one.weights for one in schemes]), schemes[0]

    def interactions(self, methods: Sequence[Any]) -> tuple["Cells", Any]:
        """Return the contrasts of the contrasts of each variable, with the methods recycled."""
        if not methods or len(methods) > len(self.primary):
            raise DataError(f"interaction takes one method, or one for each of {self.primary}.")
        rows, schemes, headings = self.families[0], [], []
        for place, name in enumerate(self.primary):
            method, levels = (
                methods[place % len(methods)],
                words(pd.unique(self.labels[name][rows])),
            )
            schemes.append(scheme(method, levels, levels))
            headings.append(
                f"{name}_{scheme_name(method) if isinstance(method, str) else 'custom'}"
            )
        shape = [one.weights.shape[1] for one in schemes]
        if any(len(family) != math.prod(shape) for family in self.families):
            raise DataError(
                "Interaction contrasts need every combination of levels, and no nesting."
            )
        codes = [pd.factorize(self.labels[name][rows])[0] for name in self.primary]
        whole = reduce(
            lambda a, b: np.asarray(np.kron(a, b)), [one.weights for one in schemes[::-1]]
        )
        weights = whole[:, np.ravel_multi_index(codes, shape, order="F")]
        places = np.unravel_index(np.arange(len(whole)), [len(one.labels) for one in schemes], "F")
        labels = {
            heading: np.tile(np.array(one.labels, object)[own], len(self.families))
            for heading, one, own in zip(headings, schemes, places, strict=True)
        }
        return self._stacked(labels, [weights] * len(self.families))

    def _stacked(self, labels: dict[str, np.ndarray], blocks: list[Floats]) -> tuple["Cells", Any]:
        sizes, firsts = [len(block) for block in blocks], [rows[0] for rows in self.families]
        labels |= {name: np.repeat(self.labels[name][firsts], sizes) for name in self.by}
        if sum(sizes) * len(self) > _DENSE_CELLS:
            from scipy import sparse

            whole = sparse.block_diag(list(map(sparse.csr_array, blocks)), "csc")
            return Cells(labels, self.by), whole[:, np.argsort(np.concatenate(self.families))]
        weights, start = np.zeros((sum(sizes), len(self))), 0
        for block, rows in zip(blocks, self.families, strict=True):
            weights[start : start + len(block), rows] = block
            start += len(block)
        return Cells(labels, self.by), weights
