"""The bytes to be read, wherever they come from, and their refusal when they cannot be."""

import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeVar

from pygeesel.errors import DataError, PygeeselError, nearest
from pygeesel.io.quiet import quietly
from pygeesel.runtime import require_memory, run_chunks

TOO_LARGE = "Keep only the rows and columns that you need, or use a machine with more memory."
_BLOCK, _CHUNK = 2**18, 2**22
_T = TypeVar("_T")
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\x00"}


@dataclass(frozen=True)
class Source:
    """A file that can be read more than once: on disk, or else held as ``content``."""

    name: str
    path: Path | None
    content: bytes | None = None

    def open(self) -> BinaryIO:
        if self.content is None and self.path is not None:
            return open(self.path, "rb")
        return io.BytesIO(self.content or b"")

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    @property
    def size(self) -> int:
        with self.open() as stream:
            return stream.seek(0, os.SEEK_END)

    def scan(self, examine: Callable[[bytes], _T], start: int = 0) -> list[_T]:
        """Examine the bytes, on all cores, in blocks that fit a cache and end with a whole line."""
        size, edges = self.size, [start]
        with self.open() as stream:
            while edges[-1] < size:
                stream.seek(edges[-1] + _CHUNK)
                stream.readline()
                edges.append(min(stream.tell(), size))
        findings: list[list[_T]] = [[] for _ in edges[1:]]

        def scan_chunk(chunk: int) -> None:
            with self.open() as stream:
                stream.seek(edges[chunk])
                while block := stream.read(max(0, min(_BLOCK, edges[chunk + 1] - stream.tell()))):
                    rest = b"" if block.endswith(b"\n") else stream.readline()
                    findings[chunk].append(examine(block + rest))

        run_chunks(scan_chunk, len(findings))
        return [finding for chunk in findings for finding in chunk]

    def require_memory(self, nbytes: float) -> None:
        require_memory(nbytes, f"reading {self.name}", TOO_LARGE)


def open_source(where: str | os.PathLike[str] | IO[Any]) -> Source:
    """Find a file or drain a stream, and undo any compression."""
    if isinstance(where, str | os.PathLike):
        source = _from_path(os.fsdecode(where))
    elif hasattr(where, "read"):
        name = getattr(where, "name", None)
        label = {"<stdin>": "standard input"}.get(name, name) if isinstance(name, str) else None
        source = _drained(Source(label or "the input", None), where)
    else:
        raise DataError(
            f"Give the path of a file, or an open file, not a value of type {type(where).__name__}."
        )
    for module, signature in _COMPRESSIONS.items():
        if re.match(signature, source.read(16)):
            with decoding(source, "a compressed file"), source.open() as packed:
                return _drained(source, import_module(module).open(packed))
    return source


def _from_path(name: str) -> Source:
    if "://" in name:
        raise DataError(f"{name} is a web address. Download the file, and give its path.")
    path = Path(os.path.expanduser(name))
    if path.is_dir():
        raise DataError(f"{name} is a folder. Give the path of a file in it.")
    if not path.exists():
        neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
        match = nearest(path.name, neighbours)
        hint = f"Did you mean {path.with_name(match)}?" if match else "Check the path."
        raise DataError(f"There is no file {name[:300]}. {hint}")
    if path.is_file():
        return Source(name, path)
    with open(path, "rb") as pipe:
        return _drained(Source(name, None), pipe)


def _drained(source: Source, stream: IO[Any]) -> Source:
    """Hold a stream of unknown length, for as long as there is room to go on and parse it."""
    held = io.BytesIO()
    while block := stream.read(2**24):
        held.write(block.encode(errors="surrogateescape") if isinstance(block, str) else block)
        source.require_memory(2 * held.tell())
    return replace(source, content=held.getvalue())


@contextmanager
def decoding(source: Source, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one refusal."""
    try:
        with quietly():  # Libraries warn about styles and classes, which are not used.
            yield
    except (PygeeselError, MemoryError):
        raise
    except Exception as error:
        raise damaged(source, kind, str(error) or type(error).__name__) from error


def damaged(source: Source, kind: str, detail: str) -> DataError:
    """The error for a file that starts as a known format and does not go on as one."""
    return DataError(
        f"{source.name} looks like {kind}, but is cut short or damaged "
        f"({detail.strip()[:160]!r}). Save or copy it again."
    )
