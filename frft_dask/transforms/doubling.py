"""What the methods that sample twice as densely share: the new samples, and Method II's chirps."""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.transforms import whole
from frft_dask.transforms.chain import ChainBuilder, kernel_spectrum, multiply_out, smooth_length
from frft_dask.transforms.grid import Array, DType, chirp, frozen, offsets, turns
from frft_dask.transforms.tiling import Plan, rows_for
from frft_dask.transforms.workspace import Scratch


def midpoints(n: int, quarters: int) -> ChainBuilder:
    """The signal after `quarters` (-1 to 2) whole turns, half a sample on from each sample."""
    delay = turns(offsets(n) / (2 * n))
    if quarters % 2:
        # A shift after the DFT is a phase ramp before it, which saves two FFTs.
        return ChainBuilder(n).multiply(delay.conj() if quarters == 1 else delay).dft(quarters)
    if n % 2 == 0:
        delay[0] = 0  # The Nyquist bin, shared between its two signs, vanishes at the midpoints.
    return ChainBuilder(n).filter(delay.conj() if quarters else delay, mirrored=quarters == 2)


def steep_part(order: float) -> tuple[int, float]:
    """Whole turns, and an angle of 0.5 to 1.5 quarter turns either way, that add up to `order`."""
    sign = 1 if order > 0 else -1
    quarters = -sign if abs(order) < 0.5 else sign if abs(order) > 1.5 else 0
    return quarters, (order - quarters) * math.pi / 2


def chirp_kernel(alpha: float, lags: Array, n: int) -> Array:
    """Method II's kernel at `lags` samples, with the integral's constant and its step of half a sample."""
    scale = np.sqrt(1 - 1j / math.tan(alpha)) / (2 * math.sqrt(n))
    return scale * chirp(1 / math.sin(alpha), lags, n)


@dataclass(frozen=True)
class Doubled:
    """Interpolate by two, multiply by a chirp, convolve, multiply again, and decimate."""

    n: int
    even: Plan
    odd: Plan
    edge: Array
    spectrum: Array

    @classmethod
    def build(cls, n: int, quarters: int, alpha: float, kernel: Array, dtype: DType) -> "Doubled":
        """`kernel` is given at every half sample from ``1/2 - n`` to ``n - 1/2``."""
        edge = chirp(-math.tan(alpha / 2), np.arange(2 * n) / 2 - n // 2, n)
        spectrum = kernel_spectrum(kernel, smooth_length(4 * n - 1))
        odd = midpoints(n, quarters).build(dtype)
        return cls(n, whole.plan(n, quarters, dtype), odd, frozen(edge, dtype), frozen(spectrum, dtype))

    @property
    def nbytes(self) -> int:
        return self.even.nbytes + self.odd.nbytes + self.edge.nbytes + self.spectrum.nbytes

    def rows(self, fftw: bool) -> int:
        return rows_for(self.spectrum.nbytes, fftw)

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        space = scratch(len(self.spectrum), self.spectrum.dtype, slot=1)
        tile = space.tile(src.shape[:-1])
        dense = tile[..., : 2 * self.n]
        self.even.apply(src, dense[..., ::2], scratch)
        self.odd.apply(src, dense[..., 1::2], scratch)
        dense *= self.edge
        tile[..., 2 * self.n :] = 0
        space.fft()
        tile *= self.spectrum
        space.fft(inverse=True)
        multiply_out(dense[..., ::2], self.edge[::2], dst)


def half_lags(n: int) -> Array:
    return np.arange(1 - 2 * n, 2 * n) / 2
