"""Writing a file so that it is either complete or as it was before."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pygeesel.errors import DataError

_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)  # Seconds.


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a place that cannot take a file, before the work whose result goes there."""
    target = Path(os.path.realpath(os.path.expanduser(path)))  # keep a symbolic link a link
    try:
        if target.is_dir():
            problem = "it is a folder; give the name of a file"
        elif target.exists() and not target.is_file():
            problem = "it is not a regular file; give the name of one"
        elif not target.parent.is_dir():
            problem = f"the folder {target.parent} does not exist; create it first"
        elif not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
            problem = "there is no permission to write there; choose another place"
        else:
            return target
    except OSError as error:
        problem = error.strerror or str(error)
    raise DataError(f"Cannot write {os.fspath(path)}: {problem}.")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of ``path`` only if the block ends normally."""
    target = check_writable(path)
    # Beside the target, because a rename is atomic only within one file system.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as stream:
            with suppress(OSError):  # the target may be new, or the file system without modes
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _replace(draft, target)
    except OSError as error:
        raise DataError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. "
            "Any earlier file of that name is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Wait a little for a virus scanner or a sync client, which on Windows locks what it reads."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    return os.replace(draft, target)


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, all or nothing."""
    with atomic_file(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)
