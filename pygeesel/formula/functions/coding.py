"""``C()`` and the ``contr.*`` matrices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pygeesel.errors import DataError, FormulaError
from pygeesel.formula.contrasts import Contrast, named_coding, numbered, scheme_name
from pygeesel.formula.functions.factors import as_factor_
from pygeesel.formula.functions.registry import Call, r_function
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.vector import Vector


@r_function("C", quoted="contr")
def with_contrast(
    call: Call,
    object_: Vector,
    contr: Vector | None = None,
    how_many: int | None = None,
    *,
    base: int | None = None,
) -> Vector:
    if not object_.is_coded and object_.kind != "logical":
        raise DataError("C() sets the contrasts of a factor. For numbers, write C(factor(x)).")
    x = as_factor_(call, object_)
    if how_many is not None and how_many < 1:
        raise FormulaError("'how.many' must be at least 1.")
    scheme: str | Vector = "poly" if x.ordered else "treatment"
    if contr is not None:
        scheme = scheme_name(", ".join(map(str, contr.strings()[:2]))) if contr.is_coded else contr
    if base is not None and (scheme != "treatment" or not 1 <= base <= len(x.levels)):
        raise FormulaError(f"'base' is a position from 1 to {len(x.levels)}, for treatment only.")
    is_function = call.bare and contr is not None and "contr." in contr.levels[0]
    if scheme in ("treatment", "SAS") and (base is not None or is_function):
        # Here R passes only the number of levels on, so the columns are named by position.
        scheme = _matrix(str(scheme), numbered(len(x.levels)), base or 1)
    return replace(x, contrast=Contrast(scheme, how_many))


def _levels(n: Vector) -> tuple[str, ...]:
    if n.data.size > 1 or n.is_coded:
        levels = tuple(map(str, n.strings()))
    else:
        count = n.numbers().sum()
        require_matrix(0, int(np.nan_to_num(count)), "The contrast matrix", "Use fewer levels.")
        levels = numbered(int(count) if count > 0 else 0)
    if len(levels) < 2 or len(set(levels)) < len(levels):
        raise FormulaError("Give the number of levels, at least 2, or their distinct names.")
    return levels


def _matrix(
    scheme: str, levels: tuple[str, ...], base: int = 1, scores: list[float] | None = None
) -> Vector:
    require_matrix(len(levels), len(levels), "The contrast matrix", "Use fewer levels.")
    coding = named_coding(scheme, levels, "The factor", base - 1, scores)
    return Vector(
        "double", coding.dense(), names=None if scheme in ("sum", "helmert") else coding.suffixes
    )


@r_function("contr.treatment", summary=True)
def treatment(call: Call, n: Vector, base: int = 1) -> Vector:
    levels = _levels(n)
    if not 1 <= base <= len(levels):
        raise FormulaError(f"'base' must be a position from 1 to {len(levels)}.")
    return _matrix("treatment", levels, base)


@r_function("contr.poly", summary=True)
def polynomial(call: Call, n: Vector, scores: Vector | None = None) -> Vector:
    levels = _levels(n)
    if scores is None:
        return _matrix("poly", levels)
    values = scores.flat().numbers()
    if not len(np.unique(values[np.isfinite(values)])) == len(values) == len(levels):
        raise FormulaError(f"'scores' must be {len(levels)} different numbers.")
    return _matrix("poly", levels, scores=values.tolist())


def _plain(scheme: str) -> None:
    @r_function(f"contr.{scheme}", summary=True)
    def run(call: Call, n: Vector) -> Vector:
        return _matrix(scheme, _levels(n))


for _scheme in ("sum", "helmert", "SAS"):
    _plain(_scheme)
