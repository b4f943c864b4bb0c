"""Clusters that were brought together, against those that are found in memory."""

import gc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pygeesel as pg
from pygeesel.formula import build_design
from pygeesel.formula.partitioned import bring_together, build_partitioned, clusters, in_order
from pygeesel.marginal.grouping import group_rows
from pygeesel.marginal.partition_grouping import group_partitions
from tests.partitioned.frames import cut_at, outcome, patients

FORMULA = "y ~ gaps + g + f + flag + short + is.na(count) + is.na(h) + day"


def listed(grouping, places):
    """Each cluster's places in the order of its visits, with those visits."""
    rows, found = grouping.sorted(places), grouping.clusters
    pairs = list(zip(rows.tolist(), found.positions.tolist(), strict=True))
    return [pairs[a:b] for a, b in zip(found.starts, found.starts[1:], strict=False)]


def assert_same_clusters(data, frame, extras, id_runs=False, spacing="rank", client=None):
    whole = build_design(FORMULA, data, extras=extras)
    design = build_partitioned(FORMULA, frame, extras=extras, client=client)
    theirs, expected = outcome(group_rows, whole, id_runs, spacing, False)
    ours, given = outcome(group_partitions, design, id_runs, spacing)
    assert given == expected
    if isinstance(theirs, Exception):
        assert str(ours) == str(theirs)
        return None
    parts = [p for p in ours.parts.gather(lambda part: part) if p.grouping]
    found = [cluster for part in parts for cluster in listed(part.grouping, part.places)]
    assert sorted(found) == sorted(listed(theirs, whole.rows))
    wanted = theirs.clusters
    assert (ours.count, ours.largest) == (wanted.count, wanted.largest)
    assert {part.grouping.clusters.n_visits for part in parts} == {wanted.n_visits}
    assert_array_equal(ours.times, wanted.times)
    x = in_order(ours.parts, lambda part: np.asarray(part.design.x), 1, "x", "")
    assert_array_equal(x, whole.x)
    return ours


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 25), st.integers(1, 12)), min_size=1, max_size=20),
    st.sampled_from(["as drawn", "sorted", "falling"]),
    st.lists(st.integers(0, 60), max_size=6),
    st.sampled_from(["id", "word", "level", ["centre", "id"], "id / 2"]),
    st.sampled_from([None, "time", "visit", "date"]),
    st.booleans(),
)
def test_any_partitioning_gives_the_clusters_of_the_whole(runs, order, cuts, id, waves, id_runs):
    ids = np.resize(np.repeat(*zip(*runs, strict=True)), 60)
    ids = {"as drawn": ids, "sorted": np.sort(ids), "falling": -np.sort(-ids)}[order]
    time = np.random.default_rng(len(runs)).permutation(60) * 2
    data = patients().assign(id=ids, word=[f"p{i}" for i in ids], centre=ids % 2, time=time)
    data["level"], data["visit"] = pd.Categorical(ids), pd.Categorical(time, np.arange(120)[::-1])
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(time, "D")
    spacing = "any" if waves else "rank"
    assert_same_clusters(data, cut_at(data, cuts), {"id": id, "waves": waves}, id_runs, spacing)


@pytest.mark.parametrize(
    ("ids", "cuts", "moved", "passes"),
    [
        (np.arange(60) // 4, [12, 28], "nothing", 2),
        (np.arange(60) // 4, [9, 10, 10, 30], "edges", 2),
        (np.arange(60) // 4 * 7 % 15, [9, 30], "edges", 3),
        (np.arange(60) % 15, [9, 30], "shuffle", 4),
    ],
)
def test_rows_move_only_as_far_as_they_must(ids, cuts, moved, passes):
    data = patients().assign(id=ids)
    design = build_partitioned("y ~ x", cut_at(data, cuts), extras={"id": "factor(id)"})
    together = bring_together(design)
    assert (together.moved, together.count, design.traffic.passes) == (moved, 15, passes)


def test_one_stray_row_is_found_and_its_files_go_with_the_fit(monkeypatch, own_temporary_folder):
    monkeypatch.setattr(clusters, "_WITNESSES", 0)
    data = patients().assign(id=np.r_[np.arange(59) // 4, 2])
    grouped = assert_same_clusters(data, cut_at(data, [20, 40]), {"id": "id"})
    assert grouped.moved == "shuffle"
    gc.collect()
    assert len(list(own_temporary_folder.iterdir())) == 1
    del grouped
    gc.collect()
    assert not list(own_temporary_folder.iterdir())


@pytest.mark.parametrize("ids", [np.arange(60) > 2, np.arange(60) % 7 > 0], ids=["sorted", "not"])
def test_a_cluster_too_large_for_a_worker_is_named(monkeypatch, ids):
    data = patients().assign(id=ids * 7)
    design = build_partitioned("y ~ x", cut_at(data, [20, 40]), extras={"id": "id"})
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "1e-6")
    with pytest.raises(pg.DataError, match=r"The cluster id = 7 has 5\d rows or more"):
        bring_together(design)
