"""R's serialization, as the manual R Internals describes it, in its binary and its ASCII form.

Vectors and lists are kept with their attributes. Functions, environments and calls are passed
over, so a workspace may hold anything beside its data.
"""

import re
import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from pygeesel.runtime import require_memory

NA_INTEGER = -(2**31)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_LATIN1, _UTF8 = 4 << 12, 8 << 12
_UTF8_TEXT = (9, 64 << 12 | 9, _UTF8 | 9)  # The flags of a string: unmarked, ASCII or UTF-8.
_MANY_STRINGS, _MEAN_BYTES = 1000, 48  # Fewer strings, or longer ones, are read one by one.
_ESCAPE = re.compile(rb"\\([0-7]{1,3}|.)", re.DOTALL)
_ESCAPED = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))
_TOKEN = re.compile(rb"\s*(\S+)")


class Kind(IntEnum):
    SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, CHARACTERS = range(1, 10)
    LOGICAL, INTEGER, DOUBLE, COMPLEX, TEXT, DOTS, LIST = 10, 13, 14, 15, 16, 17, 19
    EXPRESSION, BYTECODE, POINTER, WEAK, RAW, S4 = range(20, 26)
    COMPACT, MARKED_PAIRS, MARKED_CALL, SEEN_CALL, NEW_CALL = 238, 239, 240, 243, 244
    PERSISTENT, PACKAGE, NAMESPACE, REFERENCE = 247, 248, 249, 255


_BARE = (0, 241, 242, 250, 251, 252, 253, 254)  # NULL, and the environments that have no content.
_CHAINS = (Kind.PAIRS, Kind.CALL, Kind.CLOSURE, Kind.PROMISE, Kind.DOTS)
_ARRAYS = {Kind.LOGICAL: "i4", Kind.INTEGER: "i4", Kind.DOUBLE: "f8"}


@dataclass(eq=False)
class Item:
    """An R object. Numbers are an array, and text and lists a list; a pairlist has ``tags``."""

    kind: int
    values: Any = None
    attributes: dict[str, "Item"] = field(default_factory=dict)
    tags: list[str] = field(default_factory=list)

    def named(self) -> dict[str, "Item"]:
        """Return a pairlist's items by their tags."""
        return dict(zip(self.tags, self.values if self.tags else (), strict=False))

    def words(self, attribute: str) -> list[Any]:
        """Return an attribute that is text; nothing if it is absent or of another type."""
        found = self.attributes.get(attribute)
        return found.values if found and found.kind == Kind.TEXT else []


class _Binary:
    def __init__(self, content: bytes, at: int) -> None:
        self.content, self.at = content, at

    def whole(self) -> int:
        self.at += 4
        return int(struct.unpack_from(">i", self.content, self.at - 4)[0])

    def array(self, type: str, count: int) -> np.ndarray:
        values = np.frombuffer(self.content, f">{type}", count, self.at)
        self.at += values.nbytes
        return values.astype(type)

    def characters(self, count: int) -> bytes:
        return self.array("u1", count).tobytes()

    def utf8_strings(self, count: int, native: str) -> list[str | None] | None:
        """Return a long vector of UTF-8 text without a loop, or None if it is of another kind.

        Text holds no NUL, so a string's head is known by sight. The sizes then prove the find.
        """
        window = min(len(self.content) - self.at, _MEAN_BYTES * count)
        data = np.frombuffer(self.content, np.uint8, window, self.at)
        heads = np.flatnonzero(data[3:-4] == Kind.CHARACTERS)
        heads = heads[(data[heads] == 0) & (data[heads + 2] == 0)]
        flags, sizes = data[heads[:, None] + np.arange(8)].view(">i4").T
        is_head = np.isin(flags, _UTF8_TEXT) & (sizes >= -1) & (sizes < 2**24)
        heads, sizes = heads[is_head][:count], sizes[is_head][:count]
        ends = heads + 8 + np.maximum(sizes, 0)
        if len(heads) < count or heads[0] or ends[-1] > window or (heads[1:] != ends[:-1]).any():
            return None
        kept = np.ones(ends[-1], bool)
        for offset in range(1, 8):  # Of each head the first byte stays, a NUL to split at.
            kept[heads + offset] = False
        joined = data[: ends[-1]][kept].tobytes()
        found: list[Any] = joined.decode("utf-8", "surrogateescape").split("\0")[1:]
        if len(found) != count or not (native.lower() == "utf-8" or joined.isascii()):
            return None
        for place in np.flatnonzero(sizes < 0).tolist():
            found[place] = None
        self.at += int(ends[-1])
        return found

    def strings(self, count: int) -> tuple[list[bytes | None], list[int]]:
        """Return each string's bytes and flags."""
        content, at, head = self.content, self.at, struct.Struct(">ii").unpack_from
        found: list[bytes | None] = []
        marks = []
        for _ in range(count):
            mark, size = head(content, at)
            at += 8
            marks.append(mark)
            found.append(None if size < 0 else content[at : (at := at + size)])
        if at > len(content):
            raise EOFError("it ends within a text")
        self.at = at
        return found, marks


