"""How a signal lies in a scratch tile.

A long signal overflows the cache, so it is laid out as a matrix and transformed in two steps: along its
columns, then along its rows. That leaves the spectrum transposed, and the next FFT, which takes the steps in
reverse, puts it back. Plans hold their factors in the same sequence, so nothing is reordered in between.
"""

from typing import NamedTuple

import numpy as np

from frft_dask.caching import ByteCache
from frft_dask.dtypes import Array, DType, frozen
from frft_dask.transforms.convention import turns

# Rows that lie a power of two apart would compete for the same cache sets.
_GAP = 8
_TWIDDLES: ByteCache[Array] = ByteCache(32 << 20)


class TileLayout(NamedTuple):
    lines: int
    columns: int
    stride: int

    @property
    def size(self) -> int:
        return self.lines * self.stride

    def arrange(self, factor: Array, dtype: DType, transposed: bool = False) -> Array:
        """`factor`, filled up with zeros, as a tile holds a signal after an even or an odd number of FFTs."""
        whole = np.pad(factor, (0, self.lines * self.columns - len(factor)))
        return self._spaced(whole.reshape(self.columns, -1).T if transposed else whole.reshape(self.lines, -1), dtype)

    def _spaced(self, matrix: Array, dtype: DType) -> Array:
        return frozen(np.pad(matrix, ((0, 0), (0, self.stride - self.columns))).ravel(), dtype)

    def twiddles(self, dtype: DType, inverse: bool) -> Array:
        def build() -> Array:
            cycles = np.outer(np.arange(self.lines), np.arange(self.columns)) / (self.lines * self.columns)
            return self._spaced(turns(cycles if inverse else -cycles), dtype)

        return _TWIDDLES.get((self, dtype, inverse), build)

    def matrices(self, tile: Array) -> Array:
        return tile.reshape(*tile.shape[:-1], self.lines, self.stride)[..., : self.columns]

    def pairs(self, tile: Array, signals: Array) -> list[tuple[Array, Array]]:
        """Views of a tile and of signals that hold the same samples: the whole lines, and a part of one."""
        whole, rest = divmod(signals.shape[-1], self.columns)
        matrices, cut = self.matrices(tile), whole * self.columns
        found = [(matrices[..., :whole, :], signals[..., :cut].reshape(*signals.shape[:-1], whole, self.columns))]
        return [*found, (matrices[..., whole, :rest], signals[..., cut:])] if rest else found


class Tuning(NamedTuple):
    """What a plan is made for, beside its length and order."""

    dtype: DType
    fftw: bool = False
    split: bool = False  # Whether long signals are laid out as matrices.
    many: bool = False  # Whether there are enough signals to pay for a matrix for one order.

    def layout(self, width: int) -> TileLayout:
        for lines, least in ((512, 1 << 21), (64, 1 << 15), (16, 1 << 14)) if self.split else ():
            if width >= least and width % lines == 0:
                return TileLayout(lines, width // lines, width // lines + _GAP)
        return TileLayout(1, width, width)
