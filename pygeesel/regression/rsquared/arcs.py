"""Distance along the variance function (Zhang 2017): (2.10) to (2.12) of Guderzo (2019)."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special

from pygeesel._ext.arcs import squared_arcs
from pygeesel.errors import DataError
from pygeesel.families.variances import Variance
from pygeesel.runtime import chunk_bounds, run_chunks, vector_level

_GRAIN = 50_000
_SERIES_DEGREE = 19  # The series gains a factor of 5.8 with each term.


def total_variation(
    variance: Variance, y: np.ndarray, mu: np.ndarray, weights: np.ndarray | None = None
) -> float:
    """Sum the squared lengths of the variance function's graph from each ``y`` to its ``mu``."""
    y, mu = np.ascontiguousarray(y, dtype=float), np.ascontiguousarray(mu, dtype=float)
    weights = None if weights is None else np.ascontiguousarray(weights, dtype=float)
    if not variance.polynomial:
        squares = (_power_arc(y, variance.power) - _power_arc(mu, variance.power)) ** 2
        return float(np.sum(squares if weights is None else weights * squares))
    _, linear, quadratic, cubic = (*variance.polynomial, 0.0, 0.0, 0.0)[:4]
    series = _cubic_series() if cubic else None
    edges, level = chunk_bounds(len(y), _GRAIN), vector_level()
    totals = np.empty(len(edges) - 1)

    def add_up(chunk: int) -> None:
        rows = slice(edges[chunk], edges[chunk + 1])
        part = None if weights is None else weights[rows]
        totals[chunk] = squared_arcs(level, y[rows], mu[rows], part, linear, quadratic, series)

    run_chunks(add_up, len(totals))
    return float(totals.sum())


def _power_arc(end: np.ndarray, power: float) -> np.ndarray:
    """The length of the graph of ``t^power`` from 0 to ``end``, a hypergeometric function."""
    if power < 0:
        raise DataError("R-squared needs a variance that rises with the mean: a var_power above 0.")
    if power < 1:  # The same curve, with its axes exchanged.
        end, power = end**power, 1 / power
    steep = (power * end ** (power - 1)) ** 2
    series = special.hyp2f1(-0.5, 1, 1 + 0.5 / (power - 1), steep / (1 + steep))
    return end * np.sqrt(1 + steep) * series


@cache
def _cubic_series() -> np.ndarray:
    """The mean of ``1/sqrt(1 + t^4)`` over ``(0, x)``, as a polynomial in ``2 x^4 - 1``.

    The arc along ``mu^3`` has no elementary form. One quadrature here spares one for each row.
    """
    from numpy.polynomial import chebyshev, legendre

    nodes, weights = legendre.leggauss(30)
    fourth_powers = ((nodes + 1) / 2) ** 4

    def mean(place: Any) -> Any:
        return (1 + np.outer((place + 1) / 2, fourth_powers)) ** -0.5 @ weights / 2

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(mean, _SERIES_DEGREE))[::-1].copy()
