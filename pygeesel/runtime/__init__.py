"""What the kernels need from the machine: threads, vector instructions and memory."""

from pygeesel.runtime.blas import serial_blas
from pygeesel.runtime.memory import available_memory, require_memory
from pygeesel.runtime.threads import (
    chunk_bounds,
    get_threads,
    map_chunks,
    run_chunks,
    serial_kernels,
    set_threads,
)
from pygeesel.runtime.vectors import use_vector_level, vector_level

__all__ = [
    "available_memory",
    "chunk_bounds",
    "get_threads",
    "map_chunks",
    "require_memory",
    "run_chunks",
    "serial_blas",
    "serial_kernels",
    "set_threads",
    "use_vector_level",
    "vector_level",
]
