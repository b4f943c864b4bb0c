"""The base of every fitted model."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.arguments import check_level
from pygeesel.errors import DataError, choose, warn
from pygeesel.families import Family
from pygeesel.formula import Design
from pygeesel.inference import prediction, wald
from pygeesel.inference.call import Call
from pygeesel.inference.covariance import Covariance, critical_value, given_covariance, two_sided_p
from pygeesel.inference.outcome import Outcome
from pygeesel.inference.plots import coefficient_plot
from pygeesel.inference.table_protocol import TableColumn, TableProtocol
from pygeesel.report.printout import Printout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CovarianceChoice = str | ArrayLike | None


class Fit(Printout, TableProtocol):
    """A fitted model. It cannot be changed, and every table it returns is a new one."""

    _tidy_statistic_is_squared = False  # broom reports geeglm's Wald chi-squared.

    def __init__(
        self,
        design: Design,
        family: Family,
        outcome: Outcome,
        beta: np.ndarray,
        call: Call,
        converged: bool,
    ) -> None:
        self._design = design
        self._family = family
        self._outcome = outcome
        self._beta = beta
        self._kept = ~np.isnan(beta)
        self._call = call
        self._converged = bool(converged)

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A fit cannot be changed. To refit, use update({name}=...).")
        super().__setattr__(name, value)

    @abstractmethod
    def _covariance(self, type: str | None, cluster: Any) -> Covariance:
        """The covariance of that type, or the default. Only a glm takes ``cluster``."""

    @abstractmethod
    def glance(self) -> pd.DataFrame:
        """Return the fit's summary figures in one row, as R's ``broom::glance`` does."""

    @property
    def _residual_scale(self) -> float:
        """The square root of the dispersion."""
        return 1.0

    @cached_property
    def _eta(self) -> np.ndarray:
        return prediction.linear_predictor(self._design.x, self._beta, self._design.offset)

    @cached_property
    def _mu(self) -> np.ndarray:
        return self._family.link.linkinv(self._eta)

    @property
    def _weights(self) -> np.ndarray:
        weights = self._outcome.weights
        return np.ones(len(self._outcome.y)) if weights is None else weights

    @property
    def coefficients(self) -> pd.Series:
        """The estimates under R's names; NaN where a column is aliased."""
        return pd.Series(self._beta, index=list(self._design.names), copy=True)

    @property
    def fitted_values(self) -> pd.Series:
        """The fitted means, offsets included, in the order and with the labels of the data."""
        return self._by_row(self._mu)

    @property
    def linear_predictors(self) -> pd.Series:
        """The fitted values on the scale of the link."""
        return self._by_row(self._eta)

    @property
    def formula(self) -> str:
        """The formula, as R prints it."""
        return self._design.spec.formula

    @property
    def family(self) -> Family:
        """The family and its link."""
        return self._family

    @property
    def event(self) -> str | None:
        """The level of a logical, text or factor response whose probability is modelled."""
        return self._outcome.event

    @property
    def nobs(self) -> int:
        """The number of rows used, those of zero weight aside."""
        weights = self._outcome.weights
        return len(self._outcome.y) if weights is None else int(np.count_nonzero(weights))

    @property
    def n_missing(self) -> int:
        """The number of rows dropped for a missing value."""
        return self._design.n_missing

    @property
    def converged(self) -> bool:
        """Whether the iteration met its stopping rule."""
        return self._converged

    def vcov(self, type: str | None = None, *, cluster: Any = None) -> pd.DataFrame:
        """Return the covariance of the coefficients; NaN where one is aliased.

        Parameters
        ----------
        type : str, optional
            One of the types that the fit's class lists. The default is the summary's.
        cluster : str or array, optional
            For a glm, the groups of a clustered covariance.
        """
        return self._square(self._covariance(type, cluster).matrix)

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
        names, tail = list(self._design.names), 100 * (1 - check_level(level)) / 2
        if parm is None:
            columns = np.arange(len(names))
        else:
            several = isinstance(parm, list | tuple | pd.Index | np.ndarray)
            wanted: Any = parm if several else [parm]
            columns = np.array(
                [names.index(choose("coefficient", n, names)) for n in wanted], np.intp
            )
        return pd.DataFrame(
            self._intervals(level, type, columns, cluster),
            index=[names[column] for column in columns],
            columns=_percent_labels(tail),
        )

    def _intervals(
        self, level: float, type: str | None, columns: np.ndarray, cluster: Any
    ) -> np.ndarray:
        """The ends for those columns of the design. A model adds its own methods here."""
        covariance = self._covariance(None if type in ("wald", "Wald") else type, cluster)
        return self._wald_intervals(level, covariance)[columns]

    def _wald_intervals(self, level: float, covariance: Covariance) -> np.ndarray:
        if covariance.caveat:
            warn(covariance.caveat)
        df = np.inf if covariance.normal_intervals else covariance.degrees()
        half = self._padded(critical_value(level, df) * covariance.standard_errors)
        return np.column_stack([self._beta - half, self._beta + half])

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
        design = self._design
        if newdata is None:
            if offset is not None:
                raise DataError("offset goes with newdata. The fitted rows keep their own.")
            x, shift, rows, index = design.x, design.offset, np.arange(len(design.x)), design.index
            index = index.view()  # Renaming the result's index must not rename the fit's.
        else:
            new = design.spec.apply(newdata, offset=offset)
            x, shift, rows, index = new.x, new.offset, new.rows, new.index
            if not self._kept.all():
                trained = design.x[self._weights > 0]
                prediction.warn_if_not_estimable(trained, x, self._beta, index[rows])
        matrix = self._chosen_covariance(vcov, cluster).matrix if se_fit else None

        def labelled(values: np.ndarray) -> Any:
            full = np.full((len(index), *values.shape[1:]), np.nan)
            full[rows] = values
            if type != "terms":
                return pd.Series(full, index=index)
            return pd.DataFrame(full, index=index, columns=list(design.spec.term_labels))

        if type == "terms":
            values, errors, constant = prediction.predict_terms(design, x, self._beta, matrix)
            result = labelled(values)
            result.attrs["constant"] = constant
        else:
            values, errors = prediction.predict_rows(
                x, shift, self._beta, self._family, type == "response", matrix
            )
            result = labelled(values)
        if errors is None:
            return result
        return prediction.Prediction(result, labelled(errors), self._residual_scale)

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
        covariance = self._chosen_covariance(vcov, cluster)
        return wald.wald_test(self._design, self._beta, covariance, hypothesis, rhs, test)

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
        covariance = self._chosen_covariance(vcov, cluster)
        if covariance.caveat and not conf_int:
            warn(covariance.caveat)
        estimate, error, statistic, p_value = self._tests(covariance).T
        scale = np.exp if exponentiate else np.asarray
        with np.errstate(over="ignore"):
            table = {
                "term": list(self._design.names),
                "estimate": scale(estimate),
                "std.error": error,
                "statistic": statistic**2 if self._tidy_statistic_is_squared else statistic,
                "p.value": p_value,
            }
            if conf_int and vcov is None and cluster is None:
                table["conf.low"], table["conf.high"] = scale(self.confint(conf_level).to_numpy().T)
            elif conf_int:
                ends = self._wald_intervals(conf_level, covariance)
                table["conf.low"], table["conf.high"] = scale(ends.T)
        return pd.DataFrame(table)

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Refit with another formula or other arguments, as R's ``update`` does.

        The data are those of the fit as they were then, unless ``data`` is given.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ trt", "poisson", pg.datasets.epilepsy())
        >>> fit.update(". ~ . + lbase", family="quasipoisson").formula
        'y ~ trt + lbase'
        """
        if formula is not None:
            changes["formula"] = self._design.spec.updated(formula)
        return self._call.repeat(**{"data": self._design.data, **changes})

    @cached_property
    def _table_column(self) -> TableColumn:
        return self._column(None, None, exponentiate=False)

    def _column(self, vcov: CovarianceChoice, cluster: Any, exponentiate: bool) -> TableColumn:
        covariance = self._chosen_covariance(vcov, cluster)
        values = np.column_stack([self._tests(covariance), self._wald_intervals(0.95, covariance)])
        if exponentiate:
            with np.errstate(over="ignore"):
                values[:, [0, 4, 5]] = np.exp(values[:, [0, 4, 5]])
            values[:, 1] *= values[:, 0]
        columns = ["b", "se", "t", "p", "ci95l", "ci95u"]
        frame = pd.DataFrame(values, index=list(self._design.names), columns=columns)
        statistics = {
            **{str(key): column.iloc[0] for key, column in self.glance().items()},
            "N": self.nobs,
            "family": f"{self._family.name} ({self._family.link.name})",
            "corstr": getattr(self, "corstr", None),
            "se_type": covariance.name,
            "converged": None if self._converged else "NO",
        }
        return TableColumn(self._design.response.name, frame[self._kept], statistics)

    def _chosen_covariance(self, vcov: CovarianceChoice, cluster: Any = None) -> Covariance:
        if vcov is None or isinstance(vcov, str):
            return self._covariance(vcov, cluster)
        if cluster is not None:
            raise DataError("cluster goes with a covariance type, not with a matrix. Give one.")
        return given_covariance(vcov, self._design.names, self._kept)

    def _tests(self, covariance: Covariance) -> np.ndarray:
        """Estimate, standard error, z or t, and p-value: a row for each column of the design."""
        error = self._padded(covariance.standard_errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = self._beta / error
        p_value = two_sided_p(statistic, self._padded(covariance.degrees()))
        return np.column_stack([self._beta, error, statistic, p_value])

    def _padded(self, values: np.ndarray) -> np.ndarray:
        full = np.full(len(self._beta), np.nan)
        full[self._kept] = values
        return full

    def _square(self, matrix: np.ndarray) -> pd.DataFrame:
        names = pd.Index(self._design.names)
        full = np.full((len(names), len(names)), np.nan)
        full[np.ix_(self._kept, self._kept)] = matrix
        return pd.DataFrame(full, index=names, columns=names, copy=False)

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._design.index.view(), copy=True)

    def _coefficient_plot(self, ax: Axes | None = None, level: float = 0.95) -> Figure | Axes:
        label = f"Estimate and {100 * level:g}% Wald interval ({self._family.link.name} scale)"
        return coefficient_plot(self.coefficients, self.confint(level, "wald"), label, ax)


def _percent_labels(tail: float) -> list[str]:
    """Head the ends as R does: with the decimals that give the lower one three digits."""
    lower = np.format_float_positional(tail, precision=3, fractional=False, trim="-")
    decimals = len(lower.partition(".")[2])
    return [f"{lower} %", f"{100 - tail:.{decimals}f} %"]