class _Ascii(_Binary):
    def utf8_strings(self, count: int, native: str) -> None:
        return None

    def _token(self) -> bytes:
        if not (found := _TOKEN.match(self.content, self.at)):
            raise EOFError("it ends early")
        self.at = found.end()
        return found[1]

    def whole(self) -> int:
        return NA_INTEGER if (token := self._token()) == b"NA" else int(token)

    def _real(self) -> float:
        token = self._token().decode()
        return np.nan if token == "NA" else float.fromhex(token) if "x" in token else float(token)

    def array(self, type: str, count: int) -> np.ndarray:
        read: Any = {"i4": self.whole, "f8": self._real}.get(type, lambda: int(self._token(), 16))
        return np.array([read() for _ in range(count)], type)

    def characters(self, count: int) -> bytes:
        def plain(found: re.Match[bytes]) -> bytes:
            code = found[1]
            return bytes([int(code, 8) if code.isdigit() else _ESCAPED.get(code[0], code[0])])

        return _ESCAPE.sub(plain, self._token()) if count else b""

    def strings(self, count: int) -> tuple[list[bytes | None], list[int]]:
        found, marks = [], []
        for _ in range(count):
            marks.append(self.whole())
            found.append(None if (size := self.whole()) < 0 else self.characters(size))
        return found, marks


def unserialize(content: bytes, encoding: str | None) -> Item:
    """Read what ``saveRDS`` or ``save`` wrote. ``encoding`` is that of unmarked text."""
    start = content.index(b"\n") + 1 if content[:2] == b"RD" else 0
    stream = (_Ascii if content[start] == ord("A") else _Binary)(content, start + 2)
    version, _, _ = stream.array("i4", 3)
    native = stream.characters(stream.whole()).decode() if version > 2 else "utf-8"
    # R under the C locale passes UTF-8 through unmarked.
    return _Reader(stream, encoding or native.replace("ANSI_X3.4-1968", "utf-8")).item()


