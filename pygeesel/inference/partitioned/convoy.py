"""Let several iterations share their passes, so that the data are read once for them all."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from operator import add
from queue import SimpleQueue
from typing import Any, TypeVar

from pygeesel.inference.partitioned.model import PartitionedModel
from pygeesel.inference.partitioned.rows import Rows

_R = TypeVar("_R")
_MOST_AT_ONCE = 16  # Each returns its own sums from every partition.


class _Rider:
    """Stands in for the model in one job's thread. A pass waits for the other jobs' too."""

    def __init__(self, model: PartitionedModel) -> None:
        self._model = model
        self.asked: SimpleQueue[Any] = SimpleQueue()
        self.answers: SimpleQueue[Any] = SimpleQueue()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def total(self, function: Callable[[Rows], Any], combine: Any = add, title: str = "") -> Any:
        self.asked.put((function, combine))
        if (answer := self.answers.get()) is CancelledError:
            raise CancelledError
        return answer

    def leave(self, _: "Future[Any]") -> None:
        self.asked.put(None)


def in_convoy(model: PartitionedModel, jobs: Sequence[Callable[[Any], _R]], title: str) -> list[_R]:
    """Call each job on a stand-in for the model, whose ``total`` shares a pass with the others.

    A job must make no pass while it holds a lock, as ``cached_property`` does in Python 3.11.
    """
    batches = (jobs[at : at + _MOST_AT_ONCE] for at in range(0, len(jobs), _MOST_AT_ONCE))
    return [found for batch in batches for found in _run(model, batch, title)]


def _run(model: PartitionedModel, jobs: Sequence[Callable[[Any], _R]], title: str) -> list[_R]:
    riders, futures = [_Rider(model) for _ in jobs], []
    with ThreadPoolExecutor(len(jobs)) as threads:
        try:
            waiting = []
            for job, rider in zip(jobs, riders, strict=True):
                futures.append(threads.submit(copy_context().run, job, rider))
                futures[-1].add_done_callback(rider.leave)
                waiting.append((rider, rider.asked.get()))  # One runs at a time, in order.
            while waiting := [each for each in waiting if each[1] is not None]:
                functions, combines = zip(*(asked for _, asked in waiting), strict=True)
                answers = model.total(partial(_each, functions), partial(_added, combines), title)
                for i, ((rider, _), answer) in enumerate(zip(waiting, answers, strict=True)):
                    rider.answers.put(answer)
                    waiting[i] = rider, rider.asked.get()
        finally:  # After an error or Ctrl-C, no thread may be left waiting.
            for rider in riders:
                rider.answers.put(CancelledError)
    return [future.result() for future in futures]


def _each(functions: Sequence[Callable[[Rows], Any]], rows: Rows) -> list[Any]:
    return [function(rows) for function in functions]


def _added(combines: Sequence[Any], first: list[Any], second: list[Any]) -> list[Any]:
    triples = zip(combines, first, second, strict=True)
    return [b if a is None else a if b is None else combine(a, b) for combine, a, b in triples]
