"""The pairs of models that ``anova`` and ``drop1`` compare. Each kind of model has its own test."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.formula import Design
from pygeesel.formula.terms import expand
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.categories.model import row_model
from pygeesel.inference.cautions import announce, on_edge, unconverged
from pygeesel.inference.model import Model
from pygeesel.report.printout import AnovaTable, Block, Table
from pygeesel.report.tables import coefficient_table

_A = TypeVar("_A", bound=Analysis)
# Text up to a spaced operator or a comma, outside quotes: where R may break a formula's line.
_PIECE = re.compile(r'(?:"(?:\\.|[^"\\])*"|`[^`]*`|.)+?(?: (?:[-+*~<>&|]|[<>=!]=|%\w*%) |, |$)')
_BREAK_AFTER = 60
_BROOM = {
    "df": "Df",
    "df.residual": "Resid. Df|Res.Df",
    "deviance": "Deviance",
    "residual.deviance": "Resid. Dev",
    "sumsq": "Sum Sq|Sum of Sq",
    "meansq": "Mean Sq",
    "rss": "RSS",
    "statistic": "F|F values?|Chisq|LR Chisq|LRT|X2|Rao|Rao score|scaled dev.|scaled Rao sc.",
    "p.value": r"Pr?\(>.*",
}


class TermTable(AnovaTable):
    """A table of tests, with a row for each term or model."""

    def tidy(self) -> pd.DataFrame:
        """Return a plain frame with a ``term`` column, under the names of R's ``broom::tidy``."""

        def renamed(old: str) -> str:
            return next((new for new, olds in _BROOM.items() if re.fullmatch(olds, str(old))), old)

        return pd.DataFrame(self).rename(columns=renamed).rename_axis("term").reset_index()

    def _blocks(self) -> list[Block]:
        if list(self.columns) != ["Sum Sq", "Df", "F values", "Pr(>F)"]:
            return super()._blocks()
        # car heads its type III statistic in the plural, and R still prints it as a statistic.
        frame = pd.DataFrame(self)
        lines = coefficient_table(
            frame, 5, na="", has_p=True, estimates=(), statistics=[2], zap=[0]
        )
        return [super()._blocks()[0], Table(frame, lines, 5, na="")]


@dataclass(frozen=True, eq=False)
class Step(Generic[_A]):
    """A test of the ``smaller`` model inside the ``larger``. Each is fitted on first use."""

    label: str
    full: _A
    larger: Model
    smaller: Model

    @property
    def df(self) -> int:
        return self.larger.rank - self.smaller.rank

    @cached_property
    def large(self) -> _A:
        return refitted(self.full, self.larger, f"the terms after '{self.label}'")

    @cached_property
    def small(self) -> _A:
        return refitted(self.full, self.smaller, f"'{self.label}'")

    @cached_property
    def restriction(self) -> tuple[Floats, Floats]:
        """The rows and targets that turn the larger model into the smaller."""
        if (found := self.larger.restriction(self.smaller)) is None:
            formulas = (model.design.spec.formula for model in (self.smaller, self.larger))
            raise DataError(
                f"The models {' and '.join(formulas)} are not nested: each has a term that the "
                "other cannot make. Compare them by a criterion, such as a glm's aic, or a "
                "GEE's GAIC from pygeesel.criteria."
            )
        return found


@dataclass(frozen=True, eq=False)
class Addition(Step[_A]):
    """A step of ``add1``, in which ``full`` is the fit of the smaller model."""

    @cached_property
    def large(self) -> _A:
        large = _checked(self.full.extend, self.larger, f"model with '{self.label}'")
        if large.separation and not self.full.separation:
            warn(f"In the model with '{self.label}': {large.separation}")
        return large


def sequential(full: _A) -> Iterator[Step[_A]]:
    """Add each term to those before it."""
    model, assign = full.model, full.model.design.assign
    for term, label in enumerate(model.design.spec.term_labels, start=1):
        yield Step(label, full, *map(model.with_columns, (assign <= term, assign < term)))


