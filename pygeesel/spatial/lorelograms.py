"""The empirical lorelogram and its fitted curves, as users see them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.arguments import flag, is_whole, positive
from pygeesel.errors import DataError
from pygeesel.habits import explained
from pygeesel.report import tables
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.runtime import serial_blas
from pygeesel.simulate.lorelogram_models import PARAMETERS, lorelogram_model
from pygeesel.spatial import plots
from pygeesel.spatial.empirical import BINS, Bins, default_reach, empirical_lorelogram
from pygeesel.spatial.least_squares import Curve, akaike_weights, fit_curve, rank_curves, usable
from pygeesel.spatial.preparation import prepare
from pygeesel.spatial.solver import fit_independence

_MOST_BINS = 1000
_CURVES_PLOTTED = 3


@explained
def lorelogram(
    formula: Any,
    data: Any,
    coords: Any = ("x", "y"),
    dmax: float | None = None,
    bins: int = BINS,
    radius: float | None = None,
    metric: str = "euclidean",
    *,
    weights: Any = None,
    subset: Any = None,
    offset: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
    merge_sites: bool = True,
) -> Lorelogram:
    """Estimate how the log odds ratio of two binary responses falls with their distance.

    This is the empirical spatial lorelogram of Cattelan and Varin (2018), as Panizza (2019,
    section 2.5) gives it: the binary counterpart of a variogram of residuals. The means come from
    an ordinary logistic regression.

    Parameters
    ----------
    formula, data, coords, metric, weights, subset, offset, contrasts, env, merge_sites
        As in :func:`spatial_logit`.
    dmax : float, optional
        The end of the distances shown. By default it holds a quarter of the pairs of sites, but
        between 8 and 100 neighbours a site.
    bins : int
        The number of bins beside the one at distance zero. Their midpoints are
        ``(k + 1/2) dmax / bins``.
    radius : float, optional
        A bin holds the pairs within this distance of its midpoint, those at one site included if
        it reaches zero. The default, ``dmax / bins``, makes neighbouring bins overlap by half.

    Returns
    -------
    Lorelogram

    Examples
    --------
    >>> import numpy as np
    >>> import pygeesel as pg
    >>> xy = np.random.default_rng(1).uniform(0, 100, (150, 2)).repeat(6, axis=0)
    >>> ill = pg.simulate.spatial_binary(np.full(900, 0.3), xy, alpha=(1, 7), size=1, seed=1)[0]
    >>> empirical = pg.lorelogram("ill ~ 1", {"ill": ill}, coords=xy, dmax=30, bins=6)
    >>> empirical.table["distance"].tolist()
    [0.0, 2.5, 7.5, 12.5, 17.5, 22.5, 27.5]
    >>> empirical.fit("exponential").alpha.index.tolist()
    ['nugget', 'sill', 'range']
    """
    given = dict(locals())
    if not is_whole(bins, 1) or bins > _MOST_BINS:
        raise DataError(f"bins must be a whole number from 1 to {_MOST_BINS}, not {bins!r}.")
    dmax = None if dmax is None else positive("dmax", dmax, or_infinite=True)
    radius = None if radius is None else positive("radius", radius, or_infinite=True)
    prepared = prepare(given)
    survey, design = prepared.survey, prepared.model.design
    if dmax is None or np.isinf(dmax):
        dmax = default_reach(survey.sites) if dmax is None else survey.sites.extent
    with serial_blas():
        beta = fit_independence(survey, design.names).beta
        estimates = empirical_lorelogram(survey, beta, dmax, int(bins), radius)
    return Lorelogram(estimates, design.spec.formula, survey.sites.metric)


class LorelogramCurve(Printout):
    """A lorelogram model fitted by weighted least squares: the result of ``Lorelogram.fit``."""

    def __init__(self, curve: Curve) -> None:
        self._curve = curve

    @property
    def model(self) -> str:
        """The model's name."""
        return self._curve.model.name

    @property
    def nugget(self) -> bool:
        """Whether it has a nugget."""
        return self._curve.nugget

    @property
    def alpha(self) -> pd.Series:
        """The nugget, sill and range; zero for those that the model lacks."""
        return pd.Series(self._curve.alpha, index=list(PARAMETERS), copy=True)

    @property
    def practical_range(self) -> float:
        """The distance at which the log odds ratio falls to 0.05."""
        return self._curve.model.practical_range(self._curve.alpha)

    @property
    def aicc(self) -> float:
        """The corrected Akaike criterion; infinite where there are too few bins for it."""
        return self._curve.aicc

    def predict(self, distance: ArrayLike) -> np.ndarray:
        """Return the log odds ratio at each distance."""
        return self._curve.model.log_odds_ratio(distance, self._curve.alpha)

    def _blocks(self) -> list[Block]:
        alpha = self.alpha[self._curve.model.free(self.nugget)]
        heading = f"Lorelogram model: {self._curve.label} (weighted least squares)"
        practical, aicc = format_number(self.practical_range, 4), format_number(self.aicc, 4)
        values = tables.named_vector(alpha.index, alpha, 4)
        return [Text([heading, "", *values, "", f"Practical range: {practical}   AICc: {aicc}"])]


