"""Shorten scoring steps that swing about the solution without closing in.

Scoring leaves out the curvature that the residuals add. That can be large where a response lies
outside the link's range, as the pseudo-values of survival analysis do.
"""

import numpy as np

from pygeesel.algebra.spans import through_root
from pygeesel.arrays import Floats
from pygeesel.families import Family
from pygeesel.families.links import UNIT_INTERVAL_LINKS
from pygeesel.marginal.problem import Equations

_SWING = 0.7  # The share of a step that the next takes back.


def is_prone(family: Family) -> bool:
    """Tell whether the family allows responses that its link cannot reach."""
    return family.variance.name == "constant" and family.link.name in UNIT_INTERVAL_LINKS


class Damping:
    """The share of each step that one iteration takes."""

    def __init__(self, family: Family) -> None:
        self._applies, self._share = is_prone(family), 1.0
        self._last: Floats | None = None

    def step(self, equations: Equations) -> Floats:
        """Return the step to take."""
        if not self._applies:
            return equations.step
        if self._last is not None:
            both = np.column_stack([self._last, equations.step])
            last, now = through_root(equations.root, both).T
            if (back := -(last @ now)) > _SWING * (last @ last) and back < 10 * (last @ last):
                self._share /= 1 + back / (last @ last)
        self._last = equations.step
        return self._share * equations.step
