"""A negative binomial model with its solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.inference.analysis import Caution, Iteration
from pygeesel.inference.model import Model
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.negative_binomial.solver import alternate
from pygeesel.regression.negative_binomial.theta import Theta, ThetaLikelihood


@dataclass(frozen=True, eq=False)
class NegativeBinomialAnalysis(GlmAnalysis):
    """A glm at the estimate of theta, where the dispersion is 1. An infinite theta is Poisson's.

    ``rounds`` counts the alternations between theta and the coefficients.
    """

    theta: Theta
    rounds: int
    settled: bool

    @classmethod
    def estimated(
        cls, model: Model, start: Floats | None, first: float | None, epsilon: float, maxit: int
    ) -> "NegativeBinomialAnalysis":
        """Fit a model and its theta, which starts at ``first``."""
        glm, theta, rounds, settled = alternate(model, start, first, epsilon, maxit)
        return cls(glm.model, glm.problem, glm.solution, glm.names, theta, rounds, settled)

    def fit_anew(self, model: Model) -> "NegativeBinomialAnalysis":
        return self.estimated(model, None, None, self.problem.epsilon, self.problem.maxit)

    def refit(self, model: Model) -> "NegativeBinomialAnalysis":
        """Hold theta where it is, as R's tests of terms do."""
        glm = GlmAnalysis.of(model, None, self.problem.epsilon, self.problem.maxit)
        parts = glm.model, glm.problem, glm.solution, glm.names
        return NegativeBinomialAnalysis(*parts, self.theta, rounds=0, settled=True)

    @cached_property
    def iteration(self) -> Iteration:
        last = super().iteration
        return last if self.settled else last._replace(iterations=self.rounds, converged=False)

    @cached_property
    def dispersion(self) -> float:
        return 1.0

    def scale(self, known: float | None = None) -> tuple[float, float]:
        return super().scale(known)[0], np.inf

    @cached_property
    def loglik(self) -> float:
        return ThetaLikelihood(self.model).at(self.theta.value, self.mu)

    def criterion(self, each: float = 2.0) -> float:
        return super().criterion(each) + each

    def own_cautions(self, type: str | None) -> list[Caution]:
        found, y = super().own_cautions(type), self.model.outcome.y[self.model.used]
        if np.isinf(self.theta.value):
            text = (
                "The counts vary no more than Poisson counts do, so theta runs to infinity, and "
                "this is the Poisson fit. Use glm with family='poisson' or, for counts that vary "
                "less, 'quasipoisson'."
            )
            found.append(Caution(text))
        if np.abs(y - np.rint(y)).max() > 1e-3:
            text = (
                f"The response {self.model.design.response.name} has counts that are not whole "
                "numbers. For a rate, model the count with an offset(); or use quasipoisson."
            )
            found.append(Caution(text))
        return found
