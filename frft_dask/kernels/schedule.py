"""The tables by which `fft` takes a tile of one length through its passes. NumPy makes them, once."""

from typing import NamedTuple

import numpy as np

from frft_dask.common.caching import ByteCache
from frft_dask.common.dtypes import Array, DType, frozen
from frft_dask.kernels.processor import SLOT_BYTES, lane_count

# A block of this size stays in the nearest cache, 32 KiB on most processors, through all its remaining passes.
_NEAR_BYTES = 32 << 10
# Each run of `span` slots is split into `radix` shorter ones.
_PASS = np.dtype([(name, np.intp) for name in ("span", "radix", "first_twiddle")])


class Schedule(NamedTuple):
    passes: Array
    twiddles: Array
    block: int  # In slots.
    places: Array  # For each slot of a spectrum, where it lies once it is scrambled.
    # For a signal that lies lengthwise, else empty: the FFT across the lanes, a square of slots at a time.
    squares: Array  # The slots of one square after another.
    square_twiddles: Array  # One for each of those slots.
    lane_twiddles: Array  # One for each lane of each slot of any square.

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self if isinstance(table, np.ndarray))


def _radices(slots: int) -> list[int]:
    """A pass of 3 stores as much as one of 6, and the stores set its pace.

    A last 2 is left for the innermost pass, which has no twiddles, and so has registers enough to take a 4 with it.
    """
    found = []
    for radix in (6, 5, 3, 4, 2):
        while slots % radix == 0:
            found.append(radix)
            slots //= radix
    assert slots == 1, "The length has a prime factor above 5."
    return [*found[:-2], 8] if found[-2:] == [4, 2] else found


def _roots(powers: Array, n: int) -> Array:
    return np.exp(-2j * np.pi / n * powers)


def _abreast(slots: int, dtype: DType) -> Schedule:
    """A decimation in frequency."""
    passes, twiddles, span, radices = [], [np.zeros(0)], slots, _radices(slots)
    for radix in radices:
        passes.append((span, radix, sum(map(len, twiddles))))
        twiddles.append(_roots(np.outer(np.arange(span // radix), np.arange(1, radix)), span).ravel())
        span //= radix
    block = max((span for span, _, _ in passes if span * SLOT_BYTES <= _NEAR_BYTES), default=1)
    # Each pass sorts the frequencies by their next digit, from the lowest, so they end in digit-reversed order.
    places = frozen(np.arange(slots).reshape(radices).T.ravel(), np.intp)
    table = frozen(np.concatenate(twiddles), dtype)
    return Schedule(frozen(np.array(passes, _PASS), _PASS), table, block, places, places[:0], table[:0], table[:0])


def _lengthwise(n: int, dtype: DType) -> Schedule:
    """With L lanes and M slots, lane j holds the samples j, j + L, and so on. Let Y[k, j] be the FFTs of those.

    Then ``X[k + M q]`` is the DFT over j of ``Y[k, j] exp(-2 pi i j k / n)``. L consecutive values of k make a
    square, and once that is transposed, the DFT over j is a butterfly like any other. The twiddle is that of the
    square's first k, times one that all squares share: a table of them all would be as large as the signal.
    """
    lanes = lane_count(dtype)
    along_slots = _abreast(n // lanes, dtype)
    squares, j = along_slots.places.reshape(-1, lanes), np.arange(lanes)
    as_they_lie = np.argsort(squares[:, 0])
    return along_slots._replace(
        places=frozen(squares.T.ravel(), np.intp),
        squares=frozen(squares[as_they_lie].ravel(), np.intp),
        square_twiddles=frozen(_roots(np.outer(as_they_lie * lanes, j), n).ravel(), dtype),
        lane_twiddles=frozen(_roots(np.outer(j, j), n).ravel(), dtype),
    )


_CACHE: ByteCache[Schedule] = ByteCache(16 << 20)


def schedule(n: int, dtype: DType, lengthwise: bool) -> Schedule:
    """`n` has no prime factor above 5. To lie lengthwise, it is also a multiple of the squared number of lanes."""
    return _CACHE.get((n, dtype, lengthwise), lambda: (_lengthwise if lengthwise else _abreast)(n, dtype))
