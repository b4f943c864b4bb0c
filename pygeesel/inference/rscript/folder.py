"""Put a script and its data in a folder, without harm to what is there."""

import hashlib
import os
from pathlib import Path

from pygeesel.errors import DataError
from pygeesel.inference.rscript.rds import serialise
from pygeesel.inference.rscript.script import DATA_FILE, Script
from pygeesel.io.atomic import check_writable, write_atomic

SCRIPT_FILE = "model.R"
_SEAL = b"\n# pygeesel replaces these two files only while they have these checksums:\n"


def write_folder(script: Script, folder: str | os.PathLike[str]) -> Path:
    """Write both files, and return the script's path. Only its own unchanged files are replaced."""
    if not isinstance(folder, str | os.PathLike):
        raise DataError(f"folder must be a path, not {type(folder).__name__}.")
    place = Path(os.path.expanduser(folder))
    text, data = script.text.encode(), serialise(script.values)
    files = {DATA_FILE: data, SCRIPT_FILE: text + _SEAL + _checksum(text) + _checksum(data)}
    try:
        place.mkdir(parents=True, exist_ok=True)
        paths = [place / name for name in reversed(files) if check_writable(place / name).exists()]
        found = {path.name: path.read_bytes() for path in paths}
    except OSError as error:
        raise DataError(
            f"Cannot use the folder {place}: {error.strerror or error}. Choose another."
        ) from error
    body, _, sums = found.get(SCRIPT_FILE, b"").rpartition(_SEAL)
    for name, content in found.items():
        is_ours = _checksum(content) in sums
        if name == SCRIPT_FILE:
            is_ours = sums.startswith(_checksum(body)) and len(sums) == 2 * len(_checksum(b""))
        if not is_ours and content != files[name]:
            raise DataError(
                f"{place / name} exists, and is not as to_r left it. "
                "Move it away, or choose another folder."
            )
    for name, content in files.items():
        write_atomic(place / name, content)
    return place / SCRIPT_FILE


def _checksum(content: bytes) -> bytes:
    return f"# {hashlib.sha256(content).hexdigest()}\n".encode()
