import numpy as np

_Array = np.ndarray

def iterate(
    level: int,
    kernel: tuple[int, int, float, float],
    limits: tuple[float, float, float, float],
    x: _Array,
    y: _Array,
    offset: _Array | None,
    weights: _Array | None,
    starts: _Array,
    gaps: _Array | None,
    largest: int,
    pairs: int,
    kind: int,
    is_geepack: bool,
    tol: float,
    maxiter: int,
    scale_fix: bool,
    scale_value: float | None,
    alpha_start: float | None,
    beta: _Array,
) -> tuple[float, float, int, bool, _Array, _Array, _Array, _Array, _Array, _Array] | None: ...
