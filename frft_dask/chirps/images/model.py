"""Define a pattern of rings: a polynomial phase under a Gaussian envelope, and a correction for each ring."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import loops, polynomials
from frft_dask.common.dtypes import Array

# At this many standard deviations an envelope has fallen to 1.5e-8, which is under single precision's rounding.
_SUPPORT = 6.0
_NEWTON_STEPS = 6  # The search for a centre takes at most this many steps...
_SETTLED = 1e-6  # ...and ends with one that is shorter than this, in pixels.


class Profile(NamedTuple):
    """A profile corrects the rings one by one, with complex amplitudes that are added to the envelope's.

    The amplitudes are given at knots, and are linear between them. The knots lie `step` rings apart, from the ring
    `first` on. The first step is wide, and so holds two more knots.
    """

    centre: Array
    ring_number: Array  # This polynomial counts the rings, in coordinates from the centre.
    box: Array
    first: float = 0.0
    step: float = 1.0
    amplitudes: Array = np.empty(0)  # The shape is (channels, knots).

    def ring_numbers(self, y: Array, x: Array) -> Array:
        """Return the ring's number at each pixel of those rows and columns, as a flat array."""
        return polynomials.on_grid(self.ring_number, y - self.centre[0], x - self.centre[1]).ravel()

    def places(self, y: Array, x: Array) -> Array:
        """Return each pixel's place among the knots, as a fractional index."""
        steps = ((self.ring_numbers(y, x) - self.first) * (1 / self.step)).clip(0)
        inner = np.flatnonzero(steps < 1)
        steps[inner] = 3 * np.sqrt(steps[inner]) - 2
        return np.add(steps, 2, out=steps)


