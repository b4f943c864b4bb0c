"""Means of a response with several categories, in the modes of emmeans for polr and multinom."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, choose
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.vector import as_text
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.inference.combinations import Combinations
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.means.grid import Grid
from pygeesel.inference.means.scales import LOG_ODDS, Scale, link_scale
from pygeesel.runtime import require_memory

_HEADINGS = {"prob": "prob", "cum.prob": "cumprob", "exc.prob": "exc.prob"}
_ORDINAL = ("cum.prob", "exc.prob", "mean.class")
_MODES = ("latent", "linear.predictor", "prob", *_ORDINAL)


@dataclass(frozen=True, eq=False)
class Mode:
    """Each line of ``weights`` sums a row's predictors, or its probabilities if ``is_bent``.

    The lines are the ``labels`` of the grid's extra ``variable``, if it has one.
    """

    name: str
    model: CategoryModel
    variable: str | None
    labels: np.ndarray
    weights: Floats

    @classmethod
    def read(cls, model: CategoryModel, name: Any, at: Any) -> "Mode":
        family, count = model.family, len(model.levels)
        if name is None:
            name = "latent" if family.is_cumulative else "prob"
        name = choose("mode", name.replace("_", ".") if isinstance(name, str) else name, _MODES)
        if name in _ORDINAL and not family.is_ordinal:
            raise DataError(f"mode={name!r} needs ordered categories. Use 'prob' or 'latent'.")
        response, below = model.response, np.tri(count - 1, count)
        cuts, odds = model.cuts, family.log_odds(count)
        options: dict[str, tuple[str | None, Sequence[str], Floats]] = {
            "latent": (response, model.levels, odds - odds.mean(axis=0)),
            "linear.predictor": ("cut", model.equation_labels, np.eye(count - 1)),
            "prob": (response, model.levels, np.eye(count)),
            "cum.prob": ("cut", cuts, below),
            "exc.prob": ("cut", cuts, 1 - below),
            "mean.class": (None, [""], np.arange(1.0, count + 1)[None]),
        }
        if family.is_cumulative:  # The variable that the cuts divide rises as the predictors fall.
            options["latent"] = None, [""], np.full((1, count - 1), -1 / (count - 1))
        variable, labels, weights = options[name]
        chosen = list(range(len(labels)))
        if variable and isinstance(at, Mapping) and variable in at:
            words = as_text(to_vector(at[variable], f"at[{variable!r}]"))
            wanted = dict.fromkeys(words.levels[code] for code in words.data)
            chosen = [labels.index(choose(f"level of {variable}", w, labels)) for w in wanted]
        return cls(name, model, variable, np.array(labels, object)[chosen], weights[chosen])

    @property
    def is_bent(self) -> bool:
        return self.name not in ("latent", "linear.predictor")

    @property
    def must_be_shown(self) -> bool:
        """Whether an average over the variable would be a constant, as that of probabilities is."""
        return self.variable not in (None, "cut")

    @property
    def heading(self) -> str:
        return _HEADINGS.get(self.name, "mean.class" if self.is_bent else "emmean")

    @property
    def title(self) -> str:
        """What a plot calls the means."""
        titles = {
            "latent": "Latent mean" if self.variable is None else "Centred log probability",
            "linear.predictor": "Linear predictor",
            "prob": "Probability",
            "cum.prob": "Probability of the lower side",
            "exc.prob": "Probability of the higher side",
            "mean.class": "Mean category number",
        }
        return f"{titles[self.name]} of {self.model.response}"

    @property
    def scale(self) -> Scale | None:
        """That of the linear predictors. Only a cumulative one is the link of a probability."""
        if self.name != "linear.predictor":
            return None
        if self.model.family.is_cumulative:
            return replace(link_scale(self.model.family), heading="cumprob")
        return LOG_ODDS

    @property
    def note(self) -> str | None:
        """Which way the means point, where that is not plain."""
        if not self.model.family.is_ordinal or self.is_bent or self.must_be_shown:
            return None
        side = "higher" if self.name == "latent" else "lower"
        return f"NOTE: Larger values of the {self.name.replace('.', ' ')} favour {side} categories"

    def of_rows(
        self, model: CategoryModel, estimates: Estimates, x: Floats, offset: Floats, df: Any
    ) -> Combinations:
        """Return each line's value in each row, with the rows varying fastest."""
        needed = 40.0 * len(x) * len(self.weights) * len(model.kept)
        require_memory(needed, f"a reference grid of {len(x):,} rows", "Give fewer values in at=.")
        x = np.asarray(x)
        eta, slopes = model.predictors(estimates.values, x, offset), self.weights
        values = self.weights @ (model.family.curves(eta)[0] if self.is_bent else eta)
        if self.is_bent:
            slopes = np.tensordot(self.weights, model.family.jacobian(eta)[1], 1)
        gradient = np.vstack([model.layout.gradient(x, own)[:, model.kept] for own in slopes])
        columns = replace(estimates, values=np.zeros(len(model.base.kept)))
        plain = Combinations.of(model.base, columns, x)
        # Shared slopes leave the same doubt in every equation, and their own leave one in each.
        moves = self.weights.sum(axis=1, keepdims=True) if model.family.is_ordinal else self.weights
        moves = np.zeros((len(self.weights), 0)) if self.is_bent else moves.round(12)
        doubt, size = np.kron(moves, plain.doubt), np.kron(np.abs(moves), plain.size)
        found = Combinations(values.ravel(), gradient, estimates, doubt, size, df)
        return found.without(np.tile(~plain.estimable, len(values))) if self.is_bent else found

    def labelled(self, grid: Grid, kept: Sequence[str]) -> tuple[dict[str, np.ndarray], Any]:
        """Return the cells of the kept variables, and the matrix that gives them from ``of_rows``.

        Its rows are to be the grid's cells.
        """
        from scipy import sparse

        labels, count, cells = grid.labels, len(self.labels), len(grid.empty)
        if self.variable not in kept:
            return labels, sparse.kron(
                np.full((1, count), 1 / count), sparse.eye_array(cells), "csr"
            )
        names, place = list(labels), list(kept).index(str(self.variable))
        names.insert(place, str(self.variable))
        whole = {name: np.tile(column, count) for name, column in labels.items()}
        whole[str(self.variable)] = np.repeat(self.labels, cells)
        order = _order(labels, names[place + 1 :], count, cells)
        moved = sparse.eye_array(count * cells, format="csr")[order]
        return {name: whole[name][order] for name in names}, moved


def _order(labels: dict[str, np.ndarray], slower: list[str], count: int, cells: int) -> Indices:
    """Let the extra variable vary faster than the ``slower`` ones, and slower than the rest."""
    changes = np.zeros(cells, bool)
    for name in slower:
        changes[1:] |= labels[name][1:] != labels[name][:-1]
    return np.argsort(np.tile(changes.cumsum(), count), kind="stable")
