"""The errors for a name or a function that a formula cannot find."""

from collections.abc import Mapping
from typing import Any

from pygeesel.errors import nearest, unknown
from pygeesel.formula.functions import FUNCTIONS
from pygeesel.formula.spelling import spell_name
from pygeesel.formula.table import Table

_ADVICE = {
    **dict.fromkeys(("s", "te", "lo", "pspline"), "For a smooth term use ns(x, df = 4)."),
    **dict.fromkeys(("cluster", "Error", "frailty"), "Give the clusters as id= to gee or geeglm."),
    "logit": "R's logit is qlogis().",
    "grepl": "Patterns are not supported: use %in%, startsWith() or endsWith().",
    "ln": "R's natural logarithm is log().",
    "Q": "Put an unusual column name in `backticks`.",
}


def unknown_name(name: str, table: Table, env: Mapping[str, Any]) -> str:
    if name in table.index.names:
        return f"{name!r} is in the index, not a column. Use data.reset_index()."
    if name == ".":
        return "'.' stands for the other columns only as a term, not inside a function."
    if name in ("True", "False"):
        return f"R writes {name} as {name.upper()}."
    known = [*table.names, *(key for key, value in env.items() if not callable(value))]
    message = unknown("column", name, known)
    if (close := nearest(name, map(str, known))) is not None and spell_name(close) != close:
        message += f" In a formula, write it as {spell_name(close)}."
    return message


def unknown_function(name: str, env: Mapping[str, Any]) -> str:
    known = [key for key in FUNCTIONS if key[0].isalpha()]
    known += [key for key, value in env.items() if callable(value)]
    close = nearest(name.removeprefix("np.").rpartition("::")[2], known)
    advice = _ADVICE.get(name) or (close and f"Did you mean {close!r}?")
    parts = f"Unknown function {name[:200]!r}.", advice, "Your own functions go in env=."
    return " ".join(filter(None, parts))
