"""Find where a test statistic first reaches a cutoff, or why it never does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pygeesel.errors import FitError

_MOST_STRIDES = 300
_FLAT = 1e-7  # Of the cutoff, per doubling of the distance.
_CROSSED = 1e-4  # In the root of the statistic.


class Limit(NamedTuple):
    """One end of an interval, with the reason if the statistic does not meet the cutoff there."""

    value: float
    reason: str = ""


def find_limit(
    statistic: Callable[[float], float],
    cutoff: float,
    inside: float,
    step: float,
    *,
    may_level_off: bool = False,
    farthest: float = np.inf,
    precision: float = 1e-10,
) -> Limit:
    """Walk from ``inside``, where the statistic is 0, in strides that double, and close in.

    ``farthest`` and ``precision`` count first steps, and an end beyond ``farthest`` is infinite.
    A statistic that is infinite, or jumps, may only have lacked a nearer start: there the stride
    shrinks, and the walk goes on.
    """
    from scipy.optimize import brentq

    known = {0.0: 0.0}

    # The root of the statistic is nearly straight, so closing in on it takes few steps.
    def excess(distance: float) -> float:
        if distance not in known:
            known[distance] = statistic(inside + distance * step)
        return float(np.sqrt(min(known[distance], 1e6 * cutoff)) - np.sqrt(cutoff))

    near, stride, rise, flat = 0.0, 1.0, 0.0, 0
    for _ in range(_MOST_STRIDES):
        far = min(near + stride, farthest)
        if excess(far) < 0:
            previous, rise = rise, known[far] - known[near]
            # Rises that shrink this fast add up to at most three times the last one.
            fading = (
                rise <= max(0.75 * previous, _FLAT * cutoff) and known[far] + 10 * rise < cutoff
            )
            flat = flat + 1 if may_level_off and fading and far >= 8 else 0
            if flat == 3 or far == farthest:
                return Limit(
                    float(np.copysign(np.inf, step)),
                    f"the statistic stops rising short of its cutoff of {cutoff:.3g}, "
                    "so it rules out no value on that side",
                )
            near, stride = far, min(2 * stride, far)
        else:
            if np.isfinite(known[far]):
                distance = brentq(excess, near, far, xtol=precision, disp=False)
                if abs(excess(distance)) < _CROSSED:
                    return Limit(float(inside + distance * step))
            stride, may_level_off = stride / 4, False
            if stride < precision * max(far, 1):
                reason = (
                    "beyond it some mean would be out of range, whatever the other coefficients"
                )
                return Limit(float(inside + near * step), reason)
        known = {near: known[near]}
    raise FitError("No end of the interval was reached. Use a lower level.")
