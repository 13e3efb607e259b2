"""Whether a fit has found rings, or only something in the scene that resembles a part of them."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images.patch import Patch
from frft_dask.chirps.images.ring_model import Rings
from frft_dask.dtypes import Array

# Blocks along each side. Larger ones also see a smooth scene that matches for long, but take any misfit for clutter.
# So they are for flat patterns only, which claim to have none.
_BLOCKS, _LARGE_BLOCKS, _SMALLEST_BLOCK = 12, 5, 4
# The unknowns of a fit and of its weights, which take their share of the noise.
_FITTED = 20
# Where the weights have reached their floor, what is left is rounding, and counts as this much.
QUIET = 1e-2
# An edge, or a line with its two edges, matches at most a ring and a half.
_HALF_RINGS_OF_AN_EDGE = 3
_BANDS = 6


class RingVerdict(NamedTuple):
    evidence: float  # The log-likelihood ratio against the scene alone.
    without_best_ring: float
    clutter: float  # What the scene gives a pattern like this by chance, in the weighted energy of one unknown.
    misfit: float  # What its rings, or bands of them, would gain from amplitudes of their own. Chance gives 1.
    shares: Array  # Of the evidence, for each channel.


class Comparison:
    """The rings and what they leave, pixel by pixel, after whitening."""

    def __init__(self, patch: Patch, rings: Rings) -> None:
        self._patch, self._rings, wave = patch, rings, patch.wave(rings)
        waves = rings.amplitudes.astype(patch.dtype)[:, None] * wave
        self.left = patch.whitened(patch.left(rings.amplitudes, wave))
        self._model, self._quadrature = (patch.whitened(patch.planes(each)) for each in (waves, 1j * waves))

    def _in_blocks(self, values: Array, most: int) -> Array:
        values = values.sum(axis=0).reshape(self._patch.shape)
        for axis, n in enumerate(values.shape):
            count = max(1, min(most, n // _SMALLEST_BLOCK))
            values = np.add.reduceat(values, np.arange(count) * n // count, axis)
        return values.astype(float)

    def clutter(self, left: Array) -> float:
        """A scene is no white noise, so this is measured: chance matches now one block and now another."""
        probes, count = (self._model, self._quadrature), int(self._patch.valid.sum()) * len(left)
        products = [each * left for each in probes]
        scatter = max(
            sum(float(np.square(self._in_blocks(each, most)).sum()) for each in products)
            for most in ((_BLOCKS,) if self._rings.fades else (_BLOCKS, _LARGE_BLOCKS))
        )
        expected = sum(float(np.vdot(each, each)) for each in probes) + 1e-30
        found = max(scatter / expected, float(np.vdot(left, left)) / count, QUIET)
        return found * count / max(count - _FITTED, 1e-3)

    def _by_half_ring(self) -> tuple[Array, Array]:
        """For each, the model's energy and the error times that."""
        cycles = self._rings.cycles(self._patch.y, self._patch.x).ravel()
        places = (2 * (cycles - cycles.min())).clip(0, cycles.size).astype(int)
        pairs = ((self._model, self._model), (self._model, self.left), (self._quadrature, self.left))
        energies, in_phase, out_of_phase = (np.bincount(places, (a * b).sum(axis=0)) for a, b in pairs)
        return energies + 1e-30, in_phase + 1j * out_of_phase

    def verdict(self) -> RingVerdict:
        clutter, (energies, errors) = self.clutter(self.left), self._by_half_ring()
        explained, edge = float(energies.sum()), np.ones(_HALF_RINGS_OF_AN_EDGE)
        match, energy = (each.sum() - np.convolve(each, edge) for each in (energies + errors.real, energies))
        others = float((match.clip(0) ** 2 / np.maximum(energy, 1e-6 * explained)).min())
        bands = np.unique(np.searchsorted(energies.cumsum(), explained * np.arange(_BANDS) / _BANDS))
        misfit = max(
            float(np.mean(np.abs(np.add.reduceat(errors, firsts)) ** 2 / np.add.reduceat(energies, firsts)))
            for firsts in (bands, np.flatnonzero(energies >= 1e-6 * energies.max()))
        )
        shares = np.square(self._model).reshape(len(self._rings.amplitudes), -1).sum(axis=1) / explained
        return RingVerdict(explained / (2 * clutter), others / (2 * clutter), clutter, misfit / (2 * clutter), shares)


def judged(patch: Patch, rings: Rings) -> RingVerdict:
    return Comparison(patch, rings).verdict()
