"""Finds the peaks of a sweep of images, over orders or over distances.

The sweep keeps each pixel's highest power, and the step at which it was reached. The local maxima of that picture are
refined, each in a patch of its own plane.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from frft_dask.chirps.options import positive
from frft_dask.chirps.results import all_nan, focus
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.optics.propagation import Optics
from frft_dask.sweeps import dechirping, levels, planes
from frft_dask.sweeps.climbing import FINE_CELLS, climbed
from frft_dask.sweeps.highest import ImageSweep
from frft_dask.sweeps.options import PeakLimits, require_steps
from frft_dask.sweeps.planes import Planes
from frft_dask.sweeps.results import record_dtype
from frft_dask.transforms.convention import offsets, phasors
from frft_dask.transforms.fft import backend

FIELDS = ("order", "position", "height", "snr_db", "rate", "center")
_CELLS_APART = 4  # The default separation.
_SMALLEST_PATCH, _FINER, _CLIMBING_STEPS = 32, 4, 6
_ATTEMPTS = 4  # For each row that is asked for. Refining a candidate costs one more plane.


@dataclass(frozen=True, eq=False)
class ImageSearch:
    """A grid for images of one `shape`, and which peaks to report. It has pairs of `orders`, or else `distances`."""

    orders: Array | None
    distances: Array | None
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    wavelength: float | None
    limits: PeakLimits

    @classmethod
    def checked(
        cls,
        orders: Array | None,
        distances: Any,
        shape: tuple[int, ...],
        spacing: tuple[float, ...] | None,
        wavelength: Any,
        limits: PeakLimits,
    ) -> "ImageSearch":
        """Return the search, or refuse options that do not go together. `spacing` is None where it is not known."""
        if (orders is None) == (distances is None):
            raise InputError("Give orders or distances, and not both.")
        if distances is not None:
            given, distances = distances, np.asarray(distances)
            if distances.ndim != 1 or distances.dtype.kind not in "iuf" or not np.isfinite(distances).all():
                raise InputError(f"distances is {given!r:.80}. Give a list of finite numbers.")
            if wavelength is None:
                raise InputError("A sweep over distances needs the wavelength. Give it, in the unit of the spacing.")
            distances = distances.astype(float)
        if wavelength is not None and spacing is None:
            raise InputError("The size of a pixel is not known here. Give spacing, in the unit of the wavelength.")
        light = None if wavelength is None else positive("wavelength", wavelength)
        search = cls(orders, distances, shape, spacing or (1.0, 1.0), light, limits)
        require_steps("distances" if orders is None else "orders", len(search.grid))
        return search

    @property
    def record(self) -> np.dtype[Any]:
        fields = FIELDS if self.wavelength is None else (*FIELDS, "distance")
        return record_dtype(fields, True, (self.limits.max_peaks,))

    @cached_property
    def grid(self) -> Array:
        """A row for each step: its two orders, or its distance."""
        return np.asarray(self.distances)[:, None] if self.orders is None else self.orders

    @cached_property
    def _spread(self) -> Array:
        """The pixels over which a point spreads along each axis in one unit of distance, which are its cells."""
        return (self.wavelength or 0) / np.square(self.spacing)

    def cells(self, differences: Array, at: Array) -> Array:
        """Turn differences from rows of the grid into cells out of focus, along y and x."""
        if self.orders is None:
            return np.abs(differences) * self._spread
        return self.shape * np.minimum(np.abs(differences) * np.pi / 2 * (1 + dechirping.split_orders(at)[1] ** 2), 1)

    @cached_property
    def gaps(self) -> Array:
        """The cells from each step to its neighbours, along y and x."""
        return self.cells(np.column_stack([levels.gaps_between(column) for column in self.grid.T]), self.grid)

    @cached_property
    def separation(self) -> float:
        """In the unit of the spacing. By default it follows the resolution at the farthest distance."""
        farthest = 0 if self.distances is None else np.abs(self.distances).max()
        resolution = self.spacing * np.maximum(1, farthest * self._spread / self.shape)
        return self.limits.separation or _CELLS_APART * float(resolution.max())

    def noise_threshold(self, is_real: bool) -> float:
        """Return the default least SNR."""
        # Unless the orders are a grid of all pairs, both axes go out of focus together.
        is_a_line = len(self.grid) <= max(len(np.unique(column)) for column in self.grid.T)
        gaps = np.hypot(*self.gaps.T)[:, None] if is_a_line else self.gaps
        return levels.noise_threshold(math.prod(self.shape), 2, gaps, max(1, math.prod(self.shape) / (1 + is_real)))

    def covers(self, point: Array) -> bool:
        """Tell whether a refined row of the grid lies within its range."""
        beyond = point - point.clip(self.grid.min(axis=0), self.grid.max(axis=0))
        return bool((self.cells(beyond, point) <= levels.CELLS_BEYOND).all())

    def planes(self, image: Array) -> list[Planes]:
        """Return the planes of a normalised image without its slow light."""
        image = image.astype(np.complex64 if image.dtype.kind == "c" else np.float32, copy=False)
        detail, kept = planes.without_slow_light(image, self.separation / np.array(self.spacing))
        if self.orders is not None:
            return planes.over_orders(detail, self.orders, kept)
        assert self.distances is not None and self.wavelength is not None
        return [planes.over_distances(detail, self.distances, Optics(self.wavelength, self.spacing, "angular"))]


class _Peak(NamedTuple):
    point: Array  # As a row of the grid.
    position: Array
    height: float
    power: float  # That which is set against the noise.


def _highest_nearby(power: Array, reach: Array, wraps: bool) -> Array:
    """Return the maximum within `reach` pixels along each axis. By doubling, it takes a tenth of SciPy's time."""
    nearby = np.pad(power, np.column_stack([reach, reach]), "wrap" if wraps else "constant")
    for size in 2 * reach + 1:
        covered = 1
        while covered < size:
            step = min(covered, size - covered)
            nearby, covered = np.maximum(nearby[step:], nearby[:-step]), covered + step
        nearby = nearby.T
    return nearby


