"""The variables of a reference grid, and the values that each takes in it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.errors import DataError, choose
from pygeesel.formula import Design
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.functions.factors import MAKES_FACTOR
from pygeesel.formula.nodes import Node
from pygeesel.formula.recipe import FormulaRecipe, offset_nodes
from pygeesel.formula.vector import (
    Vector,
    as_factor,
    as_printed,
    as_text,
    conform,
    dates,
    drop_unused,
    is_short,
    read_number,
)
from pygeesel.inference.means.digest import Digest


@dataclass(frozen=True)
class Roles:
    """The columns of the terms and of each, those that are made factors, and those of offsets."""

    predictors: list[str]
    terms: list[list[str]]
    factors: set[str]
    offsets: list[str]


def _is_factor(node: Node, levels: tuple[str, ...] | None) -> bool:
    """A logical has levels too. As in emmeans, the numbers in it stay at their means."""
    return levels is not None and (levels != ("FALSE", "TRUE") or node.function in MAKES_FACTOR)


def roles_of(design: Design) -> Roles:
    recipe: Any = design.spec.recipe
    held = recipe.memory.env.items()
    known = [name for name, v in held if isinstance(v, Vector) and len(v) == len(design.outline)]
    known += recipe.memory.columns
    if isinstance(recipe, FormulaRecipe):
        nodes = recipe.terms.variables
        order = [name for i in sorted(recipe.variables) for name in nodes[i].names()]
        inside = [{name for i in term for name in nodes[i].names()} for term in recipe.terms.terms]
        coded = [i for i, v in recipe.variables.items() if _is_factor(nodes[i], v.levels)]
        factors = {name for i in coded for name in nodes[i].names()}
    else:  # formulaic's terms are Python, which is not parsed here.

        def named(texts: Any) -> set[str]:
            text = " ".join(texts)
            return {n for n in known if re.search(rf"(?<![\w.]){re.escape(n)}(?![\w(])", text)}

        order, inside = known, [named(term) for term in design.spec.term_variables]
        factors = named(v for term in design.spec.term_variables for v in term if v[:2] == "C(")
    order = [name for name in dict.fromkeys(order) if name in known]
    terms = [[name for name in order if name in names] for names in inside]
    offsets = offset_nodes(recipe, recipe.memory)
    in_offsets = [name for node in offsets for name in node.names() if name in known]
    return Roles(
        [n for n in order if any(n in term for term in terms)],
        terms,
        factors,
        list(dict.fromkeys(in_offsets)),
    )


@dataclass(frozen=True, eq=False)
class GridVariable:
    """``values`` are those of the grid, and ``observed`` those in the rows of the fits.

    A variable ``is_counted`` if it is a factor, whose frequencies may be weights.
    """

    name: str
    values: Vector
    observed: Vector
    is_counted: bool

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> np.ndarray:
        """Numbers as floats, and all else as text."""
        if self.values.kind == "double":
            return self.values.data
        words = as_text(self.values)
        return np.array(words.levels, object)[words.data]

    def codes(self) -> Indices:
        """Return the place of each observed value in the grid, or -1."""
        order = np.argsort(self.values.data)
        found = np.searchsorted(self.values.data, self.observed.data, sorter=order)
        found = order[found.clip(max=len(order) - 1)]
        return np.where(self.values.data[found] == self.observed.data, found, -1)

    def column(self, places: Indices, rows: Indices) -> Vector:
        """Return the values at those places of the grid, and then those of some observed rows."""
        data = np.concatenate([self.values.data[places], self.observed.data[rows]])
        return replace(self.observed, data=data)


def grid_variable(
    name: str,
    designs: Sequence[Design],
    is_factor: bool,
    at: Mapping[str, Any],
    digest: Digest | None = None,
) -> GridVariable:
    """A factor takes its levels, and a number its mean, unless it has just two values."""
    observed = _observed(name, designs) if digest is None else digest.columns[name]
    if digest is not None and name in digest.means:
        own = np.array([digest.means[name]])
        own = dates(own).data if observed.kind == "date" else own
    elif observed.is_coded:
        own = np.arange(len(observed.levels))
    elif is_factor or observed.kind == "logical":
        own = np.unique(observed.data)
    else:
        own = np.array([observed.data.min(), observed.data.max()])
        if own[0] == own[1] or not ((observed.data == own[0]) | (observed.data == own[1])).all():
            mean = observed.numbers().mean(keepdims=True)
            own = dates(mean).data if observed.kind == "date" else mean
    is_counted = observed.is_coded or len(own) > 1
    if name in at:
        given = _given(name, at[name], observed)
        own, is_counted = (
            given,
            is_counted and (observed.is_coded or bool(np.isin(given, own).all())),
        )
    return GridVariable(name, replace(observed, data=own), observed, bool(is_counted))


def _observed(name: str, designs: Sequence[Design]) -> Vector:
    parts = []
    for design in designs:
        memory = design.spec.recipe.memory  # type: ignore[attr-defined]
        is_column = name in memory.columns
        whole = design.data.vector(name) if is_column else design.spec.recipe.env[name]
        if name in memory.as_numbers:
            whole = Evaluator(design.data, memory=memory).column(name)
        vector = whole.take(design.rows)
        if vector.data.ndim > 1 or vector.missing().any():
            raise DataError(
                f"{name} has several columns or missing values in the rows of the fit, so it has "
                "no place in a grid. Make its terms columns of the data, and refit."
            )
        if vector.is_coded:
            vector = as_factor(drop_unused(vector))
        elif vector.kind == "logical":
            vector = Vector("logical", vector.data.astype(bool))
        elif vector.kind != "date":
            vector = Vector(
                "double", as_printed(vector.data) if is_short(vector.data) else vector.numbers()
            )
        parts.append(vector)
    first, *others = parts
    if not others:
        return first
    if first.is_coded:
        return replace(first, data=np.concatenate([conform(p, first.levels, name) for p in parts]))
    return replace(first, data=np.concatenate([part.data for part in parts]))


def _given(name: str, value: Any, observed: Vector) -> np.ndarray:
    what = f"at[{name!r}]"
    vector = to_vector(list(value) if isinstance(value, range | set) else value, what)
    if not len(vector) or vector.data.ndim > 1 or vector.missing().any():
        raise DataError(f"{what} must be a value or a list of values, none of them missing.")
    if observed.is_coded:
        words = as_text(vector)
        for level in words.levels if vector.is_coded else ():
            choose(f"level of {name}", level, observed.levels)
        data: np.ndarray = conform(vector, observed.levels, what)
    elif observed.kind == "date":
        data = _dates(what, value, observed)
    elif vector.is_coded and None not in (numbers := list(map(read_number, vector.levels))):
        data = np.array(numbers, observed.data.dtype)[vector.data]
    elif vector.is_coded or vector.kind == "date" or not np.isfinite(vector.numbers()).all():
        raise DataError(f"{name} is {observed.noun}, so {what} must be finite numbers.")
    elif observed.kind == "logical" and not np.isin(vector.numbers(), (0, 1)).all():
        raise DataError(f"{name} is logical, so {what} must be True or False.")
    else:
        data = vector.numbers().astype(observed.data.dtype)
    return data[np.sort(np.unique(data, return_index=True)[1])]


def _dates(what: str, value: Any, observed: Vector) -> np.ndarray:
    try:
        stamps = pd.to_datetime(np.atleast_1d(value).astype(str), format="ISO8601")
    except ValueError:
        raise DataError(f"{what} must be dates, such as '2024-01-31'.") from None
    if stamps.tz is None and observed.zone is not None:
        stamps = stamps.tz_localize(observed.zone)
    return np.asarray(stamps.to_numpy(observed.data.dtype))
