"""Check the cores and memory that are read from made-up cgroups, as Slurm and container engines lay them out."""

import os
from types import SimpleNamespace

import psutil
import pytest

from frft_dask.common import machine

GIB = 1 << 30


@pytest.fixture(autouse=True)
def _large_host(tmp_path, monkeypatch):
    def forget():
        for cached in (machine._cgroups, machine._core_quotas, machine._cgroup_memory):
            cached.cache_clear()

    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=512 * GIB))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    forget()
    yield
    forget()


def lay_out(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n".replace("@", str(folder)))


SECOND_VERSION = "30 24 0:26 / @/tree rw,nosuid shared:4 - cgroup2 cgroup2 rw"
FIRST_VERSION = (
    "31 24 0:27 {0} @/cpu rw - cgroup cgroup rw,cpu,cpuacct\n32 24 0:28 {0} @/memory rw - cgroup cgroup rw,memory"
)
TREES = {
    "none": ({}, 64, 512),
    "a Slurm step within its job": (
        {
            "cgroup": "0::/slurm/job_7/step_0",
            "mountinfo": SECOND_VERSION,
            "tree/slurm/memory.max": 500 * GIB,
            "tree/slurm/job_7/memory.max": 8 * GIB,
            "tree/slurm/job_7/step_0/memory.max": "max",
            "tree/slurm/job_7/step_0/cpu.max": "max 100000",
            "tree/slurm/job_8/memory.max": GIB,
        },
        64,
        8,
    ),
    "a container": (
        {"cgroup": "0::/", "mountinfo": SECOND_VERSION, "tree/memory.max": 4 * GIB, "tree/cpu.max": "250000 100000"},
        3,
        4,
    ),
    "a container that is told its path on the host": (
        {
            "cgroup": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
            "mountinfo": FIRST_VERSION.format("/docker/abc"),
            "memory/memory.limit_in_bytes": 2 * GIB,
            "cpu/cpu.cfs_quota_us": 50_000,
            "cpu/cpu.cfs_period_us": 100_000,
        },
        1,
        2,
    ),
    "nested, in version 1": (
        {
            "cgroup": "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/",
            "mountinfo": FIRST_VERSION.format("/"),
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": 16 * GIB,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100_000,
        },
        64,
        16,
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_cgroups(tmp_path, name):
    files, cores, memory = TREES[name]
    lay_out(tmp_path, files)
    assert (machine.cores(), machine.memory()) == (cores, memory * GIB)


@pytest.mark.parametrize(
    ("variables", "cores", "memory"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_CPU": 2048}, 4, 16),
        ({"CPUS_ON_NODE": 8, "MEM_PER_NODE": 3072}, 8, 3),
        ({"MEM_PER_NODE": 0}, 64, 512),
    ],
)
def test_slurm_without_cgroups(monkeypatch, variables, cores, memory):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (machine.cores(), machine.memory()) == (cores, memory * GIB)
