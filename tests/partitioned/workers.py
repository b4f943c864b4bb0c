"""Worker processes on loopback. Forked from one parent, they pay for their imports just once."""

import asyncio
import itertools
import multiprocessing
import os
import time
from contextlib import contextmanager, suppress

import distributed

_IMPORTS = [__name__, "dask.dataframe", "formulaic.transforms", "pygeesel.marginal"]


async def _work(address, folder):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    async with distributed.Worker(address, nthreads=1, memory_limit=0, **options) as worker:
        await worker.finished()


def _serve(address, folder):
    asyncio.run(_work(address, folder))


def die_at(turn, folder, value):
    """Return the value, but end the worker that makes this call the ``turn``-th of them all.

    A kill from outside could come too late on a busy machine.
    """
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder / str(number)).touch(exist_ok=False)
            return os._exit(1) if number == turn else value


def wait_until(condition):
    """The scheduler hears of a death or a cancellation some time after it."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


@contextmanager
def two_workers(cluster, folder):
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(_IMPORTS)
    arguments = (cluster.scheduler_address, str(folder))
    started = [context.Process(target=_serve, args=arguments, daemon=True) for _ in range(2)]
    for process in started:
        process.start()
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.join()
