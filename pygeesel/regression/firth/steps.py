"""Lengthen or shorten scoring steps, which leave out how the leverages move with the estimates."""

from typing import Any

import numpy as np

from pygeesel.algebra.columns import times
from pygeesel.arrays import Floats

_MEMORY = 5
_SLOW = 0.05  # The ratio of successive steps, below which scoring needs no help.
_LONGEST = 3.0  # On the scale of the link.


class Mixing:
    """Anderson's (1965) acceleration of an iteration on the coefficients of ``x``."""

    def __init__(self, x: Any) -> None:
        self._x, self._size = x, np.inf
        self._past: list[tuple[Floats, Floats]] = []

    def forget(self) -> None:
        del self._past[:-1]

    def step(self, beta: Floats, step: Floats, size: float, root_weights: Floats) -> Floats | None:
        """Return a better step than ``step``, whose length is ``size``; or None to take that."""
        self._past = [*self._past[-min(_MEMORY, len(beta)) :], (beta, step)]
        is_slow, self._size = size > _SLOW * self._size, size
        if not is_slow or len(self._past) < 2:
            return None
        moves, changes = (np.diff(each, axis=0) for each in zip(*self._past, strict=True))
        # Lengths are those of the weighted predictor, so the columns' units play no part.
        rows = np.array([times(self._x, each) * root_weights for each in (*changes, step)])
        gram = np.einsum("in,jn->ij", rows, rows)
        norms = np.sqrt(gram.diagonal()[:-1])
        if not (norms.all() and np.isfinite(gram).all()):
            return None
        scaled = gram[:-1, :-1] / norms / norms[:, None]
        shares = np.linalg.lstsq(scaled, gram[-1, :-1] / norms, rcond=1e-10)[0] / norms
        mixed = step - shares @ (moves + changes)
        # A step against the score would lead to a saddle point.
        is_uphill = np.sum(times(self._x, mixed) * root_weights * rows[-1]) > 0
        return np.asarray(mixed) if is_uphill else None


def within_reach(x: Any, step: Floats, eta: Floats) -> Floats:
    """Cut a step that would leap to where the weights vanish."""
    leap = np.max(np.abs(times(x, step)) / (_LONGEST + np.abs(eta) / 2))
    return step / leap if leap > 1 else step
