"""Wald and score tests between nested GEE models: ``anova`` and ``drop1``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import qr

from pygeesel.errors import DataError, choose, warn
from pygeesel.inference.term_tests import droppable_terms, require_same_data
from pygeesel.inference.wald import wald_statistic
from pygeesel.marginal.covariance import (
    JACKKNIVES,
    LARGE_SAMPLE,
    Influence,
    covariance,
    covariance_name,
)
from pygeesel.marginal.printing import GeepackAnova
from pygeesel.marginal.solver import GeeSolution, solve
from pygeesel.regression.solver import fit_irls
from pygeesel.report.printout import AnovaTable

if TYPE_CHECKING:
    from pygeesel.marginal.result import GeeFit

_TESTS = {"Wald": "Wald", "wald": "Wald", "Chisq": "Wald", "score": "Score", "Rao": "Score"}
_IN_SPAN = 1e-7


class _Tester:
    """Tests a smaller model inside a solution, and lays the tests out."""

    def __init__(self, fit: GeeFit, test: str | None, vcov: str | None) -> None:
        if test in ("LRT", "F"):
            raise DataError(
                f"A GEE has no likelihood or deviance, so no {test} test. Use test='Wald' or "
                "'score'; with vcov='mancl-derouen', the Wald test is an F test."
            )
        self.fit = fit
        self.test = _TESTS[choose("test", test or "Wald", _TESTS)]
        # geepack's anova takes the sandwich even where the summary takes a jackknife.
        plain = fit._std_err in JACKKNIVES or self.test == "Score"
        default = "robust" if plain else fit._std_err
        self.vcov = covariance_name(default if vcov is None else vcov)
        self.uses_f = self.vcov not in LARGE_SAMPLE
        if self.uses_f and self.test == "Score":
            raise DataError("The score test takes vcov='robust' or 'naive'. Use test='Wald'.")

    def row(self, large: Influence, inside: np.ndarray, shift: np.ndarray | None = None) -> list:
        """Test that beta - ``shift`` lies in the span of the independent columns of ``inside``."""
        solution = large.solution
        shift = np.zeros(len(inside)) if shift is None else shift
        if not (df := len(inside) - inside.shape[1]):
            return [0, *[np.nan] * (3 if self.uses_f else 2)]
        # On the scale of the columns, rounding in ``inside`` is harmless whatever their units.
        units = np.sqrt(solution.equations.information.diagonal())
        restrictions = qr(units[:, None] * inside)[0][:, inside.shape[1] :].T * units
        if self.test == "Score":
            difference, matrix = self._score(solution, inside, shift)
        else:
            chosen = covariance(large, self.vcov)
            difference, matrix = solution.beta - shift, chosen.matrix
        statistic = wald_statistic(
            restrictions @ difference, restrictions @ matrix @ restrictions.T
        )
        if self.uses_f:
            rest = chosen.degrees()[0]
            return [df, rest, statistic / df, special.fdtrc(df, rest, statistic / df)]
        return [df, statistic, special.chdtrc(df, statistic)]

    def _score(
        self, solution: GeeSolution, inside: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the scoring step from the smaller fit, and its covariance (Boos 1992)."""
        problem = solution.problem
        offset = problem.x @ shift + (0 if problem.offset is None else problem.offset)
        small = refitted(solution, problem.x @ inside, offset)
        equations = problem.equations(small.evaluated, small.whitening, meat=True)
        root = equations.root
        if self.vcov == "naive":
            return equations.step, small.scale * root @ root.T
        return equations.step, root @ equations.rotated_meat @ root.T

    def table(self, rows: list[list], labels: Sequence[str], heading: list[str]) -> AnovaTable:
        columns = ["Df", "Res.Df", "F", "Pr(>F)"] if self.uses_f else ["Df", "X2", "P(>|Chi|)"]
        frame = pd.DataFrame(np.reshape(rows, (-1, len(columns))), list(labels), columns)
        title = f"Analysis of '{self.test} statistic' Table"
        if self.uses_f or self.vcov == "naive":
            title += f" ({self.vcov} covariance)"
        return GeepackAnova(frame.astype({"Df": int}), [title, *heading])

    def model_lines(self) -> list[str]:
        family, response = self.fit.family, self.fit._design.response.name
        return [f"Model: {family.name}, link: {family.link.name}", f"Response: {response}"]


def refitted(solution: GeeSolution, x: np.ndarray, offset: np.ndarray | None) -> GeeSolution:
    """Solve again with other columns, from their glm."""
    problem = replace(solution.problem, x=x, offset=offset)
    glm = fit_irls(problem.x, problem.y, problem.family, weights=problem.weights, offset=offset)
    refit = solve(
        problem,
        solution.structure,
        start=glm.beta,
        estimator=solution.estimator,
        tol=solution.tol,
        maxiter=solution.maxiter,
        # As in geepack, a scale that was only frozen at its start is free in the smaller model.
        scale_fix=solution.scale_is_fixed and solution.scale_value is not None,
        scale_value=solution.scale_value,
    )
    if not refit.converged:
        warn(
            f"A smaller model did not converge in {refit.iterations} iterations, so its test is "
            "unreliable. Refit with more iterations."
        )
    return refit


