"""Wald and score tests between nested GEE models: ``anova`` and ``drop1``.

Any analysis may stand in for a ``GeeAnalysis`` here. It has score tests if it is a ``Scoring``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose
from pygeesel.inference.building import partial
from pygeesel.inference.covariance import Covariance, CovarianceChoice
from pygeesel.inference.model import Model
from pygeesel.inference.term_tests import Step, TermTable, between, deletions, sequential
from pygeesel.inference.wald import upper_tail
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.covariance import JACKKNIVES, covariance_name
from pygeesel.marginal.printing import GeepackAnova
from pygeesel.marginal.sandwiches import LARGE_SAMPLE

_TESTS = {"Wald": "Wald", "wald": "Wald", "Chisq": "Wald", "score": "Score", "Rao": "Score"}
_SCORE_COVARIANCES = "The score test takes no small-sample covariance or matrix. Use test='Wald'."
_Step = Step[GeeAnalysis]


@runtime_checkable
class Scoring(Protocol):
    """An analysis whose estimating equations are not those of a plain GEE."""

    def score_step(self, larger: Model, vcov: str) -> tuple[Floats, Covariance]:
        """Return the larger model's scoring step from this fit, and the covariance of that."""


class _GeepackTable(GeepackAnova, TermTable):
    """Prints as geepack's tables do."""


def sequential_table(gee: GeeAnalysis, test: str | None, vcov: str | None) -> TermTable:
    """Test each term in the model that has it and the terms before it."""
    heading = [*_model_lines(gee), "Terms added sequentially (first to last)", ""]
    return _table(sequential(gee), *_read_test(gee, test, vcov), heading)


def deletion_table(
    gee: GeeAnalysis, scope: str | Sequence[str] | None, test: str | None, vcov: str | None
) -> TermTable:
    """Test each term that the model can lose, given all the others."""
    heading = [*_model_lines(gee), "Single term deletions", ""]
    return _table(deletions(gee, scope), *_read_test(gee, test, vcov), heading)


def addition_table(
    gee: GeeAnalysis, steps: Iterable[_Step], test: str | None, vcov: str | None
) -> TermTable:
    """Test each new term. The score test needs no fit of the larger models."""
    heading = [*_model_lines(gee), "Single term additions", ""]
    return _table(steps, *_read_test(gee, test, vcov), heading)


def partial_table(
    gee: GeeAnalysis, type: int, test: str | None, vcov: CovarianceChoice
) -> TermTable:
    """Test each term given the others. Wald's tests are those of ``car::Anova``."""
    test, name = _read_test(gee, test, vcov if isinstance(vcov, str) else None)
    if test == "Wald":
        return partial.wald_table(gee, type, gee.estimates(vcov), vcov is not None)
    if not isinstance(vcov, str | None):
        raise DataError(_SCORE_COVARIANCES)
    heading = [*_model_lines(gee), f"Type {'I' * type} tests", ""]
    return _table(partial.partial_steps(gee, type), test, name, heading)


def nested_table(gees: Sequence[GeeAnalysis], test: str | None, vcov: str | None) -> TermTable:
    """Test each model against the next, with the working correlation of the larger."""
    steps, models = list(between(gees)), [gee.model for gee in gees]
    if any(model.family != models[0].family for model in models):
        raise DataError("anova compares GEE fits of one family and link. Refit them with one.")
    if not all(len(step.restriction[0]) for step in steps):
        raise DataError(
            "Two of the models have the same mean, so there is nothing to test. To compare "
            "working correlations, use pygeesel.criteria or pygeesel.select_corstr."
        )
    choice, *others = {_read_test(step.full, test, vcov) for step in steps}
    if others:
        raise DataError("The models have different std_err. Choose one with vcov=.")
    if len(steps) == 1:
        steps, models = [replace(steps[0], label="1")], [steps[0].larger, steps[0].smaller]
    lines = (f"Model {i} {model.design.spec.formula}" for i, model in enumerate(models, start=1))
    return _table(steps, *choice, ["", " \n".join(lines)])


def _read_test(gee: GeeAnalysis, test: str | None, vcov: str | None) -> tuple[str, str]:
    if test in ("LRT", "F"):
        raise DataError(
            f"A GEE has no likelihood or deviance, so no {test} test. Use test='Wald' or "
            "'score'; with vcov='mancl-derouen', the Wald test is an F test."
        )
    test = _TESTS[choose("test", test or "Wald", _TESTS)]
    # geepack's anova takes the sandwich even where the summary takes a jackknife.
    own = getattr(gee, "std_err", "robust")
    default = "robust" if own in JACKKNIVES or test == "Score" else own
    vcov = covariance_name(default if vcov is None else vcov)
    if test == "Score" and not isinstance(gee, GeeAnalysis | Scoring):
        raise DataError("This kind of model has no score test. Use test='Wald'.")
    if test == "Score" and vcov not in LARGE_SAMPLE:
        raise DataError(_SCORE_COVARIANCES)
    return test, vcov


def _table(steps: Iterable[_Step], test: str, vcov: str, heading: list[str]) -> TermTable:
    labels, rows = [], list[list[Any]]()
    for step in steps:
        labels.append(step.label)
        if not step.df:
            rows.append([0, np.nan, np.nan, np.nan])
        elif test == "Score":
            statistic = _score_statistic(step, vcov)
            rows.append([step.df, np.inf, statistic, upper_tail(statistic, step.df, np.inf)])
        else:
            found = step.large.estimates(vcov).wald_test(*step.restriction, [repr(step.label)])
            rows.append([found.df, found.df_residual, found.statistic, found.p_value])
    frame = pd.DataFrame(np.reshape(rows, (-1, 4)), labels, ["Df", "Res.Df", "F", "Pr(>F)"])
    if vcov in LARGE_SAMPLE:
        frame = frame.drop(columns="Res.Df").set_axis(["Df", "X2", "P(>|Chi|)"], axis=1)
    title = f"Analysis of '{test} statistic' Table" + f" ({vcov} covariance)" * (vcov != "robust")
    return _GeepackTable(frame.astype({"Df": int}), [title, *heading])


def _score_statistic(step: _Step, vcov: str) -> float:
    """Return the Wald statistic of the scoring step from the smaller fit (Boos 1992)."""
    small, rows = step.small, step.restriction[0]
    if isinstance(small, Scoring):
        change, covariance = small.score_step(step.larger, vcov)
    else:
        change, covariance = _score_step(small, step.larger, vcov)
    return covariance.wald(rows, rows @ change)[0]


def _score_step(gee: GeeAnalysis, larger: Model, vcov: str) -> tuple[Floats, Covariance]:
    small, equations = gee.solution, gee.score_equations(larger)
    assert equations.rotated_meat is not None
    core = equations.naive_core(small.scale) if vcov == "naive" else equations.rotated_meat
    return equations.step, Covariance(vcov, equations.root, core, floor=1e-12 * small.scale)


def _model_lines(gee: GeeAnalysis) -> list[str]:
    family, response = gee.model.family, gee.model.design.response.name
    return [f"Model: {family.name}, link: {family.link.name}", f"Response: {response}"]
