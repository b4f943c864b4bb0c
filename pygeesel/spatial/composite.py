"""Composite Wald, score and likelihood-ratio tests, and their intervals (Panizza 2019, 1.8-1.9).

Parameters are in the order (nugget, sill, log range, b). As the thesis allows, the adjustments use
H and J of the full fit. The references are F and t, with the fit's degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pygeesel.algebra.roots import find_limit
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError
from pygeesel.inference.covariance import critical_value, factored
from pygeesel.inference.wald import upper_tail
from pygeesel.runtime import serial_blas
from pygeesel.spatial.covariance import Uncertainty, invert_sensitivity, sensitivity_at
from pygeesel.spatial.maximise import invert_where_informative
from pygeesel.spatial.solver import Root, find_root

_FARTHEST = 64  # In Wald's half-widths.
_MOST_MIXTURE_TERMS = 5000


class Restriction(NamedTuple):
    """``rows @ beta = targets`` for the user's coefficients, and values for alpha (NaN if free)."""

    rows: Floats
    targets: Floats
    alpha: Floats

    @classmethod
    def on_beta(cls, rows: Floats, targets: Floats) -> Restriction:
        """A restriction that leaves alpha free."""
        return cls(rows, targets, np.full(3, np.nan))


class Verdict(NamedTuple):
    """A statistic on the chi-squared scale, and its p-value from F(df, df_residual)."""

    statistic: float
    df: float
    df_residual: float
    p_value: float
    unadjusted: float = np.nan


def weighted_tail(statistic: float, weights: Floats, df_residual: float) -> float:
    """The tail of a weighted sum of chi-squared(1) variables, by Ruben's (1962) mixture.

    The sum is ``min(weights)`` times a chi-squared whose extra degrees of freedom are twice a sum
    of negative binomial counts. What the series leaves out is added to the tail.
    """
    shares = weights.min() / weights
    k = np.arange(min(int((50 + len(weights)) / shares.min()), _MOST_MIXTURE_TERMS))
    mixture = np.eye(1, len(k))[0]
    for share in shares:
        log_mass = special.xlog1py(k, -share) + special.gammaln(k + 0.5) - special.gammaln(k + 1)
        mixture = np.convolve(mixture, np.exp(log_mass) * np.sqrt(share / np.pi))[: len(k)]
    tails = upper_tail(statistic / weights.min(), len(weights) + 2.0 * k, df_residual)
    left_out = 1 - mixture.sum()
    return float(mixture @ tails + (left_out if left_out > 1e-12 else 0.0))


# Each takes the ratio of Pace, Salvan and Sartori (2011) and the eigenvalues of the null
# distribution, and gives the statistic's multiplier and its degrees of freedom.
ADJUSTMENTS: dict[str, Callable[[float, Floats], tuple[float, float]]] = {
    "pss": lambda ratio, values: (ratio, len(values)),
    "mean": lambda ratio, values: (1 / values.mean(), len(values)),
    "satterthwaite": lambda ratio, values: (
        values.sum() / (values @ values),
        values.sum() ** 2 / (values @ values),
    ),
    "eigenvalues": lambda ratio, values: (1.0, len(values)),
}


