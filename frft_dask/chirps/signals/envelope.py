"""Find where a chirp starts and stops, and how its amplitude varies in between."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.baseband import MixedSums, block_edge, blocks_of
from frft_dask.chirps.signals.model import SHORTEST, best_run, count_free_ends, sidebands
from frft_dask.chirps.signals.splines import at_samples, best_spline
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

BLOCKS = 64
_STRETCHES = 8


class Envelope(NamedTuple):
    """An envelope is a chirp's amplitude at each sample from `start` on."""

    start: int
    values: Array
    terms: int  # The number of its spline's coefficients, or 0 if it is flat.


@allocating
def no_envelope() -> Envelope:
    """Return an empty envelope, which stands for no guess."""
    return Envelope(0, np.empty(0), 0)


@allocating
def _sum_over(running: Array, mix: MixedSums, start: int, stop: int) -> float:
    return running[stop - mix.first] - running[start - mix.first]


@allocating
def _amplitude(mix: MixedSums, start: int, stop: int) -> float:
    """Return the constant amplitude that fits a stretch best."""
    return _sum_over(mix.match, mix, start, stop) / max(_sum_over(mix.power, mix, start, stop), 1e-30)


@allocating
def _explained(mix: MixedSums, start: int, stop: int) -> float:
    """Return the energy that a constant amplitude explains in a stretch."""
    return _sum_over(mix.match, mix, start, stop) * _amplitude(mix, start, stop)


@allocating
def _run_above(mix: MixedSums, level: float) -> tuple[int, int]:
    """Return the stretch in which the amplitude exceeds `level` by most in total."""
    running = np.empty(len(mix.match))
    for k in range(len(running)):
        running[k] = mix.match[k] - level * mix.power[k]
    start, stop = best_run(running, SHORTEST)
    return mix.first + start, mix.first + stop


@allocating
def noise_of(mix: MixedSums, start: int, stop: int, floor: float) -> float:
    """Estimate the noise from the part of a stretch that is out of phase, and so is not the chirp's.

    Where the signal is complex, the result is that part's energy for each block.
    """
    blocks = blocks_of(mix, start, stop, BLOCKS)
    total = 0.0
    for j in range(len(blocks.sums)):
        total += blocks.sums[j].imag ** 2 / blocks.weights[j]
    phase_terms = 3
    return total / (len(blocks.sums) - phase_terms) + floor


@allocating
def _flat_ends(mix: MixedSums, start: int, stop: int, n: int, noise: float) -> tuple[int, int]:
    """Return the ends of a flat chirp, from a guess at them. `noise` is the energy of one real degree of freedom."""
    start, stop = _run_above(mix, _amplitude(mix, start, stop) / 2)
    # Without noise, a sample that happens to be 0 would be left out by rounding.
    penalty = 2 * noise * T.free_end + 1e-9 * _explained(mix, start, stop)
    covers_the_signal = len(mix.match) - 1 == n
    if covers_the_signal and _explained(mix, 0, n) > _explained(mix, start, stop) - penalty * count_free_ends(
        start, stop, n
    ):
        return 0, n
    if mix.first == 0 and _explained(mix, 0, stop) > _explained(mix, start, stop) - penalty:
        start = 0
    if mix.first + len(mix.match) - 1 == n and _explained(mix, start, n) > _explained(mix, start, stop) - penalty:
        stop = n
    return start, stop


@allocating
def _misfit(mix: MixedSums, start: int, stop: int, amplitude: float) -> float:
    """Return the mean power that is left in a stretch once `amplitude` is subtracted."""
    total = 0.0
    for k in range(start - mix.first, stop - mix.first):
        left = mix.sums[k + 1] - mix.sums[k] - amplitude * (mix.weights[k + 1] - mix.weights[k])
        total += left.real**2 + left.imag**2
    return total / (stop - start)


