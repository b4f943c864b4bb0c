"""From a Dask frame to its ``Partitions``, and rows from one partition to another."""

from __future__ import annotations

import pickle
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pygeesel.errors import DataError
from pygeesel.runtime.graphs import current_client
from pygeesel.runtime.parquet import NULL_FOLDER, Files, check_files, files_under, without_copies
from pygeesel.runtime.partitions import Folder, Partitions, Source, disk_errors, read_or_name

_T = TypeVar("_T")


def is_dask_frame(data: object) -> bool:
    """Tell whether this is a Dask DataFrame, without importing Dask."""
    return type(data).__module__.startswith(("dask.dataframe", "dask_expr")) and (
        getattr(data, "ndim", None) == 2
    )


def open_frame(frame: Any, columns: Sequence[Hashable], client: Any = None) -> Partitions[Any]:
    """Return the partitions of ``frame``, as pandas frames with only these columns read."""
    plan = without_copies(_planned(with_columns(frame, columns)))
    readers = files_under(plan)
    for files in readers:
        check_files(files, client)
    names = [f"partition {i}" for i in range(plan.npartitions)]
    kinds = [{base.__name__ for base in type(step).__mro__} for step in plan.walk()]
    is_direct = len(readers) == 1 and all("Blockwise" in each for each in kinds)
    if is_direct and len(readers[0].paths) == len(names):
        names = [
            f"{name} ({paths[0]}{' and others' * (len(paths) > 1)})"
            for name, paths in zip(names, readers[0].paths, strict=True)
        ]
    # A chain of steps becomes one task, where Dask has a public way to ask for that.
    plan = plan.fuse() if hasattr(type(plan), "fuse") else plan
    return replace(_partitions(plan, names, client), diagnose=partial(_diagnose, readers, client))


def with_columns(frame: Any, columns: Sequence[Hashable]) -> Any:
    """Return the Dask frame of these columns alone."""
    wanted = set(columns)  # In another order than the frame's, pandas would copy them.
    if any(_misprojects(step) for step in frame.expr.walk()):
        # An opaque step stops the choice of columns from being pushed down.
        frame = frame.map_partitions(_same, meta=frame._meta)  # noqa: SLF001  Dask documents it.
    return frame[[c for c in dict.fromkeys(frame.columns) if c in wanted]]


def for_mapping(frame: Any, columns: Sequence[Hashable]) -> Any:
    """Do what ``with_columns`` does, for values that may be assigned to the frame."""
    chosen = with_columns(frame, columns)
    with suppress(ImportError):  # Dask has no public name for its planner's steps.
        from pygeesel.runtime.alignment import assignable

        return assignable(chosen)
    return chosen


def _misprojects(step: Any) -> bool:
    """Dask drops columns that these steps need, if fewer are chosen after them."""
    return any(base.__name__ in ("NLargest", "MapOverlap") for base in type(step).__mro__)


def _same(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


def _planned(frame: Any) -> Any:
    """Push the choice of columns down, but leave out the tuning that fuses many files into one."""
    return frame.expr.simplify().lower_completely()


def _diagnose(readers: Sequence[Files], client: Any) -> None:
    for files in readers:
        check_files(files, client, whole=True)
    paths = (path for files in readers for each in files.paths for path in each)
    if (path := next((path for path in paths if NULL_FOLDER in path), None)) is not None:
        raise DataError(
            f"Dask cannot tell the type of a missing value in a folder's name, as in {path}. Give "
            "read_parquet dataset={'partitioning': {'flavor': 'hive', 'schema': ...}}, with a "
            "pyarrow.schema of the columns that name the folders."
        )


def _partitions(plan: Any, names: Sequence[str], client: Any) -> Partitions[Any]:
    from dask.core import get_dependencies, istask

    graph: dict[Any, Any] = dict(plan.__dask_graph__())
    keys = plan.__dask_keys__()
    needs = {key: get_dependencies(graph, key) for key in graph}
    needed = set().union(*needs.values())
    sources, seen, uses = [], set(), Counter(keys)
    for name, key in zip(names, keys, strict=True):
        pending, read = [key], None
        while pending:
            if (each := pending.pop()) in seen or each not in graph:
                continue
            seen.add(each)
            pending += needs[each]
            if not needs[each] and istask(graph[each]):
                first = partial(_computed, graph[each], each)
                if each == key and key not in needed and uses[key] == 1:
                    read = first
                    del graph[key]
                else:
                    graph[each] = (partial(read_or_name, name, first),)
        sources.append(Source(name, key, read))
    return Partitions(tuple(sources), graph, client)


def _computed(task: Any, key: Hashable) -> Any:
    from dask.core import get

    return get({key: task}, [key])[0]


def shuffled(
    parts: Partitions[pd.DataFrame],
    on: str,
    meta: pd.DataFrame,
    finish: Callable[[pd.DataFrame], _T],
    title: str,
) -> Partitions[_T]:
    """Bring together the rows that share the hash ``on``, and keep ``finish`` of each new frame.

    The rows of a new frame are in no order, and have lost their index.
    """
    names = [f"regrouped partition {i}" for i in range(len(parts))]
    if (client := current_client(parts.client)) is not None:
        with client.as_current():
            frame = parts.to_dask(meta).shuffle(on, ignore_index=True, shuffle_method="p2p")
            plan = _planned(frame)
            graph, keys = dict(plan.__dask_graph__()), plan.__dask_keys__()
        sources = tuple(Source(name, key) for name, key in zip(names, keys, strict=True))
        moved = Partitions[Any](sources, graph, client, parts.traffic, diagnose=parts.diagnose)
        return moved.map(finish).kept(title)
    # Dask's local shuffle holds 2 GB before it writes any, so its store is used unbuffered.
    folder = Folder()
    parts.total(partial(_scatter, folder.path, on, len(parts)), title=title)
    sources = tuple(
        Source(name, i, partial(_collect, folder.path, i, meta)) for i, name in enumerate(names)
    )
    return Partitions[Any](sources, {}, None, parts.traffic).map(finish).kept(title, counted=False)


def _store(folder: str) -> Any:
    import partd

    return partd.Encode(partial(pickle.dumps, protocol=5), pickle.loads, list, partd.File(folder))


def _scatter(folder: str, on: str, count: int, frame: pd.DataFrame) -> None:
    targets = (frame[on].to_numpy() % np.uint64(count)).astype(np.intp)
    order, sizes = np.argsort(targets), np.bincount(targets, minlength=count)
    groups = np.split(order, np.cumsum(sizes)[:-1])
    with disk_errors(folder):
        _store(folder).append({str(i): frame.take(g) for i, g in enumerate(groups) if len(g)})


def _collect(folder: str, number: int, meta: pd.DataFrame) -> pd.DataFrame:
    store = _store(folder)
    frames = store.get(str(number))
    store.delete([str(number)])
    return pd.concat(frames, ignore_index=True) if frames else meta
