"""New responses from a fitted model, with its means, variances and working correlation."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError, warn
from pygeesel.families import Family
from pygeesel.simulate.arguments import as_size
from pygeesel.simulate.clusters import draw_clusters
from pygeesel.simulate.dependence import Dependence, Shift, exchangeable, nested
from pygeesel.simulate.distributions import Normal
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.matching import MATCHES, Moments
from pygeesel.simulate.sampler import require_dense_memory
from pygeesel.simulate.seeds import Seed, as_generator

if TYPE_CHECKING:
    import pandas as pd


class NestedBlocks(NamedTuple):
    """The correlations within and between blocks of a cluster, and each sorted row's block."""

    alpha: Floats
    blocks: Integers


Correlation: TypeAlias = "float | Floats | NestedBlocks | Callable[[int], Floats] | None"

_NOTABLE_SHIFT = 0.005


class Draws(NamedTuple):
    """Responses with a row for each draw, what could not be kept, and the worst correlation."""

    values: Floats
    notes: tuple[str, ...]
    shift: Shift | None


def draw_responses(
    family: Family,
    mu: Floats,
    *,
    nsim: int,
    rng: np.random.Generator,
    weights: Floats | None = None,
    dispersion: float = 1.0,
    y: Floats | None = None,
    starts: Integers | None = None,
    correlation: Correlation = None,
    positions: Integers | None = None,
    latent: bool = False,
) -> Draws:
    """Draw responses of mean ``mu`` and variance ``dispersion V(mu) / weights``. Never warns.

    Rows are sorted by cluster, and cluster k spans ``starts[k]`` to ``starts[k + 1]``.
    ``correlation`` is a number (exchangeable), a matrix indexed by ``positions`` (by default, the
    place in the cluster), ``NestedBlocks``, or a function that gives cluster k's matrix. The
    observed ``y`` tells counts from rates and continuous responses. A row of weight zero comes back
    as NaN.
    """
    mu = np.asarray(mu, dtype=np.float64)
    if not 0 <= dispersion < np.inf:
        raise DataError(
            f"Cannot simulate with a dispersion of {dispersion}. "
            "The model needs more rows than coefficients."
        )
    absent = None
    if weights is not None:
        absent = weights == 0
        y = None if y is None else np.where(absent, 0.0, y)
        weights = np.where(absent, 1.0, weights)
        weights = None if (weights == 1).all() else weights
    match = MATCHES[family.variance.name](Moments(family, mu, weights, max(dispersion, 1e-24), y))
    distribution, notes, shift = match.distribution, match.notes, None
    dependence = None
    if starts is not None and correlation is not None:
        starts = np.asarray(starts, dtype=np.int64)
        latent = latent or isinstance(distribution, Normal)
        dependence = _working_dependence(correlation, starts, positions, latent)
    if starts is not None and dependence is not None and dependence.strongest > 0:
        values, shift = draw_clusters(distribution, dependence, starts, nsim, rng)
    elif (direct := distribution.sample(nsim, rng)) is not None:
        values = direct
    else:
        values = Margins(distribution, None).responses(rng.standard_normal((nsim, len(mu))))
    if match.scale is not None:
        values *= match.scale
    if match.divisor is not None:
        values /= match.divisor
    if match.centre is not None:
        values += match.centre
    if absent is not None:
        values[:, absent] = np.nan
    if shift is not None and shift.largest_shift >= _NOTABLE_SHIFT:
        notes += (
            "No responses with the fitted means have exactly the working correlation, so the "
            f"nearest was used. The largest change is {shift.largest_shift:.3g}, from "
            f"{shift.asked:.3g} to {shift.achieved:.3g}. The means are kept.",
        )
    return Draws(values, notes, shift)


def _working_dependence(
    correlation: float | Floats | NestedBlocks | Callable[[int], Floats],
    starts: Integers,
    positions: Integers | None,
    latent: bool,
) -> Dependence:
    if isinstance(correlation, NestedBlocks):
        within, between = _finite(correlation.alpha).tolist()
        return nested(within, between, correlation.blocks, latent=latent)
    if callable(correlation):
        return Dependence(_by_cluster(correlation, starts), 0.7, latent)
    matrix = _finite(correlation)
    if matrix.ndim == 0:
        return exchangeable(float(matrix), latent=latent)
    visits = positions
    if visits is None:
        visits = np.arange(starts[-1]) - np.repeat(starts[:-1], starts[1:] - starts[:-1])
    strongest = float(np.abs(np.tril(matrix, -1)).max(initial=0))
    return Dependence(
        lambda first, second: matrix[visits[first], visits[second]], strongest, latent
    )


def _finite(correlation: float | Floats) -> Floats:
    matrix = np.asarray(correlation, dtype=np.float64)
    if np.isfinite(matrix).all():
        return matrix
    raise DataError(
        "Cannot simulate from a working correlation that is not finite. Refit the model."
    )


def _by_cluster(
    matrix_of: Callable[[int], Floats], starts: Integers
) -> Callable[[Integers, Integers], Floats]:
    @lru_cache(maxsize=1)
    def matrix(cluster: int) -> Floats:
        require_dense_memory(int(starts[cluster + 1] - starts[cluster]))
        return _finite(matrix_of(cluster))

    def target(first: Integers, second: Integers) -> Floats:
        clusters = np.searchsorted(starts, first, side="right") - 1
        i, j, values = first - starts[clusters], second - starts[clusters], np.empty(len(first))
        for a, b in pairwise([0, *(np.flatnonzero(np.diff(clusters)) + 1).tolist(), len(first)]):
            values[a:b] = matrix(int(clusters[a]))[i[a:b], j[a:b]]
        return values

    return target


def simulate_fit(
    family: Family,
    mu: Floats,
    index: pd.Index,
    *,
    nsim: int,
    seed: Seed,
    order: Integers | None = None,
    weights: Floats | None = None,
    dispersion: float = 1.0,
    y: Floats | None = None,
    starts: Integers | None = None,
    correlation: Correlation = None,
    positions: Integers | None = None,
) -> pd.DataFrame:
    """Do the work of ``fit.simulate()``: check, draw, warn, and label as R's ``simulate`` does.

    ``mu``, ``weights``, ``y`` and ``index`` are in the user's order. Row ``order[j]`` comes j-th
    when sorted by cluster; ``starts`` and ``positions`` refer to that order.
    """
    nsim, rng = as_size(nsim, len(mu), "nsim"), as_generator(seed)
    rows = slice(None) if order is None else order
    draws = draw_responses(
        family,
        np.asarray(mu)[rows],
        nsim=nsim,
        rng=rng,
        weights=None if weights is None else np.asarray(weights, dtype=np.float64)[rows],
        dispersion=dispersion,
        y=None if y is None else np.asarray(y)[rows],
        starts=starts,
        correlation=correlation,
        positions=positions,
    )
    for note in draws.notes:
        warn(note)
    values = np.empty_like(draws.values)
    values[:, rows] = draws.values
    return simulation_frame(values, index)


def simulation_frame(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Return draws, given one to a row, as R's columns ``sim_1``, ``sim_2`` and so on."""
    import pandas as pd

    names = [f"sim_{number + 1}" for number in range(len(values))]
    return pd.DataFrame(values.T, index=index.view(), columns=names, copy=False)