def _patch(sweep: ImageSweep, pixel: Array, size: int, wraps: bool) -> Array:
    """Return the samples that stand for a patch of the last plane, and add up to its middle. Its rim is faded."""
    around = [at + np.fft.ifftshift(offsets(size)) for at in pixel]
    taper = np.sin(np.pi / 2 * np.minimum(2 - 4 * np.abs(np.fft.fftfreq(size)), 1)) ** 2
    down, across = (taper * (wraps | ((at >= 0) & (at < n))) for at, n in zip(around, sweep.shape, strict=True))
    values = sweep.values(*(at % n for at, n in zip(around, sweep.shape, strict=True)))
    return scipy.fft.ifft2((values * down[:, None] * across).astype(np.complex64))


def _sharpened(samples: Array, phases: Array, reach: Array) -> tuple[Array, Array, float]:
    """Return the change of each parameter, and of the place in pixels, that gives the highest peak; and its magnitude.

    `reach` has the most by which each parameter may have to change.
    """
    size, changes, place = len(samples), np.zeros(len(phases)), np.zeros(2)
    is_near = np.abs(np.fft.fftfreq(2 * size)) <= 1 / 4
    # A phase that varies by an eighth of a turn along one axis is one cell.
    cells = 8 * np.maximum(np.ptp(phases[:, 0], axis=1), np.ptp(phases[:, :, 0], axis=1))
    spans = reach.copy()
    while (spans * cells > FINE_CELLS / 2).any():
        for at in np.flatnonzero(reach):
            tried = changes + np.outer(np.linspace(-1, 1, 2 * _FINER + 1), spans * (np.arange(len(spans)) == at))
            turned = samples * phasors(np.tensordot(tried, phases, 1), samples.dtype)
            power = dechirping.powers(scipy.fft.fft2(np.fft.fftshift(turned, (1, 2)), (2 * size, 2 * size)))
            best, *half_pixels = np.unravel_index((power * (is_near[:, None] & is_near)).argmax(), power.shape)
            changes, place = tried[best], (np.add(half_pixels, size) % (2 * size) - size) / 2
        spans /= _FINER
    ramps = -np.array(np.meshgrid(*[np.fft.fftfreq(size)] * 2, indexing="ij"))
    start = samples * phasors(np.tensordot(changes, phases, 1) + np.tensordot(place, ramps, 1), samples.dtype)
    free = np.concatenate([ramps, phases[reach > 0]]).reshape(-1, size * size)
    (shifts,), (magnitude,) = climbed(start.reshape(1, -1), free, _CLIMBING_STEPS)
    changes[reach > 0] += shifts[2:]
    return changes, place + shifts[:2], float(magnitude)


