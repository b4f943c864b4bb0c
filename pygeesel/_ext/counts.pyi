import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]

def count_cuts_below(
    offsets: _Ints, cuts: _Floats, lowest: _Floats, codes: _Ints, z: _Floats
) -> None: ...
def find_support(
    mean: _Floats,
    trials: _Floats,
    spread: _Floats,
    sd: _Floats,
    widest: float,
    lowest: _Floats,
    n_cuts: _Ints,
) -> None: ...
def tabulate_tails(
    mean: _Floats, trials: _Floats, spread: _Floats, lowest: _Floats, offsets: _Ints, tails: _Floats
) -> None: ...
