import _thread
import ctypes.util
import os
import subprocess
import sys
import time
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pygeesel as pg
from pygeesel._ext.cpu import exp_and_log
from pygeesel.runtime import chunk_bounds, run_chunks


@pytest.fixture(autouse=True)
def three_threads():
    pg.set_threads(3)
    yield
    pg.set_threads(None)


def test_vector_exp_and_log_are_within_two_ulp_of_the_c_library(vector_level):
    rng = np.random.default_rng(0)
    edges = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.78, 709.79, -745.2, 1e308]
    x = np.r_[rng.uniform(-745, 710, 5000), np.exp(rng.uniform(-700, 700, 5000)), edges]
    x = np.r_[x, 1 + rng.normal(size=5000) * 10.0 ** rng.uniform(-15, 0, 5000)]
    out = np.empty((2, len(x)))
    exp_and_log(vector_level, x, out)
    with np.errstate(all="ignore"):
        expected = np.array([np.exp(x), np.log(x)])
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(out[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(out[finite], expected[finite], 2)


@given(st.integers(0, 10**7), st.integers(1, 10**5))
def test_chunks_cover_every_item_once(n, grain):
    edges = chunk_bounds(n, grain)
    assert (edges[0], edges[-1]) == (0, n)
    assert len(edges) == 2 or min(b - a for a, b in pairwise(edges)) >= grain


def test_every_chunk_runs_once_even_when_calls_nest():
    seen = []
    run_chunks(lambda i: run_chunks(lambda j: seen.append((i, j)), 4), 9)
    assert sorted(seen) == [(i, j) for i in range(9) for j in range(4)]


def test_an_error_in_any_chunk_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_chunks(lambda i: 1 / (i - 5), 20)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_stops_the_remaining_chunks():
    seen = []

    def task(chunk):
        seen.append(chunk)
        if chunk == 0:
            _thread.interrupt_main()
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        run_chunks(task, 5000)
    assert len(seen) < 5000


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_in_a_forked_child():
    script = """
import os, threading
from pygeesel.runtime import run_chunks, set_threads
set_threads(2)
meet = threading.Barrier(2, timeout=30)
run_chunks(lambda i: meet.wait(), 2)
if os.fork() == 0:
    run_chunks(lambda i: meet.wait(), 2)
    os._exit(7)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert run.stdout == "7\n"


def test_blas_is_held_to_one_thread_and_then_restored_from_any_thread():
    script = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info
from pygeesel.runtime import serial_blas
def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
def held():
    with serial_blas(), serial_blas():
        return counts()
before = counts()
with ThreadPoolExecutor(1) as other:
    print(other.submit(held).result(), held(), counts() == before)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert run.stdout == "{1} {1} True\n"


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
def test_a_limit_that_each_thread_has_for_itself_is_held_and_restored_in_each():
    # OpenMP's limit is the one that an OpenBLAS built on it obeys.
    script = """
import ctypes, ctypes.util, threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import ThreadpoolController
from pygeesel.runtime import blas, run_chunks, serial_blas, set_threads
count = ctypes.CDLL(ctypes.util.find_library("gomp")).omp_get_max_threads
blas._libraries = lambda: ThreadpoolController().select(user_api="openmp").lib_controllers
set_threads(2)
meet, in_chunks, later = threading.Barrier(2, timeout=30), [], serial_blas()
with ThreadPoolExecutor(1) as other:
    with serial_blas():
        run_chunks(lambda i: (meet.wait(), in_chunks.append(count())), 2)
        other.submit(later.__enter__).result()
    print(in_chunks, count(), other.submit(count).result(), end=" ")
    other.submit(later.__exit__, None, None, None).result()
    print(other.submit(count).result())
"""
    run = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"OMP_NUM_THREADS": "5"},
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert run.stdout == "[1, 1] 5 1 5\n", run.stderr


def test_the_thread_count_comes_from_the_call_then_the_environment(monkeypatch):
    monkeypatch.setenv("PYGEESEL_NUM_THREADS", "5")
    assert pg.get_threads() == 3
    pg.set_threads(None)
    assert pg.get_threads() == 5
    monkeypatch.setenv("PYGEESEL_NUM_THREADS", "many")
    with pytest.raises(pg.DataError, match="PYGEESEL_NUM_THREADS"):
        pg.get_threads()
    with pytest.raises(pg.DataError, match="at least 1"):
        pg.set_threads(0)


def test_ctrl_c_while_a_thread_starts_lets_python_exit():
    script = """
import threading
import pygeesel as pg
from pygeesel.runtime import run_chunks
def start(thread, start=threading.Thread.start):
    start(thread)
    raise KeyboardInterrupt
pg.set_threads(2)
threading.Thread.start = start
try:
    run_chunks(int, 100)
except KeyboardInterrupt as error:
    kept = error
    print("stopped")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert run.stdout == "stopped\n"
