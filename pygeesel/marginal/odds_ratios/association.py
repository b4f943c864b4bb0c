"""Solve for the log odds ratios at given means, by maximising the likelihood of the pairs."""

import numpy as np
from scipy.linalg import lapack

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.marginal.odds_ratios.pairs import Pairs

INFINITE = 20.0  # A log odds ratio stops here, where the smallest cell keeps half its digits.
_LONGEST_STEP = 2.0
_CLOSE = 0.05  # Newton's next step would be about the square of this.
_MOST_STEPS = 50


def next_alpha(pairs: Pairs, mu: Floats, alpha: Floats) -> Floats:
    """Return alpha near its root. It is NaN for a class without pairs, and at most ``INFINITE``."""
    return (_by_class if pairs.design.z is None else _by_design)(pairs, mu, alpha)


def _by_class(pairs: Pairs, mu: Floats, alpha: Floats) -> Floats:
    """Each parameter has an equation of its own."""
    alpha = np.nan_to_num(alpha)
    longest, last = np.full(len(alpha), _LONGEST_STEP), np.zeros(len(alpha))
    for _ in range(_MOST_STEPS):
        score, (observed,), (expected,) = pairs.sums(mu, alpha)
        longest[score * last < 0] /= 2
        # Where the likelihood is not concave, the root is far away.
        step = score / np.maximum(observed, np.maximum(np.abs(score) / longest, 1e-300))
        moved = np.clip(alpha + step, -INFINITE, INFINITE)
        alpha, last = moved, moved - alpha
        if np.abs(last).max() <= _CLOSE:
            break
    return np.where(expected > 0, alpha, np.nan)


def _by_design(pairs: Pairs, mu: Floats, alpha: Floats) -> Floats:
    predictor, longest, last = pairs.design.predictor, _LONGEST_STEP, np.zeros(len(alpha))
    for _ in range(_MOST_STEPS):
        score, observed, expected = pairs.sums(mu, predictor(alpha))
        *_, step, failed = lapack.dposv(observed, score)
        if failed:
            *_, step, failed = lapack.dposv(expected, score)
        longest /= 2 if score @ last < 0 else 1
        size = np.abs(predictor(step)).max()
        last = step * (longest / max(size, longest))
        alpha = alpha + last
        if failed or not np.abs(predictor(alpha)).max() < INFINITE:
            raise FitError(
                "A log odds ratio runs to infinity: among the pairs that some column of logor "
                "singles out, a cell of the 2 x 2 table is empty. Merge those pairs with others, "
                "or use logor='exchangeable'."
            )
        if size <= _CLOSE:
            break
    return alpha
