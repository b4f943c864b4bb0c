"""Split a study's table by its settings, for printouts and figures."""

import math
from collections.abc import Sequence

import pandas as pd

from pygeesel.errors import DataError
from pygeesel.report.figures import Axes, Figure, new_figure

_MOST_PANELS = 36


def varying(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Those of the columns that hold more than one value."""
    return [name for name in names if table[name].nunique(dropna=False) > 1]


def describe(table: pd.DataFrame, names: Sequence[str]) -> str:
    """The first row's values in these columns, such as ``n = 50, m = 4``."""
    return ", ".join(f"{name} = {table[name].iloc[0]}" for name in names)


def split(table: pd.DataFrame, names: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """The labelled groups of rows that agree in these columns, in the table's order."""
    if not (keys := varying(table, names)):
        return [("", table)]
    groups = table.groupby(keys, sort=False, dropna=False)
    return [(describe(rows, keys), rows) for _, rows in groups]


def panel_grid(count: int, size: tuple[float, float], example: str) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` panels of about this size, and room for a legend on the right."""
    if count > _MOST_PANELS:
        raise DataError(
            f"The figure would have {count} panels, and {_MOST_PANELS} is the most that can be "
            f"read. Choose some of the settings, as in plot({example})."
        )
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, panels = new_figure(rows, columns, (size[0] * columns + 2.0, size[1] * rows + 0.6))
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]
