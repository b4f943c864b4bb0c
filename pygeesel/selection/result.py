"""What ``select_corstr`` returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arguments import whole
from pygeesel.errors import warn
from pygeesel.inference.cautions import cautions
from pygeesel.inference.fit import any_analysis
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block, Printout, Text, deleted_rows
from pygeesel.runtime import serial_blas
from pygeesel.selection import printing
from pygeesel.selection.comparison import Comparison
from pygeesel.selection.definitions import NAMES, criterion_name
from pygeesel.selection.plots import criteria_plot
from pygeesel.selection.resampling import compare_again, count_wins
from pygeesel.simulate.seeds import Seed, as_generator


class Selection(Printout):
    """The candidates' fits and criteria, from :func:`select_corstr`. Print it to see them."""

    def __init__(
        self,
        structures: Mapping[str, Any],
        fits: Mapping[str, Any],
        comparison: Comparison,
        criterion: str,
    ) -> None:
        self._structures, self._labels = list(structures.values()), list(structures)
        self._comparison, self._criterion = comparison, criterion
        self._fits = {label: fits[label] for label in structures if label not in self.failures}
        self._winners, self._smallest = comparison.ranking()

    @property
    def table(self) -> pd.DataFrame:
        """The criteria (rows) of each candidate; NaN where undefined, or the candidate failed."""
        values = self._comparison.values
        return pd.DataFrame(values, index=list(NAMES), columns=self._labels, copy=True)

    @property
    def criterion(self) -> str:
        """The criterion that chose ``best``."""
        return self._criterion

    @property
    def estimator(self) -> str:
        """The estimator of the correlations, given or chosen."""
        return str(self.fit.estimator)

    @property
    def best(self) -> str:
        """The chosen candidate, labelled as it was given."""
        return str(self.choices[self._criterion])

    @property
    def fit(self) -> Any:
        """The chosen candidate's :class:`GeeFit`, or :class:`MultinomialFit`."""
        return self._fits[self.best]

    @property
    def fits(self) -> dict[str, Any]:
        """The fit of each candidate that did not fail."""
        return dict(self._fits)

    @property
    def failures(self) -> dict[str, str]:
        """The reason for each candidate that failed."""
        pairs = zip(self._labels, self._comparison.failures, strict=True)
        return {label: reason for label, reason in pairs if reason is not None}

    @property
    def choices(self) -> dict[str, str | None]:
        """Each criterion's choice; None where it has no finite value."""
        pairs = zip(NAMES, self._winners, strict=True)
        return {name: None if winner < 0 else self._labels[winner] for name, winner in pairs}

    @property
    def ties(self) -> dict[str, list[str]]:
        """For each criterion whose smallest value is shared, the candidates that share it."""
        return {
            name: [label for label, small in zip(self._labels, row, strict=True) if small]
            for name, row in zip(NAMES, self._smallest, strict=True)
            if row.sum() > 1
        }

    def stability(
        self, reps: int = 200, seed: Seed = None, *, criterion: str | Sequence[str] | None = None
    ) -> Any:
        """Return how often each candidate is chosen when clusters are drawn with replacement.

        Parameters
        ----------
        reps : int
            The number of resamples.
        seed : int or numpy.random.Generator, optional
        criterion : str or list of str, optional
            By default, the selection's own.

        Returns
        -------
        Series
            Each candidate's share of the resamples; for a list of criteria, a frame with a row
            for each. Shares add up to less than 1 if some resamples gave no choice. ``attrs``
            counts the resamples in which each candidate ``"failed"`` and each criterion
            ``"tied"``.

        Examples
        --------
        >>> import pygeesel as pg
        >>> chosen = pg.select_corstr("y ~ lbase", "subject", pg.datasets.epilepsy(), "poisson")
        >>> chosen.stability(20, seed=1).index.tolist()
        ['independence', 'exchangeable', 'ar1']
        """
        reps = whole("reps", reps)
        several = isinstance(criterion, list | tuple | pd.Index)
        wanted: Any = criterion if several else [criterion or self._criterion]
        names, rng = [criterion_name(name) for name in wanted], as_generator(seed)
        count = self._chosen.grouping.clusters.count
        with serial_blas():
            found = (self._resampled(rng.integers(count, size=count), names) for _ in range(reps))
            wins = count_wins(found, len(names), len(self._labels))
        shares = pd.DataFrame(wins.chosen / reps, index=names, columns=self._labels)
        result = shares if several else shares.iloc[0]
        failed = dict(zip(self._labels, wins.failed.tolist(), strict=True))
        result.attrs = {"failed": failed, "tied": dict(zip(names, wins.tied.tolist(), strict=True))}
        problems = [f"{label} failed in {count}" for label, count in failed.items() if count]
        problems += [
            f"{name} chose nothing in {reps - count}"
            for name, count in zip(names, wins.chosen.sum(axis=1), strict=True)
            if count < reps
        ]
        if problems:
            warn(f"Of {reps} resamples, {', '.join(problems)}. The shares count all {reps}.")
        return result

    def plot(self, *, ax: Axes | None = None) -> Figure | Axes:
        """Draw where each candidate lies between each criterion's best and worst value."""
        return criteria_plot(self.table[list(self._fits)], self._criterion, ax)

    @property
    def _chosen(self) -> Any:
        return any_analysis(self.fit)

    def _resampled(self, clusters: np.ndarray, names: Sequence[str]) -> Comparison | None:
        return compare_again(self._chosen.in_memory.solution, clusters, self._structures, names)

    def _undefined(self) -> dict[str, dict[str, str]]:
        return dict(zip(self._labels, self._comparison.undefined, strict=True))

    def _heading(self) -> tuple[str, list[str]]:
        """Return what is chosen, and any line on how it was estimated."""
        reason = (
            "" if self._chosen.grouping.clusters.is_balanced else ", as the clusters are unbalanced"
        )
        lines = {
            "geepack": ["Correlations by geepack's moments"],
            "pseudolikelihood": [f"Correlations by Gaussian pseudolikelihood{reason}"],
        }
        return "Working correlation", lines.get(self.estimator, [])

    def _blocks(self) -> list[Block]:
        fit, table = self.fit, self.table
        clusters, (subject, method) = self._chosen.grouping.clusters, self._heading()
        heading = [
            *printing.wrapped(f"{subject} for {fit.formula}"),
            f"{fit.family.name} family, {fit.family.link.name} link; "
            f"{clusters.n_rows:,} rows in {clusters.count:,} clusters",
            *method,
        ]
        heading += [line.strip() for line in deleted_rows(fit.n_missing)]
        if fit.event is not None:
            heading += printing.wrapped(f"The event is {fit.event}")
        undefined = self._undefined()
        verdict = f"Best by {self._criterion}: {self.best}"
        if rivals := [label for label in self.ties.get(self._criterion, []) if label != self.best]:
            verdict += f" (tied with {', '.join(rivals)})"
        found = [caution.text for caution in cautions(self._chosen, quickly=True) if caution.warns]
        return [
            Text([*heading, ""]),
            *printing.criteria_table(table, self._winners, self._smallest),
            Text([*printing.footnotes(table, undefined, self.failures, found), "", verdict]),
        ]
