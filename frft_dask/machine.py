"""What this machine offers: cores, memory and a folder for caches."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory() -> int:
    """The bytes that this process may use: the machine's, or its container's if fewer."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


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
