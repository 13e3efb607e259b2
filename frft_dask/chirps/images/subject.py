"""Test whether rings are an image's subject, as those of a tree, a target or a powder are.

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

_SECTOR_POINTS = 128  # A box is sampled at this many rows and columns, at most.
_PROFILE_POINTS = 384  # A radial profile needs more, for rings that are rows of spots.
# These filters of three taps give the middle pixel, and the central difference.
_MIDDLE = np.array([0.0, 1, 0])
_DIFFERENCE = np.array([-1.0, 0, 1])
# These are the binomial filter of five taps, and its first and its second derivative.
_SMOOTH = np.array([1, 4, 6, 4, 1]) / 16
_SLOPE = np.array([-2, -4, 0, 4, 2]) / 16
_CURVATURE = np.array([4, 0, -8, 0, 4]) / 16
_TAPS_IN_A_PERIOD = 12  # Its taps are spread to this many in a period of the rings, or noise would drown broad ones.
_ROWS_AT_ONCE = 32  # Rings are drawn this many rows at a time.
_PADDED = 8  # The FFTs of a profile are this many times as long, so that no peak falls between their bins.
_SHADOW = 0.5  # Within this many rings lies the shadow or glow of whatever makes the fringes, which may have any shape.
# Sharp lines are looked for in this many inner rings. Those are the widest, so a camera keeps their harmonics.
_INNER_RINGS = 6
_BINS_IN_A_RING = 32  # A profile over the ring's number has this many bins in each ring.
_BLOCKS = 8  # The inner rings are cut into this many blocks along each axis, which must show the same sharp lines.
_SECTORS = 12  # The ring-shaped detail that is left is measured in this many sectors.
_ROUNDING = 0.03  # A ratio of two rates that is within this fraction of a whole number is a harmonic's.
_BEYOND_NOISE = 20.0  # The highest of a thousand bins of noise passes this many times their mean twice in a million.


class _Sample:
    """A sample is a grid of points in the pattern's strongest channel, at which filters can be applied.

    Points are left out where they lie in the rings' shadow, or where a tap meets a pixel that does not count.
    """

    def __init__(self, scene: Scene, pattern: Pattern, box: Array, most: int, taps: Array) -> None:
        """Take at most `most` rows and columns of `box`. `taps` holds the offsets of a filter's taps, in pixels."""
        self._scene = scene
        self._box = box
        self._channel = int(pattern.snr.argmax())
        inside = box.clip(taps[-1], scene.shape - taps[-1]).astype(int)
        y, x = (np.unique(np.linspace(first, max(first, end - 1), most).astype(int)) for first, end in inside.T)
        self._rows, self._row_taps = np.unique(y[:, None] + taps, return_inverse=True)
        self._columns, self._column_taps = np.unique(x[:, None] + taps, return_inverse=True)

        offsets = np.reshape(np.meshgrid(y, x, indexing="ij"), (2, -1)) - pattern.centre[:, None]
        frequencies = pattern.rates @ offsets
        cycles = (frequencies * offsets).sum(axis=0) / 2
        self._kept = np.abs(cycles) > _SHADOW
        if scene.mask is not None:
            self._kept &= self._all_taps_within(scene.mask)
        if scene.field:
            self._kept &= self._all_taps_within(scene.field.off_the_rim)
        self.offsets = offsets[:, self._kept]  # These count from the pattern's centre.
        self.ring_numbers = np.abs(cycles[self._kept])
        self.frequencies = np.hypot(*frequencies[:, self._kept])
        # These unit vectors point outward, across the rings.
        self.normals = frequencies[:, self._kept] * np.sign(cycles[self._kept]) / self.frequencies

    def _all_taps_within(self, mask: Array) -> Array:
        """Tell for each point of the grid whether `mask` is True at all of its taps."""
        at_taps = mask[np.ix_(self._rows, self._columns)]
        return at_taps[self._row_taps].all(axis=1)[:, self._column_taps].all(axis=2).ravel()

    def pixels(self) -> Array:
        """Return the pixels of the residual that the taps meet."""
        return self._scene.residual[self._channel][np.ix_(self._rows, self._columns)]

    def drawn(self, patterns: Sequence[Rings]) -> Array:
        """Return the sum of some rings at those pixels."""
        waves = np.zeros((len(self._rows), len(self._columns)), np.float32)
        for rings in patterns:
            stopping.check()
            overlaps = np.ptp(rings.support().clip(*self._box), axis=0).all()
            if overlaps:
                for first in range(0, len(waves), _ROWS_AT_ONCE):
                    strip = slice(first, first + _ROWS_AT_ONCE)
                    waves[strip] += self._scene.drawn(rings, self._rows[strip], self._columns)[self._channel]
        return waves

    def filtered(self, pixels: Array, along_y: Array, along_x: Array) -> Array:
        """Return the value of a separable filter on `pixels` at each point that is kept."""
        return ((along_y @ pixels[self._row_taps])[:, self._column_taps] @ along_x).ravel()[self._kept]

    def slopes(self, pixels: Array) -> Array:
        """Return the derivative across the rings. The sample must have three taps."""
        along_y = self.filtered(pixels, _DIFFERENCE, _MIDDLE)
        along_x = self.filtered(pixels, _MIDDLE, _DIFFERENCE)
        return along_y * self.normals[0] + along_x * self.normals[1]


