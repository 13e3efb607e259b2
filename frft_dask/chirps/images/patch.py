"""The pixels on which one pattern is fitted, and the weighting that makes the scene behind it white noise.

Each pixel is predicted from four neighbours, which takes out uneven light and smooth detail. What is left is divided
by its own local size, which silences edges and texture. Both steps are local, so masks and gaps need no filling.
"""

import numpy as np

from frft_dask.chirps.images.pixels import binned_mean, mean_around
from frft_dask.chirps.images.ring_model import Rings
from frft_dask.chirps.images.scene import Scene
from frft_dask.chirps.leastsquares import eliminated
from frft_dask.chirps.waves import rounding_floor
from frft_dask.dtypes import Array, complex_dtype

# In cycles for each binned pixel, within the pattern's core. Binning keeps three quarters of that frequency.
_HIGHEST = 0.4
_CORE = 2.0  # In standard deviations of the envelope.
_FEWEST_BINS = 24
_RUN = 16  # A large box is sampled in runs of so many rows and columns.
# The weights of the neighbours to the west, north-east, north and north-west, before anything is known.
_PLAIN = np.array([0.5, 0.0, 0.5, 0.0])
_REACH = 3  # The local size is taken over 7 by 7 pixels, and so known within a tenth.
# No pixel is trusted more than one whose local power is this share of the median, or of the mean.
_OF_MEDIAN, _OF_MEAN = 0.3, 1e-4


