"""Every pass must see the same rows in the same order, which a shuffle does not give."""

from typing import Any

from pygeesel.runtime.dask_frames import open_frame


def is_shuffled(frame: Any) -> bool:
    """Tell whether a Dask frame or series comes from a shuffle, whose order differs each time."""
    steps = frame.expr.lower_completely().walk()
    return any("Shuffle" in base.__name__ for step in steps for base in type(step).__mro__)


def steady(frame: Any) -> Any:
    """Return the frame, computed once and kept if it comes from a shuffle, as most merges do."""
    if not is_shuffled(frame):
        return frame.copy()  # Assigning a column changes a Dask frame in place.
    kept = open_frame(frame, list(frame.columns)).kept("shuffle")
    return kept.to_dask(frame._meta)  # noqa: SLF001  Dask documents it.
