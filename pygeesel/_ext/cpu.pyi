import numpy as np

def best_level() -> int: ...
def exp_and_log(level: int, x: np.ndarray, out: np.ndarray) -> None: ...
def evaluate_family(
    level: int,
    kernel: tuple[int, int, float, float],
    eta: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> int: ...
