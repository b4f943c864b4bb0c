"""Run a Dask graph on the local scheduler or on a client, with progress, until done or Ctrl-C."""

import sys
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pygeesel.errors import warn
from pygeesel.runtime.memory import available_memory
from pygeesel.runtime.scheduler import is_client, require_open, worker_errors
from pygeesel.runtime.threads import get_threads

Graph = dict[Hashable, Any]
_GLANCE_SECONDS = 0.2
_QUIET_SECONDS = 1.0  # A shorter pass shows no progress.


def current_client(given: Any) -> Any:
    """Return the client that was given, or else Dask's default one, or None."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None) if given is None else given
    if not is_client(client):
        return None
    require_open(client)
    return client


def task_memory(client: Any) -> int:
    """Return the bytes that one task may take on the roomiest worker."""
    if client is None:
        return available_memory()
    with worker_errors("fit"):
        workers = client.scheduler_info()["workers"].values()
        limits = [worker["memory_limit"] for worker in workers]
        if not all(limits):
            # A worker that dies now does not answer.
            limits = list(client.run(available_memory, on_error="ignore").values())
    return int(max(limits, default=sys.maxsize))


def run_locally(graph: Graph, key: Hashable, marks: Mapping[Hashable, int], title: str) -> Any:
    """Compute ``key``. Each of ``marks`` stands for so many partitions in the progress bar."""
    import dask
    from dask.base import get_scheduler
    from dask.callbacks import Callback
    from dask.threaded import get as on_threads

    get: Any = get_scheduler() or on_threads
    threads = dask.config.get("num_workers", None) or get_threads()
    with _bar(title, sum(marks.values())) as bar:
        ours = (None, None, None, lambda key, *_: bar.update(marks.get(key, 0)), None)
        return get(graph, key, num_workers=threads, callbacks=[ours, *Callback.active])


@contextmanager
def submitted(
    client: Any, graph: Graph, keys: Sequence[Hashable], marks: Mapping[Hashable, int], title: str
) -> Iterator[list[Any]]:
    """Yield the finished futures of ``keys``. An error or Ctrl-C cancels all that is left."""
    futures: dict[Hashable, Any] = {}
    try:
        with worker_errors("fit"), _bar(title, sum(marks.values())) as bar:
            if not client.nthreads():
                warn("The Dask scheduler has no workers. The fit waits until one joins.")
            wanted = list(dict.fromkeys([*keys, *(() if bar.disable else marks)]))
            futures = dict(zip(wanted, client.get(graph, wanted, sync=False), strict=True))
            for key in keys:
                while not _has_finished(futures[key]):
                    if not bar.disable:
                        bar.update(sum(n for k, n in marks.items() if futures[k].done()) - bar.n)
            yield [futures[key] for key in keys]
    except BaseException:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(list(futures.values()))
        raise


def _has_finished(future: Any) -> bool:
    """Wait a moment, without fetching the result. A failure is raised."""
    try:
        future.exception(timeout=_GLANCE_SECONDS)
    except TimeoutError:
        return False
    if future.status in ("error", "cancelled"):
        future.result()
    return bool(future.status == "finished")


def _bar(title: str, total: int) -> Any:
    from tqdm import tqdm  # The plain bar: tqdm.auto warns in notebooks without ipywidgets.

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=title,
        total=total,
        unit=" partitions",
        delay=_QUIET_SECONDS,
        leave=False,
        disable=not watched,
    )
