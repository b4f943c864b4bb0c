"""The printouts of R's gee and geepack."""

import numpy as np
import pandas as pd

from pygeesel.inference.call import Call
from pygeesel.inference.cautions import cautions, few_clusters
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.report import tables
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import (
    AnovaTable,
    Block,
    Printout,
    Table,
    Text,
    blocks_of,
    deleted_rows,
)

_MOST_CELLS_PRINTED = 99_999  # R's max.print
_LINKS = {"log": "Logarithm", "inverse": "Reciprocal"}
_VARIANCES = {
    "constant": "Gaussian",
    "mu(1-mu)": "Binomial",
    "mu": "Poisson",
    "mu^2": "Gamma",
    "mu^3": "Inverse Gaussian",
}


def as_geepack_rounds(frame: pd.DataFrame) -> pd.DataFrame:
    """geepack takes its p-values, the last column, from one; that shows in the tiny ones."""
    return frame.assign(**{str(frame.columns[-1]): 1 - (1 - frame.iloc[:, -1])})


class GeepackAnova(AnovaTable):
    """An anova table that prints geepack's rounded p-values, and holds the exact ones."""

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self)
        if frame.columns[-1] == "P(>|Chi|)":
            frame = as_geepack_rounds(frame)
        return blocks_of(AnovaTable(frame, self.heading, self._digits))


def alpha_of(gee: GeeAnalysis, as_geepack: bool = False) -> pd.Series:
    """Name the correlation parameters. geepack gives a fixed correlation one, which is 1."""
    structure, alpha = gee.solution.structure, gee.solution.linked_alpha()[0]
    if as_geepack and structure.name == "fixed":
        return pd.Series([1.0], ["alpha:1"])
    return pd.Series(alpha, structure.labels(gee.grouping.clusters), copy=True)


def gee_blocks(gee: GeeAnalysis, call: Call) -> list[Block]:
    """R's ``print`` of a gee fit."""
    clusters = gee.grouping.clusters
    corner = gee.correlation(4)
    shown = Text(["[1] 1"]) if len(corner) == 1 else _matrix(corner)
    return [
        Text(_gee_heading(gee, call)),
        Text(["", f"Number of observations :  {clusters.n_rows} "]),
        Text(["", f"Maximum cluster size   :  {clusters.largest} ", "", "", "Coefficients:"]),
        vector(pd.Series(gee.beta, list(gee.model.design.names))),
        Text(_gee_scale(gee)),
        *(_by_subclusters(gee) or [Text(["", "Working Correlation[1:4,1:4]"]), shown]),
        Text(["", "", "Returned Error Value:", f"[1] {0 if gee.solution.converged else 104}"]),
        Text(closing_lines(gee, None)),
    ]


def geeglm_blocks(gee: GeeAnalysis, call: Call) -> list[Block]:
    """R's ``print`` of a geeglm fit."""
    clusters, solution, model = gee.grouping.clusters, gee.solution, gee.model
    corstr = solution.structure.name
    degrees = f"Degrees of Freedom: {model.nobs} Total (i.e. Null);  {model.df_residual} Residual"
    scale = [
        "Scale Link:                   identity",
        f"Estimated Scale Parameters:  [1] {format_number(gee.solution.scale)}",
    ]
    correlation: list[Block] = [Text([f"Correlation:  Structure = {corstr}  "])]
    if corstr != "independence":
        heading = f"Correlation:  Structure = {corstr}    Link = identity "
        correlation = [
            Text([heading, "Estimated Correlation Parameters:"]),
            vector(alpha_of(gee, as_geepack=True)),
            Text([""]),
        ]
    sizes = f"Number of clusters:   {clusters.count}   Maximum cluster size: {clusters.largest} "
    return [
        Text(["", "Call:", *call.lines(), "", "Coefficients:"]),
        vector(pd.Series(gee.beta, list(gee.model.design.names))),
        Text(["", degrees, "", *(["Scale is fixed."] if solution.scale_is_fixed else scale), ""]),
        *correlation,
        Text([sizes, "", *closing_lines(gee, gee.std_err)[1:]]),
    ]


