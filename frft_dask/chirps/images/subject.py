"""Tests whether rings are an image's subject, as those of a tree, a target or a powder are.

A chirp can be fitted to part of any rings, and subtracting it would paint new ones. So these tests look at the image
about the fitted centre, and not at the fit. Fringes are a sinusoid that grows finer outward, and they explain the
ring-shaped detail around them. Each test looks for one way in which the image plainly says otherwise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images.growth import Pattern
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.thresholds import R
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# A box is sampled at so many rows and columns, at most. A radial profile needs more, for rings that are rows of spots.
_PROFILE_POINTS, _SECTOR_POINTS = 384, 128
# Filters along one axis: a central difference; and the binomial filter, with its first and its second derivative.
_MIDDLE, _DIFFERENCE = np.array([[0.0, 1, 0], [-1, 0, 1]])
_SMOOTH, _SLOPE, _CURVATURE = np.array([[1, 4, 6, 4, 1], [-2, -4, 0, 4, 2], [4, 0, -8, 0, 4]]) / 16
_TAPS_IN_A_PERIOD = 12  # Those of the binomial filter are spread so, or noise would drown broad rings.
_ROWS_AT_ONCE = 32
_PADDED = 8  # The FFTs of a profile are so many times as long, so that no peak falls between their bins.
_SHADOW = 0.5  # In rings. Inside lies the shadow or glow of whatever makes the fringes, which may have any shape.
_INNER_RINGS, _BINS_IN_A_RING = 6, 32  # The innermost rings are the widest, so a camera keeps their harmonics.
_BLOCKS, _SECTORS = 8, 12
_ROUNDING = 0.03  # A ratio of two rates that is so near a whole number is a harmonic's.
_BEYOND_NOISE = 20.0  # The highest of a thousand bins of noise passes so many times their mean twice in a million.


class _Sample:
    """A grid of points in the pattern's strongest channel, at which filters can be applied.

    Points are left out where they lie in the rings' shadow, or where a tap meets a pixel that does not count.
    """

    def __init__(self, scene: Scene, pattern: Pattern, box: Array, most: int, taps: Array) -> None:
        self._scene, self._box, self._channel = scene, box, int(pattern.snr.argmax())
        inside = box.clip(taps[-1], scene.shape - taps[-1]).astype(int)
        y, x = (np.unique(np.linspace(first, max(first, end - 1), most).astype(int)) for first, end in inside.T)
        self._rows, self._row_taps = np.unique(y[:, None] + taps, return_inverse=True)
        self._columns, self._column_taps = np.unique(x[:, None] + taps, return_inverse=True)

        offsets = np.reshape(np.meshgrid(y, x, indexing="ij"), (2, -1)) - pattern.centre[:, None]
        frequencies = pattern.rates @ offsets
        cycles = (frequencies * offsets).sum(axis=0) / 2
        self._kept = np.abs(cycles) > _SHADOW
        for mask in (scene.mask, scene.field and scene.field.off_the_rim):
            if mask is not None:
                counts = mask[np.ix_(self._rows, self._columns)]
                self._kept &= counts[self._row_taps].all(axis=1)[:, self._column_taps].all(axis=2).ravel()
        self.offsets, self.ring_numbers = offsets[:, self._kept], np.abs(cycles[self._kept])
        self.frequencies = np.hypot(*frequencies[:, self._kept])
        self.normals = frequencies[:, self._kept] * np.sign(cycles[self._kept]) / self.frequencies  # Outward.

    def pixels(self) -> Array:
        """Return the pixels of the residual that the taps meet."""
        return self._scene.residual[self._channel][np.ix_(self._rows, self._columns)]

    def drawn(self, patterns: Sequence[Rings]) -> Array:
        """Return the sum of some rings at those pixels."""
        waves = np.zeros((len(self._rows), len(self._columns)), np.float32)
        for rings in patterns:
            stopping.check()
            if np.ptp(rings.support().clip(*self._box), axis=0).all():
                for first in range(0, len(waves), _ROWS_AT_ONCE):
                    strip = slice(first, first + _ROWS_AT_ONCE)
                    waves[strip] += self._scene.drawn(rings, self._rows[strip], self._columns)[self._channel]
        return waves

    def filtered(self, pixels: Array, along_y: Array, along_x: Array) -> Array:
        return ((along_y @ pixels[self._row_taps])[:, self._column_taps] @ along_x).ravel()[self._kept]

    def slopes(self, pixels: Array) -> Array:
        """Return the derivative across the rings. The sample must have three taps."""
        along_y, along_x = self.filtered(pixels, _DIFFERENCE, _MIDDLE), self.filtered(pixels, _MIDDLE, _DIFFERENCE)
        return along_y * self.normals[0] + along_x * self.normals[1]


def _has_sharp_lines(scene: Scene, pattern: Pattern, put_back: Sequence[Rings]) -> bool:
    """Return whether the inner rings hold detail that is far finer than they are, and the same all round them."""
    reach = np.sqrt(2 * (_INNER_RINGS + _SHADOW) / np.abs(np.linalg.eigvalsh(pattern.rates)).min().clip(1e-12))
    box = np.clip([pattern.point - reach, pattern.point + reach], *pattern.view)
    sample = _Sample(scene, pattern, box, _PROFILE_POINTS, np.arange(-1, 2))
    ring_numbers = sample.ring_numbers - sample.ring_numbers.min(initial=np.inf)
    if not (inner := ring_numbers < _INNER_RINGS).any():
        return False
    slopes = (sample.slopes(sample.pixels() + sample.drawn(put_back)) / sample.frequencies)[inner]
    offsets = sample.offsets[:, inner]
    rows, columns = ((t - t.min()) * _BLOCKS // (np.ptp(t) + 1) for t in offsets)
    bins = (ring_numbers[inner] * _BINS_IN_A_RING).astype(int)
    shape, cells = (bins.max() + 1, _BLOCKS**2), ((bins * _BLOCKS + rows) * _BLOCKS + columns).astype(int)
    sums, counts = (np.bincount(cells, values, shape[0] * shape[1]).reshape(shape) for values in (slopes, None))

    # The part of the radial profile that is as slow as the fringes, give or take.
    roots, terms = np.sqrt(counts.sum(axis=1)), np.arange(int(2 * R.finer * shape[0] / _BINS_IN_A_RING) + 1)
    cosines = np.cos(np.pi * np.outer(np.arange(shape[0]) + 0.5, terms) / shape[0])
    slow = cosines @ np.linalg.lstsq(cosines * roots[:, None], sums.sum(axis=1) / roots.clip(1), rcond=1e-3)[0]
    # Each block is multiplied by the others alone, so noise and the scene's own edges add nothing on average.
    fine = sums - slow[:, None] * counts
    energies = (fine * (fine.sum(axis=1, keepdims=True) - fine) / roots.clip(1)[:, None] ** 2).sum(axis=0)
    error = 2 * np.linalg.norm(energies - energies.sum() * counts.sum(axis=0) / counts.sum())
    return bool(energies.sum() - error > R.sharp_lines * np.square(slow * roots).sum())


class _Spacing(NamedTuple):
    """The energy of the radial profile that the best tone explains, that a chirp does, and that noise can give."""

    tone: float
    chirp: float
    noise: float


def _spacing(scene: Scene, zones: Sequence[Pattern], staying: Sequence[Rings]) -> _Spacing:
    sample, rate = _Sample(scene, zones[0], zones[0].view, _PROFILE_POINTS, np.arange(-1, 2)), zones[0].rate
    if not len(radii := np.sqrt(2 * sample.ring_numbers / rate)):
        return _Spacing(0, 0, 0)
    fitted = sample.drawn([zone.rings for zone in zones])
    slopes = sample.slopes(sample.pixels() + fitted + sample.drawn(staying))
    slopes = slopes.clip(*np.percentile(slopes, [1, 99]))  # Or a few bright spots would drown the rings.
    bins = (2 * (radii - radii.min())).astype(int)  # Half a pixel each.
    roots = np.sqrt(np.bincount(bins).clip(1))
    profile, fitted_profile = np.bincount(bins, slopes) / roots, np.bincount(bins, sample.slopes(fitted)) / roots
    tone = np.abs(np.fft.rfft(profile, _PADDED * len(profile))[2 * _PADDED :]).max(initial=0) ** 2

    # A chirp is a tone in the ring's number, so one more FFT tries every rate within half of the fitted one.
    ring_numbers = rate / 2 * ((radii.min() + (np.arange(len(profile)) + 0.5) / 2) ** 2 - radii.min() ** 2)
    by_ring = np.bincount((ring_numbers * _BINS_IN_A_RING).astype(int), profile)
    multiples = np.fft.rfftfreq(_PADDED * len(by_ring), 1 / _BINS_IN_A_RING)
    chirp = np.abs(np.fft.rfft(by_ring, _PADDED * len(by_ring))[np.abs(multiples - 1) < 0.5]).max(initial=0) ** 2
    # Some chirp matches a few of any sharp lines. That is no credit to a fit which holds far less energy.
    chirp = min(chirp, len(profile) * fitted_profile @ fitted_profile)
    return _Spacing(tone, chirp, _BEYOND_NOISE * slopes.var() * len(profile))


def _curvature_powers(sample: _Sample, pixels: Array) -> Array:
    """Return the squares of the second derivatives across the rings and along them."""
    down, right = sample.normals
    filters = ((_CURVATURE, _SMOOTH), (_SLOPE, _SLOPE), (_SMOOTH, _CURVATURE))
    yy, xy, xx = (sample.filtered(pixels, *pair) for pair in filters)
    across = yy * down**2 + 2 * xy * down * right + xx * right**2
    return np.square([across, yy + xx - across])


def _rings_left(scene: Scene, pattern: Pattern, others: Sequence[Rings]) -> float:
    """Measure how plainly the detail would still run along the rings, in most directions, without the pattern.

    This shows rings that are too irregular to show in a radial profile.
    """
    frequency = np.hypot(*pattern.rings.at(pattern.middle)[1]) + pattern.rate * pattern.lengths.max() / 2
    step = int(np.clip(np.rint(1 / (_TAPS_IN_A_PERIOD * frequency)), 1, max(1, scene.shape.min() // 32)))
    sample = _Sample(scene, pattern, surroundings(pattern), _SECTOR_POINTS, step * np.arange(-2, 3))
    sectors = (np.arctan2(*sample.offsets) / (2 * np.pi) * _SECTORS // 1).astype(int) % _SECTORS
    counts = np.bincount(sectors, minlength=_SECTORS)
    if not (is_seen := counts > counts.max() / 10).any():
        return 0.0
    cleaned = sample.pixels() + sample.drawn(others)
    (across_before, along_before), (across, along) = (
        [np.bincount(sectors, power, _SECTORS)[is_seen] for power in _curvature_powers(sample, pixels)]
        for pixels in (cleaned + sample.drawn([pattern.rings]), cleaned)
    )
    alignment = np.percentile((across - along) / (across + along + 1e-30), 25)
    left = np.median((across - along) / (np.abs(across_before - along_before) + 1e-30))
    # The ring-shaped detail that is left, over all other detail. Without noise, any misfit would make that endless.
    contrast = min(alignment / max(1 - alignment, 1e-9), R.most_contrast)
    return float(contrast * np.clip(left, 0, 1))


def surroundings(pattern: Pattern) -> Array:
    """Return a box twice as wide as the pattern's view. A subject's rings go on where the fit has lost them."""
    return pattern.view + np.outer([-1, 1], np.ptp(pattern.view, axis=0) // 2)


def is_the_subject(scene: Scene, zones: Sequence[Pattern], staying: Sequence[Rings]) -> bool:
    """Judge the patterns about one centre, of which the first is the strongest.

    They have been subtracted from `scene`, and so have the rings that are `staying` in the image. Both are put back.
    """
    if not scene.real:
        return False
    strongest, put_back = zones[0], [*(zone.rings for zone in zones), *staying]
    tone, chirp, noise = _spacing(scene, zones, staying)
    if tone > R.evenly_spaced * chirp + noise:
        return True
    most_left = R.rings_left if tone > R.plainly_a_chirp * chirp else R.rings_left_by_a_chirp
    # The more the rings are like a tone, the fewer of them need be left.
    if _rings_left(scene, strongest, put_back[1:]) * max(tone, chirp) > most_left * chirp:
        return True
    # Two particles in line give two rates, and neither is finer detail of the other. A harmonic is.
    ratios = np.array([zone.rate / strongest.rate for zone in zones])
    is_harmonic = (ratios > 1.5) & (np.abs(ratios / np.rint(ratios).clip(1) - 1) < _ROUNDING)
    return _has_sharp_lines(scene, zones[int(np.where(is_harmonic, 0, ratios).argmax())], put_back)
