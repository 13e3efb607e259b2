"""Select the pixels on which one pattern is fitted, and weight them so that the scene behind it becomes white noise.

Each pixel is predicted from four neighbours, which takes out uneven light and smooth detail. What is left is divided
by its own local size, which silences edges and texture. Both steps are local, so masks and gaps need no filling.
"""

from functools import cached_property
from typing import Any

import numpy as np

from frft_dask.chirps.images import loops
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.pixels import binned_mean, sum_around
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.images.thresholds import R
from frft_dask.chirps.leastsquares import eliminate, symmetric
from frft_dask.chirps.options import SHORTEST
from frft_dask.chirps.waves import rounding_floor
from frft_dask.common import stopping
from frft_dask.common.dtypes import Array

# Within its core, a pattern has at most this many cycles in a bin. Binning keeps three quarters of such a wave.
_HIGHEST_FREQUENCY = 0.4
_CORE = 2.0  # The core reaches this many standard deviations of the envelope.
_FEWEST_BINS = 24  # Binning leaves at least this many bins along a box's shorter side.
_FEWEST_VALID = 32  # A fit needs more valid bins than this.
_RUN = 16  # A large box is sampled in runs of this many rows and columns.
# These are the weights of the neighbours to the west, north-east, north and north-west, before anything is known.
_DEFAULT_TAPS = np.array([0.5, 0.0, 0.5, 0.0])
_REACH = 3  # The local size is taken over 7 by 7 bins, and so is known within a tenth.
_SAMPLES = 1500  # A median is taken from at most this many bins, which give it within a few percent.


def bin_size(rings: Rings, box: Array) -> int:
    """Return the side, in pixels, of the coarsest bins that still show the rings within `box`."""
    core = rings.box(_CORE).clip(*box)
    highest = np.abs(rings.frequencies(*np.linspace(core[0], core[1], 5).T)).max()
    for_the_rings = int(_HIGHEST_FREQUENCY / max(highest, 1e-9))
    for_the_box = int(np.ptp(box, axis=0).min()) // _FEWEST_BINS
    return max(1, min(for_the_rings, for_the_box))


