"""The Parquet files under a Dask frame: which partition reads which, and whether they agree.

Dask has no public way to list them. If its planner changes, partitions go by their numbers.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from pygeesel.errors import DataError
from pygeesel.runtime.partitions import Partitions, Source, read_or_name

NULL_FOLDER = "=__HIVE_DEFAULT_PARTITION__"


class Files(NamedTuple):
    """One call of ``read_parquet``: the paths of each of its partitions, and the columns read."""

    system: Any
    paths: list[list[str]]
    columns: list[str]


def _readers(plan: Any) -> list[Any]:
    return [step for step in plan.walk() if type(step).__name__.startswith("ReadParquet")]


def files_under(plan: Any) -> list[Files]:
    """Find the readers in a frame's plan."""
    found = []
    for reader in _readers(plan):
        with suppress(AttributeError, LookupError, TypeError):
            found.append(_files(reader))
    return found


def without_copies(plan: Any) -> Any:
    """Have pandas use Arrow's columns where they lie, which nearly halves the time to read.

    Such columns are read-only, so a plan that does more than choose among them is left as it is.
    """
    readers = _readers(plan)
    others = {type(step).__name__ for step in plan.walk()} - {type(r).__name__ for r in readers}
    if len(readers) == 1 and others <= {"Projection"}:
        with suppress(AttributeError, ImportError, LookupError, TypeError, ValueError):
            return plan.substitute(readers[0], _splitting(readers[0]))
    return plan


def _splitting(reader: Any) -> Any:
    if hasattr(type(reader), "fragments"):
        options = {"split_blocks": True, **(reader.arrow_to_pandas or {})}
        return reader.substitute_parameters({"arrow_to_pandas": options})
    from pygeesel.runtime.parquet_engine import SplittingEngine

    is_usual = reader.engine is SplittingEngine.__base__
    return reader.substitute_parameters({"engine": SplittingEngine}) if is_usual else reader


def _files(reader: Any) -> Files:
    chosen = reader.operand("_partitions")
    if hasattr(type(reader), "fragments"):
        system, paths = reader.fs, [[fragment.path] for fragment in reader.fragments]
    else:
        facts = reader._dataset_info  # noqa: SLF001
        parts = [part if isinstance(part, list) else [part] for part in reader._plan["parts"]]  # noqa: SLF001
        system = facts["fs"]
        pieces: Any = [[getattr(each, "data", each) for each in part] for part in parts]
        paths = [[each["piece"][0] for each in part] for part in pieces]
    paths = paths if chosen is None else [paths[i] for i in chosen]
    return Files(system, [list(dict.fromkeys(each)) for each in paths], list(reader.columns))


def check_files(files: Files, client: Any, whole: bool = False) -> None:
    """Name the first file that is damaged, or differs from the others in the columns read.

    Dask may fill an absent column with missing values. Unless ``whole``, only footers are read.
    """
    paths = list(dict.fromkeys(path for each in files.paths for path in each))
    sources = [
        Source(f"the file {path}", i, partial(_kinds, files.system, path, files.columns, whole))
        for i, path in enumerate(paths)
    ]
    if not sources:
        return
    distinct = Partitions[Any](tuple(sources), client=client).total(_by_kinds, _earliest, "files")
    for name in files.columns:
        kinds = [(path, dict(each).get(name)) for each, path in distinct.items()]
        # No file holds a column that comes from the names of folders.
        usual = next(((path, kind) for path, kind in kinds if kind not in (None, "null")), None)
        for path, kind in kinds if usual else ():
            if usual and kind not in (usual[1], "null"):
                fault = f"lacks the column {name!r}" if kind is None else f"has {name!r} as {kind}"
                raise DataError(
                    f"The file {path} {fault}, which {usual[0]} has as {usual[1]}. Write it again "
                    "with the same columns and types, or leave it out."
                )


def _kinds(system: Any, path: str, columns: Sequence[str], whole: bool) -> tuple[Any, str]:
    import pyarrow.parquet as pq

    def read() -> tuple[Any, str]:
        opened = system.open if hasattr(system, "open") else system.open_input_file
        with opened(path) as stream:
            file = pq.ParquetFile(stream)
            kinds = {f.name: _kind(f.type) for f in file.schema_arrow if f.name in columns}
            for _ in file.iter_batches(columns=list(kinds), use_threads=False) if whole else ():
                pass
            return tuple(kinds.items()) if file.metadata.num_rows else None, path

    return read_or_name(f"the file {path}", read)


def _kind(stored: Any) -> str:
    from pyarrow import types

    if types.is_dictionary(stored):
        return _kind(stored.value_type)
    if types.is_integer(stored) or types.is_floating(stored) or types.is_decimal(stored):
        return "numbers"
    if types.is_timestamp(stored) or types.is_date(stored):
        zone = getattr(stored, "tz", None)
        return f"times in {zone}" if zone else "dates"
    return "text" if "string" in str(stored) else str(stored).partition("[")[0]


def _by_kinds(found: tuple[Any, str]) -> dict[Any, str]:
    return {} if found[0] is None else {found[0]: found[1]}


def _earliest(first: dict[Any, str], second: dict[Any, str]) -> dict[Any, str]:
    return first | {kinds: path for kinds, path in second.items() if kinds not in first}
