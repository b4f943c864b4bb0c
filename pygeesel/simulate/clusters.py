"""Responses that are correlated within clusters, with small clusters of one size done together."""

from contextlib import suppress
from functools import cache
from itertools import pairwise

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.runtime import serial_blas
from pygeesel.simulate.dependence import Dependence, Shift, worst
from pygeesel.simulate.distinct import number_rows
from pygeesel.simulate.distributions import Distribution, Normal
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.nearest import NEGLIGIBLE, nearest_roots
from pygeesel.simulate.sampler import Sampler

_ROWS_PER_BLOCK = 1 << 13
_LARGEST_STACKED = 100


def draw_clusters(
    distribution: Distribution,
    dependence: Dependence,
    starts: Integers,
    size: int,
    rng: np.random.Generator,
) -> tuple[Floats, Shift | None]:
    """Return ``size`` draws of all responses, and the largest change made to a correlation.

    Cluster k holds responses ``starts[k]`` up to ``starts[k + 1]``.
    """
    values = rng.standard_normal((size, len(distribution)))
    shift = None
    blocks = [starts]
    if len(distribution) > _ROWS_PER_BLOCK:
        edges = np.searchsorted(starts, np.arange(0, starts[-1], _ROWS_PER_BLOCK))
        blocks = [starts[a : b + 1] for a, b in pairwise(np.unique([*edges, len(starts) - 1]))]
    with serial_blas():
        for block in blocks:
            rows = slice(block[0], block[-1])
            part = dependence.restricted(np.arange(block[0], block[-1]))
            found = _draw_block(distribution.take(rows), part, block - block[0], values[:, rows])
            shift = worst(shift, found and found.moved(int(block[0])))
    return values, shift


def _draw_block(
    distribution: Distribution, dependence: Dependence, starts: Integers, values: Floats
) -> Shift | None:
    """Turn the independent normal ``values`` into responses."""
    margins = Margins(distribution, None if dependence.latent else dependence.strongest)
    sizes = starts[1:] - starts[:-1]
    shift = None
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        if size < 2:
            continue
        rows = starts[:-1][sizes == size, None] + np.arange(size)
        if size <= _LARGEST_STACKED:
            roots, found = _stacked_roots(margins, dependence, rows)
            values[:, rows] = (roots @ values[:, rows].transpose(1, 2, 0)).transpose(2, 0, 1)
            shift = worst(shift, found)
            continue
        for cluster in rows:
            groups = exchangeable_groups(margins, dependence, cluster)
            sampler = Sampler(margins, dependence, cluster, groups=groups, quick=True)
            in_order = cluster if groups is None else cluster[np.argsort(groups, kind="stable")]
            values[:, in_order] = sampler.correlate(values[:, cluster])
            shift = worst(shift, sampler.repair)
    if not isinstance(distribution, Normal):
        values[:] = margins.responses(values)
    return shift


def exchangeable_groups(
    margins: Margins, dependence: Dependence, rows: Integers
) -> Integers | None:
    """Number the sets of responses that can share a row of the latent matrix."""
    if not dependence.is_exchangeable:
        return None
    groups = np.zeros_like(rows) if dependence.latent else number_rows(margins.codes[rows])[0]
    if dependence.blocks is None:
        return groups
    return number_rows(dependence.blocks[rows] * len(rows) + groups)[0]


def _stacked_roots(
    margins: Margins, dependence: Dependence, rows: Integers
) -> tuple[Floats, Shift | None]:
    """Return a root of the latent matrix of each cluster, whose responses are a row of ``rows``."""
    count, size = rows.shape
    i, j = _lower_triangle(size)
    first, second = rows[:, i].ravel(), rows[:, j].ravel()
    latent, shift = dependence.solve(margins, first, second)
    latent = latent.reshape(count, -1)
    if (latent == latent[0]).all():
        latent = latent[:1]
    stack = np.ones((len(latent), size, size))
    stack[:, i, j] = latent
    with suppress(np.linalg.LinAlgError):
        roots = np.asarray(np.linalg.cholesky(stack), dtype=np.float64)
        # Rounding may let a singular matrix through, but only with a small pivot.
        if roots.diagonal(0, 1, 2).min() > 0.01 or np.linalg.eigvalsh(stack).min() > NEGLIGIBLE:
            return roots, shift
    # Repairs are dear, and designs repeat: a fixed random projection finds the equal matrices.
    # Their number sets the rounds, so it is taken in integers, beyond the reach of rounding.
    weights = np.random.default_rng(0).integers(1 << 62, size=len(i))
    repeats, kept = number_rows(np.rint(latent * 2.0**32).astype(np.int64) @ weights)
    rounds = int(np.clip(2e5 / (len(kept) * size**2), 3, 50))
    roots = nearest_roots(stack[kept], rounds=rounds, tolerance=1e-4)[repeats]
    repaired = np.broadcast_to((roots @ roots.transpose(0, 2, 1))[:, i, j], (count, len(i)))
    return roots, dependence.shift(margins, first, second, repaired.ravel())


@cache
def _lower_triangle(size: int) -> tuple[Integers, Integers]:
    return np.tril_indices(size, -1)
