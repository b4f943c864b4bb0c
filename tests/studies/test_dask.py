"""A real scheduler and two worker processes, which these tests start on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import pygeesel as pg
from pygeesel.runtime import scheduler
from pygeesel.studies.runner import run_study
from tests.studies.toy_design import ThreadCounts, Toy, Witness, toy_study

distributed = pytest.importorskip("distributed")

WORKER = """
import asyncio, sys, distributed, tests.studies.toy_design

async def main():
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", nthreads=1, memory_limit=0)
    async with distributed.Worker(sys.argv[1], local_directory=sys.argv[2], **options) as worker:
        await worker.finished()

asyncio.run(main())
"""


@pytest.fixture
def cluster(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("dask")))
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


@pytest.fixture
def workers(cluster):
    command = [sys.executable, "-c", WORKER, cluster.scheduler_address, tempfile.gettempdir()]
    started = [subprocess.Popen(command, cwd=Path(__file__).parents[2]) for _ in range(2)]
    yield started
    for process in started:
        process.kill()
        process.wait()


def test_dask_gives_the_same_table_although_a_worker_is_killed_mid_run(cluster, workers, tmp_path):
    scenarios = [Witness(pause=0.01, folder=str(tmp_path))]
    with distributed.Client(cluster, set_as_default=False) as client, ThreadPoolExecutor() as aside:
        client.wait_for_workers(2, timeout=120)
        running = aside.submit(run_study, scenarios, reps=200, seed=5, executor=client)
        while not (tmp_path / str(workers[0].pid)).exists() and not running.done():
            time.sleep(0.005)
        workers[0].kill()
        assert not running.done()
        table = running.result(timeout=120).table
        assert len(client.nthreads()) == 1
        threads = run_study([ThreadCounts()], reps=2, executor=client).table["mean"]
    assert set(os.listdir(tmp_path)) == {str(process.pid) for process in workers}
    assert_frame_equal(table, run_study([Toy()], reps=200, seed=5).table, check_exact=True)
    assert threads.tolist() == [1, 1]
    by_address = toy_study(executor=cluster.scheduler_address).table
    assert_frame_equal(by_address, toy_study().table, check_exact=True)


def test_losing_the_scheduler_mid_run_is_an_error_and_not_a_hang(cluster):
    client = distributed.Client(cluster.scheduler_address, timeout=2, set_as_default=False)
    with client, ThreadPoolExecutor() as aside, pytest.warns(pg.PygeeselWarning):
        running = aside.submit(toy_study, reps=1, executor=client)
        while len(cluster.scheduler.tasks) < 2 and not running.done():
            time.sleep(0.005)
        cluster.close()
        with pytest.raises(pg.FitError, match="lost its workers"):
            running.result(timeout=60)


def test_a_study_waits_for_workers_with_a_warning_and_stops_when_the_client_closes(cluster):
    client = distributed.Client(cluster, set_as_default=False)
    with ThreadPoolExecutor() as aside, pytest.warns(pg.PygeeselWarning, match="no workers"):
        running = aside.submit(toy_study, reps=1, executor=client)
        while len(cluster.scheduler.tasks) < 2 and not running.done():
            time.sleep(0.005)
        client.close()
        with pytest.raises(pg.FitError, match="lost its workers"):
            running.result(timeout=60)
    with pytest.raises(pg.DataError, match="client is closed"):
        toy_study(executor=client)


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler_is_named_and_nothing_is_written(monkeypatch, tmp_path, listening):
    monkeypatch.setattr(scheduler, "CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listening:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(pg.DataError, match=f"Cannot reach a Dask scheduler at '{address}'"):
            toy_study(executor=address, checkpoint=tmp_path / "study.json")
    assert not list(tmp_path.iterdir())
