"""Fit a curved chirp, a nonlinear FM pulse: splines for its phase and for its envelope, in turn."""

import math

import numpy as np

from frft_dask.chirps.signals.baseband import BlockSums, MixedSums, blocks_of, mix_down, quadratic_through
from frft_dask.chirps.signals.envelope import BLOCKS, Envelope, no_envelope, noise_of, trim_ends
from frft_dask.chirps.signals.linear_fm import envelope_at_blocks, envelope_at_samples
from frft_dask.chirps.signals.model import SHORTEST, Fit, Line, core_of, recentre, wave_of, wrapped
from frft_dask.chirps.signals.residual import Residual, is_whitened
from frft_dask.chirps.signals.splines import at_samples, best_spline
from frft_dask.chirps.signals.thresholds import T
from frft_dask.chirps.signals.tracking import track
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_MOST_ROUNDS = 24
# Each step of the track gets this many blocks. A window then spans at least eight, and may have four intervals.
_BLOCKS_FOR_A_STEP = 2


@allocating
def _phase_at(phases: Array, place: float) -> float:
    """Return the phase at a block's middle, which lies on a sample or halfway between two."""
    return (phases[int(place)] + phases[int(place + 0.5)]) / 2


@allocating
def _is_near_a_fold(residual: Residual, blocks: BlockSums, phases: Array, start: int) -> Array:
    """Tell in which blocks a real chirp is so near 0 Hz or half the sample rate that a spline can follow its cycles."""
    is_near = np.zeros(len(blocks.times), np.bool_)
    if not residual.real:
        return is_near
    for j in range(len(is_near)):
        k = min(int(blocks.times[j]) - start, len(phases) - 2)
        to_the_fold = abs(wrapped(2 * (phases[k + 1] - phases[k]))) / 2
        is_near[j] = to_the_fold * len(phases) < T.fold_cycles * len(is_near) ** 0.5
    return is_near


@allocating
def _amplitudes(blocks: BlockSums, folded: Array, expected: Array) -> Array:
    """Return the complex amplitude of each block.

    Near DC or Nyquist, the envelope and the phase would each correct the whole of a misfit, so there each gets half.
    """
    amplitudes = np.empty(len(folded), np.complex128)
    for j in range(len(amplitudes)):
        amplitudes[j] = blocks.sums[j] * (1 / blocks.weights[j])
        if folded[j] and expected[j]:
            amplitudes[j] = (amplitudes[j] + expected[j]) * 0.5
    return amplitudes


