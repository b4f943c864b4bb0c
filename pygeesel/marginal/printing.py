"""The printouts of R's gee and geepack."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pygeesel.inference.covariance import Covariance
from pygeesel.marginal.covariance import weighted_clusters
from pygeesel.report import tables
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import AnovaTable, Block, Printout, Table, Text

if TYPE_CHECKING:
    from pygeesel.marginal.result import GeeFit, GeeglmFit

FEW_CLUSTERS = 30
_MOST_CELLS_PRINTED = 99_999  # R's max.print
_LINKS = {"log": "Logarithm", "inverse": "Reciprocal"}
_VARIANCES = {
    "constant": "Gaussian",
    "mu(1-mu)": "Binomial",
    "mu": "Poisson",
    "mu^2": "Gamma",
    "mu^3": "Inverse Gaussian",
}


def _as_geepack_rounds(frame: pd.DataFrame) -> pd.DataFrame:
    """geepack takes its p-values, the last column, from one; that shows in the tiny ones."""
    return frame.assign(**{str(frame.columns[-1]): 1 - (1 - frame.iloc[:, -1])})


class GeepackAnova(AnovaTable):
    """An anova table that prints geepack's rounded p-values, and holds the exact ones."""

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self)
        if frame.columns[-1] == "P(>|Chi|)":
            frame = _as_geepack_rounds(frame)
        return AnovaTable(frame, self.heading, self._digits)._blocks()


def gee_blocks(fit: GeeFit) -> list[Block]:
    """R's ``print`` of a gee fit."""
    clusters = fit._problem.clusters
    corner = fit._correlation_corner(4)
    return [
        Text(_gee_heading(fit)),
        Text(["", f"Number of observations :  {clusters.n_rows} "]),
        Text(["", f"Maximum cluster size   :  {clusters.largest} ", "", "", "Coefficients:"]),
        _vector(fit.coefficients),
        Text([*_gee_scale(fit), "", "Working Correlation[1:4,1:4]"]),
        Text(["[1] 1"]) if len(corner) == 1 else _matrix(corner),
        Text(["", "", "Returned Error Value:", f"[1] {0 if fit.converged else 104}"]),
        Text(_notes(fit, corrected=False)),
    ]


def geeglm_blocks(fit: GeeglmFit) -> list[Block]:
    """R's ``print`` of a geeglm fit."""
    clusters, solution = fit._problem.clusters, fit._solution
    degrees = f"Degrees of Freedom: {fit.nobs} Total (i.e. Null);  {fit.df_residual} Residual"
    scale = [
        "Scale Link:                   identity",
        f"Estimated Scale Parameters:  [1] {format_number(fit.scale)}",
    ]
    correlation: list[Block] = [Text([f"Correlation:  Structure = {fit.corstr}  "])]
    if fit.corstr != "independence":
        heading = f"Correlation:  Structure = {fit.corstr}    Link = identity "
        correlation = [
            Text([heading, "Estimated Correlation Parameters:"]),
            _vector(fit.alpha),
            Text([""]),
        ]
    sizes = f"Number of clusters:   {clusters.count}   Maximum cluster size: {clusters.largest} "
    return [
        Text(["", "Call:", *fit._call.lines(), "", "Coefficients:"]),
        _vector(fit.coefficients),
        Text(["", degrees, "", *(["Scale is fixed."] if solution.scale_is_fixed else scale), ""]),
        *correlation,
        Text([sizes, "", *_notes(fit, corrected=fit._std_err != "robust")[1:]]),
    ]


