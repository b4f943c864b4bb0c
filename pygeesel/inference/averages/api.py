"""``avg_predictions``, ``avg_comparisons`` and ``avg_slopes``."""

from numbers import Real
from typing import Any

import numpy as np

from pygeesel.arguments import check_level
from pygeesel.errors import DataError, choose
from pygeesel.habits import explained
from pygeesel.inference.averages.effects import COMPARISONS, SLOPES, Request
from pygeesel.inference.averages.result import AverageEffects, pooled_averages, result_of
from pygeesel.inference.pooling.members import Members


@explained
def avg_predictions(
    fit: Any,
    variables: Any = None,
    *,
    by: Any = True,
    newdata: Any = None,
    wts: Any = None,
    type: str = "response",
    hypothesis: float | None = None,
    conf_level: float = 0.95,
    vcov: Any = None,
    cluster: Any = None,
) -> AverageEffects:
    """Average a model's predictions over rows, as marginaleffects' ``avg_predictions`` does.

    Parameters
    ----------
    fit : Fit
        An ordinal or nominal one gives the averages of each category, in the column ``group``.
    variables : str, list or dict, optional
        Columns that are set to each of their values in turn, in every row. A dict gives the
        values, or for a number ``"sd"``, ``"2sd"``, ``"iqr"``, ``"minmax"``, ``"threenum"`` or
        ``"fivenum"``.
    by : str or list of str, optional
        Columns or R expressions whose groups each get an average. The default is ``variables``.
    newdata : data frame, optional
        The rows to average over. The default is those that had some weight in the fit.
    wts : str, array or True, optional
        Weights of the rows in the average; True takes the fit's prior weights times its trials.
        By default every row counts once.
    type : {"response", "link"}
    hypothesis : float, optional
        The value that each estimate is tested against: by default 0, or 1 for a ratio.
    conf_level : float
    vcov, cluster : optional
        A type of the fit's ``vcov``, or a matrix. ``vcov=False`` gives the estimates alone.

    Returns
    -------
    AverageEffects

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ trt", "poisson", pg.datasets.epilepsy())
    >>> pg.avg_predictions(fit, "trt").tidy()["estimate"].round(2).tolist()
    [8.58, 7.96]
    """
    request = Request("predictions", variables, by, newdata, wts, type)
    return _answer(fit, request, hypothesis, conf_level, vcov, cluster)


@explained
def avg_comparisons(
    fit: Any,
    variables: Any = None,
    *,
    comparison: str = "difference",
    by: Any = True,
    newdata: Any = None,
    wts: Any = None,
    type: str = "response",
    hypothesis: float | None = None,
    conf_level: float = 0.95,
    vcov: Any = None,
    cluster: Any = None,
) -> AverageEffects:
    """Compare the average predictions at two values of a variable, such as two arms of a trial.

    This is marginaleffects' ``avg_comparisons``, but a ratio is tested against 1, and its test and
    interval are made on the log scale.

    Parameters
    ----------
    fit : Fit
    variables : str, list or dict, optional
        Columns of the data, each changed on its own; by default all that the terms use. Each
        level is compared with the first, 1 with 0, and any other number at x + 0.5 with x - 0.5.
        A dict gives two values, low and high, or else for levels ``"reference"``,
        ``"sequential"``, ``"pairwise"`` (each also with ``rev`` in front), ``"all"`` or
        ``"minmax"``, and for a number a gap, ``"sd"``, ``"2sd"``, ``"iqr"`` or ``"minmax"``.
    comparison : {"difference", "ratio", "lnratio", "oddsratio", "lnor"}
        How the two averages are compared.
    by, newdata, wts, type, hypothesis, conf_level, vcov, cluster : optional
        As in :func:`avg_predictions`. By default there is one group.

    Returns
    -------
    AverageEffects

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ trt", "poisson", pg.datasets.epilepsy())
    >>> pg.avg_comparisons(fit, comparison="ratio").tidy()["estimate"].round(3).tolist()
    [0.928]
    """
    name = choose("comparison", _unsuffixed(comparison), COMPARISONS)
    request = Request("comparisons", variables, by, newdata, wts, type, comparison=name)
    return _answer(fit, request, hypothesis, conf_level, vcov, cluster)


@explained
def avg_slopes(
    fit: Any,
    variables: Any = None,
    *,
    slope: str = "dydx",
    by: Any = True,
    newdata: Any = None,
    wts: Any = None,
    type: str = "response",
    hypothesis: float | None = None,
    conf_level: float = 0.95,
    vcov: Any = None,
    cluster: Any = None,
) -> AverageEffects:
    """Average the derivative of the prediction in a variable (marginaleffects' ``avg_slopes``).

    Parameters
    ----------
    fit : Fit
    variables : str or list of str, optional
        Columns of the data; by default all that the terms use. One that has levels, or is 0 or 1,
        gets the differences of :func:`avg_comparisons`. The slope of a date is per day.
    slope : {"dydx", "eyex", "eydx", "dyex"}
        The derivative; or that times x / y (the elasticity), 1 / y, or x.
    by, newdata, wts, type, hypothesis, conf_level, vcov, cluster : optional
        As in :func:`avg_predictions`. By default there is one group.

    Returns
    -------
    AverageEffects

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ x + I(x^2)", data={"x": [1, 2, 3, 4, 5], "y": [1, 4, 10, 16, 25]})
    >>> pg.avg_slopes(fit).tidy()["estimate"].round(6).tolist()
    [6.0]
    """
    name = choose("slope", _unsuffixed(slope), SLOPES)
    request = Request("slopes", variables, by, newdata, wts, type, slope=name)
    return _answer(fit, request, hypothesis, conf_level, vcov, cluster)


def _unsuffixed(name: Any) -> Any:
    """Accept marginaleffects' longer names, such as ``"lnratioavg"``."""
    return name.removesuffix("avgwts").removesuffix("avg") if isinstance(name, str) else name


def _answer(
    fit: Any, request: Request, hypothesis: Any, conf_level: float, vcov: Any, cluster: Any
) -> AverageEffects:
    level = check_level(conf_level)
    choose("type", request.type, ("response", "link"))
    if isinstance(request.newdata, str):
        raise DataError("newdata must be a data frame. For means on a balanced grid, use emmeans.")
    if hypothesis is not None:
        least = 0 if request.is_ratio else -np.inf
        if not isinstance(hypothesis, Real) or not least < float(hypothesis) < np.inf:
            wanted = "a positive number for a ratio" if request.is_ratio else "a number"
            raise DataError(f"hypothesis must be {wanted}, not {hypothesis!r:.80}.")
        hypothesis = float(hypothesis)
    averages = pooled_averages(Members.of(fit), request, vcov, cluster)
    return result_of(averages, request, level, hypothesis)
