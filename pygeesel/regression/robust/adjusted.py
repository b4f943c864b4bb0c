"""Tests and intervals from a profile likelihood raised to a power (Royall and Tsou 2003)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pygeesel.algebra.roots import Limit, find_limit
from pygeesel.errors import FitError
from pygeesel.inference.covariance import critical_value
from pygeesel.inference.wald import upper_tail
from pygeesel.regression.robust.profile import Profile, Section
from pygeesel.runtime import serial_blas

TYPES = {"lr": "Likelihood ratio", "score": "Score", "wald": "Wald"}
WORDS = {"lr": "likelihood-ratio", "score": "score", "wald": "Wald"}
_SEPARATED = "the data are separated, so the likelihood never falls on that side"
_NO_ESTIMATE = "the data are separated, so there is no finite estimate; type='lr' needs none"


@contextmanager
def far_arithmetic() -> Iterator[None]:
    """Let trial points overflow, which rejects them, and keep sums the same on any machine."""
    with serial_blas(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A profile likelihood, bent to have the curvature ``precision`` at its peak.

    Attributes
    ----------
    information
        The curvature under the model, ``A``. The unadjusted likelihood has it as its precision.
    precision
        The inverse of the sandwich variance, ``A B^-1 A``.
    df
        The denominator degrees of freedom of the F reference; infinite for the chi-squared.
    open_ends
        Under separation, whether the likelihood never falls below and above each coefficient.
        Only the ratio of the two curvatures then has a meaning.
    """

    profile: Profile
    dispersion: float
    information: np.ndarray
    precision: np.ndarray
    df: float
    open_ends: np.ndarray | None = None

    @property
    def factor(self) -> np.ndarray:
        """``A B^-1``, for the user's coefficients."""
        ratio, corner = np.linalg.solve(self.information, self.precision), self.profile.corner
        return np.linalg.solve(corner, ratio @ corner).T

    @property
    def estimate(self) -> np.ndarray:
        """The maximum; under separation infinite, or NaN where either sign would do."""
        if self.open_ends is None:
            return self.profile.estimate
        below, above = self.open_ends.T
        choices = [np.nan, -np.inf, np.inf]
        return np.select([below & above, below, above], choices, self.profile.estimate)

    @property
    def standard_errors(self) -> np.ndarray:
        """The roots of the diagonal of the inverse precision."""
        if self.open_ends is not None:
            return np.full(len(self.precision), np.nan)
        back = np.linalg.inv(self.profile.corner)
        return np.sqrt(np.diag(back @ np.linalg.solve(self.precision, back.T)))

    def statistic(self, type: str, value: np.ndarray, section: Section | None = None) -> float:
        """Return the statistic on the chi-squared scale: (2.9) and (2.10) of Viti (2022).

        For several coefficients, the likelihood ratio is scaled by the factor in the direction of
        ``value`` (Chandler and Bate 2007). ``section`` is the profile there, if already known.
        """
        if type != "lr" and self.open_ends is not None:
            raise FitError(f"There is no {type} test: {_NO_ESTIMATE}.")
        gap = self.profile.corner @ (value - self.profile.estimate)
        if type == "wald" or not gap.any():
            return float(gap @ self.precision @ gap)
        section = section or self.profile.at(value)
        if np.isinf(section.deviance):
            return np.inf
        if type == "score":
            gap = np.linalg.solve(self.information, section.score / self.dispersion)
            return float(gap @ self.precision @ gap)
        gap = gap / np.abs(gap).max()
        power = (gap @ self.precision @ gap) / (gap @ self.information @ gap)
        return float(power * section.deviance / self.dispersion)

    def p_value(self, statistic: float) -> float:
        """Return the upper tail of the reference distribution."""
        return float(upper_tail(statistic, len(self.precision), self.df))

    def cutoff(self, level: float) -> float:
        """Return the largest statistic inside the interval for one coefficient."""
        return float(critical_value(level, self.df)) ** 2

    def interval(self, type: str, cutoff: float) -> tuple[Limit, Limit]:
        """Return the ends of the values of one coefficient whose statistic is within ``cutoff``."""
        return self._limit(type, cutoff, -1), self._limit(type, cutoff, 1)

    def _limit(self, type: str, cutoff: float, side: int) -> Limit:
        centre = float(self.profile.estimate[0])
        if self.open_ends is None:
            step = side * float(np.sqrt(cutoff) * self.standard_errors[0])
            if type == "wald":
                return Limit(centre + step)
        elif type != "lr":
            return Limit(side * np.inf, _NO_ESTIMATE)
        elif self.open_ends[0, int(side > 0)]:
            return Limit(side * np.inf, _SEPARATED)
        else:
            reach = float(np.abs(self.profile.efficient @ self.profile.corner).max())
            step = side * (abs(centre) / 4 + 1 / reach)

        last: tuple[float, np.ndarray | None] = centre, None

        def statistic(value: float) -> float:
            nonlocal last
            guess, (near, others) = None, last
            if others is not None and abs(value - near) < abs(near - centre) / 2:
                guess = others * ((value - centre) / (near - centre)) ** 2
            section = self.profile.at(np.array([value]), guess)
            last = value, section.others
            return self.statistic(type, np.array([value]), section)

        return find_limit(statistic, cutoff, centre, step, may_level_off=self.open_ends is None)
