"""Bring a text file to UTF-8, or say why its encoding cannot be told."""

import codecs
import re
from dataclasses import replace

from pygeesel.errors import DataError
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Western words have an accented letter here and there. Other scripts have whole runs of such
# bytes, and a file that is partly UTF-8 has that encoding's pairs.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|[\xc0-\xff]{3}|[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}"
)


def as_utf8(source: Source, options: ReadOptions) -> Source:
    """The same text in UTF-8. A file that already is stays on disk."""
    head = source.read(4096)
    encoding = options.encoding or _marked_encoding(head)
    if encoding is None:
        _refuse_binary(source, head)
        if all(source.scan(_is_utf8_text)):
            return source
    source.require_memory(4 * source.size)
    content = source.read()
    text = _decode(
        source, content, encoding or _unmarked_encoding(source, content, options), options
    )
    converted = text.encode(errors="replace")
    _refuse_binary(source, converted[:4096])
    if (position := converted.find(b"\0")) >= 0:
        raise DataError(
            f"{source.name} has a NUL byte on line {_line_at(converted, position)}, so it is "
            "damaged or not text. Export it again."
        )
    return replace(source, content=converted)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of every Latin character.
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > 0.3 * len(head) and head[others::2].count(0) < 0.02 * len(
            head
        ):
            return encoding
    return None


def _refuse_binary(source: Source, head: bytes) -> None:
    if len(_CONTROL.findall(head)) > 0.03 * len(head):
        raise DataError(
            f"{source.name} is a binary file of no format that pygeesel reads. Save the data as "
            "CSV, Excel, Parquet, or an R, Stata, SAS or SPSS file."
        )


def _is_utf8_text(block: bytes) -> bool:
    try:
        return b"\0" not in block and (block.isascii() or bool(block.decode()))
    except UnicodeDecodeError:
        return False


def _unmarked_encoding(source: Source, content: bytes, options: ReadOptions) -> str:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        if content.startswith(codecs.BOM_UTF8) or _NOT_WESTERN.search(content):
            raise DataError(
                f"Line {_line_at(content, error.start)} of {source.name} is not UTF-8, and the "
                f"file is not plain Windows-1252 either. {_way_out(options)}"
            ) from None
        return "cp1252"
    return "utf-8"


def _decode(source: Source, content: bytes, encoding: str, options: ReadOptions) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        raise DataError(
            f"{source.name} is not valid {encoding} on line "
            f"{_line_at(content, getattr(error, 'start', 0))}: it is cut short, or in another "
            f"encoding. {_way_out(options)}"
        ) from None


def _way_out(options: ReadOptions) -> str:
    return (
        f"Save it as UTF-8, or name its encoding, as in {options.spell('encoding', 'cp1251')} "
        f"or {options.spell('encoding', 'gbk')}."
    )


def _line_at(content: bytes, position: int) -> int:
    return 1 + (content.count(b"\n", 0, position) or content.count(b"\r", 0, position))
