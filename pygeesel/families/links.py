"""Link functions, as R's ``make.link`` and ``power`` define them.

Means stay a rounding error away from their bounds, so that weights never divide by zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pygeesel.errors import DataError, choose

UNIT_INTERVAL_LINKS = ("logit", "probit", "cloglog", "cauchit")
LINK_POWERS = {"identity": 1.0, "sqrt": 0.5, "log": 0.0, "inverse": -1.0, "1/mu^2": -2.0}
_EPS = float(np.finfo(float).eps)
_PROBIT_BOUND = -float(special.ndtri(_EPS))
_Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Link:
    """A link, with R's names for its parts; ``mu_eta_slope`` is the second derivative of mu."""

    name: str
    code: int = field(repr=False)  # Its place in the kernels' list, in _ext/family.h.
    linkfun: _Curve = field(repr=False, compare=False)
    linkinv: _Curve = field(repr=False, compare=False)
    mu_eta: _Curve = field(repr=False, compare=False)
    mu_eta_slope: _Curve = field(repr=False, compare=False)
    positive_eta: bool = field(default=False, repr=False)
    power: float = field(default=1.0, repr=False)

    def valid_eta(self, eta: np.ndarray) -> bool:
        """Tell whether every linear predictor has a mean."""
        allowed = eta > 0 if self.positive_eta else (eta != 0) | (self.name != "inverse")
        return bool(np.all(np.isfinite(eta) & allowed))

    def __reduce__(self) -> tuple[Callable[..., "Link"], tuple[object]]:
        return (as_link, (self.name,)) if self.name in LINKS else (_any_power, (self.power,))


def _exp(eta: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.maximum(np.exp(eta), _EPS)


def _logistic(eta: np.ndarray) -> np.ndarray:
    return special.expit(np.where(np.abs(eta) > 30, np.copysign(-np.log(_EPS), eta), eta))


def _logistic_density(eta: np.ndarray) -> np.ndarray:
    return np.where(np.abs(eta) > 30, _EPS, special.expit(eta) * special.expit(-eta))


def _normal_density(eta: np.ndarray) -> np.ndarray:
    return np.maximum(np.exp(-0.5 * np.square(eta)) / np.sqrt(2 * np.pi), _EPS)


def _hazard(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(eta, 700))


def _gumbel_density(eta: np.ndarray) -> np.ndarray:
    return np.maximum(_hazard(eta) * np.exp(-_hazard(eta)), _EPS)


def _cauchy(eta: np.ndarray) -> np.ndarray:
    tail = np.maximum(np.arctan2(1, np.abs(eta)) / np.pi, _EPS)
    return np.where(eta > 0, 1 - tail, tail)


LINKS = {
    link.name: link
    for link in (
        Link("identity", 0, np.positive, np.positive, np.ones_like, np.zeros_like),
        Link("log", 1, np.log, _exp, _exp, _exp),
        Link(
            "logit",
            2,
            special.logit,
            _logistic,
            _logistic_density,
            lambda eta: -_logistic_density(eta) * np.tanh(eta / 2),
        ),
        Link(
            "probit",
            3,
            special.ndtri,
            lambda eta: special.ndtr(np.clip(eta, -_PROBIT_BOUND, _PROBIT_BOUND)),
            _normal_density,
            lambda eta: -eta * _normal_density(eta),
        ),
        Link(
            "cloglog",
            4,
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: np.clip(-np.expm1(-_hazard(eta)), _EPS, 1 - _EPS),
            _gumbel_density,
            lambda eta: -np.expm1(np.minimum(eta, 4)) * _gumbel_density(eta),
        ),
        Link(
            "cauchit",
            5,
            lambda mu: np.tan(np.pi * (mu - 0.5)),
            _cauchy,
            lambda eta: np.maximum(1 / (np.pi * (1 + eta**2)), _EPS),
            lambda eta: -2 * eta / (np.pi * (1 + eta**2) ** 2),
        ),
        Link(
            "inverse",
            6,
            lambda mu: 1 / mu,
            lambda eta: 1 / eta,
            lambda eta: -1 / eta**2,
            lambda eta: 2 / eta**3,
        ),
        Link(
            "1/mu^2",
            7,
            lambda mu: 1 / mu**2,
            lambda eta: 1 / np.sqrt(eta),
            lambda eta: -0.5 * eta**-1.5,
            lambda eta: 0.75 * eta**-2.5,
            positive_eta=True,
        ),
        Link(
            "sqrt",
            8,
            np.sqrt,
            np.square,
            lambda eta: 2 * eta,
            lambda eta: np.full_like(eta, 2.0),
            positive_eta=True,
        ),
    )
}


def power_link(power: float) -> Link:
    """Return the link ``mu^power``. As in R, 0 is the log link and 1 the identity."""
    if not 0 <= power < np.inf:
        raise DataError(
            f"A power link needs a power of 0 or more, not {power}. "
            "For -1 and -2, use the links 'inverse' and '1/mu^2'."
        )
    return LINKS["identity" if power else "log"] if power in (0, 1) else _any_power(power)


def tweedie_link(power: float) -> Link:
    """Return the link ``mu^power`` for a power of any sign, under its own name if it has one."""
    named = [name for name, its in LINK_POWERS.items() if its == power]
    return LINKS[named[0]] if named else _any_power(power)


def _any_power(power: float) -> Link:
    root = 1 / power
    return Link(
        f"mu^{round(power, 3):g}",
        9,
        lambda mu: mu**power,
        lambda eta: np.maximum(eta**root, _EPS),
        lambda eta: np.copysign(np.maximum(abs(root) * eta ** (root - 1), _EPS), root),
        lambda eta: root * (root - 1) * eta ** (root - 2),
        positive_eta=True,
        power=power,
    )


def as_link(link: str | Link) -> Link:
    """Return the link of that name; ``"power(1/3)"`` is R's call of that form."""
    if isinstance(link, Link):
        return link
    if isinstance(link, str) and link.startswith("power(") and link.endswith(")"):
        return power_link(read_number(link[len("power(") : -1], "The power of a link"))
    return LINKS[choose("link", link, LINKS)]


def read_number(text: str, what: str) -> float:
    """Read a number, or a fraction such as ``1/3``."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / (float(bottom) if slash else 1.0)
    except (ValueError, ZeroDivisionError):
        raise DataError(f"{what} must be a number or a fraction, not {text!r}.") from None
