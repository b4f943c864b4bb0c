"""The printouts of a glm and of its summary, laid out as R's are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pygeesel.inference import Covariance
from pygeesel.report import tables
from pygeesel.report.numbers import (
    format_number,
    format_numbers,
    round_decimals,
    signif,
    zapsmall,
)
from pygeesel.report.printout import Block, Printout, Table, Text

if TYPE_CHECKING:
    from pygeesel.regression.result import GlmFit

_DIGITS = 4


def fit_blocks(fit: GlmFit) -> list[Block]:
    """R's ``print.glm``."""
    first, *rest = fit._call.lines()
    blocks: list[Block] = [Text(["", f"Call:  {first}", *rest, ""])]
    coefficients = fit.coefficients
    if len(coefficients):
        lines = tables.named_vector(coefficients.index, coefficients, _DIGITS, gap=2)
        blocks += [Text(["Coefficients:"]), Table(coefficients.to_frame("Estimate"), lines)]
    else:
        blocks.append(Text(["No coefficients", ""]))
    null, residual, aic = signif([fit.null_deviance, fit.deviance, fit.aic], _DIGITS)
    footer = [
        "",
        f"Degrees of Freedom: {fit.df_null} Total (i.e. Null);  {fit.df_residual} Residual",
        *_deleted_rows(fit),
        f"Null Deviance:\t    {_deviances([null], 7)[0]} ",
        f"Residual Deviance: {format_number(residual)} \tAIC: {format_number(aic)}",
    ]
    return [*blocks, Text(footer)]


def _deviances(values: list[float], digits: int) -> list[str]:
    """Format deviances. Without an intercept, the null model's may be undefined: R's NaN."""
    cells = format_numbers(values, digits)
    return [cell.removesuffix("NA")[:-1] + "NaN" if "NA" in cell else cell for cell in cells]


def _deleted_rows(fit: GlmFit) -> list[str]:
    count = fit.n_missing
    plural = "s" if count > 1 else ""
    return [f"  ({count} observation{plural} deleted due to missingness)"] if count else []


@dataclass(frozen=True, eq=False, repr=False)
class GlmSummary(Printout):
    """What R's ``summary.glm`` returns.

    Attributes
    ----------
    dispersion : float
        The one behind the model's own standard errors.
    """

    _fit: GlmFit
    _covariance: Covariance
    dispersion: float
    _show_residuals: bool
    _show_correlation: bool

    @property
    def coefficients(self) -> pd.DataFrame:
        """Estimates, standard errors, statistics and p-values; a row of NaN where aliased."""
        letter = "z" if self._covariance.df == np.inf else "t"
        return pd.DataFrame(
            self._fit._tests(self._covariance),
            index=list(self._fit._design.names),
            columns=["Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)"],
        )

    @property
    def cov_scaled(self) -> pd.DataFrame:
        """The covariance behind the standard errors."""
        return self._fit._square(self._covariance.matrix)

    @property
    def cov_unscaled(self) -> pd.DataFrame:
        """The model's own covariance at a dispersion of 1."""
        return self._fit._square(self._fit._solution.unscaled_covariance)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates."""
        errors = self._covariance.standard_errors
        with np.errstate(invalid="ignore"):
            return self._fit._square(self._covariance.matrix / np.outer(errors, errors))

    def _blocks(self) -> list[Block]:
        return [
            Text(["", "Call:", *self._fit._call.lines(), ""]),
            *([Text(self._residual_lines())] if self._show_residuals else []),
            *self._coefficient_blocks(),
            Text(self._footer()),
            *self._correlation_blocks(),
            Text([""]),
        ]

    def _residual_lines(self) -> list[str]:
        residuals = self._fit.residuals()
        values, names = residuals.to_numpy(), list(residuals.index)
        if self._fit.df_residual > 5:
            values = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
            names = ["Min", "1Q", "Median", "3Q", "Max"]
        lines = tables.named_vector(names, zapsmall(values, _DIGITS + 1), _DIGITS, gap=2)
        if self._fit.df_residual == 0:
            lines = _unnamed_zeros(len(values))
        return ["Deviance Residuals: ", *lines, ""]

    def _coefficient_blocks(self) -> list[Block]:
        table = self.coefficients
        if table.empty:
            return [Text(["No Coefficients"])]
        title, lost = "Coefficients:", len(table) - self._fit.rank
        if lost:
            title += f" ({lost} not defined because of singularities)"
        undefined = "NaN" if np.isnan(self.dispersion) else "NA"
        lines = tables.coefficient_table(table, _DIGITS, na=undefined)
        if self._covariance.name != "model":
            lines.append(f"Standard errors: {self._covariance.name}")
            return [Text([title]), Table(table, lines[:-1]), Text(lines[-1:])]
        return [Text([title]), Table(table, lines)]

    def _footer(self) -> list[str]:
        fit = self._fit
        null, residual = _deviances([fit.null_deviance, fit.deviance], _DIGITS + 1)
        width = len(str(max(fit.df_null, fit.df_residual)))
        dispersion = "NaN" if np.isnan(self.dispersion) else format_number(self.dispersion)
        return [
            "",
            f"(Dispersion parameter for {fit.family.name} family taken to be {dispersion})",
            "",
            f"    Null deviance: {null}  on {fit.df_null:>{width}}  degrees of freedom",
            f"Residual deviance: {residual}  on {fit.df_residual:>{width}}  degrees of freedom",
            *_deleted_rows(fit),
            f"AIC: {format_number(fit.aic, _DIGITS + 1)}",
            "",
            f"Number of Fisher Scoring iterations: {fit.iter}",
        ]

    def _correlation_blocks(self) -> list[Block]:
        kept = self._fit._kept
        if not self._show_correlation or kept.sum() < 2:
            return []
        correlation = self.correlation.loc[kept, kept]
        cells = format_numbers(round_decimals(correlation.to_numpy().ravel(), 2), _DIGITS, 2)
        below = np.tri(len(correlation), k=-1, dtype=bool)
        shown = np.where(below, np.reshape(cells, below.shape), "")
        frame = pd.DataFrame(shown, correlation.index, correlation.columns).iloc[1:, :-1]
        return [Text(["", "Correlation of Coefficients:"]), Table(frame, tables.matrix(frame))]


def _unnamed_zeros(count: int) -> list[str]:
    """The residuals of a saturated model, which R prints as a vector without names."""
    margin = len(f"[{count}]")
    per_line = (80 - margin) // 3
    return [
        f"[{first + 1}]".rjust(margin) + "  0" * min(per_line, count - first)
        for first in range(0, count, per_line)
    ]
