"""What a factor from a file carries besides its levels: R's contrasts, and the codes of labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pygeesel.formula.contrasts import SCHEMES, Contrast
from pygeesel.formula.spelling import spell_number
from pygeesel.formula.vector import Vector

# haven's labelled column is its codes to every function. Only these are better served by labels.
_OF_LABELS = {
    *("as.ordered", "relevel", "droplevels", "addNA", "interaction", "levels", "nlevels", "C", ":"),
    *("as.character", "paste", "paste0", "substr", "substring", "startsWith", "endsWith", "nchar"),
    *("toupper", "tolower", "trimws"),
}
# These set values beside each other, so the other side tells whether labels are meant.
_MATCHING = {
    *("==", "!=", "<", ">", "<=", ">=", "%in%", "is.element", "match"),
    *("factor", "ordered", "ifelse", "c"),
}
_UNCHANGED = ("I", "[")


def with_notes(factor: Vector, notes: Mapping[str, Any], name: str, cautions: list[str]) -> Vector:
    """Attach those notes that still suit the factor's levels."""
    codes, stored = notes.get("codes", {}), notes.get("contrasts")
    if codes and all(level in codes for level in factor.levels):
        factor = replace(factor, codes=tuple(codes[level] for level in factor.levels))
    if stored is None:
        return factor
    levels = tuple(stored["levels"])
    if "columns" in stored:
        names = stored["names"] and tuple(stored["names"])
        matrix = Vector("double", np.array(stored["columns"], float).T, names=names)
        return replace(factor, contrast=Contrast(matrix, len(stored["columns"]), stored_for=levels))
    if (scheme := stored["name"].removeprefix("contr.")) in SCHEMES:
        return replace(factor, contrast=Contrast(scheme, stored_for=levels))
    cautions.append(
        f"{name} was saved with the contrasts {stored['name']!r}, which pygeesel does not have, so "
        "it gets the default ones. Give their matrix in contrasts=."
    )
    return factor


def as_arguments(function: str, values: Sequence[Vector], beside: Sequence[Vector]) -> list[Vector]:
    """Give a function the codes where R would use them, and no notes to pass on.

    ``beside`` holds what a factor's values would be matched with.
    """
    if function in _UNCHANGED or not any(map(_has_notes, values)):
        return list(values)
    return [_argument(function, value, beside) if _has_notes(value) else value for value in values]


def _has_notes(value: Vector) -> bool:
    return bool(value.codes or (value.contrast and value.contrast.stored_for))


def as_codes(value: Vector) -> Vector:
    """Return a labelled column's numbers, and any other value as it is."""
    if not value.codes or isinstance(value.codes[0], str):
        return value
    return Vector("double", value.through(list(value.codes), np.nan))


def _argument(function: str, value: Vector, beside: Sequence[Vector]) -> Vector:
    if function == "as.factor":
        return replace(value, codes=None)
    labels = replace(value, codes=None, contrast=None)
    if not value.codes or function in _OF_LABELS:
        return labels
    is_number = not isinstance(value.codes[0], str)
    if function not in _MATCHING:
        return as_codes(value) if is_number else labels
    others = [other for other in beside if other is not value]
    if words := {level for other in others if not other.codes for level in other.levels}:
        spelled = tuple(spell_number(code) if is_number else code for code in value.codes)
        if words & set(value.levels) or not words & set(spelled):
            return labels
        return as_codes(value) if is_number else Vector("text", value.data, spelled)
    is_matched = others or function in ("ifelse", "c")
    return as_codes(value) if is_number and is_matched else labels
