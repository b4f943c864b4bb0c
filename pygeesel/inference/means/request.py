"""From the arguments of ``emmeans`` and ``emtrends`` to a grid, and the means of its cells."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pygeesel.arguments import numeric_array, positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError, choose
from pygeesel.formula.terms import sides
from pygeesel.inference.categories.model import CategoryModel, row_model
from pygeesel.inference.combinations import Combinations
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.means.categories import Mode
from pygeesel.inference.means.cells import Cells, names_of
from pygeesel.inference.means.grid import Grid
from pygeesel.inference.means.result import Means, MeansAndContrasts, updated
from pygeesel.inference.means.scales import scale_of, unknown_function
from pygeesel.inference.means.summary import Summary
from pygeesel.inference.means.variables import roles_of
from pygeesel.inference.pooling.members import Members

_COVARIANCES = {
    ("geeglm", "robust"): "vbeta",
    ("geeglm", "naive"): "vbeta.naiv",
    ("geese", "robust"): "vbeta",
    ("gee", "robust"): "robust.variance",
    ("gee", "naive"): "naive.variance",
}


def read_request(fit: Any, mode: str | None, *arguments: Any) -> "Request":
    members = Members.of(fit)
    if isinstance(members.analyses[0].model, CategoryModel):
        return _CategoryRequest(mode, members, *arguments)
    if mode is not None:
        raise DataError("mode is for ordinal and nominal fits. For the mean, use type='response'.")
    return Request(members, *arguments)


class Request:
    """What means and trends share: the fits, their covariances and the grid."""

    heading, is_latent = "emmean", False

    def __init__(
        self,
        members: Members,
        specs: Any,
        by: Any,
        at: Any,
        weights: Any,
        regrid: str | None,
        df: float | None,
        vcov: CovarianceChoice,
        cluster: Any,
    ) -> None:
        self.members = members
        self.method, primary, within = _read_specs(specs)
        self.by = tuple(dict.fromkeys([*within, *names_of(by)]))
        self.models = [analysis.model for analysis in self.members.analyses]
        self.is_regridded = regrid is not None and bool(choose("regrid", regrid, ("response",)))
        self._lay_out([*(name for name in primary if name not in self.by), *self.by], at, weights)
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

    def _lay_out(self, kept: list[str], at: Any, weights: Any) -> None:
        """Settle the scale and the grid."""
        self.scale, self.stuck = scale_of(self.models[0]), unknown_function(self.models[0].design)
        if self.scale and len(self.models) > 1 and self.scale.name.startswith("scale("):
            # Each imputation has its own centre and spread.
            self.scale, self.stuck = None, self.models[0].design.response.name
        self.is_bent = self.is_regridded and self.scale is not None
        self.grid = Grid(self.models, kept, at, weights, self.is_bent)
        self.labels = self.grid.labels

    def _averaged(self, found: Combinations, weights: Any) -> Combinations:
        """Combine the results of the grid's rows."""
        return found.combined(weights)

    def _in_cells(self, found: Combinations) -> Combinations:
        return found.without(self.grid.empty)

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
            found = self._bent(member, rows, shift if given is None else given)
            return self._averaged(found, self.grid.matrix())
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
        return self._averaged(both, sparse.hstack([average, -average], "csr"))

    def summary(self, each: Callable[[int], Combinations], heading: str) -> Summary:
        grid, design = self.grid, self.models[0].design
        parts = [self._in_cells(each(member)) for member in range(len(self.models))]
        cells = Cells(self.labels or {"1": np.array(["overall"], object)}, self.by)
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


class _CategoryRequest(Request):
    """Each row of the grid has a result for each line of the mode."""

    def __init__(self, mode: str | None, *arguments: Any) -> None:
        self._mode_name = mode
        super().__init__(*arguments)

    def _lay_out(self, kept: list[str], at: Any, weights: Any) -> None:
        model = cast(CategoryModel, self.models[0])
        name = self._mode_name
        if name is None and model.response in kept and model.family.is_cumulative:
            name = "prob"
        self.mode = mode = Mode.read(model, name, at)
        if mode.variable == "cut" and "cut" in roles_of(model.base.design).predictors:
            raise DataError("This mode adds the variable cut, which the model has. Rename yours.")
        if mode.must_be_shown and mode.variable not in kept:
            self.by, kept = (*self.by, str(mode.variable)), [*kept, str(mode.variable)]
        self.scale, self.stuck, self.heading = mode.scale, None, mode.heading
        self.is_latent = mode.name == "latent"
        if self.is_latent and self.is_regridded:
            raise DataError("A latent mean has no response scale. Use mode='prob', without regrid.")
        self.is_bent = mode.is_bent or self.is_regridded
        if isinstance(at, Mapping):
            at = {name: values for name, values in at.items() if name != mode.variable}
        own = [name for name in kept if name != mode.variable]
        self.grid = Grid(list(map(row_model, self.models)), own, at, weights, self.is_bent)
        self.labels, self._cells = mode.labelled(self.grid, kept)
        self._is_averaged = mode.variable not in kept and len(mode.labels) > 1

    def _linear(self, member: int, rows: Floats, shift: Floats) -> Combinations:
        model = cast(CategoryModel, self.models[member])
        return self.mode.of_rows(model, self.estimates[member], rows, shift, self.df)

    def _bent(self, member: int, rows: Floats, shift: Floats) -> Combinations:
        return (self._linear if self.mode.is_bent else super()._bent)(member, rows, shift)

    def _averaged(self, found: Combinations, weights: Any) -> Combinations:
        from scipy import sparse

        return found.combined(sparse.block_diag([weights] * len(self.mode.labels), "csr"))

    def _in_cells(self, found: Combinations) -> Combinations:
        return found.without(np.tile(self.grid.empty, len(self.mode.labels))).combined(self._cells)

    def summary(self, each: Callable[[int], Combinations], heading: str) -> Summary:
        found, mode = super().summary(each, heading), self.mode
        averaged = (*found.averaged, *[str(mode.variable)] * self._is_averaged)
        above = (*found.above, *filter(None, [mode.note]))
        return replace(found, response=mode.title, averaged=averaged, above=above)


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
