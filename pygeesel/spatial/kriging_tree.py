"""A tree of the sites, so that kriging sees those nearby one by one and the others in pools.

Every site thus informs every prediction, and no matrix has more than a few hundred rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Indices

MOST_EXACT = 400  # Up to so many sites, none is pooled.
_TILE_SITES = 128
_POOLS = 160


class Tile(NamedTuple):
    """Neighbouring ``sites``, and ``nodes`` that hold each site of the survey once.

    ``nodes[own]`` are the tile's sites. The nodes before those hold the sites of earlier tiles.
    """

    sites: Indices
    nodes: Indices
    own: slice


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes are numbered from the root down, and ``levels`` lists those that have children."""

    children: Indices
    levels: list[Indices]
    leaf_of_site: Indices

    def sums(self, by_site: Floats, by_node: Floats | None = None) -> Floats:
        """Sum over each node's sites, with ``by_node`` added at every fork on the way up."""
        totals = np.zeros((len(self.children), *by_site.shape[1:]))
        totals[self.leaf_of_site] = by_site
        for forks in reversed(self.levels):
            left, right = self.children[forks].T
            totals[forks] = totals[left] + totals[right]
            if by_node is not None:
                totals[forks] += by_node[forks]
        return totals

    def means(self, by_site: Floats, weights: Floats) -> Floats:
        """Return the weighted means of columns over each node's sites."""
        means = self.sums(weights[:, None] * by_site) / self.sums(weights)[:, None]
        means[self.leaf_of_site] = by_site
        return means

    def spreads(self, centres: Floats, weights: Floats) -> Floats:
        """Return the weighted mean squared distance of each node's sites from its centre."""
        totals, (left, right) = self.sums(weights), self.children.T
        gaps = np.square(centres[left] - centres[right]).sum(axis=1)
        return self.sums(0 * weights, gaps * totals[left] * totals[right] / totals) / totals


def partition(points: Floats) -> tuple[Tree, list[Tile]]:
    """Build the tree of distinct points, and cut it into tiles."""
    tree, order, spans = _grow(points)
    if len(points) <= MOST_EXACT:
        return tree, [Tile(order, tree.leaf_of_site[order], slice(0, len(points)))]
    ones, sizes = np.ones(len(points)), spans[:, 1] - spans[:, 0]
    centres = tree.means(points, ones)
    radii = np.sqrt(tree.spreads(centres, ones))
    below_large = tree.children[sizes > _TILE_SITES].ravel()
    tops = below_large[sizes[below_large] <= _TILE_SITES]
    tiles = []
    for top in tops[np.argsort(spans[tops, 0])]:
        sites = order[slice(*spans[top])]
        pools = _refine(tree, _siblings(tree, spans, top), centres, radii, points[sites])
        pools = pools[np.argsort(spans[pools, 0])]
        first = int(np.searchsorted(spans[pools, 0], spans[top, 0]))
        nodes = np.concatenate([pools[:first], tree.leaf_of_site[sites], pools[first:]])
        tiles.append(Tile(sites, nodes, slice(first, first + len(sites))))
    return tree, tiles


def _grow(points: Floats) -> tuple[Tree, Indices, Indices]:
    """Return the tree, the sites in its order, and the span of that order under each node."""
    from scipy.spatial import cKDTree

    # Cuts at the midpoint tend to pass between villages, where the median would split them.
    source = cKDTree(points, leafsize=1, balanced_tree=False)
    level: list[Any] = [source.tree]
    spans: list[tuple[int, int]] = []
    levels = []
    while level:
        forks = [place for place, node in enumerate(level) if node.split_dim >= 0]
        levels.append(len(spans) + np.array(forks, dtype=np.intp))
        spans += [(node.start_idx, node.end_idx) for node in level]
        level = [child for place in forks for child in (level[place].lesser, level[place].greater)]
    children = np.zeros((len(spans), 2), dtype=np.intp)
    children[np.concatenate(levels)] = np.arange(1, len(spans)).reshape(-1, 2)
    bounds, leaves = np.array(spans, dtype=np.intp), np.flatnonzero(children[:, 0] == 0)
    leaf_of_site = np.empty(len(points), dtype=np.intp)
    leaf_of_site[source.indices[bounds[leaves, 0]]] = leaves
    return Tree(children, levels, leaf_of_site), source.indices, bounds


def _siblings(tree: Tree, spans: Indices, target: int) -> Indices:
    """Return the fewest nodes that hold all the sites outside ``target``."""
    node, others = 0, []
    while node != target:
        left, right = tree.children[node]
        node, other = (left, right) if spans[target, 0] < spans[left, 1] else (right, left)
        others.append(other)
    return np.array(others, dtype=np.intp)


def _refine(tree: Tree, pools: Indices, centres: Floats, radii: Floats, own: Floats) -> Indices:
    """Split the pools that look widest from the tile, until there are enough."""
    from scipy.spatial.distance import cdist

    while len(pools) < _POOLS:
        gaps = cdist(centres[pools], own).min(axis=1)
        angles = radii[pools] / (gaps + radii[pools] + np.finfo(float).tiny)
        if not angles.any():
            break
        widest = np.argsort(-angles, kind="stable")[: 1 + len(pools) // 8]
        widest = widest[angles[widest] > 0]
        pools = np.concatenate([np.delete(pools, widest), tree.children[pools[widest]].ravel()])
    return pools
