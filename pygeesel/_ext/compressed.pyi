from typing import Any

import numpy as np

SQUARED_AT_ONCE: int

class Clustered:
    def __init__(
        self,
        level: int,
        kind: int,
        alpha: float,
        gaps: np.ndarray | None,
        factors: np.ndarray | None,
        factor_starts: np.ndarray | None,
        x: np.ndarray,
        sparse: tuple[Any, ...],
        slope: np.ndarray,
        pearson: np.ndarray,
        starts: np.ndarray,
        largest: int,
    ) -> None: ...
    def accumulate(
        self,
        first: int,
        last: int,
        corner: int,
        band: int,
        gram: np.ndarray | None,
        meat: np.ndarray | None,
    ) -> None: ...
    def multiply(
        self,
        first: int,
        last: int,
        vector: np.ndarray | None,
        out: np.ndarray | None,
        rows: np.ndarray | None,
    ) -> None: ...

def squares_of_product(
    level: int, sparse: tuple[Any, ...], matrix: np.ndarray, out: np.ndarray
) -> None: ...
def spans_levels(
    row_starts: np.ndarray, columns: np.ndarray, levels: np.ndarray, starts: np.ndarray
) -> bool: ...
