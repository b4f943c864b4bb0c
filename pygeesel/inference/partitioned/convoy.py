"""Let several iterations share their passes, so that the data are read once for them all."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import partial
from operator import add
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from pygeesel.errors import DataError, FitError

_T = TypeVar("_T")
_MOST_AT_ONCE = 16  # Each returns its own sums from every partition.


class _Request(NamedTuple):
    parts: Any
    function: Callable[[Any], Any]
    combine: Callable[[Any, Any], Any]
    title: str


class _Outcome(NamedTuple):
    """The value of a request or a job, or else its error."""

    value: Any = None
    error: BaseException | None = None

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class _Abandoned(BaseException):
    """Unwinds a job after another has failed, or after Ctrl-C."""


class _Job:
    """A thread that runs only while the caller of ``resume`` waits, and stops at each request."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work, self._answers, self._stops = work, SimpleQueue[Any](), SimpleQueue[Any]()
        run = contextvars.copy_context().run
        self._thread = threading.Thread(target=run, args=(self._run,), daemon=True)
        self._thread.start()

    def _run(self) -> None:
        _job.set(self)
        try:
            self._answers.get().result()
            self._stops.put(_Outcome(self._work()))
        except BaseException as error:
            self._stops.put(_Outcome(error=error))

    def ask(self, request: _Request) -> Any:
        self._stops.put(request)
        return self._answers.get().result()

    def resume(self, answer: _Outcome) -> Any:
        self._answers.put(answer)
        return self._stops.get()

    def abandon(self) -> None:
        self._answers.put(_Outcome(error=_Abandoned()))
        self._thread.join(1)  # After Ctrl-C it may be at work, and is then left to end by itself.


_job = contextvars.ContextVar[_Job | None]("job", default=None)


def shared_total(
    parts: Any, function: Callable[[Any], _T | None], combine: Any = add, title: str = ""
) -> _T:
    """Do what ``parts.total`` does, in a pass that other jobs may share. None is no part."""
    if (job := _job.get()) is not None:
        return job.ask(_Request(parts, function, combine, title))
    return parts.total(partial(_unless_empty, function), combine, title)


def together(works: Sequence[Callable[[], _T]]) -> list[Callable[[], _T]]:
    """Run the works in turn, each up to its next ``shared_total``, and answer them all by one pass.

    Returns a function for each, which gives its result or raises its DataError or FitError.
    Two works must not ask while they hold one lock, as ``cached_property`` does in Python 3.11.
    """
    jobs = [_Job(work) for work in works]
    answers, done = dict.fromkeys(range(len(jobs)), _Outcome()), dict[int, _Outcome]()
    try:
        while answers:
            asked = {}
            for i, answer in answers.items():
                if isinstance(stop := jobs[i].resume(answer), _Request):
                    asked[i] = stop
                elif stop.error is None or isinstance(stop.error, DataError | FitError):
                    done[i] = stop
                else:
                    raise stop.error
            answers = {}
            for parts in dict.fromkeys(request.parts for request in asked.values()):
                own = {i: request for i, request in asked.items() if request.parts is parts}
                title = ", ".join(dict.fromkeys(request.title for request in own.values()))
                each = partial(_each, {i: request.function for i, request in own.items()})
                merge = partial(_merged, {i: request.combine for i, request in own.items()})
                answers |= parts.total(partial(_unless_empty, each), merge, title)
    finally:
        for job in jobs:
            job.abandon()
    return [done[i].result for i in range(len(jobs))]


def _unless_empty(function: Callable[[Any], _T], part: Any) -> _T | None:
    return None if part is None else function(part)


def _each(functions: dict[int, Callable[[Any], Any]], part: Any) -> dict[int, _Outcome]:
    found = {}
    for i, function in functions.items():
        try:
            found[i] = _Outcome(function(part))
        except (DataError, FitError) as error:
            found[i] = _Outcome(error=error)
    return found


def _merged(
    combines: dict[int, Any], first: dict[int, _Outcome], second: dict[int, _Outcome]
) -> dict[int, _Outcome]:
    found = {}
    for i, combine in combines.items():
        (a, error), (b, later) = first[i], second[i]
        found[i] = _Outcome(b if a is None else a if b is None else combine(a, b), error or later)
    return found


class _Rider:
    """Stands in for a model, whose passes are then shared."""

    def __init__(self, model: Any) -> None:
        self._model, self.total = model, partial(shared_total, model)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


def in_convoy(model: Any, jobs: Sequence[Callable[[Any], _T]]) -> list[_T]:
    """Call each job on a stand-in for the model, whose ``total`` shares a pass with the others."""
    works = [partial(job, _Rider(model)) for job in jobs]
    batches = (works[at : at + _MOST_AT_ONCE] for at in range(0, len(works), _MOST_AT_ONCE))
    return [result() for batch in batches for result in together(batch)]
