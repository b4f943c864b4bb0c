import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

BLOCK: int

def add_pair_sums(
    level: int,
    first_site: int,
    last_site: int,
    group_starts: NDArray[np.int64],
    pair_starts: NDArray[np.int64],
    neighbours: NDArray[np.int32],
    odds_ratio: _Floats,
    prob: _Floats,
    complement: _Floats,
    cases: _Floats,
    trials: _Floats,
    columns: _Floats,
    gathered: _Floats,
    products: _Floats,
    slopes: _Floats | None = ...,
    linear: _Floats | None = ...,
    prob_score: _Floats | None = ...,
    pair_score: _Floats | None = ...,
    pair_information: _Floats | None = ...,
    p00_offset: float = ...,
    with_loglik: bool = ...,
) -> float: ...
