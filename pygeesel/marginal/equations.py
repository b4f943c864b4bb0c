"""The estimating equations of a GEE at one beta, solved from their sums."""

from typing import Any, NamedTuple

import numpy as np

from pygeesel.algebra.bordered import Bordered, row_squares
from pygeesel.algebra.normal import Solved
from pygeesel.errors import FitError


class Equations(NamedTuple):
    """The estimating equations at one beta, with the scale left out of V."""

    root: Any  # T, with TT' the inverse of the information; triangular if it is an array
    step: np.ndarray
    squares: np.ndarray  # the diagonal of the information
    quadratic_form: float
    rotated_meat: Any  # T' meat T, which stays accurate where the meat does not
    scores: np.ndarray | None = None  # Those of ``GeeProblem.scores``, where they came for free.
    score_size: float = np.inf  # The length of T' score, where the columns nearly cancel.
    # Under an indefinite correlation, T is that of independence and the inverse of the information
    # is T bread T'. Each cluster's T shift is its pull on beta, and the meat their squares.
    bread: np.ndarray | None = None
    shifts: np.ndarray | None = None

    @property
    def inflation(self) -> float:
        """The sum of the columns' variance inflation factors, about zero."""
        return float(row_squares(self.root) @ self.squares)

    def naive_core(self, scale: float) -> np.ndarray | float:
        """Return the model-based covariance in the coordinates of the root."""
        return scale if self.bread is None else scale * self.bread


def solved_equations(solved: Solved, meat: Bordered | None) -> Equations:
    """``meat`` is in the changed columns, with the residual's last."""
    middle = None if meat is None else meat.without_last()[0].rotated(solved.new_root)
    size = float(np.linalg.norm(solved.effects))
    form = solved.residual_squares
    return Equations(solved.root, solved.step, solved.squares, form, middle, score_size=size)


def singular() -> FitError:
    return FitError(
        "The GEE's information matrix became singular: the estimates diverged, or some "
        "columns are collinear. Try fewer terms or a simpler working correlation."
    )
