"""The ``lag`` of the dropout terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arguments import whole
from pygeesel.arrays import Indices
from pygeesel.errors import DataError
from pygeesel.formula import Design

_OTHER_ROWS = (
    "lag() knows only the visits of the fitted data. To use the dropout model on other rows, make "
    "the lagged value a column of the data, and refit."
)


@dataclass(frozen=True, eq=False, repr=False)
class Lag:
    """``lag(x, n, default)``: a value at an earlier visit of the same cluster.

    Without ``rows`` it refuses, since new data have no schedule.
    """

    rows: Indices | None
    n_rows: int = 0

    def __call__(self, x: Any = None, n: int = 1, default: Any = None, **others: Any) -> Any:
        if self.rows is None:
            raise DataError(_OTHER_ROWS)
        if others or np.shape(x)[:1] != (self.n_rows,):
            raise DataError("Write lag(x), or lag(x, n, default), where x has a value in each row.")
        n, earlier = whole("In lag(), n", n), np.full(self.n_rows, -1)
        earlier[self.rows[:, n:]] = self.rows[:, :-n]
        if getattr(x, "dtype", None) == np.dtype(bool):
            x = pd.array(x, dtype="boolean")
        lagged = pd.api.extensions.take(x, earlier, allow_fill=True)
        return lagged if default is None else _filled(lagged, earlier < 0, default)


def _filled(lagged: Any, is_early: Any, default: Any) -> Any:
    """The default is one value or a column, and keeps the kind of the variable."""
    if np.ndim(default):
        default = np.asarray(default)[is_early]
    is_text = any(isinstance(value, str) for value in np.ravel(default))
    if isinstance(lagged, pd.Categorical):
        if np.ndim(default) == 0 and not is_text and str(default) in lagged.categories:
            default, is_text = str(default), True
        if is_text:
            new = pd.Index(np.ravel(default)).dropna().unique().difference(lagged.categories)
            lagged = lagged.add_categories(new)
    if is_text == (lagged.dtype.kind == "O"):
        try:
            lagged[is_early] = default
            return lagged
        except (TypeError, ValueError):
            pass
    raise DataError(
        "In lag(), default must be of the same kind as x: a number for numbers, and a quoted "
        "level for text or a factor."
    )


def seal(design: Design) -> None:
    """Make the design refuse new data, whose rows a lag would take for the fitted ones."""
    if isinstance((used := design.spec.recipe.env).get("lag"), Lag):
        used["lag"] = Lag(None)  # type: ignore[index]
