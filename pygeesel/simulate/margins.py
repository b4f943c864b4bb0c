"""Between the Pearson correlation of two responses and that of the normal variables behind them."""

import math
from functools import cache

import numpy as np
from scipy.special import ndtri

from pygeesel._ext import latent as kernel
from pygeesel._ext.counts import count_cuts_below, find_support, tabulate_tails
from pygeesel.arrays import Floats, Integers, Mask
from pygeesel.runtime import chunk_bounds, run_chunks, serial_blas, vector_level
from pygeesel.simulate.distinct import number_rows
from pygeesel.simulate.distributions import Counts, Distribution

_CUTS_IN_ALL = 5e6
_CUTS_AT_LEAST = 2048
_GRID = np.linspace(-8.5, 8.5, 171)
_MOST_EXACT_PROFILES = 500
_USUAL_TERMS_AT_MOST = 256
_HARD_PAIRS_AT_ONCE = 512
# So many distinct pairs of counts are solved to this error in their correlations, not to 1e-6.
_MANY_PAIRS, _BULK_TOLERANCE = 500, 1e-4


class Margins:
    """The distinct distributions among some responses, as functions of a normal variable.

    ``strongest`` bounds the correlations that will be converted, and sets how much is worked out
    ahead. With None, only :meth:`responses` may be called. The few pairs whose series
    converges slowly are done again with ``all_terms``.
    """

    def __init__(
        self, distribution: Distribution, strongest: float | None, *, all_terms: bool = False
    ) -> None:
        self.codes, firsts = number_rows(*distribution.parameters)
        self._distinct, self._all_terms = distribution.take(firsts), all_terms
        self._offsets = np.zeros(len(firsts) + 1, dtype=np.int64)
        self._lowest, self._sd = np.zeros(len(firsts)), np.ones(len(firsts))
        self._cuts = self._tails = np.zeros(1)
        if isinstance(self._distinct, Counts):
            self._tabulate(self._distinct)
        n_cuts = self._offsets[1:] - self._offsets[:-1]
        self._smooth = (n_cuts == 0) & (self._sd > 0)
        self._constant = self._sd == 0
        if strongest is not None:
            self._table = self._expand(strongest, int(n_cuts.max(initial=0)))

    def _tabulate(self, counts: Counts) -> None:
        mean, trials, spread = counts.parameters
        self._sd = np.sqrt(counts.variance())
        widest = max(_CUTS_AT_LEAST, _CUTS_IN_ALL // max(len(mean), 1))
        n_cuts = np.empty(len(mean), dtype=np.int64)
        find_support(mean, trials, spread, self._sd, widest, self._lowest, n_cuts)
        n_cuts.cumsum(out=self._offsets[1:])
        signed = np.empty(self._offsets[-1])
        tabulate_tails(mean, trials, spread, self._lowest, self._offsets, signed)
        self._tails = np.maximum(np.abs(signed), 5e-324)
        self._cuts = np.copysign(ndtri(self._tails), signed)

    def _expand(self, strongest: float, most_cuts: int) -> kernel.CutTable:
        any_smooth = bool(self._smooth.any())
        # The series' error falls as a power of the latent correlation, which is a little larger.
        needed = math.log(1e-7) / math.log(min(0.99, 1.15 * strongest + 0.05))
        terms = min(max(2 * math.ceil(needed / 2), 64 if any_smooth else 24), _USUAL_TERMS_AT_MOST)
        terms = kernel.MOST_TERMS if self._all_terms else terms
        binary = most_cuts <= 1 and not any_smooth
        hermite, rest = np.zeros((len(self._sd), 2 if binary else terms)), np.zeros(len(self._sd))
        if any_smooth:
            known = _smooth_terms(self._distinct.take(self._smooth), terms)
            hermite[self._smooth, : known.shape[1]] = known  # The later terms are negligible.
        table = kernel.CutTable(self._offsets, self._cuts, self._tails, self._sd, hermite, rest)
        if not binary:
            edges, level = chunk_bounds(len(rest), 2048), vector_level()
            run_chunks(lambda i: table.expand(level, edges[i], edges[i + 1]), len(edges) - 1)
        return table

    def to_latent(
        self, first: Integers, second: Integers, pearson: Floats
    ) -> tuple[Floats, Floats]:
        """Return the pairs' latent correlations, and the nearest attainable Pearson ones."""
        return self.convert(first, second, pearson, to_latent=True)

    def to_pearson(self, first: Integers, second: Integers, latent: Floats) -> Floats:
        """Return the Pearson correlations that these latent ones give to the pairs of responses."""
        return self.convert(first, second, np.clip(latent, -1, 1), to_latent=False)[1]

    def vary(self, first: Integers, second: Integers) -> Mask:
        """Mark the pairs that have a correlation, as neither response is a constant."""
        return ~(self._constant[self.codes[first]] | self._constant[self.codes[second]])

    def convert(
        self,
        first: Integers,
        second: Integers,
        values: Floats,
        *,
        to_latent: bool,
        tolerance: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Return the pairs' latent and Pearson correlations, given one of the two."""
        repeats: Integers | slice = slice(None)
        # Where all margins differ, they are numbered as the responses are, and no pair can repeat.
        if len(self._sd) < len(self.codes):
            first, second = self.codes[first], self.codes[second]
            first, second = np.maximum(first, second), np.minimum(first, second)
            repeats, kept = number_rows(first, second, values)
            first, second, values = first[kept], second[kept], values[kept]
        first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
        pearson, latent = np.array(values, dtype=np.float64), np.array(values, dtype=np.float64)
        edges, level = chunk_bounds(len(values), 4096), vector_level()
        tolerance = _BULK_TOLERANCE if len(values) > _MANY_PAIRS else tolerance

        def convert(chunk: int) -> None:
            at = slice(edges[chunk], edges[chunk + 1])
            self._table.convert(
                level, to_latent, first[at], second[at], pearson[at], latent[at], tolerance
            )

        run_chunks(convert, len(edges) - 1)
        hard = np.flatnonzero(np.isnan(latent if to_latent else pearson))
        if len(hard) and not self._all_terms:
            for at in np.array_split(hard, len(hard) // _HARD_PAIRS_AT_ONCE + 1):
                ends = self._distinct.take(np.concatenate([first[at], second[at]]))
                i, j = np.arange(len(ends)).reshape(2, -1)
                latent[at], pearson[at] = Margins(ends, 1, all_terms=True).convert(
                    i, j, values[at], to_latent=to_latent, tolerance=tolerance
                )
        return latent[repeats], pearson[repeats]

    def responses(self, z: Floats, rows: Integers | None = None) -> Floats:
        """Turn normal values into responses, in place if it can. Column j is for ``rows[j]``."""
        codes = self.codes if rows is None else self.codes[rows]
        z = np.ascontiguousarray(z)
        count_cuts_below(self._offsets, self._cuts, self._lowest, codes, z)
        if (smooth := self._smooth[codes]).any():
            z[:, smooth] = self._distinct.take(codes[smooth]).quantile(z[:, smooth])
        if (constant := self._constant[codes]).any():
            z[:, constant] = self._lowest[codes[constant]]
        return z


def _smooth_terms(distribution: Distribution, terms: int) -> Floats:
    """Return the Hermite coefficients of each standardised quantile function, by quadrature."""
    repeats: Integers | slice = slice(None)
    if len(distribution) > _MOST_EXACT_PROFILES:
        # Parameters within 0.5% of each other give correlations that differ by under 0.0005.
        rounded = np.rint(200 * np.log(np.abs(distribution.parameters) + 1e-300))
        repeats, kept = number_rows(*rounded)
        distribution = distribution.take(kept)
    weights, polynomials = _hermite_grid()
    values = distribution.profile(_GRID[:, None])
    with serial_blas():
        values -= weights @ values
        values /= np.sqrt(weights @ values**2)
        return np.asarray(values.T @ (weights * polynomials[1 : terms + 1]).T)[repeats]


@cache
def _hermite_grid() -> tuple[Floats, Floats]:
    """Return normal weights on the grid, and the orthonormal Hermite polynomials there."""
    polynomials = np.ones((_USUAL_TERMS_AT_MOST + 1, len(_GRID)))
    polynomials[1] = _GRID
    for n in range(2, len(polynomials)):
        polynomials[n] = _GRID * polynomials[n - 1] - math.sqrt(n - 1) * polynomials[n - 2]
        polynomials[n] /= math.sqrt(n)
    weights = np.exp(-(_GRID**2) / 2)
    return weights / weights.sum(), polynomials
