"""The printouts of a glm and of its summary, laid out as R's are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pygeesel.inference.call import Call
from pygeesel.inference.cautions import few_clusters
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.estimates import Estimates
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.report import tables
from pygeesel.report.numbers import format_number, format_numbers, round_decimals, signif, zapsmall
from pygeesel.report.printout import Block, Printout, Table, Text, deleted_rows

DIGITS = 4
QUARTILES = ["Min", "1Q", "Median", "3Q", "Max"]


def fit_blocks(glm: GlmAnalysis, call: Call) -> list[Block]:
    """R's ``print.glm``."""
    model, (first, *rest) = glm.model, call.lines()
    null, residual, aic = signif(
        [glm.null_deviance, glm.solution.deviance, glm.criterion()], DIGITS
    )
    footer = [
        "",
        f"Degrees of Freedom: {model.df_null} Total (i.e. Null);  {model.df_residual} Residual",
        *deleted_rows(model.design.n_missing),
        f"Null Deviance:\t    {_deviances([null], 7)[0]} ",
        f"Residual Deviance: {format_number(residual)} \tAIC: {format_number(aic)}",
    ]
    return [Text(["", f"Call:  {first}", *rest, ""]), *coefficient_blocks(glm), Text(footer)]


def coefficient_blocks(glm: GlmAnalysis) -> list[Block]:
    """The estimates as a named vector, under their title."""
    coefficients = pd.Series(glm.beta, list(glm.model.design.names))
    if coefficients.empty:
        return [Text(["No coefficients", ""])]
    lines = tables.named_vector(coefficients.index, coefficients, DIGITS, gap=2)
    return [Text(["Coefficients:"]), Table(coefficients.to_frame("Estimate"), lines)]


def _deviances(values: list[float], digits: int) -> list[str]:
    """Format deviances. Without an intercept, the null model's may be undefined: R's NaN."""
    cells = format_numbers(values, digits)
    return [cell.removesuffix("NA")[:-1] + "NaN" if "NA" in cell else cell for cell in cells]


@dataclass(frozen=True, eq=False, repr=False)
class GlmSummary(Printout):
    """What R's ``summary.glm`` returns.

    Attributes
    ----------
    dispersion : float
        The one behind the model's own standard errors.
    """

    _glm: GlmAnalysis
    _call: Call
    _estimates: Estimates
    dispersion: float
    _show_residuals: bool
    _show_correlation: bool

    @property
    def coefficients(self) -> pd.DataFrame:
        """Estimates, standard errors, statistics and p-values; a row of NaN where aliased."""
        return self._estimates.summary()

    @property
    def cov_scaled(self) -> pd.DataFrame:
        """The covariance behind the standard errors."""
        return self._estimates.matrix()

    @property
    def cov_unscaled(self) -> pd.DataFrame:
        """The model's own covariance at a dispersion of 1."""
        return self._glm.estimates(Covariance("model", self._glm.iteration.root, 1.0)).matrix()

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates."""
        matrix = self.cov_scaled
        with np.errstate(invalid="ignore"):
            return matrix / np.sqrt(np.diag(matrix))[:, None] / np.sqrt(np.diag(matrix))

    def _blocks(self) -> list[Block]:
        return [
            Text(["", "Call:", *self._call.lines(), ""]),
            *([Text(self._residual_lines())] if self._show_residuals else []),
            *self._coefficient_blocks(),
            Text(self._footer()),
            *self._correlation_blocks(),
            Text([""]),
        ]

    def _residual_lines(self) -> list[str]:
        if self._glm.model.df_residual > 5:
            values, names = self._glm.residual_quantiles(np.linspace(0, 1, 5)), QUARTILES
        else:
            values, names = self._glm.residuals("deviance"), list(self._glm.model.design.index)
        lines = tables.named_vector(names, zapsmall(values, DIGITS + 1), DIGITS, gap=2)
        if self._glm.model.df_residual == 0:
            lines = _unnamed_zeros(len(values))
        return ["Deviance Residuals: ", *lines, ""]

    def _coefficient_blocks(self) -> list[Block]:
        table = self.coefficients
        if table.empty:
            return [Text(["No Coefficients"])]
        title, lost = "Coefficients:", len(table) - self._glm.model.rank
        if lost:
            title += f" ({lost} not defined because of singularities)"
        undefined = "NaN" if np.isnan(self.dispersion) else "NA"
        lines = tables.coefficient_table(table, DIGITS, na=undefined)
        if (covariance := self._estimates.covariance).name != "model":
            after = [f"Standard errors: {covariance.name}", *few_clusters(self._glm, covariance)]
            return [Text([title]), Table(table, lines), Text(after)]
        return [Text([title]), Table(table, lines)]

    def _footer(self) -> list[str]:
        glm, model = self._glm, self._glm.model
        null, residual = _deviances([glm.null_deviance, glm.solution.deviance], DIGITS + 1)
        width = len(str(max(model.df_null, model.df_residual)))
        dispersion = "NaN" if np.isnan(self.dispersion) else format_number(self.dispersion)
        return [
            "",
            f"(Dispersion parameter for {model.family.name} family taken to be {dispersion})",
            "",
            f"    Null deviance: {null}  on {model.df_null:>{width}}  degrees of freedom",
            f"Residual deviance: {residual}  on {model.df_residual:>{width}}  degrees of freedom",
            *deleted_rows(model.design.n_missing),
            f"AIC: {format_number(glm.criterion(), DIGITS + 1)}",
            "",
            f"Number of Fisher Scoring iterations: {glm.solution.iterations}",
        ]

    def _correlation_blocks(self) -> list[Block]:
        kept = self._glm.model.kept
        if not self._show_correlation or kept.sum() < 2:
            return []
        correlation = self.correlation.loc[kept, kept]
        cells = format_numbers(round_decimals(correlation.to_numpy().ravel(), 2), DIGITS, 2)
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
