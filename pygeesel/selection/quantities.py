"""What the criteria are made of: numbers for one fit, or vectors for a stack of small fits."""

import math
from typing import Any, NamedTuple

import numpy as np

from pygeesel.marginal.clusters import Clusters
from pygeesel.runtime.caching import computed_once

Value = Any  # A float, or a vector with one for each fit.


class CovarianceRatio(NamedTuple):
    """Of M = (mean V)^-1 (mean SS'): tr (M - I)^2, and det M."""

    squared_gap: Value
    determinant: Value


class Quantities:
    """The notation is Patarini's (2024): V = scale A^1/2 R A^1/2, and S = y - mu.

    ``Evidence`` defines those that are only named here.
    """

    p: int
    clusters: Clusters
    constant: bool
    scale: Value
    pearson_scale: Value
    dimension: Value
    n_rows: Value
    quadratic_form: Value
    log_determinant: Value
    row_sums: Value
    covariance_ratio: Value
    empirical_deviance: Value
    psi_eigenvalues: Value
    omega_eigenvalues: Value

    @property
    def quasi_likelihood(self) -> Value:
        """Q: the quasi-likelihood under independence, over the scale."""
        return self.row_sums[0] / self.pearson_scale if np.all(self.scale) else math.nan

    @property
    def weighted_squares(self) -> Value:
        """The sum of S'V^-1 S."""
        return self.quadratic_form / self.pearson_scale

    @computed_once
    def gaussian_deviance(self) -> Value:
        """Minus twice the Gaussian pseudo-likelihood."""
        per_row = np.log(self.scale * (2 * math.pi if self.constant else 1))
        log_det = self.log_determinant + self.row_sums[1]
        return self.quadratic_form / self.scale + log_det + self.n_rows * per_row

    @computed_once
    def kappa(self) -> list[Value]:
        """The eigenvalues of W (W + Omega^-1)^-1."""
        return [value / (1 + value) for value in self.omega_eigenvalues]


class Stack(Quantities):
    """Fits with the same numbers of coefficients and of clusters as ``first``.

    Each of ``lines`` comes from ``Evidence.at_once``.
    """

    def __init__(self, first: Quantities, lines: list[list[float]]) -> None:
        self.p, self.clusters, self.constant = first.p, first.clusters, first.constant
        table = np.array(lines).T
        self.scale, self.pearson_scale, self.dimension, self.n_rows = table[:4]
        self.quadratic_form, self.log_determinant = table[4:6]
        self.row_sums, self.covariance_ratio = table[6:8], CovarianceRatio(*table[8:10])
        self.empirical_deviance = table[10]
        self.psi_eigenvalues, self.omega_eigenvalues = table[11 : 11 + self.p], table[-self.p :]
