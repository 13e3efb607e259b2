"""The tables by which `fft` takes a tile of one length through its passes. NumPy makes them, once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import Array, DType, frozen
from frft_dask.kernels.processor import SLOT_BYTES, lane_count

# A stretch of this size stays in the nearest cache, 32 KiB on most processors, through all its remaining passes.
_NEAR_BYTES = 32 << 10
# In the slots from `start` to `stop`, each run of `span` is split into `radix` shorter ones.
_PASS = np.dtype([(name, np.intp) for name in ("start", "stop", "span", "radix", "first_twiddle")])


class Schedule(NamedTuple):
    passes: Array
    twiddles: Array
    places: Array  # For each slot of a spectrum, where it lies once it is scrambled.
    # For a signal that lies lengthwise, else empty: the FFT across the lanes, a square of slots at a time.
    squares: Array
    square_twiddles: Array
    lane_passes: Array
    lane_twiddles: Array

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self)


def _radices(slots: int) -> list[int]:
    """A 2 is left for the innermost pass, which has no twiddles, and so has registers enough to take a 4 with it."""
    found = []
    for radix in (5, 3, 4, 2):
        while slots % radix == 0:
            found.append(radix)
            slots //= radix
    assert slots == 1, "The length has a prime factor above 5."
    return [*found[:-2], 8] if found[-2:] == [4, 2] else found


def _roots(powers: Array, n: int) -> Array:
    return np.exp(-2j * np.pi / n * powers)


def _along_slots(slots: int, dtype: DType) -> tuple[Array, Array, Array]:
    """The passes, twiddles and places of a decimation in frequency."""
    levels, twiddles, span = [], [np.zeros(0)], slots
    for radix in _radices(slots):
        levels.append((span, radix, sum(map(len, twiddles))))
        twiddles.append(_roots(np.outer(np.arange(span // radix), np.arange(1, radix)), span).ravel())
        span //= radix

    def depth_first(start: int, level: int) -> Iterator[tuple[int, ...]]:
        span, radix, _ = levels[level]
        if span * SLOT_BYTES <= _NEAR_BYTES:
            yield from ((start, start + span, *each) for each in levels[level:])
            return
        yield (start, start + span, *levels[level])
        for part in range(start, start + span, span // radix):
            yield from depth_first(part, level + 1)

    # Each pass sorts the frequencies by their next digit, from the lowest, so they end in digit-reversed order.
    radices = [radix for _, radix, _ in levels]
    places = np.arange(slots).reshape(radices).T.ravel()
    passes = np.array(list(depth_first(0, 0)) if levels else [], _PASS)
    return frozen(passes, _PASS), frozen(np.concatenate(twiddles), dtype), frozen(places, np.intp)


def _abreast(n: int, dtype: DType) -> Schedule:
    passes, twiddles, places = _along_slots(n, dtype)
    return Schedule(passes, twiddles, places, places[:0].reshape(0, 1), twiddles[:0], passes[:0], twiddles[:0])


def _lengthwise(n: int, dtype: DType) -> Schedule:
    """With L lanes and M slots, lane j holds the samples j, j + L, and so on. Let Y[k, j] be the FFTs of those.

    Then ``X[k + M q]`` is the DFT over j of ``Y[k, j] exp(-2 pi i j k / n)``. L consecutive values of k make a
    square, and once that is transposed, the DFT over j is an FFT along its slots like any other.
    """
    lanes = lane_count(dtype)
    passes, twiddles, places = _along_slots(n // lanes, dtype)
    lane_passes, lane_twiddles, lane_places = _along_slots(lanes, dtype)
    squares, k = places.reshape(-1, lanes), np.arange(n // lanes).reshape(-1, lanes)
    as_they_lie = np.argsort(squares[:, 0])
    square_twiddles = _roots(np.outer(k[as_they_lie], np.arange(lanes)), n).ravel()
    return Schedule(
        passes,
        twiddles,
        frozen(squares[:, lane_places].T.ravel(), np.intp),
        frozen(squares[as_they_lie], np.intp),
        frozen(square_twiddles, dtype),
        lane_passes,
        lane_twiddles,
    )


_CACHE: ByteCache[Schedule] = ByteCache(16 << 20)


def schedule(n: int, dtype: DType, lengthwise: bool) -> Schedule:
    """`n` has no prime factor above 5. To lie lengthwise, it is also a multiple of the squared number of lanes."""
    return _CACHE.get((n, dtype, lengthwise), lambda: (_lengthwise if lengthwise else _abreast)(n, dtype))
