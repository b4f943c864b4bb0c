"""Passes over the partitions of data that do not fit in memory. Dask is imported on first use."""

from __future__ import annotations

import operator
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Generic, NamedTuple, TypeVar

from pygeesel.errors import DataError, FitError, FormulaError, PygeeselError
from pygeesel.runtime.blas import serial_blas
from pygeesel.runtime.graphs import Graph, current_client, run_locally, submitted
from pygeesel.runtime.shelf import Shelf, pickled_size
from pygeesel.runtime.threads import serial_kernels

_T = TypeVar("_T")
_R = TypeVar("_R")
_FAN_IN = 8


@dataclass(slots=True)
class Traffic:
    """What the passes have cost so far, in bytes as pickled.

    ``bytes_out`` counts each pass's function once, though every worker gets a copy. ``bytes_back``
    adds the results of all partitions, which merge on the workers.
    """

    passes: int = 0
    bytes_out: int = 0
    bytes_back: int = 0
    rows_moved: int = 0


class Several(tuple[Any, ...]):
    """Answers that add one by one. None adds nothing."""

    def __add__(self, later: Any) -> Several:
        pairs = zip(self, later, strict=True)
        return Several(b if a is None else a if b is None else a + b for a, b in pairs)


class UnreadableError(DataError):
    """A partition could not be read."""


class Source(NamedTuple):
    """Where a partition comes from: ``read()``, or else the graph's ``key``."""

    name: str
    key: Hashable
    read: Callable[[], Any] | None = None
    beside: tuple[Hashable, ...] = ()


class Folder:
    """A temporary folder that goes when the last thing that reads it does."""

    def __init__(self) -> None:
        import dask

        parent = dask.config.get("temporary_directory", None)
        self.path = tempfile.mkdtemp(prefix="pygeesel-", dir=parent)
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the finalizer.
        shutil.rmtree(path, ignore_errors=True)


class _Step(NamedTuple):
    function: Callable[..., Any]
    numbered: bool = False
    takes_others: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Partitions(Generic[_T]):
    """A sequence of values that are made anew in each pass, one to a task.

    Functions must be picklable, and must not change what they are given. ``client`` is None for
    whichever scheduler is Dask's default at the time of a pass. ``diagnose`` may raise a better
    error after a partition could not be read. ``holds`` keeps folders alive.
    """

    sources: tuple[Source, ...]
    graph: Graph = field(default_factory=dict)
    client: Any = None
    traffic: Traffic = field(default_factory=Traffic)
    steps: tuple[_Step, ...] = ()
    diagnose: Callable[[], None] | None = None
    holds: tuple[Folder, ...] = ()
    shelf: Shelf | None = None

    def __len__(self) -> int:
        return len(self.sources)

    def map(self, function: Callable[..., _R], numbered: bool = False) -> Partitions[_R]:
        """Add a step to every later pass. If ``numbered``, it also gets the partition's number."""
        return replace(self, steps=(*self.steps, _Step(function, numbered)))  # type: ignore[return-value]

    def shelved(self) -> Partitions[_T]:
        """Let ``holding`` keep the values as they are after this step."""
        shelf = Shelf(len(self.steps) + 1)
        return replace(self.map(shelf.put, numbered=True), shelf=shelf)

    def holding(self) -> AbstractContextManager[None]:
        """For a run of passes, keep in this process the few ``shelved`` values that fit."""
        return nullcontext() if self.shelf is None else self.shelf.open()

    def beside(
        self,
        kept: Partitions[Any],
        wanted: Mapping[int, Sequence[int]],
        function: Callable[..., _R],
    ) -> Partitions[_R]:
        """Add the step ``function(value, number, others)``, with those ``wanted`` of ``kept``."""
        if kept.steps or any(step.takes_others for step in self.steps):
            raise ValueError("Only one set of partitions, as kept() returns it, can be joined.")
        graph, sources = self.graph | kept.graph, list(self.sources)
        for number, others in wanted.items():
            chosen = [kept.sources[other] for other in others]
            graph |= {each.key: (each.read,) for each in chosen if each.read}
            sources[number] = sources[number]._replace(beside=tuple(each.key for each in chosen))
        steps, holds = (*self.steps, _Step(function, True, True)), self.holds + kept.holds
        return replace(self, sources=tuple(sources), graph=graph, steps=steps, holds=holds)  # type: ignore[return-value]

    def total(
        self,
        function: Callable[[_T], _R | None],
        combine: Callable[[_R, _R], _R] = operator.add,
        title: str = "",
        counted: bool = True,
    ) -> _R:
        """Make a pass, and combine the results in an order that their number alone decides.

        A result of None is left out. ``combine`` gets the earlier first, and must change neither.
        A pass over small things that were kept is not ``counted``.
        """
        graph, keys = self._tasks(counted, (_Step(function), _Step(_weighed)))
        marks, stem = dict.fromkeys(keys, 1), f"combine-{uuid.uuid4().hex}"
        client, merge, level = current_client(self.client), partial(_merge, combine), 0
        while len(keys) > 1:
            groups = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
            keys = [(stem, level, i) for i in range(len(groups))]
            graph |= {key: (merge, *group) for key, group in zip(keys, groups, strict=True)}
            if client is not None and level == 0:  # A result that is watched stays in memory.
                marks = dict(zip(keys, map(len, groups), strict=True))
            level += 1
        with self._diagnosed():
            if client is None:
                result, size = run_locally(graph, keys[0], marks, self._title(title))
            else:
                with submitted(client, graph, keys, marks, self._title(title)) as (future,):
                    result, size = future.result()
        self.traffic.bytes_back += size
        return result

    def gather(
        self, function: Callable[[_T], _R], title: str = "", counted: bool = True
    ) -> list[_R]:
        """Make a pass, and return each partition's result, in order."""
        return self.map(function).total(_listed, title=title, counted=counted)

    def kept(self, title: str = "", counted: bool = True) -> Partitions[_T]:
        """Make a pass, and keep the values: on the workers, or else in a temporary folder."""
        if (client := current_client(self.client)) is None:
            folder, stem = Folder(), f"kept-{uuid.uuid4().hex}"
            paths = self.map(partial(_save, folder.path), True).gather(str, title, counted)
            sources = tuple(
                Source(source.name, (stem, i), partial(_load, path))
                for i, (source, path) in enumerate(zip(self.sources, paths, strict=True))
            )
            return Partitions(sources, {}, self.client, self.traffic, holds=(folder,))
        graph, keys = self._tasks(counted)
        marks = dict.fromkeys(keys, 1)
        with self._diagnosed(), submitted(client, graph, keys, marks, self._title(title)) as done:
            sources = tuple(Source(s.name, k) for s, k in zip(self.sources, keys, strict=True))
            return Partitions(sources, dict(zip(keys, done, strict=True)), client, self.traffic)

    def to_dask(self, meta: Any) -> Any:
        """Return a lazy Dask frame or series of these values, which are pandas's like ``meta``."""
        import dask.dataframe as dd

        graph, keys = self._tasks(counted=False, holds=self.holds)
        return dd.from_graph(graph, meta, (None,) * (len(keys) + 1), keys, "pygeesel")

    def _title(self, title: str) -> str:
        return f"Pass {self.traffic.passes}" + f" ({title})" * bool(title)

    def _tasks(
        self, counted: bool, last: tuple[_Step, ...] = (), holds: Any = ()
    ) -> tuple[Graph, list[Hashable]]:
        """Reading and working are one task, so no partition waits in memory or travels."""
        token = uuid.uuid4().hex
        graph, shared = dict(self.graph), f"steps-{token}"
        graph[shared] = (partial(_first, self.steps + last, holds),)
        keys: list[Hashable] = [(f"pass-{token}", i) for i in range(len(self))]
        for number, (key, source) in enumerate(zip(keys, self.sources, strict=True)):
            read, done = source.read, 0
            inputs = source.beside if read else (source.key, *source.beside)
            if self.shelf and (held := self.shelf.values.get(number)) is not None:
                read, done, inputs = partial(_first, held, None), self.shelf.depth, ()
            graph[key] = (partial(_work, number, source.name, read, done), shared, *inputs)
        if counted:
            self.traffic.passes += 1
            self.traffic.bytes_out += pickled_size(self.steps + last)
        return graph, keys

    @contextmanager
    def _diagnosed(self) -> Iterator[None]:
        try:
            yield
        except UnreadableError:
            if self.diagnose is not None:
                self.diagnose()
            raise


