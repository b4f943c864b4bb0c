"""The estimating equations of a GEE with a large factor.

Where each cluster lies in one level, the information has a block for each, and is factored so.
Where clusters span levels it has no such form. Conjugate gradients then find each step, and the
dense factor waits until a covariance is asked for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pygeesel.algebra.bordered import ABSENT, Bordered, Packing, members_of
from pygeesel.algebra.compressed import NO_LEVEL, Compressed, Deferred
from pygeesel.algebra.conditioning import Change
from pygeesel.algebra.cross_products import UNCORRELATED, Products, is_crossed
from pygeesel.algebra.normal import Solved
from pygeesel.arrays import Floats
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.equations import Equations, singular
from pygeesel.marginal.whitening import Whitening
from pygeesel.runtime import serial_blas

_FEW_LEVELS = 400  # The dense information of these costs less than conjugate gradients.
_MOST_ROUNDS = 300
# A step may err by this much of a standard error, or of its own length: the next step mends that.
_ACCURACY, _RELATIVE_ACCURACY = 1e-10, 1e-8
_WATCHED = slice(None, None, 17)  # The rows whose slopes tell that a guide is out of date.

Sums = Callable[[Change | None], Bordered]


class _Guide(NamedTuple):
    """The solution under independence at some ``slope``, which preconditions the others."""

    solved: Solved
    slope: Floats


class CompressedRows:
    """The passes over a compressed design."""

    def __init__(self, x: Compressed, clusters: Clusters) -> None:
        self.x, self.clusters = x, clusters
        self._changed: tuple[Change | None, Compressed] = (None, x)
        self._guide: _Guide | None = None

    @cached_property
    def is_crossed(self) -> bool:
        return is_crossed(self.x, self.clusters.starts)

    @property
    def iterates(self) -> bool:
        return self.is_crossed and int(np.sum(self.x.levels != NO_LEVEL)) > _FEW_LEVELS

    def products(self, evaluated: Floats, working: Any, change: Change | None = None) -> Products:
        known, x = self._changed
        if change is None:
            x = self.x
        elif change is not known:
            self._changed = change, (x := change.compressed(self.x))
        clusters = self.clusters
        return Products(x, evaluated[1], evaluated[2], clusters.starts, clusters.largest, working)

    def sums(
        self, evaluated: Floats, working: Whitening, change: Change | None, meat: bool, whole: bool
    ) -> list[Bordered]:
        """Return the Gram matrix and any meat, by levels unless they are wanted ``whole``."""
        products = self.products(evaluated, working, change)
        packing = Packing.of(products.x, by_levels=not (whole or self.is_crossed))
        return [packing.unpack(sums) for sums in products.packed(packing, meat)]

    def rotated(self, root: Compressed, whiten: Callable[[Floats], Floats]) -> Compressed:
        """Return the design times a root with levels, with its rows mixed by ``whiten``.

        A cluster lies in one level, so the first columns of all levels can share a dense column,
        and so on.
        """
        from scipy.sparse import csr_array

        basis, members = self.x @ root, members_of(root.levels)
        (n, k), entries, owners = basis.dense.shape, basis.sparse.tocoo(), self.clusters.owners
        level, rank = np.nonzero(members != ABSENT)
        columns = np.zeros((n, k + members.shape[1]), order="F")
        columns[:, :k], columns[entries.row, k + rank[entries.col]] = basis.dense, entries.data
        own = np.full((self.clusters.count, members.shape[1]), ABSENT)
        own[owners[entries.row]] = members[level[entries.col]]
        columns, is_there = whiten(columns), (places := own[owners]) != ABSENT
        starts = np.append(0, np.cumsum(is_there.sum(axis=1)))
        sparse = csr_array((columns[:, k:][is_there], places[is_there], starts), entries.shape)
        return Compressed(columns[:, :k], sparse, root.order, root.levels)

    def iterated(
        self,
        evaluated: Floats,
        working: Whitening,
        meat: bool,
        solve: Callable[[Sums], Solved | None],
    ) -> Equations:
        """Return the equations of clusters that span levels. ``solve`` conditions and factors."""
        guide, slope = self._guide, evaluated[1, _WATCHED]
        if guide is None or (np.abs(slope - guide.slope) > np.abs(guide.slope) / 3).any():
            found = solve(lambda change: self.products(evaluated, UNCORRELATED, change).gram())
            if found is None:
                raise singular()
            guide = self._guide = _Guide(found, slope.copy())
        solved = guide.solved
        products = self.products(evaluated, working, solved.change)
        if not meat:  # The solver goes on to overwrite the slopes, from which the root is made.
            products = replace(products, slope=products.slope.copy())
        packing = Packing.of(products.x)._replace(band=0)
        gram, score, form = packing.unpack(products.packed(packing)[0]).without_last()
        exact = _Exact(products, solved.change, meat)
        root = Deferred(len(score), partial(exact.part, 0), solved.root)
        spread = form / len(self.x)
        step = _conjugate_gradients(products, gram, score, solved.new_root, spread)
        size = np.sqrt(abs(step @ score)) if step is not None else np.inf
        if step is None:
            step = root @ exact.parts[2]
        elif solved.change is not None:
            step = solved.change.old(step)
        middle = Deferred(len(score), partial(exact.part, 1)) if meat else None
        return Equations(root, step, solved.squares, form, middle, score_size=float(size))


def _conjugate_gradients(
    products: Products, gram: Bordered, score: Floats, root: Any, spread: float
) -> Floats | None:
    """``gram`` lacks the products among the factor's columns, which a pass supplies each time."""
    places, is_level = products.x.sparse_places, products.x.levels != NO_LEVEL
    step, left, direction, before = np.zeros_like(score), score.copy(), 0.0, 1.0
    enough = _ACCURACY**2 * spread
    for turn in range(_MOST_ROUNDS):
        effects = left @ root
        size = effects @ effects
        enough = enough if turn else max(min(enough, 1e-4 * size), _RELATIVE_ACCURACY**2 * size)
        if size <= enough:
            return step
        direction, before = root @ effects + size / before * direction, size
        moved = gram @ direction
        moved[places] += products.times(direction[places] * is_level) * is_level
        length = size / (direction @ moved)
        step += length * direction
        left -= length * moved
    return None


