"""The likelihood ratio test (GLRT): whether a fit has found rings, or only something in the scene like them."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import loops
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.patch import Patch
from frft_dask.common.dtypes import Array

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


class Glrt(NamedTuple):
    statistic: float  # The log-likelihood ratio against the scene alone.
    without_best_ring: float
    clutter: float  # What the scene gives a pattern like this by chance, in the weighted energy of one unknown.
    misfit: float  # What its rings, or bands of them, would gain from amplitudes of their own. Chance gives 1.
    fractions: Array  # Of the GLRT statistic, for each channel.


class Comparison:
    """The rings and what they leave, pixel by pixel, after whitening."""

    def __init__(self, patch: Patch, rings: Rings, left: Array | None = None) -> None:
        self._patch, self._rings, left = patch, rings, patch.residual(rings) if left is None else left
        # At each pixel: the model's energy, and the error times that, in and out of phase.
        self._matches = np.zeros((3, patch.valid.size))
        self.left, energies = [], [0.0]
        for plane, factor in enumerate(patch.for_planes(rings.amplitudes)):
            self.left.append(patch.whitened(left[plane : plane + 1], plane)[0])
            loops.add_matches(patch.whitened(patch.wave(rings), plane), complex(factor), self.left[-1], self._matches)
            energies.append(self._matches[0].sum())
        self._energies = np.diff(energies).reshape(len(rings.amplitudes), -1).sum(axis=1) + 1e-30

    def in_blocks(self, most: int) -> Array:
        values = self._matches.reshape(3, *self._patch.shape)
        for axis, n in ((2, values.shape[2]), (1, values.shape[1])):
            count = max(1, min(most, n // _SMALLEST_BLOCK))
            values = np.add.reduceat(values, np.arange(count) * n // count, axis)
        return values.reshape(3, -1)

    def clutter(self) -> float:
        """A scene is no white noise, so this is measured: chance matches now one block and now another."""
        count = self._patch.count * len(self.left)
        scatter = max(
            float(np.square(self.in_blocks(most)[1:]).sum())
            for most in ((_BLOCKS,) if self._rings.fades else (_BLOCKS, _LARGE_BLOCKS))
        )
        found = max(scatter / (2 * self._energies.sum()), sum(each @ each for each in self.left) / count, QUIET)
        return float(found * count / max(count - _FITTED, 1e-3))

    def _by_half_ring(self) -> tuple[Array, Array]:
        """For each, the model's energy and the error times that."""
        patch, rings = self._patch, self._rings
        cycles = rings.cycles(patch.y[::_SMALLEST_BLOCK], patch.x[::_SMALLEST_BLOCK])
        levels, sums = 2 * rings.phase, np.zeros((min(int(2 * np.ptp(cycles)) + 2, patch.valid.size), 3))
        levels[0, 0] -= 2 * cycles.min()
        loops.sum_by_level(levels, patch.y - rings.origin[0], patch.x - rings.origin[1], self._matches, sums)
        return sums[:, 0] + 1e-30, sums[:, 1] + 1j * sums[:, 2]

    def glrt(self) -> Glrt:
        clutter, (energies, errors) = self.clutter(), self._by_half_ring()
        explained, edge = float(energies.sum()), np.ones(_HALF_RINGS_OF_AN_EDGE)
        match, energy = (each.sum() - np.convolve(each, edge) for each in (energies + errors.real, energies))
        others = float((match.clip(0) ** 2 / np.maximum(energy, 1e-6 * explained)).min())
        bands = np.unique(np.searchsorted(energies.cumsum(), explained * np.arange(_BANDS) / _BANDS))
        misfit = max(
            float(np.mean(np.abs(np.add.reduceat(errors, firsts)) ** 2 / np.add.reduceat(energies, firsts)))
            for firsts in (bands, np.flatnonzero(energies >= 1e-6 * energies.max()))
        )
        fractions = self._energies / self._energies.sum()
        return Glrt(explained / (2 * clutter), others / (2 * clutter), clutter, misfit / (2 * clutter), fractions)


def likelihood_test(patch: Patch, rings: Rings) -> Glrt:
    return Comparison(patch, rings).glrt()
