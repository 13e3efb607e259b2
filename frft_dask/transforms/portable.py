"""`shear` and `polyphase` in the array API, for other libraries' arrays, devices and gradients.

The steps are those of `methods/shear.py` and `methods/polyphase.py`. An order is a float, whose tables NumPy makes in
double precision, or an array of the library, through which gradients flow. That may have an order for each signal.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from frft_dask.transforms.convention import offsets, turns

METHODS = ("shear", "polyphase", "ozaktas")

# Whether it applies to an order; the whole quarter turns to take first; and the transform, from those and the angle.
Branch = tuple[Any, int, Callable[[Any, int, Any], Any]]


class Rotator:
    """For signals of length `n` along the last axis. `precise` is the widest real type of the device."""

    def __init__(self, xp: Any, device: Any, dtype: Any, precise: Any, n: int) -> None:
        self._xp, self._device, self._dtype, self._precise, self._n = xp, device, dtype, precise, n
        # A centred DFT is a plain one between these two phase ramps.
        self._before, self._after = (turns(at * (n // 2) % n / n) for at in (np.arange(n), offsets(n)))

    def _table(self, values: Any) -> Any:
        if isinstance(values, np.ndarray | np.generic):
            is_single = self._xp.finfo(self._dtype).bits == 32
            return self._xp.asarray(np.asarray(values, "c8" if is_single else "c16"), device=self._device)
        return self._xp.astype(values, self._dtype)

    def _library(self, angle: Any) -> Any:
        return np if isinstance(angle, float) else self._xp

    def _phasor(self, angle: Any) -> Any:
        xp = np if isinstance(angle, np.ndarray | float) else self._xp
        return self._table(xp.cos(angle)) + 1j * self._table(xp.sin(angle))

    def _chirp(self, rate: Any, at: np.ndarray, shift: Any = 0.0) -> Any:
        """``exp(i (pi rate x^2 + shift))`` at ``x = at / sqrt(n)``."""
        squares = np.pi * at**2 / self._n
        if not isinstance(rate, float):
            squares = self._xp.asarray(squares, dtype=self._precise, device=self._device)
        return self._phasor(rate * squares + shift)

    def _dft(self, x: Any, sign: int, before: Any = 1, after: Any = 1) -> Any:
        """The centred, unitary DFT, between two further factors that cost no pass over the data."""
        ramps = (self._before, self._after) if sign > 0 else (self._before.conj(), self._after.conj())
        fft = self._xp.fft.fft if sign > 0 else self._xp.fft.ifft
        return fft(x * (self._table(ramps[0]) * before), norm="ortho") * (self._table(ramps[1]) * after)

    def _filtered(self, x: Any, response: Any) -> Any:
        """`response` is in the sequence of the FFT."""
        return self._xp.fft.ifft(self._xp.fft.fft(x) * response)

    def _mirrored(self, x: Any) -> Any:
        flipped = self._xp.flip(x, axis=-1)
        return flipped if self._n % 2 else self._xp.roll(flipped, 1, axis=-1)

    def _shear(self, x: Any, quarters: int, alpha: Any) -> Any:
        xp, at = self._library(alpha), offsets(self._n)
        outer, last = (self._chirp(-xp.tan(alpha / 2), at, shift) for shift in (0.0, alpha / 2))
        y = self._dft(x, 1, after=outer) if quarters == 1 else x * outer
        y = self._filtered(y, self._chirp(-xp.sin(alpha), np.fft.ifftshift(at)))
        y = self._mirrored(y) if abs(quarters) == 2 else y
        return self._dft(y, -1, before=last) if quarters == -1 else y * last

    def _polyphase(self, x: Any, quarters: int, alpha: Any) -> Any:
        xp, fft, n = self._library(alpha), self._xp.fft, self._n
        at, lags, width = offsets(n), np.arange(1.0 - n, n), scipy.fft.next_fast_len(2 * n - 1, real=True)
        edges, delay = [self._chirp(-xp.tan(alpha / 2), at + half) for half in (0, 0.5)], turns(at / (2 * n))
        if quarters:
            ramp = self._table(delay.conj() if quarters == 1 else delay)
            phases = [self._dft(x, quarters, after=edges[0]), self._dft(x, quarters, ramp, edges[1])]
        else:
            delay[0] *= n % 2  # The Nyquist bin, shared between its two signs, vanishes at the midpoints.
            phases = [x * edges[0], self._filtered(x, self._table(np.fft.ifftshift(delay))) * edges[1]]
        kernels = [fft.fft(self._chirp(1 / xp.sin(alpha), lags - half), n=width) for half in (0, 0.5)]
        spectrum = fft.fft(phases[0], n=width) * kernels[0] + fft.fft(phases[1], n=width) * kernels[1]
        scale = self._xp.sqrt(1 - 1j * self._table(1 / xp.tan(alpha))) / (2 * math.sqrt(n))
        return fft.ifft(spectrum)[..., n - 1 : 2 * n - 1] * (edges[0] * scale)

    def _branches(self, order: Any, method: str) -> Sequence[Branch]:
        """The first that applies counts."""
        size = abs(order)
        if method == "shear":
            ranges = [(size <= 0.5, 0), (order > 1.5, 2), (order < -1.5, -2), (order > 0, 1), (order < 0, -1)]
            return [(applies, quarters, self._shear) for applies, quarters in ranges]
        # At a whole order `polyphase` is the DFT itself, and so is `shear`.
        whole = [(order == quarters, quarters, self._shear) for quarters in range(-2, 3)]
        ranges = [
            ((size >= 0.5) & (size <= 1.5), 0),
            ((order > 1.5) | ((order < 0) & (size < 0.5)), 1),
            (size >= 0, -1),
        ]
        return [*whole, *((applies, quarters, self._polyphase) for applies, quarters in ranges)]

    def __call__(self, x: Any, order: Any, method: str) -> Any:
        if self._n == 1:
            return x * 1
        order = order - 4 * self._library(order).round(order / 4)
        branches = self._branches(order, method)
        if getattr(order, "ndim", 0):
            return self._every_branch(x, order, branches)
        try:
            _, quarters, transform = next(each for each in branches if each[0])
        except TypeError:
            return self._every_branch(x, order, branches)
        return transform(x, quarters, (order - quarters) * (math.pi / 2))

    def _every_branch(self, x: Any, order: Any, branches: Sequence[Branch]) -> Any:
        """Take all branches and choose afterward, for signals with their own orders, or an order that a compiler
        does not know yet. Those that do not apply get a harmless angle. None applies to NaN.
        """
        result = self._xp.full_like(x, math.nan)
        for applies, quarters, transform in reversed(branches):
            turn = self._xp.where(applies, order - quarters, 1.0)
            result = self._xp.where(applies, transform(x, quarters, turn * (math.pi / 2)), result)
        return result
