"""The ways in which any fit can mislead. Each is a function, and every fit is put to them all."""

from collections.abc import Callable, Iterable

import numpy as np

from pygeesel.algebra.compressed import Deferred
from pygeesel.errors import listed, warn, wording
from pygeesel.families.family import off_the_edge, predictor_range
from pygeesel.inference.analysis import Analysis, Caution
from pygeesel.inference.covariance import Covariance
from pygeesel.runtime import serial_blas

FEW_CLUSTERS = 30
_CLUSTERS_A_PARAMETER = 6
_FEW_EFFECTIVE = 8
_MOST_WORK = 2e9  # Multiplications, for a printout's hint.
_NEAR = 0.02  # Of a standard error, or of the way that is left.


def cautions(
    analysis: Analysis, type: str | None = None, *, quickly: bool = False
) -> list[Caution]:
    """Return all that applies to a fit, reported with that type of covariance or its default.

    ``quickly`` leaves the check of the sandwich to the standard errors, if its root is deferred.
    """
    found, stopped = [_separation(analysis), on_edge(analysis)], unconverged(analysis)
    waits = quickly and isinstance(analysis.iteration.root, Deferred)
    for check in _CONSEQUENCES:
        if not any(found) and not (waits and check is _degenerate_sandwich):
            found.append(check(analysis))
    # On the edge, more iterations would not help.
    found.append(None if found[1] else stopped)
    every = [*filter(None, found), *analysis.own_cautions(type)]
    return [caution._replace(text=wording.get()(caution.text)) for caution in every]


def announce(found: Iterable[Caution | None], said: set[str] | None = None) -> None:
    """Give the warnings, but for those that the fits of one call have ``said`` already."""
    said = set() if said is None else said
    for caution in found:
        if caution and caution.warns and caution.text not in said:
            said.add(caution.text)
            warn(caution.text)


def unconverged(analysis: Analysis, title: str = "") -> Caution | None:
    if (stop := analysis.iteration).converged:
        return None
    fact = f"did not converge in {stop.iterations} iterations."
    advice = (
        "More would not help, as the data are separated." if analysis.separation else stop.advice
    )
    return Caution(f"The {title or analysis.title} {fact} {advice}", brief=f"The fit {fact}")


def _separation(analysis: Analysis) -> Caution | None:
    return Caution(analysis.separation) if analysis.separation else None


def on_edge(analysis: Analysis) -> Caution | None:
    """Find a mean that is against a bound that the link can cross, or is still closing in on it."""
    model = analysis.model
    for side, bound in zip((1, -1), predictor_range(model.family), strict=True):
        if np.isinf(bound) or not model.rank:
            continue
        (gap, x, y, mean_gap), stop = analysis.nearest_row(side, bound), analysis.iteration
        error = np.linalg.norm(x @ stop.root) * np.sqrt(analysis.dispersion)
        with np.errstate(all="ignore"):
            is_drawn = model.family.link.linkfun(np.asarray(y)) == bound
        if (
            gap < _NEAR * error
            or (gap < error and abs(x @ stop.step) > _NEAR * gap)
            or (is_drawn and gap < 1e-6 * mean_gap)
        ):
            return Caution(
                f"The fit stopped where some means are at the edge of the {model.family.name} "
                "family's range, so its standard errors and tests do not hold, and it may have "
                f"stopped short of the solution. {off_the_edge(model.family)}"
            )
    return None


def _impossible_rows(analysis: Analysis) -> Caution | None:
    """Count the rows whose mean is held at a bound that their response is not at."""
    if analysis.model.family.variance.name not in ("mu", "mu(1-mu)"):
        return None
    if not (analysis.iteration.converged and (count := analysis.impossible_rows())):
        return None
    return Caution(
        f"{count:,} row(s) had an outcome to which the fit gives next to no chance. "
        "Such rows lose their pull on the fit, so the estimates and the deviance may be "
        "wrong. Look for outliers with residuals(), or choose another link."
    )


def _exact_fit(analysis: Analysis) -> Caution | None:
    model = analysis.model
    if analysis.may_fit_exactly or model.nobs == model.rank or not analysis.fits_exactly():
        return None
    return Caution("The model fits every row exactly, so its standard errors are rounding noise.")


def _degenerate_sandwich(analysis: Analysis) -> Caution | None:
    sandwich = analysis.sandwich
    if sandwich is None or sandwich.blind is None or sandwich.clusters <= analysis.model.rank:
        return None
    text = analysis.estimates(sandwich).caution()
    return Caution(text) if text else None


def is_overfitted(parameters: int, clusters: int, always_safe: int = 2) -> bool:
    """Tell whether an association is rich enough to adapt to the residuals of so few clusters."""
    return parameters > max(always_safe, clusters / _CLUSTERS_A_PARAMETER)


def few_clusters(analysis: Analysis, sandwich: Covariance) -> list[str]:
    """Return the lines of a printout's hint, if this sandwich rests on too few clusters."""
    model, count = analysis.model, sandwich.clusters
    if sandwich.effective is None:
        return []
    if count <= model.rank:
        return [
            f"With only {count} clusters, the robust covariance is singular and useless.",
            "Small-sample covariances such as 'mancl-derouen' need fewer coefficients.",
        ]
    best, *others = map(repr, analysis.small_sample)
    way_out = ", or ".join([f"For small-sample t tests, use summary(vcov={best})", *others]) + "."
    if sandwich.name.startswith("clustered"):
        way_out = "For small-sample t tests, use summary(vcov='CR2', cluster=...)."
    way_out = wording.get()(way_out)
    if count < FEW_CLUSTERS:
        return [
            f"With only {count} clusters, robust standard errors tend to be too small.",
            way_out,
        ]
    if model.nobs * model.rank**2 > _MOST_WORK:
        return []
    with serial_blas():
        names = np.array(model.design.names)[model.kept][sandwich.effective() < _FEW_EFFECTIVE]
    if not len(names):
        return []
    fact = f"A few clusters carry most of the information on {listed(names.tolist(), 3)},"
    return [fact, "so robust standard errors there tend to be too small.", way_out]


# Separation and the edge bring these about too, as each does the next, so only the first is told.
_CONSEQUENCES: tuple[Callable[[Analysis], Caution | None], ...] = (
    _impossible_rows,
    _exact_fit,
    _degenerate_sandwich,
)
