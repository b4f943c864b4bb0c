import numpy as np

def series(
    level: int,
    dense: np.ndarray,
    sparse: tuple[np.ndarray, ...] | None,
    starts: np.ndarray,
    power: float,
    most: float,
    residuals: np.ndarray,
    scores: np.ndarray,
    traces: np.ndarray,
    bounds: np.ndarray,
    work: np.ndarray,
) -> None: ...
def work_size(m: int, p: int, q: int) -> int: ...
def adjust(
    level: int,
    rows: np.ndarray,
    x: np.ndarray,
    root: np.ndarray | None,
    scale: np.ndarray,
    residuals: np.ndarray,
    sd: np.ndarray,
    correlations: np.ndarray,
    most: float,
    traces: np.ndarray,
    work: np.ndarray,
    white: np.ndarray | None = None,
    adjusted: np.ndarray | None = None,
    units: np.ndarray | None = None,
    totals: np.ndarray | None = None,
    grams: np.ndarray | None = None,
) -> None: ...
def add_rows(x: np.ndarray, scale: np.ndarray, clusters: np.ndarray, out: np.ndarray) -> None: ...
