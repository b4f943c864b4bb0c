"""A link and a regression for the correlation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose
from pygeesel.marginal import whitening
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.moments import GeepackMoments, at_distance_one
from pygeesel.marginal.structures import Ar1, Structure, UserDefined, finite_matrix, structure
from pygeesel.marginal.whitening import Whitening

CORSTRS = ("independence", "exchangeable", "ar1", "unstructured", "userdefined", "fixed")
_BY_CLUSTER = ("exchangeable", "ar1")


class CorrelationLink(NamedTuple):
    """``slope`` takes a correlation, and gives its derivative in the linear predictor."""

    name: str
    linkfun: Callable[[Floats], Floats]
    linkinv: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


def _fisherz(rho: Floats) -> Floats:
    """geepack's is log((1 + rho)/(1 - rho)), which is twice Fisher's."""
    with np.errstate(divide="ignore"):
        return 2 * np.arctanh(rho)


def _fisherz_inverse(eta: Floats) -> Floats:
    return np.tanh(eta / 2)


def _fisherz_slope(rho: Floats) -> Floats:
    return (1 - rho**2) / 2


IDENTITY = CorrelationLink("identity", np.positive, np.positive, np.ones_like)
CORRELATION_LINKS = {
    "identity": IDENTITY,
    "fisherz": CorrelationLink("fisherz", _fisherz, _fisherz_inverse, _fisherz_slope),
}


@dataclass(frozen=True, eq=False)
class Regression(UserDefined):
    """A pair's correlation is linkinv(z alpha); if it ``decays``, to the power of their lag."""

    link: CorrelationLink = IDENTITY
    decays: bool = False

    def between(self, alpha: Floats, clusters: Clusters, first: Any, second: Any) -> Floats:
        base = self.link.linkinv(super().between(alpha, clusters, first, second))
        return base ** clusters.lags(first, second) if self.decays else base

    def of_pairs(self, alpha: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        eta, z = super().of_pairs(alpha, clusters)
        rho = self.link.linkinv(eta)
        slopes = self.link.slope(rho)
        if not self.decays:
            return rho, z * slopes[:, None]
        lags = clusters.lags(*clusters.pairs())
        with np.errstate(all="ignore"):  # A negative number has no fractional power.
            return rho**lags, z * (slopes * lags * rho ** (lags - 1))[:, None]

    def whitening(self, alpha: Floats, clusters: Clusters) -> Whitening | None:
        return whitening.from_pairs(self.of_pairs(alpha, clusters)[0], clusters)

    def estimate(self, moments: Any, alpha: Floats) -> Floats:
        """Take a Gauss-Newton step in the regression of the residuals' products."""
        (first, second), values = moments.clusters.pairs(), moments.values
        rho, slopes = self.of_pairs(alpha, moments.clusters)
        weights = 1.0
        if moments.weights is not None:
            weights = moments.weights[first] * moments.weights[second]
        score = (values[first] * values[second] / moments.scale - weights * rho) @ slopes
        try:
            return alpha + np.linalg.solve((slopes.T * weights) @ slopes, score)
        except np.linalg.LinAlgError:
            return np.full(len(alpha), np.nan)

    def start(self, clusters: Clusters) -> Floats | None:
        """Return one away from zero, if a power of the lag has no useful slope there."""
        if not self.decays or _starts_from_zero(clusters):
            return None
        assert self.given is not None
        eta = self.link.linkfun(np.full(len(self.given), 0.5 ** (1 / clusters.typical_gap)))
        return np.linalg.lstsq(self.given, eta)[0]


def _starts_from_zero(clusters: Clusters) -> bool:
    return clusters.gaps is None or clusters.gaps[clusters.followers].min(initial=np.inf) == 1


def _has_awkward_unit(clusters: Clusters) -> bool:
    """Tell whether the correlation at distance 1 is far from that of neighbouring rows."""
    return not _starts_from_zero(clusters) and not 0.5 <= clusters.typical_gap <= 2


def watched(chosen: Structure, alpha: Floats, clusters: Clusters) -> Floats:
    """Return the neighbours' correlations, where a tiny change of alpha is a large one of them."""
    if clusters.times is None or not _has_awkward_unit(clusters):
        return np.empty(0)
    return chosen.between(alpha, clusters, clusters.followers - 1, clusters.followers)


def next_alpha(
    link: CorrelationLink, chosen: Structure, moments: GeepackMoments, alpha: Floats
) -> Floats:
    """Take geepack's step on the scale of the link. Here alpha is on that of the correlation."""
    clusters = moments.clusters
    if isinstance(chosen, Ar1) and clusters.times is not None:
        unit = clusters.typical_gap if _has_awkward_unit(clusters) else 1.0
        if (target := _ar1_step(moments, alpha[0], unit)) is None:
            return chosen.estimate(moments, alpha)  # This brackets the root.
        if unit != 1:
            return np.array([at_distance_one(target[0], unit)])
    else:
        target = chosen.estimate(moments, alpha)
    if link is IDENTITY:
        return target
    alpha = np.nan_to_num(alpha)
    return link.linkinv(link.linkfun(alpha) + (target - alpha) / link.slope(alpha))


def _ar1_step(moments: GeepackMoments, alpha: float, unit: float) -> Floats | None:
    """Take a Gauss-Newton step for the correlation at distance ``unit``, if that stays valid."""
    assert moments.clusters.gaps is not None
    lags = moments.clusters.gaps / unit
    lags[moments.clusters.starts[:-1]] = 1
    lags = np.where(np.abs(lags - lags.round()) < 1e-9 * lags, lags.round(), lags)
    score, curvature = moments.ar1_terms(alpha**unit, lags).sum(axis=1)
    if not 0 < curvature < np.inf:
        return None
    target = alpha**unit + score / curvature
    lowest = -1 if unit == 1 and not (moments.clusters.gaps % 1).any() else 0
    return np.array([target]) if lowest < target < 1 else None


def full_name(kind: str, name: Any, names: Any) -> str:
    """Return the one of ``names`` that starts with ``name``, as R's ``pmatch`` does."""
    matches = [each for each in names if isinstance(name, str) and each.startswith(name)]
    return choose(kind, matches[0] if len(matches) == 1 else name, names)


def is_by_pair(corstr: str, zcor: Any) -> bool:
    """Tell whether zcor has a row for each pair of rows, which must then keep their order."""
    return zcor is not None and corstr not in _BY_CLUSTER


def structure_of(corstr: str, zcor: Any, link: CorrelationLink, grouping: Grouping) -> Structure:
    """Return one of the usual structures or, with a design for alpha, a regression."""
    if corstr == "fixed" and link is not IDENTITY:
        raise DataError("With corstr='fixed', zcor holds the correlations. Leave out cor_link.")
    if corstr == "independence" and zcor is not None:
        raise DataError("corstr='independence' has no correlation for zcor to model. Choose one.")
    if zcor is None or corstr == "fixed":
        return structure(corstr, zcor=zcor)
    z, clusters = finite_matrix(zcor, "zcor"), grouping.clusters
    names = tuple(map(str, getattr(zcor, "columns", ())))
    if corstr in _BY_CLUSTER:
        if len(z) != clusters.count:
            raise DataError(
                f"With corstr={corstr!r}, zcor needs a row for each of the {clusters.count:,} "
                f"clusters used, in their order in the data, but it has {len(z):,}. For a row for "
                "each pair of rows, use corstr='userdefined'."
            )
        if corstr == "ar1" and clusters.tie:
            raise DataError(clusters.tie)
        if grouping.order is not None:
            z = z[np.minimum.reduceat(grouping.order, clusters.starts[:-1]).argsort().argsort()]
        z = z[clusters.owners[clusters.pairs()[0]]]
    return Regression(given=z, names=names, link=link, decays=corstr == "ar1")
