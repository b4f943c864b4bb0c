"""A GEE on two worker processes on loopback, and passes that several fits share."""

import threading
from functools import partial

import dask.dataframe as dd
import distributed
import pytest

import pygeesel as pg
from pygeesel.inference.partitioned.convoy import together
from pygeesel.marginal.partitioned.passes import total
from tests.partitioned.gee_data import assert_close, visits
from tests.partitioned.test_passes import cluster, numbers, workers  # noqa: F401
from tests.partitioned.workers import die_at, wait_until


def test_the_answer_is_the_same_although_a_worker_is_killed(cluster, workers, tmp_path):  # noqa: F811
    data, options = visits(kept=0.9), {"formula": "ill ~ x + arm", "family": "binomial", "id": "id"}
    for number in range(4):
        data[number * 47 :][:47].to_parquet(tmp_path / f"{number}.parquet")
    frame, options["corstr"] = dd.read_parquet(tmp_path), "ar1"
    (tmp_path / "_reads").mkdir()
    # By the twentieth read, the workers hold the rows at the edges of the partitions.
    frame = frame.map_partitions(partial(die_at, 20, tmp_path / "_reads"), meta=frame._meta)
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        fit, whole = (pg.geeglm(data=each, **options) for each in (frame, data[: 4 * 47]))
        wait_until(lambda: len(client.nthreads()) == 1)
        assert str(fit.summary()) == str(whole.summary())
        assert fit.iterations == whole.iterations
        assert_close(fit.tidy(vcov="kc"), whole.tidy(vcov="kc"))


def test_works_share_passes_and_keep_their_own_errors():
    def work(rounds):
        return [total(parts, partial(pow, exp=power), "") for power in range(rounds)]

    def refuse(number):
        raise pg.FitError(f"Not {number}.")

    parts = numbers(4)
    *found, failed = together(
        [partial(work, 3), partial(work, 1), partial(total, parts, refuse, "")]
    )
    assert [result() for result in found] == [[4, 6, 14], [4]]
    assert parts.traffic.passes == 3
    with pytest.raises(pg.FitError, match="Not 0"):
        failed()


def test_an_interrupt_ends_every_work():
    def waiting():
        threads.append(threading.current_thread())
        total(numbers(2), int, "")

    def interrupted():
        raise KeyboardInterrupt

    threads = []
    with pytest.raises(KeyboardInterrupt):
        together([waiting, waiting, interrupted])
    for thread in threads:
        thread.join(10)
    assert [thread.is_alive() for thread in threads] == [False, False]
