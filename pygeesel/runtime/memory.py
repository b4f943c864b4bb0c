"""Refuse an allocation that cannot succeed, before it is tried."""

import math
import os
import sys
from contextlib import suppress

from pygeesel.errors import DataError
from pygeesel.runtime import cgroups

_ALWAYS_FITS = 32 * 2**20
_VARIABLE = "PYGEESEL_MEMORY_GB"


def available_memory() -> int:
    """Return the bytes this process can still take, or those that the user allows."""
    allowed = _allowed()
    return int(max(0, min(_measured() if allowed is None else allowed, sys.maxsize)))


def require_memory(nbytes: float, what: str, way_out: str) -> None:
    """Raise a DataError if ``what``, which takes ``nbytes``, would not fit in memory."""
    # The system takes 2 ms to answer, which a fit of that size would feel.
    if nbytes <= _ALWAYS_FITS or (nbytes <= 2 * _ALWAYS_FITS and _allowed() is None):
        return
    if nbytes > (free := available_memory()):
        if _allowed() is None:
            limit = f"{_size(free)} is available"
            override = f" To try anyway, set the environment variable {_VARIABLE} to inf."
        else:
            limit, override = f"{_VARIABLE} allows {_size(free)}", ""
        raise DataError(
            f"{what[:1].upper()}{what[1:]} would need {_size(nbytes)} of memory, "
            f"and {limit}. {way_out}{override}"
        )


def _allowed() -> float | None:
    if not (text := os.environ.get(_VARIABLE, "").strip()):
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * 1e9
    raise DataError(f"{_VARIABLE} must be a positive number of gigabytes, or inf, not {text!r}.")


def _measured() -> float:
    import psutil

    try:
        system, process = psutil.virtual_memory(), psutil.Process()
        own = process.memory_info()
    except (psutil.Error, OSError):  # A sandbox may hide these, which is no reason to refuse a fit.
        return math.inf
    # psutil sees the whole machine, even from inside a container.
    free = [system.available, cgroups.memory_left(own.rss)]
    if (wired := getattr(system, "wired", None)) is not None:
        # psutil counts only idle pages, but macOS compresses or swaps all that are not wired.
        free[0] = max(system.available, system.total - wired - own.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            free.append(cap - own.vms)
    return min(free)


def _size(nbytes: float) -> str:
    if nbytes >= 1e18:
        return "over a billion GB"
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:,.0f} MB"
