"""Plans of the form multiply, FFT, multiply, FFT, ..., multiply.

Every shift, scale and reversal is folded into the factors. Where the length has a large prime
factor, the FFTs are of a smooth length about twice as great: a circular convolution then costs
two of them, where two FFTs of the awkward length would cost four.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from frft_dask.dtypes import Array
from frft_dask.transforms.convention import offsets, turns
from frft_dask.transforms.fft.layout import TileLayout, Tuning
from frft_dask.transforms.fft.tiling import rows_for
from frft_dask.transforms.fft.workspace import Scratch, Workspace

# Above this, the FFT libraries' general radix costs more than doubling the length.
_LARGEST_DIRECT_FACTOR = 31


@lru_cache(maxsize=256)
def smooth_length(least: int) -> int:
    """A quick FFT length from `least` up: a power of two times a small odd number."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25))


def _awkward(n: int) -> bool:
    for factor in range(2, _LARGEST_DIRECT_FACTOR + 1):
        while n % factor == 0:
            n //= factor
    return n > 1


def kernel_spectrum(kernel: Array, width: int) -> Array:
    """The factor between two unscaled FFTs that convolves with `kernel`, given at lags 1-n..n-1."""
    padded = np.zeros(width, np.complex128)
    padded[: len(kernel)] = kernel
    return scipy.fft.fft(np.roll(padded, -(len(kernel) // 2))) / width


@dataclass(frozen=True)
class Chain:
    layout: TileLayout
    factors: tuple[Array, ...]
    inverse: tuple[bool, ...]

    @classmethod
    def of(cls, width: int, factors: Sequence[Array], inverse: Sequence[bool], tuning: Tuning) -> "Chain":
        layout = tuning.layout(width)
        return cls(
            layout, tuple(layout.arrange(each, tuning.dtype, j % 2 == 1) for j, each in enumerate(factors)), (*inverse,)
        )

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for factor in self.factors)

    def rows(self) -> int:
        return rows_for(self.layout, self.factors[0].dtype)

    def run(self, src: Array, space: Workspace) -> Array:
        """The tile, with all but the last factor applied."""
        tile = space.load(src, self.factors[0])
        space.fft(self.inverse[0])
        for factor, inverse in zip(self.factors[1:], self.inverse[1:], strict=False):
            tile *= factor
            space.fft(inverse)
        return tile

    def apply(self, src: Array, dst: Array, scratch: Scratch) -> None:
        space = scratch(self.layout, dst.dtype)
        space.store(self.run(src, space), self.factors[-1], dst)


class ChainBuilder:
    """Composes operations on centred signals of length `n`, in double precision."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.width = smooth_length(2 * n - 1) if _awkward(n) else n
        self._factors: list[Array] = [np.ones(n, np.complex128)]
        self._inverse: list[bool] = []

    def multiply(self, factor: Array | complex) -> "ChainBuilder":
        self._factors[-1] = self._factors[-1] * factor
        return self

    def dft(self, sign: int) -> "ChainBuilder":
        """The centred, unitary DFT: order `sign`, which is 1 or -1."""
        n, centre = self.n, self.n // 2
        if self.width == n:
            self.multiply(turns(sign * (np.arange(n) * centre % n) / n))
            self._stage(sign < 0, turns(sign * (offsets(n) * centre % n) / n) / np.sqrt(n))
            return self
        # Bluestein's identity: 2 j k = j^2 + k^2 - (j - k)^2.
        edge = turns(-sign * (offsets(n) ** 2 % (2 * n)) / (2 * n))
        self.multiply(edge)
        self._convolve(turns(sign * (np.arange(1 - n, n) ** 2 % (2 * n)) / (2 * n)), False)
        return self.multiply(edge / np.sqrt(n))

    def filter(self, response: Array, mirrored: bool = False) -> "ChainBuilder":
        """Multiply the centred spectrum by `response`; then, if `mirrored`, apply order 2."""
        n = self.n
        spectrum = scipy.fft.ifftshift(response)
        if self.width == n:
            shift = turns(np.arange(n) * (n // 2 * 2) % n / n) if mirrored else 1
            self._stage(False, spectrum * shift / n)
            self._stage(not mirrored, np.ones(n))
        else:
            shift_by = n // 2 * 2 - (n - 1) if mirrored else 0
            self._convolve(scipy.fft.ifft(spectrum)[(np.arange(1 - n, n) + shift_by) % n], mirrored)
        return self

    def _convolve(self, kernel: Array, flipped: bool) -> None:
        width = self.width
        shift = turns(np.arange(width) * (self.n - 1) % width / width) if flipped else 1
        self._stage(False, kernel_spectrum(kernel, width) * shift)
        self._stage(not flipped, np.ones(self.n))

    def _stage(self, inverse: bool, factor: Array) -> None:
        self._inverse.append(inverse)
        self._factors.append(factor)

    def build(self, tuning: Tuning, adjoint: bool = False) -> Chain:
        if adjoint:
            factors = [factor.conj() for factor in reversed(self._factors)]
            return Chain.of(self.width, factors, [not each for each in reversed(self._inverse)], tuning)
        return Chain.of(self.width, self._factors, self._inverse, tuning)
