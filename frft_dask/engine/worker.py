"""The entry points that a Dask worker calls."""

import pickle
from functools import cache, lru_cache
from typing import Any

from threadpoolctl import threadpool_limits

from frft_dask.errors import RunError


def check_version(expected: str) -> None:
    import frft_dask

    if frft_dask.__version__ != expected:
        raise RunError(
            f"A worker has frft-dask {frft_dask.__version__}, and the job was made with {expected}. "
            "Install the same version everywhere."
        )


@cache
def _one_blas_thread() -> None:
    threadpool_limits(1)


@lru_cache(maxsize=8)
def _unpack(task: bytes) -> Any:
    return pickle.loads(task)


def call(version: str, task: bytes, argument: Any) -> Any:
    """The task stays pickled until it is known that this worker's classes are the same."""
    check_version(version)
    unpacked = _unpack(task)
    _one_blas_thread()
    return unpacked(argument)
