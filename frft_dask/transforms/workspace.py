"""Scratch tiles that a thread reuses, and the FFT that works on them in place."""

import importlib.util
import math
import os
import threading
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.fft

from frft_dask.errors import InputError
from frft_dask.transforms.grid import Array, DType

# What a thread keeps between calls.
KEPT_BYTES = 8 << 20
_ALIGNMENT = 64


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.kept: dict[tuple[object, ...], Workspace] = {}


_local = _PerThread()


@cache
def _has_fftw() -> bool:
    return importlib.util.find_spec("pyfftw") is not None


def backend() -> str:
    """'fftw' where pyFFTW is installed, else 'scipy'. FRFT_DASK_FFT overrides that."""
    chosen = os.environ.get("FRFT_DASK_FFT", "").lower()
    if chosen not in ("", "scipy", "fftw"):
        raise InputError(f"FRFT_DASK_FFT is '{chosen}'. Set it to scipy or fftw, or unset it.")
    if chosen == "fftw" and not _has_fftw():
        raise InputError("FRFT_DASK_FFT asks for FFTW. Install it with: pip install 'frft-dask[fftw]'")
    return chosen or ("fftw" if _has_fftw() else "scipy")


class Workspace:
    """Room for `rows` signals of `width` samples, and unscaled FFTs along them."""

    def __init__(self, rows: int, width: int, dtype: DType, fftw: bool) -> None:
        size = rows * width * dtype.itemsize
        raw = np.zeros(size + _ALIGNMENT, np.uint8)
        start = -raw.ctypes.data % _ALIGNMENT
        self._buffer = raw[start : start + size].view(dtype).reshape(rows, width)
        self._live = self._buffer
        self.nbytes = size
        self._plans: list[Callable[[], None]] = []
        if fftw:
            from frft_dask.transforms.fftw import plan

            self._plans = [plan(self._buffer, inverse) for inverse in (False, True)]

    def tile(self, batch: tuple[int, ...]) -> Array:
        """The scratch array, of shape ``(*batch, width)``, on which `fft` will act."""
        rows = math.prod(batch)
        self._live = self._buffer[:rows]
        if self._plans:
            # FFTW transforms the idle rows too; stale values there would grow without bound.
            self._buffer[rows:] = 0
        return self._live.reshape(*batch, -1)

    def fft(self, inverse: bool = False) -> None:
        if self._plans:
            self._plans[inverse]()
            return
        live = self._live
        if inverse:
            result = scipy.fft.ifft(live, norm="forward", overwrite_x=True, workers=1)
        else:
            result = scipy.fft.fft(live, overwrite_x=True, workers=1)
        # SciPy may work in place, and does today, but does not promise to.
        if result.base is not live.base and not np.may_share_memory(result, live):
            live[...] = result


class Scratch:
    """Hands a plan its workspaces, for tiles of up to `rows` signals, on the calling thread."""

    __slots__ = ("fftw", "rows")

    def __init__(self, rows: int, fftw: bool) -> None:
        self.rows = rows
        self.fftw = fftw

    def __call__(self, width: int, dtype: DType, slot: int = 0) -> Workspace:
        kept = _local.kept
        key = (self.rows, width, dtype, self.fftw, slot)
        if (space := kept.get(key)) is None:
            space = Workspace(self.rows, width, dtype, self.fftw)
            # The few newest stay whatever their size: one plan uses up to four at once.
            while (len(kept) > 3 and sum(old.nbytes for old in kept.values()) > KEPT_BYTES) or len(kept) > 64:
                del kept[next(iter(kept))]
            kept[key] = space
        return space


def release_large() -> None:
    """Free this thread's workspaces where very long signals have made them large."""
    kept = _local.kept
    if sum(space.nbytes for space in kept.values()) > 4 * KEPT_BYTES:
        kept.clear()
