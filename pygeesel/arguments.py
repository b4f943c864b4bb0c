"""Checks of the public functions' arguments. Each returns the value in a plain type."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, unknown


def flag(name: str, value: Any, hint: str = "") -> bool:
    """Read True or False. Text such as ``"FALSE"``, which Python takes for true, is refused."""
    if not isinstance(value, Integral | np.bool_):
        raise _refusal(name, "True or False", value, hint)
    return bool(value)


def is_whole(value: Any, least: int) -> bool:
    """Tell whether ``value`` is a whole number of at least ``least``."""
    return _is_number(value) and least <= value < np.inf and value % 1 == 0


def whole(name: str, value: Any, least: int = 1) -> int:
    """Read a whole number."""
    if not is_whole(value, least):
        raise _refusal(name, f"a whole number of at least {least}", value)
    return int(value)


def positive(
    name: str, value: Any, hint: str = "", *, or_zero: bool = False, or_infinite: bool = False
) -> float:
    """Read a positive, finite number."""
    if not _is_number(value) or not (
        0 < value < np.inf or (or_zero and value == 0) or (or_infinite and value == np.inf)
    ):
        raise _refusal(name, f"{'zero or ' * or_zero}a positive number", value, hint)
    return float(value)


def check_level(level: Any) -> float:
    """Read a confidence level."""
    if not _is_number(level) or not 0 < level < 1:
        raise DataError(f"The level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def numeric_array(values: object, name: str) -> Floats:
    """Return a user's argument as floats."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must hold numbers only, in rows of equal length.") from None


def by_label(values: Any, labels: Sequence[str], what: str) -> Any:
    """Put a dict, or a Series with labels, in the order of ``labels``; the others count as 0."""
    if not hasattr(values, "keys"):
        return values
    is_numbered = hasattr(values, "index") and list(values.index) == list(range(len(values)))
    if is_numbered and not {*map(str, values.index)} <= {*labels}:
        return values  # pandas' own numbering says nothing.
    given = {_label(key): value for key, value in values.items()}
    if strangers := [key for key in given if key not in labels]:
        advice = unknown("label", strangers[0], labels)
        raise DataError(f"In {what}: {advice} To go by position, give a plain list.")
    return [given.get(label, 0) for label in labels]


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return " ".join(map(_label, key))
    if isinstance(key, bool | np.bool_):
        return str(key).upper()
    return f"{key:.15g}" if isinstance(key, float) else str(key)


def starting_values(start: Any, names: Sequence[str], argument: str = "start") -> Floats | None:
    """Read starting coefficients: by name if they carry the design's names, else in order."""
    if start is None:
        return None
    if hasattr(start, "keys") and set(start.keys()) == set(names):
        start = [start[name] for name in names]
    values = numeric_array(start, argument).ravel()
    if values.shape != (len(names),) or np.isinf(values).any():
        shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        raise DataError(f"{argument} needs {len(names)} finite numbers, one for each of: {shown}.")
    return np.nan_to_num(values)  # Another fit's coefficients are NaN where aliased.


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _refusal(name: str, wanted: str, value: object, hint: str = "") -> DataError:
    return DataError(f"{name} must be {wanted}, not {repr(value)[:100]}. {hint}".rstrip())
