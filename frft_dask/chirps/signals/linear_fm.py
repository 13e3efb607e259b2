"""Fit a straight chirp, a linear FM pulse: its envelope and its phase in turn, until neither gains."""

import numpy as np

from frft_dask.chirps.signals.baseband import BlockSums, blocks_of, mix_down, phase_step
from frft_dask.chirps.signals.coupled import fit_together, is_coupled
from frft_dask.chirps.signals.envelope import BLOCKS, Envelope, best_envelope, noise_of
from frft_dask.chirps.signals.model import Fit, Line, add_change, core_of, phases_of, recentre, wave_of
from frft_dask.chirps.signals.residual import Residual, is_whitened
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_MOST_ROUNDS, _MOST_PASSES = 10, 6
_ROUNDS_FOR_AN_IMAGE = 2  # A mirror image that is still being cancelled after so many is left to `fit_together`.


@allocating
def envelope_at_samples(envelope: Envelope, low: int, high: int) -> Array:
    """Return the envelope at the samples from `low` up to `high`, with zeros beyond its ends."""
    padded = np.zeros(high - low)
    first = max(low, envelope.start)
    target = padded[first - low :]
    values = envelope.values[first - envelope.start :]
    for k in range(min(len(target), len(values))):
        target[k] = values[k]
    return padded


@allocating
def envelope_at_blocks(envelope: Envelope, blocks: BlockSums) -> Array:
    """Return the envelope at the middle of each block."""
    amplitudes = np.empty(len(blocks.times))
    for j in range(len(amplitudes)):
        amplitudes[j] = envelope.values[int(blocks.times[j]) - envelope.start]
    return amplitudes


@allocating
def _fit_in_turn(residual: Residual, line: Line, start: int, stop: int, envelope: Envelope) -> tuple[Fit, bool]:
    """Fit the envelope and the phase in turn. Return the fit, and whether a mirror image was still being cancelled."""
    n = len(residual.samples)
    real = residual.real
    noise = np.inf
    for rounds_done in range(_MOST_ROUNDS):
        # The tails of a Gaussian pulse reach as far again as its core, and others less far.
        low, high = max(0, start - (stop - start)), min(n, stop + (stop - start))
        mix = mix_down(residual, low, phases_of(line, low, high), envelope_at_samples(envelope, low, high))
        old_start, old_stop = start, stop
        was_tapered = envelope.terms > 0
        envelope, start, stop = best_envelope(mix, start, stop, n, real, residual.floor)
        blocks = blocks_of(mix, envelope.start, envelope.start + len(envelope.values), BLOCKS)
        step, _, gain = phase_step(blocks, envelope_at_blocks(envelope, blocks))
        line = add_change(recentre(line, (start + stop - 1) / 2), step, 1.0)
        shift = abs(start - old_start) + abs(stop - old_stop)
        # The ends of a taper only tell where to look, and one that was fitted before has been seen whole.
        at_rest = (was_tapered or shift <= (stop - start) // 16) if envelope.terms else shift == 0
        earlier_noise = noise
        noise = noise_of(mix, start, stop, residual.floor)
        # A real signal's mirror image counts as noise until it has been cancelled.
        cancelling = real and noise < T.still_falling * earlier_noise
        is_settled = rounds_done >= _ROUNDS_FOR_AN_IMAGE if cancelling else gain < T.settled_gain * noise
        if (at_rest and is_settled) or residual.stop[0]:
            break
    wave = wave_of(phases_of(line, envelope.start, envelope.start + len(envelope.values)), envelope.values)
    chirp = Fit(envelope.start, line, envelope.values, wave, np.empty(0), envelope.terms, 0, is_whitened(residual))
    return chirp, cancelling


@allocating
def fit_linear_fm(residual: Residual, line: Line, start: int, stop: int, envelope: Envelope) -> Fit:
    """Fit a straight chirp, starting from `line`.

    `residual` still holds the chirp. `start` and `stop` bound its core, and `envelope` is a guess, or empty.
    """
    for _ in range(_MOST_PASSES):
        chirp, cancelling = _fit_in_turn(residual, line, start, stop, envelope)
        if not chirp.whitened and (cancelling or is_coupled(chirp, residual)):
            chirp = fit_together(residual, chirp)
        if not cancelling or abs(chirp.line.rate) * len(chirp.wave) ** 2 < T.another_pass:
            break
        # Its ends and its envelope were chosen while the image looked like noise.
        line = chirp.line
        envelope = Envelope(chirp.start, chirp.envelope, chirp.envelope_terms)
        start, stop = core_of(chirp)
    return chirp
