import numpy as np

_Array = np.ndarray

def iterate(
    level: int,
    kernel: tuple[int, int, float, float],
    x: _Array,
    y: _Array,
    prior: _Array | None,
    offset: _Array | None,
    start: _Array | None,
    eta_start: _Array,
    epsilon: float,
    maxit: int,
    still: float,
    most_inflation: float,
) -> (
    tuple[_Array, _Array, _Array, _Array, _Array, float, int, bool, _Array, int, float, float]
    | None
): ...
