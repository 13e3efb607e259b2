"""Record the products, sums and FFTs that a method applies to a symbolic signal.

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
    """A backend takes FFTs at these lengths: the multiples of `multiple` with no prime factor above the largest."""

    largest_factor: int = 5
    multiple: int = 1

    def has(self, n: int) -> bool:
        """Tell whether an FFT can be taken at the length `n`."""
        rest = n
        for factor in range(2, self.largest_factor + 1):
            while rest % factor == 0:
                rest //= factor
        return rest == 1 and n % self.multiple == 0

    def at_least(self, least: int) -> int:
        """Return a quick length from `least` up: a power of two times a small odd number.

        It is under a fifth above `least`, or else `multiple`.
        """
        count = -(-least // self.multiple)
        # The shift is by the least power of two that takes the odd number up to `count`.
        candidates = (odd << (-(-count // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25))
        return self.multiple * min(candidates)

    def width(self, n: int) -> int:
        """Return the length of the FFTs behind a DFT of length `n`: its own, or one at which it is a convolution."""
        return n if self.has(n) else self.at_least(2 * n - 1)


def _ones(count: int) -> Array:
    return np.broadcast_to(1.0, count)  # It takes no memory.


class Term(NamedTuple):
    """A term is the first samples of `source`, as many as `factor` has, times that. The source None is the input."""

    source: "Fft | None"
    factor: Array


@dataclass(frozen=True, eq=False)
class Fft:
    """This stands for the unscaled FFT of a sum of terms, which is padded with zeros to `width`."""

    terms: tuple[Term, ...]
    width: int
    inverse: bool


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula stands for a centred signal of `n` samples, or for a spectrum on the way between two such signals."""

    n: int
    dtype: DType
    lengths: Lengths
    terms: tuple[Term, ...]
    _known: dict[Hashable, "Formula"] = field(default_factory=dict)

    @classmethod
    def input(cls, n: int, dtype: DType, lengths: Lengths) -> "Formula":
        """Return the formula of the input itself."""
        return cls(n, dtype, lengths, (Term(None, _ones(n)),))

    def _with_terms(self, *terms: Term) -> "Formula":
        return Formula(self.n, self.dtype, self.lengths, terms)

    def __mul__(self, factor: Array | complex) -> "Formula":
        return self._with_terms(*(Term(source, earlier * factor) for source, earlier in self.terms))

    def __add__(self, other: "Formula") -> "Formula":
        return self._with_terms(*self.terms, *other.terms)

    def rounded(self) -> tuple[Term, ...]:
        """Return the terms, with their factors rounded to the formula's precision."""
        return tuple(Term(source, factor.astype(self.dtype)) for source, factor in self.terms)

    def shared(self, key: Hashable, make: Callable[[], "Formula"]) -> "Formula":
        """Return what `make` derives from this signal.

        The orders of a sweep that ask for one `key` get it computed once.
        """
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def fft(self, width: int, inverse: bool = False, kept: int | None = None) -> "Formula":
        """Return the first `kept` values, or all, of the unscaled FFT from index 0."""
        return self._with_terms(Term(Fft(self.rounded(), width, inverse), _ones(kept or width)))

    def kernel_spectrum(self, kernel: Array, is_even: bool = False) -> Array:
        """Return the factor that convolves with `kernel`, which is given at the lags from 1 - n to n - 1.

        The two ends of an even kernel can share a place, so a length of a power of two and one needs only twice that.
        """
        width = self.lengths.at_least(2 * self.n - 2 if is_even else 2 * self.n - 1)
        circular = np.zeros(width, np.complex128)
        circular[: self.n], circular[width - self.n + 1 :] = kernel[self.n - 1 :], kernel[: self.n - 1]
        return np.fft.fft(circular, norm="forward", out=circular)  # SciPy would keep its tables for this length.

    def _spectrum_times(self, factor: Array) -> "Formula":
        return self._with_terms(Term(Fft(self.rounded(), len(factor), False), factor))

    def convolution_spectrum(self, kernel: Array) -> "Formula":
        """Return the spectrum of the convolution with `kernel`."""
        return self._spectrum_times(self.kernel_spectrum(kernel))

    def to_signal(self, reversed_about: int | None = None) -> "Formula":
        """Return the signal y that has this spectrum, or ``y[reversed_about - k]``, which a forward FFT gives."""
        width = len(self.terms[0].factor)
        if reversed_about is None:
            return self.fft(width, True, self.n)
        return (self * turns(np.arange(width) * reversed_about % width / width)).fft(width, False, self.n)

    def dft(self, sign: int) -> "Formula":
        """Return the centred, unitary DFT, which is the transform at the order `sign`, 1 or -1."""
        return self.shared(("dft", sign), lambda: self._dft(sign))

    def _dft(self, sign: int) -> "Formula":
        n, centre = self.n, self.n // 2
        if self.lengths.has(n):
            before, after = (turns(sign * (at * centre % n) / n) for at in (np.arange(n), offsets(n)))
            return (self * before).fft(n, sign < 0) * (after / np.sqrt(n))
        # Bluestein's identity: 2 j k = j^2 + k^2 - (j - k)^2.
        edge = turns(-sign * (offsets(n) ** 2 % (2 * n)) / (2 * n))
        kernel = turns(sign * (np.arange(1 - n, n) ** 2 % (2 * n)) / (2 * n))
        convolved = (self * edge)._spectrum_times(self.kernel_spectrum(kernel, is_even=True)).to_signal()
        return convolved * (edge / np.sqrt(n))

    def filter_spectrum(self, response: Array, mirrored: bool, is_even: bool) -> tuple[Array, int | None]:
        """Return the factor by which `filtered` multiplies the signal's FFT, and the argument for `to_signal`."""
        n = self.n
        spectrum = np.fft.ifftshift(response)
        twice_centre = n // 2 * 2
        if self.lengths.has(n):
            return spectrum / n, twice_centre if mirrored else None
        # One convolution takes two long FFTs, where two DFTs of this length would take four.
        lags = np.arange(1 - n, n) + (twice_centre - (n - 1) if mirrored else 0)
        factor = self.kernel_spectrum(np.fft.ifft(spectrum)[lags % n], is_even and not mirrored)
        return factor, n - 1 if mirrored else None

    def filtered(self, response: Array, mirrored: bool = False, is_even: bool = False) -> "Formula":
        """Return the signal with its centred spectrum multiplied by `response`, and if `mirrored` taken to order 2."""
        factor, reversed_about = self.filter_spectrum(response, mirrored, is_even)
        return self._spectrum_times(factor).to_signal(reversed_about)
