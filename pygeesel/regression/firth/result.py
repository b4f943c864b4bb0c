"""A glm fitted with Firth's penalty, and its printouts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import pandas as pd

from pygeesel.errors import DataError
from pygeesel.inference.building.criteria import Criterion, Move
from pygeesel.inference.building.partial import partial_steps, read_type
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import analysis_of
from pygeesel.inference.term_tests import deletions, sequential
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.firth import term_tests
from pygeesel.regression.firth.analysis import FirthAnalysis
from pygeesel.regression.firth.method import has_objective
from pygeesel.regression.printing import GlmSummary
from pygeesel.regression.result import GlmFit
from pygeesel.regression.stepwise import Aic
from pygeesel.report.printout import AnovaTable, Block, Text


class FirthAic(Aic):
    """Each candidate is a penalised fit in its own right."""

    def table(self, current: GlmAnalysis, moves: Sequence[Move]) -> pd.DataFrame:
        return Criterion.table(self, current, moves)


def _estimator(glm: GlmAnalysis) -> str:
    kind = "penalised likelihood" if has_objective(glm.model.family) else "penalised score"
    return f"Estimator: Firth's {kind} (mean bias reduction)"


@dataclass(frozen=True, eq=False, repr=False)
class FirthSummary(GlmSummary):
    """The summary of a glm, which names the estimator."""

    def _footer(self) -> list[str]:
        *lines, iterations = super()._footer()
        lines.append(_estimator(self._glm))
        if has_objective(self._glm.model.family):
            lines.append("The tests above are Wald's. drop1 and confint use the penalty.")
        return [*lines, iterations]


class FirthFit(GlmFit):
    """What :func:`glm` returns with ``method="firth"``.

    The deviances, ``loglik`` and ``aic`` are the plain ones at these estimates, as in brglm2.
    ``confint``, ``anova``, ``drop1`` and ``add1`` use the penalised likelihood.
    """

    _analysis: FirthAnalysis
    _criteria: ClassVar[Mapping[str, type[Criterion[Any]]]] = {"AIC": FirthAic}

    def summary(self, **options: Any) -> FirthSummary:
        """Return the Wald tests and the deviances. The options are :meth:`GlmFit.summary`'s."""
        _refuse_dispersion(options.get("dispersion"))
        plain = super().summary(**options)
        return FirthSummary(*(getattr(plain, each.name) for each in fields(plain)))

    def anova(
        self,
        *others: GlmFit,
        test: str | None = None,
        dispersion: float | None = None,
        type: int | str = 1,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> AnovaTable:
        """Return penalised likelihood ratio tests, of the terms or against ``others``.

        The arguments are those of :meth:`GlmFit.anova`. Types 2 and 3 also take ``test="Wald"``.
        """
        _refuse_dispersion(dispersion)
        glm, number = self._analysis, read_type(type, bool(others))
        if vcov is not None or cluster is not None or (number > 1 and test in ("Wald", "wald")):
            return super().anova(*others, test=test, type=type, vcov=vcov, cluster=cluster)
        if others:
            wanted = "anova compares a fit with method='firth' with others like it, not with a {}."
            glms = [analysis_of(fit, FirthAnalysis, wanted) for fit in (self, *others)]
            return term_tests.nested_table(glms, test)
        if number > 1:
            kind = f"Type {'I' * number} tests"
            return term_tests.term_table(glm, partial_steps(glm, number), test, kind)
        kind = "Terms added sequentially (first to last)"
        return term_tests.term_table(glm, sequential(glm), test, kind)

    def drop1(
        self, scope: str | Sequence[str] | None = None, test: str | None = None, *, k: float = 2
    ) -> AnovaTable:
        """Return the penalised likelihood ratio test of each term that ``scope`` lists."""
        _refuse_k(k)
        steps = deletions(self._analysis, scope)
        return term_tests.term_table(self._analysis, steps, test, "Single term deletions")

    def add1(self, scope: Any, test: str | None = None, *, k: float = 2) -> AnovaTable:
        """Return the penalised likelihood ratio test of each term that ``scope`` adds."""
        _refuse_k(k)
        additions: Any = self._additions(scope)
        return term_tests.term_table(additions[0], additions[1], test, "Single term additions")

    def _blocks(self) -> list[Block]:
        return [*super()._blocks(), Text([_estimator(self._analysis)])]


def _refuse_dispersion(dispersion: float | None) -> None:
    if dispersion is not None:
        raise DataError("Firth's estimates take the dispersion as 1. Leave dispersion out.")


def _refuse_k(k: float) -> None:
    if k != 2:
        raise DataError("A penalised fit's table has no AIC, so k has no part. Use step(k=...).")
