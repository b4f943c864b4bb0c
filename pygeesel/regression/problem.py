"""The arrays and settings of a glm, from which tests and profiles fit smaller models."""

from dataclasses import dataclass, replace
from typing import Any

from pygeesel.algebra.columns import take_columns
from pygeesel.arrays import Floats, Mask
from pygeesel.families import Family
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.solver import fit_irls


@dataclass(frozen=True, eq=False)
class GlmProblem:
    """What ``fit_irls`` takes. ``weights`` and ``offset`` are None where there are none."""

    x: Floats
    y: Floats
    family: Family
    weights: Floats | None
    offset: Floats | None
    epsilon: float = 1e-8
    maxit: int = 25

    def solve(self, start: Floats | None = None, **options: Any) -> IrlsSolution:
        """Fit the model. The ``options`` go to ``fit_irls``."""
        return fit_irls(**vars(self), start=start, **options)

    def with_columns(self, wanted: Mask) -> "GlmProblem":
        """Keep the columns that a mask marks."""
        return replace(self, x=take_columns(self.x, wanted))
