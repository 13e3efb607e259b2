"""Let long work end early, at Ctrl-C or when its job is cancelled.

Whoever starts the work registers a stop check, which is a function that raises if the work should end. The work calls
`check` now and then. Compiled code cannot, and Python sees no Ctrl-C while that runs, so it goes through
`interruptibly`.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache

import numpy as np

from frft_dask.common.dtypes import Array

_POLL_SECONDS = 0.1
_MOST_CALLERS = 4096  # As many as the setting `workers` may ask for.

_stop_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("stopping", default=())


class AbandonedError(Exception):
    """Nobody waits for this work any more."""


@contextlib.contextmanager
def checking_with(stop_check: Callable[[], None]) -> Iterator[None]:
    """Have `check` also call `stop_check` within this context. That raises if the work should end."""
    token = _stop_checks.set((*_stop_checks.get(), stop_check))
    try:
        yield
    finally:
        _stop_checks.reset(token)


def stop_when_set(abandoned: threading.Event) -> Callable[[], None]:
    """Return a stop check that raises AbandonedError once `abandoned` is set."""

    def stop_check() -> None:
        if abandoned.is_set():
            raise AbandonedError

    return stop_check


def check() -> None:
    """Raise if the current work should end."""
    for stop_check in _stop_checks.get():
        stop_check()
    # A script that Ctrl-C has ended waits for Dask's threads before it exits. A prompt has `ps1`, and lives on.
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1"):
        raise AbandonedError


@cache
def _thread_pool(process: int) -> Executor:
    """Return the pool for this process id: a fork has none of its parent's threads, so it needs its own.

    The pool starts a thread only if none is idle.
    """
    return ThreadPoolExecutor(_MOST_CALLERS, "frft-dask-search")


def interruptibly(call: Callable[[Array], None]) -> None:
    """Run `call(flag)` in another thread, and call `check` while waiting for it.

    `call` must release the GIL, and return soon after its flag, an array of one byte, is set.
    """
    check()
    flag = np.zeros(1, np.bool_)
    try:
        outcome = _thread_pool(os.getpid()).submit(call, flag)
    except RuntimeError:  # Python starts no thread once the main one has ended.
        call(flag)
        return
    try:
        while not wait([outcome], _POLL_SECONDS).done:
            check()
    finally:
        flag[0] = True
    outcome.result()