@allocating
def _avoid_neighbours(mix: MixedSums, start: int, stop: int) -> tuple[int, int, bool]:
    """Move a chirp's ends away from adjoining sweeps. Return the new ends, and whether either has such a neighbour.

    In a train, the next sweep is still nearly in phase for a few samples, which would bend the fit. So an end at which
    the signal continues moves in, past every sample that fits far worse than the middle does.
    """
    amplitude = _amplitude(mix, start, stop)
    reach = (stop - start) // 6
    low = mix.first
    high = mix.first + len(mix.sums) - 1
    middle = (start + stop) // 2
    noise = _misfit(mix, middle - min(reach + 1, BLOCKS), middle + min(reach + 1, BLOCKS), amplitude)
    if noise > T.clear * amplitude**2:
        return start, stop, False
    loud = T.goes_on * amplitude**2
    goes_on_before = start - SHORTEST >= low and _misfit(mix, start - SHORTEST, start, 0.0) > loud
    goes_on_after = stop + SHORTEST <= high and _misfit(mix, stop, stop + SHORTEST, 0.0) > loud
    first = start
    last = stop
    reach = min(reach, 2 * SHORTEST, (stop - start - SHORTEST) // 2)
    for k in range(reach):
        if goes_on_before and _misfit(mix, start + k, start + k + 1, amplitude) > T.outlier * noise:
            first = start + k + 1
        if goes_on_after and _misfit(mix, stop - k - 1, stop - k, amplitude) > T.outlier * noise:
            last = stop - k - 1
    return first, last, goes_on_before or goes_on_after


@allocating
def _excess(mix: MixedSums, start: int, stop: int, amplitude: float) -> float:
    """Return the energy that a stretch would gain from an amplitude of its own, in place of `amplitude`."""
    start, stop = max(start, mix.first), min(stop, mix.first + len(mix.match) - 1)
    return (_amplitude(mix, start, stop) - amplitude) ** 2 * _sum_over(mix.power, mix, start, stop)


@allocating
def _is_uneven(mix: MixedSums, start: int, stop: int, noise: float) -> bool:
    """Tell whether the amplitude within and just beyond a chirp's ends differs significantly from a flat chirp's."""
    amplitude = _amplitude(mix, start, stop)
    stretch = (stop - start) // _STRETCHES
    excess = _excess(mix, start - stretch, start, 0.0) + _excess(mix, stop, stop + stretch, 0.0)
    for j in range(_STRETCHES):
        excess += _excess(
            mix, block_edge(start, stop, _STRETCHES, j), block_edge(start, stop, _STRETCHES, j + 1), amplitude
        )
    return excess > T.uneven * noise


@allocating
def _smooth_envelope(
    mix: MixedSums, start: int, stop: int, most_blocks: int, most_intervals: int, floor: float
) -> Envelope:
    """Fit a spline to the amplitude in a stretch."""
    blocks = blocks_of(mix, start, stop, most_blocks)
    for j in range(len(blocks.sums)):
        blocks.sums[j] *= 1 / blocks.weights[j]
    spline = best_spline(
        blocks.times, blocks.sums, blocks.weights, start, stop, min(most_intervals, (stop - start) // SHORTEST), floor
    )
    return Envelope(start, at_samples(spline), len(spline.coefficients))


@allocating
def trim_ends(mix: MixedSums, envelope: Envelope) -> tuple[int, int, float]:
    """Return the ends of the stretch over which subtracting `envelope` does good, and the energy it takes out there."""
    match = mix.match[envelope.start - mix.first :]
    power = mix.power[envelope.start - mix.first :]
    running = np.zeros(len(envelope.values) + 1)
    total = 0.0
    for k in range(len(envelope.values)):
        value = envelope.values[k]
        total += value * (2 * (match[k + 1] - match[k]) - value * (power[k + 1] - power[k]))
        running[k + 1] = total
    start, stop = best_run(running, SHORTEST)
    return envelope.start + start, envelope.start + stop, running[stop] - running[start]


@allocating
def best_envelope(mix: MixedSums, start: int, stop: int, n: int, real: bool, floor: float) -> tuple[Envelope, int, int]:
    """Fit the envelope from a guess at the chirp's ends.

    Return it, and the ends that a flat envelope has. It is flat unless there is strong evidence of a taper.
    """
    noise = noise_of(mix, start, stop, floor) / sidebands(real)
    start, stop = _flat_ends(mix, start, stop, n, noise)
    start, stop, in_a_train = _avoid_neighbours(mix, start, stop)
    amplitude = _amplitude(mix, start, stop)
    if stop - start >= 2 * SHORTEST and not in_a_train and _is_uneven(mix, start, stop, noise):
        faintest = np.sqrt(noise * _STRETCHES / _sum_over(mix.power, mix, start, stop))
        first, last = _run_above(mix, min(amplitude / 4, max(amplitude * T.lowest_level, faintest / 2)))
        tapered = _smooth_envelope(mix, first, last, BLOCKS, BLOCKS, floor)
        low, high, explained = trim_ends(mix, tapered)
        kept = tapered.values[low - first : high - first]
        tapered = Envelope(low, kept, tapered.terms)
        # A spline cannot follow a step, so it is fitted again once the step has been made its end.
        step_at_start = abs(kept[0]) if low > first else 0.0
        step_at_end = abs(kept[-1]) if high < last else 0.0
        if max(step_at_start, step_at_end) > faintest:
            tapered = _smooth_envelope(mix, low, high, BLOCKS, BLOCKS, floor)
            _, _, explained = trim_ends(mix, tapered)
        if explained > _explained(mix, start, stop) + noise * (T.taper + T.term * tapered.terms):
            return tapered, start, stop
    return Envelope(start, np.full(stop - start, amplitude), 0), start, stop
