"""One dense latent matrix, factorised once for any number of draws."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from pygeesel.arrays import Floats, Integers
from pygeesel.runtime import require_memory, serial_blas
from pygeesel.simulate.dependence import Dependence, Shift, worst
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.nearest import NEGLIGIBLE, nearest_correlation

_PAIRS_PER_BLOCK = 1 << 16
_VALUES_PER_BLOCK = 1 << 18
# A round of repair costs the cube of the order, so a large matrix gets fewer.
_QUICK_REPAIR_WORK, _REPAIR_WORK = 1e8, 2e10
_HANDICAP_PER_ROW = 1e-7


def require_dense_memory(order: int) -> None:
    """Refuse a latent matrix that, with the two more that its repair takes, would not fit."""
    require_memory(
        24.0 * order * order,
        f"the latent correlation matrix of {order:,} distinct responses",
        "Simulate independent groups of them separately.",
    )


class Sampler:
    """Draws rows of correlated responses, each the sum of ``trials`` exchangeable ones.

    Rows with the same number in ``groups`` (from 0, without gaps) are exchangeable too, and share
    one row of the latent matrix. ``rows`` are their numbers in ``margins`` and ``dependence``.

    Attributes
    ----------
    order : int
        The order of the latent matrix.
    repair : Shift or None
        The largest change to a correlation, where the targets could not all be met. A ``quick``
        repair stops short of the nearest correlation matrix when that is large.
    """

    def __init__(
        self,
        margins: Margins,
        dependence: Dependence,
        rows: Integers,
        *,
        groups: Integers | None = None,
        trials: Integers | None = None,
        quick: bool = False,
    ) -> None:
        groups = np.arange(len(rows)) if groups is None else groups
        trials = np.ones(len(rows), dtype=np.int64) if trials is None else trials
        require_memory(
            48.0 * trials.sum(dtype=float), "one draw of all trials", "Use fewer trials."
        )
        by_group = np.argsort(groups, kind="stable")
        self._copies = np.trim_zeros(np.bincount(groups, trials).astype(np.int64), "b")
        self.order = len(self._copies)
        require_dense_memory(self.order)
        self._margins, self._n_rows = margins, len(rows)
        self._drawn = by_group[trials[by_group] > 0]
        self._row_starts = np.cumsum(trials[self._drawn]) - trials[self._drawn]
        self._group_starts = np.cumsum(self._copies) - self._copies
        self._units = np.repeat(rows[by_group], trials[by_group])
        with serial_blas():
            self._factorise(dependence, quick)

    def _pairs(self) -> Iterator[tuple[Integers, Integers, Integers, Integers]]:
        """Yield blocks of the lower triangle's cells, and two responses that stand for each."""
        leaders = self._units[self._group_starts]
        start = 1
        while start < self.order:
            stop = min(self.order, max(start + 1, int(np.sqrt(start**2 + 2 * _PAIRS_PER_BLOCK))))
            lengths = np.arange(start, stop)
            i = np.repeat(lengths, lengths)
            j = np.arange(len(i)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
            yield i, j, leaders[i], leaders[j]
            start = stop
        if len(shared := np.flatnonzero(self._copies > 1)):
            yield shared, shared, leaders[shared], self._units[self._group_starts[shared] + 1]

    def _factorise(self, dependence: Dependence, quick: bool) -> None:
        matrix, copies = np.eye(self.order), self._copies.astype(np.float64)
        self.repair: Shift | None = None
        for i, j, first, second in self._pairs():
            matrix[i, j], cut = dependence.solve(self._margins, first, second)
            self.repair = worst(self.repair, cut)
        # Contrasts within a group are independent of everything else, so the groups' sums suffice.
        within = 1 - matrix.diagonal()
        if copies.max(initial=1) > 1:
            matrix *= np.sqrt(copies)
            matrix *= np.sqrt(copies)[:, None]
            matrix[np.diag_indices_from(matrix)] += within
        work = matrix.copy()
        if self.order and not _has_cholesky_root(work):
            budget = _QUICK_REPAIR_WORK if quick else _REPAIR_WORK
            rounds = int(np.clip(budget / self.order**3, 1 if quick else 3, 300))
            tolerance = 1e-4 if quick or self.order > 500 else 1e-9
            within = nearest_correlation(
                matrix, copies, within, work, rounds=rounds, tolerance=tolerance
            )
            del matrix
            self.repair = None
            for i, j, first, second in self._pairs():
                latent = (work[i, j] - (i == j) * within[i]) / np.sqrt(copies[i] * copies[j])
                self.repair = worst(
                    self.repair, dependence.shift(self._margins, first, second, latent)
                )
            work = _semidefinite_root(work)
        self._root, self._within_sd = work, np.sqrt(np.where(within < NEGLIGIBLE, 0, within))

    def correlate(self, noise: Floats) -> Floats:
        """Turn independent normal values, a column for each trial by group, into latent ones."""
        if noise.shape[1] == self.order:
            return noise @ self._root.T
        means = np.add.reduceat(noise, self._group_starts, axis=1) / self._copies
        scale = np.sqrt(self._copies)
        centres = (means * scale) @ self._root.T / scale - means * self._within_sd
        z = np.repeat(centres, self._copies, axis=1)
        z += noise * np.repeat(self._within_sd, self._copies)
        return z

    def transform(self, noise: Floats) -> Floats:
        """Turn independent normal values into responses, a column for each row."""
        values = self._margins.responses(self.correlate(noise), self._units)
        if len(self._units) > len(self._drawn):
            values = np.add.reduceat(values, self._row_starts, axis=1)
        responses = np.zeros((len(noise), self._n_rows))
        responses[:, self._drawn] = values
        return responses

    def draw(self, size: int, rng: np.random.Generator, dtype: type = np.int64) -> np.ndarray:
        """Return ``size`` independent draws, one to a row."""
        responses: np.ndarray = np.empty((size, self._n_rows), dtype=dtype)
        step = max(1, _VALUES_PER_BLOCK // max(len(self._units), 1))
        with serial_blas():
            for start in range(0, size, step):
                noise = rng.standard_normal((min(step, size - start), len(self._units)))
                responses[start : start + step] = self.transform(noise)
        return responses


def _has_cholesky_root(matrix: Floats) -> bool:
    """Factorise the lower triangle in place, and tell whether more than rounding allowed that."""
    if lapack.dpotrf(matrix.T, overwrite_a=True)[1]:
        return False
    # Given a norm of 1, the reciprocal condition number estimates the smallest eigenvalue.
    return bool(lapack.dpocon(matrix.T, 1.0)[0] > NEGLIGIBLE)


def _semidefinite_root(matrix: Floats) -> Floats:
    """Return a root of a singular matrix by pivoted Cholesky. Overwrites the lower triangle."""
    # Unit variances and regular grids tie for the pivot. If rounding chose, a seed would give other
    # draws on another processor, so each row is scaled down a little more than the one before.
    scale = 1 / (1 + _HANDICAP_PER_ROW * np.arange(len(matrix)))
    matrix *= scale
    matrix *= scale[:, None]
    _, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=NEGLIGIBLE * matrix.trace(), overwrite_a=True)
    matrix[:, rank:] = 0
    root = matrix[np.argsort(pivots)]
    root /= scale[:, None]
    return root
