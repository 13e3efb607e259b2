"""Find the peaks of a sweep of signals over orders.

One sweep keeps the highest power at each frequency and at each order. The highest of those is refined, and its main
lobe is cut out of the signal. Then comes the highest that its sidelobes do not explain, and so on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from frft_dask.chirps.results import all_nan
from frft_dask.common import stopping
from frft_dask.common.boxes import Tile
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.threads import share
from frft_dask.sweeps import dechirping, highest, levels, refining
from frft_dask.sweeps.options import PeakLimits, require_steps
from frft_dask.sweeps.refining import RefinedPeaks
from frft_dask.sweeps.results import record_dtype
from frft_dask.transforms import apply
from frft_dask.transforms.convention import offsets
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.footprint import piece_rows
from frft_dask.transforms.fft.plain import quick_length

FIELDS = ("order", "position", "height", "snr_db", "rate", "frequency")
PIECE_SAMPLES = 1 << 19


@dataclass(frozen=True, eq=False)
class SignalSearch:
    """A signal search has a grid of orders, and says which peaks to report.

    Its signals have `n` samples that are `step` seconds apart.
    """

    orders: Array
    n: int
    step: float
    limits: PeakLimits

    def __post_init__(self) -> None:
        require_steps("orders", len(self.orders))

    @property
    def record(self) -> np.dtype[Any]:
        """Return the type of one signal's result."""
        return record_dtype(FIELDS, False, (self.limits.max_peaks,))

    @cached_property
    def quarters_and_k(self) -> tuple[Array, Array]:
        """Return the whole quarter turns and the k of each order, as `dechirping` defines them."""
        return dechirping.split_orders(self.orders)

    @cached_property
    def gaps(self) -> Array:
        """Return the cells from each order to its neighbours, as far as its own domain reaches."""
        _, k = self.quarters_and_k
        return self.n * np.minimum(levels.gaps_between(self.orders) * np.pi / 2 * (1 + k**2), 1)

    def noise_threshold(self, is_real: bool) -> float:
        """Return the default least SNR. Half the places of a real signal mirror others, if the grid has both."""
        mirrored = np.isfinite(self.mirror_images(self.orders)[0]).mean() if is_real else 0
        freedom = max(1, (self.n / 2 if is_real else self.n) - 4)
        places = self.n * (1 - mirrored / 2) + refining.places_tried(self.gaps.max(), self.n) / len(self.orders)
        return levels.noise_threshold(places, 1, self.gaps[:, None], freedom)

    def covers(self, orders: Array) -> Array:
        """Tell which orders lie within the grid's range."""
        slack = levels.CELLS_BEYOND * 2 / (np.pi * self.n)
        return (orders >= self.orders.min() - slack) & (orders <= self.orders.max() + slack)

    def mirror_images(self, orders: Array) -> tuple[Array, Array]:
        """Return the orders at which a real signal has the same peaks, or NaN beyond the grid; and their sides."""
        half_turns = np.rint((self.orders.min() + self.orders.max()) / 4 + orders / 2)
        mirrored = 2 * half_turns - orders
        return np.where(self.covers(mirrored), mirrored, np.nan), 1 - 2 * (half_turns % 2)


class _Candidates(NamedTuple):
    """These are, for each signal, magnitudes in the sweep, with the step and the frequency of each."""

    magnitudes: Array
    steps: Array
    frequencies: Array


def _sweep_for_candidates(rows: Array, search: SignalSearch) -> _Candidates:
    """Sweep the signals, and return as candidates the highest power in each pool of bins and at each order."""
    quarters, k = search.quarters_and_k
    n = search.n
    width = quick_length(n)
    parts = []
    for domain in np.unique(quarters % 2).tolist():
        steps = np.flatnonzero(quarters % 2 == domain).astype(np.int32)
        data = dechirping.quarter_turned(rows, [1]) if domain else rows
        by_bin, by_step = highest.highest_powers(data, offsets(n), k[steps] / n, width)
        frequencies = np.fft.fftfreq(width).astype(np.float32)
        domain_steps, bins = np.divmod(by_bin.where, np.int32(highest.POOLED_BINS))
        bins += np.arange(0, width, highest.POOLED_BINS, dtype=np.int32)
        parts.append((by_bin.power, steps.take(domain_steps), frequencies.take(bins)))
        parts.append((by_step.power, np.broadcast_to(steps, by_step.power.shape), frequencies.take(by_step.where)))
    power, steps, frequencies = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return _Candidates(np.sqrt(power * np.float32(width / n)), steps, frequencies)


def _in_domains(rows: Array, quarters: Array, sign: int) -> Array:
    """Take the rows whose quarter turns are odd to their DFT, or with the `sign` -1 back from it, in place."""
    is_odd = quarters % 2 == 1
    if is_odd.any():
        rows[is_odd] = dechirping.quarter_turned(rows[is_odd], [sign])
    return rows


def _energies(rows: Array) -> Array:
    return np.vecdot(rows, rows).real.astype(float)


def _as_index(is_chosen: Array) -> Array | slice:
    """Return an index for those that are chosen. Where all are, it copies nothing."""
    return slice(None) if is_chosen.all() else is_chosen


