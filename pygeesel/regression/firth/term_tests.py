"""Penalised likelihood ratio tests (Heinze and Schemper 2002).

The penalties of two designs are not comparable, so each test puts the larger model's on both.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.errors import DataError, choose
from pygeesel.inference.term_tests import Step, TermTable, between, wrapped
from pygeesel.regression.firth.analysis import FirthAnalysis

_TESTS = ("LRT", "Chisq", "LR", "Chi", "none")
_UNPENALISED = ("Rao", "score", "F", "Cp")


def table(
    glm: FirthAnalysis, steps: Iterable[Step[FirthAnalysis]], test: str | None, lines: list[str]
) -> TermTable:
    """Test each step. The ``lines`` say what the steps are."""
    wald = "anova(type=2, test='Wald') or wald_test"
    if test in _UNPENALISED:
        raise DataError(
            f"The {test} test has no penalised form here, and would ignore method='firth'. "
            f"Use test='LRT', or {wald}."
        )
    choose("test", test or "LRT", _TESTS)
    glm.require_objective("likelihood ratio test", wald)
    labels, rows = [], []
    for step in steps:
        ratio = step.large.likelihood_ratio(step.smaller, step.label) if step.df else np.nan
        labels.append(step.label)
        rows.append([step.df, ratio, special.chdtrc(step.df, ratio)])
    frame = pd.DataFrame(np.array(rows, float).reshape(-1, 3), labels, ["Df", "LRT", "Pr(>Chi)"])
    return TermTable(frame, ["Penalised likelihood ratio tests (Firth)\n", *lines])


def term_table(
    glm: FirthAnalysis, steps: Iterable[Step[FirthAnalysis]], test: str | None, kind: str
) -> TermTable:
    """Test the terms of one model."""
    return table(glm, steps, test, [f"Model: {_formula(glm)}", f"{kind}\n"])


def nested_table(glms: Sequence[FirthAnalysis], test: str | None) -> TermTable:
    """Test the smaller of each two neighbours inside the larger."""
    if any(glm.model.family != glms[0].model.family for glm in glms):
        raise DataError("anova compares penalised fits of one family and link. Refit with one.")
    steps = list(between(glms))
    for step in steps:
        _ = step.restriction  # Refuses models that are not nested.
    lines = [f"Model {n}: {_formula(glm)}" for n, glm in enumerate(glms, start=1)]
    return table(glms[0], steps, test, lines)


def _formula(glm: FirthAnalysis) -> str:
    return wrapped(glm.model.design.spec.written_out)
