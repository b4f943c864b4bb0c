"""A GEE as geepack's ``geese`` object holds and prints it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.families import Family
from pygeesel.inference.call import Call
from pygeesel.inference.covariance import CovarianceChoice, two_sided_p
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.covariance import JACKKNIVES
from pygeesel.marginal.printing import (
    GeeSummary,
    alpha_of,
    as_geepack_rounds,
    closing_lines,
    vector,
)
from pygeesel.report import tables
from pygeesel.report.printout import Block, Printout, Table, Text

if TYPE_CHECKING:
    from pygeesel.marginal.nuisance import Pulls

VARIANCE_NAMES = {"constant": "gaussian", "mu(1-mu)": "binomial", "mu": "poisson", "mu^2": "Gamma"}
_ERROR_COLUMNS = {"robust": "san.se", "jack": "ajs.se", "j1s": "j1s.se", "fij": "fij.se"}


class Labels(NamedTuple):
    """What a solution does not know of its call. ``jackknives`` are those that a summary shows."""

    corstr: str
    jackknives: Sequence[str]
    gamma_names: Sequence[str] = ("(Intercept)",)
    sca_link: str = "identity"
    cor_link: str = "identity"
    spelled: str = ""  # R prints corstr as it was abbreviated.


def _covariance(part: str, type: str, words: str) -> Any:
    def get(self: "GeepackParts") -> pd.DataFrame:
        return self._matrix(part, type)

    return property(get, doc=f"The covariance of ``{part}`` by the {words}.")


class GeepackParts:
    """The parts of R's ``geese`` object. Each is computed when it is first asked for."""

    _analysis: GeeAnalysis
    _call: Call

    def __getitem__(self, name: str) -> Any:
        """R's ``parts[["vbeta.naiv"]]``."""
        if not isinstance(name, str) or name.startswith("_"):
            raise TypeError("A part goes by its name, such as 'vbeta'.")
        return getattr(self, name.replace(".", "_"))

    @cached_property
    def _labels(self) -> Labels:
        gee = self._analysis
        return Labels(gee.solution.structure.name, [gee.std_err] * (gee.std_err in JACKKNIVES))

    @cached_property
    def _known_pulls(self) -> dict[str, "Pulls"]:
        return {}

    def _pulls(self, type: str = "robust") -> "Pulls":
        """Return the cross products of the clusters' pulls."""
        from pygeesel.marginal.nuisance import crossed_pulls  # It loads scipy.sparse, slowly.

        if type not in self._known_pulls:
            self._known_pulls[type] = crossed_pulls(self._analysis.influence, type)
        return self._known_pulls[type]

    @property
    def beta(self) -> pd.Series:
        """The coefficients of the mean."""
        return pd.Series(self._analysis.beta, list(self._analysis.model.design.names), copy=True)

    @property
    def gamma(self) -> pd.Series:
        """The parameters of the scale, on the scale of its link."""
        return pd.Series(self._analysis.solution.gamma, list(self._labels.gamma_names), copy=True)

    @property
    def alpha(self) -> pd.Series:
        """The correlation parameters, on the scale of their link. A fixed correlation has a 1."""
        return alpha_of(self._analysis, as_geepack=True)

    vbeta = _covariance("beta", "robust", "sandwich")
    vgamma = _covariance("gamma", "robust", "sandwich")
    valpha = _covariance("alpha", "robust", "sandwich")
    vbeta_naiv = _covariance("beta", "naive", "model")
    vbeta_ajs = _covariance("beta", "jack", "approximate jackknife")
    vgamma_ajs = _covariance("gamma", "jack", "approximate jackknife")
    valpha_ajs = _covariance("alpha", "jack", "approximate jackknife")
    vbeta_j1s = _covariance("beta", "j1s", "one-step jackknife")
    vgamma_j1s = _covariance("gamma", "j1s", "one-step jackknife")
    valpha_j1s = _covariance("alpha", "j1s", "one-step jackknife")
    vbeta_fij = _covariance("beta", "fij", "fully iterated jackknife")
    vgamma_fij = _covariance("gamma", "fij", "fully iterated jackknife")
    valpha_fij = _covariance("alpha", "fij", "fully iterated jackknife")

    @property
    def valpha_naiv(self) -> pd.DataFrame:
        """The covariance of ``alpha`` if the products were independent, with variance 1."""
        return self._for_alpha(self._pulls().naive)

    @property
    def valpha_stab(self) -> pd.DataFrame:
        """The sandwich covariance of ``alpha`` if the mean and the scale were known."""
        return self._for_alpha(self._pulls().alone)

    @property
    def infls(self) -> pd.DataFrame:
        """Each cluster's pull on ``beta``, ``gamma`` and ``alpha``, a column for each cluster."""
        from pygeesel.marginal.nuisance import pulls_of

        gee = self._analysis.in_memory
        names = [*self.beta.index, *self.gamma.index, *self.alpha.index]
        pulls = np.zeros((len(names), len(self.clusz)))
        both = pulls_of(gee.influence, "robust").both
        on_beta, others = np.split(pulls, [len(gee.beta)])
        on_beta[gee.model.kept], on_beta[~gee.model.kept] = gee.solution.pulls().T, np.nan
        others[: both.shape[1]] = both.T
        return pd.DataFrame(pulls, names, gee.grouping.labels())

    @property
    def error(self) -> int:
        """0 if the iteration converged, and 1 if it did not."""
        return int(not self._analysis.solution.converged)

    @property
    def clusz(self) -> np.ndarray:
        """The number of rows in each cluster."""
        return self._analysis.grouping.clusters.sizes.copy()

    def _matrix(self, part: str, type: str) -> pd.DataFrame:
        gee = self._analysis
        if part == "beta":
            return gee.estimates(type).matrix()
        both, size = self._pulls(type).both, len(gee.solution.gamma)
        if part == "alpha":
            return self._for_alpha(both[size:, size:])
        return pd.DataFrame(both[:size, :size], self.gamma.index, self.gamma.index, copy=True)

    def _for_alpha(self, matrix: Floats | None) -> pd.DataFrame:
        names, is_fixed = self.alpha.index, self._labels.corstr == "fixed"
        return pd.DataFrame(0.0 if is_fixed else matrix, names, names, dtype=float, copy=True)

    def summary(self, *, vcov: CovarianceChoice = None) -> "GeeseSummary":
        """Return the summary of R's ``geese`` or, with ``vcov``, one with that for the mean."""
        return GeeseSummary(self._analysis, self._call, vcov, self._labels, self._table)

    def _table(self, part: str) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": getattr(self, part)})
        for type in ("robust", *self._labels.jackknives):
            table[_ERROR_COLUMNS[type]] = np.sqrt(np.diag(self._matrix(part, type)))
        statistic = table["estimate"] / table["san.se"]
        return table.assign(wald=statistic**2, p=two_sided_p(statistic.to_numpy()))

    def _blocks(self) -> list[Block]:
        shown = [vector(self.beta)], [vector(self.gamma)], [vector(self.alpha)]
        return _layout(self._analysis, self._call, self._labels, *shown, gap="  ", type=None)


