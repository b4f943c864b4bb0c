"""The nearest correlation matrix in the Frobenius norm (Higham 2002).

Higham's alternating projections change only the diagonal between rounds, so they are a fixed-point
iteration for a vector y: the answer is the positive part of ``matrix + diag(y)``, for the y that
gives it a unit diagonal. After any round, rescaling that part gives a valid correlation matrix.
"""

import numpy as np
from scipy.linalg import blas, eigh

from pygeesel.arrays import Floats

# A variance below this is zero but for rounding, which differs from one processor to another.
NEGLIGIBLE = 1e-11
_HISTORY = 6


def nearest_correlation(
    matrix: Floats, copies: Floats, within: Floats, out: Floats, *, rounds: int, tolerance: float
) -> Floats:
    """Write the repaired lower triangle of ``matrix`` to ``out``; return the repaired ``within``.

    Row g stands for ``copies[g]`` exchangeable variables. ``matrix`` is the covariance of their
    sums over the root of their number, and ``within`` is the eigenvalue of the contrasts among
    them. With one copy each, ``matrix`` is the plain correlation matrix.
    """
    diagonal = np.diag_indices_from(matrix)
    y = np.zeros(len(matrix))
    history: list[tuple[Floats, Floats]] = []
    for remaining in reversed(range(rounds)):
        out[:] = matrix
        out[diagonal] += y
        negative = _negative_part(out)
        spread = np.maximum(within + y, 0)
        positive_diagonal = matrix[diagonal] + y + np.einsum("ij,ij->i", negative, negative)
        variance = (positive_diagonal + (copies - 1) * spread) / copies
        if not remaining or np.abs(variance - 1).max() <= tolerance:
            break
        negative = np.empty(0)  # It may be as large as the matrix, so free it before the next.
        y = _accelerate(history, y, 1 - variance)
    out[:] = matrix
    out[diagonal] += y
    if negative.size:
        blas.dsyrk(1.0, negative, beta=1.0, c=out.T, overwrite_c=True)
    out /= np.sqrt(variance)
    out /= np.sqrt(variance)[:, None]
    return np.asarray(spread / variance)


def _negative_part(matrix: Floats) -> Floats:
    """Return N such that ``matrix + N N'`` is the positive part. Overwrites ``matrix``."""
    values, vectors = eigh(
        matrix.T, lower=False, overwrite_a=True, check_finite=False, subset_by_value=(-np.inf, 0)
    )
    vectors *= np.sqrt(np.abs(values))
    return np.asarray(vectors)


def _accelerate(history: list[tuple[Floats, Floats]], y: Floats, step: Floats) -> Floats:
    """Take the next y by Anderson's method (Higham and Strabic 2016)."""
    if history and np.linalg.norm(step) > np.linalg.norm(history[-1][1]):
        history.clear()  # Plain steps always converge.
    history.append((y + step, step))
    del history[:-_HISTORY]
    if len(history) == 1:
        return y + step
    moves, changes = np.diff(history, axis=0).transpose(1, 2, 0)
    return np.asarray(y + step - moves @ np.linalg.lstsq(changes, step, rcond=1e-8)[0])


def nearest_roots(stack: Floats, *, rounds: int, tolerance: float) -> Floats:
    """Return a square root of the nearest correlation matrix to each of many small matrices."""
    roots, shifted = np.empty_like(stack), stack.copy()
    active, diagonal = np.arange(len(stack)), np.arange(stack.shape[1])
    for _ in range(rounds):
        values, vectors = np.linalg.eigh(shifted[active])
        # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
        values[values < NEGLIGIBLE] = 0
        root = (vectors * np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)
        variance = np.einsum("kij,kij->ki", root, root)
        roots[active] = root / np.sqrt(variance)[:, :, None]
        shifted[active[:, None], diagonal, diagonal] += 1 - variance
        active = active[np.abs(variance - 1).max(axis=1) > tolerance]
        if not len(active):
            break
    return roots