class _Reader:
    def __init__(self, stream: _Binary, encoding: str) -> None:
        self._stream, self._encoding = stream, encoding
        self._seen: list[Item] = []

    def item(self, flags: int | None = None) -> Item:
        flags = self._stream.whole() if flags is None else flags
        if (kind := flags & 255) in _BARE:
            return Item(kind)
        if kind == Kind.REFERENCE:
            return self._seen[(flags >> 8 or self._stream.whole()) - 1]
        if kind in _CHAINS:
            return self._chain(flags)
        if kind == Kind.COMPACT:
            return _expanded(self.item(), self.item(), self.item().named())
        found = Item(kind)
        found.values = self._contents(found)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.item().named()
        return found

    def _count(self) -> int:
        if (count := self._stream.whole()) < 0:
            raise ValueError("a vector is too long")
        return count

    def _contents(self, found: Item) -> Any:
        stream = self._stream
        match kind := Kind(found.kind):
            case Kind.LOGICAL | Kind.INTEGER | Kind.DOUBLE:
                return stream.array(_ARRAYS[kind], self._count())
            case Kind.COMPLEX:
                return stream.array("f8", 2 * self._count()).view(complex)
            case Kind.RAW:
                return stream.array("u1", self._count())
            case Kind.TEXT:
                return self._text(self._count())
            case Kind.LIST | Kind.EXPRESSION:
                return [self.item() for _ in range(self._count())]
            case Kind.SYMBOL:
                self._seen.append(found)
                return self._text(1)[0]
            case Kind.SPECIAL | Kind.BUILTIN | Kind.CHARACTERS:
                stream.characters(max(stream.whole(), 0))
            case Kind.PERSISTENT | Kind.PACKAGE | Kind.NAMESPACE:
                self._seen.append(found)
                stream.whole()
                stream.strings(self._count())
            case Kind.ENVIRONMENT | Kind.POINTER | Kind.WEAK:
                self._seen.append(found)
                stream.array("i4", kind == Kind.ENVIRONMENT)
                for _ in range({Kind.ENVIRONMENT: 4, Kind.POINTER: 2}.get(kind, 0)):
                    self.item()
            case Kind.BYTECODE:
                stream.whole()
                self._skip_bytecode()
        return None

    def _text(self, count: int) -> list[str | None]:
        if count >= _MANY_STRINGS and (plain := self._stream.utf8_strings(count, self._encoding)):
            return plain
        found, marks = self._stream.strings(count)
        codecs = {
            mark: "utf-8" if mark & _UTF8 else "cp1252" if mark & _LATIN1 else self._encoding
            for mark in set(marks)
        }
        return [
            raw if raw is None else raw.decode(codecs[mark], "surrogateescape")
            for raw, mark in zip(found, marks, strict=True)
        ]

    def _chain(self, flags: int) -> Item:
        found = Item(flags & 255, [])
        while flags & 255 in _CHAINS:  # A loop, since a workspace's chain can be long.
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item().values if flags & _HAS_TAG else None
            found.tags.append(tag if isinstance(tag, str) else "")
            found.values.append(self.item())
            flags = self._stream.whole()
        found.values.append(self.item(flags))
        return found

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self._count()):
            if (kind := self._stream.whole()) == Kind.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        stream, marked = self._stream, (Kind.MARKED_CALL, Kind.MARKED_PAIRS)
        while kind in (Kind.NEW_CALL, Kind.CALL, Kind.PAIRS, *marked):
            if kind == Kind.NEW_CALL:
                kind = stream.array("i4", 2)[1]
            for _ in range(1 + (kind in marked)):  # The attributes, and the tag.
                self.item()
            self._skip_constant(stream.whole())
            kind = stream.whole()
        if kind == Kind.SEEN_CALL:
            stream.whole()
        else:
            self.item()


def _expanded(about: Item, state: Item, attributes: dict[str, Item]) -> Item:
    """Write out a vector that R keeps in short form. Other packages' forms stay unread."""
    form = about.values[0].values
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = state.values.tolist()
        require_memory(8 * count, "a column of this file", "Keep fewer rows.")
        kind = Kind.INTEGER if form == "compact_intseq" else Kind.DOUBLE
        return Item(kind, (first + step * np.arange(int(count))).astype(_ARRAYS[kind]), attributes)
    if form.startswith("wrap_"):
        return Item(state.values[0].kind, state.values[0].values, attributes)
    if form == "deferred_string":
        numbers, is_whole = state.values[0].values.tolist(), state.values[0].kind == Kind.INTEGER
        missing = [n == NA_INTEGER if is_whole else n != n for n in numbers]
        words = [
            None if absent else str(n) if is_whole else _spelled(n)
            for n, absent in zip(numbers, missing, strict=True)
        ]
        return Item(Kind.TEXT, words, attributes)
    return Item(Kind.COMPACT, None, attributes)


def _spelled(number: float) -> str:
    """R's ``as.character``: 15 digits, in the shorter notation."""
    number = float(f"{number + 0.0:.15g}")
    forms = (
        np.format_float_positional(number, trim="-"),
        np.format_float_scientific(number, trim="-"),
    )
    return min(forms, key=len).replace("inf", "Inf")