class GeeSummary(Printout):
    """The summary of a ``gee`` fit.

    Attributes
    ----------
    coefficients : DataFrame
        R's table or, with a chosen covariance, one with its t or z tests.
    """

    def __init__(self, fit: GeeFit, covariance: Covariance | None) -> None:
        self._fit, self._covariance = fit, covariance
        self._table = self._default_table() if covariance is None else _tests(fit, covariance)

    @property
    def coefficients(self) -> pd.DataFrame:
        return self._table.copy()

    def _default_table(self) -> pd.DataFrame:
        fit = self._fit
        naive, robust = (fit._tests(fit._covariance(type, None)) for type in ("naive", "robust"))
        columns = ["Estimate", "Naive S.E.", "Naive z", "Robust S.E.", "Robust z"]
        values = np.column_stack([naive[:, :3], robust[:, 1:3]])
        return pd.DataFrame(values, list(fit._design.names), columns)

    def _blocks(self) -> list[Block]:
        fit = self._fit
        quartiles = np.quantile(fit._outcome.y - fit._mu, [0, 0.25, 0.5, 0.75, 1])
        title, visits = "Working Correlation", fit._n_visits
        # Where every cluster has its own times, the matrix of all of them tells nothing more.
        if visits**2 > _MOST_CELLS_PRINTED or visits > max(4, 3 * fit._problem.clusters.largest):
            title, visits = "Working Correlation[1:4,1:4]", 4
        table = self._chosen_table() or [Table(self._table, tables.matrix(self._table), 7)]
        return [
            Text([*_gee_heading(fit), "", "Summary of Residuals:"]),
            _vector(pd.Series(quartiles, ["Min", "1Q", "Median", "3Q", "Max"])),
            Text(["", "", "Coefficients:"]),
            *table,
            Text([*_gee_scale(fit), "", title]),
            _matrix(fit._correlation_corner(visits)),
            Text(_notes(fit, corrected=self._is_corrected())),
        ]

    def _is_corrected(self) -> bool:
        return self._covariance is not None and self._covariance.name != "robust"

    def _chosen_table(self) -> list[Block]:
        if self._covariance is None:
            return []
        line, df = f"Covariance: {self._covariance.name}", self._covariance.degrees()[0]
        if np.isfinite(df):
            line += f"; t tests on {df:.0f} degrees of freedom"
        return [Table(self._table, tables.coefficient_table(self._table)), Text([line])]


class GeeglmSummary(GeeSummary):
    """The summary of a ``geeglm`` fit.

    Attributes
    ----------
    coefficients : DataFrame
        R's table or, with a chosen covariance, one with its t or z tests.
    dispersion, corr : DataFrame
        The scale and the correlation parameters, with geepack's standard errors.
    """

    _fit: GeeglmFit

    def __init__(self, fit: GeeglmFit, covariance: Covariance | None) -> None:
        from pygeesel.marginal.nuisance import nuisance_errors

        super().__init__(fit, covariance)
        self._errors = nuisance_errors(fit._influence, fit._std_err)

    @property
    def dispersion(self) -> pd.DataFrame:
        table = {"Estimate": self._fit.scale, "Std.err": self._errors[0]}
        return pd.DataFrame(table, index=["(Intercept)"])

    @property
    def corr(self) -> pd.DataFrame:
        errors = 0.0 if self._fit.corstr == "fixed" else self._errors[1:]
        return pd.DataFrame({"Estimate": self._fit.alpha, "Std.err": errors})

    def _default_table(self) -> pd.DataFrame:
        tests = self._fit._tests(self._fit._covariance(None, None))
        tests[:, 2] **= 2
        columns = ["Estimate", "Std.err", "Wald", "Pr(>|W|)"]
        return pd.DataFrame(tests, list(self._fit._design.names), columns)

    def _is_corrected(self) -> bool:
        return super()._is_corrected() or self._fit._std_err != "robust"

    def _blocks(self) -> list[Block]:
        fit, clusters = self._fit, self._fit._problem.clusters
        rounded = tables.coefficient_table(_as_geepack_rounds(self._table))
        blocks: list[Block] = [
            Text(["", "Call:", *fit._call.lines(), "", " Coefficients:"]),
            *(self._chosen_table() or [Table(self._table, rounded)]),
            Text(["", f"Correlation structure = {fit.corstr} "]),
        ]
        if fit._solution.scale_is_fixed:
            blocks.append(Text(["Scale is fixed.", ""]))
        else:
            blocks += [Text(["Estimated Scale Parameters:", ""]), _estimates(self.dispersion)]
        if fit.corstr != "independence":
            heading = ["  Link = identity ", "", "Estimated Correlation Parameters:"]
            blocks += [Text(heading), _estimates(self.corr)]
        sizes = f"Number of clusters:   {clusters.count}  Maximum cluster size: {clusters.largest} "
        return [*blocks, Text([sizes, *_notes(fit, corrected=self._is_corrected())])]