@allocating
def _envelope_through(
    blocks: BlockSums, observed: Array, folded: Array, start: int, stop: int, floor: float
) -> Envelope:
    """Fit a spline to the blocks' `observed` amplitudes."""
    values = observed.copy()
    for j in range(len(values)):
        # The mirror image shows in both parts as an echo would, and must not be suspected of being one.
        if folded[j]:
            values[j] = values[j].real
    spline = best_spline(blocks.times, values, blocks.weights, start, stop, (stop - start) // SHORTEST, floor)
    return Envelope(start, at_samples(spline), len(spline.coefficients))


@allocating
def _phases_through(
    blocks: BlockSums, observed: Array, folded: Array, phases: Array, envelope: Envelope, floor: float
) -> tuple[Array, int]:
    """Fit a spline to the phases that were mixed in plus the errors that the blocks show.

    Return its value at each sample, and its number of terms.
    """
    amplitudes = envelope_at_blocks(envelope, blocks)
    start = envelope.start
    values = np.empty(len(amplitudes), np.complex128)
    weights = np.empty(len(amplitudes))
    for j in range(len(amplitudes)):
        amplitude = max(amplitudes[j], 1e-30)
        # Where noise is louder than the chirp, the linear error would be many radians.
        error = observed[j].imag / max(amplitude, abs(observed[j].imag) / 2)
        unexplained = 0.0 if folded[j] else min(max(observed[j].real / amplitude - 1, -2.0), 2.0)
        values[j] = complex(_phase_at(phases, blocks.times[j] - start) + error / (2 * np.pi), unexplained / (2 * np.pi))
        weights[j] = blocks.weights[j] * (2 * np.pi * amplitude) ** 2
    spline = best_spline(blocks.times, values, weights, start, start + len(phases), len(phases) // SHORTEST, floor)
    return at_samples(spline), len(spline.coefficients)


@allocating
def _nearest_line(mix: MixedSums, phases: Array, envelope: Envelope) -> tuple[Line, float]:
    """Return the straight chirp that is nearest in phase, and the energy by which it differs."""
    blocks = blocks_of(mix, envelope.start, envelope.start + len(phases), BLOCKS)
    weights = envelope_at_blocks(envelope, blocks)
    weighted = np.empty(len(blocks.times))
    for j in range(len(weights)):
        weights[j] = weights[j] ** 2 * blocks.weights[j]
        weighted[j] = weights[j] * _phase_at(phases, blocks.times[j] - envelope.start)
    line = quadratic_through(blocks.times, weighted, weights)
    bend = 0.0
    for j in range(len(weights)):
        miss = _phase_at(phases, blocks.times[j] - envelope.start) - recentre(line, blocks.times[j]).phase
        bend += weights[j] * (2 * math.sin(np.pi * min(abs(miss), 0.5))) ** 2
    return line, bend


@allocating
def fit_nonlinear_fm(
    residual: Residual, start: int, phases: Array, envelope: Envelope, most_blocks: int
) -> tuple[Fit, bool]:
    """Fit a curved chirp from a guess at its phases. Return it, and whether it bends more than noise would make it."""
    floor = residual.floor
    terms = 0
    noise = np.inf
    stop = start + len(phases)
    trims = 0
    for rounds_done in range(_MOST_ROUNDS + 1):
        expected = Envelope(start, envelope_at_samples(envelope, start, stop), 0)
        mix = mix_down(residual, start, phases, expected.values)
        earlier_noise = noise
        noise = noise_of(mix, start, stop, floor)
        # The ends move in only when the rest has settled, since they cannot move out again.
        if rounds_done > 1 and (noise > T.settled_misfit * earlier_noise or rounds_done >= _MOST_ROUNDS - 1):
            first, last, _ = trim_ends(mix, envelope)
            phases = phases[first - start : last - start]
            start, stop = first, last
            trims += 1
        blocks = blocks_of(mix, start, stop, most_blocks)
        folded = _is_near_a_fold(residual, blocks, phases, start)
        observed = _amplitudes(blocks, folded, envelope_at_blocks(expected, blocks))
        envelope = _envelope_through(blocks, observed, folded, start, stop, floor)
        phases, terms = _phases_through(blocks, observed, folded, phases, envelope, floor)
        if trims == 2 or residual.stop[0]:
            break
    line, bend = _nearest_line(mix, phases, envelope)
    wave = wave_of(phases, envelope.values)
    chirp = Fit(start, line, envelope.values, wave, phases, envelope.terms, terms, is_whitened(residual))
    return chirp, bend > noise_of(mix, start, stop, floor) * (T.bend + T.term * (terms - 3))


@allocating
def follow_curve(residual: Residual, straight: Fit) -> tuple[Fit, bool]:
    """Track and fit the curved chirp on which a straight one lies. Return it, and whether it bends significantly.

    `residual` still holds the chirp.
    """
    start, stop = core_of(straight)
    phases = np.empty(len(residual.samples))
    tracked = track(residual, straight.line, start, stop, phases)
    most_blocks = max(BLOCKS, _BLOCKS_FOR_A_STEP * tracked.steps)
    return fit_nonlinear_fm(residual, tracked.start, phases[tracked.start : tracked.stop], no_envelope(), most_blocks)


@allocating
def refit_curved(residual: Residual, chirp: Fit) -> tuple[Fit, bool]:
    """Fit a curved chirp again, from its last fit. Return the new fit, and whether it still bends significantly."""
    most_blocks = max(BLOCKS, 4 * max(chirp.phase_terms, chirp.envelope_terms))
    envelope = Envelope(chirp.start, chirp.envelope, chirp.envelope_terms)
    return fit_nonlinear_fm(residual, chirp.start, chirp.phases, envelope, most_blocks)