class _Search:
    """The search in one image."""

    def __init__(self, image: Array, search: ImageSearch) -> None:
        self._search, self._is_real = search, image.dtype.kind != "c"
        values, self._scale = dechirping.normalised(image, 2, keeps_mean=False)
        self._planes = search.planes(values)
        self._floor = max(self._planes[0].noise, float(np.finfo(np.float32).eps) ** 2)
        self._sweeps = [own.sweep() for own in self._planes]
        self.by_step = np.zeros(len(search.grid)), np.zeros(len(search.grid), np.int64)
        for own, sweep in zip(self._planes, self._sweeps, strict=True):
            for number, step in enumerate(own.steps):
                power, self.by_step[1][step] = sweep.take(number, own.parameters[number])
                self.by_step[0][step] = self._scale * math.sqrt(power * own.gain)

    def _candidates(self, least_power: float) -> Iterator[tuple[int, int, Array]]:
        """Yield the local maxima, highest first: the number of their planes, of their step among those, and a pixel."""
        search, found = self._search, []
        # A square within the circle of the separation. Between orders, a peak's place is no centre.
        reach = np.full(2, _CELLS_APART) if search.distances is None else search.separation / np.array(search.spacing)
        reach = np.minimum(reach / 2**0.5, search.shape).astype(int).clip(1)
        for number, (own, sweep) in enumerate(zip(self._planes, self._sweeps, strict=True)):
            power, steps = sweep.highest()
            nearby = _highest_nearby(power, reach, wraps=search.orders is not None)
            pixels = np.nonzero((power >= nearby) & (power > least_power / own.gain))
            found.append([power[pixels] * own.gain, np.full(len(pixels[0]), number), steps[pixels], *pixels])
        powers, *places = np.concatenate(found, axis=1)
        for number, step, *pixel in np.transpose(places).astype(int)[np.argsort(-powers, kind="stable")]:
            yield number, step, np.array(pixel)

    def _refined(self, number: int, step: int, pixel: Array) -> _Peak:
        search, own, sweep = self._search, self._planes[number], self._sweeps[number]
        gaps, point = search.gaps[own.steps[step]], search.grid[own.steps[step]]
        size = min(_SMALLEST_PATCH + 4 * math.ceil(gaps.max() / 2), 2 * (max(sweep.shape) // 2 + 1))
        sweep.take(step, own.parameters[step])
        places = np.fft.fftfreq(size)
        phases = np.array(np.broadcast_arrays(*own.phases(places[:, None], places[None]), np.empty((size, size)))[:-1])
        reach = gaps[:1] / search.cells(np.ones(1), point)[:1] if search.orders is None else gaps / search.shape
        changes, shift, magnitude = _sharpened(_patch(sweep, pixel, size, search.orders is not None), phases, reach)
        power, parameters = magnitude**2 * own.gain, own.parameters[step] + changes
        if search.orders is None:
            cells = np.abs(search.cells(parameters, parameters))
            return _Peak(parameters, pixel + shift, math.sqrt(power), power / self._realness(cells))
        quarters, shape, padded = dechirping.split_orders(point)[0], np.array(search.shape), np.array(sweep.shape)
        frequencies = (pixel + shift - padded // 2) / padded
        position = shape // 2 + dechirping.offset_of(quarters, parameters, frequencies, shape)
        cells = np.where(quarters % 2, np.abs(parameters) * shape, np.inf)
        height = math.sqrt(power) * float(np.prod(1 + parameters**2)) ** 0.25
        return _Peak(dechirping.join_orders(quarters, parameters), position, height, power / self._realness(cells))

    def _realness(self, cells_from_the_image: Array) -> float:
        """Return how much higher noise reaches in a plane that is still nearly real, as a real image itself is."""
        return 1 + float(np.prod(1 / np.sqrt(1 + 2 * cells_from_the_image))) if self._is_real else 1

    def _row(self, peak: _Peak) -> dict[str, Any]:
        search, shape, spacing = self._search, np.array(self._search.shape), np.array(self._search.spacing)
        order, position, row = peak.point, peak.position, dict[str, Any]()
        with np.errstate(divide="ignore", invalid="ignore"):
            if search.orders is None:
                (row["distance"],), center = peak.point, position * spacing
                rate = np.full(2, -1 / (search.wavelength * row["distance"]))
                rate = np.abs(rate) if self._is_real else rate
                order = focus(rate * spacing**2, np.zeros(2), shape)[0]
            else:
                # A real image has the same peak, mirrored, at the orders that lie as far on the other side of 1.
                if self._is_real and order[0] % 2 < 1 and search.covers(2 - order):
                    order, position = 2 - order, shape // 2 * 2 - position
                rate = dechirping.rate_of(order, shape) / spacing**2
                center = (shape // 2 + (position - shape // 2) / np.cos(order * np.pi / 2)) * spacing
                row |= {"distance": 1 / (search.wavelength * np.abs(rate).max())} if search.wavelength else {}
        height, snr_db = peak.height * self._scale, 10 * math.log10(max(peak.power / self._floor, 1e-300))
        return row | dict(zip(FIELDS, (order, position, height, snr_db, rate, center), strict=True))

    def _is_apart(self, row: dict[str, Any], others: list[dict[str, Any]]) -> bool:
        """Tell whether a peak lies far enough from the others, and is more than their sidelobes."""
        if not others:
            return True
        search, swept = self._search, "distance" if self._search.orders is None else "order"
        centres, points, positions, heights = (
            np.array([other[name] for other in others]).reshape(len(others), -1)
            for name in ("center", swept, "position", "height")
        )
        with np.errstate(invalid="ignore"):  # Even fringes have their centre at infinity.
            is_near = np.hypot(*(centres - row["center"]).T) < search.separation
        shares = levels.sidelobes(search.cells(points - row[swept], points), np.abs(positions - row["position"]))
        return not is_near.any() and row["height"] > shares.prod(axis=1) @ heights[:, 0]

    def record(self) -> Array:
        """Return the image's peaks."""
        search = self._search
        most, of_noise = search.limits.max_peaks, search.noise_threshold(self._is_real)
        least_snr = search.limits.least_snr(of_noise)
        least = levels.promising(math.prod(search.shape) * len(search.grid), least_snr, of_noise)
        found, to_spare = list[dict[str, Any]](), 1 + most // 4  # The grid ranks the candidates only roughly.
        for candidate in itertools.islice(self._candidates(least * self._floor), _ATTEMPTS * most):
            peak = self._refined(*candidate)
            if peak.power >= least_snr * self._floor and search.covers(peak.point):
                row = self._row(peak)
                lower = [other for other in found if other["height"] < row["height"]]
                found = found[: len(found) - len(lower)]
                for other in (row, *lower):
                    if self._is_apart(other, found):
                        found.append(other)
            if len(found) >= most and (to_spare := to_spare - 1) < 0:
                break
        record = all_nan((), search.record)
        for number, row in enumerate(found[:most]):
            for name, value in row.items():
                record[name][number] = value
        return record


def peaks_and_heights(
    x: Array, axes: tuple[int, ...], search: ImageSearch, threads: int = 1, finds_peaks: bool = True
) -> tuple[Array, Array, Array]:
    """Return a record for each image; and for each step and image, the highest magnitude and its flat index."""
    images = np.moveaxis(x, axes, (-2, -1))
    records = all_nan(images.shape[:-2], search.record)
    heights, places = (np.empty((len(search.grid), *records.shape), dtype) for dtype in (float, np.int64))

    def work(tile: Tile) -> None:
        found = _Search(images[tile].reshape(search.shape), search)
        for whole, own in zip((heights, places), found.by_step, strict=True):
            whole[(slice(None), *tile)] = own.reshape(whole[(slice(None), *tile)].shape)
        if finds_peaks:
            records[tile] = found.record()

    with backend.for_work(2 * math.prod(search.shape) * len(search.grid)):
        share(work, list(tiles(records.shape, 1)) if records.size else [], threads)
    return records, heights, places


def peaks(x: Array, axes: tuple[int, ...], search: ImageSearch, threads: int = 1) -> Array:
    """Return a record for each image of `x`."""
    return peaks_and_heights(x, axes, search, threads)[0]