def _has_sharp_lines(scene: Scene, pattern: Pattern, put_back: Sequence[Rings]) -> bool:
    """Tell whether the inner rings hold detail that is far finer than they are, and the same all round them."""
    weaker_rate = np.abs(np.linalg.eigvalsh(pattern.rates)).min().clip(1e-12)
    reach = np.sqrt(2 * (_INNER_RINGS + _SHADOW) / weaker_rate)
    box = np.clip([pattern.point - reach, pattern.point + reach], *pattern.view)
    sample = _Sample(scene, pattern, box, _PROFILE_POINTS, np.arange(-1, 2))
    ring_numbers = sample.ring_numbers - sample.ring_numbers.min(initial=np.inf)
    inner = ring_numbers < _INNER_RINGS
    if not inner.any():
        return False

    # Each block gets a radial profile of the slopes. The sums and the counts have the shape (bin, block).
    slopes = (sample.slopes(sample.pixels() + sample.drawn(put_back)) / sample.frequencies)[inner]
    offsets = sample.offsets[:, inner]
    rows, columns = ((t - t.min()) * _BLOCKS // (np.ptp(t) + 1) for t in offsets)
    bins = (ring_numbers[inner] * _BINS_IN_A_RING).astype(int)
    bin_count = bins.max() + 1
    cells = ((bins * _BLOCKS + rows) * _BLOCKS + columns).astype(int)
    sums = np.bincount(cells, slopes, bin_count * _BLOCKS**2).reshape(bin_count, -1)
    counts = np.bincount(cells, None, bin_count * _BLOCKS**2).reshape(bin_count, -1)

    # A cosine series gives the part of the radial profile that is about as slow as the fringes.
    weights = np.sqrt(counts.sum(axis=1))
    terms = np.arange(int(2 * R.finer * bin_count / _BINS_IN_A_RING) + 1)
    cosines = np.cos(np.pi * np.outer(np.arange(bin_count) + 0.5, terms) / bin_count)
    slow = cosines @ np.linalg.lstsq(cosines * weights[:, None], sums.sum(axis=1) / weights.clip(1), rcond=1e-3)[0]
    # Each block is multiplied by the others alone, so noise and the scene's own edges add nothing on average.
    fine = sums - slow[:, None] * counts
    in_other_blocks = fine.sum(axis=1, keepdims=True) - fine
    energies = (fine * in_other_blocks / weights.clip(1)[:, None] ** 2).sum(axis=0)
    error = 2 * np.linalg.norm(energies - energies.sum() * counts.sum(axis=0) / counts.sum())
    return bool(energies.sum() - error > R.sharp_lines * np.square(slow * weights).sum())


class _Spacing(NamedTuple):
    """These are the energies of a radial profile that the best tone and chirp explain, and that noise can give."""

    tone: float
    chirp: float
    noise: float


def _spacing(scene: Scene, zones: Sequence[Pattern], staying: Sequence[Rings]) -> _Spacing:
    """Measure whether the rings about the first zone's centre are spaced evenly, as a tone's, or as a chirp's."""
    sample = _Sample(scene, zones[0], zones[0].view, _PROFILE_POINTS, np.arange(-1, 2))
    rate = zones[0].rate
    radii = np.sqrt(2 * sample.ring_numbers / rate)
    if not len(radii):
        return _Spacing(0, 0, 0)
    fitted = sample.drawn([zone.rings for zone in zones])
    slopes = sample.slopes(sample.pixels() + fitted + sample.drawn(staying))
    slopes = slopes.clip(*np.percentile(slopes, [1, 99]))  # Otherwise a few bright spots would drown the rings.
    bins = (2 * (radii - radii.min())).astype(int)  # Each is half a pixel wide.
    root_counts = np.sqrt(np.bincount(bins).clip(1))
    profile = np.bincount(bins, slopes) / root_counts
    fitted_profile = np.bincount(bins, sample.slopes(fitted)) / root_counts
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
    yy = sample.filtered(pixels, _CURVATURE, _SMOOTH)
    xy = sample.filtered(pixels, _SLOPE, _SLOPE)
    xx = sample.filtered(pixels, _SMOOTH, _CURVATURE)
    across = yy * down**2 + 2 * xy * down * right + xx * right**2
    return np.square([across, yy + xx - across])


def _rings_left(scene: Scene, pattern: Pattern, others: Sequence[Rings]) -> float:
    """Measure how plainly the detail would still run along the rings, in most directions, without the pattern.

    This shows rings that are too irregular to show in a radial profile.
    """
    frequency = np.hypot(*pattern.rings.frequency_at(pattern.middle)) + pattern.rate * pattern.lengths.max() / 2
    step = int(np.clip(np.rint(1 / (_TAPS_IN_A_PERIOD * frequency)), 1, max(1, scene.shape.min() // 32)))
    sample = _Sample(scene, pattern, surroundings(pattern), _SECTOR_POINTS, step * np.arange(-2, 3))
    sectors = (np.arctan2(*sample.offsets) / (2 * np.pi) * _SECTORS // 1).astype(int) % _SECTORS
    counts = np.bincount(sectors, minlength=_SECTORS)
    is_seen = counts > counts.max() / 10
    if not is_seen.any():
        return 0.0

    def by_sector(pixels: Array) -> list[Array]:
        return [np.bincount(sectors, power, _SECTORS)[is_seen] for power in _curvature_powers(sample, pixels)]

    cleaned = sample.pixels() + sample.drawn(others)
    across_before, along_before = by_sector(cleaned + sample.drawn([pattern.rings]))
    across, along = by_sector(cleaned)
    alignment = np.percentile((across - along) / (across + along + 1e-30), 25)
    share_left = np.median((across - along) / (np.abs(across_before - along_before) + 1e-30))
    # The contrast is the ring-shaped detail that is left, over all other detail.
    contrast = min(alignment / max(1 - alignment, 1e-9), R.most_contrast)
    return float(contrast * np.clip(share_left, 0, 1))


def surroundings(pattern: Pattern) -> Array:
    """Return a box twice as wide as the pattern's view. A subject's rings continue where the fit has lost them."""
    return pattern.view + np.outer([-1, 1], np.ptp(pattern.view, axis=0) // 2)


def is_the_subject(scene: Scene, zones: Sequence[Pattern], staying: Sequence[Rings]) -> bool:
    """Tell whether `zones`, the patterns about one centre with the strongest first, are the image's subject.

    They have been subtracted from `scene`, and so have the rings that are `staying` in the image. Both are put back.
    """
    if not scene.real:
        return False
    strongest = zones[0]
    put_back = [*(zone.rings for zone in zones), *staying]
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
    finest = zones[int(np.where(is_harmonic, 0, ratios).argmax())]
    return _has_sharp_lines(scene, finest, put_back)