class Geese(GeepackParts, Printout):
    """What R's ``geeglm`` keeps as ``fit$geese``: the estimates and all their covariances."""

    def __init__(self, gee: GeeAnalysis, call: Call) -> None:
        self._analysis, self._call = gee, call


class HasGeese:
    """Gives a GEE fit R's ``fit$geese``."""

    _analysis: GeeAnalysis
    _call: Call

    @cached_property
    def geese(self) -> GeepackParts:
        """R's ``fit$geese``: ``beta``, ``gamma``, ``alpha``, ``vbeta``, ``error`` and the rest."""
        return Geese(self._analysis, self._call)


class GeeseSummary(GeeSummary):
    """The summary of a ``geese`` fit.

    Attributes
    ----------
    mean, scale, correlation : DataFrame
        R's three tables. With a chosen covariance, ``mean`` has its t or z tests.
    coefficients : DataFrame
        The same as ``mean``.
    """

    def __init__(
        self, gee: GeeAnalysis, call: Call, vcov: CovarianceChoice, labels: Labels, table: Any
    ) -> None:
        self._labels, self._table_of = labels, table
        super().__init__(gee, call, vcov)

    def _default_table(self) -> pd.DataFrame:
        self._type = "robust"
        return self._table_of("beta")

    @property
    def mean(self) -> pd.DataFrame:
        return self.coefficients

    @property
    def scale(self) -> pd.DataFrame:
        return self._table_of("gamma")

    @property
    def correlation(self) -> pd.DataFrame:
        return self._table_of("alpha")

    def _blocks(self) -> list[Block]:
        mean = self._chosen_table() or _printed(self._table)
        shown = mean, _printed(self.scale), _printed(self.correlation)
        return _layout(self._gee, self._call, self._labels, *shown, gap="    ", type=self._type)


def _printed(table: pd.DataFrame) -> list[Block]:
    return [Table(table, tables.data_frame(as_geepack_rounds(table)), 7)]


def variance_name(family: Family) -> str:
    """Return geepack's name for a family's variance, or else the family's own."""
    return VARIANCE_NAMES.get(family.variance.name, family.name)


def _layout(
    gee: GeeAnalysis,
    call: Call,
    labels: Labels,
    mean: Sequence[Block],
    scale: Sequence[Block],
    correlation: Sequence[Block],
    gap: str,
    type: str | None,
) -> list[Block]:
    family, clusters = gee.model.family, gee.grouping.clusters

    def line(label: str, value: str) -> str:
        return f" {label + ':':<27}{value} "

    corstr = labels.spelled or labels.corstr
    link, variance = family.link.name, variance_name(family)
    model = ["Mean Model:", line("Mean Link", link), line("Variance to Mean Relation", variance)]
    blocks = [Text(["", "Call:", *call.lines(), "", *model, "", " Coefficients:"]), *mean]
    if gee.solution.scale_is_fixed:
        blocks.append(Text(["", "Scale is fixed."]))
    else:
        model = ["Scale Model:", line("Scale Link", labels.sca_link)]
        blocks += [Text(["", *model, "", " Estimated Scale Parameters:"]), *scale]
    blocks.append(Text(["", "Correlation Model:", line("Correlation Structure", corstr)]))
    if labels.corstr not in ("independence", "fixed"):
        link = line("Correlation Link", labels.cor_link)
        blocks += [Text([link, "", " Estimated Correlation Parameters:"]), *correlation]
    error = f"Returned Error Value:{gap}{int(not gee.solution.converged)} "
    sizes = f"Number of clusters:   {clusters.count}   Maximum cluster size: {clusters.largest} "
    return [*blocks, Text(["", error, sizes, "", *closing_lines(gee, type)[1:]])]
