"""Compute many orders from one projection on an eigenbasis."""

from fractions import Fraction

import numpy as np
import scipy.fft

from frft_dask.common import stopping
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.threads import share
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.convention import turns
from frft_dask.transforms.methods import eigen

_FEWEST_TO_FOLD = 8
_FOLDED_BYTES = 2 << 20


def folding_step(orders: Array, n: int) -> Fraction | None:
    """Return half the step of evenly spaced orders if an FFT over them is exact and the cheaper way, or else None."""
    if len(orders) < _FEWEST_TO_FOLD or np.iscomplexobj(orders) or np.abs(orders).max() > 1e6:
        return None
    half = Fraction((orders[-1] - orders[0]) / (2 * (len(orders) - 1)))
    half = half.limit_denominator(len(orders) * max(1, min(8, n // 32)))
    exact = orders[0] + np.arange(len(orders)) * (2 * half.numerator) / half.denominator
    return half if np.abs(orders - exact).max() <= 4 * np.spacing(np.abs(orders).max()) else None


class _EvenSweep:
    """This computes evenly spaced orders by one FFT over them.

    Vectors whose indices differ by twice the period turn alike at every order of the sweep. So their contributions are
    added first, and one FFT over the period then gives every order.
    """

    def __init__(self, basis: Basis, orders: Array, step: Fraction, dtype: DType) -> None:
        self.fold, self.period = basis.fold, step.denominator
        self.start = eigen.phases(basis, float(orders[0]), dtype)
        self.count = len(orders)
        places = np.arange(len(orders)) * step.numerator
        self.bins = places % self.period
        self.in_order = len(orders) <= self.period and step.numerator == 1
        # An odd index is an even one plus 1, and this is what the 1 adds.
        self.twiddle = turns(-(places % (2 * self.period)) / (2 * self.period)).astype(dtype)[:, None, None]
        self.halves = [self._by_residue(half) for half in basis.halves]

    def _by_residue(self, rows: Array) -> Array:
        """Return `rows` in the shape (period, the vectors of one residue, columns), padded with zeros."""
        padded = np.pad(rows, ((0, -len(rows) % self.period), (0, 0)))
        return padded.reshape(len(padded) // self.period, self.period, rows.shape[1]).swapaxes(0, 1)

    def write(self, coefficients: Array, dst: Array) -> None:
        """Fill `dst`, of shape (orders, signals, n), from the signals' columns of coefficients."""
        parts = np.split(coefficients * self.start, [self.fold.sizes[0]])
        folded = [self._by_residue(part) for part in parts]
        signals_at_once = max(1, _FOLDED_BYTES // (self.period * self.fold.n * dst.itemsize))
        for first in range(0, dst.shape[1], signals_at_once):
            stopping.check()
            piece = slice(first, first + signals_at_once)
            even, odd = (self._half(vectors, part, piece) for vectors, part in zip(self.halves, folded, strict=True))
            odd *= self.twiddle
            self.fold.join(*(np.moveaxis(array, -1, 0) for array in (even, odd, dst[:, piece])))

    def _half(self, vectors: Array, folded: Array, piece: slice) -> Array:
        """Return the even or the odd half of a `piece` of the signals, at every order."""
        # For each residue and signal, this is (samples, vectors) times (vectors, real and imaginary part).
        pairs = np.ascontiguousarray(folded[:, :, piece].swapaxes(1, 2))[..., None].view(vectors.dtype)
        sums = np.matmul(vectors.swapaxes(1, 2)[:, None], pairs).view(folded.dtype)[..., 0]
        sums = scipy.fft.fft(sums, axis=0, overwrite_x=True, workers=1)
        return sums[: self.count] if self.in_order else sums[self.bins]


def sweep(basis: Basis, orders: Array, src: Array, dst: Array, threads: int) -> None:
    """Transform the last axis of `src` at each order, into ``dst[j]``."""
    n, dtype = basis.fold.n, dst.dtype
    step = folding_step(orders, n)
    folding = None if step is None else _EvenSweep(basis, orders, step, dtype)

    def work(tile: Tile) -> None:
        coefficients, turned, spare = eigen.column_tiles(src[tile], dtype, 3)
        eigen.project(basis, src[tile], coefficients, spare)
        target = dst[(slice(None), *tile)]
        if folding is None:
            for order, result in zip(orders, target, strict=True):
                stopping.check()
                np.multiply(coefficients, eigen.phases(basis, order.item(), dtype), out=turned)
                eigen.synthesise(basis, turned, result, spare)
            return
        if target.ndim == 2:
            target = target[:, None]
        lines = coefficients.reshape(n, *target.shape[1:-1])
        for outer in np.ndindex(*target.shape[1:-2]):
            folding.write(lines[(slice(None), *outer)], target[(slice(None), *outer)])

    share(work, list(tiles(src.shape[:-1], eigen.tile_rows(n))), threads)
