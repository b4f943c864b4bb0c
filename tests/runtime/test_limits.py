"""Memory and thread limits, on control groups laid out in folders as the kernel lays them out."""

import math
import os
import sys
from types import SimpleNamespace

import psutil
import pytest

import pygeesel as pg
from pygeesel.runtime import available_memory, cgroups, require_memory, threads

MB = 10**6
NO_LIMIT_V1 = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out the process's groups, mounts of (branch, folder, kind, options), and their files."""
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.delenv("PYGEESEL_NUM_THREADS", raising=False)
    monkeypatch.delenv("PYGEESEL_MEMORY_GB", raising=False)

    def lay_out(groups, mounts, files):
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for branch, folder, kind, options in mounts:
            place = (tmp_path / folder).as_posix().replace(" ", r"\040")
            lines.append(f"30 22 0:26 {branch} {place} rw shared:4 - {kind} cgroup {options}")
        for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        threads._core_quota.cache_clear()

    yield lay_out
    threads._core_quota.cache_clear()


def test_version_2_takes_the_tightest_group_above_the_process(machine):
    machine(
        "0::/slurm/job:7/step",
        [("/", "all groups", "cgroup2", "rw,nsdelegate")],
        {
            "all groups/slurm/memory.max": 900 * MB,
            "all groups/slurm/memory.current": 850 * MB,
            "all groups/slurm/memory.stat": f"active_file {20 * MB}\ninactive_file {30 * MB}",
            "all groups/slurm/cpu.max": "800000 100000",
            "all groups/slurm/job:7/memory.max": 400 * MB,
            "all groups/slurm/job:7/memory.current": 200 * MB,
            "all groups/slurm/job:7/cpu.max": "125000 50000",
            "all groups/slurm/job:7/step/memory.max": "max",
            "all groups/slurm/job:7/step/cpu.max": "max 100000",
            "all groups/slurm/other/memory.max": MB,
            "all groups/slurm/other/cpu.max": "1000 100000",
        },
    )
    assert (available_memory(), cgroups.core_quota()) == (100 * MB, 2.5)


def test_version_1_follows_a_tree_for_each_resource(machine):
    machine(
        "5:cpuset:/pinned\n4:memory:/user/job\n2:cpu,cpuacct:/batch/job\n0::/",
        [
            ("/", "memory", "cgroup", "rw,memory"),
            ("/", "cpuset", "cgroup", "rw,cpuset"),
            ("/", "cpu,cpuacct", "cgroup", "rw,cpu,cpuacct"),
            ("/", "unified", "cgroup2", "rw"),
        ],
        {
            "memory/memory.limit_in_bytes": NO_LIMIT_V1,
            "memory/user/memory.limit_in_bytes": 300 * MB,
            "memory/user/memory.usage_in_bytes": 250 * MB,
            "memory/user/memory.stat": f"inactive_file 0\ntotal_inactive_file {70 * MB}",
            "memory/user/job/memory.limit_in_bytes": NO_LIMIT_V1,
            "cpu,cpuacct/batch/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/batch/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/batch/job/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/batch/job/cpu.cfs_period_us": 100000,
        },
    )
    assert (available_memory(), cgroups.core_quota()) == (120 * MB, 3)


def test_a_container_that_mounts_only_its_branch_learns_of_a_limit_above_it(machine):
    machine(
        "4:memory:/pods/one/app",
        [("/pods/one", "memory", "cgroup", "ro,memory"), ("/pods/two", "two", "cgroup", "memory")],
        {
            "memory/app/memory.limit_in_bytes": NO_LIMIT_V1,
            "memory/app/memory.usage_in_bytes": 50 * MB,
            "memory/app/memory.stat": f"hierarchical_memory_limit {200 * MB}",
            "two/memory.limit_in_bytes": MB,
        },
    )
    assert available_memory() == 150 * MB


def test_a_group_that_hides_its_use_is_charged_with_that_of_the_process(machine):
    machine("0::/", [("/", "all", "cgroup2", "rw")], {"all/memory.max": 500})
    assert cgroups.memory_left(120) == 380
    assert available_memory() == 0


@pytest.mark.parametrize("groups", ["", "nonsense", "0::/", "0::/gone", "0::/../outside"])
def test_missing_or_unreadable_groups_set_no_limit(machine, groups):
    files = {"all/memory.max": "?", "all/cpu.max": "5 0", "outside/memory.max": 1}
    machine(groups, [("/", "all", "cgroup2", "rw")], files)
    assert cgroups.memory_left(0) == cgroups.core_quota() == math.inf


@pytest.mark.parametrize(("quota", "expected"), [(20, 1), (200, 2), (250, 3), (6400, 8)])
def test_the_default_threads_are_the_cores_or_the_quota_rounded_up(
    machine, monkeypatch, quota, expected
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    machine("0::/a/b", [("/", "all", "cgroup2", "rw")], {"all/a/cpu.max": f"{quota} 100"})
    assert pg.get_threads() == expected
    monkeypatch.setenv("PYGEESEL_NUM_THREADS", "12")
    assert pg.get_threads() == 12


def test_a_refusal_gives_the_sizes_and_an_override_that_works(machine, monkeypatch):
    files = {"all/memory.max": 100 * MB, "all/memory.current": 0}
    machine("0::/", [("/", "all", "cgroup2", "rw")], files)
    message = r"The matrix would need 8.0 GB.*100 MB is available. Use less\..*MEMORY_GB to inf"
    with pytest.raises(pg.DataError, match=message):
        require_memory(8e9, "the matrix", "Use less.")
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "inf")
    require_memory(8e9, "the matrix", "Use less.")
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "7.5")
    require_memory(7e9, "the matrix", "Use less.")
    with pytest.raises(pg.DataError, match=r"PYGEESEL_MEMORY_GB allows 7\.5 GB. Use less\.$"):
        require_memory(8e9, "the matrix", "Use less.")


def test_an_allocation_beyond_this_machine_is_refused():
    with pytest.raises(pg.DataError, match=r"would need 8,000,000\.0 GB"):
        require_memory(8e15, "the matrix", "Use less.")


@pytest.mark.parametrize("text", ["lots", "8GB", "0", "-1", "nan"])
def test_an_override_that_is_no_size_is_refused(monkeypatch, text):
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", text)
    with pytest.raises(pg.DataError, match="PYGEESEL_MEMORY_GB must be a positive number"):
        available_memory()


def test_a_busy_mac_offers_the_memory_that_it_can_compress(machine, monkeypatch):
    busy = SimpleNamespace(total=64_000 * MB, available=900 * MB, wired=4000 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: busy)
    expected = 60_000 * MB - psutil.Process().memory_info().rss
    assert available_memory() == pytest.approx(expected, abs=20 * MB)


@pytest.mark.skipif(sys.platform != "linux", reason="needs psutil's PROCFS_PATH")
def test_a_system_that_hides_its_memory_refuses_nothing(machine, monkeypatch, tmp_path):
    monkeypatch.setattr(psutil, "PROCFS_PATH", str(tmp_path))
    assert available_memory() == sys.maxsize
