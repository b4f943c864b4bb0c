"""Passes on Dask's local scheduler, and on two worker processes on loopback."""

import _thread
import io
import sys
import threading
import time
from functools import partial

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from pygeesel.formula.partitioned import build_partitioned
from pygeesel.runtime import graphs, run_chunks
from pygeesel.runtime.dask_frames import open_frame
from pygeesel.runtime.partitions import Partitions, Source
from tests.partitioned.frames import assert_same_design, patients
from tests.partitioned.test_clusters import assert_same_clusters
from tests.partitioned.workers import die_at, two_workers, wait_until
from tests.studies.test_dask import cluster  # noqa: F401


def numbers(count, client=None):
    sources = tuple(Source(f"partition {i}", i, partial(int, i)) for i in range(count))
    return Partitions(sources, client=client)


def written(folder, data, count=6):
    for i, rows in enumerate(np.array_split(np.arange(len(data)), count)):
        data.iloc[rows].to_parquet(folder / f"part.{i}.parquet", compression=None)
    return folder


def test_results_come_in_order_and_the_traffic_is_counted():
    parts = numbers(100)
    assert parts.gather(str) == [str(i) for i in range(100)]
    assert parts.total(lambda i: np.ones(1000) if i % 2 else None)[0] == 50
    assert parts.traffic.passes == 2
    assert 400_000 < parts.traffic.bytes_back < 420_000


def test_kernels_stay_on_the_thread_of_their_task():
    def threads(_):
        seen = set()
        run_chunks(lambda _: (time.sleep(0.002), seen.add(threading.get_ident())), 8)
        return len(seen)

    assert numbers(3).gather(threads) == [1, 1, 1]


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_leaves_the_other_partitions_unread():
    begun = []

    def work(i):
        begun.append(i)
        if len(begun) == 3:
            _thread.interrupt_main()
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        numbers(500).total(work)
    time.sleep(0.1)
    assert len(begun) < 10 + 2 * pg.get_threads()


def test_a_long_pass_shows_progress_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(graphs, "_QUIET_SECONDS", 0.05)
    numbers(1).total(lambda _: time.sleep(0.15), title="sums")
    assert "Pass 1 (sums): 100%" in sys.stderr.getvalue()


@pytest.mark.parametrize("filesystem", ["fsspec", "arrow"])
def test_parquet_files_are_neither_fused_nor_read_beyond_the_columns_used(tmp_path, filesystem):
    data = patients().assign(note="unreadable " * 9)
    for path in written(tmp_path, data).iterdir():
        stored = bytearray(path.read_bytes())
        at = stored.index(b"unreadable")
        stored[at - 16 : at] = b"\xff" * 16
        path.write_bytes(stored)
    frame = dd.read_parquet(tmp_path, filesystem=filesystem)
    assert sorted(open_frame(frame, ["x"]).gather(len)) == [10] * 6
    with pytest.raises(pg.DataError, match=r"Cannot read the file .*part\.\d\.parquet"):
        build_partitioned("y ~ note", frame)
    if filesystem == "fsspec":
        assert_same_design("y ~ g + f + o + count + day", data, frame)
        kept = frame[frame.x > -1].assign(w=frame.z * 2).repartition(npartitions=2)
        assert_same_design("y ~ w + h", data[data.x > -1].assign(w=data.z * 2), kept)


@pytest.mark.parametrize("filesystem", ["fsspec", "arrow"])
def test_columns_of_parquet_are_not_copied_unless_the_user_may_write_to_them(tmp_path, filesystem):
    def overwritten(part):
        part.iloc[0, 0] = 9.0
        return part

    data = patients()[["x", "z", "heap"]].reset_index(drop=True)
    frame = dd.read_parquet(written(tmp_path, data, 2), filesystem=filesystem)
    data.to_parquet(tmp_path / "later.parquet")
    parts = open_frame(frame, ["heap", "x"]).gather(lambda part: part)
    assert [len(part) for part in parts] == [30, 30]
    if int(pd.__version__.partition(".")[0]) >= 3:  # Before, choosing columns always copied them.
        assert not any(block.values.flags.writeable for block in parts[0]._mgr.blocks)
    changed = frame.map_partitions(overwritten, meta=frame._meta)
    assert open_frame(changed, ["x"]).gather(lambda part: part.x.iloc[0]) == [9, 9]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d, path: path.write_bytes(path.read_bytes()[:-30]), r"read the file .*part\.3\."),
        (lambda d, path: d.drop(columns="x").to_parquet(path), r"3\.parquet lacks the column 'x'"),
        (lambda d, path: d.assign(x="1").to_parquet(path), r"3\.parquet has 'x' as text"),
        (lambda d, path: d.assign(x=np.inf).to_parquet(path), r"3\.parquet\): x is infinite"),
    ],
)
def test_a_bad_file_is_named(tmp_path, spoil, message):
    spoil(data := patients(), written(tmp_path, data) / "part.3.parquet")
    with pytest.raises(pg.DataError, match=message):
        build_partitioned("y ~ x", dd.read_parquet(tmp_path))


