"""``rsq`` and ``rsq_table``."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pygeesel.arguments import flag
from pygeesel.errors import DataError, choose, warn
from pygeesel.families.family import traits
from pygeesel.habits import explained
from pygeesel.inference.fit import Fit, any_analysis
from pygeesel.inference.term_tests import require_same_data
from pygeesel.regression.result import GlmFit
from pygeesel.regression.rsquared.baselines import compare
from pygeesel.regression.rsquared.measures import MEASURES, Comparison, adjusted


@explained
def rsq(
    fit: Fit,
    type: str = "v",
    adj: bool = False,
    weighted: bool = False,
    *,
    reduced: Fit | str | None = None,
) -> float:
    """Return a coefficient of determination (Guderzo 2019). R's counterpart is ``rsq::rsq``.

    The fit is measured against its null model, which keeps the weights and the offset, and the
    intercept if there is one.

    Parameters
    ----------
    fit : GlmFit, GeeFit or SpatialFit
    type : {"v", "kl", "lr", "n"}
        ``"v"`` measures distance along the variance function (Zhang 2017), and is the only type
        for quasi families and GEE. ``"kl"`` is the share of deviance explained (Cameron and
        Windmeijer 1997). ``"lr"`` comes from the likelihood ratio (Magee 1990; Cox and Snell
        1989), and ``"n"`` rescales it to reach 1 for a discrete response (Nagelkerke 1991).
    adj : bool
        Adjust for the number of coefficients.
    weighted : bool
        Weight the sums of type ``"v"`` by the prior weights, as the rsq package does. The other
        types always use the weights.
    reduced : fit or str, optional
        A nested model, or a change of formula such as ``". ~ . - x"``. The result is then the
        partial R-squared: the share explained of what that model leaves.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ lbase + trt", "poisson", pg.datasets.epilepsy())
    >>> round(pg.rsq(fit, "kl"), 4)
    0.6099
    >>> round(pg.rsq(fit, "kl", reduced=". ~ . - trt"), 4)
    0.0053
    """
    analysis, adj, weighted = any_analysis(fit), flag("adj", adj), flag("weighted", weighted)
    choose("type of R-squared", type, MEASURES)
    smaller = fit.update(reduced) if isinstance(reduced, str) else reduced
    pair = compare(analysis, None if smaller is None else any_analysis(smaller), weighted)
    # Only now is it known that type 'v' would work.
    if type not in _types(fit):
        owner = f"the {fit.family.name} family" if isinstance(fit, GlmFit) else "this kind of fit"
        raise DataError(
            f"Type {type!r} needs a full likelihood, which {owner} does not have. "
            "Use type='v', which needs only the means and the variance function."
        )
    if adj and pair.full.df < 1:
        raise DataError(
            "No residual degrees of freedom are left to adjust by. Use adj=False or fewer terms."
        )
    value = MEASURES[type](pair)
    _caution([fit], [pair], [value] * (type == "n"))
    return adjusted(value, pair) if adj else value


def rsq_table(*fits: Fit, weighted: bool = False) -> pd.DataFrame:
    """Compare models of the same rows by every R-squared, AIC and BIC (Guderzo 2019, chapter 4).

    Parameters
    ----------
    *fits : GlmFit, GeeFit or SpatialFit
    weighted : bool
        As in :func:`rsq`.

    Returns
    -------
    DataFrame
        A row for each fit, under its formula. The columns are ``df`` (the coefficients estimated),
        the types ``lr``, ``n``, ``kl`` and ``v``, each followed by its adjusted version such as
        ``v_adj``, then ``AIC`` and ``BIC``. What a fit does not define is NaN.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.glm("y ~ lbase", "poisson", pg.datasets.epilepsy())
    >>> pg.rsq_table(fit, fit.update(". ~ . + lage"))[["df", "kl", "AIC"]].round(3)
                      df     kl       AIC
    y ~ lbase          2  0.608  1757.420
    y ~ lbase + lage   3  0.621  1726.792
    """
    models: Sequence[Fit] = fits
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        models = fits[0]
    if not models:
        raise DataError("rsq_table needs at least one fit, as in rsq_table(small, large).")
    analyses, weighted = [any_analysis(fit) for fit in models], flag("weighted", weighted)
    require_same_data([analysis.model for analysis in analyses])
    pairs = [compare(analysis, None, weighted) for analysis in analyses]
    table = pd.DataFrame(map(_row, models, pairs), index=_labels(models))
    _caution(models, pairs, table["n"].tolist())
    return table


def _types(fit: Fit) -> list[str]:
    return list(MEASURES) if isinstance(fit, GlmFit) and fit.family.has_likelihood else ["v"]


def _row(fit: Fit, pair: Comparison) -> dict[str, float]:
    aic, bic = (fit.aic, fit.bic) if isinstance(fit, GlmFit) else (np.nan, np.nan)
    row: dict[str, float] = {"df": pair.n - pair.full.df}
    for type, measure in MEASURES.items():
        defined = type in _types(fit) and not (type == "n" and aic == np.inf)
        row[type] = measure(pair) if defined else np.nan
        row[f"{type}_adj"] = adjusted(row[type], pair)
    return row | {"AIC": aic, "BIC": bic}


def _labels(fits: Sequence[Fit]) -> list[str]:
    """The formulas, with the family or the position where those do not tell the fits apart."""
    labels = [fit.formula for fit in fits]
    for details in ([fit.family.name for fit in fits], range(1, len(fits) + 1)):
        counts = Counter(labels)
        labels = [
            f"{label} [{detail}]" if counts[label] > 1 else label
            for label, detail in zip(labels, details, strict=True)
        ]
    return labels


def _caution(fits: Sequence[Fit], pairs: Sequence[Comparison], nagelkerke: Sequence[float]) -> None:
    if any(
        traits(pair.family).dispersion_in_likelihood and (value < -1e-12 or value > 1)
        for pair, value in zip(pairs, nagelkerke, strict=False)
    ):
        warn(
            "Nagelkerke's R-squared (type 'n') is outside 0 to 1. For a continuous response it "
            "depends on the unit of measurement; use type 'lr', 'kl' or 'v'."
        )
    if len({any_analysis(fit).model.design.spec.has_intercept for fit in fits}) > 1:
        warn(
            "A model without an intercept has another null model, so its R-squared cannot be "
            "compared with the others'. Give every model an intercept."
        )
