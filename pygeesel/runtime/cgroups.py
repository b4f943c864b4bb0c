"""The limits that Linux's control groups set, as containers, Slurm and systemd use them.

A limit on any group above this process's own binds it too. Version 1 has a tree of groups for each
resource and version 2 one for all, and a machine may have both.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# By version: the files of the limit and of the use, and the prefix of the counts in memory.stat.
_MEMORY_FILES = (
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ("memory.max", "memory.current", ""),
)


def memory_left(own_use: int) -> float:
    """Return the bytes left under the tightest limit. ``own_use`` stands in for an unknown use."""
    left = math.inf
    for folder in _groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            limit = _number(_read(folder / limit_file), math.inf)
            if limit == math.inf:
                continue
            words = _read(folder / "memory.stat").split()
            counts = dict(zip(words[::2], words[1::2], strict=False))
            # Version 1 also tells of the groups above, which a container cannot see.
            limit = min(limit, _number(counts.get("hierarchical_memory_limit", ""), math.inf))
            # Cached files count as used, but give way to an allocation.
            cache = sum(
                _number(counts.get(f"{prefix}{state}_file", ""), 0)
                for state in ("active", "inactive")
            )
            left = min(left, limit - max(_number(_read(folder / use_file), own_use) - cache, 0))
    return left


def core_quota() -> float:
    """Return how many cores' worth of time the tightest quota allows."""
    cores = math.inf
    for folder in _groups("cpu"):
        words = _read(folder / "cpu.max").split() or [
            _read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        quota, period = _number(words[0], 0), _number(words[-1], 0)
        if quota > 0 and period > 0:
            cores = min(cores, quota / period)
    return cores


def _groups(resource: str) -> Iterator[Path]:
    """Yield the folder of this process's group, and that of each group above it."""
    own = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        resources, _, group = line.partition(":")[2].partition(":")
        if not resources or resource in resources.split(","):
            own["cgroup" if resources else "cgroup2"] = PurePosixPath(group)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        if " - cgroup" not in line:
            continue
        mount, system = (part.split(" ") for part in line.partition(" - ")[::2])
        kind, options = system[0], system[-1].split(",")
        if kind not in own or (kind == "cgroup" and resource not in options):
            continue
        # A container mounts only its own branch of the tree.
        branch, folder = map(_unescaped, mount[3:5])
        if own[kind].is_relative_to(branch) and ".." not in own[kind].parts:
            below = own[kind].relative_to(branch)
            yield from (Path(folder, group) for group in (below, *below.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _read(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


def _number(text: str, otherwise: float) -> float:
    """No limit is written as "max" or -1, and a missing file reads as nothing."""
    return int(text) if text.strip().isdecimal() else otherwise
