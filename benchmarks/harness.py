"""Time calls in turn, check their results, and define a row of the table of figures."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

# Most transforms are timed at each of these orders, and the worst counts.
ORDERS = (0.3, 0.77, 1.4)


@dataclass(frozen=True)
class Row:
    """A row is one figure: what was done, what was measured, the value, and any bounds that are its goal."""

    work: str
    measure: str
    value: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        """Tell whether the value is within its goal. No negative value is."""
        return (self.at_most is None or self.value <= self.at_most) and self.value >= (self.at_least or 0)

    def __str__(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        goal = ", ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound)
        value = f"{self.value:.3g}" if self.value < 1000 else f"{self.value:,.0f}"
        if not self.met:
            goal += " (missed)"
        return f"| {self.work} | {self.measure} | {value} | {goal} |"


def seconds(call: Callable[[], Any]) -> float:
    """Return the wall-clock time of one call."""
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def median_times(calls: Mapping[Any, Callable[[], Any]], rounds: int = 9, warm: bool = True) -> dict[Any, float]:
    """Return the median seconds of each call, under its key. With `warm`, each is first called once, untimed.

    The calls take turns, so that a slow spell of the machine hits all alike.
    """
    if warm:
        for call in calls.values():
            call()
    times: dict[Any, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: statistics.median(repeats) for name, repeats in times.items()}


def fft_library(name: str) -> AbstractContextManager[Any]:
    """Return a context in which this process and its children use that FFT: "numba" (our kernels) or "scipy"."""
    return mock.patch.dict(os.environ, FRFT_DASK_FFT=name)


def require_close(got: Any, expected: Any, tolerance: float = 1e-5) -> None:
    """End the benchmark unless the relative error of `got` is under `tolerance`. A fast wrong answer is no result."""
    error = np.linalg.norm(np.ravel(np.asarray(got) - expected)) / np.linalg.norm(np.ravel(expected))
    if not error < tolerance:
        raise SystemExit(f"A result is wrong by {error:.1e}, where {tolerance:.0e} is allowed.")