class GeeSummary(Printout):
    """The summary of a ``gee`` fit.

    Attributes
    ----------
    coefficients : DataFrame
        R's table or, with a chosen covariance, one with its t or z tests.
    """

    def __init__(self, gee: GeeAnalysis, call: Call, vcov: CovarianceChoice) -> None:
        self._gee, self._call = gee, call
        self._chosen = None if vcov is None else gee.estimates(vcov)
        self._type = gee.std_err if self._chosen is None else self._chosen.covariance.name
        self._table = self._default_table() if self._chosen is None else self._chosen.summary()

    @property
    def coefficients(self) -> pd.DataFrame:
        return self._table.copy()

    def _default_table(self) -> pd.DataFrame:
        naive, robust = (self._gee.estimates(type).tests(True) for type in ("naive", "robust"))
        columns = ["Estimate", "Naive S.E.", "Naive z", "Robust S.E.", "Robust z"]
        return pd.concat([naive.iloc[:, :3], robust.iloc[:, 1:3]], axis=1).set_axis(columns, axis=1)

    def _blocks(self) -> list[Block]:
        gee = self._gee
        quartiles = gee.residual_quantiles(np.linspace(0, 1, 5))
        title, visits = "Working Correlation", gee.n_visits
        # Where every cluster has its own times, the matrix of all of them tells nothing more.
        if visits**2 > _MOST_CELLS_PRINTED or visits > max(4, 3 * gee.grouping.clusters.largest):
            title, visits = "Working Correlation[1:4,1:4]", 4
        table = self._chosen_table() or [Table(self._table, tables.matrix(self._table), 7)]
        return [
            Text([*_gee_heading(gee, self._call), "", "Summary of Residuals:"]),
            vector(pd.Series(quartiles, ["Min", "1Q", "Median", "3Q", "Max"])),
            Text(["", "", "Coefficients:"]),
            *table,
            Text(_gee_scale(gee)),
            *(_by_subclusters(gee) or [Text(["", title]), _matrix(gee.correlation(visits))]),
            Text(closing_lines(gee, self._type)),
        ]

    def _chosen_table(self) -> list[Block]:
        if self._chosen is None:
            return []
        line, df = f"Covariance: {self._type}", self._chosen.covariance.df
        if not isinstance(df, int | float):
            line += "; t tests on Satterthwaite's degrees of freedom"
        elif np.isfinite(df):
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

    def __init__(self, gee: GeeAnalysis, call: Call, vcov: CovarianceChoice) -> None:
        from pygeesel.marginal.nuisance import nuisance_errors

        super().__init__(gee, call, vcov)
        self._errors = nuisance_errors(gee.influence, gee.std_err)

    @property
    def dispersion(self) -> pd.DataFrame:
        table = {"Estimate": self._gee.solution.scale, "Std.err": self._errors[0]}
        return pd.DataFrame(table, index=["(Intercept)"])

    @property
    def corr(self) -> pd.DataFrame:
        errors = 0.0 if self._gee.solution.structure.name == "fixed" else self._errors[1:]
        return pd.DataFrame({"Estimate": alpha_of(self._gee, as_geepack=True), "Std.err": errors})

    def _default_table(self) -> pd.DataFrame:
        table = self._gee.estimates().tests(quiet=True)
        table.iloc[:, 2] **= 2
        return table.set_axis(["Estimate", "Std.err", "Wald", "Pr(>|W|)"], axis=1)

    def _blocks(self) -> list[Block]:
        gee, clusters = self._gee, self._gee.grouping.clusters
        corstr = gee.solution.structure.name
        rounded = tables.coefficient_table(as_geepack_rounds(self._table))
        blocks: list[Block] = [
            Text(["", "Call:", *self._call.lines(), "", " Coefficients:"]),
            *(self._chosen_table() or [Table(self._table, rounded)]),
            Text(["", f"Correlation structure = {corstr} "]),
        ]
        if gee.solution.scale_is_fixed:
            blocks.append(Text(["Scale is fixed.", ""]))
        else:
            blocks += [Text(["Estimated Scale Parameters:", ""]), _estimates(self.dispersion)]
        if corstr != "independence":
            heading = ["  Link = identity ", "", "Estimated Correlation Parameters:"]
            blocks += [Text(heading), _estimates(self.corr)]
        sizes = f"Number of clusters:   {clusters.count}  Maximum cluster size: {clusters.largest} "
        return [*blocks, Text([sizes, *closing_lines(gee, self._type)])]


def _estimates(frame: pd.DataFrame) -> Table:
    return Table(frame, tables.data_frame(frame, 4))


def vector(values: pd.Series) -> Table:
    lines = tables.named_vector(values.index, values.to_numpy())
    return Table(values.to_frame().T, lines, 7, row_names=False)


def _matrix(values: np.ndarray) -> Table:
    visits = range(1, len(values) + 1)
    return Table(pd.DataFrame(values, visits, visits), tables.matrix(values), 7)


def _gee_heading(gee: GeeAnalysis, call: Call) -> list[str]:
    structure, family, link = gee.solution.structure, gee.model.family, gee.model.family.link.name
    title = structure.title
    if structure.takes_order:
        title += f" , M = {len(gee.solution.alpha) if structure.order is None else structure.order}"
    return [
        "",
        " GEE:  GENERALIZED LINEAR MODELS FOR DEPENDENT DATA",
        " gee S-function, version 4.13 modified 98/01/27 (1998) ",
        "",
        "Model:",
        f" Link:                      {_LINKS.get(link, link.capitalize())} ",
        f" Variance to Mean Relation: {_VARIANCES.get(family.variance.name, family.name)} ",
        f" Correlation Structure:     {title} ",
        "",
        "Call:",
        *call.lines(),
    ]


def _gee_scale(gee: GeeAnalysis) -> list[str]:
    return [
        "",
        f"Estimated Scale Parameter:  {format_number(gee.solution.scale)}",
        f"Number of Iterations:  {gee.solution.iterations}",
    ]


def _by_subclusters(gee: GeeAnalysis) -> list[Block]:
    """The two nested correlations say more than a corner of one cluster's matrix would."""
    if gee.solution.structure.name != "nested":
        return []
    return [
        Text(["", "Working Correlation, within and between subclusters"]),
        vector(alpha_of(gee)),
    ]


def closing_lines(gee: GeeAnalysis, type: str | None) -> list[str]:
    """What R's printout leaves out and a reader must know. It follows R's last line."""
    design = gee.model.design
    lines = deleted_rows(design.n_missing)
    if lines and gee.solution.structure.uses_visits and gee.has_deleted_visits:
        lines.append("The visits after a deleted row moved up. To keep their places, give waves.")
    if design.response.kind in ("factor", "text"):
        lines.append(f"The event is {design.response.name} = {gee.model.outcome.event}.")
    for caution in cautions(gee, type):
        lines += (caution.brief or caution.text).split("\n")
    if type in (None, "robust"):
        lines += few_clusters(gee, gee.covariance("robust", None))
    return ["", *lines] if lines else []
