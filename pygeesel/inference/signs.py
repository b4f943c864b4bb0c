"""What the cautions look for in the rows of a fit, be they all of them or one partition's."""

from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.inference.model import Model

EXACT = 1e-12  # Of the largest response: a smaller residual is rounding error.
_HELD = 10 * np.finfo(float).eps


class Nearest(NamedTuple):
    """The row nearest to a bound: its gap, kept columns and response; and all rows' mean gap."""

    gap: float
    x: Floats
    y: float
    mean_gap: float


def nearest_row(model: Model, eta: Floats, side: int, bound: float) -> Nearest:
    """Find the row whose predictor is nearest to a lower (1) or upper (-1) bound."""
    gaps = side * (eta - bound)
    row = gaps.argmin()
    return Nearest(gaps[row], model.design.x[row, model.kept], model.outcome.y[row], gaps.mean())


def impossible_rows(model: Model, mu: Floats) -> int:
    """Count the rows whose mean is held at a bound that their response is not at."""
    (low, high), y = model.family.variance.bounds, model.outcome.y
    if mu.min() > low + _HELD and mu.max() < high - _HELD:
        return 0
    held = ((mu <= low + _HELD) & (y > low)) | ((mu >= high - _HELD) & (y < high))
    return int(np.count_nonzero(held[model.used]))
