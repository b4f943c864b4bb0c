"""Refuse an allocation that cannot succeed, before it is tried."""

from pathlib import Path

from pygeesel.errors import DataError

_ALWAYS_FITS = 32 * 2**20  # Asking the system costs more than a small fit.
_CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Return the bytes this process can still take, within a container's or ulimit's cap."""
    import psutil

    free = [psutil.virtual_memory().available]
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            free.append(cap - process.memory_info().vms)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            free.append(int((_CGROUP / name).read_text()) - process.memory_info().rss)
        except (OSError, ValueError):
            continue  # No such control group, or no cap in it.
    return max(0, min(free))


def require_memory(nbytes: float, what: str, way_out: str) -> None:
    """Raise a DataError if ``what``, which takes ``nbytes``, would not fit in memory."""
    if nbytes > _ALWAYS_FITS and nbytes > (free := available_memory()):
        raise DataError(
            f"{what[:1].upper()}{what[1:]} would need {_size(nbytes)} of memory, "
            f"and {_size(free)} is available. {way_out}"
        )


def _size(nbytes: float) -> str:
    if nbytes >= 1e18:
        return "over a billion GB"
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:,.0f} MB"
