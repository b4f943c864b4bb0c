"""Balanced longitudinal samples with a known correlation structure."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pygeesel.errors import DataError, choose
from pygeesel.families import Family
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.problem import GeeProblem
from pygeesel.simulate.responses import draw_responses
from pygeesel.studies.settings import real

Floats = NDArray[np.float64]
Terms = tuple[tuple[str, float], ...]

# Each gives values that broadcast to (clusters, visits).
COVARIATES: dict[str, Callable[[np.random.Generator, int, int], Floats]] = {
    "intercept": lambda rng, n, m: np.ones(1),
    "binary": lambda rng, n, m: np.floor(2 * rng.random((n, m))),
    "normal": lambda rng, n, m: rng.standard_normal((n, m)),
    "uniform": lambda rng, n, m: np.arange(1, m + 1) + rng.random((n, m)),
    "time": lambda rng, n, m: np.arange(m, dtype=np.float64),
    "treatment": lambda rng, n, m: np.floor(2 * rng.random((n, 1))),
    "baseline": lambda rng, n, m: rng.standard_normal((n, 1)),
}
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"([-+]) ?(?:(?:({_NUMBER}) ?\* ?)?([A-Za-z_]\w*)|({_NUMBER})) ?")
_LARGEST_SHIFT = 0.005  # Of a correlation; below what a study could notice.


def read_predictor(text: object) -> Terms:
    """The covariates and coefficients of a sum such as ``0.5 - 0.2*binary``, in a fixed order."""
    rest = " ".join(text.split()) if isinstance(text, str) else "?"
    rest = rest if rest.startswith(("+", "-")) else f"+{rest}"
    terms: dict[str, float] = {}
    while rest:
        if not (term := _TERM.match(rest)):
            raise DataError(
                f"Cannot read the predictor {text!r}. Write a sum such as "
                "'0.5 - 0.2*binary - 0.2*time', in which a lone number is the intercept."
            )
        sign, factor, name, constant = term.groups()
        name = choose("covariate", name or "intercept", COVARIATES)
        if name in terms:
            raise DataError(f"The predictor {text!r} has {name} twice. Give each term once.")
        terms[name] = real(f"The coefficient of {name}", float(sign + (factor or constant or "1")))
        rest = rest[term.end() :]
    return tuple((name, terms[name]) for name in COVARIATES if name in terms)


def predictor_text(terms: Terms) -> str:
    """The one spelling of a predictor."""
    parts = [f"{beta:.12g}" + f"*{name}" * (name != "intercept") for name, beta in terms]
    return " + ".join(parts).replace("+ -", "- ")


@dataclass(frozen=True, eq=False)
class ClusteredSamples:
    """Draws covariates and responses anew for every sample, as Patarini (2024) does."""

    family: Family
    terms: Terms
    clusters: Clusters
    correlation: float | Floats | None
    dispersion: float
    latent: bool

    def draw(self, rng: np.random.Generator) -> GeeProblem:
        """One sample. Raises a DataError if its means cannot have the correlation."""
        n, m = self.clusters.count, self.clusters.largest
        columns, eta = np.empty((len(self.terms), n, m)), np.zeros((n, m))
        for column, (name, beta) in zip(columns, self.terms, strict=True):
            column[:] = COVARIATES[name](rng, n, m)
            eta += beta * column
        if self.family.name == "poisson" and eta.max() > 20:
            raise DataError("The predictor gives mean counts above 400 million. Make it smaller.")
        draws = draw_responses(
            self.family,
            self.family.link.linkinv(eta.ravel()),
            nsim=1,
            rng=rng,
            dispersion=self.dispersion,
            starts=self.clusters.starts,
            correlation=self.correlation,
            latent=self.latent,
        )
        if draws.shift is not None and draws.shift.largest_shift >= _LARGEST_SHIFT:
            raise DataError(
                f"No {self.family.name} responses with these means have this correlation. Use a "
                "weaker alpha, means that are closer together, or latent=True."
            )
        x = columns.reshape(len(columns), -1).T
        return GeeProblem(x, draws.values[0], None, None, self.family, self.clusters)
