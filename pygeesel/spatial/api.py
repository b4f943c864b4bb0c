"""The public call that fits a spatial logistic model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pygeesel.arguments import flag, positive
from pygeesel.errors import DataError, choose
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.simulate.lorelogram_models import MODELS, full_alpha
from pygeesel.simulate.seeds import Seed, as_generator
from pygeesel.spatial.analysis import SpatialAnalysis
from pygeesel.spatial.choice import RULES
from pygeesel.spatial.covariance import ESTIMATORS, default_estimator
from pygeesel.spatial.preparation import prepare, read_blocks
from pygeesel.spatial.result import SpatialFit
from pygeesel.spatial.solver import METHODS, solve_spatial


@explained
def spatial_logit(
    formula: Any,
    data: Any = None,
    coords: Any = ("x", "y"),
    model: str = "auto",
    nugget: bool = False,
    dmax: float | None = None,
    metric: str = "euclidean",
    method: str = "pairwise",
    se: str = "auto",
    blocks: Any = 9,
    alpha_start: Any = None,
    seed: Seed = 0,
    p00_offset: float = 0.0,
    *,
    weights: Any = None,
    subset: Any = None,
    offset: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
    merge_sites: bool = True,
) -> SpatialFit:
    """Fit a marginal logistic regression to binary responses that are related through distance.

    The log odds ratio of two responses at distance ``d`` is
    ``nugget 1(d = 0) + sill rho(d / range)``. The methods are those of Panizza (2019) and
    Cattelan and Varin (2018); the R counterpart is the thesis's ``lor.r``.

    Parameters
    ----------
    formula : str
        An R formula. The response is 0 and 1, logical, two levels, ``cbind(cases, non_cases)``, or
        a proportion with ``weights``. Counts and one row a person give the same fit.
    data : data frame
    coords : pair of str, or array with two columns
        Column names or R expressions such as ``"x/1000"``. Rows with a missing one are dropped.
    model : {"auto", "aicc", "exponential", "gaussian", "spherical", "wave", "nonspatial"}
        The shape ``rho``. ``"auto"`` is the exponential, with a nugget if AICc asks for one.
        ``"aicc"`` fits each shape, with and without a nugget, to the empirical lorelogram, and
        takes the least AICc.
    nugget : bool
        Allow extra dependence inside a site. With ``"auto"`` or ``"aicc"``, insist on it.
    dmax : float, optional
        The pairs within this distance make the likelihood. By default it is the practical range
        of the model's curve through the empirical lorelogram.
    metric : {"euclidean", "great_circle"}
        The latter takes (longitude, latitude) in degrees, and measures in kilometres.
    method : {"pairwise", "hybrid"}
        The hybrid method (Kuk 2007) takes beta from the optimal estimating equations, and alpha
        alone from the pairwise likelihood. It is more efficient, and slower.
    se : {"auto", "scales", "simulation", "sparse", "sparse-hac", "hac", "blocks", "none"}
        How the variance of the score is estimated; see :class:`SpatialFit`. With ``model="auto"``,
        ``"auto"`` is ``"scales"``, unless the sites are not clumped, have the same number of
        people, at most 20, and the lorelogram reaches zero. Otherwise it is ``"simulation"`` up to
        2,500 distinct rows and 100,000 people, and ``"sparse"`` beyond.
    blocks : int, pair of int, str or array
        For ``se="blocks"``: a number of equal rectangles, their grid, or each row's block.
    alpha_start : sequence or mapping, optional
        (sill, range) or (nugget, sill, range). By default every range is searched for a start.
    seed : int, numpy.random.Generator or None
        For ``se="simulation"``. It is fixed by default, so that a call always prints the same.
    p00_offset : float
        Added to the probability of two non-cases. The thesis's code adds 0.001, and this argument
        exists only to reproduce it.
    weights : str or array, optional
        The whole number of people that each row stands for.
    subset, offset, contrasts, env
        As in :func:`glm`.
    merge_sites : bool
        Take locations as one site if they differ by a ten-thousandth of the survey's radius or
        less, and all others lie much farther apart. The summary says when this happens.

    Returns
    -------
    SpatialFit

    Examples
    --------
    >>> import numpy as np
    >>> import pygeesel as pg
    >>> xy = np.random.default_rng(1).uniform(0, 100, (100, 2))
    >>> ill = pg.simulate.spatial_binary(np.full(100, 0.3), xy, alpha=(1, 7), trials=20, seed=1)[0]
    >>> villages = {"x": xy[:, 0], "y": xy[:, 1], "ill": ill}
    >>> fit = pg.spatial_logit("cbind(ill, 20 - ill) ~ x", villages, model="exponential")
    >>> low, high = fit.confint().loc["x"]
    >>> bool(low < 0 < high)
    True
    """
    given = dict(locals())
    choose("lorelogram model", model, (*RULES, *MODELS))
    choose("method", method, METHODS)
    choose("type of standard error", se, ("auto", *ESTIMATORS, "none"))
    nugget = flag("nugget", nugget)
    if dmax is not None:
        dmax = positive("dmax", dmax, or_zero=model == "nonspatial", or_infinite=True)
    if positive("p00_offset", p00_offset, or_zero=True) >= 1:
        raise DataError(f"p00_offset must be below 1 (the thesis has 0.001), not {p00_offset!r}.")
    if alpha_start is not None:
        if model in RULES:
            raise DataError(
                "alpha_start belongs to one lorelogram model. Name it, as in model='exponential'."
            )
        alpha_start = full_alpha(MODELS[model], alpha_start, "alpha_start")
        if alpha_start[0] > 0 and not MODELS[model].free(nugget)[0]:
            raise DataError("alpha_start has a nugget, and the model none. Use nugget=True.")
    stream = int(as_generator(seed).integers(np.iinfo(np.int64).max))
    prepared = prepare(given)
    blocks = read_blocks(blocks, prepared)
    solution = solve_spatial(
        prepared.survey,
        model=model,
        nugget=nugget,
        dmax=dmax,
        method=method,
        alpha_start=alpha_start,
        p00_offset=float(p00_offset),
        names=prepared.model.design.names,
    )
    se = default_estimator(solution) if se == "auto" else se
    kept = replace(prepared.model, kept=~solution.aliased)
    analysis = SpatialAnalysis(kept, prepared.points, solution, se, blocks, stream, prepared.merged)
    return SpatialFit(analysis, Call.record(spatial_logit, given))
