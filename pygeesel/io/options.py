"""What the user said about a file, and how to name an option back to them."""

import codecs
from collections.abc import Callable
from dataclasses import dataclass, fields

from pygeesel.errors import DataError, choose

DATE_ORDERS = ("dmy", "mdy", "ymd")


def as_keyword(name: str, value: object) -> str:
    """An option as it is written in a call of ``read_data``."""
    return f"{name}={value!r}"


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of ``read_data``, checked.

    ``spell`` words an option for a message. ``needed`` tells the columns that matter: an oddity
    in any other leaves it as text, without complaint. With ``only_needed``, the others of a wide
    file are not even built: each keeps its name, and is all missing.
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    header: bool = True
    na_strings: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    date_order: str | None = None
    table: str | None = None
    labels: bool = True
    spell: Callable[[str, object], str] = as_keyword
    needed: Callable[[str], bool] = lambda name: True
    only_needed: bool = False

    def __post_init__(self) -> None:
        sep, skip = self.sep, self.skip
        if sep is not None and not (
            isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n\0'
        ):
            self._refuse("sep", "one character, such as", ";")
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", "a point or a comma, such as", ",")
        if skip is not None and (type(skip) is not int or skip < 0):
            self._refuse("skip", "the number of lines above the header, such as", 2)
        if self.table is not None and not isinstance(self.table, str):
            self._refuse("table", "the name of a sheet or data frame, such as", "Sheet1")
        if self.date_order is not None:
            choose("date order", self.date_order, DATE_ORDERS)
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            self._refuse("encoding", "the name of an encoding, such as", "cp1250")

    def skips(self, name: str) -> bool:
        """Whether the reader of a wide file may leave this column blank."""
        return self.only_needed and not self.needed(name)

    def _refuse(self, name: str, wanted: str, example: object) -> None:
        raise DataError(
            f"Cannot use {self.spell(name, getattr(self, name))}. "
            f"Give {wanted} {self.spell(name, example)}."
        )

    def allow_only(self, allowed: str, kind: str) -> None:
        """Refuse an option that this kind of file would ignore."""
        internal = ("spell", "needed", "only_needed")
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default and field.name not in (*internal, *allowed.split()):
                raise DataError(
                    f"{self.spell(field.name, value)} does not apply to {kind}. Leave it out."
                )


def _is_text_encoding(name: str) -> bool:
    try:
        "".encode(codecs.lookup(name).name)  # refuses codecs such as zip and hex
    except (LookupError, TypeError, ValueError):
        return False
    return True
