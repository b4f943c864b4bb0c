"""Variance inflation factors."""

from typing import Any

import numpy as np
import pandas as pd

from pygeesel.algebra.spans import triangle_of
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, listed, warn
from pygeesel.habits import explained
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.fit import Fit, any_analysis
from pygeesel.report import tables
from pygeesel.report.printout import AnovaTable, Block, Table


class InflationTable(AnovaTable):
    """The result of :func:`vif`. As in car, only the factors print if every ``Df`` is 1."""

    def tidy(self) -> pd.DataFrame:
        """Return the columns ``term``, ``gvif``, ``df`` and ``adjusted.gvif``."""
        names = {"GVIF": "gvif", "Df": "df", "GVIF^(1/(2*Df))": "adjusted.gvif"}
        return pd.DataFrame(self).rename(columns=names).rename_axis("term").reset_index()

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self)
        if frame.shape[1] == 3 and (frame.iloc[:, 1] == 1).all():
            return [Table(frame, tables.named_vector(frame.index, frame.iloc[:, 0]), 7)]
        return [Table(frame, tables.matrix(frame), 7)]


@explained
def vif(fit: Fit[Any], *, vcov: CovarianceChoice = None, cluster: Any = None) -> InflationTable:
    """Return each term's generalized variance inflation factor (Fox & Monette 1992), as car does.

    Parameters
    ----------
    fit : Fit
        Of any kind, with at least two terms.
    vcov, cluster : optional
        The covariance whose correlations are measured: a type of the fit's ``vcov``, or a matrix.

    Returns
    -------
    DataFrame
        ``GVIF``, ``Df`` and ``GVIF^(1/(2*Df))``, which is comparable between terms of any width.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.vif(pg.glm("y ~ lbase + lage", "poisson", pg.datasets.epilepsy()))
       lbase     lage
    1.082329 1.082329
    """
    analysis = any_analysis(fit)
    model, design = analysis.model, analysis.model.design
    labels = design.spec.term_labels
    if len(labels) < 2:
        raise DataError("vif needs a model of at least two terms, to measure each by the others.")
    if not model.kept.all():
        raise DataError(
            f"The model has aliased coefficients, whose inflation is infinite: "
            f"{listed(np.array(design.names)[~model.kept].tolist())}. Drop their terms, or merge "
            "levels, and refit."
        )
    if not design.spec.has_intercept:
        warn("The model has no intercept, so its variance inflation factors may not be sensible.")
    estimates, assign = analysis.estimates(vcov, cluster), design.assign[design.assign > 0]
    covariance = estimates.covariance
    axes, triangle = np.linalg.qr(covariance.root[design.assign > 0].T)
    core = axes.T @ covariance.weighed(axes)
    values, vectors = np.linalg.eigh(np.nan_to_num(core))
    if not (triangle.diagonal().all() and values[0] > covariance.floor):
        raise FitError(
            f"The {covariance.name} covariance is singular, as a sandwich is with too few "
            "clusters, or any covariance of a model that fits exactly. Name the model-based "
            "covariance with vcov=, or use fewer terms."
        )
    estimates.check(np.eye(model.rank)[design.assign > 0], "the terms")
    # GVIF is det V_tt det (V^-1)_tt. Factors of the two keep the digits that V would lose.
    factor = (vectors * np.sqrt(values)).T @ triangle
    inverse = np.linalg.solve(triangle, vectors / np.sqrt(values)).T
    terms = [assign == number for number in range(1, len(labels) + 1)]
    gvif = np.exp([_log_det(factor[:, own]) + _log_det(inverse[:, own]) for own in terms])
    df = np.sum(terms, axis=1)
    columns = {"GVIF": gvif, "Df": df, "GVIF^(1/(2*Df))": gvif ** (0.5 / df)}
    return InflationTable(pd.DataFrame(columns, list(labels)))


def _log_det(factor: Floats) -> float:
    return 2 * float(np.log(np.abs(triangle_of(factor).diagonal())).sum())
