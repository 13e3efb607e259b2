"""Mix a stretch of the residual with a guess at a chirp's phase, and sum it in blocks.

If the guess is right, the blocks are the chirp's envelope: real, and slowly varying. Their imaginary parts tell
how the phase is wrong. So whatever the chirp's length, its fit is a problem of a few dozen numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Line, add_change, recentre
from frft_dask.chirps.signals.noise import responses
from frft_dask.chirps.signals.residual import Residual, is_whitened, zero_gaps
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import unit_phasor, unit_phasors

# A whitener has at most 32 taps, so its response is taken as constant over this many samples of a chirp.
_SAMPLES_PER_RESPONSE = 4
# The linear model of a phase error holds up to about a radian.
_LONGEST_STEP = 1 / (2 * math.pi)
_CLIMBING_STEPS = 8
NO_WEIGHT = 1e-30  # The weight of a block whose samples are all missing. It can still be divided by.
_FINE_ENOUGH = 0.005  # A step of fewer cycles is not taken. That loses 0.1% of the energy at most.


class MixedSums(NamedTuple):
    """Mixed sums are running sums of the dechirped samples, from the sample `first` on.

    Over any stretch, ``sums / weights`` is the complex amplitude, and ``match / power`` is the real amplitude that fits
    best. The second differs for a real signal, and is exact for it.
    """

    first: int
    sums: Array
    weights: Array
    match: Array
    power: Array


class BlockSums(NamedTuple):
    """Block sums hold each block's middle time, the sum of its dechirped samples, and its weight."""

    times: Array
    sums: Array
    weights: Array