def deletions(full: _A, scope: str | Sequence[str] | None) -> Iterator[Step[_A]]:
    """Drop each term in turn: those inside no other, or those that ``scope`` lists."""
    model, design = full.model, full.model.design
    labels, variables = list(design.spec.term_labels), design.spec.term_variables
    if scope is None:
        scope = [
            labels[i] for i, own in enumerate(variables) if not any(own < v for v in variables)
        ]
    elif isinstance(scope, str) and "~" in scope and scope not in labels:
        scope = expand(design.spec.updated(scope)).labels
    names = scope if isinstance(scope, Iterable) and not isinstance(scope, str) else [scope]
    for label in [choose("term", design.spec.label_of(name), labels) for name in names]:
        yield Step(label, full, model, model.with_columns(design.assign != labels.index(label) + 1))


def between(analyses: Sequence[_A]) -> Iterator[Step[_A]]:
    """Test the smaller of each two neighbours inside the larger, with all else as in the larger."""
    require_same_data([analysis.model for analysis in analyses])
    for number, pair in enumerate(pairwise(analyses), start=1):
        small, large = sorted(pair, key=lambda analysis: analysis.model.rank)
        yield Step(f"{number} vs {number + 1}", large, large.model, small.model)


def refitted(full: _A, model: Model, lacking: str) -> _A:
    """Fit a smaller model for a test, and warn if its fit would mislead."""
    if model.design is full.model.design and np.array_equal(model.kept, full.model.kept):
        return full
    return _checked(full.refit, model, f"model without {lacking}")


def _checked(fit: Callable[[Model], _A], model: Model, title: str) -> _A:
    try:
        analysis = fit(model)
    except FitError as error:
        raise FitError(f"The {title} could not be fitted. {error}") from None
    announce([unconverged(analysis, title)])
    if edge := on_edge(analysis):
        warn(f"The {title} gives no valid test. {edge.text}")
    return analysis


def wrapped(formula: str) -> str:
    """Break a formula into lines as R does."""
    lines = [""]
    for piece in _PIECE.findall(formula):
        if len(lines[-1].encode()) > _BREAK_AFTER:
            lines.append("    ")
        lines[-1] += piece
    return "\n".join(lines)


def require_same_data(models: Sequence[Model]) -> None:
    """Refuse models that differ in their rows, response or weights."""
    first, *others = map(row_model, models)
    for number, other in enumerate(others, start=2):
        other_rows, other_response = first.differences(other) or _differences(first, other)
        if other_rows:
            raise DataError(
                f"Models 1 and {number} were fitted to different rows ({first.n_rows} and "
                f"{other.n_rows} of them), often because of missing values. Drop the rows "
                "that are incomplete for any of the models, and refit."
            )
        if other_response:
            raise DataError(
                f"Models 1 and {number} have different responses or weights. "
                "Compare models of the same response."
            )


def _differences(first: Model, other: Model) -> tuple[bool, bool]:
    ours, theirs = first.design, other.design
    same_rows = np.array_equal(ours.rows, theirs.rows) or ours.index.equals(theirs.index)
    same_response = np.array_equal(first.outcome.y, other.outcome.y)
    # A frame that was cut down to the rows of another fit has new positions and labels.
    same_rows = same_rows or (same_response and _same_shared_columns(ours, theirs))
    return not same_rows, not (same_response and np.array_equal(first.weights, other.weights))


def _same_shared_columns(ours: Design, theirs: Design) -> bool:
    places = {name: place for place, name in enumerate(theirs.names)}
    pairs = [(place, places[name]) for place, name in enumerate(ours.names) if name in places]
    if pairs and not isinstance(ours.x, np.ndarray) and not isinstance(theirs.x, np.ndarray):
        here, there = np.transpose(pairs)
        first, second = ours.x[:, here].tocsr(), theirs.x[:, there].tocsr()
        return bool((abs(first - second) - 1e-5 * abs(second)).max() <= 1e-8)
    return all(np.allclose(ours.x[:, i], theirs.x[:, j]) for i, j in pairs)
