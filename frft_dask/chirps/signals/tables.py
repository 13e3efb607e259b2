"""Build, once and with NumPy, what a search needs for signals of one length: thresholds, lags and grids of rates."""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.options import MAX_UNREPORTED, Search, threshold
from frft_dask.chirps.signals.ambiguity import LagTables, RateGrids
from frft_dask.chirps.signals.glrt import Rules
from frft_dask.chirps.signals.windows import SCALE_FACTOR, SHORTEST_WINDOW
from frft_dask.chirps.waves import SINGLE
from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import Array, frozen
from frft_dask.kernels.scans import MOST_LAGS
from frft_dask.kernels.schedule import Schedule, schedule
from frft_dask.transforms.fft.formula import Lengths

# These four are normalised rates, k = rate * n.
_REACH = 8.0  # The lag products cover rates up to this...
_FARTHEST_REACH = 64.0  # ...or up to this, if `rates` asks for it.
_GRID_REACH = 2.0  # The exhaustive grid covers rates up to this.
_FULL_DENSITY = 1.25  # Beyond this, the lag products rank only every other rate.
_STEEPEST = 0.25  # This rate, in cycles per sample squared, crosses the whole band in four samples.
_GROUPS = 16
# The rates of a grid lie this far apart, over the window's length squared. 4 loses 1 dB at worst, and 2 loses 0.25.
_FINE_STEP, _COARSE_STEP = 1.5, 3.0
# A `rates` range gets a grid if that takes at most this many rates: over the whole signal, and in shorter windows.
_NARROW, _NARROW_IN_WINDOWS = 640, 16
# With this many odd taps, a Hilbert transformer holds from 0.02 to 0.48 cycles a sample.
_HILBERT_TAPS = 12
# The entry point takes a tuple of a fixed length. The longest window is then 2**22 samples.
MOST_SCHEDULES = 11


class Tables(NamedTuple):
    """The tables hold all that is computed in advance for one search, in signals of one length."""

    rules: Rules
    schedules: tuple[Schedule, ...]  # For each length of window, then for the whole signal.
    lag_tables: LagTables
    grids: RateGrids

    @property
    def nbytes(self) -> int:
        """Return the size of the arrays, by which the cache is limited."""
        arrays = (*self.lag_tables, *self.grids)
        return sum(each.nbytes for each in self.schedules) + sum(array.nbytes for array in arrays)


def _rate_reach(search: Search, n: int) -> tuple[float, float]:
    """Return the usual range of rates, widened to hold a range that the user gives."""
    low, high = (bound if abs(bound * n) <= _FARTHEST_REACH else 0 for bound in search.rate_range())
    reach = _REACH / n if search.in_windows else _REACH / 2 / n
    return max(min(-reach, low), -_STEEPEST), min(max(reach, high), _STEEPEST)


def threshold_of(search: Search, n: int, real: bool) -> float:
    """Return the log-likelihood ratio that noise passes with the chance `false_alarm`, in a signal of `n` samples."""
    low, high = search.rate_range()
    least, most = _rate_reach(search, n)
    # A parameter has as many resolution cells as its range times sqrt(pi) times the standard deviation of the phase's
    # derivative by it, over pi. That is 2 pi n / sqrt(12) for the frequency, and pi n^2 / sqrt(180) for the rate.
    frequencies = math.pi * n / math.sqrt(3) / (2 if real else 1)
    rates = math.pi * n**2 / math.sqrt(180) * min(high - low, most - least)
    # Even a known rate is fitted, and may stray by a cell or two.
    return threshold(frequencies * (rates + 2), search.false_alarm)


def _lag_tables(search: Search, n: int, width: int) -> LagTables:
    """Choose the lags and the rates that they rank, for signals of `n` samples and FFTs of length `width`."""
    # Short lags see short pulses, and long ones resolve the rate.
    lags = np.rint(np.geomspace(min(math.sqrt(n) / 2, n / 8), n / 3.7, MOST_LAGS)).clip(1).astype(np.intp)
    low, high = _rate_reach(search, n)
    step = 1 / (lags[-1] * width)
    rates = np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step
    # Sweeps that wrap several times are rare, and get every other rate.
    rates = rates[(np.abs(rates) * n <= _FULL_DENSITY) | (np.arange(len(rates)) % 2 == 0)]
    bins = (np.rint(np.outer(rates, lags * width)).astype(np.intp) % width * MOST_LAGS + np.arange(MOST_LAGS)).ravel()
    # Gentle rates are the common ones, so their groups are narrow.
    even = np.linspace(-1, 1, _GROUPS + 1)
    edges = np.abs(even) ** 2 * np.where(even < 0, rates[0], rates[-1])
    groups = np.unique([*np.searchsorted(rates, edges[:-1]), len(rates)])
    odd = 2 * np.arange(_HILBERT_TAPS) + 1
    hilbert = 2 / (np.pi * odd) * np.cos(np.pi * odd / (4 * _HILBERT_TAPS + 2)) ** 2
    return LagTables(
        lags=frozen(lags, np.intp),
        rates=frozen(rates, np.float64),
        bins=frozen(bins, np.uint32),
        groups=frozen(groups, np.intp),
        hilbert=frozen(hilbert, np.float32),
    )


def _grid(search: Search, length: int, n: int) -> Array:
    """Return the rates to try in every window of that length."""
    low, high = search.rate_range()
    step = (_FINE_STEP if search.exhaustive and length == n else _COARSE_STEP) / length**2
    if (high - low) * length**2 > _COARSE_STEP * (_NARROW if length == n else _NARROW_IN_WINDOWS):
        if not search.exhaustive:
            return np.zeros(0)
        if length < n or max(-low, high) * n > _FARTHEST_REACH:
            most = min(_GRID_REACH / length, _STEEPEST)
            low, high = max(low, -most), min(high, most)
    # There are at least two, since neighbours are sampled half a bin apart.
    return np.linspace(low, high, max(2, math.ceil((high - low) / step) + 1)) if low <= high else np.zeros(0)


def _build(search: Search, n: int, real: bool) -> Tables:
    window_lengths = (SHORTEST_WINDOW * SCALE_FACTOR**j for j in range(MOST_SCHEDULES - 1))
    lengths = [length for length in window_lengths if length < n and search.in_windows]
    width = Lengths().at_least(n)
    grids = [_grid(search, length, n) for length in (*lengths, n)]
    min_rate = -1.0 if search.min_rate is None else search.min_rate
    low, high = search.rate_range()
    rules = Rules(
        threshold_of(search, n, real),
        low,
        high,
        min_rate,
        search.max_chirps,
        MAX_UNREPORTED,
        search.curved,
        search.exhaustive,
        search.is_white,
    )
    return Tables(
        rules,
        tuple(schedule(length, SINGLE, False) for length in (*lengths, width)),
        _lag_tables(search, n, width),
        # Rates that were read-only would be another type than the guessed ones, and compile the scans twice.
        RateGrids(np.concatenate(grids), frozen(np.cumsum([0, *map(len, grids)]), np.intp)),
    )


_CACHE: ByteCache[Tables] = ByteCache(32 << 20)


def tables(search: Search, n: int, real: bool) -> Tables:
    """Return the tables for a search in signals of `n` samples, from the cache if they are there."""
    search = search.in_samples()
    return _CACHE.get((search, n, real), lambda: _build(search, n, real))
