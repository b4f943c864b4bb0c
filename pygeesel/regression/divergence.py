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
from pygeesel.regression.solver import IrlsSolution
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
    link, eta, y = problem.family.link, solution.eta, problem.y
    # Under these variances such a row is either separated or has a caution of its own.
    if problem.family.variance.name in ("mu", "mu(1-mu)") or not solution.rank:
        return False
    if link.name not in (*UNIT_INTERVAL_LINKS, "log") or solution.moving_rows == 0:
        return False
    with np.errstate(over="ignore"):
        if link.mu_eta(np.array([eta.min(), eta.max()])).min() > _HELD:
            return False
        gaps = y if link.name == "log" else y * (1 - y)  # From the response to the bound.
        reach = np.where(gaps > 0, gaps, np.abs(y).max())
        live = _used(problem) & (link.mu_eta(eta) > np.maximum(_FAINT * reach, _HELD))
    return not live.any() or bool(_independent(problem.x[live]).sum() < solution.rank)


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
