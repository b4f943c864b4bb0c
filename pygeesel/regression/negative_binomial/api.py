"""``glm_nb``: from a formula and data to a fitted negative binomial model."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from pygeesel.arguments import positive, starting_values, whole
from pygeesel.errors import DataError, choose
from pygeesel.families import negative_binomial
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.inference.model import Model, design_of
from pygeesel.regression.negative_binomial.analysis import NegativeBinomialAnalysis
from pygeesel.regression.negative_binomial.result import NegativeBinomialFit


@explained
def glm_nb(
    formula: Any,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    *,
    offset: Any = None,
    start: ArrayLike | None = None,
    contrasts: Mapping[str, Any] | None = None,
    init_theta: float | None = None,
    link: str = "log",
    epsilon: float = 1e-8,
    maxit: int = 25,
    env: Mapping[str, Any] | None = None,
) -> NegativeBinomialFit:
    """Fit counts of variance ``mu + mu^2/theta`` (Venables and Ripley 2002): MASS's ``glm.nb``.

    Parameters
    ----------
    formula, data, subset, offset, start, contrasts, env
        As in :func:`glm`.
    weights : str or array, optional
        How many times each row counts in the likelihood.
    init_theta : float, optional
        The theta of the first fit, which is otherwise Poisson.
    link : {"log", "sqrt", "identity"}
    epsilon, maxit
        The stopping rule and the limit, both of each fit and of the rounds that estimate theta.

    Returns
    -------
    NegativeBinomialFit

    Warns
    -----
    PygeeselWarning
        If the counts are not overdispersed. Theta is then infinite, and the fit is Poisson's.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm_nb("y ~ lbase + trt", pg.datasets.epilepsy())
    >>> round(fit.theta, 3), round(fit.se_theta, 3)
    (2.534, 0.345)
    """
    given = dict(locals())
    controls = positive("epsilon", epsilon), whole("maxit", maxit)
    first = None if init_theta is None else positive("init_theta", init_theta)
    family = negative_binomial(1, choose("link", link, ("log", "sqrt", "identity")))
    model = Model.of(design_of(given, {}), family)
    if not model.outcome.y[model.used].any():
        raise DataError(
            f"The response {model.design.response.name} is zero in every row, so theta has no "
            "estimate. Check the response and the subset."
        )
    beta = starting_values(start, model.design.names)
    analysis = NegativeBinomialAnalysis.estimated(model, beta, first, *controls)
    return NegativeBinomialFit(analysis, Call.record(glm_nb, given))
