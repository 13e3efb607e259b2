"""Interleaved timing, and the rows of the results table."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

ORDERS = (0.3, 0.77, 1.4)


@dataclass(frozen=True)
class Row:
    work: str
    measure: str
    value: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and self.value >= (self.at_least or 0)

    def __str__(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        goal = ", ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound)
        value = f"{self.value:.3g}" if self.value < 1000 else f"{self.value:,.0f}"
        return f"| {self.work} | {self.measure} | {value} | {goal}{'' if self.met else ' (missed)'} |"


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def race(calls: Mapping[Any, Callable[[], Any]], rounds: int = 9, warm: bool = True) -> dict[Any, float]:
    """The median time of each call. They take turns, so that a slow spell of the machine hits all alike."""
    for call in calls.values() if warm else ():
        call()
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, map(statistics.median, zip(*times, strict=True)), strict=True))


def fft_library(name: str) -> AbstractContextManager[Any]:
    return mock.patch.dict(os.environ, FRFT_DASK_FFT=name)


def require_close(got: Any, expected: Any, tolerance: float = 1e-5) -> None:
    """A fast wrong answer is no result."""
    miss = np.linalg.norm(np.ravel(np.asarray(got) - expected)) / np.linalg.norm(np.ravel(expected))
    if not miss < tolerance:
        raise SystemExit(f"A result is wrong by {miss:.1e}, where {tolerance:.0e} is allowed.")
