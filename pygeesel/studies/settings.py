"""Check a study's arguments, and cross those given as lists into a grid of settings."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from pygeesel.errors import DataError

MAX_SETTINGS = 100_000


def listed(name: str, value: object) -> list[Any]:
    """One value or several, as a list of plain Python values."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return [value]
    values = list(itertools.islice(value, MAX_SETTINGS + 1))
    if not values:
        raise DataError(f"{name} is empty. Give one value, or a list of values.")
    if isinstance(value, Set):  # The order of a set of strings changes from run to run.
        values.sort(key=repr)
    return [item.item() if isinstance(item, np.generic) else item for item in values]


def grid(**settings: object) -> list[dict[str, Any]]:
    """Every combination of the settings, the last varying fastest."""
    axes = [listed(name, value) for name, value in settings.items()]
    if math.prod(len(axis) for axis in axes) > MAX_SETTINGS:
        raise DataError(
            f"The lists make more than {MAX_SETTINGS:,} settings. Shorten them, or split the study."
        )
    return [dict(zip(settings, values, strict=True)) for values in itertools.product(*axes)]


def real(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """``value`` as a float, which must lie strictly between the bounds.

    It is rounded to 12 digits, so that ``0.1 + 0.2`` and ``0.3`` are one setting.
    """
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(f"{float(value):.12g}") + 0.0  # Adding zero turns -0.0 into 0.0.
        if above < number < below:
            return number
    bounds = [f" above {above:g}"] * (above > -math.inf) + [f" below {below:g}"] * (
        below < math.inf
    )
    raise DataError(f"{name} must be a finite number{' and'.join(bounds)}, not {value!r}.")
