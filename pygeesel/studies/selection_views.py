"""A selection study as Patarini's (2024) tables and figures."""

import textwrap
from typing import Any

import pandas as pd

from pygeesel.report.figures import COLOURS, Axes, Figure, plain, series_style
from pygeesel.studies.facets import describe, panel_grid, split, varying

_OPTIONAL: dict[str, Any] = {"dropout": 0.0, "gaps": 0.0, "estimator": "auto"}
_MODEL = ("family", "predictor", "dispersion", "latent", *_OPTIONAL, "scale_fix", "truth")
_SETTINGS = (*_MODEL, "alpha", "n", "m")
_ORDINARY = {"dispersion": 1.0, "latent": False, "scale_fix": False, **_OPTIONAL}


def digest_selection(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """One setting in full; of several, the percentage correct, averaged over alpha."""
    table = _completed(table)
    counts = table.groupby("criterion", sort=False)[["ties", "undecided"]].sum().astype(int)
    if not varying(table, _SETTINGS):
        chosen = [name for name in table if str(name).startswith("chose_")]
        shares = 100 * table.set_index("criterion")[["correct", "mc_se", *chosen]]
        shares.columns = shares.columns.str.removeprefix("chose_")
        caption = f"{_heading(table)}\nPercentage of samples: correct, and choosing each candidate"
        return [(caption, shares.round(1).join(counts))]
    tables = [_percentages(rows) for _, rows in split(table, _MODEL)]
    if (noted := counts[counts.any(axis=1)]).empty:
        return tables
    return [*tables, ("Samples with a tie, or with no choice, over all settings:", noted)]


def _completed(table: pd.DataFrame) -> pd.DataFrame:
    absent = {name: value for name, value in _OPTIONAL.items() if name not in table}
    return table.dropna(subset="criterion").assign(**absent)


def _heading(rows: pd.DataFrame) -> str:
    fixed = [name for name in _SETTINGS if name not in varying(rows, _SETTINGS)]
    notable = [n for n in fixed if n not in _ORDINARY or rows[n].iloc[0] != _ORDINARY[n]]
    return textwrap.fill(describe(rows, notable), 80)


def _percentages(rows: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    shares, worst_error = {}, 0.0
    averaged = len(varying(rows, ["alpha", "n", "m"])) > 1 and varying(rows, ["alpha"])
    for label, cell in split(rows, ["n", "m"] if averaged else ["alpha", "n", "m"]):
        by_criterion = cell.assign(variance=cell["mc_se"] ** 2).groupby("criterion", sort=False)
        shares[label.replace(" ", "") or "correct"] = 100 * by_criterion["correct"].mean()
        errors = by_criterion["variance"].sum() ** 0.5 / by_criterion.size()
        worst_error = max(worst_error, 100 * errors.max())
    what = "Percentage correct, averaged over alpha" if averaged else "Percentage correct"
    caption = f"{_heading(rows)}\n{what} (Monte Carlo SE at most {worst_error:.2g})"
    return caption, pd.DataFrame(shares).round(1)


def plot_selection(table: pd.DataFrame) -> Figure:
    """A panel per setting: each criterion's curve over alpha, or a dot where alpha is fixed."""
    table = _completed(table)
    groups = split(table, [*_MODEL, "n", "m"])
    criteria = table["criterion"].unique().tolist()
    figure, panels = panel_grid(len(groups), (4.0, 3.7), "truth='ar1', n=50")
    curves = None
    for panel, (label, rows) in zip(panels, groups, strict=True):
        if rows["alpha"].nunique() > 1:
            _draw_curves(curves := panel, rows, criteria)
        else:
            _draw_dots(panel, rows)
        label = label or describe(rows, ["family", "truth", "n", "m"])
        panel.set_title(plain(textwrap.fill(label, 45)), fontsize="medium")
    if curves is not None:
        figure.legend(*curves.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _draw_curves(panel: Axes, rows: pd.DataFrame, criteria: list[str]) -> None:
    for index, criterion in enumerate(criteria):
        curve = rows[rows["criterion"] == criterion].sort_values("alpha")
        style = series_style(index)
        style.update(linewidth=1.1, markersize=3.5)
        panel.plot(curve["alpha"], 100 * curve["correct"], label=criterion, **style)
    panel.set(xlabel="Correlation (alpha)", ylabel="Correct choices (%)", ylim=(-2, 102))


def _draw_dots(panel: Axes, rows: pd.DataFrame) -> None:
    share, margin = 100 * rows["correct"], 200 * rows["mc_se"].fillna(0)
    panel.errorbar(share, range(len(rows)), xerr=margin, fmt="o", markersize=4, color=COLOURS[0])
    panel.set_yticks(range(len(rows)), rows["criterion"], fontsize="small")
    panel.set(xlabel="Correct choices (%), ± 2 SE", xlim=(-2, 102), ylim=(len(rows) - 0.5, -0.5))
    panel.grid(axis="y", alpha=0.25)
