"""Tests and intervals that hold for a family of estimates at once, as in emmeans and multcomp."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pygeesel.algebra.extremes import largest_t_tail, range_tail, t_point, t_tail
from pygeesel.arguments import check_level
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose

_STEPWISE = ("holm", "hochberg", "hommel", "fdr", "BH", "BY")
_ADJUSTMENTS = ("none", "tukey", "dunnettx", "mvt", "sidak", "bonferroni", "scheffe", *_STEPWISE)
_SIDES = {
    **dict.fromkeys(("two-sided", "two.sided", "both", "=", "!=", 0), 0),
    **dict.fromkeys((">", "greater", "right", "superiority", 1), 1),
    **dict.fromkeys(("<", "less", "left", -1), -1),
}
_MOST_MVT = 1000


def adjustment(name: object) -> str:
    """Read the name of an adjustment. As in R, its start is enough."""
    text = {"single-step": "mvt", "no": "none"}.get(str(name).lower(), str(name).lower())
    found = [known for known in _ADJUSTMENTS if text and known.lower().startswith(text)]
    if name is None or len(found) != 1:
        choose("adjustment", name, _ADJUSTMENTS)
    return found[0]


def side_of(side: object) -> int:
    """Read the alternative as -1, 0 or 1."""
    if isinstance(side, str | int) and side in _SIDES:
        return _SIDES[side]
    return _SIDES[choose("side", str(side), ("two-sided", "<", ">"))]


@dataclass(frozen=True, eq=False)
class Tests:
    """Estimates with their degrees of freedom, NaN for those that are not estimable.

    ``matrix`` gives the covariance of the others. ``means`` counts those whose pairs these are.
    """

    df: Floats
    adjust: str
    side: int
    matrix: Callable[[], Floats]
    means: int = 0

    def p_values(self, statistics: Floats) -> Floats:
        """The statistics may be those of several families in a row that are alike."""
        t = np.abs(statistics) if self.side == 0 else self.side * statistics
        df = np.resize(self.df, len(t))
        p, known = np.full(len(t), np.nan), ~np.isnan(t + df.clip(max=1))
        if self.adjust in _STEPWISE:
            # As in emmeans, a test that cannot be made still counts.
            p[known] = _stepwise(np.where(known, self._single(t, self.df), 1), self.adjust)[known]
        elif known.any():
            p[known] = self._tail(t[known], df[known])
        return p

    def is_like(self, other: "Tests") -> bool:
        """Tell whether both turn a statistic into the same p-value, whatever the other tests."""
        is_single = self.adjust in ("none", "tukey", "dunnettx", "sidak", "bonferroni")
        return is_single and np.array_equal(self.df, other.df)

    def critical_values(self, level: float) -> Floats:
        """Return the half-widths in standard errors. A stepwise method gives Bonferroni's."""
        alpha, count = 1 - check_level(level), len(self.df)
        df, places = np.unique(self.df, return_inverse=True)
        shares = {"none": alpha, "sidak": -np.expm1(np.log1p(-alpha) / count)}
        points = t_point(shares.get(self.adjust, alpha / count) / (2 - abs(self.side)), df)
        known = ~np.isnan(df)
        if count > 1 and self.adjust in ("tukey", "dunnettx", "mvt", "scheffe") and known.any():
            points[known] = self._solve(alpha, df[known])
        return points[places]

    def note(self, for_intervals: bool) -> str | None:
        """Say what was done, in the words of emmeans."""
        if self.adjust == "none" or len(self.df) == 1:
            return None
        start = "Conf-level adjustment:" if for_intervals else "P value adjustment:"
        if self.adjust == "tukey":
            return f"{start} tukey method for comparing a family of {self.means} estimates"
        if self.adjust == "scheffe":
            return f"{start} scheffe method with rank {self._rank}"
        name = "bonferroni" if for_intervals and self.adjust in _STEPWISE else self.adjust
        return (
            f"{start} {name} method for {len(self.df)} {'estimates' if for_intervals else 'tests'}"
        )

    def _single(self, t: Floats, df: Floats) -> Floats:
        return (2 - abs(self.side)) * t_tail(t, df)

    def _tail(self, t: Floats, df: Floats) -> Floats:
        single, count = self._single(t, df), len(self.df)
        if count == 1 or self.adjust == "none":
            return single
        if self.adjust == "tukey":
            return range_tail(t, self.means, df)
        if self.adjust == "mvt":
            return self._largest(t, df)
        if self.adjust == "scheffe":
            f_tail = special.fdtrc(self._rank, df, t**2 / self._rank)
            return np.where(np.isinf(df), special.chdtrc(self._rank, t**2), f_tail)
        if self.adjust == "bonferroni":
            return np.minimum(count * single, 1)
        with np.errstate(divide="ignore"):
            sidak = -np.expm1(count * np.log1p(-single))
        if self.adjust == "sidak":
            return np.asarray(sidak)
        # emmeans approximates Dunnett's distribution by this mixture.
        tukey = range_tail(t, (1 + np.sqrt(1 + 8 * count)) / 2, df)
        return np.asarray(tukey + (sidak - tukey) / count)

    def _solve(self, alpha: float, df: Floats) -> Floats:
        """Secant steps on the log of the single tail, in which the family's is nearly straight."""

        def gap(log_tail: Floats) -> Floats:
            return np.log(self._tail(t_point(np.exp(log_tail), df), df) / alpha)

        top = np.log(alpha / (2 - abs(self.side)))
        last = np.full(len(df), top - np.log(len(self.df)))
        now = np.minimum(last - (last_gap := gap(last)), top)
        for _ in range(30):
            if np.abs(now_gap := gap(now)).max() < 1e-10:
                break
            moved = np.abs(now_gap - last_gap) > 1e-14
            step = now_gap * (now - last) / np.where(moved, now_gap - last_gap, np.inf)
            last, last_gap, now = now, now_gap, np.minimum(now - step, top)
        return t_point(np.exp(now), df)

    @cached_property
    def _correlation(self) -> Floats:
        matrix = self.matrix()
        varies = np.diag(matrix) > 0
        errors = np.sqrt(np.diag(matrix)[varies])
        return np.asarray(matrix[np.ix_(varies, varies)] / np.outer(errors, errors))

    @cached_property
    def _rank(self) -> int:
        return int(np.linalg.matrix_rank(self._correlation, 1e-9, hermitian=True))

    @cached_property
    def _largest(self) -> Callable[[Floats, Floats], Floats]:
        if len(self.df) > _MOST_MVT:
            raise DataError(
                f"adjust='mvt' takes at most {_MOST_MVT:,} tests, and there are {len(self.df):,}. "
                "Use adjust='sidak'."
            )
        return largest_t_tail(self._correlation, self.side == 0)


def _stepwise(p: Floats, method: str) -> Floats:
    """Adjust as R's ``p.adjust`` does."""
    order, count = np.argsort(p, kind="stable"), len(p)
    rising, ranks = p[order], np.arange(1, count + 1)
    if method == "holm":
        adjusted = np.maximum.accumulate((count + 1 - ranks) * rising)
    elif method == "hommel":
        # The closed test by Simes's rule: of each size, the worst set adds the largest p-values.
        adjusted = rising.copy()
        for size in range(2, count + 1):
            others = (size * rising[count - size + 1 :] / ranks[1:size]).min()
            lowest = np.minimum(rising, rising[count - size])
            adjusted = np.maximum(adjusted, np.minimum(size * lowest, others))
    else:
        factors = count + 1 - ranks if method == "hochberg" else count / ranks
        factors = factors * (1 / ranks).sum() if method == "BY" else factors
        adjusted = np.minimum.accumulate((factors * rising)[::-1])[::-1]
    return np.minimum(adjusted, 1)[np.argsort(order)]
