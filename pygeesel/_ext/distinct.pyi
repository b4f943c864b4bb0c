import numpy as np
from numpy.typing import NDArray

_Ints = NDArray[np.int64]
_Bits = NDArray[np.uint64]

def number_triples(
    a: _Bits, b: _Bits, c: _Bits, slots: _Ints, codes: _Ints, firsts: _Ints
) -> int: ...
