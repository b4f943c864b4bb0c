"""Families: a link, a variance function and what R attaches to each name."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose
from pygeesel.families import likelihoods
from pygeesel.families.links import LINK_POWERS, UNIT_INTERVAL_LINKS, Link, as_link, tweedie_link
from pygeesel.families.variances import (
    Variance,
    as_variance,
    negative_binomial_variance,
    power_variance,
)


def _binomial_start(y: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    return (weights * y + 0.5) / (weights + 1)


class Traits(NamedTuple):
    """What R attaches to a family's name."""

    start: Callable[[np.ndarray, np.ndarray | float], np.ndarray]
    log_likelihood: likelihoods.LogLikelihood | None = None
    fixed_dispersion: bool = False
    dispersion_in_likelihood: bool = False
    positive_response: bool = False
    is_binomial: bool = False


_TRAITS = {
    "gaussian": Traits(lambda y, w: y, likelihoods.gaussian, dispersion_in_likelihood=True),
    "binomial": Traits(
        _binomial_start, likelihoods.binomial, fixed_dispersion=True, is_binomial=True
    ),
    "poisson": Traits(lambda y, w: y + 0.1, likelihoods.poisson, fixed_dispersion=True),
    "Gamma": Traits(
        lambda y, w: y, likelihoods.gamma, dispersion_in_likelihood=True, positive_response=True
    ),
    "inverse.gaussian": Traits(
        lambda y, w: y,
        likelihoods.inverse_gaussian,
        dispersion_in_likelihood=True,
        positive_response=True,
    ),
    "quasibinomial": Traits(_binomial_start, is_binomial=True),
    "quasipoisson": Traits(lambda y, w: y + 0.1),
    "quasi": Traits(lambda y, w: y + 0.1 * (y == 0)),
    "Tweedie": Traits(lambda y, w: y + 0.1 * (y == 0)),
    "negative.binomial": Traits(lambda y, w: y + (y == 0) / 6, likelihoods.negative_binomial),
}


@dataclass(frozen=True, repr=False)
class Family:
    """A response distribution and its link. Make one with :func:`binomial` and its like.

    Attributes
    ----------
    name : str
        R's name for the family.
    link
        Has R's ``name``, ``linkfun(mu)``, ``linkinv(eta)`` and ``mu_eta(eta)``.
    variance
        The variance function: call it on an array of means.
    """

    _kind: str
    link: Link
    variance: Variance

    @property
    def name(self) -> str:
        if self._kind == "negative.binomial":
            return f"Negative Binomial({round(self.variance.theta, 4):.7g})"
        return self._kind

    @property
    def fixed_dispersion(self) -> bool:
        """Whether a glm takes the dispersion to be 1."""
        return _TRAITS[self._kind].fixed_dispersion

    @property
    def has_likelihood(self) -> bool:
        """False for the quasi families."""
        return _TRAITS[self._kind].log_likelihood is not None

    def __repr__(self) -> str:
        link = self.link.name
        if self._kind == "Tweedie":
            shown = (repr(power).removesuffix(".0") for power in tweedie_powers(self))
            return "tweedie(var_power={}, link_power={})".format(*shown)
        if link.startswith("mu^"):
            link = f"power({self.link.power!r})"
        arguments = f'link="{link}"'
        if self._kind == "quasi":
            arguments += f', variance="{self.variance.name}"'
        if self._kind == "negative.binomial":
            arguments = f"theta={self.variance.theta!r}, {arguments}"
        return f"{self._kind.replace('.', '_')}({arguments})"

    def __str__(self) -> str:
        return f"\nFamily: {self.name} \nLink function: {link_label(self)} \n"


def traits(family: Family) -> Traits:
    """Return the facts about a family that are not public."""
    found = _TRAITS.get(family.name, _TRAITS["negative.binomial"])  # Its name holds theta.
    return found._replace(positive_response=True) if family.variance.power > 2 else found


def tweedie_powers(family: Family) -> tuple[float, float]:
    """Return the powers of a Tweedie family's variance and link."""
    link, variance = family.link, family.variance
    power = {"mu": 1.0, "mu^3": 3.0}.get(variance.name, variance.power)
    return power, LINK_POWERS.get(link.name, link.power)


def link_label(family: Family) -> str:
    """Return the link's name in R's printouts. statmod calls every link a power."""
    return f"mu^{tweedie_powers(family)[1]:.15g}" if family.name == "Tweedie" else family.link.name


def kernel_codes(family: Family) -> tuple[int, int, float, float]:
    """Return the family as the kernels take it."""
    link, variance = family.link, family.variance
    return link.code, variance.code, link.power, variance.power or variance.theta


def starting_means(family: Family, y: Floats, weights: Floats | None = None) -> Floats:
    """Return the means from which R starts to iterate."""
    if family.name == "quasi" and family.variance.name == "constant":
        return y
    if family.name == "quasi" and family.variance.name == "mu(1-mu)":
        return np.clip(y, 0.001, 0.999)
    return traits(family).start(y, 1.0 if weights is None else weights)


