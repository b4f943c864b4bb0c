"""Find an iteration that ran off to infinity, where a flat deviance meets the stopping rule."""

import numpy as np

from pygeesel.algebra.aliasing import ALIAS_TOLERANCE, reduce_triangle
from pygeesel.algebra.compressed import Compressed
from pygeesel.algebra.cross_products import relations
from pygeesel.algebra.spans import triangle_of
from pygeesel.arrays import Floats, Mask
from pygeesel.families import Family
from pygeesel.families.links import UNIT_INTERVAL_LINKS
from pygeesel.regression.least_squares import may_hide_columns
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.runtime import serial_blas

_FAINT = 1e-3  # Of the way from a response to the bound.
_HELD = 10 * np.finfo(float).eps  # The links hold their slope at eps.


def lost_columns(problem: GlmProblem, solution: IrlsSolution) -> Mask:
    """Mark the columns that pass for aliased only because their rows' working weights vanished."""
    none = np.zeros_like(solution.aliased)
    if not (solution.aliased.any() and may_hide_columns(solution.root_weights, problem.weights)):
        return none
    sound = _independent(problem.x[_used(problem)])
    return sound & solution.aliased if sound.sum() > solution.rank else none


def rests_on_held_rows(problem: GlmProblem, solution: IrlsSolution) -> bool:
    """Tell whether some coefficient moves only means that have gone to a bound of the link."""
    family, eta = problem.family, solution.eta
    if not (may_be_held(family, solution) and is_held(family, np.array([eta.min(), eta.max()]))):
        return False
    live = live_rows(problem, eta, np.abs(problem.y).max())
    return not live.any() or bool(_independent(problem.x[live]).sum() < solution.rank)


def may_be_held(family: Family, solution: IrlsSolution) -> bool:
    """Tell, without the rows, whether ``rests_on_held_rows`` can be true."""
    # Under these variances such a row is either separated or has a caution of its own.
    if family.variance.name in ("mu", "mu(1-mu)") or not solution.rank:
        return False
    return family.link.name in (*UNIT_INTERVAL_LINKS, "log") and solution.moving_rows != 0


def is_held(family: Family, eta_range: Floats) -> bool:
    """Tell whether the link holds some mean at a bound."""
    with np.errstate(over="ignore"):
        return not family.link.mu_eta(eta_range).min() > _HELD


def live_rows(problem: GlmProblem, eta: Floats, largest_response: float) -> Mask:
    """Mark the rows used whose means still move with the coefficients."""
    link, y = problem.family.link, problem.y
    with np.errstate(over="ignore"):
        gaps = y if link.name == "log" else y * (1 - y)  # From the response to the bound.
        reach = np.where(gaps > 0, gaps, largest_response)
        return _used(problem) & (link.mu_eta(eta) > np.maximum(_FAINT * reach, _HELD))


def way_out(family: Family) -> str:
    """Return what a user can do about a fit that ran off."""
    if family.link.name not in UNIT_INTERVAL_LINKS:
        return "Look for a level whose responses are all zero, or try another link or fewer terms."
    if family.variance.name != "constant":
        return "Some means run off to 0 or 1. Use fewer terms, or another link."
    return (
        "Some means run off to 0 or 1. "
        "With pseudo-values, use fewer terms, or times with more events."
    )


def _used(problem: GlmProblem) -> Mask:
    return np.ones(len(problem.y), bool) if problem.weights is None else problem.weights > 0


def _independent(x: Floats) -> Mask:
    if isinstance(x, Compressed):
        return relations(x).kept
    with serial_blas():
        triangle, kept = triangle_of(x), np.zeros(x.shape[1], bool)
        norms = np.linalg.norm(triangle, axis=0)
        kept[reduce_triangle(triangle, norms, ALIAS_TOLERANCE, len(x))[1]] = True
    return kept
