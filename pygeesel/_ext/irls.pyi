from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

TOTALS: int

class Reduction(IntEnum):
    NOTHING = 0
    GRAM = 1
    TRIANGLE = 2

class Sweep:
    def __init__(
        self,
        level: int,
        kernel: tuple[int, int, float, float],
        x: _Floats,
        sparse: tuple[NDArray[np.int64], NDArray[np.intc], _Floats, int, int, int] | None,
        swaps: tuple[_Floats, NDArray[np.intp]] | None,
        y: _Floats,
        prior: _Floats | None,
        offset: _Floats | None,
        eta: _Floats,
        mu: _Floats,
        still: float,
    ) -> None: ...
    def run(
        self,
        first: int,
        last: int,
        beta: _Floats | None,
        reduction: Reduction,
        root: _Floats,
        sums: _Floats,
    ) -> None: ...

def combine(level: int, x: _Floats, factors: _Floats, out: _Floats) -> None: ...
def solve_normal_equations(
    gram: _Floats, places: NDArray[np.intp], residual: int, inverse: _Floats, step: _Floats
) -> tuple[float, float]: ...