def predictor_range(family: Family) -> tuple[float, float]:
    """Return the bounds of the linear predictors that give the family valid means."""
    link, (low, high) = family.link, family.variance.bounds
    if link.name == "identity":
        return low, high
    if link.name in UNIT_INTERVAL_LINKS or (link.name == "inverse" and low < 0):
        return -np.inf, np.inf
    with np.errstate(divide="ignore"):
        low, high = sorted(link.linkfun(np.array([0.0, high])).tolist())
    return low, high


def off_the_edge(family: Family) -> str:
    """Word the way out for a link that takes means out of range."""
    if family.variance.bounds[1] == 1:
        return (
            "For risk ratios, fit a Poisson model with robust errors (family='poisson', and in a "
            "glm vcov='HC0'); for risk differences, a gaussian one. Or use the logit link."
        )
    return "Choose a link that keeps the means in range, such as the log."


def log_likelihood(
    family: Family,
    y: Floats,
    mu: Floats,
    weights: Floats | None = None,
    trials: Floats | None = None,
    deviance: float | None = None,
) -> float:
    """Return R's ``logLik`` at the means ``mu``; NaN for a quasi family."""
    function = traits(family).log_likelihood
    if function is None:
        return np.nan
    weights = np.ones_like(y) if weights is None else weights
    if not np.all(used := weights > 0):
        y, mu, weights = y[used], mu[used], weights[used]
        trials = None if trials is None else trials[used]
    if deviance is None:
        deviance = float(np.sum(weights * family.variance.unit_deviance(y, mu)))
    with np.errstate(divide="ignore"):  # A perfect fit has an infinite likelihood.
        return function(y, mu, weights, trials, deviance, family.variance.theta)


def gaussian(link: str = "identity") -> Family:
    """Return R's ``gaussian`` family: constant variance."""
    return Family("gaussian", as_link(link), as_variance("constant"))


def binomial(link: str = "logit") -> Family:
    """Return R's ``binomial`` family.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.binomial(link="probit")
    binomial(link="probit")
    """
    return Family("binomial", as_link(link), as_variance("mu(1-mu)"))


def poisson(link: str = "log") -> Family:
    """Return R's ``poisson`` family."""
    return Family("poisson", as_link(link), as_variance("mu"))


def Gamma(link: str = "inverse") -> Family:
    """Return R's ``Gamma`` family: variance ``mu^2``."""
    return Family("Gamma", as_link(link), as_variance("mu^2"))


def inverse_gaussian(link: str = "1/mu^2") -> Family:
    """Return R's ``inverse.gaussian`` family: variance ``mu^3``."""
    return Family("inverse.gaussian", as_link(link), as_variance("mu^3"))


def quasibinomial(link: str = "logit") -> Family:
    """Return R's ``quasibinomial`` family: the binomial with an estimated dispersion."""
    return Family("quasibinomial", as_link(link), as_variance("mu(1-mu)"))


def quasipoisson(link: str = "log") -> Family:
    """Return R's ``quasipoisson`` family: the Poisson with an estimated dispersion."""
    return Family("quasipoisson", as_link(link), as_variance("mu"))


def quasi(link: str = "identity", variance: str = "constant") -> Family:
    """Return R's ``quasi`` family (Wedderburn 1974).

    Parameters
    ----------
    link : str
        ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"cauchit"``,
        ``"inverse"``, ``"1/mu^2"``, ``"sqrt"``, or a power such as ``"power(1/3)"``.
        Every family takes these.
    variance : str
        ``"constant"``, ``"mu(1-mu)"``, ``"mu"``, ``"mu^2"`` or ``"mu^3"``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.quasi(link="log", variance="mu^2").name
    'quasi'
    """
    return Family("quasi", as_link(link), as_variance(variance))


def negative_binomial(theta: float, link: str = "log") -> Family:
    """Return MASS's ``negative.binomial`` family: variance ``mu + mu^2/theta``, theta known."""
    positive("theta", theta, "Without overdispersion, use the poisson family.")
    return Family("negative.binomial", as_link(link), negative_binomial_variance(float(theta)))


def tweedie(var_power: float = 0, link_power: float | str | None = None) -> Family:
    """Return statmod's ``tweedie`` family: variance ``mu^var_power``, with a power link.

    Parameters
    ----------
    var_power : float
        Between 1 and 2, the response is positive and continuous but for exact zeros.
    link_power : float or str, optional
        0, or ``"log"``, is the log link. The default is the canonical ``1 - var_power``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.tweedie(1.5, "log")
    tweedie(var_power=1.5, link_power=0)
    """
    variance = power_variance(_power("var_power", var_power))
    if isinstance(link_power, str):
        link_power = LINK_POWERS[choose("link", link_power, LINK_POWERS)]
    power = _power("link_power", 1 - var_power if link_power is None else link_power)
    return Family("Tweedie", tweedie_link(power), variance)


def _power(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise DataError(f"{name} must be a number, as in tweedie(1.5, 0), not {repr(value)[:100]}.")
    return float(value)
