"""The errors and warnings that pygeesel raises, and the wording they share."""

import difflib
import inspect
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import TypeVar

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
FOR_CATEGORIES = "To model every category, use ordLORgee or nomLORgee."
_MOST_NAMES_LISTED = 20
_T = TypeVar("_T")

wording: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)
"""Respells the advice in a printout, for a caller whose users do not write Python."""


class PygeeselError(Exception):
    """Base of every error that pygeesel raises on purpose."""


class FormulaError(PygeeselError, ValueError):
    """A formula or R expression cannot be read or evaluated."""


class DataError(PygeeselError, ValueError):
    """The data, or an argument, cannot be used as given."""


class FitError(PygeeselError):
    """A model cannot be fitted to these data."""


class MissingExtraError(PygeeselError, ImportError):
    """An optional library is not installed."""


class PygeeselWarning(UserWarning):
    """A result was produced, but something about it needs attention."""


def warn(message: str) -> None:
    """Issue a PygeeselWarning that points at the first caller outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PygeeselWarning, stacklevel=level)


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.4) -> str | None:
    """Return the valid name most like ``name``, ignoring case; first, one that it begins."""
    folded = {candidate.casefold(): candidate for candidate in valid}
    begun = [
        full for key, full in folded.items() if len(name) > 1 and key.startswith(name.casefold())
    ]
    if len(begun) == 1:
        return begun[0]
    close = difflib.get_close_matches(name[:200].casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Word an error for an unknown name: the nearest valid one, and the choices if few."""
    names = [str(candidate) for candidate in valid]
    message = f"Unknown {kind} {repr(name)[:200]}."
    if (match := nearest(str(name), names)) is not None:
        message += f" Did you mean {match!r}?"
    if names and (match is None or len(names) <= _MOST_NAMES_LISTED):
        message += f" Choose from {listed(names, _MOST_NAMES_LISTED)}."
    return message


def listed(names: Sequence[str], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def choose(kind: str, value: _T, valid: Collection[str]) -> _T:
    """Return ``value`` if it is one of ``valid``; raise a DataError otherwise."""
    if isinstance(value, str) and value in valid:
        return value
    raise DataError(unknown(kind, value, valid))


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, from pygeesel's {extra!r} extra. "
            f'In your pygeesel checkout, run: pip install ".[{extra}]"'
        ) from error
