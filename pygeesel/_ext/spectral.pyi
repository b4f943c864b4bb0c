import numpy as np

def pool_exchangeable(
    e: np.ndarray, starts: np.ndarray, group: np.ndarray, sums: np.ndarray
) -> None: ...
def pool_ar1(e: np.ndarray, starts: np.ndarray, group: np.ndarray, sums: np.ndarray) -> None: ...
def climb(
    counts: np.ndarray,
    sums: np.ndarray,
    signs: np.ndarray,
    gaps: np.ndarray,
    n: float,
    value: float,
    lowest: float,
    collapsed: float,
) -> float: ...
