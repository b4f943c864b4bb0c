"""Lengthen the scoring steps where the coefficients and the correlation creep along together.

Scoring holds the correlation fixed, so it overstates the curvature. The secants of earlier steps
correct that by the BFGS update (Nocedal and Wright 2006, section 7.2).
"""

import numpy as np

from pygeesel.algebra.spans import through_root
from pygeesel.arrays import Floats
from pygeesel.marginal.problem import Equations

_PLAIN_STEPS = 3
_SLOW = 0.2  # The ratio of a step's length to the one before.
_MEMORY = 25
_LONGEST = 3.0  # In naive standard errors, unless the scoring step itself is longer.


class Secants:
    """The recent coefficients and scores of one iteration."""

    def __init__(self) -> None:
        self._history: list[tuple[Floats, Equations]] = []
        self._is_slow = False
        self._boost = 1.0

    def step(self, beta: Floats, equations: Equations, n_rows: int) -> Floats:
        """Return the step to take from ``beta``."""
        self._history = [*self._history[-_MEMORY:], (beta, equations)]
        if len(self._history) <= _PLAIN_STEPS or not len(beta):
            return equations.step
        if not self._is_slow:
            last, before = (np.abs(each.step).max() for _, each in self._history[:-3:-1])
            self._is_slow = last > _SLOW * before
            if not self._is_slow:
                return equations.step
        # In these coordinates, scoring takes the curvature to be the identity.
        unit = np.sqrt(equations.quadratic_form / n_rows)
        root = equations.root * unit
        places = np.array(
            [through_root(equations.root, at - beta) / unit for at, _ in self._history]
        )
        scores = np.array([_score(each, n_rows) for _, each in self._history]) @ root
        inverse, identity = np.eye(len(beta)), np.eye(len(beta))
        for move, fall in zip(np.diff(places, axis=0), -np.diff(scores, axis=0), strict=True):
            if is_concave := (bend := move @ fall) > 1e-3 * (move @ move):
                turn = identity - np.outer(move, fall) / bend
                inverse = turn @ inverse @ turn.T + np.outer(move, move) / bend
        self._boost = 1.0 if is_concave else 2 * self._boost
        step = self._boost * inverse @ scores[-1]
        longest = max(_LONGEST, float(np.linalg.norm(scores[-1])))
        return np.asarray(root @ step * longest / max(float(np.linalg.norm(step)), longest))


def _score(equations: Equations, n_rows: int) -> Floats:
    rotated = through_root(equations.root, equations.step)
    score = through_root(equations.root, rotated, transposed=True)
    return np.asarray(score * n_rows / equations.quadratic_form)
