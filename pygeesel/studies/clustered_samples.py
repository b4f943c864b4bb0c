"""Longitudinal samples with a known correlation structure."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import Family
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.problem import GeeProblem
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.matching import MATCHES, Moments
from pygeesel.simulate.responses import draw_responses
from pygeesel.studies.settings import real

Terms = tuple[tuple[str, float], ...]

# Each gives values that broadcast to (clusters, visits).
COVARIATES: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "intercept": lambda rng, n, m: np.ones(1),
    "binary": lambda rng, n, m: rng.random((n, m)) >= 0.5,
    "normal": lambda rng, n, m: rng.standard_normal((n, m)),
    "uniform": lambda rng, n, m: np.arange(1, m + 1) + rng.random((n, m)),
    "time": lambda rng, n, m: np.arange(m, dtype=np.float64),
    "treatment": lambda rng, n, m: rng.random((n, 1)) >= 0.5,
    "baseline": lambda rng, n, m: rng.standard_normal((n, 1)),
}
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"([-+]) ?(?:(?:({_NUMBER}) ?\* ?)?([A-Za-z_]\w*)|({_NUMBER})) ?")
_LARGEST_SHIFT = 0.005  # Of a correlation; below what a study could notice.
_MOST_VISITS_TABULATED = 30
_MOST_PATTERNS_FACTORED = 4096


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


class ClusteredSamples:
    """Draws covariates and responses anew for every sample, as Patarini (2024) does.

    The responses are those of :mod:`pygeesel.simulate`. What all samples share is worked out once.
    """

    def __init__(
        self,
        family: Family,
        terms: Terms,
        n: int,
        correlation: Floats,
        dispersion: float = 1.0,
        latent: bool = False,
    ) -> None:
        self.family, self.terms, self.correlation = family, terms, correlation
        self.dispersion, self.latent = dispersion, latent
        self.clusters = Clusters.balanced(n, len(correlation))
        self._root = np.linalg.cholesky(correlation)
        self._noise = dispersion**0.5 * self._root.T
        self._beta = np.array([beta for _, beta in terms])
        self._table = self._tabulate()

    def draw(self, rng: np.random.Generator) -> GeeProblem:
        """One sample. Raises a DataError if its means cannot have the correlation."""
        n, m = self.clusters.count, len(self.correlation)
        columns = np.empty((len(self.terms), n, m))
        for place, (name, _) in enumerate(self.terms):
            columns[place] = COVARIATES[name](rng, n, m)
        x = columns.reshape(-1, n * m).T
        eta = x.dot(self._beta).reshape(n, m)
        if self.family.name == "gaussian":
            y = eta + rng.standard_normal((n, m)).dot(self._noise)
        elif self._table is None or (y := self._from_table(eta, rng)) is None:
            y = self._from_scratch(eta, rng)
        return GeeProblem(x, y.ravel(), None, None, self.family, self.clusters)

    def _means(self, eta: Floats) -> Floats:
        if self.family.name == "poisson" and eta.max() > 20:
            raise DataError("The predictor gives mean counts above 400 million. Make it smaller.")
        return self.family.link.linkinv(eta.ravel())

    def _from_scratch(self, eta: Floats, rng: np.random.Generator) -> Floats:
        draws = draw_responses(
            self.family,
            self._means(eta),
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
        return draws.values

    def _tabulate(self) -> _Table | None:
        """With discrete covariates, a visit has at most four means: convert all pairs of them."""
        beta, m = dict.fromkeys(COVARIATES, 0.0) | dict(self.terms), len(self.correlation)
        continuous = beta["normal"] or beta["uniform"] or beta["baseline"]
        if continuous or self.family.name == "gaussian" or m > _MOST_VISITS_TABULATED:
            return None
        effects = np.unique(np.add.outer([0, beta["binary"]], [0, beta["treatment"]]))
        eta = (beta["intercept"] + beta["time"] * np.arange(m))[:, None] + effects
        moments = Moments(self.family, self._means(eta), None, self.dispersion, None)
        strongest = float(np.abs(np.tril(self.correlation, -1)).max())
        margins = Margins(MATCHES[self.family.variance.name](moments).distribution, strongest)
        edges = (eta[:, 1:] + eta[:, :-1]).T[:, None] / 2
        if self.latent or not strongest:
            return _Table(margins, edges, None)
        first, second = np.indices((eta.size, eta.size)).reshape(2, -1)
        asked = self.correlation[first // len(effects), second // len(effects)]
        latent, attainable = margins.to_latent(first, second, np.where(asked < 1, asked, 0.0))
        latent[np.abs(attainable - asked) > 1e-9] = np.nan
        latent[asked == 1] = 1.0
        latent, (visits, levels) = latent.reshape(eta.size, eta.size), eta.shape
        if levels**visits > _MOST_PATTERNS_FACTORED:
            return _Table(margins, edges, latent)
        places = levels ** np.arange(visits)
        patterns = np.arange(levels**visits)[:, None] // places % levels
        roots = _roots(latent, patterns + levels * np.arange(visits))
        return _Table(margins, edges, latent, roots, places)

    def _from_table(self, eta: Floats, rng: np.random.Generator) -> Floats | None:
        """None where some cluster's latent correlations need a repair."""
        assert self._table is not None
        margins, edges, latent, all_roots, places = self._table
        levels = (eta > edges).sum(axis=0)
        cells = levels + (len(edges) + 1) * np.arange(eta.shape[1])
        z = rng.standard_normal(eta.shape)
        if latent is None:
            z = z @ self._root.T
        else:
            roots = _roots(latent, cells) if all_roots is None else all_roots[levels @ places]
            if roots is None or np.isnan(z := np.einsum("kij,kj->ki", roots, z)).any():
                return None
        return margins.responses(z.reshape(1, -1), cells.ravel())


def _roots(latent: Floats, cells: np.ndarray) -> Floats | None:
    """Factor the latent correlations of each line of cells; None if one has no factor."""
    try:
        return np.linalg.cholesky(latent[cells[:, :, None], cells[:, None, :]])
    except np.linalg.LinAlgError:
        return None


def with_missed_visits(
    problem: GeeProblem, dropout: float, gaps: float, rng: np.random.Generator
) -> GeeProblem:
    """Take visits out of a balanced sample, completely at random."""
    if not dropout and not gaps:
        return problem
    n, m = problem.clusters.count, problem.clusters.largest
    present = rng.random((n, m)) >= gaps
    present[:, 1:] &= np.logical_and.accumulate(rng.random((n, m - 1)) >= dropout, axis=1)
    sizes, rows = present.sum(axis=1), present.ravel()
    if np.count_nonzero(sizes) <= problem.x.shape[1]:
        raise FitError("Too few clusters were left.")
    clusters = Clusters(offsets_of(sizes[sizes > 0]), np.nonzero(present)[1], m)
    return GeeProblem(problem.x[rows], problem.y[rows], None, None, problem.family, clusters)


class _Table(NamedTuple):
    """A cell is a visit and one of its means. ``edges`` lie between a visit's predictors."""

    margins: Margins
    edges: Floats
    latent: Floats | None  # For each pair of cells; NaN where the correlation is unattainable.
    roots: Floats | None = None  # For each pattern of a cluster's means, where those are few.
    places: np.ndarray | None = None  # A pattern's number has a digit for each visit.