@allocating
def _whiten_carrier(carrier: Array, first: int, phases: Array, taps: Array) -> None:
    """Apply the whitening filter to `carrier`, in place.

    A filter multiplies a chirp by its response at the momentary frequency.
    """
    frequencies = np.empty(-(-len(carrier) // _SAMPLES_PER_RESPONSE))
    for j in range(len(frequencies)):
        k = min(j * _SAMPLES_PER_RESPONSE + 1, len(phases) - 2)
        frequencies[j] = phases[k + 1] - phases[k]
    gains = responses(taps, frequencies)
    for k in range(len(carrier)):
        carrier[k] *= gains[k // _SAMPLES_PER_RESPONSE] if first + k >= len(taps) - 1 else 0j


@allocating
def mix_down(residual: Residual, first: int, phases: Array, envelope: Array) -> MixedSums:
    """Multiply the samples from `first` on by the conjugate of the carrier with `phases`, and return running sums.

    A real signal also holds the chirp's mirror image. It is cancelled as far as `envelope` is right already.
    """
    n = len(phases)
    # With no carrier, a missing sample gets no weight.
    carrier = zero_gaps(unit_phasors(phases), first, residual.hidden)
    samples = residual.samples[first:]
    if is_whitened(residual):
        _whiten_carrier(carrier, first, phases, residual.taps)
    # The terms and their running sums have separate loops, since only the terms can be computed in vectors.
    sums = np.empty(n + 1, np.complex128)
    weights = np.empty(n + 1)
    matches = np.empty(n + 1)
    powers = np.empty(n + 1) if residual.real else weights
    total, weight, match, power = 0j, 0.0, 0.0, 0.0
    sums[0] = weights[0] = matches[0] = powers[0] = 0
    if not residual.real:
        for k in range(n):
            sums[k + 1] = samples[k] * carrier[k].conjugate()
            weights[k + 1] = carrier[k].real ** 2 + carrier[k].imag ** 2
        for k in range(n):
            total += sums[k + 1]
            weight += weights[k + 1]
            sums[k + 1] = total
            weights[k + 1] = weight
            matches[k + 1] = total.real
        return MixedSums(first, sums, weights, matches, powers)
    for k in range(n):
        c = carrier[k]
        x = samples[k].real
        size = c.real**2 + c.imag**2
        misfit = 2 * (x - envelope[k] * c.real)
        sums[k + 1] = complex(misfit * c.real + envelope[k] * size, -misfit * c.imag)
        weights[k + 1] = size
        matches[k + 1] = x * c.real
        powers[k + 1] = c.real**2
    for k in range(n):
        total += sums[k + 1]
        weight += weights[k + 1]
        match += matches[k + 1]
        power += powers[k + 1]
        sums[k + 1] = total
        weights[k + 1] = weight
        matches[k + 1] = match
        powers[k + 1] = power
    return MixedSums(first, sums, weights, matches, powers)


@allocating
def block_edge(start: int, stop: int, count: int, j: int) -> int:
    """Return where block `j` starts, of `count` that share a stretch."""
    return start + int((stop - start) / count * j + 0.5)


@allocating
def blocks_of(mix: MixedSums, start: int, stop: int, most: int) -> BlockSums:
    """Return the sums of a stretch in `most` blocks of about equal length. A block has at least one sample."""
    count = min(most, stop - start)
    blocks = BlockSums(np.empty(count), np.empty(count, np.complex128), np.empty(count))
    first = np.uintp(start - mix.first)
    for j in range(count):
        last = np.uintp(block_edge(start, stop, count, j + 1) - mix.first)
        blocks.times[j] = mix.first + (first + last - 1.0) / 2
        blocks.sums[j] = mix.sums[last] - mix.sums[first]
        blocks.weights[j] = max(mix.weights[last] - mix.weights[first], NO_WEIGHT)
        first = last
    return blocks


@allocating
def block_totals(blocks: BlockSums, first: int, last: int) -> tuple[complex, float]:
    """Return the sum and the weight of the blocks from `first` up to `last`."""
    total, weight = 0j, 0.0
    for j in range(first, last):
        total += blocks.sums[np.uintp(j)]
        weight += blocks.weights[np.uintp(j)]
    return total, weight


@allocating
def quadratic_through(times: Array, weighted_values: Array, weights: Array) -> Line:
    """Return the least-squares parabola through some values, as a line at the weighted mean of their times.

    It is fitted by polynomials that are orthogonal under the weights.
    """
    total, centre = 1e-300, 0.0
    for j in range(len(times)):
        total += weights[j]
        centre += weights[j] * (times[j] - times[0])
    centre = times[0] + centre / total
    second, third, fourth, mean, slope, bend = 1e-300, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(len(times)):
        t = times[j] - centre
        w = weights[j]
        y = weighted_values[j]
        second += w * t**2
        third += w * t**3
        fourth += w * t**4
        mean += y
        slope += y * t
        bend += y * t**2
    # The third polynomial is t^2 - skew t - spread.
    skew = third / second
    spread = second / total
    square = (bend - skew * slope - spread * mean) / max(fourth * (1 + 1e-12) - skew * third - spread * second, 1e-300)
    return Line(centre, mean / total - square * spread, slope / second - square * skew, 2 * square)


@allocating
def _limit_step(step: Line, times: Array, weights: Array) -> tuple[Line, float, float]:
    """Shorten `step` to where the linear model holds.

    Return it, and the full step's size in cycles and gain in energy.
    """
    gain, total = 0.0, 1e-300
    for j in range(len(times)):
        gain += weights[j] * recentre(step, times[j]).phase ** 2
        total += weights[j]
    # At its ends a parabola is up to sqrt(5) times its rms.
    size = math.sqrt(5 * gain / total)
    shortened = add_change(Line(step.centre, 0.0, 0.0, 0.0), step, min(1.0, _LONGEST_STEP / (size + 1e-300)))
    return shortened, size, gain * (2 * np.pi) ** 2


@allocating
def phase_step(blocks: BlockSums, amplitudes: Array) -> tuple[Line, float, float]:
    """Return a Gauss-Newton step for the phase, given the chirp's amplitude in each block.

    Its size and its gain follow, as from `_limit_step`.
    """
    errors, weights = np.empty(len(amplitudes)), np.empty(len(amplitudes))
    for j in range(len(amplitudes)):
        errors[j] = blocks.sums[j].imag * amplitudes[j] * (1 / (2 * np.pi))
        weights[j] = blocks.weights[j] * amplitudes[j] ** 2
    return _limit_step(quadratic_through(blocks.times, errors, weights), blocks.times, weights)


@allocating
def _rotate(blocks: BlockSums, change: Line, rotated: Array) -> None:
    """Write to `rotated` the blocks' sums as if they had been mixed with a phase that is greater by `change`."""
    for j in range(len(rotated)):
        rotated[j] = blocks.sums[j] * unit_phasor(-recentre(change, blocks.times[j]).phase)


@allocating
def climb_to_peak(blocks: BlockSums, line: Line, first: int, last: int) -> tuple[BlockSums, Line]:
    """Climb from `line` to the nearest peak for a flat chirp in the blocks from `first` up to `last`.

    Return all the blocks as if they had been mixed with the new line, and that line.
    """
    rotated = np.empty_like(blocks.sums)
    errors = np.empty(last - first)
    change = Line(line.centre, 0.0, 0.0, 0.0)
    inside = BlockSums(blocks.times[first:last], blocks.sums[first:last], blocks.weights[first:last])
    current = inside
    size = 1.0
    for steps_taken in range(_CLIMBING_STEPS + 1):
        total, weight = block_totals(current, 0, len(errors))
        change = add_change(change, Line(line.centre, math.atan2(total.imag, total.real) / (2 * np.pi), 0.0, 0.0), 1.0)
        if size < 4 * _FINE_ENOUGH or steps_taken == _CLIMBING_STEPS:
            break
        # This turns the mean amplitude to the real axis, and an imaginary part into cycles.
        to_cycles = total.conjugate() * (weight / (2 * np.pi * (total.real**2 + total.imag**2) + 1e-300))
        for j in range(len(errors)):
            errors[j] = (current.sums[j] * to_cycles).imag
        step, size, _ = _limit_step(
            quadratic_through(inside.times, errors, inside.weights), inside.times, inside.weights
        )
        if size < _FINE_ENOUGH:
            break
        change = add_change(change, step, 1.0)
        current = BlockSums(inside.times, rotated[: len(errors)], inside.weights)
        _rotate(inside, change, current.sums)
    _rotate(blocks, change, rotated)
    return BlockSums(blocks.times, rotated, blocks.weights), add_change(line, change, 1.0)
