"""Locations that differ only by rounding, or by the error of repeated fixes on one spot."""

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.spatial.sites import Sites

_SHARES_OF_RADIUS = (1e-4, 1e-6, 1e-8)
_GAP = 10
_SHARE_OF_DMAX = 0.01
_FEWEST_LEFT = 8


def merged_points(sites: Sites, dmax: float | None) -> Floats | None:
    """Move each tight knot of sites to one of them, or return None if there are no knots.

    A knot must be far smaller than the distance between any two that remain. Without such a gap,
    close sites are only the closest of many, as the houses of a village are.
    """
    for share in _SHARES_OF_RADIUS:
        width = min(share * sites.radius, _SHARE_OF_DMAX * (dmax or np.inf))
        if sites.nearest.min() > width:
            break
        knot = _knots(sites.embedded, width)
        firsts = np.unique(knot, return_index=True)[1]
        if len(firsts) < _FEWEST_LEFT:
            continue
        moved = np.linalg.norm(sites.embedded - sites.embedded[firsts[knot]], axis=1).max()
        left = Sites(sites.points[firsts], sites.metric)
        if moved <= min(width, left.nearest.min() / _GAP):
            return left.points[knot]
    return None


def _knots(places: Floats, width: float) -> Integers:
    """Join the points of touching cells, which takes linear time however many share a cell."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    corners = np.floor((places - places.mean(axis=0)) / width)
    cells, cell = np.unique(corners, axis=0, return_inverse=True)
    ends = KDTree(cells).query_pairs(1.5, p=np.inf, output_type="ndarray").T
    touching = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(cells), len(cells)))
    return np.asarray(connected_components(touching, directed=False)[1][cell.ravel()], np.int64)
