"""Label and draw settings whose columns differ from one family to the next."""

import dataclasses
from typing import Any

import pandas as pd

from pygeesel.errors import DataError
from pygeesel.report.figures import Axes, Figure
from pygeesel.studies.facets import panel_grid


def labelled(table: pd.DataFrame, design: Any, along: str) -> pd.DataFrame:
    """Add ``setting``: the family, and the values that tell its settings apart, ``along`` aside.

    Settings in which every replicate failed have no ``type``, and are left out.
    """
    fields = [field.name for field in dataclasses.fields(design)]
    present = [name for name in fields if name in table and name not in (along, "family")]
    varies = table.groupby("family")[present].nunique(dropna=False) > 1
    table = table.dropna(subset="type")
    if table.empty:
        raise DataError("Every replicate of these settings failed. See .failures.")
    labels = []
    for row in table.to_dict("records"):
        names = [name for name in present if varies.at[row["family"], name] and pd.notna(row[name])]
        labels.append(", ".join([row["family"], *(_spell(name, row[name]) for name in names)]))
    return table.assign(setting=labels)


def _spell(name: str, value: object) -> str:
    return f"{name} = {value:.12g}" if isinstance(value, float) else f"{name} = {value}"


def setting_panels(table: pd.DataFrame) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Return a figure with a titled panel for each setting, and each panel's rows."""
    settings = list(table.groupby("setting", sort=False))
    figure, panels = panel_grid(len(settings), (3.8, 3.0), "family='poisson'")
    for panel, (setting, _) in zip(panels, settings, strict=True):
        panel.set_title(str(setting), fontsize="medium")
    return figure, [(panel, rows) for panel, (_, rows) in zip(panels, settings, strict=True)]


def shared_legend(figure: Figure) -> None:
    """Put one legend for all panels beside them."""
    entries = {
        name: handle
        for panel in figure.axes
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside right center", frameon=False)
