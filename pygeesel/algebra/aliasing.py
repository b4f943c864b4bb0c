"""Find aliased columns: from the triangle of a QR, or sooner from the normal equations."""

import numpy as np

from pygeesel.arrays import Floats, Indices

ALIAS_TOLERANCE = 1e-11  # R's, at glm's default epsilon.
MOST_INFLATION = 1e6  # Up to this variance inflation, normal equations keep nine digits.
MOST_CANCELLATION = 1e13  # Beyond it, what a column adds to the others is their rounding error.


def reduce_triangle(
    whole: Floats, norms: Floats, tolerance: float, most: int
) -> tuple[Floats, Indices, Floats]:
    """Return the triangle rotated to the columns kept, those columns, and their factor's inverse.

    R's rule misses an alias among long columns that nearly cancel, as a date and the intercept do.
    """
    from scipy.linalg import lapack

    least = tolerance * norms
    while True:
        triangle = whole.copy(order="F")
        kept = _skip_aliased(triangle, least, most)
        factor = np.triu(triangle[: len(kept), kept])
        inverse = lapack.dtrtri(factor)[0] if len(kept) else factor
        noise = np.abs(norms[kept, None] * inverse).max(axis=0, initial=0) > MOST_CANCELLATION
        if not noise.any():
            return triangle, kept, inverse
        least[kept[noise.argmax()]] = np.inf


def _skip_aliased(triangle: Floats, least: Floats, most: int) -> Indices:
    """Keep, from the left, each column that adds more than ``least`` to those already kept.

    That is R's rule. ``triangle`` is rotated in place, until the kept columns are triangular.
    """
    kept: list[int] = []
    for j in range(len(least)):
        rank = len(kept)
        below = triangle[rank : j + 1, j]
        length = np.hypot.reduce(np.abs(below))
        if length <= least[j] or rank == most:
            continue
        if rank < j:
            mirror = below / length
            mirror[0] += np.copysign(1.0, mirror[0])
            rest = triangle[rank : j + 1, j:]
            rest -= np.outer(mirror / abs(mirror[0]), mirror @ rest)
        kept.append(j)
    return np.array(kept, dtype=np.intp)
