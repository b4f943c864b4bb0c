"""The fixed table of R functions that a formula may call. Importing a module registers its own."""

from pygeesel.formula.functions import (
    bases,
    calendar,
    coding,
    factors,
    maths,
    operators,
    sequences,
    splines,
    strings,
    summaries,
)
from pygeesel.formula.functions.registry import FUNCTIONS, Call, Function

__all__ = [
    "FUNCTIONS",
    "Call",
    "Function",
    "bases",
    "calendar",
    "coding",
    "factors",
    "maths",
    "operators",
    "sequences",
    "splines",
    "strings",
    "summaries",
]
