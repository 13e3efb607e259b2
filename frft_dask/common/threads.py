"""Share the work of one call among threads."""

import contextvars
import operator
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from frft_dask.common import machine, stopping
from frft_dask.common.errors import InputError

# Below its buffer's size, NumPy copies the rows of a product into it, which here only costs time.
_UFUNC_BUFFER = 256

T = TypeVar("T")


def thread_count(workers: int | None) -> int:
    """Return the number of threads that `workers` asks for. As in SciPy, -1 means every core."""
    if workers is None:
        return 1
    try:
        count = operator.index(workers)
    except TypeError:
        count = 0
    if count < 0:
        count += machine.cores() + 1
    if count < 1:
        raise InputError(f"workers is {workers!r}. Give a whole number of threads, or -1 for every core.")
    return count


def share(work: Callable[[T], None], items: Sequence[T], threads: int) -> None:
    """Do `work` for each item, on up to `threads` threads. NaN in the data raises no warning."""

    def work_through(part: Sequence[T]) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            np.setbufsize(_UFUNC_BUFFER)  # The context puts it back.
            for item in part:
                stopping.check()
                work(item)

    threads = min(threads, len(items))
    if threads <= 1:
        work_through(items)
        return
    step = -(-len(items) // threads)
    abandoned = threading.Event()
    with ThreadPoolExecutor(threads) as pool, stopping.checking_with(stopping.stop_when_set(abandoned)):
        try:
            parts = (items[start : start + step] for start in range(0, len(items), step))
            futures = [pool.submit(contextvars.copy_context().run, work_through, part) for part in parts]
            for future in futures:
                future.result()
        finally:
            abandoned.set()
