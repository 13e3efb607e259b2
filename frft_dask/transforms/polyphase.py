"""Method II on the given and the interpolated samples apart.

Only the output samples that survive decimation are computed, by FFTs of about twice the length.
"""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.transforms.chain import Chain, ChainBuilder, kernel_spectrum, multiply_in, multiply_out, smooth_length
from frft_dask.transforms.doubling import chirp_kernel, midpoints, steep_part
from frft_dask.transforms.grid import Array, DType, chirp, frozen, offsets
from frft_dask.transforms.tiling import rows_for
from frft_dask.transforms.workspace import Scratch


@dataclass(frozen=True)
class Polyphase:
    n: int
    even: Chain | None
    odd: Chain
    edge: Array
    spectra: Array

    @property
    def nbytes(self) -> int:
        return (self.even.nbytes if self.even else 0) + self.odd.nbytes + self.edge.nbytes + self.spectra.nbytes

    def rows(self, fftw: bool) -> int:
        return rows_for(self.spectra[0].nbytes, fftw)

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        n, dtype = self.n, self.edge.dtype
        spaces = [scratch(self.spectra.shape[1], dtype, slot) for slot in (1, 2)]
        even, odd = halves = [space.tile(src.shape[:-1]) for space in spaces]
        if self.even:
            self.even.apply(src, even[..., :n], scratch)
        else:
            multiply_in(src, self.edge, even[..., :n])
        self.odd.apply(src, odd[..., :n], scratch)
        for space, tile, spectrum in zip(spaces, halves, self.spectra, strict=True):
            tile[..., n:] = 0
            space.fft()
            tile *= spectrum
        even += odd
        spaces[0].fft(inverse=True)
        multiply_out(even[..., :n], self.edge, dst)


def plan(n: int, order: float, dtype: DType) -> Polyphase:
    quarters, alpha = steep_part(order)
    rate = -math.tan(alpha / 2)
    edge = chirp(rate, offsets(n), n)
    even = ChainBuilder(n).dft(quarters).multiply(edge).build(dtype) if quarters else None
    odd = midpoints(n, quarters).multiply(chirp(rate, offsets(n) + 0.5, n)).build(dtype)
    lags, width = np.arange(1 - n, n), smooth_length(2 * n - 1)
    spectra = [kernel_spectrum(chirp_kernel(alpha, lags - half, n), width) for half in (0, 0.5)]
    return Polyphase(n, even, odd, frozen(edge, dtype), frozen(np.stack(spectra), dtype))
