import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]

def sweep_pairs(
    level: int,
    starts: _Integers,
    left: _Integers,
    right: _Integers,
    nested: bool,
    z: _Floats | None,
    psi: _Floats,
    mu: _Floats,
    first: int,
    last: int,
    packed: _Floats | None = ...,
    y: _Floats | None = ...,
    score: _Floats | None = ...,
    information: _Floats | None = ...,
    expected: _Floats | None = ...,
    leans: _Floats | None = ...,
    tables: _Floats | None = ...,
) -> None: ...
def correlations(mu_j: _Floats, mu_k: _Floats, psi: _Floats, out: _Floats) -> None: ...
