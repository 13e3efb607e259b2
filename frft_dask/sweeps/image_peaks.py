"""Find the peaks of a sweep of images, over orders or over distances.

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

from frft_dask.chirps.options import checked_positive
from frft_dask.chirps.results import all_nan, order_and_position
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share
from frft_dask.optics.propagation import Optics
from frft_dask.sweeps import dechirping, levels, planes
from frft_dask.sweeps.climbing import FINE_CELLS, climb
from frft_dask.sweeps.highest import ImageSweep
from frft_dask.sweeps.options import PeakLimits, require_steps
from frft_dask.sweeps.planes import Planes
from frft_dask.sweeps.results import record_dtype
from frft_dask.transforms.convention import offsets, phasors
from frft_dask.transforms.fft import backend

FIELDS = ("order", "position", "height", "snr_db", "rate", "center")
_CELLS_APART = 4  # The default separation.
_SMALLEST_PATCH = 32
_FINER = 4  # Each round of the search in a patch is so many times as fine as the one before.
_CLIMBING_STEPS = 6
_ATTEMPTS = 4  # So many candidates are refined for each peak that is asked for. Each costs one more plane.


@dataclass(frozen=True, eq=False)
class ImageSearch:
    """An image search has a grid for images of one `shape`, and says which peaks to report.

    The grid is pairs of `orders`, or else `distances`.
    """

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
            given = distances
            distances = np.asarray(distances)
            if distances.ndim != 1 or distances.dtype.kind not in "iuf" or not np.isfinite(distances).all():
                raise InputError(f"distances is {given!r:.80}. Give a list of finite numbers.")
            if wavelength is None:
                raise InputError("A sweep over distances needs the wavelength. Give it, in the unit of the spacing.")
            distances = distances.astype(float)
        if wavelength is not None and spacing is None:
            raise InputError("The pixel size is unknown. Give spacing, in the unit of the wavelength.")
        light = None if wavelength is None else checked_positive("wavelength", wavelength)
        search = cls(orders, distances, shape, spacing or (1.0, 1.0), light, limits)
        require_steps("distances" if orders is None else "orders", len(search.grid))
        return search

    @property
    def record(self) -> np.dtype[Any]:
        """Return the type of one image's result."""
        fields = FIELDS if self.wavelength is None else (*FIELDS, "distance")
        return record_dtype(fields, True, (self.limits.max_peaks,))

    @cached_property
    def grid(self) -> Array:
        """Return a row for each step, with its two orders or its distance."""
        return np.asarray(self.distances)[:, None] if self.orders is None else self.orders

    @cached_property
    def _spread(self) -> Array:
        """Return the pixels over which a point spreads along each axis in one unit of distance, which are its cells."""
        return (self.wavelength or 0) / np.square(self.spacing)

    def cells(self, differences: Array, points: Array) -> Array:
        """Turn `differences` from the grid's rows `points` into cells out of focus, along y and x."""
        if self.orders is None:
            return np.abs(differences) * self._spread
        _, k = dechirping.split_orders(points)
        return self.shape * np.minimum(np.abs(differences) * np.pi / 2 * (1 + k**2), 1)

    @cached_property
    def gaps(self) -> Array:
        """Return the cells from each step to its neighbours, along y and x."""
        return self.cells(np.column_stack([levels.gaps_between(column) for column in self.grid.T]), self.grid)

    @cached_property
    def separation(self) -> float:
        """Return the least distance between two peaks, in the unit of the spacing.

        By default it follows the resolution at the farthest distance.
        """
        farthest = 0 if self.distances is None else np.abs(self.distances).max()
        resolution = self.spacing * np.maximum(1, farthest * self._spread / self.shape)
        return self.limits.separation or _CELLS_APART * float(resolution.max())

    def noise_threshold(self, is_real: bool) -> float:
        """Return the default least SNR."""
        # Unless the orders are a grid of all pairs, both axes go out of focus together.
        is_a_line = len(self.grid) <= max(len(np.unique(column)) for column in self.grid.T)
        gaps = np.hypot(*self.gaps.T)[:, None] if is_a_line else self.gaps
        pixels = math.prod(self.shape)
        freedom = max(1, pixels / 2 if is_real else pixels)
        return levels.noise_threshold(pixels, 2, gaps, freedom)

    def covers(self, point: Array) -> bool:
        """Tell whether a refined row of the grid lies within its range."""
        beyond = point - point.clip(self.grid.min(axis=0), self.grid.max(axis=0))
        return bool((self.cells(beyond, point) <= levels.CELLS_BEYOND).all())

    def planes(self, image: Array) -> list[Planes]:
        """Return the planes of a normalised image, once its smooth background is removed."""
        image = image.astype(np.complex64 if image.dtype.kind == "c" else np.float32, copy=False)
        detail, kept = planes.without_background(image, self.separation / np.array(self.spacing))
        if self.orders is not None:
            return planes.over_orders(detail, self.orders, kept)
        assert self.distances is not None and self.wavelength is not None
        return [planes.over_distances(detail, self.distances, Optics(self.wavelength, self.spacing, "angular"))]


