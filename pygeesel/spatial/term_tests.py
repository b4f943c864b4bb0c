"""Composite tests as users ask for them: of a hypothesis, of terms, and between fits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose, warn
from pygeesel.inference import wald
from pygeesel.inference.term_tests import droppable_terms, require_same_data
from pygeesel.report import tables
from pygeesel.report.printout import AnovaTable, Block, Printout, Table, Text
from pygeesel.runtime import serial_blas
from pygeesel.simulate.lorelogram_models import PARAMETERS
from pygeesel.spatial.composite import ADJUSTMENTS, Restriction, Tester, Verdict
from pygeesel.spatial.problem import LARGEST_LOG_ODDS_RATIO
from pygeesel.spatial.solver import find_root

if TYPE_CHECKING:
    from pygeesel.spatial.result import SpatialFit


SPELLINGS = {
    "lr": "lr",
    "LRT": "lr",
    "score": "score",
    "Rao": "score",
    "wald": "wald",
    "Wald": "wald",
}
_TITLES = {"lr": "likelihood-ratio", "score": "score", "wald": "Wald"}
_ON_ALPHA = re.compile(r"\s*(nugget|sill|range)\s*(?:=(.*))?", re.DOTALL)
_IN_SPAN = 1e-7


@dataclass(frozen=True, repr=False)
class CompositeTest(Printout):
    """The result of ``SpatialFit.test``.

    Attributes
    ----------
    hypothesis : tuple of str
    type : str
        ``"lr"``, ``"score"`` or ``"wald"``.
    adjust : str or None
        The adjustment of a likelihood-ratio test.
    statistic : float
        On the chi-squared scale. Over ``df``, it is referred to F(``df``, ``df_residual``); with
        ``adjust="eigenvalues"`` it is unadjusted, and referred to its own distribution.
    df, df_residual, p_value : float
    unadjusted : float
        The score or likelihood-ratio statistic as if the pairs were independent.
    """

    hypothesis: tuple[str, ...]
    type: str
    adjust: str | None
    statistic: float
    df: float
    df_residual: float
    p_value: float
    unadjusted: float

    def _blocks(self) -> list[Block]:
        frame = _frame([Verdict(self.statistic, self.df, self.df_residual, self.p_value)], [""])
        heading = [_title(self.type, self.adjust), "", "Hypothesis:", *self.hypothesis, ""]
        return [Text(heading), Table(frame, tables.anova_table(frame, ()))]


def type_of_test(fit: SpatialFit, type: str | None) -> str:
    """Spell a test's name our way. The default is the likelihood ratio, where there is one."""
    if type is None:
        return "lr" if fit.method == "pairwise" else "score"
    return SPELLINGS[choose("test", type, SPELLINGS)]


def hypothesis_test(
    fit: SpatialFit, hypothesis: Any, type: str | None, adjust: str, vcov: str | None
) -> CompositeTest:
    """Test equations on the coefficients, values of the lorelogram's parameters, or both."""
    type = type_of_test(fit, type)
    choose("adjustment", adjust, ADJUSTMENTS)
    alpha, hypothesis = _split_off_alpha(fit, hypothesis)
    rows, targets = np.empty((0, int(fit._kept.sum()))), np.empty(0)
    text: tuple[str, ...] = ()
    if hypothesis is not None:
        rows, targets, text = wald.read_hypothesis(fit._design, fit._kept, hypothesis, None)
    held = [f"{name} = {to:g}" for name, to in zip(PARAMETERS, alpha, strict=True) if to >= 0]
    verdict = Tester(fit._uncertainty(vcov)).test(Restriction(rows, targets, alpha), type, adjust)
    return CompositeTest((*held, *text), type, adjust if type == "lr" else None, *verdict)


def _split_off_alpha(fit: SpatialFit, hypothesis: Any) -> tuple[Floats, Any]:
    """Return the values for alpha, and the rest of the hypothesis. A coefficient's name wins."""
    alpha, rest = np.full(3, np.nan), []
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        return alpha, hypothesis
    for item in items:
        match = _ON_ALPHA.fullmatch(item)
        if match is None or match[1] in (*fit._design.names, *fit._design.spec.term_labels):
            rest.append(item)
            continue
        place = PARAMETERS.index(match[1])
        if not fit._solution.likelihood.free[place]:
            raise DataError(f"This model has no {match[1]} to test. Fit one that has.")
        if alpha[place] >= 0:
            raise DataError(f"The hypothesis gives the {match[1]} twice. Remove one.")
        alpha[place] = _alpha_value(match[1], match[2] or "0")
    return alpha, rest if rest or not items else None


