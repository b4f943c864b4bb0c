"""Go on, as R does, with a working correlation that is not positive definite.

It has no square root to whiten the rows with, so this path inverts it, without the kernels.
"""

from dataclasses import dataclass

import numpy as np

from pygeesel.algebra.leverage import equal_sized
from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.problem import Equations, GeeProblem
from pygeesel.marginal.structures import Exchangeable, Nested, Structure
from pygeesel.marginal.whitening import INDEPENDENT


@dataclass(frozen=True, eq=False)
class Indefinite:
    """A working correlation that can only be inverted."""

    structure: Structure
    alpha: Floats

    def equations(self, problem: GeeProblem, evaluated: Floats) -> Equations:
        """Sum the equations in the coordinates that are orthonormal under independence."""
        basis, root, residuals = problem.orthogonalised(evaluated, INDEPENDENT)
        columns = np.column_stack([basis, residuals])
        try:
            weighted = self._solved(problem.clusters, columns)
            gram = columns.T @ weighted
            bread = np.linalg.inv(gram[:-1, :-1]).astype(float)
        except np.linalg.LinAlgError:
            bread = np.full((1, 1), np.nan)
        if not np.isfinite(bread).all():
            raise FitError(
                f"The {self.structure.name} working correlation became singular, so not even "
                "indefinite='keep' can go on. Use estimator='pseudolikelihood'."
            )
        shifts = problem.clusters.sums(weighted[:, :-1] * residuals[:, None]) @ bread
        squares = problem.accumulate(evaluated, INDEPENDENT)[0].diagonal()[:-1]
        step, meat = root @ shifts.sum(axis=0), shifts.T @ shifts
        return Equations(root, step, squares, gram.item(-1), meat, bread=bread, shifts=shifts)

    def _solved(self, clusters: Clusters, columns: Floats) -> Floats:
        if isinstance(self.structure, Exchangeable):
            alpha = self.alpha[0]
            with np.errstate(all="ignore"):
                shares = (
                    clusters.sums(columns) * (alpha / (1 + (clusters.sizes - 1) * alpha))[:, None]
                )
                return (columns - np.repeat(shares, clusters.sizes, axis=0)) / (1 - alpha)
        if isinstance(self.structure, Nested):
            parts, ones = clusters.require_subclusters(), np.ones(len(columns))
            with np.errstate(all="ignore"):
                return parts.solve(ones - self.alpha[0], ones, self.alpha, columns)
        out = np.empty_like(columns)
        for rows in equal_sized(clusters.owners, lambda size: size):
            matrices = self.structure.matrices(self.alpha, clusters, rows)
            out[rows] = np.linalg.solve(matrices, columns[rows])
        return out
