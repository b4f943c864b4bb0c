import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
from pandas.testing import assert_frame_equal

import pygeesel as pg
from pygeesel.studies import executors, processes
from pygeesel.studies.batch import Batch, run_batch
from pygeesel.studies.runner import run_study
from tests.studies.toy_design import Fatal, Faulty, ThreadCounts, Toy, Witness, toy_study


@pytest.fixture(autouse=True)
def temporary_folder(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("rescued")))


@pytest.fixture
def three_threads():
    pg.set_threads(3)
    yield
    pg.set_threads(None)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_a_futures_executor_gives_the_same_table_on_one_thread_each(make, three_threads):
    with make() as executor:
        table = toy_study(executor=executor).table
        threads = run_study([ThreadCounts()], reps=15, executor=executor).table["mean"]
    assert_frame_equal(table, toy_study(workers=1).table, check_exact=True)
    assert threads.tolist() == [1, 1]
    assert pg.get_threads() == 3


def test_a_killed_local_worker_is_replaced_and_the_table_is_the_same(tmp_path):
    def kill_first_worker():
        while not (seen := list(tmp_path.iterdir())):
            time.sleep(0.005)
        psutil.Process(int(seen[0].name)).kill()

    killer = threading.Thread(target=kill_first_worker, daemon=True)
    killer.start()
    study = run_study([Witness(pause=0.01, folder=str(tmp_path))], reps=100, seed=5, workers=2)
    killer.join()
    assert_frame_equal(study.table, run_study([Toy()], reps=100, seed=5).table, check_exact=True)
    assert not any(psutil.pid_exists(int(file.name)) for file in tmp_path.iterdir())


def test_a_short_study_starts_no_process_and_a_long_one_does(monkeypatch, three_threads, tmp_path):
    scenarios = [Witness(folder=str(tmp_path))]
    monkeypatch.setattr(executors, "INLINE_SECONDS", 1e6)
    short = run_study(scenarios, reps=14, seed=1)
    assert len(list(tmp_path.iterdir())) == 1
    monkeypatch.setattr(executors, "INLINE_SECONDS", -1)
    long = run_study(scenarios, reps=14, seed=1)
    assert len(list(tmp_path.iterdir())) == 2
    assert_frame_equal(short.table, long.table, check_exact=True)


def test_a_task_that_always_kills_its_worker_ends_in_an_error(monkeypatch):
    monkeypatch.setattr(processes, "_ATTEMPTS", 1)
    with pytest.raises(pg.FitError, match=r"lost its workers.*died.*use fewer workers"):
        run_study([Fatal()], reps=1, workers=2)


def test_a_fault_in_a_worker_is_raised_and_not_counted_as_a_failed_replicate():
    with pytest.raises(IndexError) as raised:
        run_study([Faulty()], reps=1, workers=2)
    assert "in replicate" in raised.value.__notes__[0]


def test_only_a_few_batches_wait_in_an_executor_at_a_time():
    futures, waiting = [], []

    class Watched(ThreadPoolExecutor):
        def submit(self, *arguments):
            waiting.append(sum(not future.done() for future in futures))
            futures.append(super().submit(*arguments))
            return futures[-1]

    with Watched(2) as executor:
        toy_study(reps=350, executor=executor)
    assert len(futures) == 100
    assert max(waiting) < 6


def test_an_executor_that_was_shut_down_or_given_with_workers_is_refused():
    with ThreadPoolExecutor(1) as executor, pytest.raises(pg.DataError, match="not both"):
        toy_study(executor=executor, workers=2)
    with pytest.raises(pg.FitError, match="after shutdown"):
        toy_study(executor=executor)


def test_a_worker_with_another_version_refuses_the_work():
    with pytest.raises(pg.FitError, match="same version on every worker"):
        run_batch(Batch(Toy(), 0, 1, 0, 1, version="0.0.1"))
