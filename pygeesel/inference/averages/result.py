"""Averages with their errors, and the table that is made from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.averages.effects import Request, effects
from pygeesel.inference.covariance import critical_value, two_sided_p
from pygeesel.inference.pooling.members import Members
from pygeesel.inference.pooling.rubin import Variances
from pygeesel.report import tables
from pygeesel.report.numbers import format_number, format_numbers
from pygeesel.report.printout import Block, Printout, Table, Text


class Averages(NamedTuple):
    """Estimates on the scale on which they are tested and pooled: for a ratio, its log.

    ``errors`` is None if no covariance was wanted. ``df`` is infinite for the normal distribution.
    """

    labels: pd.DataFrame
    values: Floats
    errors: Floats | None
    df: Floats
    vcov_type: str


def averages_of(
    analysis: Analysis, request: Request, vcov: Any = None, cluster: Any = None
) -> Averages:
    """Answer a request on one fit, with errors by the delta method."""
    estimates = None
    if vcov is not False:
        estimates = analysis.estimates(None if vcov is True else vcov, cluster)
    labels, values, gradient = effects(analysis, request)
    df = np.full(len(values), np.inf)
    if estimates is None:
        return Averages(labels, values, None, df, "")
    covariance, known = estimates.covariance, ~np.isnan(values)
    errors = np.full(len(values), np.nan)
    errors[known] = estimates.errors(gradient[known], f"average {request.kind}")
    if not covariance.normal_intervals:
        varies = known & gradient[:, estimates.kept].any(axis=1)
        df[varies] = covariance.degrees(gradient[varies][:, estimates.kept] @ covariance.root)
    return Averages(labels, values, errors, df, covariance.name)


def pooled_averages(members: Members, request: Request, vcov: Any, cluster: Any) -> Averages:
    """Answer a request on one fit or, by Rubin's rules, on the fits to imputed data."""
    vcov, cluster = members.covariance(None if vcov is True else vcov, cluster)
    first, *others = each = [averages_of(a, request, vcov, cluster) for a in members.analyses]
    if not others:
        return first
    if not all(other.labels.equals(first.labels) for other in others):
        raise DataError(
            "The imputations give different groups or contrasts, as where by= or a step such as "
            "'sd' depends on imputed values. Give the values themselves."
        )
    tables = [
        (one.values, 0 * one.values if one.errors is None else one.errors, one.df) for one in each
    ]
    found = Variances.of(tables, members.complete_df(), members.dfcom is not None)
    errors = None if first.errors is None else np.sqrt(found.t)
    return Averages(first.labels, found.estimate, errors, found.df, f"pooled {first.vcov_type}")


def result_of(
    averages: Averages, request: Request, level: float, hypothesis: float | None = None
) -> "AverageEffects":
    """Test the averages against ``hypothesis``, by default no effect, and give them intervals."""
    labels, values, errors, df, vcov_type = averages
    is_ratio = request.is_ratio
    null = float(is_ratio) if hypothesis is None else hypothesis
    with np.errstate(all="ignore"):
        shown = np.exp if is_ratio else np.positive
        columns = {"estimate": shown(values)}
        if errors is not None:
            statistic = (values - (np.log(null) if is_ratio else null)) / errors
            p_value, half = two_sided_p(statistic, df), critical_value(level, df) * errors
            columns |= {"std.error": errors * (shown(values) if is_ratio else 1)}
            columns |= {"statistic": statistic}
            columns |= {} if np.isinf(df).all() else {"df": np.where(np.isnan(values), np.nan, df)}
            columns |= {"p.value": p_value, "s.value": 0 - np.log2(p_value)}
            columns |= {"conf.low": shown(values - half), "conf.high": shown(values + half)}
    notes = [f"Type: {request.type}"]
    if request.kind == "comparisons":
        notes.append(f"Comparison: {request.comparison}")
        if labels["contrast"].astype(str).str.contains(r"^[-+][\d.]|\(x\+sd").any():
            notes.append("A step in a number is centred on each row's own value.")
    if errors is not None:
        notes.append(f"Covariance: {vcov_type}")
        if is_ratio or null:
            scale = " Tests and intervals are made on the log scale." * is_ratio
            notes.append(f"Null hypothesis: {format_number(null)}.{scale}")
    return AverageEffects(labels.assign(**columns), labels.shape[1], level, tuple(notes))


@dataclass(frozen=True, eq=False, repr=False)
class AverageEffects(Printout):
    """What :func:`avg_predictions`, :func:`avg_comparisons` and :func:`avg_slopes` return."""

    _table: pd.DataFrame
    _n_labels: int
    _level: float
    _notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a row for each estimate, with the columns of R's ``broom::tidy``.

        The columns of ``by`` come first, then ``term`` and ``contrast`` for comparisons and
        slopes. ``s.value`` is -log2 of the p-value. ``df`` is there if the tests use t.
        """
        return self._table.copy()

    def _blocks(self) -> list[Block]:
        labels, numbers = (
            self._table.iloc[:, part]
            for part in (slice(self._n_labels), slice(self._n_labels, None))
        )
        letter, tail = "t" if "df" in numbers else "z", 50 * (1 - self._level)
        headings = {
            "estimate": "Estimate",
            "std.error": "Std. Error",
            "statistic": letter,
            "df": "Df",
            "p.value": f"Pr(>|{letter}|)",
            "s.value": "S",
            "conf.low": f"{tail:.6g} %",
            "conf.high": f"{100 - tail:.6g} %",
        }
        cells = {headings[str(name)]: _cells(str(name), column) for name, column in numbers.items()}
        if list(labels.columns[-2:]) == ["term", "contrast"]:
            labels = labels.rename(columns={"term": "Term", "contrast": "Contrast"})
        spelled = labels.apply(lambda c: c.astype(str) if c.dtype.kind == "M" else c)
        frame = pd.concat([spelled, pd.DataFrame(cells)], axis=1)
        lines = tables.data_frame(frame, 4, row_names=False)
        return [Table(frame, lines, row_names=False), Text(["", *self._notes])]


def _cells(name: str, column: "pd.Series[float]") -> list[str]:
    if name == "p.value":
        return ["NA" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in column]
    if name in ("s.value", "df"):
        return [f"{value:.1f}" if np.isfinite(value) else format_number(value) for value in column]
    return format_numbers(column, 3)
