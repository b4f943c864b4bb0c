import numpy as np

CUMULATIVE: int
ADJACENT: int
BASELINE: int

def curves(
    level: int,
    kind: int,
    eta: np.ndarray,
    smallest: float,
    prob: np.ndarray,
    density: np.ndarray | None,
) -> None: ...
def room_needed(levels: int, width: int, largest: int, is_independent: bool) -> int: ...
def sweep(
    level: int,
    kind: int,
    order: np.ndarray,
    starts: np.ndarray,
    positions: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    columns: np.ndarray,
    equations: np.ndarray,
    prob: np.ndarray,
    density: np.ndarray | None,
    tables: np.ndarray | None,
    n_visits: int,
    tolerance: float,
    room: np.ndarray,
    gram: np.ndarray | None,
    scores: np.ndarray,
    whitened: np.ndarray | None,
) -> tuple[float, int]: ...
