"""Lets long work end early, at Ctrl-C or when its job is cancelled.

Whoever starts the work says, with `heeding`, what to ask. The work calls `check` now and then. Compiled code cannot,
and Python sees no Ctrl-C while that runs, so it goes through `interruptibly`.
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

_questions: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("stopping", default=())


class AbandonedError(Exception):
    """Nobody waits for this work any more."""


@contextlib.contextmanager
def heeding(question: Callable[[], None]) -> Iterator[None]:
    """Within this, `check` also calls `question`, which raises if the work should end."""
    token = _questions.set((*_questions.get(), question))
    try:
        yield
    finally:
        _questions.reset(token)


def unless(abandoned: threading.Event) -> Callable[[], None]:
    """A question for `heeding`."""

    def question() -> None:
        if abandoned.is_set():
            raise AbandonedError

    return question


def check() -> None:
    for question in _questions.get():
        question()
    # A script that Ctrl-C has ended waits for Dask's threads before it exits. A prompt has `ps1`, and lives on.
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1"):
        raise AbandonedError


@cache
def _helpers(process: int) -> Executor:
    """By process, because a fork has none of its parent's threads. A thread is started only if none is idle."""
    return ThreadPoolExecutor(_MOST_CALLERS, "frft-dask-search")


def interruptibly(call: Callable[[Array], None]) -> None:
    """`call` runs in another thread, without the GIL. It must return soon after its flag of one byte is set."""
    check()
    flag = np.zeros(1, np.bool_)
    try:
        outcome = _helpers(os.getpid()).submit(call, flag)
    except RuntimeError:  # Python starts no thread once the main one has ended.
        call(flag)
        return
    try:
        while not wait([outcome], _POLL_SECONDS).done:
            check()
    finally:
        flag[0] = True
    outcome.result()
