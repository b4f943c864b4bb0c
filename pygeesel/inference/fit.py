"""The base of every fitted model."""

import os
import pickle
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.arguments import check_level, is_whole
from pygeesel.errors import DataError, FitError, choose
from pygeesel.families import Family
from pygeesel.formula.model_frame import model_frame
from pygeesel.formula.table import as_table
from pygeesel.habits import missing_member
from pygeesel.inference import wald
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.call import Call
from pygeesel.inference.categories.model import row_model
from pygeesel.inference.cautions import announce, cautions
from pygeesel.inference.combinations import Combinations
from pygeesel.inference.contrasts import Contrasts, read_contrasts
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.partitioned import PartitionedAnalysis, collected
from pygeesel.inference.partitioned.analysis import RESIDUALS
from pygeesel.inference.partitioned.prediction import lazy_rows, predict_fitted, predict_lazily
from pygeesel.inference.plots import forest_plot
from pygeesel.inference.prediction import predict
from pygeesel.inference.table_protocol import TableColumn, TableProtocol, table_column
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Printout
from pygeesel.runtime.dask_frames import is_dask_frame
from pygeesel.runtime.partitions import Traffic

if TYPE_CHECKING:
    from pygeesel.inference.rscript import Script

_A = TypeVar("_A", bound=Analysis)
_STARTS = ("start", "b")
_ROW_COLUMNS = ("fitted_values", "linear_predictors", *(f"{type}_residuals" for type in RESIDUALS))