def sequential(fit: GeeFit, test: str | None, vcov: str | None) -> AnovaTable:
    """Test each term in the model that has it and the terms before it."""
    tester, full = _Tester(fit, test, vcov), fit._influence
    assign, labels = fit._design.assign[fit._kept], fit._design.spec.term_labels
    problem, rows = fit._problem, []
    for term in range(1, len(labels) + 1):
        before, width = np.searchsorted(assign, [term, term + 1])
        large = full
        if before < width < len(assign):
            solution = refitted(full.solution, problem.x[:, :width], problem.offset)
            large = replace(full, solution=solution)
        rows.append(tester.row(large, np.eye(width, before)))
    heading = [*tester.model_lines(), "Terms added sequentially (first to last)", ""]
    return tester.table(rows, labels, heading)


def single_deletions(
    fit: GeeFit, scope: str | Sequence[str] | None, test: str | None, vcov: str | None
) -> AnovaTable:
    """Test each term that the model can lose, given all the others."""
    tester, design = _Tester(fit, test, vcov), fit._design
    terms, rows = droppable_terms(design, scope), []
    # An aliased column may take over from those of the dropped term.
    columns = np.eye(len(fit._kept))[fit._kept]
    if not fit._kept.all():
        columns[:, ~fit._kept] = _in_terms_of(fit, design.x[:, ~fit._kept])[0]
    for term in terms:
        rows.append(
            tester.row(fit._influence, _independent(fit, columns[:, design.assign != term]))
        )
    labels = [design.spec.term_labels[term - 1] for term in terms]
    return tester.table(rows, labels, [*tester.model_lines(), "Single term deletions", ""])


def nested(fits: Sequence[GeeFit], test: str | None, vcov: str | None) -> AnovaTable:
    """Test each model against the next, with the working correlation of the larger."""
    require_same_data(fits)
    if not all(hasattr(fit, "_prepared") and fit.family == fits[0].family for fit in fits):
        raise DataError("anova compares GEE fits of one family and link. Refit them with one.")
    rows, testers = [], []
    for pair in pairwise(fits):
        small, large = sorted(pair, key=lambda fit: fit._kept.sum())
        offsets = [0.0 if f._design.offset is None else f._design.offset for f in (small, large)]
        moved = np.broadcast_to(offsets[0] - offsets[1], len(small._design.x))
        inside, exact = _in_terms_of(
            large, np.column_stack([small._design.x[:, small._kept], moved])
        )
        if not exact:
            raise DataError(
                f"The models {small.formula} and {large.formula} are not nested. "
                "Compare them with pygeesel.qic."
            )
        if len(inside) == inside.shape[1] - 1:
            raise DataError(
                "Two of the models have the same mean, so there is nothing to test. To compare "
                "working correlations, use pygeesel.criteria or pygeesel.select_corstr."
            )
        testers.append(_Tester(large, test, vcov))
        rows.append(testers[-1].row(large._influence, inside[:, :-1], inside[:, -1]))
    if len({tester.vcov for tester in testers}) > 1:
        raise DataError("The models have different std_err. Choose one with vcov=.")
    listed, labels = fits, [f"{i} vs {i + 1}" for i in range(1, len(fits))]
    if len(fits) == 2:
        listed, labels = [large, small], ["1"]
    models = " \n".join(f"Model {i} {fit.formula}" for i, fit in enumerate(listed, start=1))
    return testers[0].table(rows, labels, ["", models])


def _in_terms_of(fit: GeeFit, columns: np.ndarray) -> tuple[np.ndarray, bool]:
    """Regress the columns on the fit's own, and tell whether that leaves nothing."""
    x = fit._design.x[:, fit._kept]
    if fit._outcome.weights is not None:
        x, columns = x[fit._weights > 0], columns[fit._weights > 0]
    units = np.linalg.norm(x, axis=0)
    coefficients = np.linalg.lstsq(x / units, columns, rcond=1e-14)[0] / units[:, None]
    left = np.linalg.norm(columns - x @ coefficients, axis=0)
    return coefficients, bool((left <= _IN_SPAN * np.linalg.norm(columns, axis=0)).all())


def _independent(fit: GeeFit, inside: np.ndarray) -> np.ndarray:
    """Drop the columns that add nothing to the span."""
    if fit._kept.all() or not inside.shape[1]:
        return inside
    scaled = np.sqrt(fit._solution.equations.information.diagonal())[:, None] * inside
    lengths = np.linalg.norm(scaled, axis=0)
    upper, order = qr(scaled / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
    return inside[:, np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > _IN_SPAN)])]
