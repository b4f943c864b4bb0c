"""``emmeans`` and ``emtrends``."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pygeesel.arguments import numeric_array, positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError, choose
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.nodes import Node
from pygeesel.formula.parser import parse
from pygeesel.formula.table import Table
from pygeesel.formula.terms import sides
from pygeesel.habits import explained
from pygeesel.inference.combinations import Combinations
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.means.cells import Cells, names_of
from pygeesel.inference.means.grid import Grid
from pygeesel.inference.means.result import Means, MeansAndContrasts, updated
from pygeesel.inference.means.scales import scale_of, unknown_function
from pygeesel.inference.means.summary import Summary
from pygeesel.inference.pooling.members import Members

_COVARIANCES = {
    ("geeglm", "robust"): "vbeta",
    ("geeglm", "naive"): "vbeta.naiv",
    ("geese", "robust"): "vbeta",
    ("gee", "robust"): "robust.variance",
    ("gee", "naive"): "naive.variance",
}


@explained
def emmeans(
    fit: Any,
    specs: Any,
    by: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    type: str = "link",
    weights: Any = "equal",
    offset: Any = None,
    regrid: str | None = None,
    level: float = 0.95,
    adjust: str | None = None,
    df: float | None = None,
    vcov: CovarianceChoice = None,
    cluster: Any = None,
) -> Any:
    """Return estimated marginal means (Searle, Speed and Milliken 1980), as R's ``emmeans`` does.

    The model predicts for every combination of the factors' levels, with each numeric variable at
    its mean. The predictions are then averaged over the factors that ``specs`` leaves out.

    Parameters
    ----------
    fit
        Any of pygeesel's fits, or the result of :func:`pool`.
    specs : str or list of str
        Names, or a formula such as ``"~ trt | visit"``, which gives the means of ``trt`` within
        each visit. ``"pairwise ~ trt"`` adds those contrasts.
    by : str or list of str, optional
        The same as the variables after the bar.
    at : dict, optional
        Values for some variables, such as ``{"age": [40, 60]}``.
    type : {"link", "response"}
        The scale of the results. On the response's, contrasts of logs are ratios.
    weights : str or array
        ``"equal"``, ``"proportional"``, ``"outer"``, ``"cells"`` or ``"flat"``; or a number for
        each combination that is averaged over.
    offset : float or array, optional
        The offset of the means, such as 0 for rates. By default, it is the fit's mean offset.
    regrid : {"response"}, optional
        Go to the response's scale before averaging, so that contrasts are differences there.
    level, adjust
        As in :class:`Means`. With contrasts in ``specs``, ``adjust`` is theirs.
    df : float, optional
        Degrees of freedom, in place of the covariance's own.
    vcov, cluster : optional
        A type of the fit's ``vcov``, or a matrix.

    Returns
    -------
    Means
        For a two-sided formula, an object with ``emmeans`` and ``contrasts``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.geeglm("y ~ lbase + trt", "poisson", pg.datasets.epilepsy(), id="subject")
    >>> pg.emmeans(fit, "~ trt", type="response").pairs().tidy()["estimate"].round(3).tolist()
    [1.109]
    """
    request = _Request(fit, specs, by, at, weights, regrid, df, vcov, cluster)
    summary = request.summary(lambda member: request.means(member, offset), "emmean")
    if regrid is None:
        summary = replace(summary, scale=request.scale)
    elif request.scale is not None:
        summary = replace(summary, heading=request.scale.heading)
    if request.grid.interacts:
        note = "NOTE: Results may be misleading due to involvement in interactions"
        summary = replace(summary, above=(*summary.above, note))
    return request.result(updated(summary, {"type": type, "level": level}), adjust)


@explained
def emtrends(
    fit: Any,
    specs: Any,
    var: str,
    by: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    weights: Any = "equal",
    delta_var: float | None = None,
    regrid: str | None = None,
    level: float = 0.95,
    adjust: str | None = None,
    df: float | None = None,
    vcov: CovarianceChoice = None,
    cluster: Any = None,
) -> Any:
    """Return the slopes of the linear predictor along ``var``, as R's ``emtrends`` does.

    The arguments not listed here, and the result, are those of :func:`emmeans`.

    Parameters
    ----------
    var : str
        A numeric variable, or a function of one, such as ``"log(dose)"``.
    delta_var : float, optional
        The step over which the slope is taken. As in R, it is a thousandth of the variable's range.
    regrid : {"response"}, optional
        Give the slopes of the mean itself.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.geeglm("y ~ period * trt", "poisson", pg.datasets.epilepsy(), id="subject")
    >>> pg.emtrends(fit, "~ trt", var="period").tidy()["estimate"].round(3).tolist()
    [-0.044, -0.074]
    """
    request = _Request(fit, specs, by, at, weights, regrid, df, vcov, cluster)
    name, step, change = _steps(request.grid, var, delta_var)
    summary = request.summary(
        lambda member: request.trends(member, name, step, change), f"{var}.trend"
    )
    summary = replace(summary, response=f"Slope along {var}")
    return request.result(updated(summary, {"level": level}), adjust)


class _Request:
    """What means and trends share: the fits, their covariances and the grid."""

    def __init__(
        self,
        fit: Any,
        specs: Any,
        by: Any,
        at: Any,
        weights: Any,
        regrid: str | None,
        df: float | None,
        vcov: CovarianceChoice,
        cluster: Any,
    ) -> None:
        self.members = Members.of(fit)
        self.method, primary, within = _read_specs(specs)
        self.by = tuple(dict.fromkeys([*within, *names_of(by)]))
        kept = [*(name for name in primary if name not in self.by), *self.by]
        self.models = [analysis.model for analysis in self.members.analyses]
        self.scale, self.stuck = scale_of(self.models[0]), unknown_function(self.models[0].design)
        if self.scale and len(self.models) > 1 and self.scale.name.startswith("scale("):
            # Each imputation has its own centre and spread.
            self.scale, self.stuck = None, self.models[0].design.response.name
        self.is_regridded = regrid is not None
        self.is_bent = regrid is not None and bool(
            choose("regrid", regrid, ("response",)) and self.scale
        )
        self.grid = Grid(self.models, kept, at, weights, self.is_bent)
        self.estimates, self.is_chosen = (
            self.members.estimates(vcov, cluster),
            vcov is not None or cluster is not None,
        )
        self.df = None if df is None else positive("df", df, or_infinite=True)
        self.has_given_df = df is not None
        # emmeans takes a glm's estimated dispersion as known, but in these two families.
        is_known = self.models[0].family.name not in ("gaussian", "Gamma")
        if df is None and self.estimates[0].covariance.normal_intervals and is_known:
            self.df = np.inf

    def _linear(self, member: int, rows: Floats, shift: Floats) -> Combinations:
        found = Combinations.of(self.models[member], self.estimates[member], rows, self.df)
        return replace(found, values=found.values + shift)

    def _bent(self, member: int, rows: Floats, shift: Floats) -> Combinations:
        assert self.scale is not None
        return self._linear(member, rows, shift).transformed(self.scale.back)

    def means(self, member: int, offset: Any) -> Combinations:
        rows, shift = self.grid.rows(member)
        given = None if offset is None else numeric_array(offset, "offset").ravel()
        counts = (1,) if self.is_bent else (1, len(self.grid.empty))
        if given is not None and (len(given) not in counts or not np.isfinite(given).all()):
            raise DataError("offset must be a finite number or, without regrid, one for each mean.")
        if self.is_bent:
            return self._bent(member, rows, shift if given is None else given).combined(
                self.grid.matrix()
            )
        shift = self.grid.average(shift) if given is None else given
        return self._linear(member, self.grid.average(rows), shift)

    def trends(self, member: int, name: str, step: float, change: Floats) -> Combinations:
        (rows, shift), (moved, later) = self.grid.rows(member), self.grid.rows(member, {name: step})
        if not self.is_bent:
            slopes = self.grid.average((moved - rows) / change[:, None])
            return self._linear(member, slopes, self.grid.average((later - shift) / change))
        from scipy import sparse

        both = self._bent(member, np.vstack([moved, rows]), np.concatenate([later, shift]))
        average = self.grid.matrix() @ sparse.diags_array(1 / change)
        return both.combined(sparse.hstack([average, -average], "csr"))

    def summary(self, each: Callable[[int], Combinations], heading: str) -> Summary:
        grid, design = self.grid, self.models[0].design
        parts = [each(member).without(grid.empty) for member in range(len(self.models))]
        cells = Cells(grid.labels or {"1": np.array(["overall"], object)}, self.by)
        name = self.estimates[0].covariance.name
        used = _COVARIANCES.get((self.members.fitter, name), name if self.is_chosen else None)
        nests = [f"{inner} %in% {'*'.join(outer)}" for inner, outer in grid.weights.parents.items()]
        above = (
            "NOTE: A nesting structure was detected in the fitted model:",
            f"    {', '.join(nests)}",
        )
        notes = list(above) if nests else []
        event = self.models[0].outcome.event
        response = f"Probability of {event}" if event else f"Mean {design.response.name}"
        if grid.sets_offset:
            notes.append("NOTE: The offset takes its value from the grid, not its mean in the data")
        found = Summary(
            cells,
            self.members.merged(parts, self.df if self.has_given_df else None),
            heading,
            response,
            averaged=tuple(grid.averaged),
            above=tuple(notes),
            stuck=self.stuck,
            covariance=used,
            has_given_df=self.has_given_df,
        )
        if self.is_regridded:
            found.warn_if_stuck()
        return found

    def result(self, summary: Summary, adjust: str | None) -> Any:
        if self.method is None:
            return Means(updated(summary, {"adjust": adjust}))
        means = Means(summary)
        return MeansAndContrasts(means, means.contrast(self.method, adjust=adjust))


def _read_specs(specs: Any) -> tuple[str | None, list[str], list[str]]:
    """Return the contrast method, the variables of the means, and those after the bar."""
    if isinstance(specs, str) and "~" not in specs and "|" in specs:
        specs = f"~ {specs}"
    if not isinstance(specs, str) or "~" not in specs:
        return None, [name for name in names_of(specs) if name != "1"], []
    left, right = sides(specs)
    parts = right.children if right.form == "chain" and right.labels == ("|",) else (right,)
    if any(node.form == "chain" and "|" in node.labels for part in parts for node in part.walk()):
        raise FormulaError(right.place.show("Use one bar, as in '~ trt | visit * sex'."))
    primary, within = (list(dict.fromkeys(p.names())) for p in (parts[0], parts[-1]))
    return None if left is None else left.text, primary, within if len(parts) > 1 else []


def _steps(grid: Grid, var: str, delta: float | None) -> tuple[str, float, Floats]:
    """Return the variable to move, its step, and the change of ``var`` in each row."""
    node: Node | None = None
    if not isinstance(var, str) or var in grid.variables or "(" not in var:
        name = choose("variable of the model", var, grid.roles.predictors)
    elif len(names := set((node := parse(var)).names()) & set(grid.roles.predictors)) == 1:
        name = names.pop()
    else:
        raise DataError(f"var must be a function of one of the model's variables, not {var!r}.")
    observed = grid.variables[name].observed
    if observed.kind != "double" or name in grid.roles.factors:
        raise DataError(
            f"{name} is a factor, a logical or a date in this model, so it has no slope. Compare "
            "its levels with emmeans()."
        )
    step = (
        float(np.ptp(observed.data)) / 1000 or 1e-3
        if delta is None
        else positive("delta_var", delta)
    )
    before = grid.column(name)
    ends = [before, before + step]
    if node is not None:
        recipe: Any = grid.designs[0].spec.recipe
        tables = [Table({name: values}) for values in ends]
        ends = [Evaluator(t, memory=recipe.memory).evaluate(node).numbers().ravel() for t in tables]
    change = ends[1] - ends[0]
    if change.shape != before.shape or not (np.isfinite(change) & (change != 0)).all():
        raise DataError(
            f"{var} does not change with {name} at the values of the grid. Set them in at=."
        )
    return name, step, change
