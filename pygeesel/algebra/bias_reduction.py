"""The adjustment of Bell and McCaffrey (2002), which makes a sandwich unbiased under the model.

A cluster has the working covariance L L', and Q is its whitened block of an orthonormal design.
With N = L'L, the adjusted block is N [N (I - QQ') N]^-1/2 Q. The root is that of the
pseudo-inverse where the cluster has a leverage of 1 (Pustejovsky and Tipton 2018).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from pygeesel.algebra.leverage import FULL_LEVERAGE, equal_sized
from pygeesel.arrays import Floats, Indices

# One correlation for all pairs, or a function from lines of rows to their matrices.
Correlation = float | Callable[[Indices], Floats]

_FEW_ROWS = 24


def adjusted_design(
    columns: Floats, sd: Floats, clusters: Indices, correlation: Correlation
) -> tuple[Floats, Floats]:
    """Return the whitened columns, and the adjusted blocks of all but the last.

    ``columns`` holds the design and then the residuals, each row over its ``sd``.
    """
    white, adjusted = np.empty_like(columns), np.empty_like(columns[:, :-1])
    most = _FEW_ROWS if not callable(correlation) else len(columns)
    for rows in equal_sized(clusters, lambda size: 8 * (columns.shape[1] + min(size, most))):
        size, scale = rows.shape[1], (sd[rows] / sd[rows].mean(axis=1, keepdims=True))[..., None]
        if callable(correlation):
            white[rows], adjusted[rows] = _dense(columns[rows], scale, correlation(rows))
        elif size <= _FEW_ROWS:
            matrix = np.where(np.eye(size), 1.0, correlation)
            white[rows], adjusted[rows] = _dense(columns[rows], scale, matrix)
        else:
            white[rows] = block = _power(columns[rows], correlation, -0.5)
            adjusted[rows] = _exchangeable(block[..., :-1], scale, correlation)
    return white, adjusted


def _dense(columns: Floats, sd: Floats, correlation: Floats) -> tuple[Floats, Floats]:
    factor = np.linalg.cholesky(correlation)
    white = np.linalg.inv(factor) @ columns
    basis, metric = white[..., :-1], (sd * factor).mT @ (sd * factor)
    leverage, axes = np.linalg.eigh(basis @ basis.mT)
    is_free = leverage < FULL_LEVERAGE
    # The singular values of a factor keep twice the digits of the matrix's eigenvalues.
    vectors, values, _ = np.linalg.svd(metric @ axes * np.sqrt(is_free * (1 - leverage))[:, None])
    inverse = 1 / np.where(is_free, values, np.inf)  # Both are in the order that puts zeros last.
    return white, metric @ (vectors * inverse[:, None]) @ (vectors.mT @ basis)


def _power(blocks: Floats, alpha: float, power: float) -> Floats:
    """Multiply by a power of the exchangeable correlation."""
    within, between = (1 - alpha) ** power, (1 + (blocks.shape[1] - 1) * alpha) ** power
    return np.asarray(within * blocks + (between - within) * blocks.mean(axis=1, keepdims=True))


def _exchangeable(basis: Floats, sd: Floats, alpha: float) -> Floats:
    """Adjust without a matrix of the cluster's order.

    With V = L L' and X = L Q, the result is L' times the integral over t > 0 of
    (2 / pi) (V - XX' + t^2 V^-1)^-1 V^-1 X. That matrix is diagonal but for a few columns.
    """
    (_, size, p), target = basis.shape, basis
    leverage, axes = np.linalg.eigh(basis.mT @ basis)
    if (is_alone := leverage > FULL_LEVERAGE).any():
        null = _power(_power(basis @ (axes * is_alone[:, None]), alpha, -0.5) / sd**2, alpha, -0.5)
        target = basis - null @ (np.linalg.pinv(null, 1e-12) @ basis)
    low, high = sorted([1 - alpha, 1 + (size - 1) * alpha])
    spare = np.sqrt(1 - leverage[~is_alone].max(initial=0))
    few = np.concatenate([sd, 1 / sd, sd * _power(basis, alpha, 0.5)], axis=2)
    right, total = _power(target, alpha, -0.5) / sd, np.zeros_like(basis)
    own, shared = (1 - alpha) * sd**2, alpha / (1 - alpha) / (1 + (size - 1) * alpha)
    for node, weight in _nodes(low * sd.min() ** 2 * spare, high * sd.max() ** 2):
        diagonal, signs = own + node**2 / own, np.r_[alpha, -shared * node**2, -np.ones(p)]
        scaled = few / diagonal  # Woodbury's identity.
        inner = np.eye(p + 2) + scaled.mT @ few * signs
        total += weight * (
            right / diagonal - scaled * signs @ np.linalg.solve(inner, scaled.mT @ right)
        )
    return _power(sd * total, alpha, 0.5)


def _nodes(low: float, high: float) -> Iterator[tuple[float, float]]:
    """Yield t and w such that 1 / x is the sum of w / (x^2 + t^2), for x from low to high.

    The elliptic substitution is that of Hale, Higham and Trefethen (2008). It gives 13 digits.
    """
    high = max(high, 1.1 * low)
    ratio, half = (low / high) ** 2, int(np.ceil(1.6 * np.log(high / low) + 3))
    width = special.ellipkm1(ratio) / (2 * half)
    sn, cn, dn, _ = special.ellipj(width * (np.arange(half) + 0.5), 1 - ratio)
    for node, weight in zip(low * sn / cn, 2 / np.pi * width * low * dn / cn**2, strict=True):
        yield node, weight
        # The upper half mirrors the lower, where the elliptic functions are accurate.
        yield low * high / node, weight * low * high / node**2
