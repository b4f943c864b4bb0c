"""Checks on what users pass to the simulators."""

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.arguments import whole
from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.runtime import require_memory

LARGEST_COUNT = 1e15  # Doubles hold every whole number up to nine times this.
_ROUNDING = 1e-8
_CELLS_PER_BLOCK = 1 << 18


def as_size(size: object, width: int, name: str = "size") -> int:
    """Return a number of draws, each of ``width`` responses, that fits in memory."""
    count = whole(name, size, 0)
    require_memory(
        24 * min(count, 10**30) * width,
        f"{name}={count:,} draws of {width:,} responses",
        "Draw them in batches, passing one numpy.random.Generator as the seed of all.",
    )
    return count


def as_numbers(values: ArrayLike, name: str) -> Floats:
    """Return an array of floats, in which a masked value is NaN."""
    try:
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "SUMm":
            raise TypeError(f"got {np.asarray(values).dtype}")
        if np.ma.isMaskedArray(values):
            values = np.ma.asarray(values, dtype=np.float64).filled(np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must hold real numbers, none of them missing ({error}).") from None


def require(ok: ArrayLike, values: Floats, name: str, rule: str, first_row: int = 0) -> None:
    """Raise a DataError that names the first of ``values`` to break the rule."""
    if np.all(ok):
        return
    at = np.unravel_index(np.argmin(ok), values.shape)
    cell = [int(k) + (first_row if axis == 0 else 0) for axis, k in enumerate(at)]
    found = "missing" if np.isnan(values[at]) else f"{values[at]:.10g}"
    raise DataError(f"{name} must {rule}, but {name}{cell or ''} is {found}.")


def as_means(values: ArrayLike, name: str, low: float, high: float) -> Floats:
    """Return one cluster's means, or a matrix with a row for each cluster."""
    means = np.atleast_1d(as_numbers(values, name))
    if means.ndim > 2 or means.size == 0:
        raise DataError(
            f"{name} must hold a value for each response, or a row of them for each cluster, "
            f"not shape {means.shape}."
        )
    rule = "be finite" if np.isinf(low) else f"lie in [{low:g}, {high:g}]"
    require(np.isfinite(means) & (means >= low) & (means <= high), means, name, rule)
    return means + 0.0


def per_response(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    """Return a parameter that is given once for all responses, or for each."""
    numbers = as_numbers(values, name)
    if numbers.shape not in ((), (1,), shape[-1:], shape):
        raise DataError(
            f"{name} must be one number, or one for each response: shape {shape}, "
            f"not {numbers.shape}."
        )
    return numbers


def as_trials(values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Return whole numbers of trials, one for each response."""
    trials = per_response(values, "trials", shape)
    is_count = (trials >= 0) & (trials <= LARGEST_COUNT) & (trials == np.floor(trials))
    require(is_count, trials, "trials", f"be whole numbers from 0 to {LARGEST_COUNT:g}")
    return np.broadcast_to(trials, shape)


def require_same_order(means: object, **others: object) -> None:
    """Refuse pandas arguments for which pairing by label and by position would disagree."""
    first: list[object] | None = None
    for name, value in {"the means": means, **others}.items():
        axes = getattr(value, "axes", [])
        for axis in axes if name in ("corr", "odds_ratio") else axes[-1:]:
            labels = axis.tolist()
            if first is None:
                first = labels
            elif labels != first and set(labels) == set(first):
                raise DataError(
                    f"{name} has the labels of the responses in another order. Pair them by "
                    "label with .reindex(), or by position with .to_numpy()."
                )


def as_association(values: ArrayLike, name: str, order: int) -> Floats:
    """Return ``corr`` or ``odds_ratio``: one number for all pairs, or a symmetric matrix."""
    matrix = as_numbers(values, name)
    is_correlation = name == "corr"
    low, high = (-1 - _ROUNDING, 1 + _ROUNDING) if is_correlation else (0, np.inf)
    rule = "lie in [-1, 1]" if is_correlation else "be zero or more (it is not a log odds ratio)"
    if matrix.ndim == 0:
        require((matrix >= low) & (matrix <= high), matrix, name, rule)
        return matrix
    if matrix.shape != (order, order):
        raise DataError(
            f"{name} must be one number for all pairs, or a {order} x {order} matrix for the "
            f"{order} responses, not shape {matrix.shape}."
        )
    step = max(1, _CELLS_PER_BLOCK // order)
    for start in range(0, order, step):
        block, mirror = matrix[start : start + step], matrix[:, start : start + step].T
        # A response has no odds ratio with itself, so that diagonal may hold anything.
        diagonal = np.eye(len(block), order, start, dtype=bool)
        if is_correlation:
            unit = ~diagonal | (np.abs(block - 1) <= _ROUNDING)
            require(unit, block, name, "have ones on its diagonal, unlike a covariance", start)
        require(diagonal | ((block >= low) & (block <= high)), block, name, rule, start)
        equal = np.isclose(block, mirror, rtol=_ROUNDING, atol=_ROUNDING * is_correlation)
        if (differs := ~(diagonal | equal | np.isnan(mirror))).any():
            i, j = np.argwhere(differs)[0] + (start, 0)
            raise DataError(
                f"{name} must be symmetric, but {name}[{i}, {j}] is {matrix[i, j]:.10g} and "
                f"{name}[{j}, {i}] is {matrix[j, i]:.10g}. Fill in both triangles."
            )
    return matrix
