"""Find where a test statistic first reaches a cutoff, or why it never does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pygeesel.errors import FitError

_MOST_DOUBLINGS = 200
_FLAT = 1e-7  # Of the cutoff, per doubling of the distance.
_PRECISION = 1e-10  # Of the first step, which is about a standard error or two.


class Limit(NamedTuple):
    """One end of an interval, with the reason if the statistic does not meet the cutoff there."""

    value: float
    reason: str = ""


def find_limit(
    statistic: Callable[[float], float], cutoff: float, inside: float, step: float, exists: bool
) -> Limit:
    """Walk from ``inside``, where the statistic is 0, in steps that double, and close in.

    If the end is known to exist, a flat stretch is no reason to stop.
    """
    from scipy.optimize import brentq

    known = {0.0: 0.0}

    def along(distance: float) -> float:
        if distance not in known:
            known[distance] = statistic(inside + distance * step)
        return known[distance]

    near, far, rise, flat = 0.0, 1.0, 0.0, 0
    while along(far) < cutoff:
        previous, rise = rise, along(far) - along(near)
        # Rises that shrink this fast add up to at most three times the last one.
        fading = rise <= max(0.75 * previous, _FLAT * cutoff) and along(far) + 10 * rise < cutoff
        flat = flat + 1 if fading and far >= 8 else 0
        if flat == 3 and not exists:
            return Limit(
                float(np.copysign(np.inf, step)),
                f"the statistic stops rising short of its cutoff of {cutoff:.3g}, "
                "so it rules out no value on that side",
            )
        if far > 2.0**_MOST_DOUBLINGS:
            raise FitError("No end of the interval was reached. Use a lower level.")
        near, far = far, 2 * far
    while not np.isfinite(along(far)):
        if far - near < _PRECISION * max(far, 1):
            reason = "beyond it some mean would be out of range, whatever the other coefficients"
            return Limit(float(inside + near * step), reason)
        middle = (near + far) / 2
        near, far = (middle, far) if along(middle) < cutoff else (near, middle)
    # The root of the statistic is nearly straight, so this takes few steps.
    distance = brentq(lambda d: np.sqrt(along(d)) - np.sqrt(cutoff), near, far, xtol=_PRECISION)
    return Limit(float(inside + distance * step))
