import numpy as np
from numpy.typing import NDArray

def census(text: bytes, sep: int) -> tuple[int, bool, bool, bool]: ...
def measure_digits(
    text: bytes, sep: int, shortest: NDArray[np.int64], longest_padded: NDArray[np.int64]
) -> bool: ...
