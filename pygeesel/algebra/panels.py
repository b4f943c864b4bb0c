"""Invert a matrix of thousands of rows in place, a panel of rows at a time.

The panels share out among the threads, and Ctrl-C is seen between them. Use ``serial_blas``.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pygeesel.arrays import Floats, Indices
from pygeesel.runtime import run_chunks

_PANEL = 256
_MOST_DENSITY = 0.05  # Up to this, a product by entries is the quicker.


def panels_of(size: int) -> list[slice]:
    return [slice(at, min(at + _PANEL, size)) for at in range(0, size, _PANEL)]


def _half(panels: list[slice]) -> list[Floats]:
    """Make room for each panel up to the diagonal, in one block that the system will get back."""
    ends = np.cumsum([(own.stop - own.start) * own.stop for own in panels])
    parts = np.split(np.empty(ends[-1]), ends[:-1])
    return [part.reshape(-1, own.stop) for part, own in zip(parts, panels, strict=True)]


def invert_factor(lower: Floats) -> bool:
    """Replace the lower triangle of L L' by the inverse of L; tell whether it is definite.

    Each panel borders the inverse so far, so it meets the matrix's own zeros, without fill.
    """
    from scipy.sparse import csr_array

    panels = panels_of(len(lower))
    is_sparse = np.count_nonzero(lower) < _MOST_DENSITY * lower.size / 2
    transposed = [part.reshape(part.shape[::-1]) for part in _half(panels)] if is_sparse else []

    def project(rows: Any, effects: Floats, k: int) -> None:
        own = panels[k]
        basis = transposed[k] if is_sparse else lower[own, : own.stop].T
        effects[:, own] = rows[:, : own.stop] @ basis

    def extend(new: slice, effects: Floats, k: int) -> None:
        later = slice(panels[k].start, new.start)
        lower[new, panels[k]] = effects[:, later] @ lower[later, panels[k]]

    for done, new in enumerate(panels):
        rows = lower[new, : new.start]
        effects = np.empty(rows.shape)
        if done:
            run_chunks(partial(project, csr_array(rows) if is_sparse else rows, effects), done)
        factor, failed = lapack.dpotrf(lower[new, new] - effects @ effects.T, lower=True)
        if failed:
            return False
        lower[new, new] = inverse = lapack.dtrtri(factor, lower=True)[0]
        if done:
            run_chunks(partial(extend, new, -inverse @ effects), done)
        if is_sparse:
            transposed[done][:] = lower[new, : new.stop].T
    return True


class Inverse:
    """T'T for a lower-triangular T, of which only the lower half is held."""

    def __init__(self, lower: Floats) -> None:
        self._panels = panels = panels_of(len(lower))
        self._parts = _half(panels)

        def fill(k: int) -> None:
            own = panels[k]
            for other in panels[: k + 1]:
                self._parts[k][:, other] = lower[own.start :, own].T @ lower[own.start :, other]

        run_chunks(fill, len(panels))

    def columns(self, wanted: Indices) -> Floats:
        """Return those columns, whose numbers rise."""
        out = np.empty((self._panels[-1].stop, len(wanted)))
        for own, part in zip(self._panels, self._parts, strict=True):
            first, last = wanted.searchsorted([own.start, own.stop])
            out[own, :first] = part[:, wanted[:first]]
            out[: own.stop, first:last] = part[wanted[first:last] - own.start].T
        return out
