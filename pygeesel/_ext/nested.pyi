import numpy as np

def factor(
    a: float, b: float, sizes: np.ndarray, firsts: np.ndarray, least: float, factors: np.ndarray
) -> int: ...
def whiten(
    a: float,
    factors: np.ndarray,
    codes: np.ndarray,
    starts: np.ndarray,
    transposed: bool,
    columns: np.ndarray,
    spare: np.ndarray,
) -> None: ...
def gaussian_terms(
    a: float,
    b: float,
    sizes: np.ndarray,
    firsts: np.ndarray,
    means: np.ndarray,
    contrasts: np.ndarray,
    added: np.ndarray,
    variance: float,
    out: np.ndarray,
) -> float: ...
