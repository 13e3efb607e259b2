"""Fits a curved chirp, a nonlinear FM pulse: splines for its phase and for its envelope, in turn."""

import math

import numpy as np

from frft_dask.chirps.signals.baseband import BlockSums, Mixed, blocks_of, mixed, quadratic_through
from frft_dask.chirps.signals.envelope import BLOCKS, Envelope, no_envelope, noise_of, trimmed
from frft_dask.chirps.signals.linear_fm import in_blocks, spread
from frft_dask.chirps.signals.model import SHORTEST, Fit, Line, core_of, moved, wave_of, wrapped
from frft_dask.chirps.signals.residual import Residual, is_whitened
from frft_dask.chirps.signals.splines import at_samples, best_spline
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.tracking import track
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_MOST_ROUNDS = 24
_BLOCKS_FOR_A_STEP = 2  # Of the track. A window then spans at least eight blocks, and may have four intervals.


@allocating
def _between(phases: Array, place: float) -> float:
    """Blocks have their middles on a sample or halfway between two."""
    return (phases[int(place)] + phases[int(place + 0.5)]) / 2


@allocating
def _near_the_fold(residual: Residual, blocks: BlockSums, phases: Array, start: int) -> Array:
    """The blocks where a real chirp is so near 0 Hz or half the sample rate that a spline can follow its cycles."""
    found = np.zeros(len(blocks.times), np.bool_)
    for j in range(len(found) if residual.real else 0):
        k = min(int(blocks.times[j]) - start, len(phases) - 2)
        found[j] = abs(wrapped(2 * (phases[k + 1] - phases[k]))) / 2 * len(phases) < T.fold_cycles * len(found) ** 0.5
    return found


@allocating
def _amplitudes(blocks: BlockSums, folded: Array, expected: Array) -> Array:
    """The complex amplitude of each block.

    Near DC or Nyquist, the envelope and the phase would each correct the whole of a misfit, so there each gets half.
    """
    found = np.empty(len(folded), np.complex128)
    for j in range(len(found)):
        found[j] = blocks.sums[j] * (1 / blocks.weights[j])
        found[j] = (found[j] + expected[j]) * 0.5 if folded[j] and expected[j] else found[j]
    return found


@allocating
def _envelope_through(blocks: BlockSums, seen: Array, folded: Array, start: int, stop: int, floor: float) -> Envelope:
    values = seen.copy()
    for j in range(len(values)):
        # The mirror image shows in both parts as an echo would, and must not be suspected of being one.
        values[j] = values[j].real if folded[j] else values[j]
    spline = best_spline(blocks.times, values, blocks.weights, start, stop, (stop - start) // SHORTEST, floor)
    return Envelope(start, at_samples(spline), len(spline.coefficients))


@allocating
def _phases_through(
    blocks: BlockSums, seen: Array, folded: Array, phases: Array, envelope: Envelope, floor: float
) -> tuple[Array, int]:
    """A spline through the phases that were mixed in and what the blocks add to them, and its number of terms."""
    amplitudes, start = in_blocks(envelope, blocks), envelope.start
    values, weights = np.empty(len(amplitudes), np.complex128), np.empty(len(amplitudes))
    for j in range(len(amplitudes)):
        amplitude = max(amplitudes[j], 1e-30)
        # Where noise is louder than the chirp, the linear error would be many radians.
        error = seen[j].imag / max(amplitude, abs(seen[j].imag) / 2)
        unexplained = 0.0 if folded[j] else min(max(seen[j].real / amplitude - 1, -2.0), 2.0)
        values[j] = complex(_between(phases, blocks.times[j] - start) + error / (2 * np.pi), unexplained / (2 * np.pi))
        weights[j] = blocks.weights[j] * (2 * np.pi * amplitude) ** 2
    spline = best_spline(blocks.times, values, weights, start, start + len(phases), len(phases) // SHORTEST, floor)
    return at_samples(spline), len(spline.coefficients)


@allocating
def _straightest(mix: Mixed, phases: Array, envelope: Envelope) -> tuple[Line, float]:
    """The straight chirp that is nearest in phase, and the energy by which it differs."""
    blocks = blocks_of(mix, envelope.start, envelope.start + len(phases), BLOCKS)
    weights, weighted = in_blocks(envelope, blocks), np.empty(len(blocks.times))
    for j in range(len(weights)):
        weights[j] = weights[j] ** 2 * blocks.weights[j]
        weighted[j] = weights[j] * _between(phases, blocks.times[j] - envelope.start)
    line, bend = quadratic_through(blocks.times, weighted, weights), 0.0
    for j in range(len(weights)):
        miss = _between(phases, blocks.times[j] - envelope.start) - moved(line, blocks.times[j]).phase
        bend += weights[j] * (2 * math.sin(np.pi * min(abs(miss), 0.5))) ** 2
    return line, bend


@allocating
def fit_nonlinear_fm(
    residual: Residual, start: int, phases: Array, envelope: Envelope, most_blocks: int
) -> tuple[Fit, bool]:
    """From a guess at the phases. Also whether it bends by more than noise would make it."""
    floor, terms, noise, stop, trims = residual.floor, 0, np.inf, start + len(phases), 0
    for done in range(_MOST_ROUNDS + 1):
        expected = Envelope(start, spread(envelope, start, stop), 0)
        mix = mixed(residual, start, phases, expected.values)
        noise, earlier_noise = noise_of(mix, start, stop, floor), noise
        # The ends move in only when the rest has settled, since they cannot move out again.
        if done > 1 and (noise > T.settled_misfit * earlier_noise or done >= _MOST_ROUNDS - 1):
            first, last, _ = trimmed(mix, envelope)
            phases, start, stop, trims = phases[first - start : last - start], first, last, trims + 1
        blocks = blocks_of(mix, start, stop, most_blocks)
        folded = _near_the_fold(residual, blocks, phases, start)
        seen = _amplitudes(blocks, folded, in_blocks(expected, blocks))
        envelope = _envelope_through(blocks, seen, folded, start, stop, floor)
        phases, terms = _phases_through(blocks, seen, folded, phases, envelope, floor)
        if trims == 2 or residual.stop[0]:
            break
    line, bend = _straightest(mix, phases, envelope)
    wave = wave_of(phases, envelope.values)
    chirp = Fit(start, line, envelope.values, wave, phases, envelope.terms, terms, is_whitened(residual))
    return chirp, bend > noise_of(mix, start, stop, floor) * (T.bend + T.term * (terms - 3))


@allocating
def followed(residual: Residual, straight: Fit) -> tuple[Fit, bool]:
    """The curved chirp on which a straight one lies. `residual` still holds it."""
    start, stop = core_of(straight)
    phases = np.empty(len(residual.samples))
    found = track(residual, straight.line, start, stop, phases)
    most_blocks = max(BLOCKS, _BLOCKS_FOR_A_STEP * found.steps)
    return fit_nonlinear_fm(residual, found.start, phases[found.start : found.stop], no_envelope(), most_blocks)


@allocating
def refit_curved(residual: Residual, chirp: Fit) -> tuple[Fit, bool]:
    most_blocks = max(BLOCKS, 4 * max(chirp.phase_terms, chirp.envelope_terms))
    envelope = Envelope(chirp.start, chirp.envelope, chirp.envelope_terms)
    return fit_nonlinear_fm(residual, chirp.start, chirp.phases, envelope, most_blocks)
