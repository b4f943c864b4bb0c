"""Tests and summaries of a robust likelihood, and how they print."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.algebra.roots import Limit
from pygeesel.errors import FitError
from pygeesel.regression.robust.adjusted import TYPES, Adjusted
from pygeesel.regression.robust.misleading import misleading_evidence
from pygeesel.report import tables
from pygeesel.report.numbers import format_number, format_numbers, format_pvalues
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.report.text import printable

if TYPE_CHECKING:
    from pygeesel.regression.robust.result import RobustLikelihood

BORROWED = (
    "Under separation this term has no finite estimate and no sandwich variance. Its factor is "
    "that of the rows not separated, on average and at most 1, so a finite end is a rough guide."
)
_VERSIONS = ("naive", "robust")
_WORDS = {"lr": "likelihood-ratio", "score": "score", "wald": "Wald"}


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

    def _hypothesis(self) -> str:
        pairs = zip(self._names, np.atleast_1d(self.value), strict=True)
        return ", ".join(f"{printable(name)} = {format_number(value)}" for name, value in pairs)

    def _reference(self) -> str:
        if np.isinf(self.df_residual):
            return f"Chisq({self.df})"
        return f"F({self.df}, {self.df_residual:.0f})"

    def _blocks(self) -> list[Block]:
        title = f"{'Robust' if self._adjusted else 'Naive'} {_WORDS[self.type]} test"
        p = format_pvalues([self.p_value], 4)[0]
        result = f"{self._reference()} = {format_number(self.statistic, 5)}"
        result += f", p-value {p if p.startswith('<') else '= ' + p}"
        return [Text([*_wrapped(f"{title} of {self._hypothesis()}"), result])]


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


def explained(name: str, type: str, limits: tuple[Limit, Limit]) -> list[str]:
    """Word the reason for each end at which the statistic does not meet its cutoff."""
    return [
        f"The {side} end of the {_WORDS[type]} interval for {name!r} is "
        f"{'infinite' if np.isinf(limit.value) else 'the edge of the parameter space'}: "
        f"{limit.reason}."
        for side, limit in zip(("lower", "upper"), limits, strict=True)
        if limit.reason
    ]


def summarise(
    naive: RobustLikelihood, robust: RobustLikelihood, value: ArrayLike, level: float, k: float
) -> RobustSummary:
    """Run every test and find every interval, for both likelihoods."""
    separated = robust._joint.open_ends is not None
    types = ["lr"] if separated else list(TYPES)
    both = dict(zip(_VERSIONS, (naive, robust), strict=True))
    results = {version: [one.test(value, type) for type in types] for version, one in both.items()}
    tests = pd.DataFrame(
        {
            f"{version}_{field}": [getattr(test, field) for test in results[version]]
            for version in both
            for field in ("statistic", "p_value")
        },
        index=pd.Index(types, name="type"),
    )
    intervals, reasons = _intervals(both, types, level, k)
    first = {version: found[0] for version, found in results.items()}
    notes = [BORROWED] * separated + reasons
    if len(robust.names) == 1 and not separated:
        factors = robust._joint.factor[0, 0], 1
        chances = [float(misleading_evidence(k, factor=factor)) for factor in factors]
        notes.append(
            "In large samples, the chance of misleading evidence of strength {:g} is at most "
            "{:.3f} for the naive likelihood and {:.3f} for the robust one.".format(k, *chances)
        )
    labels = {**TYPES, "support": f"1/{k:g} support"}
    parts = (
        Text([*robust._subject.description, ""]),
        _estimates(naive, robust),
        Text(["", *_wrapped(f"Tests of {first['robust']._hypothesis()}:")]),
        _test_table(tests.rename(index=labels), first),
        Text(["", f"{100 * level:g}% confidence intervals, and support intervals:"]),
        *_interval_tables(intervals, labels),
        *(Text(["", *_wrapped(note)]) for note in notes),
    )
    return RobustSummary(tests, intervals, parts)


def _intervals(
    both: dict[str, RobustLikelihood], types: list[str], level: float, k: float
) -> tuple[pd.DataFrame, list[str]]:
    columns, reasons = {}, []
    for version, likelihood in both.items():
        found = [_attempt(likelihood, type, lambda single: single.cutoff(level)) for type in types]
        found.append(_attempt(likelihood, "lr", lambda _: 2 * np.log(k)))
        ends = np.stack([ends for ends, _ in found], axis=1).reshape(-1, 2)
        columns[f"{version}_low"], columns[f"{version}_high"] = ends.T
        reasons += [reason for _, listed in found for reason in listed]
    labels = [both["robust"].names, [*types, "support"]]
    index = pd.MultiIndex.from_product(labels, names=["term", "type"])
    return pd.DataFrame(columns, index=index), list(dict.fromkeys(reasons))


def _attempt(
    likelihood: RobustLikelihood, type: str, cutoff: Callable[[Adjusted], float]
) -> tuple[np.ndarray, list[str]]:
    """One interval that cannot be found must not hide the others."""
    try:
        return likelihood._ends(type, cutoff)
    except FitError as error:
        missing = np.full((len(likelihood.names), 2), np.nan)
        return missing, [f"A {_WORDS[type]} interval is missing. {error}"]


def _estimates(naive: RobustLikelihood, robust: RobustLikelihood) -> Table:
    errors = naive._joint.standard_errors, robust._joint.standard_errors
    separated = robust._joint.open_ends is not None
    frame = pd.DataFrame(
        {
            "Estimate": robust._joint.estimate,
            "Naive S.E.": errors[0],
            "Robust S.E.": errors[1],
            "Factor": np.diag(robust._joint.factor) if separated else (errors[0] / errors[1]) ** 2,
        },
        index=list(robust.names),
    )
    return Table(frame, tables.matrix(frame, 4, gap=2))


def _test_table(tests: pd.DataFrame, first: dict[str, RobustTest]) -> Table:
    shown = {}
    for version, test in first.items():
        statistics = tests[f"{version}_statistic"].to_numpy()
        shown[f"{version.title()} {test._reference()}"] = format_numbers(statistics, 4)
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
