"""Read a column of new data as the fit read its own."""

from dataclasses import replace

import numpy as np

from pygeesel.errors import DataError
from pygeesel.formula.vector import Vector, as_text, conform, logical, on_clock


def as_fitted(new: Vector, fitted: Vector, name: str, cautions: list[str]) -> Vector:
    """Give a new column the type, and the time zone, that it had in the fit."""
    what = f"Column {name!r}"
    if (dated := fitted.uncoded()).kind == "date" and (new := new.uncoded()).kind == "date":
        if (new.zone is None) != (dated.zone is None):
            if not new.missing().all():
                cautions.append(
                    f"{what} has the time zone {new.zone or dated.zone} in only one of the fit and "
                    "the new data, so both were read on that clock. Give both a zone, as with "
                    ".dt.tz_localize()."
                )
            new = on_clock(Vector("date", new.clock()), dated.zone)
        new = replace(new, zone=dated.zone)
    if fitted.kind == "factor":
        return replace(fitted, data=conform(new, fitted.levels, what))
    if fitted.kind == "text":
        return as_text(new)
    if new.missing().all():
        blank = np.full(
            new.data.shape, np.datetime64("NaT", "us") if fitted.kind == "date" else np.nan
        )
        return Vector(fitted.kind, blank, zone=fitted.zone)
    if new.is_coded or (new.kind == "date") != (fitted.kind == "date"):
        raise DataError(f"{what} was {fitted.noun} in the fit, but is {new.noun} in the new data.")
    if fitted.kind == "logical" and new.kind != "logical":
        if not np.isin(new.numbers()[~new.missing()], (0, 1)).all():
            raise DataError(f"{what} was logical in the fit, but the new data are not 0 or 1.")
        return logical(new.numbers())
    return Vector(fitted.kind, new.numbers()) if new.kind == "logical" else new
