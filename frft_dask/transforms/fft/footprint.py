"""Say how much the kernels take on at once, and so how much memory they need. This does not load Numba."""

import math
from typing import NamedTuple

from frft_dask.transforms.fft.formula import Lengths

# Up to this length a convolution fits in 2**17 slots. Abreast, those take up to 16 MiB, a good part of the last cache.
LONGEST_ABREAST = (1 << 16) + 1
# Lengthwise, each FFT also has to work across the lanes. Measured at lengths from 256 to 16,384.
LENGTHWISE_COST = 1.5
# One call from Python costs about 25 us, which is 2% of the time for this many samples.
PIECE_SAMPLES = 1 << 19
# A sweep that keeps only peaks does many transforms in a call, so its pieces can be smaller.
PEAK_PIECE_SAMPLES = 1 << 16
# Each signal of a piece has an entry in a table of where they start.
_MOST_ROWS = 1 << 13
# Two vectors of AVX-512, the widest there are. Workers may have another processor than the machine that plans.
_WIDEST_SLOT_BYTES = 128
MOST_LANES = 16
# Images take both passes a few at a time, so that the second pass finds them in the cache.
IMAGE_BYTES = 2 << 20
# Where rows are a multiple of this apart, a column falls into a sixteenth of a cache's sets, or fewer.
_CROWDING_BYTES = 1 << 10


def orders_together(n: int) -> int:
    """Return how many orders of a sweep one plan holds.

    More would share more, but their tables are all made at once.
    """
    if n > LONGEST_ABREAST:
        return 1
    return min(max(4, LONGEST_ABREAST // n), 64)


def piece_rows(n: int, samples: int) -> int:
    """Return the number of signals in a piece of about so many samples.

    Those that may lie abreast come in whole groups.
    """
    group = MOST_LANES if n <= LONGEST_ABREAST else 1
    return min(max(1, samples // (n * group)) * group, _MOST_ROWS)


def spaced_width(shape: tuple[int, ...], itemsize: int) -> int:
    """Return the padded width at which an image is kept between its two passes.

    It is 0 where the image is kept in its result's place.
    """
    height, width = shape[-2:]
    is_crowded = width * itemsize % _CROWDING_BYTES == 0 and height * width * itemsize <= IMAGE_BYTES
    return width + MOST_LANES if is_crowded else 0


class _Counts(NamedTuple):
    """These count arrays of three lengths: the signal's, that of the FFTs behind its DFT, and a convolution's."""

    signal: int
    dft: int
    convolution: int = 0

    def samples(self, n: int, lengths: Lengths) -> int:
        whole_slots = -(-n // MOST_LANES) * MOST_LANES
        return self.signal * whole_slots + self.dft * lengths.width(n) + self.convolution * lengths.at_least(2 * n - 1)


# Counted from each method's formula, at its worst order: the factors, the tiles, and the tiles of a sweep, which
# also keeps its input and what the orders share.
_ARRAYS = {
    "shear": (_Counts(4, 2), _Counts(0, 1), _Counts(1, 3)),
    "weighted": (_Counts(9, 3), _Counts(2, 2), _Counts(2, 3)),
}
_DENSE_ARRAYS = (_Counts(6, 2, 2), _Counts(2, 0, 2), _Counts(1, 6, 2))
# For each sample of the longest FFT: its own tables, and the temporaries in double precision that make a factor.
_BUILDING_BYTES = 48


class Footprint(NamedTuple):
    """A footprint gives upper bounds on a plan's memory, in bytes, on any processor."""

    tables: int  # The factors of one order.
    building: int  # What making a plan takes beside its tables.
    workspace: int  # The tiles.
    workspace_per_signal: int  # Few signals lie lengthwise, and then need less.


def for_method(method: str, n: int, itemsize: int, orders: int = 1) -> Footprint:
    """Return the footprint of `method` on signals of length `n`, in a sweep of so many `orders`."""
    factors, single, sweep = _ARRAYS.get(method, _DENSE_ARRAYS)
    together = min(orders, orders_together(n))
    lengthwise = Lengths(multiple=MOST_LANES**2)
    tiles = sweep if together > 1 else single
    tables, one_signal = (counts.samples(n, lengthwise) * itemsize for counts in (factors, tiles))
    # A plan's factors exist twice while they are put together.
    building = together * tables + _BUILDING_BYTES * lengthwise.width(n)
    abreast = tiles.samples(n, Lengths()) * _WIDEST_SLOT_BYTES if n <= LONGEST_ABREAST else 0
    # Signals lie abreast from as many as would cost the same lengthwise.
    fewest_abreast = max(
        1.0, _WIDEST_SLOT_BYTES / itemsize * Lengths().width(n) / lengthwise.width(n) / LENGTHWISE_COST
    )
    return Footprint(tables, building, max(abreast, one_signal), max(one_signal, math.ceil(abreast / fewest_abreast)))
