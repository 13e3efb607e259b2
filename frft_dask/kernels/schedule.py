"""Make the tables by which `fft` takes a tile of one length through its passes. NumPy makes them, once."""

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
    """A schedule holds the passes and the twiddles of an FFT of one length, and says where its results lie."""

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
        """Return the memory that the tables take."""
        return sum(table.nbytes for table in self if isinstance(table, np.ndarray))


def _radices(slots: int) -> list[int]:
    """Return the radix of each pass of an FFT of so many slots.

    Radix 6 comes first, because a pass of 3 stores as much as one of 6, and the stores set its pace. A last 2 is left
    for the innermost pass, which has no twiddles, and so has registers enough to take a 4 with it.
    """
    radices = []
    for radix in (6, 5, 3, 4, 2):
        while slots % radix == 0:
            radices.append(radix)
            slots //= radix
    assert slots == 1, "The length has a prime factor above 5."
    if radices[-2:] == [4, 2]:
        return [*radices[:-2], 8]
    return radices


def _roots(powers: Array, n: int) -> Array:
    return np.exp(-2j * np.pi / n * powers)


def _abreast(slots: int, dtype: DType) -> Schedule:
    """Return the schedule for signals that lie abreast, which is a decimation in frequency."""
    radices = _radices(slots)
    passes = []
    twiddles = [np.zeros(0)]
    span = slots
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
    """Return the schedule for one signal that lies lengthwise.

    With L lanes and M slots, lane j holds the samples j, j + L, and so on. Let Y[k, j] be the FFTs of those.

    Then ``X[k + M q]`` is the DFT over j of ``Y[k, j] exp(-2 pi i j k / n)``. L consecutive values of k make a
    square, and once that is transposed, the DFT over j is a butterfly like any other. The twiddle is that of the
    square's first k, times one that all squares share: a table of them all would be as large as the signal.
    """
    lanes = lane_count(dtype)
    along_slots = _abreast(n // lanes, dtype)
    squares = along_slots.places.reshape(-1, lanes)
    j = np.arange(lanes)
    memory_order = np.argsort(squares[:, 0])
    return along_slots._replace(
        places=frozen(squares.T.ravel(), np.intp),
        squares=frozen(squares[memory_order].ravel(), np.intp),
        square_twiddles=frozen(_roots(np.outer(memory_order * lanes, j), n).ravel(), dtype),
        lane_twiddles=frozen(_roots(np.outer(j, j), n).ravel(), dtype),
    )


_CACHE: ByteCache[Schedule] = ByteCache(16 << 20)


def schedule(n: int, dtype: DType, lengthwise: bool) -> Schedule:
    """Return the cached schedule of an FFT of length `n`, which has no prime factor above 5.

    To lie lengthwise, `n` is also a multiple of the squared number of lanes.
    """
    build = _lengthwise if lengthwise else _abreast
    return _CACHE.get((n, dtype, lengthwise), lambda: build(n, dtype))
