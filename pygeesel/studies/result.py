"""What a study returns."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pygeesel.errors import DataError, FitError, choose
from pygeesel.report.figures import Figure
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.report.tables import data_frame
from pygeesel.studies.scenario import Scenario
from pygeesel.studies.settings import listed
from pygeesel.studies.tally import Tally

_MOST_ROWS_PRINTED = 120


class Study(Printout):
    """The result of a Monte Carlo study. Printing it gives a digest of ``table``."""

    def __init__(self, scenarios: Sequence[Scenario], tallies: Sequence[Tally], seed: int) -> None:
        self._design = type(scenarios[0])
        self._n_settings = len(scenarios)
        self._reps = tallies[0].reps
        self._seed = seed
        rows, failures = [], []
        # An optional setting that any scenario uses is shown for all.
        shown = [n for n in self._design.optional if any(n in one.fields() for one in scenarios)]
        for scenario, tally in zip(scenarios, tallies, strict=True):
            setting, counts = scenario.columns(), {"reps": tally.reps, "failed": tally.failed}
            setting |= {name: getattr(scenario, name) for name in shown}
            ran = tally.failed < tally.reps
            for row in scenario.rows(tally) if ran else [{}]:
                rows.append(setting | row | {k: v for k, v in counts.items() if k not in row})
            reasons = {**tally.failures, **(scenario.partial_failures(tally) if ran else {})}
            failures += [setting | {"reason": r, "count": n} for r, n in reasons.items() if n]
        # The fullest row sets the order of the columns: a setting that failed has few.
        order = dict.fromkeys(name for row in [max(rows, key=len), *rows] for name in row)
        self._table = pd.DataFrame(rows, columns=list(order))
        self._failures = pd.DataFrame(failures, columns=[*setting, "reason", "count"])
        self._has_results = any(tally.failed < tally.reps for tally in tallies)

    @property
    def table(self) -> pd.DataFrame:
        """The tidy results: the setting, the estimates, their Monte Carlo errors, the counts."""
        return self._table.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """A row per setting and ``reason``, with the ``count`` of replicates it struck."""
        return self._failures.copy()

    @property
    def design(self) -> str:
        """The name of the function in ``pg.studies`` that ran."""
        return self._design.design

    @property
    def reps(self) -> int:
        """Replicates per setting."""
        return self._reps

    @property
    def seed(self) -> int:
        """The seed that repeats this study, whether it was given or drawn."""
        return self._seed

    def plot(self, **where: Any) -> Figure:
        """Draw the results, in the manner of the source paper's figures.

        Parameters
        ----------
        **where
            Keep the rows of ``table`` in which a column has this value, or one of these values:
            ``plot(n=50, criterion=["QIC", "GBIC"])``.
        """
        if not self._has_results:
            raise FitError("Every replicate failed, so there is nothing to plot. See .failures.")
        table = self._table
        for column, wanted in where.items():
            values = table[choose("column", column, list(table.columns))]
            for value in listed(column, wanted):
                if not values.isin([value]).any():
                    raise DataError(
                        f"No row has {column}={value!r}. Choose from "
                        f"{values.drop_duplicates().tolist()[:20]}."
                    )
            table = table[values.isin(listed(column, wanted))]
        return self._design.plot(table)

    def _blocks(self) -> list[Block]:
        settings = f"{self._n_settings:,} setting{'s' * (self._n_settings > 1)}"
        size = f"{settings}, {self._reps:,} replicates{' each' * (self._n_settings > 1)}"
        blocks: list[Block] = [Text([self._design.title, f"{size}, seed {self._seed}"])]
        tables = self._design.digest(self._table) if self._has_results else []
        if not self._failures.empty:
            by_reason = self._failures.groupby("reason", sort=False)["count"].sum()
            tables = [*tables, ("Failures:", by_reason.reset_index()[["count", "reason"]])]
        for caption, frame in tables:
            shown = frame.head(_MOST_ROWS_PRINTED)
            named = frame.index.name is not None
            blocks.append(Text(["", *caption.splitlines()]))
            blocks.append(Table(shown, data_frame(shown, 3, row_names=named), 3, row_names=named))
            if len(frame) > len(shown):
                blocks.append(Text([f"... and {len(frame) - len(shown):,} more rows; see .table"]))
        if self._failures.empty:
            blocks.append(Text(["", "No replicate failed."]))
        return blocks
