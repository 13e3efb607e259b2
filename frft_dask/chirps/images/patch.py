"""The pixels on which one pattern is fitted, and the weighting that makes the scene behind it white noise.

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

# In cycles for each binned pixel, within the pattern's core. Binning keeps three quarters of that frequency.
_HIGHEST = 0.4
_CORE = 2.0  # In standard deviations of the envelope.
_FEWEST_BINS, _FEWEST_PIXELS = 24, 32
_RUN = 16  # A large box is sampled in runs of so many rows and columns.
# The weights of the neighbours to the west, north-east, north and north-west, before anything is known.
_PLAIN = np.array([0.5, 0.0, 0.5, 0.0])
_REACH = 3  # The local size is taken over 7 by 7 pixels, and so known within a tenth.
_SAMPLES = 1500  # For a median, which they give within a few percent.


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
            image = image.swapaxes(axis, 0)[places[0] : places[-1] + 1].swapaxes(axis, 0)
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
        self.fraction = len(bins[0]) * len(bins[1]) / counts.prod()
        self.y, self.x = (first + size * each + (size - 1) / 2 for first, each in zip(box[0], bins, strict=True))
        self.shape = (len(self.y), len(self.x))
        places = [
            (first + size * each[:, None] + np.arange(size)).ravel() for first, each in zip(box[0], bins, strict=True)
        ]
        data, counted = binned_mean(
            _taken(scene.residual, *places), None if scene.mask is None else _taken(scene.mask, *places), size
        )
        self.real, self.field, self._floor = scene.real, scene.field, rounding_floor(data)
        self.valid = self._predictable(bins, counted)
        self.count = int(self.valid.sum())
        planes = data if self.real else np.stack([data.real, data.imag], axis=1)
        self.data = planes.reshape(-1, self.valid.size).astype(float, order="C")
        self.data -= (self.data @ self.valid / max(self.count, 1))[:, None]
        self._kept_by_bins: Any = 1.0
        if size > 1:
            angles = np.abs(rings.frequencies(self.y, self.x).astype(np.float32)).clip(1e-9, 0.5) * np.pi
            self._kept_by_bins = (np.sin(size * angles) / (size * np.sin(angles))).prod(axis=0).ravel()
        self._light: Any = self._at_bins(scene.field.light).ravel() if scene.field else 1.0
        self.taps, self.weights = _PLAIN, np.empty((0, 0))
        self.behind = np.empty((0, self.valid.size))  # Shapes that a fit may add to each plane, as it may a constant.
        self._drawn: tuple[Any, Array] = (None, np.empty(0))

    @classmethod
    def if_usable(cls, scene: Scene, rings: Rings, box: Array, side: int, size: int) -> "Patch | None":
        """None where that is too little to fit anything to."""
        stopping.check()
        if np.ptp(box, axis=0).min() < SHORTEST:
            return None
        patch = cls(scene, rings, box, side, size)
        return patch if patch.count > _FEWEST_PIXELS else None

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
        return found.ravel().astype(float)

    def for_planes(self, amplitudes: Array) -> Array:
        """From one for each channel. The imaginary part of z is the real part of -i z."""
        return amplitudes if self.real else np.multiply.outer(amplitudes, [1, -1j]).ravel()

    def wave(self, rings: Rings, faded: bool = True) -> Array:
        """At amplitude 1, as the bins see it. The last one is kept, so it must not be changed."""
        key = (rings.origin.tobytes(), rings.phase.tobytes(), faded and rings.fade.tobytes(), rings.confined)
        if key != self._drawn[0]:
            wave = rings.unit_wave(self.y, self.x, faded)
            if self.size > 1 or rings.confined:
                wave *= self._kept_by_bins * self._light if rings.confined else self._kept_by_bins
            self._drawn = (key, wave)
        return self._drawn[1]

    def residual(self, rings: Rings) -> Array:
        """The planes without the rings."""
        found = np.empty_like(self.data)
        loops.less_the_wave(self.data, self.for_planes(rings.amplitudes), self.wave(rings), found)
        return found

    def whitened(self, values: Array, plane: int) -> Array:
        found = np.empty_like(values)
        loops.whiten(values, self.shape[1], self.taps, self.weights[plane], found)
        return found

    def weigh_by(self, planes: Array, learn: bool = True) -> None:
        """`planes` holds the scene, as far as it is known. With `learn`, the prediction is fitted to it too."""
        self.taps = _PLAIN
        self._weigh(planes)
        if learn:
            products = np.zeros((len(planes), 6, 6))
            loops.neighbour_products(planes, self.shape[1], self.weights, products)
            west, *others = eliminate(eliminate(symmetric(products), 1)[0].sum(axis=0), 4)[1][:, 0]
            self.taps = np.array([1 + west - sum(others), *others])
            self._weigh(planes)

    @cached_property
    def _valid_around(self) -> Array:
        return sum_around(self.valid.reshape(self.shape).astype(np.uint8), _REACH).ravel().clip(1).astype(float)

    @cached_property
    def _sampled(self) -> Array:
        """Some valid pixels. Rings that stop at a bright field's edge are not judged by the quiet of its surround."""
        lit = (self.valid > 0) & (self._light > 0)
        places = np.flatnonzero(lit if lit.any() else self.valid)
        return places[:: 1 + len(places) // _SAMPLES]

    def _weigh(self, planes: Array) -> None:
        local = np.empty_like(planes)
        loops.local_power(planes, self.shape[1], self.taps, self.valid, _REACH, local)
        local /= self._valid_around
        some = np.sort(local[:, self._sampled])
        least = R.floor_of_median * some[:, len(self._sampled) // 2] + R.floor_of_mean * some.mean(axis=1) + self._floor
        np.sqrt(np.maximum(local, least[:, None], out=local), out=local)
        self.weights = np.divide(self.valid, local, out=local)
