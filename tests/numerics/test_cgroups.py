"""Limits of containers and batch jobs, read from made-up control groups."""

import math

from mpi4py import MPI

import pytest

from fem_pickle.numerics import cgroups
from fem_pickle.numerics.cores import threads, using_cores
from fem_pickle.numerics.machine import memory_per_rank

V2 = "30 1 0:2 / {0}/all rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "31 1 0:3 / {0}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 1 0:4 {top} {0}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 1 0:5 {top} {0}/memory rw - cgroup cgroup rw,memory\n"
)
UNLIMITED = "9223372036854771712"
# The groups of the process, the mounts, the top that they show, and their files.
LIMITED = {
    "a job above its task": (
        "0::/job/step/task",
        V2,
        "/",
        {
            "all/job/memory.max": "3000",
            "all/job/step/memory.max": "5000",
            "all/job/step/task/memory.max": "max",
            "all/job/cpu.max": "50000 100000",
            "all/job/step/task/cpu.max": "max 100000",
            "all/other/memory.max": "1",
        },
    ),
    "a container": ("0::/", V2, "/", {"all/memory.max": "3000", "all/cpu.max": "5 10"}),
    "outside the namespace": (
        "0::/../other",
        V2,
        "/",
        {"all/memory.max": "3000", "all/cpu.max": "5 10", "other/memory.max": "1"},
    ),
    "version 1 beside an empty version 2": (
        "4:memory:/job/task\n3:cpuset:/\n2:cpu,cpuacct:/slice\n0::/",
        V1 + V2,
        "/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/job/memory.limit_in_bytes": "3000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/slice/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/slice/cpu.cfs_period_us": "100000",
        },
    ),
    "version 1 in a container of a limited pod": (
        "4:memory:/pod/box\n2:cpu,cpuacct:/pod/box",
        V1,
        "/pod/box",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": "cache 1\nhierarchical_memory_limit 3000",
            "cpu,cpuacct/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("layout", LIMITED)
def test_the_tightest_limit_above_the_process_holds(tmp_path, monkeypatch, layout):
    groups, mounts, top, files = LIMITED[layout]
    root = tmp_path / "with space"
    mounts = mounts.format(str(root).replace(" ", r"\040"), top=top)
    for name, text in (files | {"cgroup": groups, "mountinfo": mounts}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_SELF", root)
    assert memory_per_rank(MPI.COMM_SELF) == 3000
    assert cgroups.core_limit() == 0.5
    with using_cores(MPI.COMM_SELF):
        assert threads() == 1


def test_a_system_without_control_groups_sets_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_SELF", tmp_path)
    assert cgroups.memory_limit() == cgroups.core_limit() == math.inf
