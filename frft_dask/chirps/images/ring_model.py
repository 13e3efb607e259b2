"""A pattern of rings: a polynomial phase under a Gaussian envelope, and a correction for each ring."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import polynomials
from frft_dask.dtypes import Array, DType
from frft_dask.transforms.convention import phasors

# In its standard deviations: where an envelope has fallen to 1.5e-8, under single precision's rounding.
_WHOLE = 6.0
_NEWTON_STEPS = 6


class Profile(NamedTuple):
    """Complex amplitudes that are added to the envelope's, at some radii and linearly between them."""

    centre: Array
    metric: Array  # The square of a radius is ``d @ metric @ d``. It counts the rings from the centre.
    knots: Array
    amplitudes: Array  # Shape (channels, knots).
    box: Array

    def radii(self, y: Array, x: Array) -> Array:
        square = polynomials.quadratic(np.zeros(2), 2 * self.metric)
        return np.sqrt(polynomials.on_grid(square, y - self.centre[0], x - self.centre[1]).clip(0))


@dataclass(frozen=True)
class Rings:
    """Places are in pixels. A box holds the first row and column, and then those after the last."""

    shape: Array
    origin: Array  # The polynomials count from here.
    phase: Array  # A polynomial, in cycles.
    fade: Array  # For each axis, the logarithm of the envelope: the coefficients of 1, t and t squared.
    amplitudes: Array  # Complex, one for each channel.
    confined: bool = False  # To the image's bright field.
    profile: Profile | None = None

    @classmethod
    def guess(cls, shape: Array, origin: Array, frequency: Array, rates: Array, width: Array | None = None) -> "Rings":
        """`rates` is a symmetric matrix, and `width` the envelope's standard deviation along each axis."""
        fade = np.zeros((2, 3))
        fade[:, 2] = 0 if width is None else -0.5 / width**2
        return cls(shape, origin, polynomials.quadratic(frequency, rates), fade, np.zeros(1, complex))

    @property
    def fades(self) -> bool:
        return bool(self.fade[:, 1:].any())

    @property
    def is_separable(self) -> bool:
        return not self.phase[1:, 1:].any()

    def conjugate(self) -> "Rings":
        """The same, to a real image."""
        profile = self.profile and self.profile._replace(amplitudes=self.profile.amplitudes.conj())
        return replace(self, phase=-self.phase, amplitudes=self.amplitudes.conj(), profile=profile)

    def within(self, box: Array) -> "Rings":
        """The same rings, counted from the middle of `box`, and with an envelope whose highest value there is 1."""
        middle = (box[0] + box[1] - 1) / 2
        shift, fade = middle - self.origin, self.fade.copy()
        fade[:, 1] += 2 * fade[:, 2] * shift
        fade[:, 0] = 0
        moved = replace(self, origin=middle, phase=polynomials.about(self.phase, shift), fade=fade)
        peak = moved.peak(box)
        fade[:, 0] = -moved._log_envelope(peak)
        return replace(moved, amplitudes=self.amplitudes * np.exp(self._log_envelope(peak).sum().clip(-30, 30)))

    def _log_envelope(self, point: Array) -> Array:
        t = point - self.origin
        return self.fade[:, 0] + t * (self.fade[:, 1] + t * self.fade[:, 2])

    @property
    def everywhere(self) -> Array:
        return np.array([(0, 0), self.shape])

    def peak(self, box: Array) -> Array:
        """The place in `box` where the envelope is highest."""
        return (self.origin + self.fade[:, 1] / np.maximum(-2 * self.fade[:, 2], 1e-30)).clip(box[0], box[1] - 1)

    def envelopes(self, y: Array, x: Array) -> list[Array]:
        """Its factor along each axis."""
        parts = zip(self.fade, (y - self.origin[0], x - self.origin[1]), strict=True)
        # The lower limit keeps products of these out of the denormal numbers, which are slow.
        return [np.exp((a + t * (b + t * c)).clip(-20, 20)) for (a, b, c), t in parts]

    def box(self, deviations: float) -> Array:
        """Where the envelope is within so many standard deviations of its peak."""
        peak = self.peak(self.everywhere)
        slope, bend = np.abs(self.fade[:, 1] + 2 * self.fade[:, 2] * (peak - self.origin)), -self.fade[:, 2]
        fall = deviations**2 / 2
        # The root of ``slope * d + bend * d**2 = fall``, in the form that holds where either is 0.
        reach = 2 * fall / np.maximum(slope + np.sqrt(slope**2 + 4 * bend * fall), 1e-9)
        return np.array([np.floor(peak - reach), np.ceil(peak + reach) + 1]).clip(0, self.shape).astype(int)

    def support(self) -> Array:
        """The box outside which nothing of it is left."""
        boxes = np.array([self.box(_WHOLE), *([self.profile.box] if self.profile else [])])
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    def extent(self, box: Array) -> tuple[Array, Array]:
        """Within `box`: the middle of its energy, and the lengths of a flat chirp with the same spread."""
        found, places = [], [np.arange(*ends) for ends in box.T]
        for t, envelope in zip(places, self.envelopes(*places), strict=True):
            share = envelope**2 / (envelope @ envelope)
            middle = share @ t
            found.append((middle, np.sqrt(12 * share @ (t - middle) ** 2 + 1)))
        middles, lengths = np.array(found).T
        return middles, lengths

    def at(self, point: Array) -> tuple[float, Array, Array]:
        """The phase, the frequencies and the matrix of rates there."""
        local = polynomials.about(self.phase, point - self.origin)
        return local[0, 0], *polynomials.slope_and_curvature(local)

    def nearest_to_centre(self, start: Array, box: Array) -> Array:
        """Where the phase is stationary, or the nearest place to that in `box`."""
        for _ in range(_NEWTON_STEPS):
            _, frequency, rates = self.at(start)
            start = (start - np.linalg.pinv(rates) @ frequency).clip(box[0], box[1] - 1)
        return start

    def cycles(self, y: Array, x: Array) -> Array:
        return polynomials.on_grid(self.phase, y - self.origin[0], x - self.origin[1])

    def frequencies(self, y: Array, x: Array) -> Array:
        """Shape (2, y, x)."""
        return polynomials.on_grid(polynomials.gradient(self.phase), y - self.origin[0], x - self.origin[1])

    def unit_wave(self, y: Array, x: Array, dtype: DType, faded: bool = True) -> Array:
        """At amplitude 1, and without its profile."""
        along_y, along_x = self.envelopes(y, x) if faded else (np.ones(len(y)), np.ones(len(x)))
        if self.is_separable:
            along_y = along_y * phasors(polynomials.powers(y - self.origin[0]) @ self.phase[:, 0], np.dtype(complex))
            along_x = along_x * phasors(
                polynomials.powers(x - self.origin[1])[:, 1:] @ self.phase[0, 1:], np.dtype(complex)
            )
            return along_y.astype(dtype)[:, None] * along_x.astype(dtype)
        wave = phasors(self.cycles(y, x), dtype)
        wave *= along_y.astype(wave.real.dtype)[:, None] * along_x.astype(wave.real.dtype)
        return wave

    def waves(self, y: Array, x: Array, dtype: DType) -> Array:
        """Shape (channels, y, x)."""
        found = self.unit_wave(y, x, dtype) * self.amplitudes.astype(dtype)[:, None, None]
        if profile := self.profile:
            radii, carrier = profile.radii(y, x), self.unit_wave(y, x, dtype, faded=False)
            for wave, amplitudes in zip(found, profile.amplitudes, strict=True):
                wave += np.interp(radii, profile.knots, amplitudes, right=0).astype(dtype) * carrier
        return found


class RingSeed(NamedTuple):
    """A guess, with no amplitudes yet."""

    rings: Rings
    score: float  # Its peak over the mean power: about the evidence for it.
