"""A pattern of rings: a polynomial phase under a Gaussian envelope, and a correction for each ring."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import loops, polynomials
from frft_dask.common.dtypes import Array

# In its standard deviations: where an envelope has fallen to 1.5e-8, under single precision's rounding.
_WHOLE = 6.0
_NEWTON_STEPS, _SETTLED = 6, 1e-6  # In pixels.


class Profile(NamedTuple):
    """Complex amplitudes that are added to the envelope's, at some knots and linearly between them.

    The knots lie `step` rings apart, from the ring `first` on. The first step is wide, and holds two more.
    """

    centre: Array
    ring_number: Array  # A polynomial that counts from the centre.
    box: Array
    first: float = 0.0
    step: float = 1.0
    amplitudes: Array = np.empty(0)  # Shape (channels, knots).

    def ring_numbers(self, y: Array, x: Array) -> Array:
        return polynomials.on_grid(self.ring_number, y - self.centre[0], x - self.centre[1]).ravel()

    def places(self, y: Array, x: Array) -> Array:
        """Among the knots."""
        steps = ((self.ring_numbers(y, x) - self.first) * (1 / self.step)).clip(0)
        inner = np.flatnonzero(steps < 1)
        steps[inner] = 3 * np.sqrt(steps[inner]) - 2
        return np.add(steps, 2, out=steps)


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
        moved = replace(self, origin=middle, phase=polynomials.recentre(self.phase, shift), fade=fade)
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

    def ends_within(self, box: Array) -> bool:
        """Whether its envelope has fallen by two standard deviations before an edge of `box`."""
        return bool((self.box(2.0).clip(*box) != box).any())

    def support(self) -> Array:
        """The box outside which nothing of it is left."""
        boxes = np.array([self.box(_WHOLE), *([self.profile.box] if self.profile else [])])
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    def extent(self, box: Array) -> tuple[Array, Array]:
        """Within `box`: the middle of its energy, and the lengths of a flat chirp with the same spread."""
        found, places = [], [np.arange(*ends) for ends in box.T]
        for t, envelope in zip(places, self.envelopes(*places), strict=True):
            fraction = envelope**2 / (envelope @ envelope)
            middle = fraction @ t
            found.append((middle, np.sqrt(12 * fraction @ (t - middle) ** 2 + 1)))
        middles, lengths = np.array(found).T
        return middles, lengths

    def at(self, point: Array) -> tuple[float, Array, Array]:
        """The phase, the frequencies and the matrix of rates there."""
        local = polynomials.recentre(self.phase, point - self.origin)
        return local[0, 0], *polynomials.slope_and_curvature(local)

    def nearest_to_centre(self, start: Array, box: Array) -> Array:
        """Where the phase is stationary, or the nearest place to that in `box`."""
        for _ in range(_NEWTON_STEPS):
            _, frequency, rates = self.at(start)
            before, start = start, (start - np.linalg.pinv(rates) @ frequency).clip(box[0], box[1] - 1)
            if np.abs(start - before).max() < _SETTLED:
                break
        return start

    def cycles(self, y: Array, x: Array) -> Array:
        return polynomials.on_grid(self.phase, y - self.origin[0], x - self.origin[1])

    def frequencies(self, y: Array, x: Array) -> Array:
        """Shape (2, y, x)."""
        return polynomials.on_grid(polynomials.gradient(self.phase), y - self.origin[0], x - self.origin[1])

    def unit_wave(self, y: Array, x: Array, faded: bool = True) -> Array:
        """At amplitude 1, and without its profile. Shape (2, pixels), for its real and its imaginary part."""
        envelopes, wave = (
            self.envelopes(y, x) if faded else (np.ones(len(y)), np.ones(len(x))),
            np.empty((2, len(y) * len(x))),
        )
        loops.draw(self.phase, y - self.origin[0], x - self.origin[1], *envelopes, wave)
        return wave

    def waves(self, y: Array, x: Array) -> Array:
        """Shape (channels, 2, pixels)."""
        a, b = self.amplitudes.real, self.amplitudes.imag
        found = np.moveaxis(np.array([[a, -b], [b, a]]), -1, 0) @ self.unit_wave(y, x)
        if profile := self.profile:
            carrier, places = self.unit_wave(y, x, faded=False), profile.places(y, x)
            for wave, amplitudes in zip(found, profile.amplitudes, strict=True):
                loops.add_profile(carrier, places, amplitudes, wave)
        return found


class Seed(NamedTuple):
    """A guess, with no amplitudes yet."""

    rings: Rings
    score: float  # Its peak over the mean power: about the GLRT statistic for it.
    fallbacks: tuple[Rings, ...] = ()  # Other guesses at the same place, for when this one fails.