class Lorelogram(Printout):
    """An empirical lorelogram: the result of :func:`lorelogram`."""

    def __init__(self, bins: Bins, formula: str, metric: str) -> None:
        self._bins, self._formula, self._metric = bins, formula, metric

    @property
    def table(self) -> pd.DataFrame:
        """Each bin's midpoint ``distance``, its ``log_odds_ratio``, and its ``pairs`` of people.

        The estimate is NaN in an empty bin, and infinite where the pairs put no bound on it. The
        curves are fitted to the other bins.
        """
        return pd.DataFrame(self._bins._asdict(), copy=True).astype({"pairs": np.int64})

    def fit(self, model: str = "exponential", nugget: bool = False) -> LorelogramCurve:
        """Fit a model by least squares, weighting each bin by its pairs (Panizza 2019, 2.5.2).

        Parameters
        ----------
        model : {"exponential", "gaussian", "spherical", "wave", "nonspatial"}
        nugget : bool
            Allow extra dependence at distance zero. The nonspatial model is a nugget alone.
        """
        return LorelogramCurve(self._fitted(model, nugget))

    def _fitted(self, model: str, nugget: bool) -> Curve:
        shape, bins = lorelogram_model(model), usable(self._bins)
        free = shape.free(flag("nugget", nugget))
        if free[0] and not (bins.distance == 0).any():
            raise DataError(
                "A nugget needs an estimate at distance zero, from rows that share a site, and "
                "there is none. Use a spatial model with nugget=False."
            )
        if len(bins.distance) < free.sum():
            raise DataError(
                f"The {model} model has {free.sum()} parameters, and only {len(bins.distance)} "
                "bins have an estimate. Give more bins or a larger dmax."
            )
        return fit_curve(bins, shape, nugget)

    def compare(self) -> pd.DataFrame:
        """Return every model's fit, best first, with its AICc and Akaike weight.

        Overlapping bins are not independent, so read the weights as a guide.
        """
        curves = rank_curves(usable(self._bins))
        if not curves or not np.isfinite(curves[0].aicc):
            raise DataError(
                "Too few bins have an estimate to compare models by AICc. Give more bins or a "
                "larger dmax."
            )
        aicc = np.array([curve.aicc for curve in curves])
        columns = {
            "aicc": aicc,
            "delta": aicc - aicc[0],
            "weight": akaike_weights(curves),
            **dict(zip(PARAMETERS, np.transpose([curve.alpha for curve in curves]), strict=True)),
            "practical_range": [curve.model.practical_range(curve.alpha) for curve in curves],
        }
        return pd.DataFrame(columns, pd.Index([curve.label for curve in curves], name="model"))

    def plot(
        self, models: str | Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Figure | Axes:
        """Plot the bins, with areas in proportion to their pairs, and fitted curves.

        Parameters
        ----------
        models : str or list of str, optional
            Labels as in :meth:`compare`, such as ``"spherical + nugget"``. By default, the best
            three.
        ax : matplotlib Axes, optional
        """
        if models is None:
            curves = rank_curves(usable(self._bins))[:_CURVES_PLOTTED]
        else:
            labels = [models] if isinstance(models, str) else map(str, models)
            curves = [
                self._fitted(label.removesuffix(" + nugget"), label.endswith(" + nugget"))
                for label in labels
            ]
        lines = [(curve.label, curve.model, curve.alpha) for curve in curves]
        return plots.lorelogram_plot(self._bins, lines, self._metric, ax)

    def _blocks(self) -> list[Block]:
        unit = " (distances in km)" if self._metric == "great_circle" else ""
        table = self.table
        return [
            Text([f"Empirical lorelogram of {self._formula}{unit}", ""]),
            Table(table, tables.data_frame(table, 4, row_names=False), row_names=False),
        ]
