"""Choose what runs a formula: the compiled kernels, or SciPy where the work is too small to repay loading them."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

from frft_dask.common.dtypes import DType
from frft_dask.common.errors import InputError
from frft_dask.transforms.fft import with_scipy
from frft_dask.transforms.fft.formula import Formula, Lengths

KERNELS, SCIPY = "numba", "scipy"
# The least work for the kernels, in samples times transforms. SciPy does this much in 2 ms. The choice never depends on
# what has been loaded already, so that a call always rounds the same way.
_LEAST_WORK = 1 << 17


_decided: ContextVar[str | None] = ContextVar("backend", default=None)


@cache
def numba_works() -> bool:
    """Tell whether Numba can be loaded and compiles. Log a warning, once, if it cannot be loaded."""
    try:
        from frft_dask.kernels.processor import CONFIG
    except ImportError as error:
        # Numba refuses a NumPy that is newer than it knows.
        logging.getLogger("frft_dask").warning(
            "Numba cannot be loaded (%s), so SciPy's slower FFT is used. Try: pip install --upgrade numba", error
        )
        return False
    return not CONFIG.DISABLE_JIT


def name_for(work: int) -> str:
    """Return the backend for so much `work`, in samples times transforms. FRFT_DASK_FFT overrides the choice."""
    asked = os.environ.get("FRFT_DASK_FFT", "").lower()
    if asked not in ("", KERNELS, SCIPY):
        raise InputError(f"FRFT_DASK_FFT is '{asked}'. Set it to {KERNELS} or {SCIPY}, or unset it.")
    least_work = 1 if asked == KERNELS else _LEAST_WORK
    if asked == SCIPY or work < least_work:
        return SCIPY
    return KERNELS if numba_works() else SCIPY


@contextmanager
def for_work(work: int) -> Iterator[None]:
    """Make all calls within this context, whatever their size, use the backend that suits the whole of `work`."""
    token = _decided.set(_decided.get() or name_for(work))
    try:
        yield
    finally:
        _decided.reset(token)


def uses_kernels(work: int) -> bool:
    """Tell whether so much work, or the larger work of which it is a part, runs on the kernels."""
    return (_decided.get() or name_for(work)) == KERNELS


def choice_settings() -> tuple[str | None, ...]:
    """Return all that decides the backend beside the size of the work, as a key for a cache."""
    return _decided.get(), os.environ.get("FRFT_DASK_FFT")


def is_decided() -> bool:
    """Tell whether this call is a part of some larger work, for which `for_work` has chosen the backend."""
    return _decided.get() is not None


class Route(NamedTuple):
    """A route says how a batch goes through its FFTs. A plan is made for one route, length and set of orders."""

    backend: str
    dtype: DType
    lengths: Lengths

    @classmethod
    def for_batch(cls, n: int, count: int, dtype: DType) -> "Route":
        """Return the route for `count` signals of length `n`."""
        if not uses_kernels(n * count):
            return cls(SCIPY, dtype, with_scipy.LENGTHS)
        from frft_dask.transforms.fft import with_kernels

        return cls(KERNELS, dtype, with_kernels.lengths_for(n, count, dtype))

    def plan(self, results: Sequence[Formula]) -> Any:
        """Return the `ScipyPlan` or the `KernelPlan` that computes these formulas."""
        if self.backend == SCIPY:
            return with_scipy.ScipyPlan(results)
        from frft_dask.transforms.fft import with_kernels

        return with_kernels.KernelPlan(results)
