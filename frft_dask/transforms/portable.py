"""Compute `shear` and `polyphase` in the array API, for other libraries' arrays, devices and gradients.

The steps are those of `methods/shear.py` and `methods/polyphase.py`. The order comes in one of two forms:

- A number. NumPy makes its tables in double precision, and only the steps that it needs are taken.
- An array of the library, which may have an order for each signal. Where the steps depend on its value, both
  alternatives are computed and `where` chooses. Python decides nothing by a value or a length, so a GPU is never
  waited for, and every compiler, tracer and vmap can follow.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

METHODS = ("shear", "polyphase", "ozaktas")


class Rotator:
    """A rotator transforms signals of one length and one complex type along their last axis.

    `xp` is the namespace of the signals' library. `indices` holds 0 to n - 1 as floats, and sets where and how
    precisely the tables are made: it is NumPy's for an order that is a number, and otherwise like the order.
    `padded_length` is that of the convolutions in `polyphase`, at least 2 n - 1.
    """

    def __init__(self, xp: Any, device: Any, dtype: Any, indices: Any, padded_length: int) -> None:
        self._xp, self._device, self._dtype = xp, device, dtype
        self._table_xp: Any = np if isinstance(indices, np.ndarray) else xp
        self._padded_length = padded_length
        self._indices = indices
        # As an array, the length keeps the tables' precision in a traced program.
        self._length = indices[-1] + 1
        self._offsets = indices - self._length // 2

    def __call__(self, x: Any, order: Any, method: str) -> Any:
        """Return the transform of `x`. It is NaN where the order is NaN or infinite."""
        xp = self._table_xp
        order = xp.where(xp.isfinite(order), order, math.nan)
        order = order - 4 * xp.round(order / 4)
        order = xp.where(self._length > 1, order, 0 * order)  # No order changes a signal of one sample.
        if method == "shear":
            return self._shear(x, order)
        # At a whole order `polyphase` is the DFT itself, and so is `shear`.
        return self._choose(order == xp.round(order), lambda: self._shear(x, order), lambda: self._polyphase(x, order))

    def _choose(self, condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """Return the result of the function that `condition` picks. For an order that is an array, both are called."""
        if self._table_xp is np:
            return if_true() if condition else if_false()
        return self._xp.where(condition, if_true(), if_false())

    def _like_the_data(self, table: Any) -> Any:
        """Return a table with the complex type of the signals, and on their device."""
        if self._table_xp is not np:
            return self._xp.astype(table, self._dtype)
        dtype = np.complex64 if self._dtype == self._xp.complex64 else np.complex128
        return self._xp.asarray(np.asarray(table, dtype), device=self._device)

    def _phasor(self, angle: Any, magnitude: Any = 1) -> Any:
        """Return ``magnitude * exp(i angle)`` as a factor for the signals."""
        xp = self._table_xp
        return self._like_the_data(magnitude * xp.cos(angle)) + 1j * self._like_the_data(magnitude * xp.sin(angle))

    def _chirp_phase(self, rate: Any, offsets: Any) -> Any:
        """Return ``pi rate x^2`` at ``x = offsets / sqrt(n)``."""
        return rate * (offsets * offsets * (math.pi / self._length))

    def _dft(self, x: Any, inverse: bool = False) -> Any:
        """Return the centred, unitary DFT, or its inverse."""
        fft = self._xp.fft
        transform = fft.ifft if inverse else fft.fft
        return fft.fftshift(transform(fft.ifftshift(x, axes=-1), norm="ortho"), axes=-1)

    def _filtered(self, x: Any, centred_response: Any) -> Any:
        fft = self._xp.fft
        return fft.ifft(fft.fft(x) * fft.ifftshift(centred_response, axes=-1))

    def _mirrored(self, x: Any) -> Any:
        """Return the transform at order 2: a flip, and for an even length a roll by one."""
        shifts = (1 - x.shape[-1] % 2,)  # Outside a tuple, `torch.jit.trace` would record it as a constant.
        return self._xp.roll(self._xp.flip(x, axis=-1), shifts, axis=(-1,))

    def _shear(self, x: Any, order: Any) -> Any:
        """Take the nearest whole number of quarter turns, and the rest of an order in [-2, 2] as three shears."""
        xp = self._table_xp
        quarters = xp.where(order < 0, xp.floor(order + 0.5), xp.ceil(order - 0.5))
        alpha = (order - quarters) * (math.pi / 2)
        outer = self._chirp_phase(-xp.tan(alpha / 2), self._offsets)
        inner = self._chirp_phase(-xp.sin(alpha), self._offsets)
        turned = self._choose(quarters == 1, lambda: self._dft(x), lambda: x)
        filtered = self._filtered(turned * self._phasor(outer), self._phasor(inner))
        mirrored = self._choose(xp.abs(quarters) == 2, lambda: self._mirrored(filtered), lambda: filtered)
        sheared = mirrored * self._phasor(outer + alpha / 2)
        return self._choose(quarters == -1, lambda: self._dft(sheared, inverse=True), lambda: sheared)

    def _samples_and_midpoints(self, x: Any, quarters: Any) -> tuple[Any, Any]:
        """Return the signal after `quarters` (-1, 0 or 1) whole turns: at its samples, and half a sample later."""
        xp = self._table_xp
        delay = self._offsets * (math.pi / self._length)

        def turned(signal: Any) -> Any:
            spectrum = self._dft(signal)
            return self._choose(quarters == 1, lambda: spectrum, lambda: self._mirrored(spectrum))

        def interpolated() -> Any:
            # The Nyquist bin, shared between its two signs, vanishes at the midpoints.
            is_kept = xp.astype(2 * self._offsets != -self._length, delay.dtype)
            return self._filtered(x, self._phasor(delay, is_kept))

        samples = self._choose(quarters == 0, lambda: x, lambda: turned(x))
        # A shift after the DFT is a phase ramp before it.
        midpoints = self._choose(quarters == 0, interpolated, lambda: turned(x * self._phasor(-quarters * delay)))
        return samples, midpoints

    def _polyphase(self, x: Any, order: Any) -> Any:
        """Take a quarter turn where the kernel needs one, and the rest of an order in [-2, 2] as a convolution."""
        xp, fft, n = self._table_xp, self._xp.fft, x.shape[-1]
        # The kernel can be sampled only for an angle of 0.5 to 1.5 quarter turns, either way.
        sign = xp.where(order > 0, 1.0, -xp.ones_like(order))
        quarters = xp.where(xp.abs(order) < 0.5, -sign, xp.where(xp.abs(order) > 1.5, sign, 0.0))
        alpha = (order - quarters) * (math.pi / 2)
        edge_rate, kernel_rate = -xp.tan(alpha / 2), 1 / xp.sin(alpha)
        lags = xp.concat([self._indices[1:] - self._length, self._indices])

        def convolved_spectrum(signal: Any, shift: float) -> Any:
            edge = self._phasor(self._chirp_phase(edge_rate, self._offsets + shift))
            kernel = self._phasor(self._chirp_phase(kernel_rate, lags - shift))
            return fft.fft(signal * edge, n=self._padded_length) * fft.fft(kernel, n=self._padded_length)

        samples, midpoints = self._samples_and_midpoints(x, quarters)
        convolved = fft.ifft(convolved_spectrum(samples, 0.0) + convolved_spectrum(midpoints, 0.5))
        # The integral's constant, sqrt(1 - i cot alpha), in polar form, and its step of half a sample.
        phase = self._chirp_phase(edge_rate, self._offsets) + (alpha / 2 - sign * (math.pi / 4))
        magnitude = xp.sqrt(sign * kernel_rate / self._length) / 2
        return convolved[..., n - 1 : 2 * n - 1] * self._phasor(phase, magnitude)
