"""Label and draw settings whose columns differ from one family to the next."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pygeesel.errors import DataError
from pygeesel.report.figures import Axes, Figure
from pygeesel.studies.facets import panel_grid
from pygeesel.studies.titles import title


def labelled(table: pd.DataFrame, design: Any, along: str) -> pd.DataFrame:
    """Add ``setting``: the family, and the values that tell its settings apart, ``along`` aside.

    ``title`` says the same in plain words. Settings in which every replicate failed have no
    ``type``, and are left out.
    """
    fields = [field.name for field in dataclasses.fields(design)]
    present = [name for name in fields if name in table and name not in (along, "family")]
    varies = table.groupby("family")[present].nunique(dropna=False) > 1
    table = table.dropna(subset="type")
    if table.empty:
        raise DataError("Every replicate of these settings failed. See .failures.")
    labels, titles = [], []
    for row in table.to_dict("records"):
        names = [name for name in present if varies.at[row["family"], name] and pd.notna(row[name])]
        labels.append(", ".join([row["family"], *(_spell(name, row[name]) for name in names)]))
        titles.append(title(row, ["family", *names], n="{} rows"))
    return table.assign(setting=labels, title=titles)


def _spell(name: str, value: object) -> str:
    return f"{name} = {value:.12g}" if isinstance(value, float) else f"{name} = {value}"


def wide_tables(
    table: pd.DataFrame, captions: Mapping[str, str], rows: str, columns: str, prefix: str = ""
) -> list[tuple[str, pd.DataFrame]]:
    """Cross-tabulate each captioned column of a labelled table, unless it has no values."""
    tables = []
    for name, caption in captions.items():
        wide = table.pivot_table(name, ["setting", rows], columns, sort=False).round(3)
        if not wide.empty:
            tables.append((caption, wide.add_prefix(prefix).reset_index()))
    return tables


def setting_panels(table: pd.DataFrame) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Return a figure with a titled panel for each setting, and each panel's rows."""
    settings = list(table.groupby("setting", sort=False))
    figure, panels = panel_grid(len(settings), (3.8, 3.0), "family='poisson'")
    for panel, (_, rows) in zip(panels, settings, strict=True):
        panel.set_title(rows["title"].iloc[0], fontsize="medium")
    return figure, [(panel, rows) for panel, (_, rows) in zip(panels, settings, strict=True)]