def test_columns_may_come_from_the_names_of_folders(tmp_path):
    patients()[["y", "x", "k"]].to_parquet(tmp_path, partition_cols=["k"])
    frame = dd.read_parquet(tmp_path)
    assert_same_design("y ~ x + k", frame.compute(), frame)


def test_a_missing_value_in_the_name_of_a_folder_is_explained(tmp_path):
    import pyarrow as pa

    data = patients()[["y", "x"]].assign(k=["a", "b", None] * 20)
    data.to_parquet(tmp_path, partition_cols=["k"])
    with pytest.raises(pg.DataError, match="missing value in a folder's name"):
        build_partitioned("y ~ x + k", dd.read_parquet(tmp_path))
    advised = {"partitioning": {"flavor": "hive", "schema": pa.schema({"k": pa.string()})}}
    ours = pg.glm("y ~ x + k", data=dd.read_parquet(tmp_path, dataset=advised))
    assert ours.deviance == pytest.approx(pg.glm("y ~ x + k", data=data).deviance)


@pytest.fixture
def workers(cluster, own_temporary_folder):  # noqa: F811
    with two_workers(cluster, own_temporary_folder) as started:
        yield started


def test_a_cluster_gives_the_same_although_a_worker_is_killed(cluster, workers, tmp_path):  # noqa: F811
    def work(part):  # Defined here, so that the workers need not import this module.
        return np.asarray(part.design.x).sum(axis=0)

    data = patients().assign(scattered=np.arange(60) % 15, apart=np.arange(60) // 4 * 7 % 15)
    (marks := tmp_path / "marks").mkdir(), (files := tmp_path / "files").mkdir()
    frame = dd.read_parquet(written(files, data, 9))
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        assert_same_design("y ~ g + poly(x, 2) + ns(z, 3)", data, frame.persist(), 1e-12)
        edges = assert_same_clusters(data, frame, {"id": "apart"})
        moved = assert_same_clusters(data, frame, {"id": "scattered"}, client=client)
        assert (edges.moved, moved.moved) == ("edges", "shuffle")
        with pytest.raises(pg.DataError, match=r"parquet\): log\(heap\) is infinite"):
            build_partitioned("y ~ log(heap)", frame)

        before = [each.parts.total(work) for each in (moved, edges)]
        assert (moved.parts.map(partial(die_at, 2, marks)).total(work) == before[0]).all()
        assert (edges.parts.total(work) == before[1]).all()
        wait_until(lambda: len(client.nthreads()) == 1)

        def pause(_):
            (marks / "paused").touch()
            time.sleep(0.2)

        def interrupt(_):
            """A real signal could land in a finalizer, which would swallow it."""
            wait_until((marks / "paused").exists)
            raise KeyboardInterrupt

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(graphs, "_has_finished", interrupt)
            with pytest.raises(KeyboardInterrupt):
                numbers(300).total(pause)
        assert numbers(2).gather(str) == ["0", "1"]
        states = [task.state for task in list(cluster.scheduler.tasks.values())]
        assert states.count("queued") + states.count("processing") < 5
    with pytest.raises(pg.DataError, match="client is closed"):
        moved.parts.total(work)


def test_values_can_be_had_lazily_as_a_dask_series():
    lazy = numbers(3).kept().map(lambda i: pd.Series([i, i])).to_dask(pd.Series([], dtype=int))
    assert lazy.compute().tolist() == [0, 0, 1, 1, 2, 2]
