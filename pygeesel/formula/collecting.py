"""The one way by which rows leave a Dask frame: with a warning if they fit, and else not at all."""

import inspect
from typing import Any

import pandas as pd

from pygeesel.errors import warn
from pygeesel.runtime import require_memory
from pygeesel.runtime.dask_frames import open_frame

_COPIES = 3  # The partitions, the frame that joins them, and the fit's snapshot of it.
# These ask for a value in each row, so that collecting those values is no surprise.
_BY_ROW = frozenset(
    {"fitted_values", "linear_predictors", "y", "prior_weights", "offset", "working_weights"}
    | {"residuals", "hatvalues", "rstandard", "rstudent", "cooks_distance", "predict"}
)
_SAMPLE = "Or fit a sample in memory, as with data.sample(frac=0.01).compute()."
LAZILY = f"The fit's per_row() gives its values by row as a lazy Dask frame. {_SAMPLE}"


def collected(data: Any, why: str = "", n_rows: int = 0) -> pd.DataFrame:
    """Return the whole of a Dask frame, and warn. It is refused if it would not fit in memory.

    ``why`` is a sentence or two on what needs it; by default, the public function being run does.
    ``n_rows``, if known, lets a hopeless request be refused without a pass.
    """
    why = why or f"{_feature()} needs all the rows at once."
    what, way_out = "collecting the Dask frame", f"{why} Select fewer columns. {_SAMPLE}"
    require_memory(_COPIES * n_rows * len(data.columns), what, way_out)
    size = open_frame(data, list(data.columns)).total(_bytes, title="size")
    require_memory(_COPIES * size, what, way_out)
    warn(f"The Dask frame was collected in memory ({size / 1e6:,.1f} MB). {why}")
    return data.compute()


def note_collected(said: set[str]) -> None:
    """Record that the feature being run has warned, so that ``announce_values`` does not."""
    said.add(_feature())


def announce_values(said: set[str]) -> None:
    """Warn, once for each feature, that values of all the rows are being collected for it."""
    if (name := _feature()) not in _BY_ROW and name not in said:
        said.add(name)
        warn(
            f"Values for every row of the Dask frame were collected in memory. {name} needs all "
            "the rows at once."
        )


def _bytes(frame: pd.DataFrame) -> int:
    return int(frame.memory_usage(deep=True).sum())


def _feature() -> str:
    """Name the public function through which the caller came into the package."""
    frame, name = inspect.currentframe(), "This"
    while frame is not None:
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if module.startswith("pygeesel.") and not module.startswith("pygeesel.cli"):
            is_public = code.co_name[0] not in "_<" and "<locals>" not in code.co_qualname
            name = code.co_name if is_public else name
            name = "Pickling" if code.co_name == "__reduce_ex__" else name
        frame = frame.f_back
    return name
