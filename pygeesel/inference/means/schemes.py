"""Families of contrasts between means, under the names that emmeans gives them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arguments import by_label, is_whole, numeric_array
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose
from pygeesel.runtime import require_memory

MINUS = "\ue000"  # In a label. It is shown as " - ", or as " / " between ratios.
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_SYNONYMS = {"tukey": "pairwise", "dunnett": "trt.vs.ctrl", "trt.vs.ctrl1": "trt.vs.ctrl"}


class Scheme(NamedTuple):
    """A row of ``weights`` for each label. ``adjust`` is the default for them."""

    labels: list[str]
    weights: Floats
    adjust: str
    is_pairwise: bool = False


def _differences(levels: Sequence[str], pairs: Any, adjust: str) -> Scheme:
    first, second = np.array(pairs := list(pairs), np.intp).T
    weights, rows = np.zeros((len(pairs), len(levels))), np.arange(len(pairs))
    weights[rows, first], weights[rows, second] = 1, -1
    labels = [levels[i] + MINUS + levels[j] for i, j in pairs]
    return Scheme(labels, weights, adjust, adjust == "tukey")


def _pairwise(levels: Sequence[str]) -> Scheme:
    return _differences(levels, combinations(range(len(levels)), 2), "tukey")


def _reverse_pairwise(levels: Sequence[str]) -> Scheme:
    return _differences(levels, ((i, j) for i in range(len(levels)) for j in range(i)), "tukey")


def _consecutive(levels: Sequence[str]) -> Scheme:
    return _differences(levels, ((i + 1, i) for i in range(len(levels) - 1)), "mvt")


def _against(levels: Sequence[str], controls: list[int]) -> Scheme:
    others = [i for i in range(len(levels)) if i not in controls]
    if not others:
        raise DataError("ref lists every level, so none is left to compare with it.")
    weights = np.eye(len(levels))[others]
    weights[:, controls] = -1 / len(controls)
    names = ",".join(levels[i] for i in controls)
    control = names if len(controls) == 1 else f"avg({names})"
    return Scheme([levels[i] + MINUS + control for i in others], weights, "dunnettx")


def _polynomial(levels: Sequence[str]) -> Scheme:
    """Orthogonal polynomials on equal steps, in the smallest whole numbers."""
    rows = [np.array([Fraction(1)] * len(levels))]
    for _ in _DEGREES[: len(levels) - 1]:
        row = rows[-1] * np.arange(len(levels)).astype(object)
        for lower in rows:
            row = row - lower * (row @ lower / (lower @ lower))
        whole = [int(value * math.lcm(*(v.denominator for v in row))) for value in row]
        rows.append(np.array([Fraction(value // math.gcd(*whole)) for value in whole]))
    return Scheme(list(_DEGREES[: len(rows) - 1]), np.array(rows[1:], float), "none")


def _effects(levels: Sequence[str], without_itself: bool = False) -> Scheme:
    weights = np.eye(count := len(levels)) - 1 / count
    weights *= count / (count - 1) if without_itself else 1
    return Scheme([f"{level} effect" for level in levels], weights, "fdr")


def _mean_changes(levels: Sequence[str]) -> Scheme:
    before = np.arange(1, count := len(levels))[:, None]
    weights = np.where(np.arange(count) < before, -1 / before, 1 / (count - before))
    return Scheme([f"{levels[i]}|{levels[i + 1]}" for i in range(count - 1)], weights, "mvt")


_SCHEMES: dict[str, Callable[[Sequence[str]], Scheme]] = {
    "pairwise": _pairwise,
    "revpairwise": _reverse_pairwise,
    "trt.vs.ctrl": lambda levels: _against(levels, [0]),
    "trt.vs.ctrlk": lambda levels: _against(levels, [len(levels) - 1]),
    "consec": _consecutive,
    "poly": _polynomial,
    "eff": _effects,
    "del.eff": lambda levels: _effects(levels, without_itself=True),
    "mean_chg": _mean_changes,
    "identity": lambda levels: Scheme(list(levels), np.eye(len(levels)), "none"),
}


def scheme_name(method: str) -> str:
    name = _SYNONYMS.get(method.lower(), method)
    return choose("contrast method", name if name in _SCHEMES else name.replace("_", "."), _SCHEMES)


def scheme(
    method: Any, levels: Sequence[str], bare: Sequence[str], ref: Any = None, reverse: bool = False
) -> Scheme:
    """Return the contrasts of those levels. ``ref`` may name one by its ``bare`` label too."""
    name = scheme_name(method) if isinstance(method, str) else ""
    if ref is not None and not name.startswith("trt.vs"):
        raise DataError("ref goes with method='trt.vs.ctrl'.")
    if not name:
        found = _custom(method, levels, bare)
    elif len(levels) < 2 and name != "identity":
        raise DataError(
            f"There is only one mean here, {levels[0]!r}, so nothing to compare. For a numeric "
            "variable, give several values in at=."
        )
    else:
        require_memory(
            12 * len(levels) ** (2 + ("pairwise" in name)), "these contrasts", "Use by=."
        )
        if reverse and "pairwise" in name:
            name, reverse = "pairwise" if name == "revpairwise" else "revpairwise", False
        shown = [f"({level})" if re.search(f"[-+*/{MINUS}]", level) else level for level in levels]
        found = (
            _SCHEMES[name](shown) if ref is None else _against(shown, _places(ref, levels, bare))
        )
    if not reverse:
        return found
    if name not in ("consec", "trt.vs.ctrl", "trt.vs.ctrlk", "mean_chg"):
        raise DataError("reverse goes with contrasts that are differences, such as 'pairwise'.")
    return found._replace(labels=list(map(_swapped, found.labels)), weights=-found.weights)


def _swapped(label: str) -> str:
    depth = 0
    for place, character in enumerate(label):
        depth += (character == "(") - (character == ")")
        if character == MINUS and depth <= 0:
            return label[place + 1 :] + MINUS + label[:place]
    first, minus, second = label.partition(MINUS)
    return second + minus + first


def _places(ref: Any, levels: Sequence[str], bare: Sequence[str]) -> list[int]:
    places = []
    for one in ref if isinstance(ref, list | tuple | range | np.ndarray) else [ref]:
        if isinstance(one, str):
            names = levels if one in levels else bare
            places.append(names.index(choose("level", one, names)))
        elif is_whole(one, 1) and one <= len(levels):
            places.append(int(one) - 1)
        else:
            raise DataError(
                f"ref must name a level, such as {bare[0]!r}, or count from 1 to {len(levels)}, "
                "as in R."
            )
    if not places:
        raise DataError("ref lists no level.")
    return list(dict.fromkeys(places))


def _custom(method: Any, levels: Sequence[str], bare: Sequence[str]) -> Scheme:
    if not isinstance(method, Mapping | pd.DataFrame) or not len(method):
        raise DataError(
            "method must be a name, or a dict of weights such as {'a - b': [1, -1, 0]}."
        )
    labels, rows = [], []
    for label, weights in method.items():
        is_full = hasattr(weights, "keys") and set(weights.keys()) <= set(levels)
        weights = by_label(weights, levels if is_full else bare, f"the contrast {label!r}")
        row = numeric_array(weights, f"The contrast {label!r}")
        if row.shape != (len(levels),) or not np.isfinite(row).all() or not row.any():
            shown = ", ".join(levels[:12]).replace(MINUS, " - ") + ", ..." * (len(levels) > 12)
            raise DataError(
                f"The contrast {label!r} needs {len(levels)} numbers, not all zero, one for each "
                f"of: {shown}."
            )
        labels.append(str(label))
        rows.append(row)
    return Scheme(labels, np.array(rows), "none")