class _Exact:
    """The dense root, rotated meat and rotated score, worked in place since they are so large."""

    def __init__(self, products: Products, change: Change | None, meat: bool) -> None:
        self._products, self._change, self._meat = products, change, meat

    def part(self, which: int) -> Any:
        return self.parts[which]

    @cached_property
    def parts(self) -> tuple[Floats, Floats | None, Floats]:
        x = self._products.x
        p, k = x.shape[1], x.dense.shape[1]
        packed = self._products.packed(Packing.of(x, by_levels=False), self._meat)
        whole = packed[0].reshape(p + 1, p + 1)
        score = np.append(whole[k, :k], whole[k + 1 :, k])
        upper, *meats = (_without(sums, p, k) for sums in packed)
        with serial_blas():
            upper, failed = lapack.dpotrf(upper, overwrite_a=True)
            if failed:
                raise singular()
            meat = _mirror(lapack.dsygst(meats[0], upper, overwrite_a=True)[0]) if meats else None
            root = lapack.dtrtri(upper, overwrite_c=True)[0]
            score = score @ root
        stored = np.argsort(x.order)
        for first in range(0, p, 256):
            part = root[stored, first : first + 256]
            root[:, first : first + 256] = part if self._change is None else self._change.old(part)
        return root, meat, score


def _without(sums: Floats, p: int, residual: int) -> Floats:
    """Close up the residual's row and column, and return an upper triangle in the same memory."""
    kept = np.delete(np.arange(p + 1), residual)
    for row, source in enumerate(kept):
        sums[row * p : (row + 1) * p] = sums[source * (p + 1) + kept]
    return sums[: p * p].reshape(p, p).T


def _mirror(upper: Floats) -> Floats:
    for first in range(0, len(upper), 256):
        rows = slice(first, first + 256)
        upper[rows, :first] = upper[:first, rows].T
        upper[rows, rows] = np.triu(upper[rows, rows]) + np.triu(upper[rows, rows], 1).T
    return upper