def read_or_name(name: str, read: Callable[[], _T]) -> _T:
    """Call ``read``, and blame the partition for its failure."""
    try:
        return read()
    except (PygeeselError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise UnreadableError(
            f"Cannot read {name}: it is gone. Keep the files while you use a fit, and let every "
            "worker see them."
        ) from error
    except Exception as error:
        raise UnreadableError(
            f"Cannot read {name}: {type(error).__name__}: {str(error).strip().rstrip('.')[:500]}. "
            "Repair it, or leave it out."
        ) from error


def _work(
    number: int, name: str, read: Any, done: int, steps: Sequence[_Step], *inputs: Any
) -> Any:
    try:
        # Dask's threads already fill the cores.
        with serial_kernels(), serial_blas():
            value, others = (read_or_name(name, read), inputs) if read else (inputs[0], inputs[1:])
            for function, numbered, takes_others in steps[done:]:
                value = function(value, *[number] * numbered, *[others] * takes_others)
            return value
    except (DataError, FormulaError) as error:
        if type(error) not in (DataError, FormulaError):
            raise
        raise type(error)(f"In {name}: {error}") from error.__cause__
    except MemoryError:
        raise FitError(f"The memory ran out in {name}. Use smaller partitions.") from None


def _first(value: _T, _: object) -> _T:
    return value


def _listed(value: _T) -> list[_T]:
    return [value]


def _weighed(value: _T) -> tuple[_T, int]:
    return value, pickled_size(value)


def _merge(combine: Callable[[Any, Any], Any], *parts: tuple[Any, int]) -> tuple[Any, int]:
    values = [value for value, _ in parts if value is not None]
    with serial_kernels(), serial_blas():
        return reduce(combine, values) if values else None, sum(size for _, size in parts)


@contextmanager
def disk_errors(folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FitError(
            f"Cannot keep rows in {folder}: {error.strerror or error}. Free some space, or choose "
            "another folder with dask.config.set(temporary_directory=...)."
        ) from error


def _save(folder: str, value: Any, number: int) -> str:
    with disk_errors(folder), open(path := os.path.join(folder, str(number)), "wb") as file:
        pickle.dump(value, file, protocol=5)
    return path


def _load(path: str) -> Any:
    with open(path, "rb") as file:  # Written by _save, in a folder that only this user can open.
        return pickle.load(file)
