"""A model with its solution: what each kind of model hands to the code that they all share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pygeesel.algebra.columns import times
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError
from pygeesel.inference.covariance import Covariance, CovarianceChoice, given_covariance
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.model import Model
from pygeesel.inference.signs import EXACT, Nearest, impossible_rows, nearest_row


class Caution(NamedTuple):
    """What a reader of a fit must know. A printout short of room shows any ``brief``."""

    text: str
    warns: bool = True
    brief: str = ""


class Iteration(NamedTuple):
    """How a solver stopped.

    ``root @ root.T`` is the inverse of the information at a dispersion of 1. ``step`` is the last
    change of the coefficients, or the next. ``advice`` says what to do if it did not converge.
    """

    beta: Floats
    root: Floats
    step: Floats
    iterations: int
    converged: bool
    advice: str


@dataclass(frozen=True, eq=False)
class Analysis(ABC):
    """A fit's inside. Tests, cautions, printouts and plots take this, and never the public fit."""

    model: Model
    may_fit_exactly: ClassVar[bool] = True  # Without a warning, as R's glm may.
    small_sample: ClassVar[tuple[str, ...]] = ("CR2", "mancl-derouen")  # Those to advise.
    influence_columns: ClassVar[tuple[str, ...]] = ()  # What per_row has beyond the residuals.

    @property
    def title(self) -> str:
        """What a warning calls this fit."""
        return "fit"

    @cached_property
    @abstractmethod
    def iteration(self) -> Iteration:
        """The solver's result, over the kept columns."""

    @abstractmethod
    def covariance(self, type: str | None, cluster: Any) -> Covariance:
        """Return the covariance of that type, or the default. Only a glm takes ``cluster``."""

    @abstractmethod
    def refit(self, model: Model) -> Any:
        """Fit other columns, or another offset, to the same rows and from a safe start."""

    def extend(self, model: Model) -> Any:
        """Refit for a test, where the model may have variables that this one lacks."""
        return self.refit(model)

    def fit_anew(self, model: Model) -> Any:
        """Fit such a model in its own right, with nothing held that a test would hold."""
        return self.extend(model)

    @cached_property
    def dispersion(self) -> float:
        """The phi of the variance ``phi V(mu) / weight``."""
        return 1.0

    @property
    def separation(self) -> str | None:
        """The warning for data that are separated."""
        return None

    @property
    def sandwich(self) -> Covariance | None:
        """The default covariance, if it is one that can be degenerate."""
        return None

    @property
    def population(self) -> Self:
        """The same estimates, on the rows that means and averages are taken over."""
        return self

    def own_cautions(self, type: str | None) -> list[Caution]:
        """Return the cautions that only this kind of model has, under that type of covariance."""
        return []

    @cached_property
    def beta(self) -> Floats:
        """A coefficient for each column of the design; NaN for those not kept."""
        beta = np.full(len(self.model.kept), np.nan)
        beta[self.model.kept] = self.iteration.beta
        return beta

    @cached_property
    def eta(self) -> Floats:
        return self.predictor(self.model.design.x, self.model.design.offset)

    @cached_property
    def mu(self) -> Floats:
        return self.model.family.link.linkinv(self.eta)

    def predictor(self, x: Floats, offset: Floats | None) -> Floats:
        """Return the linear predictor of those rows, with aliased coefficients left out."""
        eta = times(x, np.nan_to_num(self.beta))
        return eta if offset is None else eta + offset

    def residuals(self, type: str) -> Floats:
        return self.model.residuals(type, self.eta, self.mu)

    def nearest_row(self, side: int, bound: float) -> Nearest:
        """Find the row whose predictor is nearest to a lower (1) or upper (-1) bound."""
        return nearest_row(self.model, self.eta, side, bound)

    def impossible_rows(self) -> int:
        """Count the rows whose mean is held at a bound that their response is not at."""
        return impossible_rows(self.model, self.mu)

    def fits_exactly(self) -> bool:
        """Tell whether every residual is rounding error."""
        y, mu = self.model.outcome.y[self.model.used], self.mu[self.model.used]
        rounding = EXACT * max(y.max(), -y.min())
        return not (abs(y[0] - mu[0]) > rounding or np.abs(y - mu).max() > rounding)

    def estimates(
        self, vcov: CovarianceChoice | Covariance = None, cluster: Any = None
    ) -> Estimates:
        """Return the coefficients with a covariance: one of that type, or a user's matrix."""
        names = self.model.design.names
        if vcov is None or isinstance(vcov, str):
            vcov = self.covariance(vcov, cluster)
        elif cluster is not None:
            raise DataError("cluster goes with a covariance type, not with a matrix. Give one.")
        elif not isinstance(vcov, Covariance):
            vcov = given_covariance(vcov, names, self.model.kept)
        return Estimates(names, self.beta, vcov)

    def intervals(self, level: float, type: str | None, columns: Indices, cluster: Any) -> Floats:
        """Return the ends for those columns of the design. A model adds its own methods here."""
        estimates = self.estimates(None if type in ("wald", "Wald") else type, cluster)
        return estimates.intervals(level, columns)