def bin_size(rings: Rings, box: Array) -> int:
    """The coarsest that shows the pattern."""
    core = rings.box(_CORE).clip(*box)
    highest = np.abs(rings.frequencies(*np.linspace(core[0], core[1], 5).T)).max()
    return max(1, min(int(_HIGHEST / max(highest, 1e-9)), int(np.ptp(box, axis=0).min()) // _FEWEST_BINS))


def _runs(count: int, most: int) -> Array:
    """At most about `most` of the numbers below `count`, in runs that reach from the first to the last."""
    if count <= 1.25 * most:
        return np.arange(count)
    starts = np.rint(np.linspace(0, count - _RUN, max(2, most // _RUN))).astype(int)
    return (starts[:, None] + np.arange(_RUN)).ravel()


def _taken(image: Array, rows: Array, columns: Array) -> Array:
    for axis, places in ((-2, rows), (-1, columns)):
        if places[-1] - places[0] == len(places) - 1:
            image = np.moveaxis(np.moveaxis(image, axis, 0)[places[0] : places[-1] + 1], 0, axis)
        else:
            image = image.take(places, axis)
    return image


class Patch:
    """Its arrays hold the pixels in one row. A complex channel is two planes, its real and its imaginary part."""

    def __init__(self, scene: Scene, rings: Rings, box: Array, side: int, size: int) -> None:
        """At most about `side` squared bins of `size` pixels squared."""
        self.box, self.size, counts = box, size, np.ptp(box, axis=0) // size
        narrow = min(side, counts.min())
        bins = [_runs(count, narrow if count == counts.min() else side**2 // narrow) for count in counts]
        self.share = len(bins[0]) * len(bins[1]) / counts.prod()
        self.y, self.x = (first + size * each + (size - 1) / 2 for first, each in zip(box[0], bins, strict=True))
        self.shape = (len(self.y), len(self.x))
        places = [
            (first + size * each[:, None] + np.arange(size)).ravel() for first, each in zip(box[0], bins, strict=True)
        ]
        data, counted = binned_mean(
            _taken(scene.residual, *places), None if scene.counts is None else _taken(scene.counts, *places), size
        )
        self.data = data.reshape(len(data), -1)
        self.real, self.dtype, self.field = scene.real, complex_dtype(data.dtype), scene.field
        self.valid = self._predictable(bins, counted)
        self.offsets = (1, self.shape[1] - 1, self.shape[1], self.shape[1] + 1)
        self._floor = rounding_floor(data)
        self._kept_by_bins = 1.0
        if size > 1:
            frequencies = rings.frequencies(self.y, self.x).astype(np.float32).clip(-0.5, 0.5)
            self._kept_by_bins = (np.sinc(size * frequencies) / np.sinc(frequencies)).prod(axis=0)
        self._light = self._at_bins(scene.field.light) if scene.field else 1.0
        self.taps = _PLAIN.astype(data.real.dtype)
        self.weights = np.empty(0)
        # What a fit may add to each plane for free, less its prediction. A constant takes up the image's offset.
        self.backdrop = np.ones((1, self.valid.size), self.taps.dtype)

    def _at_bins(self, image: Array) -> Array:
        return image.take(self.y.astype(int), 0).take(self.x.astype(int), 1)

    def _predictable(self, bins: list[Array], counted: Array | None) -> Array:
        """The pixels that count, and whose four neighbours do."""
        counted = np.ones(self.shape, bool) if counted is None else counted
        if self.field:
            counted = counted & self._at_bins(self.field.off_the_rim)
        follows_y, follows_x = (np.diff(each) == 1 for each in bins)
        found = np.zeros(self.shape, bool)
        found[1:, 1:-1] = follows_y[:, None] & follows_x[:-1] & follows_x[1:]
        for neighbour in np.s_[1:, 1:-1], np.s_[1:, :-2], np.s_[:-1, :-2], np.s_[:-1, 1:-1], np.s_[:-1, 2:]:
            found[1:, 1:-1] &= counted[neighbour]
        return found.ravel()

    def planes(self, channels: Array) -> Array:
        return channels.real if self.real else np.stack([channels.real, channels.imag], 1).reshape(-1, self.valid.size)

    def wave(self, rings: Rings, faded: bool = True) -> Array:
        """At amplitude 1, as the bins see it."""
        wave = rings.unit_wave(self.y, self.x, self.dtype, faded)
        if self.size > 1 or rings.confined:
            wave *= self._kept_by_bins * (self._light if rings.confined else 1)
        return wave.ravel()

    def left(self, amplitudes: Array, wave: Array) -> Array:
        """The planes without the wave."""
        return self.planes(self.data - amplitudes.astype(self.dtype)[:, None] * wave)

    def _neighbours(self, values: Array) -> list[Array]:
        return [values[..., self.offsets[-1] - offset : -offset] for offset in self.offsets]

    def unpredicted(self, values: Array) -> Array:
        found, part = values.copy(), np.empty(values.shape[1] - self.offsets[-1], values.dtype)
        for row, result in zip(values, found[:, self.offsets[-1] :], strict=True):  # One row stays in the cache.
            for tap, neighbour in zip(self.taps, self._neighbours(row), strict=True):
                if tap:
                    result -= np.multiply(neighbour, tap, out=part)
        return found

    def whitened(self, planes: Array) -> Array:
        """Also without the constant that fits each best."""
        found = self.unpredicted(planes) * self.weights
        mean = np.vecdot(found, self.weights) / np.vecdot(self.weights, self.weights).clip(1e-30)
        found -= mean[:, None] * self.weights
        return found

    def weigh_by(self, planes: Array, learn: bool = True) -> None:
        """`planes` holds the scene, as far as it is known. With `learn`, the prediction is fitted to it too."""
        self.taps = _PLAIN.astype(planes.dtype)
        self._weigh(planes)
        if learn:
            system, first = np.zeros((5, 5)), self.offsets[-1]
            for plane, weights in zip(planes, self.weights[:, first:], strict=True):
                plane = plane - plane[self.valid].mean()
                columns = np.stack([np.ones_like(weights), *self._neighbours(plane), plane[first:]]) * weights
                # Differences from the western neighbour keep their digits where the image is smooth.
                columns[2:] -= columns[1]
                system += eliminated((columns @ columns.T).astype(float), 1)[0]
            west, *others = eliminated(system, 4)[1][:, 0]
            self.taps = np.array([1 + west - sum(others), *others], planes.dtype)
            self._weigh(planes)

    def allow_behind(self, shapes: Array) -> None:
        """Until the prediction changes."""
        self.backdrop = np.vstack([self.backdrop, self.unpredicted(shapes.astype(self.taps.dtype))])

    def weigh_without(self, rings: Rings) -> None:
        self.weigh_by(self.left(rings.amplitudes, self.wave(rings)))

    def _weigh(self, planes: Array) -> None:
        left, valid = self.unpredicted(planes), self.valid
        left -= left.mean(axis=1, where=valid, keepdims=True)
        left *= valid
        local = mean_around(np.square(left).reshape(-1, *self.shape), valid.reshape(self.shape), _REACH)
        local = local.reshape(left.shape)
        # Rings that stop at a bright field's edge are not judged by the quiet of its surround.
        lit = valid & (np.ravel(self._light) > 0)
        some = local[:, lit if lit.any() else valid][:, ::7]
        least = _OF_MEDIAN * np.median(some, axis=1) + _OF_MEAN * some.mean(axis=1) + self._floor
        self.weights = valid / np.sqrt(np.maximum(local, least[:, None]))
