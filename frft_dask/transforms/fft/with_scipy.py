"""Run formulas with NumPy's products and SciPy's FFT."""

from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import scipy.fft

from frft_dask.common.dtypes import Array
from frft_dask.transforms.fft.formula import Fft, Formula, Lengths
from frft_dask.transforms.fft.recipe import recipe

# Above this prime, SciPy's general radix costs more than doubling the length.
LENGTHS = Lengths(largest_factor=31)
_TILE_SAMPLES = 1 << 14


def _bare_fft() -> Any:
    """Return SciPy's private FFT, or None if it has gone or changed.

    It skips the checks that take two thirds of a short call. `numpy.fft` costs as much as SciPy's public FFT, or more.
    """
    for module in ("_duccfft.pyduccfft", "_pocketfft.pypocketfft"):  # From SciPy 1.18 on, and before.
        with suppress(ImportError, AttributeError, TypeError):
            c2c = import_module(f"scipy.fft.{module}").c2c
            if c2c(np.array([0j, 1]), (-1,), True, 0, None, 1).tolist() == [1, -1]:
                return c2c
    return None


_BARE_FFT = _bare_fft()


def _unscaled_fft(signals: Array, fft: Fft) -> Array:
    """Return the unscaled FFT that `fft` describes. This may overwrite `signals`."""
    if _BARE_FFT and signals.shape[-1] == fft.width:
        return _BARE_FFT(signals, (-1,), not fft.inverse, 0, signals, 1)
    padded_to = None if signals.shape[-1] == fft.width else fft.width  # SciPy is quicker when given none.
    if fft.inverse:
        return scipy.fft.ifft(signals, padded_to, norm="forward", overwrite_x=True, workers=1)
    return scipy.fft.fft(signals, padded_to, overwrite_x=True, workers=1)


class ScipyPlan:
    """A SciPy plan computes one or more formulas of the same input, with nothing compiled."""

    def __init__(self, results: Sequence[Formula]) -> None:
        self._lines = recipe(results)
        self.rows = max(1, _TILE_SAMPLES // results[0].n)
        # Most formulas are a chain, in which each FFT takes one product of the one before.
        sources = [None, *(line.output for line in self._lines)]
        is_chain = all(
            [term.source for term in line.terms] == [last] for line, last in zip(self._lines, sources, strict=False)
        )
        self._chain = [(line.terms[0].factor, line.output) for line in self._lines] if is_chain else None
        self.nbytes = sum(factor.nbytes for line in self._lines for _, factor in line.terms)

    def apply(self, src: Array, dst: Array) -> None:
        """Compute the only formula along the last axis of `src` into `dst`, which may be the same array."""
        if self._chain is None:
            self.apply_all(src, dst[None])
            return
        values = src.astype(dst.dtype, copy=False)
        for factor, output in self._chain:
            if values.shape[-1] != len(factor):
                values = values[..., : len(factor)]
            if isinstance(output, Fft):
                values = _unscaled_fft(values * factor, output)
            else:
                np.multiply(values, factor, dst)

    def apply_all(self, src: Array, dst: Array) -> None:
        """Compute formula j along the last axis of `src` into ``dst[j]``."""
        known: dict[Fft | None, Array] = {None: src.astype(dst.dtype, copy=False)}
        for output, terms, last_used in self._lines:
            source, factor = terms[0]
            total = known[source][..., : len(factor)] * factor
            for source, factor in terms[1:]:
                total += known[source][..., : len(factor)] * factor
            for source in last_used:
                del known[source]
            if isinstance(output, Fft):
                known[output] = _unscaled_fft(total, output)
            else:
                dst[output] = total
