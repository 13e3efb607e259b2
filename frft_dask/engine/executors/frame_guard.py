"""Keep Dask's profilers from deadlocking a process on Python 3.11.

They call `sys._current_frames`, which holds the lock on the list of threads. Before Python 3.12, a garbage collection
can start within that call, and freeing any `threading.local` takes the same lock (CPython's bug 106883).
"""

import gc
import sys
import threading
from functools import cache
from types import FrameType


@cache
def install() -> None:
    """Make `sys._current_frames` run with garbage collection switched off.

    This holds for the whole process, since the profilers of a worker that someone else started are not ours to switch
    off.
    """
    if sys.version_info >= (3, 12):
        return
    unguarded = sys._current_frames
    lock = threading.RLock()

    def current_frames() -> dict[int, FrameType]:
        # Without the lock, one profiler could switch collection back on under the other.
        with lock:
            was_on = gc.isenabled()
            gc.disable()
            try:
                return unguarded()
            finally:
                if was_on:
                    gc.enable()

    sys._current_frames = current_frames