class _Peak(NamedTuple):
    point: Array  # As a row of the grid.
    position: Array
    height: float
    power: float  # This is what is compared with the noise.


def _highest_nearby(power: Array, reach: Array, wraps: bool) -> Array:
    """Return the maximum within `reach` pixels along each axis. By doubling, it takes a tenth of SciPy's time."""
    nearby = np.pad(power, np.column_stack([reach, reach]), "wrap" if wraps else "constant")
    for size in 2 * reach + 1:
        covered = 1
        while covered < size:
            step = min(covered, size - covered)
            nearby = np.maximum(nearby[step:], nearby[:-step])
            covered += step
        nearby = nearby.T
    return nearby


def _patch(sweep: ImageSweep, pixel: Array, size: int, wraps: bool) -> Array:
    """Return the samples that stand for a patch of the last plane, and add up to its middle. Its rim is faded."""
    around = [middle + np.fft.ifftshift(offsets(size)) for middle in pixel]
    taper = np.sin(np.pi / 2 * np.minimum(2 - 4 * np.abs(np.fft.fftfreq(size)), 1)) ** 2
    down, across = (
        taper * (wraps | ((indices >= 0) & (indices < n))) for indices, n in zip(around, sweep.shape, strict=True)
    )
    values = sweep.values(*(indices % n for indices, n in zip(around, sweep.shape, strict=True)))
    return scipy.fft.ifft2((values * down[:, None] * across).astype(np.complex64))


def _sharpen(samples: Array, phases: Array, reach: Array) -> tuple[Array, Array, float]:
    """Return the change of each parameter, and of the place in pixels, that gives the highest peak; and its magnitude.

    `reach` has the most by which each parameter may have to change.
    """
    size = len(samples)
    changes, place = np.zeros(len(phases)), np.zeros(2)
    is_near = np.abs(np.fft.fftfreq(2 * size)) <= 1 / 4
    # A phase that varies by an eighth of a turn along one axis is one cell.
    cells = 8 * np.maximum(np.ptp(phases[:, 0], axis=1), np.ptp(phases[:, :, 0], axis=1))
    spans = reach.copy()
    while (spans * cells > FINE_CELLS / 2).any():
        for parameter in np.flatnonzero(reach):
            tried = changes + np.outer(np.linspace(-1, 1, 2 * _FINER + 1), spans * (np.arange(len(spans)) == parameter))
            turned = samples * phasors(np.tensordot(tried, phases, 1), samples.dtype)
            power = dechirping.powers(scipy.fft.fft2(np.fft.fftshift(turned, (1, 2)), (2 * size, 2 * size)))
            best, *half_pixels = np.unravel_index((power * (is_near[:, None] & is_near)).argmax(), power.shape)
            changes = tried[best]
            place = (np.add(half_pixels, size) % (2 * size) - size) / 2
        spans /= _FINER
    ramps = -np.array(np.meshgrid(*[np.fft.fftfreq(size)] * 2, indexing="ij"))
    start = samples * phasors(np.tensordot(changes, phases, 1) + np.tensordot(place, ramps, 1), samples.dtype)
    free = np.concatenate([ramps, phases[reach > 0]]).reshape(-1, size * size)
    (shifts,), (magnitude,) = climb(start.reshape(1, -1), free, _CLIMBING_STEPS)
    changes[reach > 0] += shifts[2:]
    return changes, place + shifts[:2], float(magnitude)


