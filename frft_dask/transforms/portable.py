"""Compute `shear` and `polyphase` in the array API, for other libraries' arrays, devices and gradients.

The steps are those of `methods/shear.py` and `methods/polyphase.py`. The order comes in one of two forms:

- A NumPy array, of one order or of several that have the same `steps_of`. Only the steps that it needs are taken.
- An array of the library, which may have any order for each signal. Where the steps depend on its value, both
  alternatives are computed and `where` chooses. Python decides nothing by a value or a length, so a GPU is never
  waited for, and every compiler, tracer and vmap can follow.

On a GPU a product, a shift or a scaling of the data costs as much as an FFT. So they share tables where they can.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

METHODS = ("shear", "polyphase", "ozaktas")


def steps_of(order: float) -> tuple[int, int]:
    """Return a key that is equal for orders which take the same steps. Those change only at multiples of a half."""
    return math.floor(2 * order), math.ceil(2 * order)


class Rotator:
    """A rotator transforms signals of one length and one complex type along their last axis.

    `xp` is the namespace of the signals' library. `indices` holds 0 to n - 1 as floats, and sets where and how
    precisely the tables are made. It may be NumPy's only if the order is.
    `padded_length` is that of the convolutions in `polyphase`, at least 2 n - 1.
    """

    def __init__(self, xp: Any, device: Any, dtype: Any, indices: Any, padded_length: int) -> None:
        self._xp, self._device, self._dtype = xp, device, dtype
        self._table_xp = self._namespace_of(indices)
        self._padded_length = padded_length
        self._indices = indices
        # As an array, the length keeps the tables' precision in a compiled program.
        self._length = indices[-1] + 1
        self._offsets = indices - self._length // 2
        self._unit_phase = self._phase_at_rate_one(self._offsets)

    def __call__(self, x: Any, order: Any, method: str) -> Any:
        """Return the transform of `x`. It is NaN where the order is NaN or infinite."""
        xp = self._namespace_of(order)
        order = xp.where(xp.isfinite(order), order, math.nan)
        order = order - 4 * xp.round(order / 4)
        length = x.shape[-1] if xp is np else self._length
        order = xp.where(length > 1, order, 0 * order)  # No order changes a signal of one sample.
        if method == "shear":
            return self._shear(x, order)
        # At a whole order `polyphase` is the DFT itself, and so is `shear`.
        return self._choose(order == xp.round(order), lambda: self._shear(x, order), lambda: self._polyphase(x, order))

    def _namespace_of(self, array: Any) -> Any:
        return np if isinstance(array, (np.ndarray, np.generic)) else self._xp

    def _choose(self, condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """Return the result of the function that `condition` picks. For the library's own orders, both are called."""
        if self._namespace_of(condition) is np:
            return if_true() if condition.all() else if_false()
        return self._xp.where(condition, if_true(), if_false())

    def _like_the_tables(self, value: Any) -> Any:
        """Return a function of the order in a form that can be combined with `indices`."""
        if self._namespace_of(value) is self._table_xp:
            return value
        return self._xp.asarray(value, device=self._device) if value.ndim else float(value)

    def _phasor(self, angle: Any, magnitude: Any = None) -> Any:
        """Return ``magnitude * exp(i angle)`` with the complex type of the signals, and on their device."""
        xp = self._table_xp
        # PyTorch has `polar`, and its compiler can fail on a complex constant.
        table = xp.polar(xp.ones_like(angle), angle) if hasattr(xp, "polar") else xp.exp(1j * angle)
        if magnitude is not None:
            table = table * magnitude
        if xp is not np:
            return xp.astype(table, self._dtype, copy=False)
        dtype = np.complex64 if self._dtype == self._xp.complex64 else np.complex128
        return self._xp.asarray(table.astype(dtype), device=self._device)

    def _phase_at_rate_one(self, offsets: Any) -> Any:
        """Return ``pi x^2`` at ``x = offsets / sqrt(n)``."""
        return offsets * offsets * (math.pi / self._length)

    def _chirp_phase(self, rate: Any, offsets: Any = None) -> Any:
        """Return the phase of a chirp of that `rate`, at the samples or at other `offsets` from the centre."""
        return self._like_the_tables(rate) * (self._unit_phase if offsets is None else self._phase_at_rate_one(offsets))

    def _centring_phase(self, steps: Any) -> Any:
        """Return the ramp ``2 pi steps (n // 2) / n``, less whole turns. It stands for `fftshift` across an FFT."""
        return (steps % 2 - steps * (self._length % 2 / self._length)) * math.pi

    def _unramped_dft(self, x: Any, phase: Any) -> Any:
        """Return the centred, unitary DFT of ``x exp(i phase)``, but for the `_centring_phase` of the offsets."""
        return self._xp.fft.fft(x * self._phasor(phase + self._centring_phase(self._indices), self._length**-0.5))

    def _filtered(self, x: Any, phase: Any, gain: Any = 1) -> Any:
        """Return `x` with its centred spectrum multiplied by ``gain * exp(i phase)``."""
        fft = self._xp.fft
        response = fft.ifftshift(self._phasor(phase, gain / self._length), axes=-1)
        return fft.ifft(fft.fft(x) * response, norm="forward")

    def _mirrored(self, x: Any) -> Any:
        """Return the transform at order 2: a flip, and for an even length a roll by one."""
        return self._xp.roll(self._xp.flip(x, axis=-1), (1 - x.shape[-1] % 2,), axis=(-1,))

    def _shear(self, x: Any, order: Any) -> Any:
        """Take the nearest whole number of quarter turns, and the rest of an order in [-2, 2] as three shears.

        A turn forward comes before the shears, and a turn backward after them, so that the two undo each other.
        Either way there are four chirps with an FFT between each two, where the first or the last chirp has the rate 0.
        """
        xp = self._namespace_of(order)
        quarters = xp.where(order < 0, xp.floor(order + 0.5), xp.ceil(order - 0.5))
        is_odd, is_backward = xp.abs(quarters) == 1, quarters == -1
        alpha = (order - quarters) * (math.pi / 2)
        outer, inner = -xp.tan(alpha / 2), -xp.sin(alpha)
        first = self._choose(is_backward, lambda: self._chirp_phase(outer), lambda: 0.0)
        second = self._chirp_phase(xp.where(is_backward, inner, outer))
        third = self._chirp_phase(xp.where(is_backward, outer, inner))
        fourth = self._chirp_phase(xp.where(is_backward, 0.0, outer))
        ramp = self._choose(is_odd, lambda: self._centring_phase(self._offsets), lambda: 0.0)

        # The inverse DFT is the DFT of the mirror image, and mirroring commutes with every step.
        mirrored = self._choose(is_backward | (xp.abs(quarters) == 2), lambda: self._mirrored(x), lambda: x)
        turned = self._choose(is_odd, lambda: self._unramped_dft(mirrored, first), lambda: mirrored)
        filtered = self._filtered(turned * self._phasor(second + ramp), third)
        return filtered * self._phasor(fourth + self._like_the_tables(alpha / 2))

    def _samples_and_midpoints(self, x: Any, quarters: Any) -> tuple[Any, Any]:
        """Return the signal after `quarters` (-1, 0 or 1) whole turns: at its samples, and half a sample later.

        After a turn, both still lack the `_centring_phase` of the offsets.
        """
        delay = self._offsets * (math.pi / self._length)
        is_unpaired = 2 * self._offsets == -self._length  # The first of an even number has no mirror image.
        mirrored = self._choose(quarters == -1, lambda: self._mirrored(x), lambda: x)

        def interpolated() -> Any:
            # The Nyquist bin, shared between its two signs, vanishes at the midpoints.
            return self._filtered(x, delay, self._table_xp.astype(~is_unpaired, delay.dtype))

        def turned_and_delayed() -> Any:
            # A shift after the DFT is a phase ramp before it. A mirror leaves the unpaired sample in place.
            where = self._table_xp.where
            phase = self._choose(quarters == -1, lambda: where(is_unpaired, delay, -delay), lambda: -delay)
            return self._unramped_dft(mirrored, phase)

        samples = self._choose(quarters == 0, lambda: x, lambda: self._unramped_dft(mirrored, 0.0))
        return samples, self._choose(quarters == 0, interpolated, turned_and_delayed)

    def _polyphase(self, x: Any, order: Any) -> Any:
        """Take a quarter turn where the kernel needs one, and the rest of an order in [-2, 2] as a convolution."""
        xp, fft, n = self._namespace_of(order), self._xp.fft, x.shape[-1]
        # The kernel can be sampled only for an angle of 0.5 to 1.5 quarter turns, either way.
        sign = xp.where(order > 0, 1.0, -xp.ones_like(order))
        quarters = xp.where(xp.abs(order) < 0.5, -sign, xp.where(xp.abs(order) > 1.5, sign, 0.0))
        alpha = (order - quarters) * (math.pi / 2)
        edge_rate, kernel_rate = -xp.tan(alpha / 2), 1 / xp.sin(alpha)
        lags = self._table_xp.concat([self._indices[1:] - self._length, self._indices])
        ramp = self._choose(quarters == 0, lambda: 0.0, lambda: self._centring_phase(self._offsets))

        def convolved_spectrum(signal: Any, shift: float) -> Any:
            edge = self._phasor(self._chirp_phase(edge_rate, self._offsets + shift) + ramp)
            kernel = self._phasor(self._chirp_phase(kernel_rate, lags - shift))
            response = fft.fft(kernel, n=self._padded_length, norm="forward")
            return fft.fft(signal * edge, n=self._padded_length) * response

        samples, midpoints = self._samples_and_midpoints(x, quarters)
        convolved = fft.ifft(convolved_spectrum(samples, 0.0) + convolved_spectrum(midpoints, 0.5), norm="forward")
        # The integral's constant, sqrt(1 - i cot alpha), in polar form, and its step of half a sample.
        phase = self._chirp_phase(edge_rate) + self._like_the_tables(alpha / 2 - sign * (math.pi / 4))
        magnitude = self._like_the_tables(xp.sqrt(sign * kernel_rate) / 2) * self._length**-0.5
        return convolved[..., n - 1 : 2 * n - 1] * self._phasor(phase, magnitude)