@dataclass(frozen=True)
class Rings:
    """Rings are the model of one pattern, in an image of that `shape`.

    Places are (y, x), in pixels. A box holds its first row and column, and then those after its last.
    """

    shape: Array
    origin: Array  # The polynomials count from here.
    phase: Array  # This is a polynomial, in cycles.
    fade: Array  # For each axis, this is the logarithm of the envelope: the coefficients of 1, t and t squared.
    amplitudes: Array  # There is a complex one for each channel.
    confined: bool = False  # Whether the rings end at the edge of the image's bright field.
    profile: Profile | None = None

    @classmethod
    def guess(cls, shape: Array, origin: Array, frequency: Array, rates: Array, width: Array | None = None) -> "Rings":
        """Return rings with no amplitude yet, which have that `frequency` and symmetric matrix of `rates` at `origin`.

        `width` is the envelope's standard deviation along each axis. Without it, the envelope is flat.
        """
        fade = np.zeros((2, 3))
        if width is not None:
            fade[:, 2] = -0.5 / width**2
        return cls(shape, origin, polynomials.quadratic(frequency, rates), fade, np.zeros(1, complex))

    @property
    def fades(self) -> bool:
        """Tell whether the envelope is anything but flat."""
        return bool(self.fade[:, 1:].any())

    def conjugate(self) -> "Rings":
        """Return the complex conjugate, which looks the same in a real image."""
        profile = self.profile
        if profile is not None:
            profile = profile._replace(amplitudes=profile.amplitudes.conj())
        return replace(self, phase=-self.phase, amplitudes=self.amplitudes.conj(), profile=profile)

    def within(self, box: Array) -> "Rings":
        """Return the same rings, counted from the middle of `box`, with an envelope whose highest value there is 1."""
        middle = (box[0] + box[1] - 1) / 2
        shift = middle - self.origin
        fade = self.fade.copy()
        fade[:, 1] += 2 * fade[:, 2] * shift
        fade[:, 0] = 0
        moved = replace(self, origin=middle, phase=polynomials.recentre(self.phase, shift), fade=fade)
        peak = moved.peak(box)
        moved.fade[:, 0] = -moved._log_envelope(peak)
        old_height = np.exp(self._log_envelope(peak).sum().clip(-30, 30))
        return replace(moved, amplitudes=self.amplitudes * old_height)

    def _log_envelope(self, point: Array) -> Array:
        """Return the logarithm of the envelope's factor along each axis, at `point`."""
        t = point - self.origin
        return self.fade[:, 0] + t * (self.fade[:, 1] + t * self.fade[:, 2])

    @property
    def everywhere(self) -> Array:
        """Return the box of the whole image."""
        return np.array([(0, 0), self.shape])

    def peak(self, box: Array) -> Array:
        """Return the place in `box` where the envelope is highest."""
        return (self.origin + self.fade[:, 1] / np.maximum(-2 * self.fade[:, 2], 1e-30)).clip(box[0], box[1] - 1)

    def envelopes(self, y: Array, x: Array) -> list[Array]:
        """Return the envelope's factor at each of the rows `y`, and its factor at each of the columns `x`."""
        axes = zip(self.fade, (y - self.origin[0], x - self.origin[1]), strict=True)
        # The lower limit keeps products of these out of the denormal numbers, which are slow.
        return [np.exp((a + t * (b + t * c)).clip(-20, 20)) for (a, b, c), t in axes]

    def box(self, deviations: float) -> Array:
        """Return the box in which the envelope is within that many standard deviations of its peak."""
        peak = self.peak(self.everywhere)
        slope = np.abs(self.fade[:, 1] + 2 * self.fade[:, 2] * (peak - self.origin))
        bend = -self.fade[:, 2]
        fall = deviations**2 / 2
        # This is the root of ``slope * d + bend * d**2 = fall``, in the form that holds where either is 0.
        reach = 2 * fall / np.maximum(slope + np.sqrt(slope**2 + 4 * bend * fall), 1e-9)
        return np.array([np.floor(peak - reach), np.ceil(peak + reach) + 1]).clip(0, self.shape).astype(int)

    def ends_within(self, box: Array) -> bool:
        """Tell whether the envelope has fallen by two standard deviations before some edge of `box`."""
        return bool((self.box(2.0).clip(*box) != box).any())

    def support(self) -> Array:
        """Return the box outside which nothing of the rings or of their profile is left."""
        box = self.box(_SUPPORT)
        if self.profile is None:
            return box
        return np.array([np.minimum(box[0], self.profile.box[0]), np.maximum(box[1], self.profile.box[1])])

    def extent(self, box: Array) -> tuple[Array, Array]:
        """Return the middle of the rings' energy within `box`, and the lengths of a flat chirp with the same spread."""
        places = [np.arange(*ends) for ends in box.T]
        middles, lengths = [], []
        for t, envelope in zip(places, self.envelopes(*places), strict=True):
            fraction = envelope**2 / (envelope @ envelope)
            middle = fraction @ t
            middles.append(middle)
            lengths.append(np.sqrt(12 * fraction @ (t - middle) ** 2 + 1))
        return np.array(middles), np.array(lengths)

    def at(self, point: Array) -> tuple[float, Array, Array]:
        """Return the phase in cycles, the two frequencies and the matrix of rates at `point`."""
        local = polynomials.recentre(self.phase, point - self.origin)
        return local[0, 0], *polynomials.slope_and_curvature(local)

    def frequency_at(self, point: Array) -> Array:
        """Return the frequencies along y and along x at `point`."""
        return self.at(point)[1]

    def rates_at(self, point: Array) -> Array:
        """Return the matrix of rates at `point`."""
        return self.at(point)[2]

    def nearest_to_centre(self, start: Array, box: Array) -> Array:
        """Return where the phase is stationary, or the nearest place to that in `box`. Newton's method finds it."""
        point = start
        for _ in range(_NEWTON_STEPS):
            _, frequency, rates = self.at(point)
            before = point
            point = (point - np.linalg.pinv(rates) @ frequency).clip(box[0], box[1] - 1)
            if np.abs(point - before).max() < _SETTLED:
                break
        return point

    def cycles(self, y: Array, x: Array) -> Array:
        """Return the phase at those rows and columns, in cycles."""
        return polynomials.on_grid(self.phase, y - self.origin[0], x - self.origin[1])

    def frequencies(self, y: Array, x: Array) -> Array:
        """Return the two frequencies at those rows and columns, with the shape (2, y, x)."""
        return polynomials.on_grid(polynomials.gradient(self.phase), y - self.origin[0], x - self.origin[1])

    def unit_wave(self, y: Array, x: Array, faded: bool = True) -> Array:
        """Return the wave at amplitude 1 and without its profile. It has its envelope if it is `faded`.

        The shape is (2, pixels), for the real and the imaginary part.
        """
        envelopes = self.envelopes(y, x) if faded else [np.ones(len(y)), np.ones(len(x))]
        wave = np.empty((2, len(y) * len(x)))
        loops.draw(self.phase, y - self.origin[0], x - self.origin[1], *envelopes, wave)
        return wave

    def waves(self, y: Array, x: Array) -> Array:
        """Return each channel's wave, with its amplitude and its profile. The shape is (channels, 2, pixels)."""
        real, imag = self.amplitudes.real, self.amplitudes.imag
        # These matrices multiply a real and an imaginary part by each channel's amplitude.
        matrices = np.moveaxis(np.array([[real, -imag], [imag, real]]), -1, 0)
        waves = matrices @ self.unit_wave(y, x)
        if self.profile is not None:
            carrier = self.unit_wave(y, x, faded=False)
            places = self.profile.places(y, x)
            for wave, amplitudes in zip(waves, self.profile.amplitudes, strict=True):
                loops.add_profile(carrier, places, amplitudes, wave)
        return waves


class Seed(NamedTuple):
    """A seed is a scan's guess at a pattern. Its rings have no amplitudes yet."""

    rings: Rings
    score: float  # This is its peak over the mean power, which is about its GLRT statistic.
    fallbacks: tuple[Rings, ...] = ()  # These other guesses at the same place are tried if this one fails.
