"""Local prevalence: the fitted mean and the kriged field, with the uncertainty of both."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.arguments import flag
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose, warn
from pygeesel.inference.covariance import critical_value
from pygeesel.inference.estimates import Estimates
from pygeesel.report.figures import Axes, Figure
from pygeesel.simulate.distances import embed
from pygeesel.spatial import plots
from pygeesel.spatial.analysis import SpatialAnalysis
from pygeesel.spatial.kriging_field import Field, fit_field
from pygeesel.spatial.kriging_places import Places
from pygeesel.spatial.kriging_readings import probits
from pygeesel.spatial.survey import Survey

_LEAST_ERROR = 1e-12
_FEWEST_DEGREES = 3.0
_FEWEST_SITES = 15


class LocalPrevalence(pd.DataFrame):
    """The result of :meth:`SpatialFit.krige`: a data frame whose :meth:`plot` draws a map.

    Whatever is derived from it, such as a slice, is a plain data frame.
    """

    _metadata = ["_layers", "_ground"]  # noqa: RUF012 (pandas declares it as an instance list)

    def __new__(cls, *args: Any, **kwargs: Any) -> LocalPrevalence:
        return object.__new__(cls)

    def __init__(
        self, layers: dict[str, plots.Layer], index: pd.Index, ground: plots.Ground
    ) -> None:
        # The map keeps its own values, so sorting the frame in place cannot move them.
        columns = {name: layer.values for name, layer in layers.items()}
        super().__init__(columns, index=index, copy=True)  # type: ignore[call-arg]
        self._layers, self._ground = layers, ground

    def plot(  # type: ignore[override]
        self, column: str = "prevalence", *, sites: bool = True, ax: Axes | None = None
    ) -> Figure | Axes:
        """Map a column as it was computed: as cells on a regular grid, and as dots otherwise.

        Parameters
        ----------
        column : {"prevalence", "se", "conf.low", "conf.high", "exceedance"}
        sites : bool
            Mark the surveyed sites.
        ax : matplotlib Axes, optional
        """
        if column == "exceedance" and column not in self._layers:
            raise DataError("There is no exceedance to map. Give krige a threshold: exceeds=0.2.")
        layer = self._layers[choose("column to map", column, self._layers)]
        return plots.prevalence_map(layer, self._ground, flag("sites", sites), ax)


def check_threshold(exceeds: Any) -> float | None:
    """Read the prevalence whose exceedance is wanted, if there is one."""
    if exceeds is not None and not (isinstance(exceeds, Real) and 0 < float(exceeds) < 1):
        raise DataError(
            "exceeds must be one prevalence between 0 and 1, such as 0.2 for 20%, not "
            f"{repr(exceeds)[:100]}."
        )
    return None if exceeds is None else float(exceeds)


def field_of(analysis: SpatialAnalysis) -> Field:
    """Fit the latent field about the fit's marginal means."""
    survey = analysis.solution.likelihood.survey
    return fit_field(survey, analysis.eta[survey.rows], analysis.model.design.x[survey.rows])


def krige(
    analysis: SpatialAnalysis,
    field: Field,
    estimates: Estimates,
    places: Places,
    exceeds: float | None,
    level: float,
) -> LocalPrevalence:
    """Return the table for these places."""
    survey = analysis.solution.likelihood.survey
    new, sites = places.design, survey.sites
    local = field.at(embed(places.points[new.rows], sites.metric))
    _caution(field, survey, local.gap)
    marginal, slope = probits(analysis.predictor(new.x, new.offset))
    centre = field.stretch * marginal + local.mean
    # The sites' residuals undo part of an error in beta. What is left of it is uncorrelated with
    # the kriging error, as is any linear function of the readings.
    contrasts = field.stretch * slope[:, None] * new.x - local.borrowed
    variance = local.variance + estimates.errors(contrasts, "predictions") ** 2
    error = np.maximum(np.sqrt(variance), _LEAST_ERROR)
    # Satterthwaite's degrees of freedom allow for the variance being an estimate.
    df = np.maximum(2 / np.maximum((local.wobble / error**2) ** 2, 1e-6), _FEWEST_DEGREES)
    half, percent = critical_value(level, df) * error, f"{100 * level:.10g}%"

    def layer(values: Floats, title: str, is_chance: bool = False) -> plots.Layer:
        full = np.full(len(new.index), np.nan)
        full[new.rows] = values
        return plots.Layer(full, title, is_chance)

    # Averaging over the field alone leaves exactly the marginal prevalence far from all sites.
    layers = {
        "prevalence": layer(special.ndtr(centre / np.sqrt(1 + local.variance)), "Prevalence"),
        "se": layer(_deviation(centre, variance), "Standard error of prevalence"),
        "conf.low": layer(special.ndtr(centre - half), f"Prevalence, lower {percent} limit"),
        "conf.high": layer(special.ndtr(centre + half), f"Prevalence, upper {percent} limit"),
    }
    if exceeds is not None:
        chance = special.stdtr(df, (centre - special.ndtri(exceeds)) / error)
        title = f"Probability that prevalence exceeds {100 * exceeds:.10g}%"
        layers["exceedance"] = layer(chance, title, True)
    ground = plots.Ground(places.points, places.labels, sites.points, sites.metric)
    return LocalPrevalence(layers, new.index, ground)


def _deviation(mean: Floats, variance: Floats) -> Floats:
    """The standard deviation of ``Phi(z)`` for a normal ``z``, from Owen's T function."""
    height = mean / np.sqrt(1 + variance)
    binary = special.ndtr(height) * special.ndtr(-height)
    inside = 2 * special.owens_t(height, 1 / np.sqrt(1 + 2 * variance))
    return np.sqrt(np.maximum(binary - inside, 0))


def _caution(field: Field, survey: Survey, gaps: Floats) -> None:
    cases = survey.by_site(survey.cases)
    count, kind = min(((cases > 0).sum(), "case"), ((cases < survey.people).sum(), "non-case"))
    if count < _FEWEST_SITES:
        warn(
            f"Only {count} site(s) have a {kind}, too few to show how prevalence varies between "
            "places. Read the kriged intervals and exceedances as a rough guide."
        )
    if not field.converged:
        warn(
            "The variances of the kriged field did not converge, so its intervals may be wrong. "
            "Look at the fit's own warnings, and try fewer terms."
        )
    if len(gaps) and gaps.min() > survey.sites.extent / 2:
        warn(
            "Every new place lies far outside the survey, which can add little there to the "
            "marginal prediction. Check the order and the units of the coordinates."
        )
