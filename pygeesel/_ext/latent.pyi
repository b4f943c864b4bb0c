import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]

MOST_TERMS: int

class CutTable:
    def __init__(
        self,
        offsets: _Ints,
        cuts: _Floats,
        tails: _Floats,
        sd: _Floats,
        hermite: _Floats,
        rest: _Floats,
    ) -> None: ...
    def expand(self, level: int, start: int, stop: int) -> None: ...
    def convert(
        self,
        level: int,
        to_latent: bool,
        first: _Ints,
        second: _Ints,
        pearson: _Floats,
        latent: _Floats,
        tolerance: float,
    ) -> None: ...

def correlate_odds_ratios(
    prob: _Floats, first: _Ints, second: _Ints, excess: _Floats, out: _Floats
) -> None: ...
