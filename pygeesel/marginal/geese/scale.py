"""A regression for the scale: each row's squared Pearson residual has the mean phi."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pygeesel.arguments import numeric_array
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, FitError, FormulaError
from pygeesel.families.links import LINKS, Link
from pygeesel.formula import Design, build_design
from pygeesel.formula.table import as_table
from pygeesel.formula.update import beside_response
from pygeesel.marginal.grouping import Grouping

SCALE_LINKS = {name: LINKS[name] for name in ("identity", "log")}
_MOST_HALVINGS = 30
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class ScaleModel:
    """link(phi) = z gamma + offset, in rows sorted by cluster."""

    z: Floats
    offset: Floats | None
    link: Link
    names: tuple[str, ...]

    @cached_property
    def is_constant(self) -> bool:
        return self.offset is None and self.z.shape[1] == 1 and not np.ptp(self.z)

    def take(self, rows: Indices) -> "ScaleModel":
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, z=self.z[rows], offset=offset)

    def values(self, gamma: Floats) -> Floats:
        """Return each row's scale; just one if they are all the same."""
        eta = (self.z[:1] if self.is_constant else self.z) @ gamma
        return self.link.linkinv(eta if self.offset is None else eta + self.offset)

    def slopes(self, scales: Floats) -> Floats:
        """Return those of the scales in their linear predictor."""
        return scales if self.link.name == "log" else np.ones(len(scales))

    def is_valid(self, gamma: Floats) -> bool:
        scales = self.values(gamma)
        return bool(0 < scales.min() <= scales.max() < np.inf)

    def step(self, gamma: Floats, squares: Floats, weights: Floats | None) -> Floats:
        """Return the scoring step, from the weighted squares. Their working variance is phi."""
        scales = self.values(gamma)
        slopes = self.slopes(scales)
        if self.is_constant:
            return (_mean(squares, weights) - scales) / (slopes * self.z[0])
        share, prior = slopes / scales, 1.0 if weights is None else weights
        information = self.z.T @ (self.z * (prior * share * slopes)[:, None])
        score = (share * (squares - prior * scales)) @ self.z
        try:
            return np.asarray(np.linalg.solve(information, score), float)
        except np.linalg.LinAlgError:
            raise FitError(
                "The scale model cannot be estimated: a scale went to zero, or no row informs one "
                "of its terms. Use fewer terms in sformula."
            ) from None

    def moved(self, gamma: Floats, step: Floats) -> Floats:
        """Take the step, halved until every scale is positive."""
        for halvings in range(_MOST_HALVINGS):
            if self.is_valid(moved := gamma + step / 2**halvings):
                return moved
        raise self.failure()

    def failure(self) -> FitError:
        if self.is_constant:
            return FitError("The residuals are all zero, or overflowed. Check the response.")
        way_out = "sca_link='log', or " * (self.link.name != "log")
        return FitError(
            "The scale model gives some rows a scale that is not positive and finite. "
            f"Use {way_out}fewer terms in sformula."
        )

    def regressed(self, squares: Floats) -> Floats | None:
        """Return the least-squares fit to the link of these squares, if its scales are valid."""
        with np.errstate(all="ignore"):
            target = self.link.linkfun(squares) - (0 if self.offset is None else self.offset)
        if not np.isfinite(target).all():
            return None
        if self.is_constant:
            gamma = target.mean() / self.z[0]
        else:
            gamma = np.linalg.solve(self.z.T @ self.z, target @ self.z)
        return gamma if self.is_valid(gamma) else None

    def solved(self, squares: Floats, weights: Floats | None) -> Floats:
        """Return the root of the scale's equation, by steps from a constant scale."""
        if (gamma := self.regressed(np.full(len(squares), _mean(squares, weights)))) is None:
            raise self.failure()
        for _ in range(_MOST_STEPS):
            before = self.values(gamma)
            gamma = self.moved(gamma, self.step(gamma, squares, weights))
            if np.abs(self.values(gamma) / before - 1).max() < 1e-10:
                break
        return gamma


def _mean(squares: Floats, weights: Floats | None) -> float:
    return float(squares.sum() / (len(squares) if weights is None else weights.sum()))


class ScaleTerms:
    """Reads sformula, zsca and soffset, which share one set of rows with the mean's formula."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, self._design, self._matrix = given, None, None
        formula, zsca = given["sformula"], given["zsca"]
        is_plain = isinstance(formula, str) and "".join(formula.split()) == "~1"
        if zsca is not None and not is_plain:
            raise DataError("sformula and zsca both give the scale's design. Give one of them.")
        self.complete: Floats | None = None  # NaN in the rows of the data that the scale lacks.
        if given["data"] is None or (is_plain and zsca is None and given["soffset"] is None):
            return
        complete = np.zeros(len(table := as_table(given["data"])))
        self._formula = beside_response(formula, given["formula"], table.names)
        if zsca is not None:
            self._matrix = _matrix(zsca, len(complete))
            complete += 0 * self._matrix.sum(axis=1)
        self._design = self._built(None)
        if self._design.n_missing:
            complete += _marked(self._design)
        self.complete = complete if np.isnan(complete).any() else None

    def _built(self, rows: Floats | None) -> Design:
        given = self._given
        options = {"offset": given["soffset"], "subset": given["subset"], "env": given["env"]}
        options |= {"extras": {"rows": rows}, "needs_response": False}
        try:
            return build_design(self._formula, given["data"], **options).expanded()
        except (DataError, FormulaError) as error:
            raise type(error)(f"In the scale model: {error}") from None

    def model(self, mean: Design, grouping: Grouping, link: Link) -> ScaleModel:
        """Return the model in the rows of the mean's design."""
        if (design := self._design) is None:
            return ScaleModel(np.ones((len(mean.x), 1)), None, link, ("(Intercept)",))
        if len(design.x) != len(mean.x):
            design = self._built(_marked(mean))
        z, names = design.x, design.names
        if self._matrix is not None:
            z, columns = self._matrix[mean.rows], getattr(self._given["zsca"], "columns", None)
            numbered = (f"gamma:{j + 1}" for j in range(z.shape[1]))
            names = tuple(numbered if columns is None else map(str, columns))
        _check_rank(z if mean.weights is None else z[mean.weights > 0], names)
        offset = None if design.offset is None else grouping.sorted(design.offset)
        return ScaleModel(np.asfortranarray(grouping.sorted(z)), offset, link, names)


def _marked(design: Design) -> Floats:
    marks = np.full(len(design.data), np.nan)
    marks[design.rows] = 0
    return marks


def _matrix(zsca: Any, n_rows: int) -> Floats:
    matrix = numeric_array(zsca, "zsca")
    if matrix.ndim not in (1, 2) or len(matrix) != n_rows or np.isinf(matrix).any():
        raise DataError(f"zsca needs a row of finite numbers for each of the data's {n_rows:,}.")
    return matrix.reshape(n_rows, -1)


def _check_rank(z: Floats, names: tuple[str, ...]) -> None:
    if not names:
        raise DataError("The scale model has no term. To fix the scale, use scale_fix=True.")
    own = np.zeros(len(names))  # What each column adds to those on its left.
    own[: len(z)] = np.abs(np.diagonal(np.linalg.qr(z, mode="r")))
    if (lost := own <= 1e-7 * np.linalg.norm(z, axis=0)).any():
        raise DataError(
            f"The scale model's column {names[int(lost.argmax())]!r} is collinear with those "
            "before it. Drop that term, or centre its variable."
        )
