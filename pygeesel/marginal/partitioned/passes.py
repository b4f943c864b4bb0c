"""Passes that several fits share, so that the data are read once for them all."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from pygeesel.errors import DataError, FitError
from pygeesel.marginal.totals import added
from pygeesel.runtime.partitions import Partitions

_T = TypeVar("_T")


class NeedsRows(Exception):
    """Sums cannot give this fit. The message names what needs the rows."""


class _Request(NamedTuple):
    parts: Partitions[Any]
    function: Callable[[Any], Any]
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
        threading.Thread(target=run, args=(self._run,), daemon=True).start()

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


_job = contextvars.ContextVar[_Job | None]("job", default=None)


def total(parts: Partitions[Any], function: Callable[[Any], _T], title: str) -> _T:
    """Add up ``function`` of the parts that are not None, in a pass that other jobs may share."""
    if (job := _job.get()) is not None:
        return job.ask(_Request(parts, function, title))
    return parts.total(partial(_unless_empty, function), added, title)


def together(works: Sequence[Callable[[], _T]]) -> list[Callable[[], _T]]:
    """Run the works in turn, each up to its next ``total``, and answer them all by one pass.

    Returns a function for each, which gives its result or raises its DataError or FitError.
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
                answers |= parts.total(partial(_unless_empty, each), _merged, title)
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


def _merged(first: dict[int, _Outcome], second: dict[int, _Outcome]) -> dict[int, _Outcome]:
    return {
        i: _Outcome(added(one.value, second[i].value), one.error or second[i].error)
        for i, one in first.items()
    }
