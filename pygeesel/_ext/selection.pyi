import numpy as np

DEFINED: int
UNPAIRED: int
SINGULAR: int

UNFINISHED: int
CONVERGED: int
UNBOUNDED: int
ILL_CONDITIONED: int

def row_sums(
    level: int,
    kernel: tuple[int, int, float, float],
    y: np.ndarray,
    mu: np.ndarray,
    weights: np.ndarray | None,
    first: int,
    last: int,
    sd: np.ndarray,
) -> tuple[float, float]: ...
def add_rotated_gram(
    level: int, x: np.ndarray, slope: np.ndarray, root: np.ndarray, gram: np.ndarray
) -> None: ...
def eigenvalues(
    a: np.ndarray, b: np.ndarray | None, scale: float, negligible: float
) -> list[float] | None: ...
def add_visit_moments(
    starts: np.ndarray,
    positions: np.ndarray,
    pearson: np.ndarray,
    sd: np.ndarray,
    first: int,
    last: int,
    sums: np.ndarray,
) -> None: ...
def covariance_ratio(
    sums: np.ndarray, working: np.ndarray, scale: float
) -> tuple[int, float, float]: ...
def fill_functions(
    starts: np.ndarray,
    positions: np.ndarray,
    pearson: np.ndarray,
    scores: np.ndarray,
    root: np.ndarray,
    lags: np.ndarray,
    scale: float,
    first: int,
    last: int,
    out: np.ndarray,
) -> None: ...
def maximise_dual(
    level: int, u: np.ndarray, tilt: np.ndarray, work: np.ndarray, steps: int
) -> tuple[int, float]: ...
def small_evidence(
    level: int,
    kernel: tuple[int, int, float, float],
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
    evaluated: np.ndarray,
    starts: np.ndarray,
    positions: np.ndarray,
    root: np.ndarray,
    meat: np.ndarray,
    scores: np.ndarray,
    lags: np.ndarray,
    scale: float,
    pearson_scale: float,
    lag_scale: float,
    negligible: float,
) -> list[float] | None: ...
