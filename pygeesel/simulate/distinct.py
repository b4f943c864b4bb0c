"""Find repeated rows, so that each is worked out once."""

import numpy as np

from pygeesel._ext.distinct import number_triples
from pygeesel.arrays import Floats, Integers


def number_rows(*columns: Floats | Integers) -> tuple[Integers, Integers]:
    """Return each row's number among the distinct rows, and where each of those first appears.

    Takes one to three 64-bit columns, and compares their bits.
    """
    a, b, c = (np.ascontiguousarray(column).view(np.uint64) for column in (3 * columns)[:3])
    slots = np.full(1 << (2 * len(a)).bit_length(), -1, dtype=np.int64)
    codes, firsts = np.empty((2, len(a)), dtype=np.int64)
    return codes, firsts[: number_triples(a, b, c, slots, codes, firsts)]
