"""A selection study as Patarini's (2024) tables and figures."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.report.figures import COLOURS, Axes, Figure, series_style, set_apart, shared_legend
from pygeesel.studies.facets import describe, panel_grid, split, varying
from pygeesel.studies.titles import title

_PANEL_POINTS = 240  # About the width of a panel.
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
    names = varying(table, [*_MODEL, "n", "m"]) or ["family", "truth", "n", "m"]
    if "family" in names and table.groupby("family")["predictor"].nunique().max() == 1:
        names = [name for name in names if name != "predictor"]  # Each family has its default.
    alphas = sorted(set(table.query("truth != 'independence'")["alpha"]))
    for panel, (_, rows) in zip(panels, groups, strict=True):
        if rows["alpha"].nunique() > 1:
            _draw_curves(panel, rows, criteria, alphas)
        else:
            _draw_dots(panel, rows)
        panel.set_title(title(rows.iloc[0], names), fontsize="medium")
    shared_legend(figure)
    return figure


def _draw_curves(panel: Axes, rows: pd.DataFrame, criteria: list[str], alphas: list[float]) -> None:
    """The criteria lie side by side around each alpha, since many tie at 0% or 100%."""
    span, gap = alphas[-1] - alphas[0], min(np.diff(alphas))
    margin = 0.05 * span + min(0.3 * gap, 0.01 * span * len(criteria))
    limits = (alphas[0] - margin, alphas[-1] + margin)
    step = min(5.0, 0.6 * _PANEL_POINTS * gap / (span + 2 * margin) / len(criteria))
    for index, criterion in enumerate(criteria):
        curve = rows[rows["criterion"] == criterion].sort_values("alpha")
        style = series_style(index)
        style.update(linewidth=1.1 if len(criteria) < 8 else 0.7, markersize=3.5)
        line = panel.plot(curve["alpha"], 100 * curve["correct"], label=criterion, **style)
        set_apart(panel, line, index, len(criteria), step)
    if gap > span / 12:
        panel.set_xticks(alphas, [f"{alpha:g}" for alpha in alphas])
    panel.set(xlabel="True correlation", ylabel="Correct choices (%)", xlim=limits, ylim=(-2, 102))


def _draw_dots(panel: Axes, rows: pd.DataFrame) -> None:
    share, margin = 100 * rows["correct"], 200 * rows["mc_se"].fillna(0)
    panel.errorbar(share, range(len(rows)), xerr=margin, fmt="o", markersize=4, color=COLOURS[0])
    panel.set_yticks(range(len(rows)), rows["criterion"], fontsize="small")
    panel.set(xlabel="Correct choices (%), ± 2 SE", xlim=(-2, 102), ylim=(len(rows) - 0.5, -0.5))
    panel.grid(axis="y", alpha=0.25)
