"""Reaching a Dask scheduler, and explaining the loss of its workers."""

import asyncio
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from pygeesel.errors import DataError, FitError, PygeeselError, import_extra

CONNECT_SECONDS = 4.0


def is_client(value: object) -> bool:
    """Tell whether this is a ``dask.distributed.Client``, without importing Dask."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(value, distributed.Client)


def require_open(client: Any) -> None:
    if client.status != "running" or client.asynchronous:
        raise DataError("The Dask client is closed or asynchronous. Pass an open, blocking Client.")


def connect(address: str, purpose: str) -> Any:
    """Return a client of the scheduler at ``address``. It does not become Dask's default."""
    distributed = import_extra("distributed", "dask", purpose)
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        with ThreadPoolExecutor(1) as aside:  # A notebook's thread already runs an event loop.
            aside.submit(asyncio.run, _greet(distributed, address)).result()
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"Cannot reach a Dask scheduler at {address!r}: {str(error) or 'no answer'}. Check "
            "that `dask scheduler` runs there, or leave the scheduler out to use the local cores."
        ) from error


async def _greet(distributed: Any, address: str) -> None:
    """Client's own timeout does not cover a port that accepts a connection and stays silent."""
    security = distributed.Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_SECONDS):
        comm = await distributed.comm.connect(address, timeout=CONNECT_SECONDS, **security)
        try:
            await comm.write({"op": "identity", "reply": True})
            identity = await comm.read()
        finally:
            comm.abort()
    if identity.get("type") != "Scheduler":
        raise ValueError("what answers is not a scheduler")


@contextmanager
def worker_errors(work: str) -> Iterator[None]:
    """Explain the loss of the workers. A fault in a task passes through as it is."""
    try:
        yield
    except PygeeselError:
        raise
    except Exception as error:
        lost = isinstance(error, BrokenExecutor | CancelledError | OSError)
        if lost or type(error).__module__.startswith("distributed") or "shutdown" in str(error):
            raise FitError(
                f"The {work} lost its workers: {str(error).rstrip('.') or type(error).__name__}."
            ) from error
        raise
