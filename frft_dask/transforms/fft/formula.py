"""Products, sums and FFTs of a signal that is not there yet.

A method applies these operations to a `Formula`, and what it did is then run on any number of signals. Products are
gathered in double precision until an FFT needs them, so every shift, scale and reversal is folded into one factor.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array, DType
from frft_dask.transforms.convention import offsets, turns


class Lengths(NamedTuple):
    """The lengths at which FFTs can be taken: those with no greater prime factor, which are such a multiple."""

    largest_factor: int = 5
    multiple: int = 1

    def has(self, n: int) -> bool:
        rest = n
        for factor in range(2, self.largest_factor + 1):
            while rest % factor == 0:
                rest //= factor
        return rest == 1 and n % self.multiple == 0

    def at_least(self, least: int) -> int:
        """A quick one: a power of two times a small odd number. It is under a fifth above `least`, or `multiple`."""
        count = -(-least // self.multiple)
        return self.multiple * min(odd << (-(-count // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25))

    def width(self, n: int) -> int:
        """That of the FFTs behind a DFT of length `n`: its own, or one at which it is taken as a convolution."""
        return n if self.has(n) else self.at_least(2 * n - 1)


def _ones(count: int) -> Array:
    return np.broadcast_to(1.0, count)  # It takes no memory.


class Term(NamedTuple):
    """The first samples of `source`, as many as `factor` has, times that. No source stands for the input."""

    source: "Fft | None"
    factor: Array


@dataclass(frozen=True, eq=False)
class Fft:
    """The unscaled FFT of a sum, filled up with zeros to `width`."""

    terms: tuple[Term, ...]
    width: int
    inverse: bool


@dataclass(frozen=True, eq=False)
class Formula:
    """A centred signal of `n` samples, or on the way between two such, a spectrum."""

    n: int
    dtype: DType
    lengths: Lengths
    terms: tuple[Term, ...]
    _known: dict[Hashable, "Formula"] = field(default_factory=dict)

    @classmethod
    def input(cls, n: int, dtype: DType, lengths: Lengths) -> "Formula":
        return cls(n, dtype, lengths, (Term(None, _ones(n)),))

    def _of(self, *terms: Term) -> "Formula":
        return Formula(self.n, self.dtype, self.lengths, terms)

    def __mul__(self, factor: Array | complex) -> "Formula":
        return self._of(*(Term(source, own * factor) for source, own in self.terms))

    def __add__(self, other: "Formula") -> "Formula":
        return self._of(*self.terms, *other.terms)

    def rounded(self) -> tuple[Term, ...]:
        return tuple(Term(source, factor.astype(self.dtype)) for source, factor in self.terms)

    def shared(self, key: Hashable, make: Callable[[], "Formula"]) -> "Formula":
        """What `make` derives from this signal. The orders of a sweep that ask for one `key` get it computed once."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def fft(self, width: int, inverse: bool = False, kept: int | None = None) -> "Formula":
        """The first `kept` values, or all, of the unscaled FFT from index 0."""
        return self._of(Term(Fft(self.rounded(), width, inverse), _ones(kept or width)))

    def kernel_spectrum(self, kernel: Array, is_even: bool = False) -> Array:
        """The factor that convolves with `kernel`, which is given at the lags from 1 - n to n - 1.

        The two ends of an even kernel can share a place, so a length of a power of two and one needs only twice that.
        """
        width = self.lengths.at_least(2 * self.n - 1 - is_even)
        circular = np.zeros(width, np.complex128)
        circular[: self.n], circular[width - self.n + 1 :] = kernel[self.n - 1 :], kernel[: self.n - 1]
        return np.fft.fft(circular, norm="forward", out=circular)  # SciPy would keep its tables for this length.

    def _spectrum_times(self, factor: Array) -> "Formula":
        return self._of(Term(Fft(self.rounded(), len(factor), False), factor))

    def convolving(self, kernel: Array) -> "Formula":
        """The spectrum of the convolution with `kernel`."""
        return self._spectrum_times(self.kernel_spectrum(kernel))

    def back(self, reversed_about: int | None = None) -> "Formula":
        """The signal y that has this spectrum; or ``y[reversed_about - k]``, which a forward FFT gives."""
        width = len(self.terms[0].factor)
        if reversed_about is None:
            return self.fft(width, True, self.n)
        return (self * turns(np.arange(width) * reversed_about % width / width)).fft(width, False, self.n)

    def dft(self, sign: int) -> "Formula":
        """The centred, unitary DFT: order `sign`, which is 1 or -1."""
        return self.shared(("dft", sign), lambda: self._dft(sign))

    def _dft(self, sign: int) -> "Formula":
        n, centre = self.n, self.n // 2
        if self.lengths.has(n):
            before, after = (turns(sign * (at * centre % n) / n) for at in (np.arange(n), offsets(n)))
            return (self * before).fft(n, sign < 0) * (after / np.sqrt(n))
        # Bluestein's identity: 2 j k = j^2 + k^2 - (j - k)^2.
        edge = turns(-sign * (offsets(n) ** 2 % (2 * n)) / (2 * n))
        kernel = turns(sign * (np.arange(1 - n, n) ** 2 % (2 * n)) / (2 * n))
        return (self * edge)._spectrum_times(self.kernel_spectrum(kernel, is_even=True)).back() * (edge / np.sqrt(n))

    def filter_spectrum(self, response: Array, mirrored: bool, is_even: bool) -> tuple[Array, int | None]:
        """What `filtered` multiplies the signal's FFT by, and what it then gives to `back`."""
        n, spectrum = self.n, np.fft.ifftshift(response)
        twice_centre = n // 2 * 2
        if self.lengths.has(n):
            return spectrum / n, twice_centre if mirrored else None
        # One convolution takes two long FFTs, where two DFTs of this length would take four.
        lags = np.arange(1 - n, n) + (twice_centre - (n - 1) if mirrored else 0)
        return self.kernel_spectrum(
            np.fft.ifft(spectrum)[lags % n], is_even and not mirrored
        ), n - 1 if mirrored else None

    def filtered(self, response: Array, mirrored: bool = False, is_even: bool = False) -> "Formula":
        """With the centred spectrum multiplied by `response`; then, if `mirrored`, taken to order 2."""
        factor, reversed_about = self.filter_spectrum(response, mirrored, is_even)
        return self._spectrum_times(factor).back(reversed_about)
