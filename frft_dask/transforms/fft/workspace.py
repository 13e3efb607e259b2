"""Scratch tiles that a thread reuses, and the FFT that works on them in place."""

import importlib.util
import itertools
import math
import os
import threading
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.fft

from frft_dask.dtypes import Array, DType
from frft_dask.errors import InputError
from frft_dask.transforms.fft.layout import TileLayout

# What a thread keeps between calls.
KEPT_BYTES = 8 << 20
# An FFTW plan has a fixed number of rows. With one for each part of a tile, a short tile wastes little.
FFTW_PARTS = 4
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
    """Room for `rows` signals in a layout, and unscaled FFTs along them."""

    def __init__(self, rows: int, layout: TileLayout, dtype: DType, fftw: bool) -> None:
        self.layout, self.nbytes = layout, rows * layout.size * dtype.itemsize
        raw = np.zeros(self.nbytes + _ALIGNMENT, np.uint8)
        start = -raw.ctypes.data % _ALIGNMENT
        self._live = self._buffer = raw[start : start + self.nbytes].view(dtype).reshape(rows, -1)
        self._transposed = False
        self._plans: dict[tuple[int, bool], list[Callable[[], None]]] = {}
        self._part = -(-rows // FFTW_PARTS)
        if fftw:
            from frft_dask.transforms.fft.fftw import plan

            axes = (-1,) if layout.lines == 1 else (-1, -2)
            parts = [layout.matrices(self._buffer[at : at + self._part]) for at in range(0, rows, self._part)]
            for axis, back in itertools.product(axes, (False, True)):
                self._plans[axis, back] = [plan(part, axis, back) for part in parts]
            self._buffer[...] = 0

    def tile(self, batch: tuple[int, ...]) -> Array:
        """The scratch array, of shape ``(*batch, layout.size)``, on which `fft` will act."""
        rows = math.prod(batch)
        self._live, self._transposed = self._buffer[:rows], False
        if self._plans and rows % self._part:
            # FFTW transforms the idle rows too; stale values there would grow without bound.
            self._buffer[rows : rows - rows % self._part + self._part] = 0
        return self._live.reshape(*batch, -1)

    def load(self, src: Array, factor: Array) -> Array:
        """The tile, holding `src` times an arranged `factor`, and zeros after it."""
        tile, n, layout = self.tile(src.shape[:-1]), src.shape[-1], self.layout
        end = n // layout.columns * layout.stride + n % layout.columns
        head = tile
        if end < layout.size:
            head, tile[..., end:] = tile[..., :end], 0
        if layout.lines > 1:
            for target, part in layout.pairs(tile, src):
                target[...] = part
            src = head
        elif src.dtype != tile.dtype or src.strides[-1] != src.itemsize:
            # A plain copy gathers columns faster than a product does.
            head[...] = src
            src = head
        np.multiply(src, factor[:end], out=head)
        return tile

    def store(self, tile: Array, factor: Array, dst: Array) -> None:
        """Fill `dst` from the start of the tile, times an arranged `factor`. It spoils the tile."""
        n, layout = dst.shape[-1], self.layout
        if layout.lines == 1 and dst.strides[-1] == dst.itemsize:
            np.multiply(tile[..., :n], factor[:n], out=dst)
            return
        head = tile[..., : -(-n // layout.columns) * layout.stride if layout.lines > 1 else n]
        head *= factor[: head.shape[-1]]
        if self._transposed:
            dst.reshape(*dst.shape[:-1], -1, layout.lines)[...] = layout.matrices(tile).swapaxes(-1, -2)
        else:
            for part, target in layout.pairs(tile, dst):
                target[...] = part

    def fft(self, inverse: bool = False) -> None:
        if self.layout.lines == 1:
            self._along(self._live, -1, inverse)
            return
        first, second = (-1, -2) if self._transposed else (-2, -1)
        matrices = self.layout.matrices(self._live)
        self._along(matrices, first, inverse)
        self._live *= self.layout.twiddles(matrices.dtype, inverse)
        self._along(matrices, second, inverse)
        self._transposed = not self._transposed

    def _along(self, view: Array, axis: int, inverse: bool) -> None:
        if self._plans:
            for execute in self._plans[axis, inverse][: -(-len(view) // self._part)]:
                execute()
            return
        if inverse:
            result = scipy.fft.ifft(view, axis=axis, norm="forward", overwrite_x=True, workers=1)
        else:
            result = scipy.fft.fft(view, axis=axis, overwrite_x=True, workers=1)
        # SciPy may work in place, and does today, but does not promise to.
        if result.base is not view.base and not np.may_share_memory(result, view):
            view[...] = result


class Scratch:
    """Hands a plan its workspaces, for tiles of up to `rows` signals, on the calling thread."""

    __slots__ = ("fftw", "rows")

    def __init__(self, rows: int, fftw: bool) -> None:
        self.rows = rows
        self.fftw = fftw

    def __call__(self, layout: TileLayout, dtype: DType, slot: int = 0) -> Workspace:
        return self._kept(layout, dtype, self.fftw, slot)

    def plain(self, batch: tuple[int, ...], width: int, dtype: DType, slot: int) -> Array:
        """A scratch array of shape ``(*batch, width)``."""
        return self._kept(TileLayout(1, width, width), dtype, False, -1 - slot).tile(batch)

    def _kept(self, layout: TileLayout, dtype: DType, fftw: bool, slot: int) -> Workspace:
        kept = _local.kept
        key = (self.rows, layout, dtype, fftw, slot)
        if (space := kept.get(key)) is None:
            space = Workspace(self.rows, layout, dtype, fftw)
            # The few newest stay whatever their size: one plan uses up to five at once.
            while (len(kept) > 4 and sum(old.nbytes for old in kept.values()) > KEPT_BYTES) or len(kept) > 64:
                del kept[next(iter(kept))]
            kept[key] = space
        return space


def release_large() -> None:
    """Free this thread's workspaces where very long signals have made them large."""
    kept = _local.kept
    if sum(space.nbytes for space in kept.values()) > 4 * KEPT_BYTES:
        kept.clear()
