"""A model whose coefficients are those of one design in several equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.errors import DataError
from pygeesel.formula.functions.factors import MAKES_FACTOR
from pygeesel.formula.nodes import Node
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.inference.categories.links import CategoryFamily
from pygeesel.inference.model import Model


def no_single_mean() -> NoReturn:
    """Refuse what is written for a response with one mean and one linear predictor."""
    raise DataError(
        "This needs one mean for each row, and a response with several categories has a "
        "probability for each. Use predict() or emmeans() for those, and QIC() to compare models."
    )


def factor_layers(node: Node) -> list[Node]:
    """Return an expression, and what is inside each call of it that only makes a factor."""
    if node.function not in {*MAKES_FACTOR, "droplevels"}:
        return [node]
    place = node.labels.index("x" if "x" in node.labels else "")
    return [node, *factor_layers(node.children[place])]


class Layout(NamedTuple):
    """Coefficient c multiplies ``columns[c]`` in ``equations[c]``; ``n_equations`` means all."""

    columns: Indices
    equations: Indices
    n_equations: int

    @classmethod
    def of(cls, width: int, count: int, is_parallel: bool) -> "Layout":
        """Order the coefficients as multgee does. The first column is the intercept."""
        own = np.arange(count)
        if not is_parallel:
            return cls(np.tile(np.arange(width), count), np.repeat(own, width), count)
        return cls(np.r_[0 * own, 1:width], np.r_[own, np.full(width - 1, count)], count)

    @property
    def membership(self) -> Floats:
        """Whether each equation, a line, has each coefficient."""
        own = np.arange(self.n_equations)[:, None]
        return np.asarray((self.equations == own) | (self.equations == self.n_equations), float)

    def matrix(self, beta: Floats) -> Floats:
        """Return each equation's coefficients of the columns, in a line."""
        matrix = np.zeros((self.n_equations + 1, self.columns.max() + 1))
        matrix[self.equations, self.columns] = beta
        return np.asarray(matrix[:-1] + matrix[-1])

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        """Return that of a sum of each row's predictors, with a weight for each or for each row."""
        return np.asarray(x[:, self.columns] * (weights.T @ self.membership))


@dataclass(frozen=True)
class _NoMatrix:
    """Stands for the design of all the equations, which is never built."""

    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        no_single_mean()

    def __getitem__(self, key: Any) -> NoReturn:
        no_single_mean()


@dataclass(frozen=True, eq=False)
class CategoryModel(Model):
    """``design`` names the coefficients, and ``base`` has the columns that they multiply.

    The outcome numbers the ``levels`` from 0.
    """

    family: CategoryFamily
    base: Model
    levels: tuple[str, ...]
    layout: Layout

    @classmethod
    def over(cls, base: Model, levels: tuple[str, ...]) -> "CategoryModel":
        """Give an ordinal response shared slopes, and a nominal one a set for each equation."""
        design, family = base.design, base.family
        assert isinstance(family, CategoryFamily)
        layout = Layout.of(len(design.names), len(levels) - 1, family.is_ordinal)
        names = tuple(
            design.names[column] + f":{j + 1}" * (j < layout.n_equations)
            if column
            else f"beta{j + 1}0"
            for column, j in zip(layout.columns.tolist(), layout.equations.tolist(), strict=True)
        )
        x: Any = _NoMatrix((len(design.x), len(names)))
        design = replace(design, x=x, names=names, assign=design.assign[layout.columns])
        return cls(design, base.outcome, family, base.kept[layout.columns], base, levels, layout)

    @cached_property
    def kept_layout(self) -> Layout:
        """That of the kept coefficients, over the kept columns."""
        places = np.cumsum(self.base.kept) - 1
        columns, equations, count = self.layout
        return Layout(places[columns[self.kept]], equations[self.kept], count)

    @property
    def response(self) -> str:
        """The response's name, without any call that only makes a factor of it."""
        recipe = self.design.spec.recipe
        if isinstance(recipe, FormulaRecipe):
            node = factor_layers(recipe.terms.variables[0])[-1]
            if node.form == "name":
                return str(node.value)
        return self.design.response.name

    @property
    def cuts(self) -> list[str]:
        """Name each two neighbouring categories."""
        return [f"{low}|{high}" for low, high in pairwise(self.levels)]

    @property
    def equation_labels(self) -> list[str]:
        """What each linear predictor sets apart: ``"a|b"`` at a cut, or ``"a/c"`` for odds."""
        *firsts, last = self.levels
        others = self.levels[1:] if self.family.is_ordinal else [last] * len(firsts)
        sign = "|" if self.family.is_cumulative else "/"
        return [f"{first}{sign}{other}" for first, other in zip(firsts, others, strict=True)]

    @property
    def df_residual(self) -> int:
        return self.nobs * self.layout.n_equations - self.rank

    def predictors(self, beta: Floats, x: Floats, offset: Floats | None) -> Floats:
        """Return a line for each equation. An aliased coefficient counts as 0."""
        eta = np.einsum("jc,ic->ji", self.layout.matrix(np.nan_to_num(beta)), np.asarray(x))
        return np.asarray(eta if offset is None else eta + offset)

    def with_columns(self, wanted: Mask) -> "CategoryModel":
        columns = np.isin(np.arange(len(self.base.kept)), self.layout.columns[wanted])
        return self.over(self.base.with_columns(columns), self.levels)

    def restriction(self, smaller: Model) -> tuple[Floats, Floats] | None:
        inner = row_model(smaller)
        if (found := self.base.restriction(inner)) is None:
            return None
        (rows, targets), layout = found, self.kept_layout
        # Where slopes are shared, a restriction on them alone is the same in every equation.
        is_shared = np.full(len(rows), self.family.is_ordinal) & (inner.kept[0] | (rows[:, 0] == 0))
        lines = rows[:, layout.columns]
        parts = [lines[is_shared] * (layout.columns > 0)]
        parts += [lines[~is_shared] * own for own in layout.membership]
        repeated = np.tile(targets[~is_shared], layout.n_equations)
        return np.vstack(parts), np.concatenate([targets[is_shared], repeated])


def row_model(model: Model) -> Model:
    """Return the model that has the design's columns, and a row of them for each of the data."""
    return model.base if isinstance(model, CategoryModel) else model
