"""The entry points that a Dask worker calls."""

import ctypes
import pickle
import platform
from functools import cache, lru_cache
from typing import Any

from threadpoolctl import threadpool_limits

from frft_dask.engine import frame_guard
from frft_dask.engine.tasks import finished
from frft_dask.errors import RunError

# M_MMAP_THRESHOLD and M_TRIM_THRESHOLD.
_MALLOC_OPTIONS = {-3: 16 << 20, -1: 64 << 20}


def check_version(expected: str) -> None:
    import frft_dask

    if frft_dask.__version__ != expected:
        raise RunError(
            f"A worker has frft-dask {frft_dask.__version__}, and the job was made with {expected}. "
            "Install the same version everywhere."
        )


@cache
def _prepare_process() -> None:
    frame_guard.install()
    threadpool_limits(1)
    # Dask's nanny sets MALLOC_TRIM_THRESHOLD_, after which glibc maps fresh pages for every temporary
    # array. That makes a chirp search three times as slow.
    if platform.libc_ver()[0] == "glibc":
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


@lru_cache(maxsize=8)
def _unpack(task: bytes) -> Any:
    return pickle.loads(task)


def call(version: str, task: bytes, argument: Any) -> Any:
    """The task stays pickled until it is known that this worker's classes are the same."""
    check_version(version)
    unpacked = _unpack(task)
    _prepare_process()
    return finished(unpacked(argument))
