"""Find out what this machine offers this process: cores, memory and a folder for caches."""

import contextlib
import math
import os
import socket
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import psutil

PROC = Path("/proc/self")
_MIB = 1 << 20  # Slurm's unit of memory.


def _words(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text().split()
    return []


def _lines(name: str) -> list[str]:
    with contextlib.suppress(OSError):
        return (PROC / name).read_text().splitlines()
    return []


@cache
def _cgroups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and of its ancestors, in version 1 or 2. Each may set a limit."""
    # A line is "id:controllers:path", and version 2 names no controllers.
    paths = {}
    for line in _lines("cgroup"):
        for name in line.split(":")[1].split(","):
            paths[name] = line.split(":", 2)[2]
    folders = []
    for line in _lines("mountinfo"):
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        if filesystem[:1] == ["cgroup"] and controller in filesystem[-1].split(","):
            path = paths.get(controller)
        elif filesystem[:1] == ["cgroup2"]:
            path = paths.get("")
        else:
            continue
        if path:
            # A container sees only a part of the tree, from `root` down, but may be told its whole path.
            root, mount_point, cgroup = Path(mount[3]), Path(mount[4]), Path(path)
            below = cgroup.relative_to(root) if cgroup.is_relative_to(root) else Path()
            folders += [mount_point / folder for folder in (below, *below.parents)]
    return folders


def _positive(words: list[str]) -> list[int]:
    """Return the positive integers among `words`. That skips "max", -1 and 0, which all mean no limit."""
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _from_slurm(*names: str) -> list[int]:
    """Return a list with the value of the first of these Slurm variables that sets a limit, or an empty one."""
    return _positive([os.environ.get(f"SLURM_{name}", "") for name in names])[:1]


@cache
def _core_quotas() -> list[int]:
    quotas = []
    for folder in _cgroups("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        numbers = _positive(words)
        if len(numbers) == 2:
            quota, period = numbers
            quotas.append(math.ceil(quota / period))
    return quotas


def cores() -> int:
    """Return the number of cores that this process may use, by its affinity, its cgroups and its Slurm job."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([available, *_core_quotas(), *_from_slurm("CPUS_PER_TASK", "CPUS_ON_NODE")])


@cache
def _cgroup_memory() -> list[tuple[int, str]]:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    return [
        (size, str(folder))
        for folder in _cgroups("memory")
        for name in names
        for size in _positive(_words(folder / name))
    ]


def _memory_limit() -> tuple[int, str]:
    """Return the tightest limit on memory in bytes, and the name of what sets it, which is empty for the machine."""
    from_cores = []
    for size in _from_slurm("MEM_PER_CPU"):
        from_cores += [size * count for count in _from_slurm("CPUS_ON_NODE") or [cores()]]
    slurm_sizes = _from_slurm("MEM_PER_NODE") or from_cores
    slurm = [(size * _MIB, f"job {os.environ.get('SLURM_JOB_ID')}") for size in slurm_sizes]
    return min([(psutil.virtual_memory().total, ""), *_cgroup_memory(), *slurm])


def memory() -> int:
    """Return the bytes that this process may use: the machine's, or its container's or Slurm job's if fewer."""
    return _memory_limit()[0]


def allotment() -> tuple[str, int]:
    """Return a name that is the same for all processes that share this one's memory limit, and that limit in bytes."""
    size, setter = _memory_limit()
    return f"{socket.gethostname()} {setter}", size


_chosen_cache: ContextVar[str | None] = ContextVar("cache", default=None)


@contextlib.contextmanager
def caching_in(folder: str | None) -> Iterator[None]:
    """Use `folder` as the cache folder within this context, if it is a local path."""
    token = _chosen_cache.set(folder if folder and "://" not in folder else None)
    try:
        yield
    finally:
        _chosen_cache.reset(token)


def cache_folder() -> Path:
    """Return the folder for caches: that of `caching_in`, else FRFT_DASK_CACHE, else one in the user's cache."""
    if chosen := _chosen_cache.get() or os.environ.get("FRFT_DASK_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "frft_dask"