def _alpha_value(name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = np.nan
    if value == 0 and name != "nugget":
        raise DataError(
            f"With a {name} of zero the other spatial parameter has no meaning, and these tests "
            "have no known distribution. Compare the models with fit.lorelogram.compare()."
        )
    largest = 1e300 if name == "range" else LARGEST_LOG_ODDS_RATIO
    if not 0 <= value <= largest:
        wanted = "a positive number" if name == "range" else f"a number from 0 to {largest:g}"
        raise DataError(f'Test the {name} against {wanted}, as in "{name} = 0.5".')
    return value


def single_deletions(
    fit: SpatialFit, scope: str | Sequence[str] | None, test: str | None, vcov: str | None
) -> AnovaTable:
    """Test each term that the model can lose, given all the others."""
    test, design = type_of_test(fit, test), fit._design
    terms = droppable_terms(design, scope)
    verdicts = [
        _test_inside(fit, design.x[:, design.assign != term], design.offset, test, vcov)
        for term in terms
    ]
    labels = [design.spec.term_labels[term - 1] for term in terms]
    return _table(verdicts, labels, test, ["Single term deletions", f"Model: {fit.formula}"])


def sequential(fit: SpatialFit, test: str | None, vcov: str | None) -> AnovaTable:
    """Test each term in the model that has it and the terms before it, on the same pairs."""
    test, solution, full = type_of_test(fit, test), fit._solution, fit._uncertainty(vcov)
    assign, labels = fit._design.assign[fit._kept], fit._design.spec.term_labels
    verdicts = []
    for term in range(1, len(labels) + 1):
        before, width = np.searchsorted(assign, [term, term + 1])
        if before == width:
            verdicts.append(Verdict(np.nan, 0, np.nan, np.nan))
            continue
        # The basis is triangular, so its leading columns span the user's leading columns.
        survey = solution.likelihood.survey
        likelihood = replace(solution.likelihood, survey=replace(survey, x=survey.x[:, :width]))
        large = full
        if width < len(assign):
            with serial_blas():
                start = solution.root.point.beta[:width]
                root = find_root(likelihood, solution.method, solution.alpha, start)
            if not root.converged:
                warn(
                    f"The fit up to {labels[term - 1]} did not converge, so its test is unreliable."
                )
            part = replace(solution, likelihood=likelihood, root=root)
            large = fit._estimate(replace(part, basis=part.basis[:width, :width]), full.estimator)
        restriction = Restriction.on_beta(np.eye(width)[before:], np.zeros(width - before))
        verdicts.append(Tester(large).test(restriction, test))
    heading = ["Terms added sequentially (first to last)", f"Model: {fit.formula}"]
    return _table(verdicts, labels, test, heading)


def between_fits(fits: Sequence[SpatialFit], test: str | None, vcov: str | None) -> AnovaTable:
    """Test the smaller of each two neighbours inside the larger, on the larger's pairs."""
    require_same_data(fits)
    if any(type(fit) is not type(fits[0]) for fit in fits):
        raise DataError("anova compares spatial fits with each other, not with other models.")
    test, verdicts = type_of_test(fits[0], test), [Verdict(np.nan, np.nan, np.nan, np.nan)]
    for neighbours in pairwise(fits):
        small, large = sorted(neighbours, key=lambda fit: int(fit._kept.sum()))
        verdicts.append(_test_inside(large, small._design.x, small._design.offset, test, vcov))
        if not verdicts[-1].df:
            raise DataError(
                "Two of the fits have the same terms, and anova compares terms. To test the "
                'lorelogram, use fit.test("nugget = 0").'
            )
    models = [f"Model {number}: {fit.formula}" for number, fit in enumerate(fits, start=1)]
    return _table(verdicts, [str(number + 1) for number in range(len(fits))], test, models)


def _test_inside(
    fit: SpatialFit, x: Floats, offset: Floats | None, test: str, vcov: str | None
) -> Verdict:
    """Test the model with columns ``x`` and ``offset``, which must be a special case of the fit."""
    design, basis, used = fit._design, fit._solution.basis, fit._weights > 0
    shift = np.zeros(len(x)) + (0 if offset is None else offset)
    shift -= 0 if design.offset is None else design.offset
    columns, wanted = design.x[used][:, fit._kept] @ basis, np.column_stack([x, shift])[used]
    inside = np.linalg.lstsq(columns, wanted, rcond=None)[0]
    sizes = np.linalg.norm(wanted, axis=0)
    if (np.linalg.norm(wanted - columns @ inside, axis=0) > _IN_SPAN * sizes).any():
        raise DataError("The models are not nested: each has a term that the other cannot make.")
    lengths = np.linalg.norm(inside[:, :-1], axis=0)
    vectors, values, _ = np.linalg.svd(inside[:, :-1] / np.where(lengths > 0, lengths, 1.0))
    rows = vectors[:, int((values > 1e-9).sum()) :].T
    if not len(rows):
        return Verdict(np.nan, 0, np.nan, np.nan)
    restriction = Restriction.on_beta(np.linalg.solve(basis.T, rows.T).T, rows @ inside[:, -1])
    return Tester(fit._uncertainty(vcov)).test(restriction, test)


def _title(test: str, adjust: str | None) -> str:
    adjustment = {
        "pss": "adjusted as in Pace, Salvan and Sartori",
        "mean": "adjusted to its mean",
        "satterthwaite": "adjusted to its mean and variance",
        "eigenvalues": "against its weighted chi-squared distribution",
    }
    detail = f", {adjustment[adjust]}" if test == "lr" and adjust else ""
    return f"Composite {_TITLES[test]} test{detail}"


def _frame(verdicts: Sequence[Verdict], labels: Sequence[str]) -> pd.DataFrame:
    statistic, df, df_residual, p_value = np.reshape([v[:4] for v in verdicts], (-1, 4)).T
    if np.isinf(df_residual).any():
        return pd.DataFrame({"Df": df, "Chisq": statistic, "Pr(>Chisq)": p_value}, list(labels))
    columns = {"Df": df, "Res.Df": df_residual.round(1), "Chisq": statistic, "Pr(>F)": p_value}
    return pd.DataFrame(columns, list(labels))


def _table(
    verdicts: Sequence[Verdict], labels: Sequence[str], test: str, heading: Sequence[str]
) -> AnovaTable:
    return AnovaTable(_frame(verdicts, labels), [_title(test, "pss"), "", *heading, ""])
