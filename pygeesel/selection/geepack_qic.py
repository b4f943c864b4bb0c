"""geepack's ``QIC``, for one fit or several."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pygeesel.errors import DataError, listed, warn
from pygeesel.inference.categories.model import row_model
from pygeesel.marginal import GeeFit
from pygeesel.marginal.multinomial import MultinomialFit
from pygeesel.report import tables
from pygeesel.report.text import for_console
from pygeesel.selection.single_fit import gee_of, qic


class QicSeries(pd.Series):
    """One fit's figures, which print as R's named vector does."""

    def tidy(self) -> pd.DataFrame:
        """Return the figures as one row."""
        return pd.DataFrame([self.to_numpy()], columns=self.index)

    def __repr__(self) -> str:
        return for_console("\n".join(tables.named_vector(self.index, self.to_numpy())))


class QicTable(pd.DataFrame):
    """A row for each fit, which prints as R's matrix does. A slice is a plain data frame."""

    def tidy(self) -> pd.DataFrame:
        """Return the table with the fits' names in the column ``model``."""
        return pd.DataFrame(self).rename_axis("model").reset_index()

    def __repr__(self) -> str:
        return for_console("\n".join(tables.matrix(pd.DataFrame(self))))


def QIC(*fits: GeeFit | MultinomialFit, names: Sequence[str] | None = None) -> Any:
    """Return the figures of R's ``geepack::QIC``. For Pan's (2001) own QIC, see :func:`qic`.

    geepack leaves the scale and the weights out of the quasi-likelihood, so the two differ
    wherever the scale is not 1.

    Parameters
    ----------
    *fits : GeeFit or MultinomialFit
        geepack has no ordinal or nominal fits, so those get Pan's figures.
    names : list of str, optional
        The labels of the rows. By default they are the variables that hold the fits, as in R, or
        numbers from 1 if some fit has none.

    Returns
    -------
    Series or DataFrame
        ``QIC``, ``QICu``, ``Quasi Lik``, ``CIC``, ``params`` and ``QICC``: a series for one fit,
        and a row for each of several.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().query("subject != 49")
    >>> ar1 = pg.geeglm("y ~ lbase + trt + lage", "poisson", trial, id="subject", corstr="ar1")
    >>> exchangeable = ar1.update(corstr="exchangeable")
    >>> pg.QIC(ar1, exchangeable)["QIC"].round(2).to_dict()
    {'ar1': -3991.31, 'exchangeable': -3990.58}
    """
    if not fits:
        raise DataError("QIC() needs a fit, or several: pg.QIC(fit1, fit2).")
    wanted = "QIC() takes GEE fits, not a {}. A glm has aic; for a list, write pg.QIC(*fits)."
    first, *others = (gee_of(fit, wanted).model for fit in fits)
    if names is not None and (isinstance(names, str) or len(names) != len(fits)):
        raise DataError(f"names needs a list of {len(fits)} labels, one for each fit.")
    rows = [qic(fit, "geepack") for fit in fits]
    if not others:
        return QicSeries(rows[0])
    if any(model.nobs != first.nobs for model in others):
        warn(
            "The fits do not all have the same number of rows, so their criteria cannot be "
            "compared. Drop the rows with missing values first, and refit."
        )
    if len({isinstance(fit, MultinomialFit) for fit in fits}) > 1:
        warn("Only some of the fits are of categories, so their criteria cannot be compared.")
    elif len(responses := {row_model(m).design.response.name for m in (first, *others)}) > 1:
        warn(
            f"The fits have different responses, {listed(sorted(responses))}. Their criteria can "
            "be compared only if those hold the same values."
        )
    if names is None:
        frame = inspect.currentframe()
        names = _variables(fits, frame.f_back.f_locals if frame and frame.f_back else {})
    return QicTable(rows, index=list(names))


def _variables(fits: Sequence[object], scope: Mapping[str, Any]) -> list[str]:
    # A console keeps recent results under names that start with an underscore.
    held = {id(value): name for name, value in list(scope.items())[::-1] if name[:1].isalpha()}
    if all(id(fit) in held for fit in fits):
        return [held[id(fit)] for fit in fits]
    return [str(number + 1) for number in range(len(fits))]
