"""The table of criteria. Smaller is better for all; Patarini (2024, ch. 2) reviews them."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pygeesel.errors import choose
from pygeesel.inference.partitioned.convoy import together
from pygeesel.selection.categories import CategoryEvidence
from pygeesel.selection.evidence import Evidence, Undefined
from pygeesel.selection.quantities import Quantities, Stack, Value


def _rotnitzky_jewell(e: Quantities) -> Value:
    values = e.psi_eigenvalues
    return np.hypot(1 - sum(values) / e.p, 1 - sum([value * value for value in values]) / e.p)


def _log_distance(e: Quantities) -> Value:
    with np.errstate(divide="ignore"):  # A zero is infinitely far from 1.
        return sum(np.log(e.psi_eigenvalues) ** 2)


# Each serves one fit and a stack of them alike.
CRITERIA: dict[str, Callable[[Quantities], Value]] = {
    # Pan (2001); Hin & Wang (2009)
    "QIC": lambda e: -2 * e.quasi_likelihood + 2 * sum(e.omega_eigenvalues),
    "QICu": lambda e: -2 * e.quasi_likelihood + 2 * e.p,
    "CIC": lambda e: sum(e.omega_eigenvalues),
    # Shults & Chaganty (1998)
    "SC": lambda e: e.weighted_squares,
    # Rotnitzky & Jewell (1990); Carey & Wang (2011)
    "RJ": _rotnitzky_jewell,
    "Delta1": lambda e: sum([(value - 1) * (value - 1) for value in e.psi_eigenvalues]) / e.p,
    "Delta2": _log_distance,
    # Gosho, Hamada & Yoshimura (2011)
    "G": lambda e: e.covariance_ratio.squared_gap,
    # Carey & Wang (2011); Zhu & Zhu (2013)
    "GPC": lambda e: e.gaussian_deviance,
    "GAIC": lambda e: e.gaussian_deviance + 2 * e.dimension,
    "GBIC": lambda e: e.gaussian_deviance + math.log(e.clusters.count) * e.dimension,
    # Chen & Lazar (2012)
    "EAIC": lambda e: e.empirical_deviance + 2 * e.dimension,
    "EBIC": lambda e: e.empirical_deviance + math.log(e.clusters.count) * e.dimension,
    # Jang (2011)
    "PT": lambda e: sum(e.kappa),
    "WR": lambda e: math.prod(e.kappa),
    "RMR": lambda e: np.max(e.kappa, axis=0),
    # Pardo & Alonso (2019)
    "PAC": lambda e: abs(e.covariance_ratio.determinant - 1),
}
NAMES = tuple(CRITERIA)
_OF_THE_SANDWICH_ALONE = ("QIC", "QICu", "CIC", "PT", "WR", "RMR")
_ALIASES = {"AGPC": "GAIC", "BGPC": "GBIC"}  # Zhu & Zhu's names.


def criterion_name(name: str) -> str:
    """Return the table's name for a criterion."""
    return _ALIASES.get(choose("criterion", name, (*CRITERIA, *_ALIASES)), name)


def evaluate(
    evidence: Evidence | CategoryEvidence, names: Sequence[str] = NAMES
) -> tuple[list[float], dict[str, str]]:
    """Return the criteria's values, and the reason for each that is NaN."""
    reasons: dict[str, str] = {}
    return [value_of(name, evidence, reasons) for name in names], reasons


def evaluate_all(
    fits: Sequence[Evidence | CategoryEvidence], names: Sequence[str]
) -> tuple[np.ndarray, list[dict[str, str]]]:
    """Return what ``evaluate`` does, with a column for each fit. Small fits go together."""
    values = np.empty((len(names), len(fits)))
    reasons: list[dict[str, str]] = [{} for _ in fits]
    stacks: dict[tuple[int, ...], dict[int, list[float]]] = {}
    for place, e in enumerate(fits):
        if (line := e.at_once()) is None:
            values[:, place], reasons[place] = evaluate(e, names)
        else:
            alike = (e.p, e.clusters.count, e.constant)
            stacks.setdefault(alike, {})[place] = line
    for lines in stacks.values():
        places = list(lines)
        stack = Stack(fits[places[0]], list(lines.values()))
        with np.errstate(all="ignore"):  # As Python's floats, which overflow in silence.
            values[:, places] = [CRITERIA[name](stack) for name in names]
    return values, reasons


def evaluate_together(
    fits: Sequence[Evidence | CategoryEvidence], names: Sequence[str]
) -> tuple[np.ndarray, list[dict[str, str]]]:
    """Return the same for fits to one Dask frame, from passes that they share."""
    found = [result() for result in together([partial(evaluate, e, names) for e in fits])]
    values = np.reshape([own for own, _ in found], (len(fits), len(names)))
    return values.T, [reasons for _, reasons in found]


def value_of(name: str, evidence: Evidence | CategoryEvidence, reasons: dict[str, str]) -> float:
    """Return one criterion, or NaN with an entry in ``reasons``."""
    try:
        if not evidence.p:
            raise Undefined("the model has no coefficients")
        if not evidence.scale > 0:
            raise Undefined("the model fits exactly")
        if not evidence.is_definite and name not in _OF_THE_SANDWICH_ALONE:
            raise Undefined("the working correlation is not positive definite")
        return float(CRITERIA[name](evidence))
    except Undefined as reason:
        reasons[name] = str(reason)
        return math.nan
