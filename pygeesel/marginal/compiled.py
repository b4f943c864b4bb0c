"""The iteration of a small GEE in one kernel call, for the cases in which nothing goes wrong."""

from typing import NamedTuple

import numpy as np

from pygeesel._ext import gee as kinds
from pygeesel._ext import small_gee
from pygeesel.algebra.aliasing import MOST_INFLATION
from pygeesel.families.family import kernel_codes
from pygeesel.marginal.damping import is_prone
from pygeesel.marginal.indefinite import Indefinite
from pygeesel.marginal.moments import NEGLIGIBLE, ROUNDING
from pygeesel.marginal.problem import Equations, GeeProblem
from pygeesel.marginal.structures import Ar1, Exchangeable, Structure
from pygeesel.marginal.whitening import INDEPENDENT, SINGULAR, Whitening
from pygeesel.runtime import vector_level

_KINDS = {Structure: kinds.INDEPENDENT, Exchangeable: kinds.EXCHANGEABLE, Ar1: kinds.AUTOREGRESSIVE}
_LIMITS = (MOST_INFLATION, SINGULAR, NEGLIGIBLE, ROUNDING)


class Rules(NamedTuple):
    """How to iterate: the arguments of ``solve``."""

    estimator: str
    tol: float
    maxiter: int
    scale_fix: bool
    scale_value: float | None
    alpha_start: np.ndarray | None
    keep: bool
    starts_at_root: bool = False


class Stop(NamedTuple):
    """Where an iteration stopped."""

    beta: np.ndarray
    scale: float
    alpha: np.ndarray
    iterations: int
    converged: bool
    evaluated: np.ndarray
    working: Whitening | Indefinite
    equations: Equations
    is_anchored: bool = False


def iterate_compiled(
    problem: GeeProblem, structure: Structure, start: np.ndarray, rules: Rules
) -> Stop | None:
    """Return what the solver's own loop would, to rounding; or None, where that loop must run."""
    # A subclass has its own equations or estimates, which the kernel would pass over.
    kind, clusters, x = _KINDS.get(type(structure)), problem.clusters, problem.x
    if kind is None or type(problem) is not GeeProblem or not problem.is_small:
        return None
    estimator, tol, maxiter, scale_fix, scale_value, alpha_start = rules[:6]
    if not isinstance(x, np.ndarray) or not 0 < len(start) < len(x) or not 0 < maxiter < 2**31:
        return None
    gaps = clusters.gaps if kind == kinds.AUTOREGRESSIVE else None
    is_geepack = estimator == "geepack" and problem.weights is None and gaps is None
    if not (is_geepack or estimator == "gee") or is_prone(problem.family):
        return None
    has_alpha = kind != kinds.INDEPENDENT
    if (has_alpha and not clusters.n_pairs) or (gaps is not None and clusters.times is not None):
        return None
    beta = start.copy()
    found = small_gee.iterate(
        vector_level(),
        kernel_codes(problem.family),
        _LIMITS,
        x,
        problem.y,
        problem.offset,
        problem.weights,
        clusters.starts,
        gaps,
        clusters.largest,
        clusters.n_pairs,
        kind,
        is_geepack,
        tol,
        maxiter,
        scale_fix,
        scale_value,
        alpha_start[0] if has_alpha and alpha_start is not None else None,
        beta,
    )
    if found is None:
        return None
    scale, value, iterations, converged, evaluated, root, step, gram, meat, scores = found
    alpha = np.array([value] if has_alpha else [])
    working = Whitening(kind, value, gaps) if has_alpha else INDEPENDENT
    equations = Equations(root, step, gram.diagonal()[:-1], gram.item(-1), meat, scores)
    return Stop(beta, scale, alpha, iterations, converged, evaluated, working, equations)
