"""The working correlation structures: one class each, and one table of their names."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pygeesel.arguments import numeric_array, whole
from pygeesel.errors import DataError, choose
from pygeesel.marginal import whitening
from pygeesel.marginal.clusters import Clusters, ranges_of
from pygeesel.marginal.moments import Moments
from pygeesel.marginal.nested_moments import within_and_between
from pygeesel.marginal.subclusters import Subclusters
from pygeesel.marginal.whitening import Whitening


@dataclass(frozen=True, eq=False)
class Structure:
    """Independence, and the defaults that the other structures override.

    ``order`` is R's Mv, or None for all lags. ``given`` is the user's R or zcor.
    """

    order: int | None = None
    given: np.ndarray | None = None
    names: tuple[str, ...] = ()  # Those of zcor's columns, if it has any.

    name: ClassVar[str] = "independence"
    title: ClassVar[str] = "Independent"  # As R's gee prints it.
    takes_order: ClassVar[bool] = False
    uses_visits: ClassVar[bool] = False
    by_pair: ClassVar[bool] = False  # A pair's rows decide its correlation, and not its visits.

    def check(self, clusters: Clusters) -> None:
        """Raise a DataError if these clusters cannot have the structure."""
        if self.order is not None and self.order >= clusters.n_visits:
            raise DataError(
                f"Mv={self.order} is too large: there are {clusters.n_visits} visits, so the "
                f"longest lag is {clusters.n_visits - 1}."
            )
        if self.takes_order and clusters.times is not None:
            raise DataError(
                f"The {self.name} structure counts lags in visits. Use spacing='rank', or "
                "corstr='ar1', which can use the distances between waves."
            )

    def is_shared(self, clusters: Clusters) -> bool:
        """Tell whether each cluster's correlation is a part of one ``matrix`` of all the visits."""
        return not self.by_pair

    def size(self, clusters: Clusters) -> int:
        """Return the length of alpha."""
        return 0

    def labels(self, clusters: Clusters) -> list[str]:
        """Name the elements of alpha as geepack does."""
        return list(self.names) or [f"alpha:{i + 1}" for i in range(self.size(clusters))]

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        """Return the next alpha; NaN marks a correlation that no cluster has."""
        return alpha

    def lags(self, alpha: np.ndarray, most: int) -> np.ndarray | None:
        """Return the correlations at lags 1 to ``most``, if the lag alone decides them."""
        return np.zeros(most)

    def matrix(self, alpha: np.ndarray, clusters: Clusters, visits: int) -> np.ndarray:
        """Return the working correlation of the first ``visits`` visits."""
        lags = self.lags(alpha, visits - 1)
        assert lags is not None
        return _toeplitz(lags)

    def between(
        self, alpha: np.ndarray, clusters: Clusters, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """Return the working correlation of these pairs of rows, each within a cluster."""
        first, second = clusters.positions[first], clusters.positions[second]
        if (lags := self.lags(alpha, clusters.n_visits - 1)) is not None:
            return lags[second - first - 1]
        return self.matrix(alpha, clusters, clusters.n_visits)[first, second]

    def cluster_matrix(self, alpha: np.ndarray, clusters: Clusters, k: int) -> np.ndarray:
        """Return the working correlation of cluster k."""
        rows = np.arange(clusters.starts[k], clusters.starts[k + 1])
        return self.matrices(alpha, clusters, rows[None])[0]

    def matrices(self, alpha: np.ndarray, clusters: Clusters, rows: np.ndarray) -> np.ndarray:
        """Return those of clusters of one size, each of which is a line of ``rows``."""
        clusters.require_matrix(size := rows.shape[1])
        out, (j, k) = np.ones((len(rows), size, size)), np.triu_indices(size, 1)
        values = self.between(alpha, clusters, rows[:, j].ravel(), rows[:, k].ravel())
        out[:, j, k] = out[:, k, j] = values.reshape(len(rows), len(j))
        return out

    def parameter(self, first: np.ndarray, second: np.ndarray, clusters: Clusters) -> np.ndarray:
        """Return which element of alpha each pair of visits informs; -1 for none."""
        return np.full(len(first), -1)

    def whitening(self, alpha: np.ndarray, clusters: Clusters) -> Whitening | None:
        """Return the factored form, or None if it is not positive definite."""
        return whitening.INDEPENDENT

    def take(self, clusters: Clusters, chosen: np.ndarray) -> "Structure":
        """Return the structure that goes with ``clusters.take(chosen)``."""
        if not self.by_pair or self.given is None:
            return self
        pairs = clusters.sizes * (clusters.sizes - 1) // 2
        firsts = clusters.pair_starts[clusters.starts[chosen]]
        return replace(self, given=self.given[ranges_of(firsts, pairs[chosen])])


class _OneParameter(Structure):
    def size(self, clusters: Clusters) -> int:
        return 1

    def labels(self, clusters: Clusters) -> list[str]:
        return ["alpha"]


class _ByPair(Structure):
    """Each cluster has a matrix of its own, which ``between`` gives."""

    by_pair = True

    def lags(self, alpha: np.ndarray, most: int) -> None:
        return None

    def matrix(self, alpha: np.ndarray, clusters: Clusters, visits: int) -> np.ndarray:
        """Return that of the first of the largest clusters."""
        rows = clusters.starts[clusters.sizes.argmax()] + np.arange(min(visits, clusters.largest))
        return self.matrices(alpha, clusters, rows[None])[0]


class Exchangeable(_OneParameter):
    name, title = "exchangeable", "Exchangeable"

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        return np.array([moments.all_pairs()])

    def lags(self, alpha: np.ndarray, most: int) -> np.ndarray:
        return alpha[:1].repeat(most)

    def whitening(self, alpha: np.ndarray, clusters: Clusters) -> Whitening | None:
        return whitening.exchangeable(alpha[0], clusters)


class Nested(_ByPair):
    """One correlation within subclusters, and one between them."""

    name, title = "nested", "Nested exchangeable"

    def check(self, clusters: Clusters) -> None:
        within, between = clusters.require_subclusters().pair_counts
        if not between:
            raise DataError(
                "Every cluster has one subcluster, so there is no correlation between subclusters. "
                "id is the larger group, such as the clinic, and subcluster the smaller, such as "
                "the period. Check them, or use corstr='exchangeable'."
            )
        if not within:
            raise DataError(
                "Every subcluster has one row, so there is no correlation within subclusters. "
                "Give a row for each person rather than their totals, check subcluster, or use "
                "corstr='exchangeable'."
            )

    def is_shared(self, clusters: Clusters) -> bool:
        if clusters.largest < clusters.n_visits:
            return False
        parts = clusters.require_subclusters()
        of_visit = parts.codes[clusters.starts[clusters.sizes.argmax()] + clusters.positions]
        by_visit = Subclusters(clusters.starts, of_visit)
        return np.array_equal(by_visit.codes, parts.codes)

    def size(self, clusters: Clusters) -> int:
        return 2

    def labels(self, clusters: Clusters) -> list[str]:
        return ["within", "between"]

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        return within_and_between(moments)

    def between(
        self, alpha: np.ndarray, clusters: Clusters, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        codes = clusters.require_subclusters().codes
        return np.where(codes[first] == codes[second], alpha[0], alpha[1])

    def whitening(self, alpha: np.ndarray, clusters: Clusters) -> Whitening | None:
        return whitening.nested(alpha, clusters)


class Ar1(_OneParameter):
    name, title, uses_visits = "ar1", "AR-M , M = 1", True

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        return np.array([moments.autoregressive(alpha[0])])

    def lags(self, alpha: np.ndarray, most: int) -> np.ndarray:
        return alpha[0] ** np.arange(1.0, most + 1)

    def matrix(self, alpha: np.ndarray, clusters: Clusters, visits: int) -> np.ndarray:
        if clusters.times is None:
            return super().matrix(alpha, clusters, visits)
        return alpha[0] ** np.abs(clusters.times[:visits, None] - clusters.times[:visits])

    def between(
        self, alpha: np.ndarray, clusters: Clusters, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        times = np.arange(clusters.n_visits) if clusters.times is None else clusters.times
        return alpha[0] ** (times[clusters.positions[second]] - times[clusters.positions[first]])

    def whitening(self, alpha: np.ndarray, clusters: Clusters) -> Whitening | None:
        return whitening.autoregressive(alpha[0], clusters)


class Factored(Structure):
    """A structure without a closed-form inverse."""

    uses_visits = True

    def whitening(self, alpha: np.ndarray, clusters: Clusters) -> Whitening | None:
        clusters.require_matrix(clusters.n_visits)
        return whitening.from_matrix(self.matrix(alpha, clusters, clusters.n_visits), clusters)


class Stationary(Factored):
    name, title, takes_order = "stat_M_dep", "Stationary M-dependent", True

    def size(self, clusters: Clusters) -> int:
        return self.order or clusters.n_visits - 1

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        return moments.by_lag(len(alpha))

    def lags(self, alpha: np.ndarray, most: int) -> np.ndarray:
        return np.concatenate([alpha, np.zeros(most)])[:most]

    def parameter(self, first: np.ndarray, second: np.ndarray, clusters: Clusters) -> np.ndarray:
        return np.where(second - first <= self.size(clusters), second - first - 1, -1)


class Autoregressive(Stationary):
    name, title = "AR-M", "AR-M"

    def lags(self, alpha: np.ndarray, most: int) -> np.ndarray:
        order, lags = len(alpha), super().lags(alpha, most)
        try:  # The Yule-Walker equations continue the first lags.
            weights = np.linalg.solve(_toeplitz(alpha[:-1]), alpha)[::-1]
        except np.linalg.LinAlgError:
            weights = np.full(order, np.nan)
        for lag in range(order, most):
            lags[lag] = weights @ lags[lag - order : lag]
        return lags


class Unstructured(Factored):
    name, title = "unstructured", "Unstructured"

    def cells(self, clusters: Clusters) -> tuple[np.ndarray, ...]:
        """Return the pairs of visits that have a parameter."""
        return clusters.visit_pairs(self.order or clusters.n_visits)

    def size(self, clusters: Clusters) -> int:
        return len(self.cells(clusters)[0])

    def labels(self, clusters: Clusters) -> list[str]:
        return [f"alpha.{j + 1}:{k + 1}" for j, k in zip(*self.cells(clusters), strict=True)]

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        cells = self.cells(moments.clusters)
        return np.where(moments.clusters.visit_counts[cells] > 0, moments.by_visits(cells), np.nan)

    def lags(self, alpha: np.ndarray, most: int) -> None:
        return None

    def matrix(self, alpha: np.ndarray, clusters: Clusters, visits: int) -> np.ndarray:
        first, second = self.cells(clusters)
        matrix = np.eye(clusters.n_visits)
        matrix[first, second] = matrix[second, first] = alpha
        return matrix[:visits, :visits]

    def parameter(self, first: np.ndarray, second: np.ndarray, clusters: Clusters) -> np.ndarray:
        index = np.full((clusters.n_visits, clusters.n_visits), -1)
        index[self.cells(clusters)] = np.arange(self.size(clusters))
        return index[first, second]


class NonStationary(Unstructured):
    name, title, takes_order = "non_stat_M_dep", "Non-Stationary M-dependent", True


class Fixed(Factored):
    name, title = "fixed", "Fixed"

    def check(self, clusters: Clusters) -> None:
        assert self.given is not None
        if len(self.given) < clusters.n_visits:
            raise DataError(
                f"R has {len(self.given)} rows, but there are {clusters.n_visits} visits. "
                "Give it a row and a column for each."
            )

    def lags(self, alpha: np.ndarray, most: int) -> None:
        return None

    def matrix(self, alpha: np.ndarray, clusters: Clusters, visits: int) -> np.ndarray:
        assert self.given is not None
        return self.given[:visits, :visits].copy()


class UserDefined(_ByPair):
    name, title = "userdefined", "User-defined"

    def check(self, clusters: Clusters) -> None:
        assert self.given is not None
        if len(self.given) != clusters.n_pairs:
            raise DataError(
                f"zcor has {len(self.given):,} rows, but the rows used form {clusters.n_pairs:,} "
                "pairs within clusters. Give it a row for each: 1:2, 1:3, ..., 2:3, ... of each "
                "cluster in turn, without the rows that have missing values."
            )
        if self.size(clusters) and np.linalg.matrix_rank(self.given) < self.size(clusters):
            raise DataError("The columns of zcor are collinear. Drop those that are redundant.")

    def size(self, clusters: Clusters) -> int:
        assert self.given is not None
        return self.given.shape[1]

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        assert self.given is not None
        return moments.by_design(self.given)

    def weights(self, alpha: np.ndarray) -> np.ndarray:
        """Return what the columns of zcor are multiplied by."""
        return alpha

    def of_pairs(self, alpha: np.ndarray, clusters: Clusters) -> tuple[np.ndarray, np.ndarray]:
        """Return the correlation of each of ``clusters.pairs()``, and its slopes in alpha."""
        assert self.given is not None
        return self.given @ self.weights(alpha), self.given

    def between(
        self, alpha: np.ndarray, clusters: Clusters, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        assert self.given is not None
        return self.given[clusters.pair_starts[first] + second - first - 1] @ self.weights(alpha)

    def whitening(self, alpha: np.ndarray, clusters: Clusters) -> Whitening | None:
        assert self.given is not None
        return whitening.from_pairs(self.given @ self.weights(alpha), clusters)


class FixedPairs(UserDefined):
    name, title = "fixed", "Fixed"

    def size(self, clusters: Clusters) -> int:
        return 0

    def estimate(self, moments: Moments, alpha: np.ndarray) -> np.ndarray:
        return alpha

    def weights(self, alpha: np.ndarray) -> np.ndarray:
        return np.ones(1)


STRUCTURES: dict[str, type[Structure]] = {
    "independence": Structure,
    "exchangeable": Exchangeable,
    "ar1": Ar1,
    "AR-M": Autoregressive,
    "stationary": Stationary,
    "stat_M_dep": Stationary,
    "non_stat_M_dep": NonStationary,
    "unstructured": Unstructured,
    "fixed": Fixed,
    "userdefined": UserDefined,
    "nested": Nested,
}


def structure(corstr: str, Mv: int = 1, *, R: object = None, zcor: object = None) -> Structure:
    """Look up a structure by gee's or geepack's name or, as in R, by the start of one."""
    if isinstance(corstr, str) and corstr not in STRUCTURES:
        matches = [name for name in STRUCTURES if name.startswith(corstr)]
        # "n" is R's non_stat_M_dep, since R has no nested.
        corstr = matches[0] if len(matches) == 1 or corstr == "n" else corstr
    kind = STRUCTURES[choose("working correlation", corstr, STRUCTURES)]
    whole("Mv", Mv)
    if R is not None and (kind is not Fixed or zcor is not None):
        raise DataError("R is used only with corstr='fixed', and in place of zcor.")
    if kind is Fixed and R is not None:
        return Fixed(given=_correlation_matrix(R))
    if kind is Fixed or kind is UserDefined:
        if zcor is None:
            needed = "R, a correlation matrix, or zcor" if kind is Fixed else "zcor"
            raise DataError(f"corstr={corstr!r} needs {needed}, with a row for each pair of rows.")
        given = finite_matrix(zcor, "zcor")
        if kind is Fixed and given.shape[1] != 1:
            raise DataError("With corstr='fixed', zcor is a vector. Give a whole matrix as R.")
        if kind is Fixed:
            return FixedPairs(given=given)
        return UserDefined(given=given, names=tuple(map(str, getattr(zcor, "columns", ()))))
    if zcor is not None:
        raise DataError("zcor is used only with corstr='userdefined' or corstr='fixed'.")
    if Mv != 1 and (kind is Ar1 or corstr == "stationary"):
        spelling = "AR-M" if kind is Ar1 else "stat_M_dep"
        raise DataError(f"corstr={corstr!r} takes no Mv. Use corstr={spelling!r} with Mv={Mv}.")
    if kind is Autoregressive and Mv == 1:
        return Ar1()
    return kind(int(Mv) if kind.takes_order and corstr != "stationary" else None)


def _toeplitz(lags: np.ndarray) -> np.ndarray:
    """Return the correlation matrix with these lags, as windows that slide along one row."""
    size, row = len(lags) + 1, np.concatenate([lags[::-1], [1.0], lags])
    return np.ndarray((size, size), float, row, 8 * len(lags), (-8, 8)).copy()


def finite_matrix(values: object, name: str) -> np.ndarray:
    matrix = numeric_array(values, name)
    if matrix.ndim not in (1, 2) or not matrix.size or not np.isfinite(matrix).all():
        raise DataError(f"{name} must be a vector or matrix without missing or infinite values.")
    return matrix.reshape(len(matrix), -1)


def _correlation_matrix(values: object) -> np.ndarray:
    matrix = finite_matrix(values, "R")
    if matrix.shape[0] != matrix.shape[1] or not np.allclose(matrix, matrix.T, rtol=0, atol=1e-8):
        raise DataError("R must be a square, symmetric matrix.")
    if not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-8):
        raise DataError("R must be a correlation matrix, with ones on its diagonal.")
    return matrix
