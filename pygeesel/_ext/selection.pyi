from enum import IntEnum

import numpy as np

class Ending(IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    UNBOUNDED = 2
    ILL_CONDITIONED = 3

def add_visit_moments(
    starts: np.ndarray,
    positions: np.ndarray,
    residuals: np.ndarray,
    sd: np.ndarray,
    first: int,
    last: int,
    sums: np.ndarray,
) -> None: ...
def add_lag_products(
    starts: np.ndarray,
    positions: np.ndarray,
    pearson: np.ndarray,
    expected: np.ndarray,
    first: int,
    last: int,
    rows: np.ndarray,
) -> None: ...
def maximise_dual(
    level: int, u: np.ndarray, tilt: np.ndarray, work: np.ndarray, steps: int
) -> int: ...