class _Search:
    """This searches one image. Making it runs the sweep, and `record` then picks the peaks."""

    def __init__(self, image: Array, search: ImageSearch) -> None:
        self._search = search
        self._is_real = image.dtype.kind != "c"
        values, self._scale = dechirping.normalised(image, 2, keeps_mean=False)
        self._planes = search.planes(values)
        self._floor = max(self._planes[0].noise, float(np.finfo(np.float32).eps) ** 2)
        self._sweeps = [group.sweep() for group in self._planes]
        self.step_heights = np.zeros(len(search.grid))
        self.step_places = np.zeros(len(search.grid), np.int64)
        for group, sweep in zip(self._planes, self._sweeps, strict=True):
            for number, step in enumerate(group.steps):
                power, self.step_places[step] = sweep.take(number, group.parameters[number])
                self.step_heights[step] = self._scale * math.sqrt(power * group.gain)

    def _candidates(self, least_power: float) -> Iterator[tuple[int, int, Array]]:
        """Yield the local maxima, highest first: the number of their planes, of their step among those, and a pixel."""
        search = self._search
        maxima = []
        # The reach is a square within the circle of the separation. Between orders, a peak's place is no centre.
        reach = np.full(2, _CELLS_APART) if search.distances is None else search.separation / np.array(search.spacing)
        reach = np.minimum(reach / 2**0.5, search.shape).astype(int).clip(1)
        for number, (group, sweep) in enumerate(zip(self._planes, self._sweeps, strict=True)):
            power, steps = sweep.highest()
            nearby = _highest_nearby(power, reach, wraps=search.orders is not None)
            pixels = np.nonzero((power >= nearby) & (power > least_power / group.gain))
            maxima.append([power[pixels] * group.gain, np.full(len(pixels[0]), number), steps[pixels], *pixels])
        powers, *places = np.concatenate(maxima, axis=1)
        for number, step, *pixel in np.transpose(places).astype(int)[np.argsort(-powers, kind="stable")]:
            yield number, step, np.array(pixel)

    def _refine(self, number: int, step: int, pixel: Array) -> _Peak:
        """Return the top of the peak near one of the `_candidates`."""
        search = self._search
        group, sweep = self._planes[number], self._sweeps[number]
        gaps, point = search.gaps[group.steps[step]], search.grid[group.steps[step]]
        size = min(_SMALLEST_PATCH + 4 * math.ceil(gaps.max() / 2), 2 * (max(sweep.shape) // 2 + 1))
        sweep.take(step, group.parameters[step])
        places = np.fft.fftfreq(size)
        phases = np.array(
            [np.broadcast_to(phase, (size, size)) for phase in group.phases(places[:, None], places[None])]
        )
        reach = gaps[:1] / search.cells(np.ones(1), point)[:1] if search.orders is None else gaps / search.shape
        changes, shift, magnitude = _sharpen(_patch(sweep, pixel, size, search.orders is not None), phases, reach)
        power = magnitude**2 * group.gain
        parameters = group.parameters[step] + changes
        if search.orders is None:
            cells = np.abs(search.cells(parameters, parameters))
            return _Peak(parameters, pixel + shift, math.sqrt(power), power / self._noise_factor(cells))
        quarters, _ = dechirping.split_orders(point)
        shape, padded = np.array(search.shape), np.array(sweep.shape)
        frequencies = (pixel + shift - padded // 2) / padded
        position = shape // 2 + dechirping.offset_of(quarters, parameters, frequencies, shape)
        cells = np.where(quarters % 2, np.abs(parameters) * shape, np.inf)
        height = math.sqrt(power) * float(np.prod(1 + parameters**2)) ** 0.25
        return _Peak(dechirping.join_orders(quarters, parameters), position, height, power / self._noise_factor(cells))

    def _noise_factor(self, cells_from_the_image: Array) -> float:
        """Return how much higher noise reaches in a plane that is still nearly real, as a real image itself is."""
        return 1 + float(np.prod(1 / np.sqrt(1 + 2 * cells_from_the_image))) if self._is_real else 1

    def _row(self, peak: _Peak) -> dict[str, Any]:
        """Return the fields that are reported of a peak, in the user's units."""
        search = self._search
        shape, spacing = np.array(search.shape), np.array(search.spacing)
        order, position = peak.point, peak.position
        row: dict[str, Any] = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            if search.orders is None:
                (row["distance"],) = peak.point
                center = position * spacing
                rate = np.full(2, -1 / (search.wavelength * row["distance"]))
                if self._is_real:
                    rate = np.abs(rate)
                order = order_and_position(rate * spacing**2, np.zeros(2), shape)[0]
            else:
                # A real image has the same peak, mirrored, at the orders that lie as far on the other side of 1.
                if self._is_real and order[0] % 2 < 1 and search.covers(2 - order):
                    order, position = 2 - order, shape // 2 * 2 - position
                rate = dechirping.rate_of(order, shape) / spacing**2
                center = (shape // 2 + (position - shape // 2) / np.cos(order * np.pi / 2)) * spacing
                if search.wavelength:
                    row["distance"] = 1 / (search.wavelength * np.abs(rate).max())
        height = peak.height * self._scale
        snr_db = 10 * math.log10(max(peak.power / self._floor, 1e-300))
        return row | dict(zip(FIELDS, (order, position, height, snr_db, rate, center), strict=True))

    def _is_apart(self, row: dict[str, Any], others: list[dict[str, Any]]) -> bool:
        """Tell whether a peak lies far enough from the others, and is more than their sidelobes."""
        if not others:
            return True
        search = self._search
        swept = "distance" if search.orders is None else "order"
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
        max_peaks = search.limits.max_peaks
        noise_snr = search.noise_threshold(self._is_real)
        least_snr = search.limits.least_snr(noise_snr)
        least = levels.candidate_threshold(math.prod(search.shape) * len(search.grid), least_snr, noise_snr)
        rows: list[dict[str, Any]] = []  # The highest comes first.
        extra_tries = 1 + max_peaks // 4  # The grid ranks the candidates only roughly, so a few more are tried.
        for candidate in itertools.islice(self._candidates(least * self._floor), _ATTEMPTS * max_peaks):
            peak = self._refine(*candidate)
            if peak.power >= least_snr * self._floor and search.covers(peak.point):
                row = self._row(peak)
                # The new peak goes in its rank, and the lower ones stay only if they are still apart.
                lower = [other for other in rows if other["height"] < row["height"]]
                rows = rows[: len(rows) - len(lower)]
                for other in (row, *lower):
                    if self._is_apart(other, rows):
                        rows.append(other)
            if len(rows) >= max_peaks:
                if extra_tries == 0:
                    break
                extra_tries -= 1
        record = all_nan((), search.record)
        for number, row in enumerate(rows[:max_peaks]):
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
        one_image = _Search(images[tile].reshape(search.shape), search)
        all_steps = (slice(None), *tile)
        heights[all_steps] = one_image.step_heights.reshape(heights[all_steps].shape)
        places[all_steps] = one_image.step_places.reshape(places[all_steps].shape)
        if finds_peaks:
            records[tile] = one_image.record()

    with backend.for_work(2 * math.prod(search.shape) * len(search.grid)):
        share(work, list(tiles(records.shape, 1)) if records.size else [], threads)
    return records, heights, places


def peaks(x: Array, axes: tuple[int, ...], search: ImageSearch, threads: int = 1) -> Array:
    """Return a record for each image of `x`."""
    return peaks_and_heights(x, axes, search, threads)[0]
