"""How often a likelihood ratio points strongly at a false value."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pygeesel.errors import DataError
from pygeesel.regression.robust.arguments import numbers


def bump(c: ArrayLike, k: ArrayLike = 8, *, factor: ArrayLike = 1) -> float | np.ndarray:
    """Return the chance that the likelihood favours a false value ``k`` times over the true one.

    This is the bump function of Royall (2000), ``Phi(-c/2 - log(k)/c)``, which holds in large
    samples. R has no counterpart.

    Parameters
    ----------
    c : float or array
        The distance of the false value from the truth, in true standard errors.
    k : float or array
        The strength of evidence, at least 1.
    factor : float or array
        For an unadjusted likelihood of a wrong model, the factor that would adjust it (Royall and
        Tsou 2003). Leave it at 1 for a right model or an adjusted likelihood.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.bump([0, 1, 2, 4], k=8).round(4)
    array([0.    , 0.0049, 0.0207, 0.0059])
    """
    distance, threshold = np.abs(numbers("c", c, finite=False)), _log_threshold(k, factor)
    _check_shapes(distance, threshold)
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = ndtr(-distance / 2 - np.where(threshold == 0, 0.0, threshold / distance))
    return chance if chance.ndim else float(chance)


def misleading_evidence(k: ArrayLike = 8, *, factor: ArrayLike = 1) -> float | np.ndarray:
    """Return the largest chance, over all false values, of misleading evidence of strength ``k``.

    This is the top of the :func:`bump`, ``Phi(-sqrt(2 factor log(k)))`` (Royall and Tsou 2003).
    The arguments are those of :func:`bump`.

    Examples
    --------
    >>> import pygeesel as pg
    >>> round(pg.misleading_evidence(8), 4)
    0.0207
    >>> round(pg.misleading_evidence(8, factor=0.25), 4)  # The variance is four times the model's.
    0.1539
    """
    chance = ndtr(-np.sqrt(2 * _log_threshold(k, factor)))
    return chance if chance.ndim else float(chance)


def _log_threshold(k: ArrayLike, factor: ArrayLike) -> np.ndarray:
    strength, power = numbers("k", k), numbers("factor", factor)
    if np.any(strength < 1):
        raise DataError("k is a likelihood ratio and must be at least 1. For 1/8, give k=8.")
    if np.any(power <= 0):
        raise DataError("factor is a ratio of variances and must be positive.")
    _check_shapes(strength, power)
    return np.asarray(power * np.log(strength))


def _check_shapes(first: np.ndarray, second: np.ndarray) -> None:
    try:
        np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise DataError(
            f"Arrays of shapes {first.shape} and {second.shape} do not match. "
            "Give one array and single numbers, or arrays of one shape."
        ) from None
