"""Define the entry points that a Dask worker calls."""

import asyncio
import ctypes
import hashlib
import pickle
import pkgutil
import platform
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import zarr
from distributed import get_worker
from threadpoolctl import threadpool_limits

from frft_dask.common.errors import RunError
from frft_dask.engine.executors import activity, frame_guard
from frft_dask.engine.executors.compatibility import version_fault
from frft_dask.storage.files import Files
from frft_dask.storage.results.result_store import TASKS
from frft_dask.storage.store_objects import StoreObject, pickle_without_stores, unpickle_with_stores
from frft_dask.transforms.fft import backend

# Under this name, each of a worker's heartbeats tells the scheduler which units it is at.
METRIC = "frft_dask_units"
# The keys are glibc's M_MMAP_THRESHOLD and M_TRIM_THRESHOLD.
_MALLOC_OPTIONS = {-3: 16 << 20, -1: 64 << 20}
# The scheduler holds a copy for each of the thousands of tasks that wait.
_LARGEST_TRAVELLING_BYTES = 16 << 10


class _Parcel(NamedTuple):
    """A parcel stands for a large task that was left in the output.

    Its digest comes through the scheduler, so only that very pickle is loaded.
    """

    files: Files
    digest: str
    stores: list[StoreObject]  # These may hold credentials, and so are never written.

    def open(self) -> Any:
        """Read the task from the output, check its digest, and return it."""
        content = self.files.read(f"{TASKS}/{self.digest}") or b""
        if hashlib.sha256(content).hexdigest() != self.digest:
            self.files.guard.check_now()
            raise RunError(f"The job's description in {self.files.location} is missing or damaged. Run again.")
        return unpickle_with_stores(content, self.stores)


def pack(task: Any, files: Files) -> bytes:
    """Return a task's pickle.

    A large one is written to the output, and the pickle of a `_Parcel` is returned instead.
    """
    packed = pickle.dumps(task)
    if len(packed) <= _LARGEST_TRAVELLING_BYTES:
        return packed
    packed, stores = pickle_without_stores(task)
    parcel = _Parcel(files, hashlib.sha256(packed).hexdigest(), stores)
    files.write(f"{TASKS}/{parcel.digest}", packed)
    return pickle.dumps(parcel)


@lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Any:
    task = pickle.loads(packed)
    return task.open() if isinstance(task, _Parcel) else task


@cache
def _prepare_process() -> None:
    frame_guard.install()
    threadpool_limits(1)
    # Dask's nanny sets MALLOC_TRIM_THRESHOLD_, after which glibc maps fresh pages for every temporary
    # array. That makes a chirp search three times as slow.
    if platform.libc_ver()[0] == "glibc":
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def _units_of(worker: Any) -> list[tuple[str, int, float]]:
    """Return the phase, the number and the seconds so far of each unit that a Dask worker is working on."""
    return [
        (phase, active.unit, active.seconds)
        for phase, active in activity.under_way()
        if active.worker == worker.address
    ]


def call(version: str, task: bytes, share: bytes) -> bytes:
    """Run a pickled task on a pickled share of its arguments, and return the pickled results.

    The task stays pickled until it is known that this worker's classes are the same. This function's signature must
    stay as it is, so that a worker of any version gets as far as that check.
    """
    worker = get_worker()
    if fault := version_fault(version, pkgutil.resolve_name("frft_dask:__version__"), zarr.__version__):
        raise RunError(f"The worker {worker.address} {fault}")
    _prepare_process()
    if METRIC not in worker.metrics:
        # This makes a new dictionary, since a heartbeat may be iterating over the old one.
        worker.metrics = worker.metrics | {METRIC: _units_of}
    # The results go as one pickle, since Dask would look into each result of a list.
    return pickle.dumps(activity.perform(_unpack(task), pickle.loads(share), worker.address))


async def probe(look_at_the_input: Callable[[], Any], fft_work: int, steps: bytes, seconds: float) -> tuple[str, str]:
    """Return the name of this worker's FFT backend, and what keeps it from the job. One of the two is empty."""

    def look() -> tuple[str, str]:
        frame_guard.install()
        try:
            look_at_the_input()
        except Exception as error:
            return "", f"cannot see the store: {error}"
        try:
            for step in pickle.loads(steps):
                step.check_loadable()
        except RunError as error:
            return "", f"is not ready. {error}"
        return backend.name_for(fft_work), ""

    try:
        return await asyncio.wait_for(asyncio.to_thread(look), seconds)
    except TimeoutError:
        return "", f"cannot see the store: it got no answer within {seconds:g} s."