@dataclass(frozen=True, eq=False)
class Tester:
    """Tests on one fit with one estimate of its uncertainty."""

    uncertainty: Uncertainty

    def test(self, restriction: Restriction, type: str, adjust: str = "pss") -> Verdict:
        """Test a restriction."""
        solution, held = self.uncertainty.solution, ~np.isnan(restriction.alpha)
        if type == "lr" and solution.method == "hybrid":
            raise DataError(
                "The hybrid fit maximises no likelihood, so it has no likelihood-ratio test. "
                "Use 'score' or 'wald'."
            )
        if not np.isfinite(self.uncertainty.alpha_errors[held]).all():
            raise FitError(
                "The pairs carry no information on that parameter, so it cannot be tested. "
                "Give a larger dmax, or use a model with fewer parameters."
            )
        # Orthonormal rows keep their digits where the user's columns are nearly collinear.
        axes, triangle = np.linalg.qr((restriction.rows @ solution.basis).T)
        targets = np.linalg.solve(triangle.T, restriction.targets).astype(np.float64)
        restriction = Restriction(axes.T, targets, restriction.alpha)
        rows = linalg.block_diag(np.eye(3)[held], axes.T)
        df_residual = self.uncertainty.degrees if held.any() else np.inf
        if len(targets):
            df_residual = min(df_residual, self.uncertainty.beta_covariance.joint_degrees(axes.T))
        with serial_blas():
            covariance = rows @ self.uncertainty.covariance @ rows.T
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
            if type == "wald":
                alpha_gap = (
                    _working(self.uncertainty.alpha)[held] - _working(restriction.alpha)[held]
                )
                gap = np.append(alpha_gap, axes.T @ solution.root.point.beta - targets)
                statistic = factored(covariance).wald(np.eye(len(gap)), gap)[0]
                tail = upper_tail(statistic, len(rows), df_residual)
                return Verdict(statistic, len(rows), df_residual, float(tail))
            naive = rows @ self.uncertainty.inverse_sensitivity @ rows.T
            raw, pull = self._unadjusted(restriction, rows, type)
            step = naive @ pull
            score = factored(covariance).wald(np.eye(len(step)), step)[0]
            ratio = score / float(pull @ step) if pull.any() else 0.0
            values = linalg.eigvalsh(covariance, naive).astype(np.float64)
        multiplier, df = ADJUSTMENTS[adjust if type == "lr" else "pss"](ratio, values)
        p_value = float(upper_tail(multiplier * raw, df, df_residual))
        if type == "lr" and adjust == "eigenvalues":
            p_value = weighted_tail(raw, values, df_residual)
        return Verdict(float(multiplier * raw), df, df_residual, p_value, raw)

    def beta_interval(self, column: int, type: str, level: float) -> Floats:
        """The values of one coefficient that the test does not reject."""
        row = np.eye(1, len(self.uncertainty.solution.beta), column)
        centre = float(self.uncertainty.solution.beta[column])
        covariance = self.uncertainty.beta_covariance
        critical = float(critical_value(level, covariance.degrees(row @ covariance.root)[0]))
        half = float(covariance.half_widths(level)[column])

        def statistic(value: float) -> float:
            return self.test(Restriction.on_beta(row, np.array([value])), type).statistic

        ends = [_end(statistic, critical, centre, side * half, side * np.inf) for side in (-1, 1)]
        return np.array(ends)

    def alpha_interval(self, parameter: int, type: str, level: float) -> Floats:
        """The values of the nugget, sill or range that the test does not reject."""
        uncertainty, likelihood = self.uncertainty, self.uncertainty.solution.likelihood
        if not np.isfinite(uncertainty.alpha_errors[parameter]):
            return np.array([0.0, np.inf])
        critical = float(critical_value(level, uncertainty.degrees))
        half = min(critical * float(uncertainty.alpha_errors[parameter]), 1.0)
        no_rows = np.empty((0, len(uncertainty.solution.beta)))

        def statistic(value: float) -> float:
            alpha = np.full(3, np.nan)
            alpha[parameter] = np.exp(value) if parameter == 2 else value
            return self.test(Restriction(no_rows, np.empty(0), alpha), type).statistic

        centre, low, high = (
            float(_working(alpha)[parameter])
            for alpha in (uncertainty.alpha, likelihood.lower, likelihood.upper)
        )
        sides = (-half, low), (half, high)
        ends = np.array([_end(statistic, critical, centre, *side) for side in sides])
        return np.exp(ends) if parameter == 2 else np.maximum(ends, 0.0)

    def _unadjusted(
        self, restriction: Restriction, rows: Floats, type: str
    ) -> tuple[float, Floats]:
        """The statistic as if the pairs were independent, and the score along each restriction."""
        solution, held = self.uncertainty.solution, ~np.isnan(restriction.alpha)
        likelihood, best = solution.likelihood, solution.root
        # Tests on alpha use the bias-adjusted score, as its Wald intervals do.
        tilt = self.uncertainty.tilt if held.any() else None
        if tilt is None:
            tilt = np.zeros(len(likelihood.pairs.distance))
        elif type == "lr":
            best = find_root(likelihood, "pairwise", self.uncertainty.alpha, best.point.beta, tilt)
        null = self._restricted_root(restriction, best, tilt)
        point = null.point
        score = np.append(point.alpha_score + tilt @ point.slopes, null.equations.score)
        pull = np.linalg.lstsq(rows.T, score, rcond=None)[0].astype(np.float64)
        if type == "score":
            naive = rows @ invert_sensitivity(sensitivity_at(likelihood, point, null)) @ rows.T
            # A score that points out of the parameter space is no evidence against the hypothesis.
            step, count = naive @ pull, int(held.sum())
            value = _working(point.alpha)[held]
            floor = np.where(np.arange(3)[held] < 2, -value, -np.inf)
            step[:count] = np.maximum(step[:count], floor)
            return max(
                float(2 * pull @ step - step @ invert_where_informative(naive) @ step), 0.0
            ), pull
        drop = best.point.loglik - point.loglik
        drop += float(tilt @ (best.point.log_odds_ratio - point.log_odds_ratio))
        return max(2 * drop, 0.0), pull

    def _restricted_root(self, restriction: Restriction, best: Root, tilt: Floats) -> Root:
        """Fit under the restriction, and evaluate the full model there."""
        solution, held = self.uncertainty.solution, ~np.isnan(restriction.alpha)
        likelihood, rows = solution.likelihood, restriction.rows
        inverse = np.linalg.inv(best.equations.information)
        gap = restriction.targets - rows @ best.point.beta
        origin = best.point.beta + inverse @ rows.T @ np.linalg.solve(rows @ inverse @ rows.T, gap)
        directions = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
        restricted = replace(
            likelihood,
            survey=likelihood.survey.restricted(origin, directions),
            lower=np.where(held, restriction.alpha, likelihood.lower),
            upper=np.where(held, restriction.alpha, likelihood.upper),
        )
        start = np.zeros(directions.shape[1])
        root = find_root(restricted, solution.method, best.point.alpha, start, tilt)
        if not root.converged:
            raise FitError("The fit under the hypothesis did not converge. Use the Wald test.")
        beta = origin + directions @ root.point.beta
        return Root.at(likelihood, solution.method, root.point.alpha, beta)


def _working(alpha: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.array([alpha[0], alpha[1], np.log(alpha[2])])


def _end(
    statistic: Callable[[float], float], critical: float, centre: float, step: float, bound: float
) -> float:
    """Go out from the centre to the first rejected value; infinite if there is none."""
    step, farthest = 1.1 * step, float(np.clip((bound - centre) / (1.1 * step), 0, _FARTHEST))
    try:
        return find_limit(statistic, critical**2, centre, step, farthest=farthest, precision=1e-5)[
            0
        ]
    except FitError:  # So far out that the probabilities are 0 or 1, and still not rejected.
        return float(np.copysign(np.inf, step))
