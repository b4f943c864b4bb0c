"""The latent field behind a survey: fitted to the counts, and predicted at other places."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.runtime import run_chunks, serial_blas
from pygeesel.spatial.kriging_covariance import MaternLadder, Pools
from pygeesel.spatial.kriging_readings import Readings, probits, read_sites, site_means
from pygeesel.spatial.kriging_tree import Tile, partition
from pygeesel.spatial.kriging_variances import newton_step
from pygeesel.spatial.survey import Survey

_FIRST_VARIANCE = 0.25
_MOST_ROUNDS = 200
_TOLERANCE = 2e-3  # In log variances, and in standard deviations of the field at a site.
_MOST_TILES = 40  # That estimate the variances: about 3,000 sites.
_VAGUE = 0.1  # The prior precision of a standardised coefficient, in the restricted likelihood.
# Of the survey's extent, and of the way to the next site. They forgive what merge_sites does.
_SAME_PLACE, _OWN_GROUND = 1e-4, 0.1
_BLOCK_CELLS = 32_768  # A block's covariances stay in the cache.


class Local(NamedTuple):
    """The field's mean and variance at some places, were its parameters known.

    Attributes
    ----------
    wobble
        The standard error of ``variance``.
    borrowed
        The mean falls by ``borrowed @ change`` when the coefficients change.
    gap
        The chord to the nearest site.
    """

    mean: Floats
    variance: Floats
    wobble: Floats
    borrowed: Floats
    gap: Floats


@dataclass(frozen=True, eq=False)
class Field:
    """``points`` are the sites, embedded. ``variances`` are the nugget and then the rungs'.

    ``wobble`` is the relative standard error of their sum.
    """

    points: Floats
    tiles: list[Tile]
    pools: Pools
    variances: Floats
    wobble: float
    converged: bool

    @property
    def stretch(self) -> float:
        """The factor from a marginal probit to the local one where the field is zero."""
        return float(np.sqrt(1 + self.variances.sum()))

    def at(self, points: Floats) -> Local:
        """Predict at embedded points, each from the tile of its nearest site."""
        from scipy.spatial import KDTree

        tree: Any = KDTree(self.points)
        gaps, nearest = tree.query(points)
        surveyed = gaps <= _SAME_PLACE * np.linalg.norm(np.ptp(self.points, axis=0))
        apart = tree.query(self.points[nearest[surveyed]], k=2)[0][:, 1]
        surveyed[surveyed] = gaps[surveyed] <= _OWN_GROUND * apart
        tile_of, place_of = np.empty((2, len(self.points)), dtype=np.intp)
        for number, tile in enumerate(self.tiles):
            tile_of[tile.sites] = number
            place_of[tile.sites] = np.arange(tile.own.start, tile.own.stop)
        places = np.where(surveyed, place_of[nearest], -1)
        table = np.empty((len(points), 2 + self.pools.columns.shape[1]))
        with serial_blas():
            for number, rows in _groups(tile_of[nearest]):
                table[rows] = self._from_tile(self.tiles[number], points[rows], places[rows])
        variance, from_noise, mean = table[:, :3].T
        # If all the variances grow by 1%, so does the kriging variance, but for the noise's part.
        wobble = self.wobble * (variance - from_noise)
        return Local(mean, np.maximum(variance, 0), wobble, table[:, 3:], np.asarray(gaps))

    def _from_tile(self, tile: Tile, points: Floats, places: Indices) -> Floats:
        """Return the variance, the noise's part of it, and the kriged columns.

        ``places`` gives a surveyed point's position among the tile's nodes, and is -1 otherwise.
        """
        pools, nodes, variances = self.pools, tile.nodes, self.variances
        whitener, columns = pools.whitener(nodes, variances), pools.columns[nodes]
        inverse, size = whitener.T @ whitener, 1 + _BLOCK_CELLS // len(nodes)
        table = np.empty((len(points), 2 + columns.shape[1]))

        def fill(chunk: int) -> None:
            rows = slice(chunk * size, (chunk + 1) * size)
            shared = pools.ladder.covariance(pools.distances(nodes, points[rows]), variances)
            surveyed = np.flatnonzero(places[rows] >= 0)
            shared[surveyed, places[rows][surveyed]] += variances[0]
            weights = shared @ inverse
            table[rows, 0] = variances.sum() - np.einsum("ij,ij->i", weights, shared)
            table[rows, 1] = np.square(weights) @ pools.noise[nodes]
            table[rows, 2:] = weights @ columns

        run_chunks(fill, -(-len(points) // size))
        return table


def fit_field(survey: Survey, eta: Floats, x: Floats) -> Field:
    """Fit the field about the groups' marginal logits ``eta``, whose design is ``x``.

    Each round renews the readings, and takes one Newton step in the variances.
    """
    points, (marginal, slope) = survey.sites.embedded, probits(eta)
    ladder = MaternLadder.spanning(survey.sites.extent, float(np.median(survey.sites.nearest)))
    variances = np.full(1 + ladder.rungs, _FIRST_VARIANCE / (1 + ladder.rungs))
    mean, variance = np.zeros(len(points)), np.full(len(points), _FIRST_VARIANCE)
    readings: Readings | None = None
    step, last, pace, change = np.ones(len(variances)), mean, 1.0, np.inf
    with serial_blas():
        tree, tiles = partition(points)
        sample = tiles[:: -(-len(tiles) // _MOST_TILES)]
        for _ in range(_MOST_ROUNDS):
            stretch = np.sqrt(1 + variances.sum())
            fresh, field = read_sites(survey, stretch * marginal, mean, variance)
            readings = fresh if readings is None else readings.towards(fresh, pace)
            local, rates = stretch * marginal + field[survey.site], stretch * slope[:, None]
            moved = np.abs(field - last) * np.sqrt(1 / variance + readings.precision)
            change, last = max(moved.max(), np.abs(step).max()), field
            if change < _TOLERANCE:
                break
            columns, known = site_means(survey, local, rates * survey.x)
            pools = Pools.of(tree, ladder, points, readings, columns)
            known += _VAGUE * np.eye(len(known))
            previous, (step, wobble) = step, newton_step(pools, sample, variances, known)
            # Steps that swing to and fro are shortened.
            swings = step @ previous < -0.5 * previous @ previous
            pace = max(pace / 2, 0.1) if swings else min(1.25 * pace, 1.0)
            variances = variances * np.exp(pace * step)
            mean, variance = _given_others(pools, tiles, variances, len(points))
        assert readings is not None
        pools = Pools.of(tree, ladder, points, readings, site_means(survey, local, rates * x)[0])
    return Field(points, tiles, pools, variances, wobble, bool(change < _TOLERANCE))


def _given_others(pools: Pools, tiles: list[Tile], variances: Floats, size: int) -> Floats:
    """Return the field's mean and variance at each site, given the other sites' readings."""
    moments = np.empty((2, size))

    def fill(number: int) -> None:
        sites, nodes, own = tiles[number]
        whitener, values = pools.whitener(nodes, variances), pools.columns[nodes, 0]
        total = 1 / np.square(whitener[:, own]).sum(axis=0)
        moments[0, sites] = values[own] - total * (whitener @ values @ whitener[:, own])
        moments[1, sites] = np.maximum(total - pools.noise[nodes[own]], variances[0])

    run_chunks(fill, len(tiles))
    return moments


def _groups(labels: Indices) -> Iterator[tuple[int, Indices]]:
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts)[1:], strict=True)
