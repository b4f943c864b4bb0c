"""What ``emmeans`` and ``emtrends`` return."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pygeesel.arguments import check_level, flag
from pygeesel.errors import DataError, choose, listed
from pygeesel.habits import ArgumentError
from pygeesel.inference.means.cells import names_of
from pygeesel.inference.means.plots import means_plot
from pygeesel.inference.means.summary import Summary
from pygeesel.inference.means.table import MeansTable, broom_names, frame_of
from pygeesel.inference.multiplicity import adjustment, side_of
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block, Printout, Text, blocks_of

_SETTINGS = ("level", "adjust", "type", "null", "side", "by")


def is_response(type: str) -> bool:
    """Read the ``type`` of a scale."""
    return choose("type", type, ("link", "response", "lp", "linear")) == "response"


def updated(summary: Summary, settings: dict[str, Any]) -> Summary:
    """Apply the settings that every method takes. Only ``by`` has a meaning for None."""
    for name in settings:
        if name not in _SETTINGS:
            advice = (
                "Give it to summary()." if name == "infer" else f"It takes {listed(_SETTINGS)}."
            )
            raise ArgumentError(f"This method has no argument {name!r}. {advice}")
    readers: Any = {"level": check_level, "adjust": adjustment, "side": side_of, "null": np.copy}
    changes = {n: readers[n](v) for n, v in settings.items() if n in readers and v is not None}
    if settings.get("type") is not None:
        changes["is_response"] = is_response(settings["type"])
        if changes["is_response"]:
            summary.warn_if_stuck()
    if "by" in settings:
        changes["cells"] = summary.cells.grouped(settings["by"])
    return replace(summary, **changes)


class Means(Printout):
    """Marginal means, trends or contrasts of them, like R's ``emmGrid``.

    Where a method takes ``**settings``, they are those of R's ``summary.emmGrid``:

    - ``type``: ``"link"`` or ``"response"``.
    - ``level``: that of the intervals.
    - ``adjust``: ``"tukey"``, ``"dunnettx"``, ``"mvt"``, ``"sidak"``, ``"bonferroni"``,
      ``"scheffe"``, ``"holm"``, ``"hochberg"``, ``"hommel"``, ``"fdr"``, ``"BY"`` or ``"none"``.
    - ``by``: the variables within which rows are compared and adjusted. None makes one family.
    - ``null``, ``side``: the value tested, on the scale of the link, and ``"<"`` or ``">"``.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        summary.quantities.table  # noqa: B018 (its warnings belong to this call)

    def contrast(
        self,
        method: Any = "pairwise",
        *,
        ref: Any = None,
        reverse: bool = False,
        interaction: Any = None,
        simple: Any = None,
        **settings: Any,
    ) -> "Means":
        """Compare the means within each family.

        Parameters
        ----------
        method : str or dict
            ``"pairwise"``, ``"revpairwise"``, ``"trt.vs.ctrl"``, ``"trt.vs.ctrlk"``,
            ``"consec"``, ``"poly"``, ``"eff"``, ``"del.eff"``, ``"mean_chg"`` or ``"identity"``;
            or a dict from each contrast's name to its weights.
        ref : str, int or list, optional
            The control of ``"trt.vs.ctrl"``: a level, or its number counted from 1, as in R.
        reverse : bool
            Subtract the other way round.
        interaction : str or list, optional
            A method for each variable, for contrasts of their contrasts. True uses ``method``.
        simple : str or list, optional
            Compare these variables, within each combination of all the others.

        Examples
        --------
        >>> import pygeesel as pg
        >>> fit = pg.glm("y ~ trt * factor(period)", "poisson", pg.datasets.epilepsy())
        >>> means = pg.emmeans(fit, "~ period | trt", at={"trt": "placebo"})
        >>> means.contrast("trt.vs.ctrl", ref="4").tidy()["contrast"].tolist()
        ['period1 - period4', 'period2 - period4', 'period3 - period4']
        """
        source = updated(self._summary, {"by": settings.pop("by")} if "by" in settings else {})
        cells = source.cells
        if simple is not None:
            chosen = cells.grouped(simple).by
            cells = cells.grouped([name for name in cells.labels if name not in chosen])
        if interaction is None or interaction is False:
            cells, weights, scheme = cells.contrasts(method, ref, flag("reverse", reverse))
            found = source.contrasted(cells, weights, scheme.adjust, scheme.is_pairwise)
        elif ref is not None or reverse:
            raise DataError(
                "With interaction, use 'revpairwise' or 'trt.vs.ctrlk', not ref or reverse."
            )
        else:
            methods = method if interaction is True else interaction
            methods = methods if isinstance(methods, list | tuple) else [methods]
            found = source.contrasted(*cells.interactions(methods), "none", False)
        return Means(updated(found, settings))

    def pairs(self, *, reverse: bool = False, simple: Any = None, **settings: Any) -> "Means":
        """Compare every two means of a family, by default with Tukey's adjustment."""
        return self.contrast("pairwise", reverse=reverse, simple=simple, **settings)

    def summary(self, infer: Any = None, **settings: Any) -> MeansTable:
        """Return the table. ``infer`` is True, or a pair that asks for intervals and for tests.

        By default, means have intervals and contrasts have tests.
        """
        if infer is None:
            infer = not self._summary.is_contrast, self._summary.is_contrast
        wanted = infer if isinstance(infer, list | tuple) and len(infer) == 2 else (infer, infer)
        intervals, tests = (flag("infer", each, "Or give a pair of them.") for each in wanted)
        return MeansTable(*updated(self._summary, settings).table(intervals, tests))

    def confint(self, level: float | None = None, **settings: Any) -> MeansTable:
        """Return the table with intervals, which are adjusted as the tests would be."""
        return self.summary((True, False), level=level, **settings)

    def test(self, *, joint: bool = False, **settings: Any) -> MeansTable:
        """Return the table with a test of each row or, if ``joint``, one of each family."""
        if flag("joint", joint):
            return MeansTable(*updated(self._summary, settings).joint_table())
        return self.summary((False, True), **settings)

    def tidy(
        self, conf_int: bool = True, conf_level: float | None = None, **settings: Any
    ) -> pd.DataFrame:
        """Return the estimates, intervals and tests under broom's names, on the printed scale.

        ``estimate`` is the mean, difference or ratio, and ``p.value`` is adjusted as printed.
        """
        summary = updated(self._summary, {"level": conf_level, **settings})
        columns, layout = summary.table(flag("conf_int", conf_int), True)
        return frame_of(broom_names(columns, layout.n_labels))

    def regrid(self) -> "Means":
        """Return the means on the response's scale, so that contrasts are differences there."""
        summary, scale = self._summary, self._summary.scale
        summary.warn_if_stuck()
        if scale is None:
            return self
        cells = replace(summary, is_response=True).labels
        changes: Any = {"quantities": summary.quantities.transformed(scale.back), "scale": None}
        changes["cells"] = replace(summary.cells, labels=dict(cells))
        return Means(replace(summary, heading=scale.heading, null=0.0, **changes))

    def vcov(self) -> pd.DataFrame:
        """Return the covariance of the rows, on the scale of the link."""
        quantities = self._summary.quantities
        known = ~np.isnan(quantities.table[0])
        matrix = np.full((len(known), len(known)), np.nan)
        matrix[np.ix_(known, known)] = quantities.matrix(known)
        labels = pd.MultiIndex.from_frame(frame_of(self._summary.labels))
        return pd.DataFrame(matrix, labels, labels)

    def plot(
        self, x: str | None = None, group: Any = None, *, ax: Axes | None = None, **settings: Any
    ) -> Figure | Axes:
        """Draw the estimates with the intervals of :meth:`confint`, such as means over time by arm.

        Parameters
        ----------
        x : str, optional
            The variable along the axis. By default, one of numbers, or that with the most levels.
        group : str or list, optional
            The variables that get a line each. By default, the first other. Any more get panels.
        ax : matplotlib Axes, optional
            Where to draw a single panel.
        """
        return means_plot(updated(self._summary, settings), x, names_of(group), ax)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary())


@dataclass(frozen=True, repr=False)
class MeansAndContrasts(Printout):
    """What a two-sided formula such as ``pairwise ~ trt`` gives.

    Attributes
    ----------
    emmeans, contrasts : Means
    """

    emmeans: Means
    contrasts: Means

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or not hasattr(Means, name):
                raise AttributeError(f"There is no attribute {name!r}.")
            raise AttributeError(f"Choose a part first: .emmeans.{name}() or .contrasts.{name}().")

    def tidy(self, *arguments: Any, **settings: Any) -> pd.DataFrame:
        """Return the table of the contrasts."""
        return self.contrasts.tidy(*arguments, **settings)

    def _blocks(self) -> list[Block]:
        means, contrasts = blocks_of(self.emmeans), blocks_of(self.contrasts)
        return [Text(["$emmeans"]), *means, Text(["", "$contrasts"]), *contrasts, Text([""])]
