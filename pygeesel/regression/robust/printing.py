"""Tests and summaries of a robust likelihood, and how they print."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.regression.robust.adjusted import TYPES, WORDS, Adjusted, far_arithmetic
from pygeesel.regression.robust.analysis import RobustAnalysis
from pygeesel.regression.robust.misleading import misleading_evidence
from pygeesel.report import tables
from pygeesel.report.numbers import format_number, format_numbers, format_pvalues
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.report.text import printable

BORROWED = (
    "Under separation this term has no finite estimate and no sandwich variance. Its factor is "
    "that of the rows not separated, on average and at most 1, so a finite end is a rough guide."
)
_VERSIONS = ("naive", "robust")


@dataclass(frozen=True, repr=False)
class RobustTest(Printout):
    """The result of ``RobustLikelihood.test``.

    Attributes
    ----------
    type : str
    value : float or tuple of float
        The value tested.
    statistic, p_value : float
        The statistic is F on ``df`` and ``df_residual`` degrees of freedom, or chi-squared on
        ``df`` where ``df_residual`` is infinite.
    df : int
    df_residual : float
    """

    type: str
    value: float | tuple[float, ...]
    statistic: float
    df: int
    df_residual: float
    p_value: float
    _names: tuple[str, ...]
    _adjusted: bool

    def _blocks(self) -> list[Block]:
        title = f"{'Robust' if self._adjusted else 'Naive'} {WORDS[self.type]} test"
        p = format_pvalues([self.p_value], 4)[0]
        result = f"{_reference(self)} = {format_number(self.statistic, 5)}"
        result += f", p-value {p if p.startswith('<') else '= ' + p}"
        return [Text([*_wrapped(f"{title} of {_hypothesis(self._names, self.value)}"), result])]


@dataclass(frozen=True, repr=False, eq=False)
class RobustSummary(Printout):
    """Naive and robust results side by side.

    Attributes
    ----------
    tests : DataFrame
        A row per type, with ``naive_statistic``, ``naive_p_value`` and their robust counterparts.
    intervals : DataFrame
        A row per ``term`` and ``type``, with ``naive_low``, ``naive_high`` and the robust ones.
    """

    tests: pd.DataFrame
    intervals: pd.DataFrame
    _parts: tuple[Block, ...]

    def _blocks(self) -> list[Block]:
        return list(self._parts)


def tested(analysis: RobustAnalysis, adjusted: bool, type: str, point: Floats) -> RobustTest:
    """Test that the coefficients are at ``point``."""
    joint, size = analysis.joint.version(adjusted), len(point)
    with far_arithmetic():
        statistic = joint.statistic(type, point)
    return RobustTest(
        type=type,
        value=float(point[0]) if size == 1 else tuple(point.tolist()),
        statistic=statistic / (1 if np.isinf(joint.df) else size),
        df=size,
        df_residual=joint.df,
        p_value=joint.p_value(statistic),
        _names=analysis.names,
        _adjusted=adjusted,
    )


def _hypothesis(names: tuple[str, ...], values: ArrayLike) -> str:
    pairs = zip(names, np.atleast_1d(values), strict=True)
    return ", ".join(f"{printable(name)} = {format_number(value)}" for name, value in pairs)


def _reference(test: RobustTest) -> str:
    if np.isinf(test.df_residual):
        return f"Chisq({test.df})"
    return f"F({test.df}, {round(test.df_residual, 1):.15g})"


def summarise(analysis: RobustAnalysis, point: Floats, level: float, k: float) -> RobustSummary:
    """Run every test and find every interval, for both likelihoods."""
    separated = analysis.joint.robust.open_ends is not None
    types = ["lr"] if separated else list(TYPES)
    results = {
        version: [tested(analysis, version == "robust", type, point) for type in types]
        for version in _VERSIONS
    }
    tests = pd.DataFrame(
        {
            f"{version}_{field}": [getattr(test, field) for test in results[version]]
            for version in _VERSIONS
            for field in ("statistic", "p_value")
        },
        index=pd.Index(types, name="type"),
    )
    intervals, reasons = _intervals(analysis, types, level, k)
    first = {version: found[0] for version, found in results.items()}
    cautions = [BORROWED] * separated + reasons
    if len(point) == 1 and not separated:
        factors = analysis.joint.robust.factor[0, 0], 1
        chances = [float(misleading_evidence(k, factor=factor)) for factor in factors]
        cautions.append(
            "In large samples, the chance of misleading evidence of strength {:g} is at most "
            "{:.3f} for the naive likelihood and {:.3f} for the robust one.".format(k, *chances)
        )
    labels = {**TYPES, "support": f"1/{k:g} support"}
    parts = (
        Text([*analysis.description, ""]),
        _estimates(analysis),
        Text(["", *_wrapped(f"Tests of {_hypothesis(analysis.names, point)}:")]),
        _test_table(tests.rename(index=labels), first),
        Text(["", f"{100 * level:g}% confidence intervals, and support intervals:"]),
        *_interval_tables(intervals, labels),
        *(Text(["", *_wrapped(text)]) for text in cautions),
    )
    return RobustSummary(tests, intervals, parts)


def _intervals(
    analysis: RobustAnalysis, types: list[str], level: float, k: float
) -> tuple[pd.DataFrame, list[str]]:
    columns, reasons = {}, []
    for version in _VERSIONS:
        attempt = partial(_attempt, analysis, version == "robust")
        found = [attempt(type, lambda single: single.cutoff(level)) for type in types]
        found.append(attempt("lr", lambda _: 2 * np.log(k)))
        ends = np.stack([ends for ends, _ in found], axis=1).reshape(-1, 2)
        columns[f"{version}_low"], columns[f"{version}_high"] = ends.T
        reasons += [reason for _, listed in found for reason in listed]
    labels = [analysis.names, [*types, "support"]]
    index = pd.MultiIndex.from_product(labels, names=["term", "type"])
    return pd.DataFrame(columns, index=index), list(dict.fromkeys(reasons))


def _attempt(
    analysis: RobustAnalysis, adjusted: bool, type: str, cutoff: Callable[[Adjusted], float]
) -> tuple[np.ndarray, list[str]]:
    """One interval that cannot be found must not hide the others."""
    try:
        return analysis.ends(adjusted, type, cutoff)
    except FitError as error:
        missing = np.full((len(analysis.names), 2), np.nan)
        return missing, [f"A {WORDS[type]} interval is missing. {error}"]


def _estimates(analysis: RobustAnalysis) -> Table:
    naive, robust, _ = analysis.joint
    errors = naive.standard_errors, robust.standard_errors
    separated = robust.open_ends is not None
    frame = pd.DataFrame(
        {
            "Estimate": robust.estimate,
            "Naive S.E.": errors[0],
            "Robust S.E.": errors[1],
            "Factor": np.diag(robust.factor) if separated else (errors[0] / errors[1]) ** 2,
        },
        index=list(analysis.names),
    )
    return Table(frame, tables.matrix(frame, 4, gap=2))


def _test_table(tests: pd.DataFrame, first: dict[str, RobustTest]) -> Table:
    shown = {}
    for version, test in first.items():
        statistics = tests[f"{version}_statistic"].to_numpy()
        shown[f"{version.title()} {_reference(test)}"] = format_numbers(statistics, 4)
        shown[f"{version.title()} p"] = format_pvalues(tests[f"{version}_p_value"].to_numpy(), 3)
    frame = pd.DataFrame(shown, index=list(tests.index))
    return Table(frame, tables.matrix(frame, gap=2, right=True))


def _interval_tables(intervals: pd.DataFrame, labels: dict[str, str]) -> Iterator[Block]:
    terms = intervals.groupby(level="term", sort=False)
    for term, rows in terms:
        frame = rows.droplevel("term").rename(index=labels).rename_axis(None)
        frame = frame.rename(columns=lambda name: name.replace("_", " ").capitalize())
        if len(terms) > 1:
            yield Text(["", printable(term)])
        yield Table(frame, tables.matrix(frame, 4, gap=2))


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 80, break_on_hyphens=False)
