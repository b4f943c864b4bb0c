"""Tests of types II and III: each term given the others, as in ``car::Anova``."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, listed, warn
from pygeesel.formula import Design
from pygeesel.formula.native import NativeRecipe
from pygeesel.formula.recipe import FormulaRecipe
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.term_tests import Step, TermTable

_A = TypeVar("_A", bound=Analysis)
_TYPES = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}


def read_type(type: Any, compares: bool) -> int:
    """Read the type of an anova table. Only type I ``compares`` several fits."""
    if (number := _TYPES.get(str(type))) is None:
        raise DataError(f"type must be 1, 2 or 3, or 'I', 'II' or 'III', not {repr(type)[:100]}.")
    if compares and number != 1:
        raise DataError(f"type={type!r} tests the terms of one fit. To compare fits, leave it out.")
    return number


def partial_steps(full: _A, type: int, intercept: bool = False) -> Iterator[Step[_A]]:
    """Drop each term: in type II, from the model without the terms that contain it."""
    model, design = full.model, full.model.design
    labels, members = design.spec.term_labels, design.spec.term_variables
    if not labels:
        raise DataError("The model has no terms to test. summary() tests its intercept.")
    if type == 3:
        _caution_type_3(full)
        if intercept and design.spec.has_intercept:
            yield Step("(Intercept)", full, model, model.with_columns(design.assign != 0))
    for number, (label, own) in enumerate(zip(labels, members, strict=True), start=1):
        above = [i for i, other in enumerate(members, start=1) if own < other and type == 2]
        given = ~np.isin(design.assign, above)
        yield Step(
            label, full, *map(model.with_columns, (given, given & (design.assign != number)))
        )


def heading(full: Analysis, type: int, title: str = "Analysis of Deviance Table") -> list[str]:
    """Return car's lines above a table."""
    return [f"{title} (Type {'I' * type} tests)\n", f"Response: {full.model.design.response.name}"]


def usual_test(estimates: Estimates) -> str:
    """Return "F" for a covariance whose intervals use t, and else "Chisq"."""
    covariance = estimates.covariance
    return "Chisq" if covariance.normal_intervals or covariance.df == np.inf else "F"


def wald_table(full: Analysis, type: int, estimates: Estimates, named: bool) -> TermTable:
    """Test each term from the one fit. The heading has the covariance if the user ``named`` it."""
    test = usual_test(estimates)
    frame = wald_tests(full, type, estimates, test)
    if test == "Chisq":
        frame = frame.drop(columns="Res.Df")
    source = [f"Coefficient covariances computed by {estimates.covariance.name}"] * named
    return TermTable(frame, [*source, *heading(full, type)])


def wald_tests(full: Analysis, type: int, estimates: Estimates, test: str) -> pd.DataFrame:
    """Return each term's ``Df``, ``Res.Df``, statistic and p-value, by ``"Chisq"`` or ``"F"``."""
    rows = {}
    for step in partial_steps(full, type, intercept=True):
        rows[step.label] = [0, np.nan, np.nan, np.nan]
        if step.df:
            restrictions = _restrictions(step, estimates)
            found = estimates.wald_test(restrictions, np.zeros(step.df), [repr(step.label)], test)
            rows[step.label] = [found.df, found.df_residual, found.statistic, found.p_value]
    return pd.DataFrame(list(rows.values()), list(rows), ["Df", "Res.Df", test, f"Pr(>{test})"])


def _restrictions(step: Step[Any], estimates: Estimates) -> Floats:
    """Return those of the smaller model that are uncorrelated with those of the larger."""
    full, covariance = step.full.model, estimates.covariance
    both = Step(step.label, step.full, full, step.smaller).restriction[0]
    if len(both) == step.df:
        return both
    above = Step(step.label, step.full, full, step.larger).restriction[0]
    covariance.wald(above, np.zeros(len(above)))  # Refuses a covariance that is singular there.
    axes, triangle = np.linalg.qr((both @ covariance.root).T)
    shared = axes.T @ covariance.weighed(np.linalg.qr((above @ covariance.root).T)[0])
    free = np.linalg.qr(shared, mode="complete")[0][:, len(above) :]
    return np.linalg.solve(triangle, free).T @ both


def _caution_type_3(full: Analysis) -> None:
    model = full.model
    if not model.kept.all():
        warn(
            "The model has aliased coefficients, so its type III tests depend on which columns "
            "were kept, and some have too few degrees of freedom. Use type=2."
        )
    if factors := list(dict.fromkeys(_off_centre(model.design))):
        warn(
            f"The contrasts of {listed(factors)} do not sum to zero. A type III test of a term "
            "inside an interaction with such a factor is then a test at its reference level, not "
            "on average. Use type=2, or refit with contrasts='contr.sum'."
        )


def _off_centre(design: Design) -> Iterator[str]:
    """Yield the factors that enter an interaction by contrasts that do not sum to zero."""
    recipe, coded = design.spec.recipe, list[tuple[str, Floats]]()
    if isinstance(recipe, FormulaRecipe):
        for block in recipe.layout.blocks:
            for place, coding in zip(block.variables, block.codings, strict=True):
                if coding is not None and len(block.variables) > 1:
                    coded.append((recipe.variables[place].name, coding.dense()))
    elif isinstance(recipe, NativeRecipe):
        crossed = {name for term in design.spec.term_variables if len(term) > 1 for name in term}
        for factor, state in recipe.model_spec.factor_contrasts.items():
            if str(factor) in crossed:
                coded.append((str(factor), np.asarray(state.get_coding_matrix(), dtype=float)))
    for name, matrix in coded:
        is_contrast = matrix.shape[1] < len(matrix)
        if is_contrast and (np.abs(matrix.sum(axis=0)) > 1e-8 * np.abs(matrix).sum(axis=0)).any():
            yield name
