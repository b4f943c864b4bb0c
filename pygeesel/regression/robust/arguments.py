"""Check the numbers and terms that users pass to the robust likelihood."""

from collections.abc import Iterable, Sequence

import numpy as np

from pygeesel.errors import DataError, listed, unknown


def numbers(name: str, values: object, finite: bool = True) -> np.ndarray:
    """Return ``values`` as floats, none of them missing."""
    try:
        array = np.asarray(values)
        array = array.astype(float) if array.dtype.kind in "iufO" else np.array(np.nan)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if np.any(~np.isfinite(array) if finite else np.isnan(array)):
        kind = "finite numbers" if finite else "numbers"
        raise DataError(f"{name} must hold {kind}, not {repr(values)[:100]}.")
    return array


def strength(k: object) -> float:
    """Return ``k``, the likelihood ratio that bounds a support interval."""
    number = numbers("k", k)
    if number.ndim or not number > 1:
        raise DataError(f"k must be one number above 1, not {k!r}. For a 1/8 interval, give k=8.")
    return float(number)


def term_columns(
    term: object, names: Sequence[str], labels: Sequence[str], aliased: np.ndarray
) -> list[int]:
    """Return the columns of a coefficient, a term, or a list of them.

    ``labels`` gives each column's term. A term stands for those of its columns that are estimable.
    """
    wanted = list(term) if isinstance(term, Iterable) and not isinstance(term, str) else [term]
    estimable = [name for name, lost in zip(names, aliased, strict=True) if not lost]
    if not wanted or not all(isinstance(item, str) for item in wanted):
        raise DataError(
            f"term must name a coefficient or a term, or be a list of such names, not {term!r}. "
            f"The coefficients are {listed(estimable, 20)}."
        )
    columns: list[int] = []
    for item in map(str, wanted):
        found = _matches(item, names) or _matches(item, labels)
        if not found:
            raise DataError(unknown("term", item, dict.fromkeys([*names, *labels])))
        if item in names and len(found) > 1:
            raise DataError(f"Several coefficients are named {item!r}. Rename a variable or level.")
        if aliased[found].all():
            raise DataError(
                f"{item!r} is aliased with other columns, so it has no estimate. Drop one of the "
                f"collinear terms and refit, or choose from {listed(estimable, 20)}."
            )
        columns += [j for j in found if not aliased[j]]
    return list(dict.fromkeys(columns))


def _matches(name: str, candidates: Sequence[str]) -> list[int]:
    # R adds spaces when it prints a call, so poly(x,2) must find poly(x, 2).
    exact = [j for j, candidate in enumerate(candidates) if candidate == name]
    if exact:
        return exact
    tight = name.replace(" ", "")
    loose = [j for j, candidate in enumerate(candidates) if candidate.replace(" ", "") == tight]
    return loose if len({candidates[j] for j in loose}) == 1 else []
