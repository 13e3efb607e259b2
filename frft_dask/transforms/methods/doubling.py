"""What the methods that sample twice as densely share: the new samples, and Method II's chirps."""

import math
from dataclasses import dataclass

import numpy as np

from frft_dask.dtypes import Array
from frft_dask.transforms.convention import chirp, offsets, turns
from frft_dask.transforms.fft.chain import Chain, ChainBuilder, kernel_spectrum, smooth_length
from frft_dask.transforms.fft.layout import Tuning
from frft_dask.transforms.fft.tiling import TransformPlan
from frft_dask.transforms.fft.workspace import Scratch
from frft_dask.transforms.methods import whole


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

    even: TransformPlan
    odd: TransformPlan
    dense: Chain

    @classmethod
    def build(cls, n: int, quarters: int, alpha: float, kernel: Array, tuning: Tuning) -> "Doubled":
        """`kernel` is given at every half sample from ``1/2 - n`` to ``n - 1/2``."""
        edge, width = chirp(-math.tan(alpha / 2), np.arange(2 * n) / 2 - n // 2, n), smooth_length(4 * n - 1)
        dense = Chain.of(width, [edge, kernel_spectrum(kernel, width), edge], [False, True], tuning)
        return cls(whole.plan(n, quarters, tuning), midpoints(n, quarters).build(tuning), dense)

    @property
    def nbytes(self) -> int:
        return self.even.nbytes + self.odd.nbytes + self.dense.nbytes

    def rows(self) -> int:
        return self.dense.rows()

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        samples = scratch.plain(src.shape[:-1], 2 * src.shape[-1], dst.dtype, 0)
        self.even.apply(src, samples[..., ::2], scratch)
        self.odd.apply(src, samples[..., 1::2], scratch)
        self.dense.apply(samples, samples, scratch)
        dst[...] = samples[..., ::2]


def half_lags(n: int) -> Array:
    return np.arange(1 - 2 * n, 2 * n) / 2
