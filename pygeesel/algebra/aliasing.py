"""Find aliased columns from the normal equations, where a QR of all the rows would be slow."""

import numpy as np

from pygeesel.arrays import Floats

_SUSPECT = 1e-9  # Of a column's sum of squares. A Gram matrix cannot tell a smaller share from 0.


def suspected_relations(gram: Floats) -> dict[int, Floats]:
    """Map each column that those kept on its left seem to span to a d with d[j] = 1 and X d = 0.

    ``gram`` is the whole symmetric X'WX. Only the rows can prove a relation.
    """
    from scipy.linalg import solve_triangular

    p = len(gram)
    factor = np.zeros((p, p), order="F")  # Cholesky's, with a column for each one kept.
    kept: list[int] = []
    suspects: list[int] = []
    for j in range(p):
        rank = len(kept)
        rest = gram[j:, j] - factor[j:, :rank] @ factor[j, :rank]
        if rest[0] > _SUSPECT * gram[j, j]:
            factor[j:, rank] = rest / np.sqrt(rest[0])
            kept.append(j)
        else:
            suspects.append(j)
    directions = np.zeros((p, len(suspects)))
    directions[suspects, np.arange(len(suspects))] = 1.0
    if kept and suspects:
        factor = factor[:, : len(kept)]
        directions[kept] = -solve_triangular(factor[kept].T, factor[suspects].T)
    return dict(zip(suspects, directions.T, strict=True))
