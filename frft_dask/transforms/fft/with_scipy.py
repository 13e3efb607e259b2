"""Runs formulas with NumPy's products and SciPy's FFT."""

from collections.abc import Sequence

import scipy.fft

from frft_dask.common.dtypes import Array
from frft_dask.transforms.fft.formula import Fft, Formula, Lengths
from frft_dask.transforms.fft.recipe import recipe

# Above this prime, SciPy's general radix costs more than doubling the length.
LENGTHS = Lengths(largest_factor=31)
_TILE_SAMPLES = 1 << 14


def _unscaled(signals: Array, fft: Fft) -> Array:
    padded_to = None if signals.shape[-1] == fft.width else fft.width  # SciPy is quicker when given none.
    if fft.inverse:
        return scipy.fft.ifft(signals, padded_to, norm="forward", overwrite_x=True, workers=1)
    return scipy.fft.fft(signals, padded_to, overwrite_x=True, workers=1)


class ScipyPlan:
    def __init__(self, results: Sequence[Formula]) -> None:
        self._lines = recipe(results)
        self.rows = max(1, _TILE_SAMPLES // results[0].n)
        self.nbytes = sum(factor.nbytes for line in self._lines for _, factor in line.terms)

    def apply(self, src: Array, dst: Array) -> None:
        self.apply_all(src, dst[None])

    def apply_all(self, src: Array, dst: Array) -> None:
        known: dict[Fft | None, Array] = {None: src.astype(dst.dtype, copy=False)}
        for makes, terms, spent in self._lines:
            source, factor = terms[0]
            total = known[source][..., : len(factor)] * factor
            for source, factor in terms[1:]:
                total += known[source][..., : len(factor)] * factor
            for source in spent:
                del known[source]
            if isinstance(makes, Fft):
                known[makes] = _unscaled(total, makes)
            else:
                dst[makes] = total
