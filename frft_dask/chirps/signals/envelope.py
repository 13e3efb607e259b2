"""Where a chirp starts and stops, and how its amplitude varies in between."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.baseband import Mixed, blocks_of, edge
from frft_dask.chirps.signals.model import SHORTEST, best_run
from frft_dask.chirps.signals.splines import at_samples, best_spline
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

BLOCKS = 64
_STRETCHES = 8


class Envelope(NamedTuple):
    start: int
    values: Array
    terms: int  # 0 where it is flat.


@allocating
def no_envelope() -> Envelope:
    return Envelope(0, np.empty(0), 0)


@allocating
def _over(running: Array, mix: Mixed, start: int, stop: int) -> float:
    return running[stop - mix.first] - running[start - mix.first]


@allocating
def _amplitude(mix: Mixed, start: int, stop: int) -> float:
    return _over(mix.match, mix, start, stop) / max(_over(mix.power, mix, start, stop), 1e-30)


@allocating
def _explained(mix: Mixed, start: int, stop: int) -> float:
    return _over(mix.match, mix, start, stop) * _amplitude(mix, start, stop)


@allocating
def _run_above(mix: Mixed, level: float) -> tuple[int, int]:
    running = np.empty(len(mix.match))
    for k in range(len(running)):
        running[k] = mix.match[k] - level * mix.power[k]
    start, stop = best_run(running, SHORTEST)
    return mix.first + start, mix.first + stop


@allocating
def noise_of(mix: Mixed, start: int, stop: int, floor: float) -> float:
    """What is out of phase is not the chirp's. Its energy for each block, where the signal is complex."""
    blocks, total = blocks_of(mix, start, stop, BLOCKS), 0.0
    for j in range(len(blocks.sums)):
        total += blocks.sums[j].imag ** 2 / blocks.weights[j]
    phase_terms = 3
    return total / (len(blocks.sums) - phase_terms) + floor


@allocating
def flat(mix: Mixed, start: int, stop: int, n: int, noise: float) -> tuple[int, int]:
    """The ends of a flat chirp, from a guess at them. `noise` is the energy of one real degree of freedom."""
    start, stop = _run_above(mix, _amplitude(mix, start, stop) / 2)
    # Without noise, a sample that happens to be 0 would be left out by rounding.
    penalty = 2 * noise * T.free_end + 1e-9 * _explained(mix, start, stop)
    is_in_view = len(mix.match) - 1 == n
    if is_in_view and _explained(mix, 0, n) > _explained(mix, start, stop) - penalty * ((start > 0) + (stop < n)):
        return 0, n
    if mix.first == 0 and _explained(mix, 0, stop) > _explained(mix, start, stop) - penalty:
        start = 0
    if mix.first + len(mix.match) - 1 == n and _explained(mix, start, n) > _explained(mix, start, stop) - penalty:
        stop = n
    return start, stop


@allocating
def _misfit(mix: Mixed, start: int, stop: int, amplitude: float) -> float:
    """The mean power that is left in a stretch."""
    total = 0.0
    for k in range(start - mix.first, stop - mix.first):
        left = mix.sums[k + 1] - mix.sums[k] - amplitude * (mix.weights[k + 1] - mix.weights[k])
        total += left.real**2 + left.imag**2
    return total / (stop - start)


