"""What this machine offers this process: cores, memory and a folder for caches."""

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
    """The folders of this process's cgroup and of those around it, in version 1 or 2. Each may set a limit."""
    # A line is "id:controllers:path", and version 2 names no controllers.
    paths = {name: line.split(":", 2)[2] for line in _lines("cgroup") for name in line.split(":")[1].split(",")}
    found = []
    for line in _lines("mountinfo"):
        mount, _, kind = (part.split() for part in line.partition(" - "))
        is_first_version = kind[:1] == ["cgroup"] and controller in kind[-1].split(",")
        if (is_first_version or kind[:1] == ["cgroup2"]) and (path := paths.get(controller * is_first_version)):
            # A container sees only a part of the tree, from `root` down, but may be told its whole path.
            root, point, own = Path(mount[3]), Path(mount[4]), Path(path)
            below = own.relative_to(root) if own.is_relative_to(root) else Path()
            found += [point / folder for folder in (below, *below.parents)]
    return found


def _positive(words: list[str]) -> list[int]:
    """No limit is written as "max", -1 or 0."""
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _from_slurm(*names: str) -> list[int]:
    """The first of these that is set."""
    return _positive([os.environ.get(f"SLURM_{name}", "") for name in names])[:1]


@cache
def _core_quotas() -> list[int]:
    found = []
    for folder in _cgroups("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(pair := _positive(words)) == 2:
            found.append(math.ceil(pair[0] / pair[1]))
    return found


def cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([own, *_core_quotas(), *_from_slurm("CPUS_PER_TASK", "CPUS_ON_NODE")])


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
    """The tightest one, and who sets it."""
    per_core = [
        size * count for size in _from_slurm("MEM_PER_CPU") for count in _from_slurm("CPUS_ON_NODE") or [cores()]
    ]
    slurm = [(size * _MIB, f"job {os.environ.get('SLURM_JOB_ID')}") for size in _from_slurm("MEM_PER_NODE") or per_core]
    return min([(psutil.virtual_memory().total, ""), *_cgroup_memory(), *slurm])


def memory() -> int:
    """The bytes that this process may use: the machine's, or those of its container or its Slurm job if fewer."""
    return _memory_limit()[0]


def allotment() -> tuple[str, int]:
    """`memory`, after a name that is the same for the processes that share it."""
    size, setter = _memory_limit()
    return f"{socket.gethostname()} {setter}", size


_chosen_cache: ContextVar[str | None] = ContextVar("cache", default=None)


@contextlib.contextmanager
def caching_in(folder: str | None) -> Iterator[None]:
    """Within this, a local `folder` is the cache folder."""
    token = _chosen_cache.set(folder if folder and "://" not in folder else None)
    try:
        yield
    finally:
        _chosen_cache.reset(token)


def cache_folder() -> Path:
    if chosen := _chosen_cache.get() or os.environ.get("FRFT_DASK_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "frft_dask"
