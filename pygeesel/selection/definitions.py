"""The table of criteria. Smaller is better for all; Patarini (2024, ch. 2) reviews them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pygeesel.errors import choose
from pygeesel.selection.evidence import Evidence, Undefined


def _rotnitzky_jewell(e: Evidence) -> float:
    values = e.psi_eigenvalues
    return math.hypot(1 - values.sum() / e.p, 1 - values @ values / e.p)


def _log_distance(e: Evidence) -> float:
    values = e.psi_eigenvalues
    return np.square(np.log(values)).sum() if values.all() else math.inf


def _gosho(e: Evidence) -> float:
    gap = e.covariance_ratio - np.eye(len(e.covariance_ratio))
    return (gap * gap.T).sum()


def _pardo_alonso(e: Evidence) -> float:
    with np.errstate(over="ignore"):
        return abs(np.linalg.det(e.covariance_ratio) - 1)


CRITERIA: dict[str, Callable[[Evidence], float]] = {
    # Pan (2001); Hin & Wang (2009)
    "QIC": lambda e: -2 * e.quasi_likelihood + 2 * e.omega_eigenvalues.sum(),
    "QICu": lambda e: -2 * e.quasi_likelihood + 2 * e.p,
    "CIC": lambda e: e.omega_eigenvalues.sum(),
    # Shults & Chaganty (1998)
    "SC": lambda e: e.weighted_squares,
    # Rotnitzky & Jewell (1990); Carey & Wang (2011)
    "RJ": _rotnitzky_jewell,
    "Delta1": lambda e: np.square(e.psi_eigenvalues - 1).sum() / e.p,
    "Delta2": _log_distance,
    # Gosho, Hamada & Yoshimura (2011)
    "G": _gosho,
    # Carey & Wang (2011); Zhu & Zhu (2013)
    "GPC": lambda e: e.gaussian_deviance,
    "GAIC": lambda e: e.gaussian_deviance + 2 * e.dimension,
    "GBIC": lambda e: e.gaussian_deviance + math.log(e.clusters.count) * e.dimension,
    # Chen & Lazar (2012)
    "EAIC": lambda e: e.empirical_deviance + 2 * e.dimension,
    "EBIC": lambda e: e.empirical_deviance + math.log(e.clusters.count) * e.dimension,
    # Jang (2011)
    "PT": lambda e: e.kappa.sum(),
    "WR": lambda e: e.kappa.prod(),
    "RMR": lambda e: e.kappa.max(),
    # Pardo & Alonso (2019)
    "PAC": _pardo_alonso,
}
NAMES = tuple(CRITERIA)
_ALIASES = {"AGPC": "GAIC", "BGPC": "GBIC"}  # Zhu & Zhu's names.


def criterion_name(name: str) -> str:
    """Return the table's name for a criterion."""
    return _ALIASES.get(choose("criterion", name, (*CRITERIA, *_ALIASES)), name)


def evaluate(evidence: Evidence, names: Sequence[str] = NAMES) -> tuple[np.ndarray, dict[str, str]]:
    """Return the criteria's values, and the reason for each that is NaN."""
    values, reasons = np.full(len(names), np.nan), {}
    for place, name in enumerate(names):
        try:
            if not evidence.p:
                raise Undefined("the model has no coefficients")
            if not evidence.scale > 0:
                raise Undefined("the model fits exactly")
            values[place] = CRITERIA[name](evidence)
        except Undefined as reason:
            reasons[name] = str(reason)
    return values, reasons