@allocating
def _short_of_neighbours(mix: Mixed, start: int, stop: int) -> tuple[int, int, bool]:
    """In a train, the next sweep is still nearly in phase for a few samples, which would bend the fit.

    So an end at which the signal goes on moves in, past every sample that fits far worse than the middle does.
    Also whether either end has such a neighbour.
    """
    amplitude, reach, low, high = (
        _amplitude(mix, start, stop),
        (stop - start) // 6,
        mix.first,
        mix.first + len(mix.sums) - 1,
    )
    middle = (start + stop) // 2
    noise = _misfit(mix, middle - min(reach + 1, BLOCKS), middle + min(reach + 1, BLOCKS), amplitude)
    if noise > T.clear * amplitude**2:
        return start, stop, False
    before = start - SHORTEST >= low and _misfit(mix, start - SHORTEST, start, 0.0) > T.goes_on * amplitude**2
    after = stop + SHORTEST <= high and _misfit(mix, stop, stop + SHORTEST, 0.0) > T.goes_on * amplitude**2
    first, last, reach = start, stop, min(reach, 2 * SHORTEST, (stop - start - SHORTEST) // 2)
    for k in range(reach):
        if before and _misfit(mix, start + k, start + k + 1, amplitude) > T.outlier * noise:
            first = start + k + 1
        if after and _misfit(mix, stop - k - 1, stop - k, amplitude) > T.outlier * noise:
            last = stop - k - 1
    return first, last, before or after


@allocating
def _excess(mix: Mixed, start: int, stop: int, amplitude: float) -> float:
    """The energy that a stretch would gain from an amplitude of its own."""
    start, stop = max(start, mix.first), min(stop, mix.first + len(mix.match) - 1)
    return (_amplitude(mix, start, stop) - amplitude) ** 2 * _over(mix.power, mix, start, stop)


@allocating
def _uneven(mix: Mixed, start: int, stop: int, noise: float) -> bool:
    amplitude, stretch = _amplitude(mix, start, stop), (stop - start) // _STRETCHES
    excess = _excess(mix, start - stretch, start, 0.0) + _excess(mix, stop, stop + stretch, 0.0)
    for j in range(_STRETCHES):
        excess += _excess(mix, edge(start, stop, _STRETCHES, j), edge(start, stop, _STRETCHES, j + 1), amplitude)
    return excess > T.uneven * noise


@allocating
def smooth(mix: Mixed, start: int, stop: int, most_blocks: int, most_intervals: int, floor: float) -> Envelope:
    blocks = blocks_of(mix, start, stop, most_blocks)
    for j in range(len(blocks.sums)):
        blocks.sums[j] *= 1 / blocks.weights[j]
    spline = best_spline(
        blocks.times, blocks.sums, blocks.weights, start, stop, min(most_intervals, (stop - start) // SHORTEST), floor
    )
    return Envelope(start, at_samples(spline), len(spline.coefficients))


@allocating
def trimmed(mix: Mixed, envelope: Envelope) -> tuple[int, int, float]:
    """The stretch over which subtracting `envelope` does good, and the energy that it takes out there."""
    match, power = mix.match[envelope.start - mix.first :], mix.power[envelope.start - mix.first :]
    running, total = np.zeros(len(envelope.values) + 1), 0.0
    for k in range(len(envelope.values)):
        value = envelope.values[k]
        total += value * (2 * (match[k + 1] - match[k]) - value * (power[k + 1] - power[k]))
        running[k + 1] = total
    start, stop = best_run(running, SHORTEST)
    return envelope.start + start, envelope.start + stop, running[stop] - running[start]


@allocating
def best_envelope(mix: Mixed, start: int, stop: int, n: int, real: bool, floor: float) -> tuple[Envelope, int, int]:
    """Flat unless there is strong evidence. Also the ends that a flat one has, from a guess at those."""
    noise = noise_of(mix, start, stop, floor) / (1 + real)
    start, stop = flat(mix, start, stop, n, noise)
    start, stop, in_a_train = _short_of_neighbours(mix, start, stop)
    amplitude = _amplitude(mix, start, stop)
    if stop - start >= 2 * SHORTEST and not in_a_train and _uneven(mix, start, stop, noise):
        faintest = np.sqrt(noise * _STRETCHES / _over(mix.power, mix, start, stop))
        first, last = _run_above(mix, min(amplitude / 4, max(amplitude * T.lowest_level, faintest / 2)))
        tapered = smooth(mix, first, last, BLOCKS, BLOCKS, floor)
        low, high, explained = trimmed(mix, tapered)
        kept = tapered.values[low - first : high - first]
        tapered = Envelope(low, kept, tapered.terms)
        # A spline cannot follow a step, so it is fitted again once the step has been made its end.
        if max(abs(kept[0]) * (low > first), abs(kept[-1]) * (high < last)) > faintest:
            tapered = smooth(mix, low, high, BLOCKS, BLOCKS, floor)
            explained = trimmed(mix, tapered)[2]
        if explained > _explained(mix, start, stop) + noise * (T.taper + T.term * tapered.terms):
            return tapered, start, stop
    return Envelope(start, np.full(stop - start, amplitude), 0), start, stop
