"""``glm``: from a formula and data to a fitted generalised linear model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.arguments import positive, starting_values, whole
from pygeesel.arrays import Floats
from pygeesel.errors import FitError, warn
from pygeesel.families import FamilyLike, as_family
from pygeesel.families.family import (
    starting_means,
)
from pygeesel.formula import Design, build_design
from pygeesel.inference import Call, Outcome, prepare_outcome
from pygeesel.regression.cautions import caution_about
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.result import GlmFit
from pygeesel.regression.separation import find_separation
from pygeesel.regression.solver import IrlsSolution


def glm(
    formula: Any,
    family: FamilyLike = "gaussian",
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    *,
    offset: Any = None,
    start: ArrayLike | None = None,
    contrasts: Mapping[str, Any] | None = None,
    epsilon: float = 1e-8,
    maxit: int = 25,
    env: Mapping[str, Any] | None = None,
) -> GlmFit:
    """Fit a generalised linear model (Nelder and Wedderburn 1972), as R's ``glm`` does.

    Parameters
    ----------
    formula : str
        An R formula. A binomial response may be 0/1, logical, two-level text, a factor (its first
        level is the failure), a proportion with ``weights``, or ``cbind(successes, failures)``.
    family : str or Family
        A name, an R call such as ``"binomial(link='probit')"``, or an object.
    data : data frame
        From pandas, polars or Arrow, or a dict of arrays. Incomplete rows are dropped.
    weights, subset, offset : str or array, optional
        A column's name, an R expression, or a value for each row.
    start : array, optional
        Starting coefficients, in the order of the design's columns.
    contrasts : dict, optional
        The coding of factors, such as ``{"g": "contr.sum"}``.
    epsilon : float
        Iteration stops when ``|change in deviance| / (deviance + 0.1)`` is less than this.
    maxit : int
        The most iterations.
    env : dict, optional
        Values and functions for the formula, beside the columns of ``data``.

    Returns
    -------
    GlmFit

    Raises
    ------
    FormulaError, DataError
        If the formula cannot be read, or the data or an argument cannot be used.
    FitError
        If no coefficients are found that keep every mean in the family's range.

    Warns
    -----
    PygeeselWarning
        If the data are separated, or the iteration does not reach an interior maximum.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ lbase + trt", "poisson", pg.datasets.epilepsy())
    >>> fit.coefficients.round(4).to_dict()
    {'(Intercept)': 1.7676, 'lbase': 1.1765, 'trtprogabide': -0.1032}
    """
    resolved = as_family(family)
    controls = positive("epsilon", epsilon), whole("maxit", maxit)
    design = build_design(
        formula, data, weights=weights, offset=offset, subset=subset, contrasts=contrasts, env=env
    )
    outcome = prepare_outcome(design, resolved)
    problem = GlmProblem(design.x, outcome.y, resolved, outcome.weights, design.offset, *controls)
    solution = _solve(problem, design, outcome, starting_values(start, design.names))
    separation = find_separation(design.x, outcome.y, resolved, solution, outcome.weights)
    if separation is not None:
        warn(separation.message(design.names))
    if caution := caution_about(problem, solution, separated=separation is not None):
        warn(caution)
    call = Call.record(
        glm,
        formula=formula,
        family=family,
        weights=weights,
        subset=subset,
        offset=offset,
        start=start,
        contrasts=contrasts,
        epsilon=epsilon,
        maxit=maxit,
        env=env,
    )
    return GlmFit(design, outcome, problem, solution, separation, call)


def _solve(
    problem: GlmProblem, design: Design, outcome: Outcome, start: Floats | None
) -> IrlsSolution:
    family, eta = problem.family, None
    if outcome.trials is not None:  # R's starting means count the trials, but not the weights.
        eta = family.link.linkfun(starting_means(family, outcome.y, outcome.trials))
    try:
        return problem.solve(start, eta)
    except FitError as error:
        with np.errstate(all="ignore"):
            mean = np.average(outcome.y, weights=outcome.weights)
            level = float(family.link.linkfun(np.array([mean]))[0])
        if not (design.spec.has_intercept and design.offset is None and np.isfinite(level)):
            raise
        suggestion = f"start=[{level:.3g}] + [0] * {len(design.names) - 1}"
        raise FitError(f"{error} To start from the overall mean, pass {suggestion}.") from None
