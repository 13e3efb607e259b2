"""Sweep, and keep only the highest power at each place and at each step, so that no volume is ever held.

They work in single precision, which is enough to tell where the peaks are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.dtypes import Array
from frft_dask.sweeps import abreast
from frft_dask.sweeps.abreast import SINGLE, as_slots, as_tiles, empty_tiles
from frft_dask.sweeps.dechirping import powers
from frft_dask.transforms.convention import phasors
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import LONGEST_ABREAST, PEAK_PIECE_SAMPLES
from frft_dask.transforms.fft.plain import fft_in_place
from frft_dask.transforms.per_signal_chirps import times_chirps

# The chirps of so many samples are made at a time, and stay in the second cache.
TABLE_SAMPLES = 1 << 17
# Fewer signals leave so many lanes idle that NumPy's passes over their transforms are quicker.
FEWEST_ABREAST = 3
# So many neighbouring bins of a signal keep only their highest power, since they can hold only one peak.
POOLED_BINS = 4


class Highest(NamedTuple):
    """This holds powers of the unitary FFT, and for each the step, or the place, at which it was reached."""

    power: Array
    where: Array


def _from_tiles(tiles: Array, count: int, samples: int) -> Highest:
    """Return what a kernel kept for `count` lanes, as rows. Its FFT of so many `samples` was unscaled."""
    power, where = (tiles[:, :, part].swapaxes(1, 2).reshape(-1, tiles.shape[1])[:count] for part in (0, 1))
    return Highest(power / np.float32(samples), where.astype(np.int32))


def _higher_of_each_pair(tiles: Array) -> Array:
    """Merge the kernels' two running maxima, which lie in neighbouring slots."""
    even, odd = tiles[:, ::2], tiles[:, 1::2]
    return np.where(odd[:, :, :1] > even[:, :, :1], odd, even)


def _chirps(times: Array, rates: Array) -> Array:
    return times_chirps(np.ones((len(rates), len(times)), SINGLE), times, -rates)