class Fit(Printout, TableProtocol, Generic[_A]):
    """A fitted model. It cannot be changed, and every table it returns is a new one."""

    _tidy_statistic_is_squared = False  # broom reports geeglm's Wald chi-squared.

    def __init__(self, analysis: _A, call: Call, said: set[str] | None = None) -> None:
        self._analysis, self._model, self._call = analysis, analysis.model, call
        announce(cautions(analysis, quickly=True), said)

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A fit cannot be changed. To refit, use update({name}=...).")
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        reduced = super().__reduce_ex__(protocol)
        if self.traffic is None:
            return reduced
        import cloudpickle  # A Dask frame's plan may hold lambdas.

        return _unpickled, (type(self), cloudpickle.dumps(reduced[2]))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # A property has its own reason.
                return object.__getattribute__(self, name)
            raise missing_member(type(self).__name__, name, dir(type(self)))

    @abstractmethod
    def glance(self) -> pd.DataFrame:
        """Return the fit's summary figures in one row, as R's ``broom::glance`` does."""

    @property
    def coefficients(self) -> pd.Series:
        """The estimates under R's names; NaN where a column is aliased."""
        return pd.Series(self._analysis.beta, index=list(self._model.design.names), copy=True)

    @property
    def fitted_values(self) -> pd.Series:
        """The fitted means, offsets included, in the order and with the labels of the data."""
        return self._model.by_row(self._analysis.mu)

    @property
    def linear_predictors(self) -> pd.Series:
        """The fitted values on the scale of the link."""
        return self._model.by_row(self._analysis.eta)

    @property
    def formula(self) -> str:
        """The formula, as R prints it."""
        return self._model.design.spec.formula

    @property
    def family(self) -> Family:
        """The family and its link."""
        return self._model.family

    @property
    def event(self) -> str | None:
        """The level of a logical, text or factor response whose probability is modelled."""
        return self._model.outcome.event

    @property
    def nobs(self) -> int:
        """The number of rows used, those of zero weight aside."""
        return self._model.nobs

    @property
    def n_missing(self) -> int:
        """The number of rows dropped for a missing value."""
        return self._model.design.n_missing

    @property
    def converged(self) -> bool:
        """Whether the iteration met its stopping rule."""
        return bool(self._analysis.iteration.converged)

    @property
    def iter(self) -> int:
        """The number of iterations."""
        return int(self._analysis.iteration.iterations)

    @property
    def y(self) -> pd.Series:
        """The response as modelled: proportions, for the binomial families."""
        return self._model.by_row(self._model.outcome.y)

    @property
    def prior_weights(self) -> pd.Series:
        """The weights given, times the trials of a ``cbind`` response."""
        return self._model.by_row(self._model.weights)

    @property
    def offset(self) -> pd.Series | None:
        """The sum of the offsets, or None if there is none."""
        offset = self._model.offset
        return None if offset is None else self._model.by_row(offset)

    @property
    def model_frame(self) -> pd.DataFrame:
        """The formula's variables in the rows used, then ``(weights)``, ``(id)`` and the like."""
        return model_frame(self._model.design)

    def model_matrix(self, newdata: Any = None) -> pd.DataFrame:
        """Return the design of the rows used or, with the fit's levels and knots, of new ones.

        An incomplete row of ``newdata`` is NaN.
        """
        design = row_model(self._model).design
        if newdata is None:
            return pd.DataFrame(
                np.asarray(design.x), design.index.view(), list(design.names), copy=True
            )
        table = as_table(newdata)
        has_argument = design.spec.recipe.offset is not None
        new = design.spec.apply(table, np.zeros(len(table)) if has_argument else None)
        rows = np.full((len(new.index), len(design.names)), np.nan)
        rows[new.rows] = new.x
        return pd.DataFrame(rows, new.index, list(design.names))

    def vcov(self, type: str | None = None, *, cluster: Any = None) -> pd.DataFrame:
        """Return the covariance of the coefficients; NaN where one is aliased.

        Parameters
        ----------
        type : str, optional
            One of the types that the fit's class lists. The default is the summary's.
        cluster : str or array, optional
            For a glm, the groups of a clustered covariance.
        """
        return self._analysis.estimates(self._analysis.covariance(type, cluster)).matrix()

    def confint(
        self,
        level: float = 0.95,
        type: str | None = None,
        *,
        parm: str | Sequence[str] | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Return confidence intervals, a row for each coefficient.

        Parameters
        ----------
        level : float
        type : str, optional
            ``"wald"``, or a type of :meth:`vcov` for Wald intervals from that covariance, or a
            method that the fit's class lists. The default is ``"profile"`` for a glm, as in R,
            and ``"wald"`` otherwise.
        parm : str or list of str, optional
            The coefficients wanted; all by default.
        cluster : str or array, optional
            As in :meth:`vcov`.
        """
        if isinstance(level, str | list | tuple | pd.Index) or is_whole(level, 1):
            shown = "NAME" if is_whole(level, 1) else repr(level)
            raise DataError(
                "The level must lie between 0 and 1, and comes first. To choose coefficients, "
                f"write confint(parm={shown})."
            )
        names, labels = list(self._model.design.names), interval_labels(level)
        if parm is None:
            columns = np.arange(len(names))
        else:
            several = isinstance(parm, list | tuple | pd.Index | np.ndarray)
            wanted: Any = parm if several else [parm]
            columns = np.array(
                [names.index(choose("coefficient", n, names)) for n in wanted], np.intp
            )
        return pd.DataFrame(
            self._analysis.intervals(level, type, columns, cluster),
            index=[names[column] for column in columns],
            columns=labels,
        )

    def predict(
        self,
        newdata: Any = None,
        type: str = "link",
        se_fit: bool = False,
        *,
        offset: Any = None,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones, as R's ``predict.glm`` does.

        Parameters
        ----------
        newdata : data frame, optional
            Levels, knots and centres are those of the fit. An incomplete row gives NaN.
        type : {"link", "response", "terms"}
        se_fit : bool
            Return a named tuple of ``fit``, ``se_fit`` and ``residual_scale``.
        offset : str or array, optional
            The new rows' offset, needed only if the fit's ``offset`` was an array.
        vcov, cluster : optional
            The covariance behind the standard errors: a type of :meth:`vcov`, or a matrix.

        Returns
        -------
        Series
            For ``"terms"``, a frame with R's constant in ``attrs["constant"]``.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ trt", "poisson", pg.datasets.epilepsy())
        >>> fit.predict({"trt": ["placebo"]}, type="response").round(3).tolist()
        [8.58]
        """
        choose("type of prediction", type, ("link", "response", "terms"))
        estimates = self._analysis.estimates(vcov, cluster) if se_fit else None
        analysis = self._analysis
        if isinstance(analysis, PartitionedAnalysis):
            if newdata is None and offset is None:
                return predict_fitted(analysis, type, estimates)
            if is_dask_frame(newdata):
                newdata = collected(newdata, "To predict by partitions, use predict_lazily().")
        return predict(analysis, newdata, offset, type, estimates)

    def predict_lazily(
        self,
        newdata: Any,
        type: str = "link",
        se_fit: bool = False,
        *,
        offset: str | None = None,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Any:
        """Do what :meth:`predict` does for a Dask frame, and return lazy Dask series or frames.

        The model must have been fitted to a Dask frame, by partitions.
        """
        choose("type of prediction", type, ("link", "response", "terms"))
        analysis = self._analysis
        if not (is_dask_frame(newdata) and isinstance(analysis, PartitionedAnalysis)):
            raise DataError(
                "predict_lazily needs a Dask frame as newdata, and a model that was fitted to one "
                "by partitions. Use predict(), or per_row() for the fit's own rows."
            )
        estimates = analysis.estimates(vcov, cluster) if se_fit else None
        return predict_lazily(analysis, newdata, offset, type, estimates)

    def per_row(self, *columns: str) -> Any:
        """Return values for each row used, as a frame. For a Dask frame, it is a lazy Dask frame.

        It has the labels of the data, and can be assigned to them unless they come from a shuffle.
        Where rows were left out and labels repeat, use :meth:`predict_lazily`.

        Parameters
        ----------
        *columns : str
            ``"fitted_values"``, the default; ``"linear_predictors"``; or ``"deviance_residuals"``,
            ``"pearson_residuals"``, ``"working_residuals"`` or ``"response_residuals"``. A glm also
            has ``"working_weights"``, ``"hatvalues"``, ``"rstandard"`` and ``"cooks_distance"``.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ trt", "poisson", pg.datasets.epilepsy())
        >>> fit.per_row("fitted_values", "response_residuals").iloc[0].round(2).tolist()
        [8.58, -3.58]
        """
        analysis, names = self._analysis, columns or ("fitted_values",)
        for name in names:
            choose("value of a row", name, (*_ROW_COLUMNS, *analysis.influence_columns))
        if isinstance(analysis, PartitionedAnalysis):
            functions = analysis.by_row()
            return lazy_rows(analysis.model, {name: functions[name] for name in names})
        found, fit = {}, cast(Any, self)
        for name in names:
            type, _, rest = name.partition("_")
            values = fit.residuals(type) if rest == "residuals" else getattr(self, name)
            found[name] = values() if callable(values) else values
        if any(each.ndim > 1 for each in found.values()):
            raise DataError("This fit has several values in each row. Use fitted_values.")
        index = next(iter(found.values())).index
        return pd.DataFrame({name: each.to_numpy() for name, each in found.items()}, index)

    @property
    def traffic(self) -> Traffic | None:
        """For a Dask frame, the ``passes`` so far, ``bytes_out``, ``bytes_back``, ``rows_moved``.

        It is None for a fit in memory.
        """
        found = getattr(self._model.design, "traffic", None)
        return None if found is None else replace(found)

    def wald_test(
        self,
        hypothesis: wald.Hypothesis,
        *,
        rhs: ArrayLike | None = None,
        test: str | None = None,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> wald.WaldTest:
        """Test linear restrictions on the coefficients jointly (R's ``car::linearHypothesis``).

        Parameters
        ----------
        hypothesis : str, list of str, or matrix
            An equation such as ``"2*x - z = 1"``; a term's label, for all its coefficients
            being zero; a list of those; or a matrix with a column for each coefficient.
        rhs : array, optional
            The values that a matrix's rows are tested against; zero by default.
        test : {"Chisq", "F"}, optional
            The default is F for a covariance whose intervals use t, and chi-squared otherwise.
        vcov, cluster : optional
            A type of :meth:`vcov`, or a matrix.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ lbase + factor(period)", "quasipoisson", pg.datasets.epilepsy())
        >>> fit.wald_test(["factor(period)", "lbase = 1"]).df
        4
        """
        estimates = self._analysis.estimates(vcov, cluster)
        return estimates.wald_test(*wald.read_hypothesis(self._model, hypothesis, rhs), test)

    def contrast(
        self,
        hypotheses: Any,
        rhs: ArrayLike | None = None,
        adjust: str = "none",
        *,
        alternative: str | None = None,
        level: float = 0.95,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> Contrasts:
        """Estimate and test combinations of the coefficients (R's ``glht`` and ``esticon``).

        Parameters
        ----------
        hypotheses : str, list of str, matrix or dict
            As in :meth:`wald_test`, but each is tested by itself. A dict names them. Text such as
            ``"x <= 0"`` states the null hypothesis of a one-sided test.
        rhs : array, optional
            The values that a matrix's rows are tested against; zero by default.
        adjust : str
            For multiplicity: ``"mvt"`` (glht's ``"single-step"``), ``"holm"``, ``"bonferroni"``,
            ``"fdr"``, or another that :class:`Means` lists.
        alternative : {"two.sided", "less", "greater"}, optional
        level : float
            That of the intervals.
        vcov, cluster : optional
            A type of :meth:`vcov`, or a matrix.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ lbase * trt", "poisson", pg.datasets.epilepsy())
        >>> fit.contrast("lbase + lbase:trtprogabide").tidy()["estimate"].round(3).tolist()
        [1.37]
        """
        labels, rows, targets, side = read_contrasts(self._model, hypotheses, rhs, alternative)
        estimates = self._analysis.estimates(vcov, cluster)
        df = np.inf if estimates.covariance.normal_intervals else None
        found = Combinations.as_reported(estimates, rows, df)
        return Contrasts(labels, found, targets, side, adjust, level, self._call.lines())

    def tidy(
        self,
        conf_int: bool = False,
        conf_level: float = 0.95,
        exponentiate: bool = False,
        *,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Return the coefficient table with the columns of R's ``broom::tidy``.

        As in broom, ``exponentiate`` changes the estimates and intervals, not the standard
        errors. With ``vcov`` or ``cluster``, the intervals are Wald's from that covariance.
        """
        estimates, ends = self._analysis.estimates(vcov, cluster), None
        if conf_int and vcov is None and cluster is None:
            ends = self.confint(conf_level).to_numpy()
        elif conf_int:
            ends = estimates.intervals(conf_level)
        table = estimates.tidy(ends, exponentiate)
        if self._tidy_statistic_is_squared:
            table["statistic"] **= 2
        return table

    def _forest(
        self,
        ax: Axes | None,
        level: float,
        exponentiate: bool,
        vcov: CovarianceChoice,
        cluster: Any,
    ) -> Figure | Axes:
        table = self.tidy(True, level, exponentiate, vcov=vcov, cluster=cluster)
        return forest_plot(self._model, table, level, exponentiate, ax)

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Refit with another formula or other arguments, as R's ``update`` does.

        The data are those of the fit as they were then, unless ``data`` is given. Starting
        values that do not suit the new model are left out.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ trt", "poisson", pg.datasets.epilepsy())
        >>> fit.update(". ~ . + lbase", family="quasipoisson").formula
        'y ~ trt + lbase'
        """
        if formula is not None:
            changes["formula"] = self._model.design.spec.updated(formula)
        changes.setdefault("data", self._model.data)
        stale = {name: None for name in _STARTS if name in self._call.arguments.keys() - changes}
        try:
            return self._call.repeat(**changes)
        except (DataError, FitError):
            if not stale:
                raise
        return self._call.repeat(**changes, **stale)

    def to_r(self, folder: str | os.PathLike[str]) -> Path:
        """Write ``model.R``, an R script that fits this model, and its data. Returns its path.

        The folder is made if need be. No file is replaced, but one that ``to_r`` wrote and that
        has not been changed since.
        """
        from pygeesel.inference.rscript import write_folder

        return write_folder(r_script(self), folder)

    @cached_property
    def _table_column(self) -> TableColumn:
        return table_column(self, self._analysis)


def _unpickled(kind: type[Fit[Any]], state: bytes) -> Fit[Any]:
    fit = object.__new__(kind)
    vars(fit).update(pickle.loads(state))
    return fit


def any_analysis(fit: object) -> Analysis:
    """Return the inside of a fit of any kind."""
    wanted = "Expected a fit, such as one from pg.glm, pg.gee or pg.geeglm, not a {}."
    return analysis_of(fit, Analysis, wanted)  # type: ignore[type-abstract]


def call_of(fit: Fit[Any]) -> Call:
    """Return the call that made a fit."""
    return fit._call  # noqa: SLF001


def r_script(fit: Fit[Any]) -> "Script":
    """Return the R script of a fit."""
    from pygeesel.inference.rscript import script_of

    return script_of(any_analysis(fit), call_of(fit))


def analysis_of(fit: object, kind: type[_A], wanted: str) -> _A:
    """Return the inside of a fit of that kind. ``wanted`` words the error for anything else."""
    analysis = fit._analysis if isinstance(fit, Fit) else None  # noqa: SLF001
    if not isinstance(analysis, kind):
        raise DataError(wanted.format(type(fit).__name__))
    return analysis


def interval_labels(level: float) -> list[str]:
    """Head the ends as R does: with the decimals that give the lower one three digits."""
    tail = 100 * (1 - check_level(level)) / 2
    lower = np.format_float_positional(tail, precision=3, fractional=False, trim="-")
    decimals = len(lower.partition(".")[2])
    return [f"{lower} %", f"{100 - tail:.{decimals}f} %"]
