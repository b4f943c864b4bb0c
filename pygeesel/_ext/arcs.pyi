import numpy as np

def squared_arcs(
    level: int,
    y: np.ndarray,
    mu: np.ndarray,
    weights: np.ndarray | None,
    linear: float,
    quadratic: float,
    series: np.ndarray | None,
) -> float: ...
