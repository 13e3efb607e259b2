"""Test whether a fit has found rings or only something in the scene like them, by a likelihood ratio test (GLRT)."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.images import loops
from frft_dask.chirps.images.model import Rings
from frft_dask.chirps.images.patch import Patch
from frft_dask.common.dtypes import Array

_BLOCKS = 12  # Clutter is measured in this many blocks along each side of a patch.
# It is also measured in this many larger blocks. Those see a smooth scene that matches for long, but take any misfit
# for clutter. So they are for flat patterns only, which claim to have none.
_LARGE_BLOCKS = 5
_SMALLEST_BLOCK = 4  # A block has at least this many bins along each side.
_UNKNOWNS = 20  # A fit and its weights have about this many unknowns, which take their share of the noise.
# Where the weights have reached their floor, the residual is rounding, and counts as this much clutter.
_LEAST_CLUTTER = 1e-2
# An edge, or a line with its two edges, matches at most a ring and a half.
_HALF_RINGS_OF_AN_EDGE = 3
_BANDS = 6  # The misfit is also measured in this many bands of rings, of about equal energy.


class Glrt(NamedTuple):
    """This is the outcome of the test. Clutter is what the scene behind the rings adds to their match by chance."""

    statistic: float  # This is the log-likelihood ratio against the scene alone.
    without_best_ring: float  # This is the same without the ring and a half that match best, as an edge might.
    clutter: float  # It is given as the weighted energy of one unknown, for a pattern like this one.
    misfit: float  # The rings, or bands of them, would gain this much from amplitudes of their own. Chance gives 1.
    fractions: Array  # Each channel has this share of the statistic.


class Comparison:
    """A comparison holds how well rings match their residual at each pixel of a patch, after whitening."""

    def __init__(self, patch: Patch, rings: Rings, residual: Array | None = None) -> None:
        """Compare the rings with `residual`, which by default is the patch's planes without them."""
        self._patch = patch
        self._rings = rings
        if residual is None:
            residual = patch.residual(rings)
        # For each pixel, these are the model's energy, and the residual times the model, in and out of phase.
        self._matches = np.zeros((3, patch.valid.size))
        self._whitened_planes = []
        running_energies = [0.0]
        for plane, factor in enumerate(patch.for_planes(rings.amplitudes)):
            whitened = patch.whitened(residual[plane : plane + 1], plane)[0]
            self._whitened_planes.append(whitened)
            loops.add_matches(patch.whitened(patch.wave(rings), plane), complex(factor), whitened, self._matches)
            running_energies.append(self._matches[0].sum())
        self._channel_energies = np.diff(running_energies).reshape(len(rings.amplitudes), -1).sum(axis=1) + 1e-30

    def _in_blocks(self, most: int) -> Array:
        """Return the matches summed in blocks, of which at most `most` lie along each side: (3, blocks)."""
        sums = self._matches.reshape(3, *self._patch.shape)
        for axis in (2, 1):
            n = sums.shape[axis]
            count = max(1, min(most, n // _SMALLEST_BLOCK))
            sums = np.add.reduceat(sums, np.arange(count) * n // count, axis)
        return sums.reshape(3, -1)

    def clutter(self) -> float:
        """Return the weighted energy that the scene gives one unknown by chance. White noise gives 1.

        A scene is not white noise, so this is measured: chance matches now one block and now another.
        """
        block_counts = (_BLOCKS,) if self._rings.fades else (_BLOCKS, _LARGE_BLOCKS)
        scatter = max(float(np.square(self._in_blocks(most)[1:]).sum()) for most in block_counts)
        from_blocks = scatter / (2 * self._channel_energies.sum())
        count = self._patch.count * len(self._whitened_planes)
        from_pixels = sum(plane @ plane for plane in self._whitened_planes) / count
        clutter = max(from_blocks, from_pixels, _LEAST_CLUTTER)
        return float(clutter * count / max(count - _UNKNOWNS, 1e-3))

    def _by_half_ring(self) -> tuple[Array, Array]:
        """Return for each half ring the model's energy, and the complex product of the residual and the model."""
        patch, rings = self._patch, self._rings
        cycles = rings.cycles(patch.y[::_SMALLEST_BLOCK], patch.x[::_SMALLEST_BLOCK])
        half_ring_number = 2 * rings.phase
        half_ring_number[0, 0] -= 2 * cycles.min()
        half_rings = min(int(2 * np.ptp(cycles)) + 2, patch.valid.size)
        sums = np.zeros((half_rings, 3))
        loops.sum_by_level(half_ring_number, patch.y - rings.origin[0], patch.x - rings.origin[1], self._matches, sums)
        return sums[:, 0] + 1e-30, sums[:, 1] + 1j * sums[:, 2]

    def glrt(self) -> Glrt:
        """Return the outcome of the test."""
        clutter = self.clutter()
        energies, errors = self._by_half_ring()
        explained = float(energies.sum())

        # Each run of half rings that an edge could match is left out in turn.
        edge = np.ones(_HALF_RINGS_OF_AN_EDGE)
        matches = energies + errors.real
        match_of_rest = matches.sum() - np.convolve(matches, edge)
        energy_of_rest = energies.sum() - np.convolve(energies, edge)
        explained_by_rest = float((match_of_rest.clip(0) ** 2 / np.maximum(energy_of_rest, 1e-6 * explained)).min())

        band_starts = np.unique(np.searchsorted(energies.cumsum(), explained * np.arange(_BANDS) / _BANDS))
        half_ring_starts = np.flatnonzero(energies >= 1e-6 * energies.max())
        misfit = max(
            float(np.mean(np.abs(np.add.reduceat(errors, starts)) ** 2 / np.add.reduceat(energies, starts)))
            for starts in (band_starts, half_ring_starts)
        )
        return Glrt(
            statistic=explained / (2 * clutter),
            without_best_ring=explained_by_rest / (2 * clutter),
            clutter=clutter,
            misfit=misfit / (2 * clutter),
            fractions=self._channel_energies / self._channel_energies.sum(),
        )


def likelihood_test(patch: Patch, rings: Rings) -> Glrt:
    """Test the rings against the scene alone, on a patch that has its weights."""
    return Comparison(patch, rings).glrt()