class _Pursuit:
    """A pursuit searches a piece of signals. Each round takes one more peak of every signal that has a candidate.

    In its methods, `active` lists the signals that take part in the round.
    """

    def __init__(self, signals: Array, search: SignalSearch) -> None:
        self._search = search
        self._is_real = signals.dtype.kind != "c"
        self._residual, self._scales = dechirping.normalised(signals, 1, keeps_mean=not self._is_real)
        self._candidates = _sweep_for_candidates(self._residual, search)
        self._unexplained = self._candidates.magnitudes.copy()
        self._energy = _energies(self._residual)
        self._freedom = np.full(len(signals), float(search.n))
        self._rounding = self._energy / search.n * np.finfo(self._residual.dtype).eps ** 2
        self._noise_snr = search.noise_threshold(self._is_real)
        self._least_snr = search.limits.least_snr(self._noise_snr)
        self._records = all_nan((len(signals),), search.record)
        self._counts = np.zeros(len(signals), int)

    def _floor(self) -> Array:
        """Return each signal's noise power: the mean of what is left, but no less than rounding."""
        return np.maximum(self._energy / self._freedom.clip(1), self._rounding)

    def _cut(self, active: Array, lobes: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Return those signals without their lobes, the cells that go with them, and the share of a peak that counts.

        A real signal's peak has a mirror image. Where the two coincide, noise is twice as high there as elsewhere.
        """
        if not self._is_real:
            return self._residual[active] - lobes, cells, np.ones(len(active))
        parts = np.ascontiguousarray(lobes.real)
        copies = np.vecdot(parts, self._residual[active]) / _energies(parts).clip(1e-300)
        return (
            self._residual[active] - (copies[:, None] * parts).astype(parts.dtype),
            2 * cells,
            (copies / 2).clip(0, 1),
        )

    def _discount(self, active: Array, quarters: Array, k: Array, frequencies: Array, magnitudes: Array) -> None:
        """Lower the candidates of those signals by what the sidelobes of their new peaks can explain."""
        search = self._search
        grid_quarters, grid_k = search.quarters_and_k
        angles = (search.orders - dechirping.join_orders(quarters, k)[:, None]) * np.pi / 2
        is_alike = (grid_quarters - quarters[:, None]) % 2 == 0
        cells = search.n * np.abs(np.where(is_alike, grid_k - k[:, None], np.sin(angles))).astype(np.float32)
        steps = self._candidates.steps[active] + np.arange(len(active), dtype=np.int32)[:, None] * len(grid_k)
        aside = self._candidates.frequencies[active] - frequencies[:, None].astype(np.float32)
        aside = search.n * np.abs(aside - np.rint(aside))
        if not is_alike.all():  # Frequencies in the other domain cannot be compared.
            aside *= is_alike.take(steps)
        self._unexplained[active] -= magnitudes[:, None].astype(np.float32) * levels.sidelobes(cells.take(steps), aside)

    def _report(self, active: Array, orders: Array, places: Array, powers: Array, heights: Array) -> None:
        """Give a row to those peaks that lie within the grid, and apart from the higher ones."""
        n, step, separation = self._search.n, self._search.step, self._search.limits.separation
        rates = dechirping.rate_of(orders, n)
        with np.errstate(divide="ignore"):
            frequencies = (places / (n * np.sin(orders * np.pi / 2)) + rates * ((n - 1) / 2 - n // 2)) / step
        is_new = self._search.covers(orders)
        if separation:
            is_new &= ~(np.abs(self._records["frequency"][active] - frequencies[:, None]) < separation).any(axis=1)
        row = (orders, n // 2 + places, heights * self._scales[active], powers, rates / step**2, frequencies)
        for name, values in zip(FIELDS, row, strict=True):
            self._records[name][active[is_new], self._counts[active[is_new]]] = values[is_new]
        self._counts[active[is_new]] += 1

    def _offer_echoes(self, active: Array, chosen: Array, peaks: RefinedPeaks) -> None:
        """Replace each peak's candidate by the highest bin beside the peak, since the grid hides so near an echo."""
        width = peaks.spectra.shape[1]
        bins = offsets(min(width, 4 * refining.PATCH_BINS))
        magnitudes = np.abs(peaks.spectra[:, bins]) * (width / self._search.n) ** 0.5
        explained = levels.sidelobes(np.zeros(1), np.abs(bins) * self._search.n / width)
        excess = magnitudes - peaks.magnitudes[:, None] * explained
        rows, best = np.arange(len(active)), excess.argmax(axis=1)
        self._candidates.magnitudes[active, chosen] = magnitudes[rows, best]
        self._unexplained[active, chosen] = excess[rows, best]
        self._candidates.frequencies[active, chosen] = peaks.frequencies + bins[best] / width

    def _take(self, active: Array, chosen: Array) -> None:
        """Refine the `chosen` candidate of those signals, and cut it out and report it if it is a peak."""
        search = self._search
        grid_quarters, grid_k = search.quarters_and_k
        guessed, steps, frequencies = (values[active, chosen] for values in self._candidates)
        quarters = grid_quarters[steps]
        dtype = complex_dtype(self._residual.dtype)
        rows = _in_domains(self._residual[active].astype(dtype, copy=False), quarters, 1)
        peaks = refining.refine(rows, grid_k[steps], frequencies.astype(float), search.gaps[steps], search.gaps.max())
        lobes, cells = peaks.main_lobes(search.n)
        remainder, cells, shares = self._cut(active, _in_domains(lobes, quarters, -1), cells)
        energy = _energies(remainder)
        freedom = self._freedom[active] - cells
        power = peaks.magnitudes**2 * shares
        is_over_the_noise = power * freedom > min(self._least_snr, self._noise_snr) * energy
        # A candidate that has mostly gone with the peaks that were cut out was a sidelobe of those.
        is_a_peak = is_over_the_noise & (peaks.magnitudes > guessed / 2)
        # Where what sidelobes did not explain was noise, the other candidates are lower still.
        is_done = ~is_over_the_noise & (peaks.magnitudes > self._unexplained[active, chosen] / 2)
        self._unexplained[active, chosen] = 0
        self._unexplained[active[is_done]] = 0
        kept = _as_index(is_a_peak)
        active, chosen, quarters, peaks = active[kept], chosen[kept], quarters[kept], peaks.only(kept)
        self._residual[active] = remainder[kept]
        self._energy[active] = energy[kept]
        self._freedom[active] = freedom[kept]

        orders = dechirping.join_orders(quarters, peaks.k)
        places = dechirping.offset_of(quarters, peaks.k, peaks.frequencies, search.n)
        if self._is_real:
            orders, places = self._with_positive_frequencies(orders, places, lobes[kept])
        self._report(active, orders, places, power[kept], peaks.magnitudes * (1 + peaks.k**2) ** 0.25)
        unfinished = _as_index(self._counts[active] < search.limits.max_peaks)
        active, chosen, quarters = active[unfinished], chosen[unfinished], quarters[unfinished]
        peaks = peaks.only(unfinished)
        self._discount(active, quarters, peaks.k, peaks.frequencies, peaks.magnitudes)
        if self._is_real:
            mirrored = np.where(quarters % 2, peaks.frequencies, -peaks.frequencies)
            self._discount(active, quarters, -peaks.k, mirrored, peaks.magnitudes)
        self._offer_echoes(active, chosen, peaks)

    def _with_positive_frequencies(self, orders: Array, places: Array, lobes: Array) -> tuple[Array, Array]:
        """Choose between the peaks of a real signal and their mirror images. One that passes 0 Hz is taken to rise."""
        mean_sine = np.vecdot(lobes[:, :-1], lobes[:, 1:]).imag / _energies(lobes)
        is_undecided = np.abs(mean_sine) < 2 * np.pi / self._search.n
        is_negative = np.where(is_undecided, dechirping.rate_of(orders, 1) < 0, mean_sine < 0)
        mirrored, signs = self._search.mirror_images(orders)
        is_swapped = is_negative & np.isfinite(mirrored)
        return np.where(is_swapped, mirrored, orders), np.where(is_swapped, signs * places, places)

    def run(self) -> Array:
        """Return a record of each signal's peaks, highest first."""
        search = self._search
        all_signals = np.arange(len(self._records))
        least = levels.candidate_threshold(search.n * len(search.orders), self._least_snr, self._noise_snr)
        for _ in range(2 * search.limits.max_peaks):
            stopping.check()
            chosen = self._unexplained.argmax(axis=1)
            is_promising = self._unexplained[all_signals, chosen] > np.sqrt(least * self._floor())
            active = np.flatnonzero(is_promising & (self._counts < search.limits.max_peaks))
            if not len(active):
                break
            self._take(active, chosen[active])
        with np.errstate(divide="ignore"):
            snr = self._records["snr_db"] / self._floor()[:, None]  # Until here, that field has held the power.
            self._records["snr_db"] = 10 * np.log10(snr)
        heights = np.where(snr >= self._least_snr, self._records["height"], np.nan)
        ranking = np.argsort(-heights, axis=1)
        for name in FIELDS:
            values = np.where(np.isnan(heights), np.nan, self._records[name])
            self._records[name] = np.take_along_axis(values, ranking, 1)
        return self._records


def signals_at_once(n: int, orders: int) -> int:
    """Return how many signals of `n` samples one thread searches together, over so many `orders`."""
    return piece_rows(n, PIECE_SAMPLES * n // (n + orders))


def peaks(x: Array, axes: tuple[int, ...], search: SignalSearch, threads: int = 1) -> Array:
    """Return a record for each signal of `x`, whose samples lie along the one axis in `axes`."""
    signals = np.moveaxis(x, axes[0], -1)
    records = np.empty(signals.shape[:-1], search.record)

    def work(piece: Tile) -> None:
        records[piece] = _Pursuit(signals[piece].reshape(-1, search.n), search).run().reshape(records[piece].shape)

    rows = signals_at_once(search.n, len(search.orders))
    with backend.for_work(x.size * len(search.orders)):
        share(work, apply.pieces(signals, rows, threads), threads)
    return records
