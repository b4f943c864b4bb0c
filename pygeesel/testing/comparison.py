"""A fit's numbers beside R's."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.inference.rscript import Script
from pygeesel.inference.rscript.script import TOLERANCE
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.report.text import without_controls
from pygeesel.testing.answers import Answers
from pygeesel.testing.quantities import QUANTITIES, Quantity

_COLUMNS = ["quantity", "term", "pygeesel", "r", "gap", "agrees", "difference"]
_Row = tuple[str, str, float, float, float]


class RComparison(Printout):
    """What :func:`compare_with_r` returns. It is true if the fit matches R's.

    Attributes
    ----------
    matches : bool
        Whether every quantity agrees.
    differences : dict
        The documented differences that the script allowed for, each with the way it did.
    tolerance : float
        The largest relative gap that counts as agreement.
    versions : dict
        The versions of R and its packages that gave the answers.
    """

    def __init__(self, fit: Any, script: Script, answers: Answers) -> None:
        self.differences = {found.case: found.remedy for found in script.differences}
        self.tolerance, self.versions = script.tolerance, dict(answers.versions)
        self._function, self._converged = script.function, fit.converged
        rows = []
        for quantity, *cells, gap in _rows(fit, script, answers):
            source = "covariance" if quantity == "std. errors" else quantity
            cases = [d.case for d in script.differences if source in (d.quantities or [source])]
            agrees = bool(gap <= script.tolerance)
            rows.append((quantity, *cells, gap, agrees, "; ".join(cases) if agrees else ""))
        self._table = pd.DataFrame(rows, columns=_COLUMNS)
        self.matches = bool(self._table["agrees"].all())

    def __bool__(self) -> bool:
        return self.matches

    def tidy(self) -> pd.DataFrame:
        """Return a row for each quantity, and for each term of the coefficients and their errors.

        The columns are ``quantity``, ``term``, ``pygeesel``, ``r``, the relative ``gap``,
        ``agrees``, and the documented ``difference`` that was allowed for. A matrix, or a value for
        each row, is shown by its element with the largest gap.
        """
        return self._table.copy()

    def _title(self) -> str:
        versions = ", ".join(f"{name} {number}" for name, number in self.versions.items())
        return f"Comparison with {self._function} ({versions})"

    def _shown(self) -> pd.DataFrame:
        table = self._table
        columns = {
            "Quantity": table["quantity"],
            "Term": table["term"].map(without_controls),
            "pygeesel": table["pygeesel"].map(_spell),
            "R": table["r"].map(_spell),
            "Gap": table["gap"].map("{:.0e}".format).replace("0e+00", "0"),
            "Agrees": table["agrees"].map({True: "yes", False: "NO"}),
        }
        return pd.DataFrame(columns)

    def _remarks(self) -> list[str]:
        """The verdict, and then the notes."""
        wrong = list(dict.fromkeys(self._table["quantity"][~self._table["agrees"]]))
        remarks = [f"Every quantity agrees with R's, within {self.tolerance:g}."]
        if wrong:
            remarks = [f"These differ from R's, for no documented reason: {', '.join(wrong)}."]
        if wrong and not self._converged:
            remarks.append("The fit did not converge, so its numbers depend on where it stopped.")
        elif "converged" in wrong:
            remarks.append("R did not converge, so its numbers depend on where it stopped.")
        if self.tolerance > TOLERANCE and "brglm2" not in self.versions:
            remarks.append("R had to start at pygeesel's estimate, and takes a further step.")
        return remarks + [
            f"Documented difference: {case}. {remedy}" for case, remedy in self.differences.items()
        ]

    def _blocks(self) -> list[Block]:
        shown = self._shown()
        cells = [list(shown.columns), *shown.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>><", widths)).rstrip() for row in cells]
        remarks = [textwrap.fill(text, 80, subsequent_indent="  ") for text in self._remarks()]
        table = Table(shown, lines, row_names=False)
        return [Text([self._title(), ""]), table, Text(["", *remarks])]


def parts_of(comparison: RComparison) -> tuple[str, pd.DataFrame, list[str]]:
    """Return the title, the table as it is shown and the remarks, for a report."""
    return comparison._title(), comparison._shown(), comparison._remarks()  # noqa: SLF001


def _spell(value: float) -> str:
    return "NA" if np.isnan(value) else f"{value:.8g}"


def _rows(fit: Any, script: Script, answers: Answers) -> Iterator[_Row]:
    for ours, theirs in zip_longest(fit.coefficients.index, answers.terms):
        if ours != theirs:
            yield "names", f"{ours} is {theirs} in R", np.nan, np.nan, np.inf
            break
    for name in script.quantities:
        quantity, values = QUANTITIES[name], answers.values[name]
        ours = quantity.ours(fit)
        ours = ours if isinstance(ours, pd.Series) else pd.Series([float(ours)], [""])
        if name == "covariance" and len(ours) == len(values):
            terms = fit.coefficients.dropna().index
            with np.errstate(invalid="ignore"):
                mine, errors = (np.sqrt(np.array(v)[:: len(terms) + 1]) for v in (ours, values))
            listed = Quantity(quantity.ours, listed=True)
            yield from _compared("std. errors", listed, pd.Series(mine, terms), errors, fit)
        yield from _compared(name, quantity, ours, values, fit)


def _compared(
    name: str, quantity: Quantity, ours: pd.Series, theirs: Floats, fit: Any
) -> Iterator[_Row]:
    if len(ours) != len(theirs):
        yield name, "(how many)", len(ours), len(theirs), np.inf
        return
    mine = ours.to_numpy(float)
    with np.errstate(all="ignore"):
        gaps = np.abs(mine - theirs) / quantity.size(theirs, fit)
    is_same = (mine == theirs) | (np.isnan(mine) & np.isnan(theirs))
    gaps = np.where(is_same, 0, np.where(np.isnan(gaps), np.inf, gaps))
    for i in range(len(mine)) if quantity.listed or not len(mine) else [int(gaps.argmax())]:
        yield name, str(ours.index[i]), mine[i], theirs[i], gaps[i]
