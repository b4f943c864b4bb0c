"""The call that made a fit, kept to print it and to make it again with changes."""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import choose

_LINE_BREAK_AFTER = 60  # Where R's deparse starts a new line.
_LONGEST_LIST = 6


@dataclass(frozen=True, eq=False)
class Call:
    """A fitting function and its arguments, the data aside: the design keeps those."""

    function: Callable[..., Any]
    arguments: Mapping[str, Any]
    has_data: bool = True

    @classmethod
    def record(cls, function: Callable[..., Any], arguments: Mapping[str, Any]) -> "Call":
        """Keep copies of those of the function's arguments that are not at their defaults."""
        parameters = _parameters(function)
        kept = {
            name: _snapshot(value)
            for name, value in arguments.items()
            if name != "data" and name in parameters
            if not _is_default(value, parameters[name].default)
        }
        return cls(function, kept, arguments.get("data") is not None)

    def repeat(self, **changes: Any) -> Any:
        """Call the function again; ``changes`` must hold the data."""
        for name in changes:
            choose(f"argument of {self.function.__name__}()", name, _parameters(self.function))
        return self.function(**{**self.arguments, **changes})

    def lines(self) -> list[str]:
        """Lay the call out as R does, with Python's spelling of the values."""
        parts = [
            f"{name} = {'data' if name == 'data' else _spell(self.arguments[name])}"
            for name in _parameters(self.function)
            if name in self.arguments or (name == "data" and self.has_data)
        ]
        lines = [f"{self.function.__name__}({parts[0]}"]
        for part in parts[1:]:
            lines[-1] += ", "
            if len(lines[-1]) > _LINE_BREAK_AFTER:
                lines.append("    ")
            lines[-1] += part
        lines[-1] += ")"
        return lines


@cache
def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def _is_default(value: object, default: object) -> bool:
    scalars = (str, int, float)
    return value is default or (
        isinstance(value, scalars) and isinstance(default, scalars) and value == default
    )


def _snapshot(value: Any) -> Any:
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray):
        return value.copy()
    if isinstance(value, list) or type(value) is tuple:
        nested = len(value) and not np.isscalar(value[0])
        return type(value)(map(_snapshot, value) if nested else value)
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    return value


def _spell(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(" ".join(value.split()), ensure_ascii=False)
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        return f"[{', '.join(map(_spell, value))}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, Mapping):
        return "{...}"
    if hasattr(value, "shape") or isinstance(value, list | tuple):
        return "<array>"
    return getattr(value, "__name__", None) or repr(value)