def _tests(fit: GeeFit, covariance: Covariance) -> pd.DataFrame:
    letter = "t" if np.isfinite(covariance.degrees()[0]) else "z"
    columns = ["Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)"]
    return pd.DataFrame(fit._tests(covariance), list(fit._design.names), columns)


def _estimates(frame: pd.DataFrame) -> Table:
    return Table(frame, tables.data_frame(frame, 4))


def _vector(values: pd.Series) -> Table:
    lines = tables.named_vector(values.index, values.to_numpy())
    return Table(values.to_frame().T, lines, 7, row_names=False)


def _matrix(values: np.ndarray) -> Table:
    visits = range(1, len(values) + 1)
    return Table(pd.DataFrame(values, visits, visits), tables.matrix(values), 7)


def _gee_heading(fit: GeeFit) -> list[str]:
    structure, link = fit._solution.structure, fit.family.link.name
    title = structure.title
    if structure.takes_order:
        title += (
            f" , M = {len(fit._solution.alpha) if structure.order is None else structure.order}"
        )
    return [
        "",
        " GEE:  GENERALIZED LINEAR MODELS FOR DEPENDENT DATA",
        " gee S-function, version 4.13 modified 98/01/27 (1998) ",
        "",
        "Model:",
        f" Link:                      {_LINKS.get(link, link.capitalize())} ",
        f" Variance to Mean Relation: {_VARIANCES.get(fit.family.variance.name, fit.family.name)} ",
        f" Correlation Structure:     {title} ",
        "",
        "Call:",
        *fit._call.lines(),
    ]


def _gee_scale(fit: GeeFit) -> list[str]:
    return [
        "",
        f"Estimated Scale Parameter:  {format_number(fit.scale)}",
        f"Number of Iterations:  {fit.iterations}",
    ]


def _closes_gaps(fit: GeeFit) -> bool:
    """Tell whether rows were dropped from inside a cluster, and the structure takes no notice."""
    design, grouping = fit._design, fit._prepared.grouping
    if not fit._solution.structure.uses_visits or "waves" in design.extras:
        return False
    if grouping.order is not None:
        return False  # Unsorted rows have had a warning about their order.
    return bool((np.diff(design.rows)[grouping.clusters.followers - 1] > 1).any())


def _notes(fit: GeeFit, corrected: bool) -> list[str]:
    """What R's printout leaves out and a reader must know. It follows R's last line."""
    notes = []
    if count := fit.n_missing:
        notes.append(f"  ({count} observation{'s' * (count > 1)} deleted due to missingness)")
        if _closes_gaps(fit):
            notes.append(
                "The visits after a deleted row moved up. To keep their places, give waves."
            )
    if fit._design.response.kind in ("factor", "text"):
        notes.append(f"The event is {fit._design.response.name} = {fit.event}.")
    if not fit.converged:
        notes.append(f"The fit did not converge in {fit.iterations} iterations.")
    if fit._prepared.separation is not None:
        notes.append(fit._prepared.separation)
    count = weighted_clusters(fit._problem)
    if count <= fit._kept.sum():
        notes.append(f"With only {count} clusters, the robust covariance is singular and useless.")
        notes.append("Small-sample covariances such as 'mancl-derouen' need fewer coefficients.")
    elif count < FEW_CLUSTERS and not corrected:
        notes.append(f"With only {count} clusters, robust standard errors tend to be too small.")
        notes.append("For small-sample covariances and t tests, use summary(vcov='mancl-derouen'),")
        notes.append("'kauermann-carroll' or 'fay-graubard'.")
    return ["", *notes] if notes else []
