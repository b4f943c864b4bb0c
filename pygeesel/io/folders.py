"""Folders of Parquet files, which Dask reads and writes one partition at a time."""

import glob
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

from pygeesel.errors import DataError, import_extra, warn
from pygeesel.io.arrow import as_polars_meant
from pygeesel.io.atomic import check_writable
from pygeesel.io.options import ReadOptions
from pygeesel.runtime.parquet import NULL_FOLDER

_KIND = "a folder of Parquet files"
_ENDINGS = (".parquet", ".parq", ".pq")
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def read_folder(path: str, options: ReadOptions) -> Any:
    """Return a Dask frame of the files under ``path``, without reading any row."""
    options.allow_only("", _KIND)
    dask_frames = import_extra("dask.dataframe", "dask", f"Reading {_KIND}")
    from dask.utils import natural_sort_key

    folder = Path(path).expanduser().absolute()
    files = sorted(_parquet_files(folder, path), key=natural_sort_key)
    first, last = _schema(files[0]), _schema(files[-1])
    # Dask takes the columns from the first file. A fit compares the others with that one.
    for name in (n for n in last.names if n not in first.names and not _UNNAMED_INDEX.match(n)):
        if options.needed(name):
            raise DataError(
                f"The file {files[0]} lacks the column {name!r}, which {files[-1]} has. Write it "
                "again with the same columns and types, or leave it out."
            )
    factors = [field for field in first if hasattr(field.type, "index_type")]
    dataset: dict[str, Any] = {"partition_base_dir": folder.as_posix()}
    named: dict[str, Any] = {}
    try:
        if any(NULL_FOLDER in file for file in files):
            dataset["partitioning"], named = _subfolders(files, dataset["partition_base_dir"])
        frame = dask_frames.read_parquet(
            list(map(glob.escape, files)),
            index=False,
            # Dask's own list fails on a factor that became the names of the subfolders.
            categories=[field.name for field in factors],
            dataset=dataset,
        )
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        for file in files:
            _schema(file)
        raise DataError(f"Cannot read the folder {path}: {str(error)[:500]}") from error
    frame = frame.astype(named) if named else frame
    frame = frame[[name for name in frame.columns if not _UNNAMED_INDEX.fullmatch(str(name))]]
    for field in factors:
        if field.metadata and options.needed(field.name):
            meant = frame[field.name].map_partitions(as_polars_meant, field.metadata)
            frame = frame.assign(**{field.name: meant})
    return frame


def _subfolders(files: list[str], base: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Dask reads a subfolder of missing values only if told the types, and then makes no factor."""
    import pandas as pd
    from pyarrow.dataset import dataset

    found = dataset(files, partitioning="hive", partition_base_dir=base).partitioning
    levels = zip(found.schema.names, found.dictionaries, strict=True)
    kinds = {name: pd.CategoricalDtype(each.to_pylist()) for name, each in levels}
    return {"flavor": "hive", "schema": found.schema}, kinds


def _parquet_files(folder: Path, name: str) -> list[str]:
    """As in Spark and Arrow, a name that starts with a dot or an underscore holds no data."""

    def refuse(error: OSError) -> None:
        raise DataError(f"Cannot read {error.filename}: {error.strerror}.") from error

    files, others = list[str](), list[str]()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [each for each in folders if each[0] not in "._"]
        for file in (Path(parent, each) for each in sorted(names) if each[0] not in "._"):
            (files if file.suffix in _ENDINGS else others).append(file.as_posix())
    if not files:
        raise DataError(
            f"The folder {name} has no file whose name ends in .parquet, .parq or .pq. Give the "
            "path of a file in it."
        )
    if others:
        more = f" and {len(others) - 1:,} more" * (len(others) > 1)
        warn(
            f"Only names that end in .parquet, .parq or .pq are read. Left out: {others[0]}{more}."
        )
    return files


def _schema(file: str) -> Any:
    parquet = import_extra("pyarrow.parquet", "dask", f"Reading {_KIND}")
    try:
        return parquet.read_schema(file)
    except (OSError, ValueError) as error:
        cause = str(error).strip().rstrip(".")[:500]
        raise DataError(
            f"Cannot read the file {file}: {cause}. Repair it, or leave it out."
        ) from error


def check_new_folder(path: str) -> Path:
    """Refuse a place that is taken, or cannot be written."""
    if os.path.lexists(os.path.expanduser(path)):
        raise DataError(f"Cannot make the folder {path}: it exists. Remove it, or give a new name.")
    return check_writable(path)


def write_folder(frame: Any, path: str) -> None:
    """Write a Dask frame as a new folder, with a file for each partition, all or nothing."""
    target = check_new_folder(path)
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
    try:
        frame.to_parquet(draft, write_index=False)
        os.rename(draft, target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