def _runs(count: int, most: int) -> Array:
    """Return at most about `most` of the numbers below `count`, in runs that reach from the first to the last."""
    if count <= 1.25 * most:
        return np.arange(count)
    starts = np.rint(np.linspace(0, count - _RUN, max(2, most // _RUN))).astype(int)
    return (starts[:, None] + np.arange(_RUN)).ravel()


def _select(image: Array, rows: Array, columns: Array) -> Array:
    """Return those rows and columns of an image. Consecutive ones are sliced, which needs no copy."""
    for axis, places in ((-2, rows), (-1, columns)):
        if places[-1] - places[0] == len(places) - 1:
            image = image.swapaxes(axis, 0)[places[0] : places[-1] + 1].swapaxes(axis, 0)
        else:
            image = image.take(places, axis)
    return image


class Patch:
    """A patch is the part of a scene on which one pattern is fitted: a box, binned, and sampled if it is large.

    Its arrays hold all bins in one row. A real channel is one plane. A complex one is two, its real and its imaginary
    part. A bin is valid if it counts, and so do the four neighbours that predict it.
    """

    def __init__(self, scene: Scene, rings: Rings, box: Array, side: int, size: int) -> None:
        """Take at most about `side` by `side` bins from `box`, each of `size` by `size` pixels."""
        self.box = box
        self.size = size
        self.real = scene.real
        self.field = scene.field

        counts = np.ptp(box, axis=0) // size
        short_side = min(side, counts.min())
        long_side = side**2 // short_side
        bins = [_runs(count, short_side if count == counts.min() else long_side) for count in counts]
        self.fraction = len(bins[0]) * len(bins[1]) / counts.prod()  # This share of the box's bins is in the patch.
        first_pixels = [corner + size * indices for corner, indices in zip(box[0], bins, strict=True)]
        self.y, self.x = (first + (size - 1) / 2 for first in first_pixels)  # These are the middles of the bins.
        self.shape = (len(self.y), len(self.x))

        rows, columns = ((first[:, None] + np.arange(size)).ravel() for first in first_pixels)
        mask = None if scene.mask is None else _select(scene.mask, rows, columns)
        data, counted = binned_mean(_select(scene.residual, rows, columns), mask, size)
        self._rounding_floor = rounding_floor(data)
        self.valid = self._valid_bins(bins, counted)
        self.count = int(self.valid.sum())
        planes = data if self.real else np.stack([data.real, data.imag], axis=1)
        self.data = planes.reshape(-1, self.valid.size).astype(float, order="C")
        self.data -= (self.data @ self.valid / max(self.count, 1))[:, None]

        self._kept_by_bins: Any = 1.0  # Binning keeps this share of the rings' amplitude, at each bin.
        if size > 1:
            angles = np.abs(rings.frequencies(self.y, self.x).astype(np.float32)).clip(1e-9, 0.5) * np.pi
            self._kept_by_bins = (np.sin(size * angles) / (size * np.sin(angles))).prod(axis=0).ravel()
        self._light: Any = self._at_bins(scene.field.light).ravel() if scene.field else 1.0

        # `weigh_by` sets the taps that predict a bin from its neighbours, and each plane's weights.
        self.taps = _DEFAULT_TAPS
        self.weights = np.empty((0, 0))
        # A fit may add these shapes to each plane, as it may a constant.
        self.backgrounds = np.empty((0, self.valid.size))
        self._wave_key: Any = None
        self._wave = np.empty(0)

    @classmethod
    def if_usable(cls, scene: Scene, rings: Rings, box: Array, side: int, size: int) -> "Patch | None":
        """Return the patch, or None if it holds too little to fit anything to."""
        stopping.check()
        if np.ptp(box, axis=0).min() < SHORTEST:
            return None
        patch = cls(scene, rings, box, side, size)
        return patch if patch.count > _FEWEST_VALID else None

    def _at_bins(self, image: Array) -> Array:
        """Return an image's pixels at the middles of the bins."""
        return image.take(self.y.astype(int), 0).take(self.x.astype(int), 1)

    def _valid_bins(self, bins: list[Array], counted: Array | None) -> Array:
        """Return 1 for each bin that counts and whose four neighbours do, and 0 for the others."""
        if counted is None:
            counted = np.ones(self.shape, bool)
        if self.field:
            counted = counted & self._at_bins(self.field.off_the_rim)
        # Bins on either side of a gap between two runs are not neighbours.
        follows_y, follows_x = (np.diff(indices) == 1 for indices in bins)
        is_valid = np.zeros(self.shape, bool)
        is_valid[1:, 1:-1] = follows_y[:, None] & follows_x[:-1] & follows_x[1:]
        for neighbour in np.s_[1:, 1:-1], np.s_[1:, :-2], np.s_[:-1, :-2], np.s_[:-1, 1:-1], np.s_[:-1, 2:]:
            is_valid[1:, 1:-1] &= counted[neighbour]
        return is_valid.ravel().astype(float)

    def for_planes(self, amplitudes: Array) -> Array:
        """Return a complex factor for each plane, given an amplitude for each channel.

        A plane holds the real part of its factor times the wave. The imaginary part of z is the real part of -i z.
        """
        return amplitudes if self.real else np.multiply.outer(amplitudes, [1, -1j]).ravel()

    def wave(self, rings: Rings, faded: bool = True) -> Array:
        """Return the rings' wave at amplitude 1, as the bins see it. The last one is cached, so do not change it."""
        fade = rings.fade.tobytes() if faded else None
        key = (rings.origin.tobytes(), rings.phase.tobytes(), fade, rings.confined)
        if key != self._wave_key:
            wave = rings.unit_wave(self.y, self.x, faded)
            if rings.confined:
                wave *= self._kept_by_bins * self._light
            elif self.size > 1:
                wave *= self._kept_by_bins
            self._wave_key = key
            self._wave = wave
        return self._wave

    def residual(self, rings: Rings) -> Array:
        """Return the planes without the rings."""
        residual = np.empty_like(self.data)
        loops.less_the_wave(self.data, self.for_planes(rings.amplitudes), self.wave(rings), residual)
        return residual

    def whitened(self, values: Array, plane: int) -> Array:
        """Return the rows of `values`, each whitened by the taps and by the weights of that `plane`."""
        whitened = np.empty_like(values)
        loops.whiten(values, self.shape[1], self.taps, self.weights[plane], whitened)
        return whitened

    def weigh_by(self, planes: Array, learn: bool = True) -> None:
        """Set the weights that whiten `planes`, which hold the scene as far as it is known.

        With `learn`, the taps of the prediction are fitted to them too.
        """
        self.taps = _DEFAULT_TAPS
        self._set_weights(planes)
        if learn:
            products = np.zeros((len(planes), 6, 6))
            loops.neighbour_products(planes, self.shape[1], self.weights, products)
            # Each plane has a constant of its own, and all have the same four taps.
            without_constants, _ = eliminate(symmetric(products), 1)
            _, coefficients = eliminate(without_constants.sum(axis=0), 4)
            # The products were those of differences from the western neighbour.
            west, *others = coefficients[:, 0]
            self.taps = np.array([1 + west - sum(others), *others])
            self._set_weights(planes)

    @cached_property
    def _valid_around(self) -> Array:
        """Return the number of valid bins around each bin, or 1 where there are none."""
        return sum_around(self.valid.reshape(self.shape).astype(np.uint8), _REACH).ravel().clip(1).astype(float)

    @cached_property
    def _sampled(self) -> Array:
        """Return the indices of some valid bins, within the bright field if it holds any.

        Rings that stop at a bright field's edge must not be judged by the quiet of its surround.
        """
        is_lit = (self.valid > 0) & (self._light > 0)
        places = np.flatnonzero(is_lit if is_lit.any() else self.valid)
        return places[:: 1 + len(places) // _SAMPLES]

    def _set_weights(self, planes: Array) -> None:
        """Weight each valid bin by one over the local rms of what the taps do not predict. The others get 0."""
        local_power = np.empty_like(planes)
        loops.local_power(planes, self.shape[1], self.taps, self.valid, _REACH, local_power)
        local_power /= self._valid_around
        sample = np.sort(local_power[:, self._sampled])
        median = sample[:, len(self._sampled) // 2]
        floor = R.floor_of_median * median + R.floor_of_mean * sample.mean(axis=1) + self._rounding_floor
        np.maximum(local_power, floor[:, None], out=local_power)
        local_rms = np.sqrt(local_power, out=local_power)
        self.weights = np.divide(self.valid, local_rms, out=local_rms)
