"""Means or contrasts with their settings, and the tests and intervals that follow from them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pygeesel.arguments import numeric_array
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, warn
from pygeesel.inference.combinations import Quantities
from pygeesel.inference.means.cells import Cells
from pygeesel.inference.means.scales import Scale
from pygeesel.inference.means.schemes import MINUS
from pygeesel.inference.means.table import Layout
from pygeesel.inference.multiplicity import Tests
from pygeesel.inference.wald import upper_tail

Columns = list[tuple[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Summary:
    """``quantities`` are on ``scale``, and are shown on the response's if ``is_response``.

    ``pairs_by`` has the variables within which they are all the pairs of some means. ``origin``
    names the scale that contrasts cannot be brought back from. ``response`` labels a plot.
    ``stuck`` is a transformed response that cannot be undone.
    """

    cells: Cells
    quantities: Quantities
    heading: str
    response: str
    scale: Scale | None = None
    is_response: bool = False
    is_contrast: bool = False
    adjust: str = "none"
    level: float = 0.95
    side: int = 0
    null: Any = 0.0
    pairs_by: tuple[str, ...] | None = None
    averaged: tuple[str, ...] = ()
    origin: str | None = None
    above: tuple[str, ...] = ()
    covariance: str | None = None
    has_given_df: bool = False
    stuck: str | None = None

    @property
    def shown_scale(self) -> Scale | None:
        """The scale that is undone, if one is."""
        return self.scale if self.is_response else None

    @property
    def labels(self) -> Columns:
        minus = " / " if self.shown_scale and self.is_contrast else " - "
        labels = self.cells.labels
        return [
            (name, np.array([word.replace(MINUS, minus) for word in labels[name]], object))
            if self.is_contrast and labels[name].dtype == object
            else (name, labels[name])
            for name in (*self.cells.primary, *self.cells.by)
        ]

    def warn_if_stuck(self) -> None:
        if self.stuck:
            warn(f"The response {self.stuck} cannot be transformed back, so it keeps its scale.")

    def contrasted(self, cells: Cells, weights: Any, adjust: str, is_pairwise: bool) -> "Summary":
        """Return the summary of ``weights`` times these. Differences of logs become ratios."""
        scale, origin = self.scale, self.origin
        if scale is not None:
            ratio = scale if self.is_contrast else scale.ratio
            sums_to_zero = np.abs(weights.sum(axis=1)).max() < 1e-10 * abs(weights).max()
            scale, origin = (ratio, None) if ratio and sums_to_zero else (None, scale.name)
        return replace(
            self,
            cells=cells,
            quantities=self.quantities.combined(weights),
            heading="estimate",
            scale=scale,
            is_contrast=True,
            adjust=adjust,
            side=0,
            null=0.0,
            pairs_by=cells.by if is_pairwise else None,
            origin=origin,
            above=(),
            covariance=None,
        )

    def table(self, intervals: bool, tests: bool) -> tuple[Columns, Layout]:
        values, errors, df = self.quantities.table
        scale, (adjust, changed) = self.shown_scale, self._adjustment()
        families = [self._tests(rows, adjust) for rows in self.cells.families]
        is_alike = all(map(families[0].is_like, families))  # One pass then serves them all.
        is_normal = not np.isfinite(df).any()
        columns = [(self.heading, values), ("SE", errors), ("df", df)]
        notes = self._notes()
        if scale:
            with np.errstate(all="ignore"):
                back, slopes = scale.back(values)
            columns[:2] = [(scale.heading, back), ("SE", errors * np.abs(slopes))]
        if intervals:
            points = [
                each.critical_values(self.level) for each in families[: 1 if is_alike else None]
            ]
            half = errors * self._gathered(points * (len(families) // len(points)))
            ends = (
                values - (np.inf if self.side < 0 else half),
                values + (np.inf if self.side > 0 else half),
            )
            names = ("asymp.LCL", "asymp.UCL") if is_normal else ("lower.CL", "upper.CL")
            columns += zip(names, scale.interval(values, *ends) if scale else ends, strict=True)
            notes += [f"Confidence level used: {self.level:g}", _note(families, True)]
            notes.append(scale and f"Intervals are back-transformed from the {scale.name} scale")
        if tests:
            null = self._null()
            if scale or null.any():
                with np.errstate(all="ignore"):
                    columns.append(("null", scale.back(null)[0] if scale else null))
            ratios = (values - null) / np.where(errors > 0, errors, np.nan)
            if is_alike:
                parts = [families[0].p_values(ratios[np.concatenate(self.cells.families)])]
            else:
                pairs = zip(families, self.cells.families, strict=True)
                parts = [each.p_values(ratios[rows]) for each, rows in pairs]
            p_values = self._gathered(parts)
            columns += [("z.ratio" if is_normal else "t.ratio", ratios), ("p.value", p_values)]
            notes.append(_note(families, False))
            notes.append(
                self.side and f"P values are {'left' if self.side < 0 else 'right'}-tailed"
            )
            notes.append(scale and f"Tests are performed on the {scale.name} scale")
        labels, above = self.labels, [*self.above, *changed]
        layout = Layout(
            len(labels), self.cells.by, self.cells.families, above, list(filter(None, notes))
        )
        return [*labels, *columns], layout

    def joint_table(self) -> tuple[Columns, Layout]:
        """Test each family's estimable rows at once."""
        (values, errors, _), null, results = self.quantities.table, self._null(), []
        for family in self.cells.families:
            rows = family[errors[family] > 0]
            ratio, df, rest = (
                self.quantities.joint(rows, null[rows]) if len(rows) else (np.nan, 0, np.nan)
            )
            results.append((df, rest, ratio, float(upper_tail(ratio * df, df, rest))))
        firsts = [rows[0] for rows in self.cells.families]
        labels = [(name, column[firsts]) for name, column in self.labels if name in self.cells.by]
        columns = zip(("df1", "df2", "F.ratio", "p.value"), np.array(results).T, strict=True)
        notes = ["Contrasts that are not estimable are left out"] * bool(np.isnan(values).any())
        return [*labels, *columns], Layout(len(labels), (), [np.arange(len(firsts))], (), notes)

    def _null(self) -> Floats:
        null = numeric_array(self.null, "null").ravel()
        if len(null) not in (1, len(self.cells)) or not np.isfinite(null).all():
            raise DataError(
                f"null needs one finite number, or one for each of {len(self.cells)} rows."
            )
        return np.resize(null, len(self.cells))

    def _adjustment(self) -> tuple[str, list[str]]:
        if self.side and self.adjust in ("tukey", "dunnettx", "scheffe"):
            reason = "is not appropriate for one-sided inferences"
        elif self.adjust == "tukey" and (
            self.pairs_by is None or {*self.pairs_by} != {*self.cells.by}
        ):
            reason = "is only appropriate for one set of pairwise comparisons"
        else:
            return self.adjust, []
        note = [
            f'Note: adjust = "{self.adjust}" was changed to "sidak"',
            f'because "{self.adjust}" {reason}',
        ]
        return "sidak", note * (max(map(len, self.cells.families)) > 1)

    def _tests(self, rows: Indices, adjust: str) -> Tests:
        values, _, df = self.quantities.table
        matrix = partial(self.quantities.matrix, rows[~np.isnan(values[rows])])
        return Tests(
            df[rows], adjust, self.side, matrix, round((1 + np.sqrt(1 + 8 * len(rows))) / 2)
        )

    def _gathered(self, parts: list[Floats]) -> Floats:
        whole = np.empty(len(self.cells))
        whole[np.concatenate(self.cells.families)] = np.concatenate(parts)
        return whole

    def _notes(self) -> list[Any]:
        is_linear = self.scale is not None and not self.is_response
        return [
            self.averaged
            and f"Results are averaged over the levels of: {', '.join(self.averaged)}",
            self.covariance and f"Covariance estimate used: {self.covariance}",
            self.has_given_df and "Degrees-of-freedom method: user-specified",
            self.origin and f"Note: contrasts are still on the {self.origin} scale",
            is_linear
            and self.scale
            and f"Results are given on the {self.scale.name} (not the response) scale.",
        ]


def _note(families: list[Tests], for_intervals: bool) -> str | None:
    largest = max(families, key=lambda family: len(family.df))
    note = largest.note(for_intervals)
    is_even = all(len(family.df) == len(largest.df) for family in families)
    return note if note is None or is_even else f"{note}, or fewer"
