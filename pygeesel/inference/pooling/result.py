"""``pool``, and its result."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, PygeeselError, listed, warn
from pygeesel.formula.table import to_pandas
from pygeesel.habits import explained, missing_member
from pygeesel.inference import wald
from pygeesel.inference.categories.model import CategoryModel, row_model
from pygeesel.inference.combinations import Combinations
from pygeesel.inference.contrasts import Contrasts, read_contrasts
from pygeesel.inference.covariance import CovarianceChoice, critical_value, two_sided_p
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.fit import Fit, any_analysis, call_of, interval_labels
from pygeesel.inference.model import Model
from pygeesel.inference.pooling.members import Members
from pygeesel.inference.pooling.rubin import PooledCombinations
from pygeesel.io.quiet import quietly
from pygeesel.report import tables
from pygeesel.report.printout import AnovaTable, Block, Printout, Table, Text, blocks_of

_ALIKE = "corstr method level weights offset subset id waves repeated subcluster"


@explained
def pool(
    fits: Iterable[Fit[Any]],
    dfcom: float | None = None,
    *,
    vcov: CovarianceChoice = None,
    cluster: Any = None,
) -> "Pooled":
    """Combine one model's fits to imputed data by Rubin's (1987) rules, as R's ``mice::pool`` does.

    Parameters
    ----------
    fits : list
        Two or more fits of any kind, with the same terms.
    dfcom : float, optional
        The degrees of freedom that complete data would have (Barnard and Rubin 1999). By default,
        they are the covariance's own or, where it has none, the rows less the coefficients.
    vcov, cluster : optional
        A type of the fits' ``vcov``, for all that is computed from the result.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy()
    >>> completed = [trial.assign(y=trial["y"].mask(trial.index == 0, y)) for y in (2, 5, 9)]
    >>> pooled = pg.pool([pg.glm("y ~ trt", "poisson", data) for data in completed])
    >>> pooled.tidy()["term"].tolist()
    ['(Intercept)', 'trtprogabide']
    """
    fits = [fits] if isinstance(fits, Fit) or not isinstance(fits, Iterable) else list(fits)
    analyses = [any_analysis(fit) for fit in fits]
    if len(fits) < 2:
        raise DataError("pool needs a list of at least two fits, one for each imputed data set.")
    for number, fit in enumerate(fits[1:], start=2):
        if difference := _difference(fits[0], fit):
            raise DataError(f"Fits 1 and {number} cannot be pooled: {difference}")
    for name in _ALIKE.split():
        given = [call_of(fit).arguments.get(name) for fit in fits]
        given = [getattr(fit, name, None) for fit in fits] if name == "corstr" else given
        if len({value if isinstance(value, str | None) else "an array" for value in given}) > 1:
            warn(f"The fits differ in {name}. Rubin's rules assume one analysis of every data set.")
    if len(sizes := {fit.nobs for fit in fits}) > 1:
        warn(f"The fits have {min(sizes):,} to {max(sizes):,} rows. Were all the values imputed?")
    if late := [str(number) for number, fit in enumerate(fits, 1) if not fit.converged]:
        warn(f"The fit(s) {', '.join(late)} did not converge, so the pooled results may be wrong.")
    if all(np.array_equal(each.beta, analyses[0].beta, equal_nan=True) for each in analyses):
        warn("The fits have the same estimates. Check that each had its own imputed data.")
    if not all(_same_columns(analyses[0].model, other.model) for other in analyses[1:]):
        warn(
            "A term such as poly(), ns() or scale(), or a factor's coding, differs between the "
            "fits, so its pooled coefficients mix different things. Marginal means and averages "
            "are sound. Fix its knots, centre or levels, as in poly(x, 2, raw = TRUE)."
        )
    dfcom = None if dfcom is None else positive("dfcom", dfcom, or_infinite=True)
    return Pooled(Members(analyses, call_of(fits[0]).function.__name__, dfcom, vcov, cluster))


def _difference(first: Fit[Any], other: Fit[Any]) -> str | None:
    ours, theirs = any_analysis(first).model, any_analysis(other).model
    if type(first) is not type(other):
        return f"one is a {type(first).__name__}, the other a {type(other).__name__}."
    if ours.design.names != theirs.design.names:
        names = sorted(set(ours.design.names) ^ set(theirs.design.names))
        cause = f"only one has {listed(names)}" if names else "their terms are in another order"
        return f"{cause}. Fit the same formula, with the same levels, to each data set."
    if (ours.kept != theirs.kept).any():
        names = np.array(ours.design.names)[ours.kept != theirs.kept].tolist()
        return f"{listed(names)} is aliased in only one. Merge its levels, or drop the term."
    for what, own, their in zip(_WHAT, _identity(first), _identity(other), strict=True):
        if own != their:
            return f"their {what} differ, {own} and {their}. Fit the same model to each data set."
    return None


_WHAT = ("responses", "events", "categories", "families", "links", "offsets")


def _identity(fit: Fit[Any]) -> tuple[object, ...]:
    model = any_analysis(fit).model
    family, design = model.family, model.design
    # Each imputation estimates its own theta.
    name = "negative binomial" if hasattr(type(fit), "theta") else repr(family)
    terms = getattr(design.spec.recipe, "terms", None)
    offsets = [terms.variables[i].text for i in terms.offsets] if terms else []
    offset = " + ".join(offsets) or ("none" if design.offset is None else "an argument")
    levels = listed(model.levels, 50) if isinstance(model, CategoryModel) else None
    return design.response.name, model.outcome.event, levels, name, family.link.name, offset


def _same_columns(ours: Model, theirs: Model) -> bool:
    """Tell whether both fits would code some rows of the first alike."""
    design = row_model(ours).design
    probes = np.linspace(0, len(design.x) - 1, 12).astype(np.intp)
    recipe: Any = design.spec.recipe
    try:
        data = {name: design.data.vector(name) for name in recipe.memory.columns}
        data = {name: to_pandas(column.take(design.rows[probes])) for name, column in data.items()}
        offset = np.zeros(len(probes)) if recipe.offset else None
        with quietly():
            own, their = (model.design.spec.apply(data, offset).x for model in (ours, theirs))
    except PygeeselError:
        return True  # The model cannot be applied to new data, so there is nothing to compare.
    return own.shape == their.shape and np.allclose(own, their, rtol=1e-7, atol=1e-10)


class PooledTable(AnovaTable):
    """A data frame that prints as R prints one."""

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self).set_axis(range(1, len(self) + 1))
        heading = [self.heading] * bool(self.heading)
        return [Text(heading), Table(frame, tables.data_frame(frame), 7)]


class Pooled(Printout):
    """What :func:`pool` returns. :func:`emmeans`, :func:`emtrends` and the averages take it too."""

    def __init__(self, members: Members) -> None:
        self._members, self._model = members, members.analyses[0].model
        self._names = list(self._model.design.names)
        self._own = self._combined(np.eye(len(self._names)), members.estimates())
        self._variances = self._own.variances

    def _combined(self, rows: Floats, estimates: list[Estimates]) -> PooledCombinations:
        return self._members.pooled([Combinations.as_reported(each, rows) for each in estimates])

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise missing_member("A pooled fit", name, dir(type(self)))

    @property
    def m(self) -> int:
        """The number of imputations."""
        return self._variances.m

    @property
    def coefficients(self) -> pd.Series:
        """The means of the estimates."""
        return pd.Series(self._variances.estimate, self._names, copy=True)

    @property
    def pooled(self) -> pd.DataFrame:
        """mice's table of the variances within (``ubar``), between (``b``) and in all (``t``)."""
        found = self._variances
        with np.errstate(divide="ignore", invalid="ignore"):
            increase = found.share / (1 - found.share)
            missing = (increase + 2 / (found.df + 3)) / (increase + 1)
        table = {
            name: getattr(found, name)
            for name in ("m", "estimate", "ubar", "b", "t", "dfcom", "df")
        }
        return pd.DataFrame(
            {"term": self._names, **table, "riv": increase, "lambda": found.share, "fmi": missing}
        )

    def vcov(self) -> pd.DataFrame:
        """Return the total covariance of the coefficients."""
        kept, matrix = self._model.kept, np.full((len(self._names),) * 2, np.nan)
        matrix[np.ix_(kept, kept)] = self._own.matrix(kept)
        return pd.DataFrame(matrix, self._names, self._names)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return t intervals, a row for each coefficient."""
        values, errors, df = self._own.table
        ends = values[:, None] + np.outer(critical_value(level, df) * errors, (-1, 1))
        return pd.DataFrame(ends, self._names, interval_labels(level))

    def tidy(
        self, conf_int: bool = False, conf_level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return broom's table. ``exponentiate`` changes the estimates and intervals alone."""
        (values, errors, df), scale = self._own.table, np.exp if exponentiate else np.array
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = values / errors
        table = {"term": self._names, "estimate": scale(values), "std.error": errors}
        table |= {"statistic": ratios, "df": df, "p.value": two_sided_p(ratios, df)}
        if conf_int:
            table["conf.low"], table["conf.high"] = scale(self.confint(conf_level).to_numpy().T)
        return pd.DataFrame(table)

    def summary(
        self, conf_int: bool = False, conf_level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the table of :meth:`tidy`, as mice's ``summary`` heads and prints it."""
        ends = dict(zip(("conf.low", "conf.high"), interval_labels(conf_level), strict=True))
        return PooledTable(self.tidy(conf_int, conf_level, exponentiate).rename(columns=ends))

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
        """Estimate and test combinations of the coefficients, as :meth:`Fit.contrast` does."""
        labels, rows, targets, side = read_contrasts(self._model, hypotheses, rhs, alternative)
        found = self._combined(rows, self._members.estimates(vcov, cluster))
        call = [f"{self._members.fitter}({self._model.design.spec.formula}), {self.m} imputations"]
        return Contrasts(labels, found, targets, side, adjust, level, call)

    def wald_test(
        self,
        hypothesis: wald.Hypothesis,
        *,
        rhs: ArrayLike | None = None,
        vcov: CovarianceChoice = None,
        cluster: Any = None,
    ) -> wald.WaldTest:
        """Test the restrictions of :meth:`Fit.wald_test` jointly, as R's ``mice::D1`` does.

        The F test is that of Li, Raghunathan and Rubin (1991), with Reiter's (2007) df.
        """
        rows, targets, text = wald.read_hypothesis(self._model, hypothesis, rhs)
        estimates = self._members.estimates(vcov, cluster)
        found = self._combined(rows @ np.eye(len(self._names))[self._model.kept], estimates)
        ratio, df, rest = found.joint(slice(None), targets)
        p_value = float(wald.upper_tail(ratio * df, df, rest))
        name = f"pooled {estimates[0].covariance.name}"
        return wald.WaldTest(text, "F", ratio, df, rest, p_value, name)

    def _blocks(self) -> list[Block]:
        return blocks_of(PooledTable(self.pooled, f"Class: mipo    m = {self.m} "))