def _signals_abreast(rows: Array, times: Array, rates: Array, width: int) -> tuple[Highest, Highest]:
    """Compute `highest_powers` on the kernels, with a signal in each lane."""
    signals = as_tiles(rows)
    plan = abreast.schedule(width)
    by_bin = empty_tiles(len(signals), -(-width // POOLED_BINS))
    by_step = empty_tiles(len(signals), 2 * len(rates))
    workspace = empty_tiles(1, width)
    signals, bins, steps, (scratch,) = map(as_slots, (signals, by_bin, by_step, workspace))
    together = max(1, TABLE_SAMPLES // len(times))
    for first in range(0, len(rates), together):
        chirps = _chirps(times, rates[first : first + together])
        abreast.run("sweep_signals", SINGLE, signals, chirps, first, plan, scratch, (0,) * POOLED_BINS, bins, steps)
    return _from_tiles(by_bin, len(rows), width), _from_tiles(_higher_of_each_pair(by_step), len(rows), width)


def _signals_in_turn(rows: Array, times: Array, rates: Array, width: int) -> tuple[Highest, Highest]:
    """Compute `highest_powers` by NumPy's passes over a few stored transforms at a time."""
    by_bin, by_step = (
        Highest(np.zeros((len(rows), size), np.float32), np.zeros((len(rows), size), np.int32))
        for size in (width, len(rates))
    )
    together = max(1, PEAK_PIECE_SAMPLES // (len(rows) * width))
    for first in range(0, len(rates), together):
        stopping.check()
        chirps = _chirps(times, rates[first : first + together])
        dechirped = np.zeros((len(chirps), len(rows), width), SINGLE)
        np.multiply(rows, chirps[:, None], out=dechirped[..., : len(times)], casting="same_kind")
        for step, power in enumerate(powers(fft_in_place(dechirped, [2])), first):
            by_step.power[:, step], by_step.where[:, step] = power.max(axis=1), power.argmax(axis=1)
            np.putmask(by_bin.where, power > by_bin.power, step)
            np.maximum(by_bin.power, power, out=by_bin.power)
    pools = [
        np.pad(values, ((0, 0), (0, -width % POOLED_BINS))).reshape(len(rows), -1, POOLED_BINS) for values in by_bin
    ]
    which = pools[0].argmax(axis=2).astype(np.int32)
    power, steps = (np.take_along_axis(values, which[..., None], 2)[..., 0] for values in pools)
    return Highest(power, steps * POOLED_BINS + which), by_step


def highest_powers(rows: Array, times: Array, rates: Array, width: int) -> tuple[Highest, Highest]:
    """Dechirp the rows at each rate, and take FFTs of a `width` that has no prime factor above 5.

    Return the highest power in each pool of bins, with ``step * POOLED_BINS + bin`` within the pool; and the highest
    power at each step, with its bin.
    """
    lie_abreast = len(rows) >= FEWEST_ABREAST and 1 < width <= LONGEST_ABREAST
    if lie_abreast and backend.uses_kernels(rows.size * len(rates)):
        return _signals_abreast(rows, times, rates, width)
    return _signals_in_turn(rows, times, rates, width)


def _folded(n: int) -> Array:
    """Return each index's distance from 0, in the order of an FFT's bins."""
    return np.minimum(np.arange(n), n - np.arange(n))


class ImageSweep:
    """An image sweep takes the 2-D FFT of a source times factors that are even along both axes.

    It keeps only the highest powers.

    The source's sides have no prime factor above 5. A factor has the cycles ``sum(parameters[j] * phases[j])``. Those
    phases cover the quarter from index 0 up: they are one matrix, or else a column and a row. `rows` and `columns`
    list the part of the FFT that is kept.
    """

    def __init__(self, source: Array, phases: Sequence[Array], rows: Array, columns: Array) -> None:
        self._source = source.astype(SINGLE, copy=False)
        self._phases = phases
        self._kept = np.ix_(rows, columns)
        self.shape = (len(rows), len(columns))
        self._highest = Highest(np.zeros(self.shape, np.float32), np.zeros(self.shape, np.int32))

    def take(self, step: int, parameters: Array) -> tuple[float, int]:
        """Compute one plane. Return its highest power, and the flat index of that."""
        stopping.check()
        cycles = [value * phase for value, phase in zip(parameters, self._phases, strict=True)]
        factor = phasors(sum(cycles[1:], cycles[0]), SINGLE)
        factor = factor[np.ix_(*map(_folded, self._source.shape))]
        self._plane = fft_in_place(factor * self._source, (1, 0))[self._kept]
        power = powers(self._plane)
        np.putmask(self._highest.where, power > self._highest.power, step)
        np.maximum(self._highest.power, power, out=self._highest.power)
        return float(power.max()), int(power.argmax())

    def values(self, rows: Array, columns: Array) -> Array:
        """Return those rows and columns of the last plane that was taken."""
        return self._plane[np.ix_(rows, columns)]

    def highest(self) -> Highest:
        """Return each pixel's highest power so far, and its step."""
        return self._highest


class _CompiledImageSweep(ImageSweep):
    """This image sweep runs on the kernels, and holds its arrays as tiles."""

    def __init__(self, source: Array, phases: Sequence[Array], rows: Array, columns: Array) -> None:
        from frft_dask.kernels.sweeping import ImageLayout

        height, width = source.shape
        self.shape = (len(rows), len(columns))
        self._samples = source.size
        self._lanes = abreast.lane_count()

        upward = abreast.in_groups(width // 2 + 1)
        listed = np.stack([upward, -upward % width], axis=1).ravel()
        down, across = (abreast.schedule(n) for n in source.shape)
        kept_rows = down.places[rows[abreast.in_groups(len(rows)).ravel()]]
        self._layout = ImageLayout(down, across, listed, kept_rows, across.places[columns])
        self._source = as_tiles(source.take(listed, axis=1).T)
        self._table = np.ascontiguousarray(phases[-1].take(upward.ravel(), axis=1))
        self._row_phases = phases[0].ravel() if len(phases) == 2 else np.zeros(height // 2 + 1)
        strips = len(kept_rows) // self._lanes
        self._half, self._by_pixel, self._by_row = (empty_tiles(strips, slots) for slots in (width, len(columns), 2))
        self._workspace = empty_tiles(1, height + height // 2 + 1)

    def take(self, step: int, parameters: Array) -> tuple[float, int]:
        row_step = self._table.shape[1] if len(self._table) > 1 else 0
        factor = (self._table.ravel(), row_step, float(parameters[-1]), parameters[0] * self._row_phases)
        source, (scratch,), *results = map(
            as_slots, (self._source, self._workspace, self._half, self._by_pixel, self._by_row)
        )
        abreast.run("sweep_image", SINGLE, source, self._layout, *factor, step, scratch, *results)
        by_row = _from_tiles(_higher_of_each_pair(self._by_row), self.shape[0], self._samples)
        row = int(by_row.power.argmax())
        return float(by_row.power[row, 0]), row * self.shape[1] + int(by_row.where[row, 0])

    def values(self, rows: Array, columns: Array) -> Array:
        strips, lanes = np.divmod(rows[:, None], self._lanes)
        parts = self._half[strips, self._layout.kept_columns[columns], :, lanes]
        return (parts[..., 0] + 1j * parts[..., 1]) / np.float32(self._samples**0.5)

    def highest(self) -> Highest:
        return _from_tiles(self._by_pixel, self.shape[0], self._samples)


def make_image_sweep(source: Array, phases: Sequence[Array], rows: Array, columns: Array, steps: int) -> ImageSweep:
    """Return the `ImageSweep` that suits so many `steps`."""
    is_compiled = min(source.shape) > 1 and backend.uses_kernels(2 * source.size * steps)
    sweep_class = _CompiledImageSweep if is_compiled else ImageSweep
    return sweep_class(source, phases, rows, columns)
