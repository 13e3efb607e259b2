"""A stretch of the residual, mixed with a guess at a chirp's phase and summed in blocks.

If the guess is right, the blocks are the chirp's envelope: real, and slowly varying. Their imaginary parts tell
how the phase is wrong. So whatever the chirp's length, its fit is a problem of a few dozen numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import Line, added, moved
from frft_dask.chirps.signals.noise import responses
from frft_dask.chirps.signals.residual import Residual, is_whitened, without
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import turn, turned

# A whitener has at most 32 taps, so its response is taken as constant over this many samples of a chirp.
_SAMPLES_PER_RESPONSE = 4
# The linear model of a phase error holds up to about a radian.
_LONGEST_STEP = 1 / (2 * math.pi)
_CLIMBING_STEPS = 8
NO_WEIGHT = 1e-30  # That of a block whose samples are all missing. It can still be divided by.
_FINE_ENOUGH = 0.005  # In cycles. What is left then loses 0.1% of the energy at most.


class Mixed(NamedTuple):
    """Running sums from the sample `first` on. Over any stretch, ``sums / weights`` is the complex amplitude.

    ``match / power`` is the real amplitude that fits best. That differs for a real signal, and is exact for it.
    """

    first: int
    sums: Array
    weights: Array
    match: Array
    power: Array


class BlockSums(NamedTuple):
    times: Array
    sums: Array
    weights: Array


@allocating
def _whiten_carrier(carrier: Array, first: int, phases: Array, taps: Array) -> None:
    """A filter multiplies a chirp by its response at the momentary frequency."""
    frequencies = np.empty(-(-len(carrier) // _SAMPLES_PER_RESPONSE))
    for j in range(len(frequencies)):
        k = min(j * _SAMPLES_PER_RESPONSE + 1, len(phases) - 2)
        frequencies[j] = phases[k + 1] - phases[k]
    gains = responses(taps, frequencies)
    for k in range(len(carrier)):
        carrier[k] *= gains[k // _SAMPLES_PER_RESPONSE] if first + k >= len(taps) - 1 else 0j


@allocating
def mixed(residual: Residual, first: int, phases: Array, envelope: Array) -> Mixed:
    """A real signal also holds the chirp's mirror image. It is cancelled as far as `envelope` is right already."""
    # With no carrier, a missing sample gets no weight.
    n, carrier, samples = len(phases), without(turned(phases), first, residual.hidden), residual.samples[first:]
    if is_whitened(residual):
        _whiten_carrier(carrier, first, phases, residual.taps)
    # The terms are made in vectors, and only then summed up, which goes one by one.
    sums, weights, matches = np.empty(n + 1, np.complex128), np.empty(n + 1), np.empty(n + 1)
    powers = np.empty(n + 1) if residual.real else weights
    total, weight, match, power = 0j, 0.0, 0.0, 0.0
    sums[0] = weights[0] = matches[0] = powers[0] = 0
    if not residual.real:
        for k in range(n):
            sums[k + 1] = samples[k] * carrier[k].conjugate()
            weights[k + 1] = carrier[k].real ** 2 + carrier[k].imag ** 2
        for k in range(n):
            total, weight = total + sums[k + 1], weight + weights[k + 1]
            sums[k + 1], weights[k + 1], matches[k + 1] = total, weight, total.real
        return Mixed(first, sums, weights, matches, powers)
    for k in range(n):
        c, x = carrier[k], samples[k].real
        size, misfit = c.real**2 + c.imag**2, 2 * (x - envelope[k] * c.real)
        sums[k + 1] = complex(misfit * c.real + envelope[k] * size, -misfit * c.imag)
        weights[k + 1], matches[k + 1], powers[k + 1] = size, x * c.real, c.real**2
    for k in range(n):
        total, weight = total + sums[k + 1], weight + weights[k + 1]
        match, power = match + matches[k + 1], power + powers[k + 1]
        sums[k + 1], weights[k + 1], matches[k + 1], powers[k + 1] = total, weight, match, power
    return Mixed(first, sums, weights, matches, powers)


@allocating
def edge(start: int, stop: int, count: int, j: int) -> int:
    """Where block `j` starts, of `count` that share a stretch."""
    return start + int((stop - start) / count * j + 0.5)


@allocating
def blocks_of(mix: Mixed, start: int, stop: int, most: int) -> BlockSums:
    count = min(most, stop - start)
    found = BlockSums(np.empty(count), np.empty(count, np.complex128), np.empty(count))
    first = np.uintp(start - mix.first)
    for j in range(count):
        last = np.uintp(edge(start, stop, count, j + 1) - mix.first)
        found.times[j], found.sums[j] = mix.first + (first + last - 1.0) / 2, mix.sums[last] - mix.sums[first]
        found.weights[j], first = max(mix.weights[last] - mix.weights[first], NO_WEIGHT), last
    return found


@allocating
def totals(blocks: BlockSums, first: int, last: int) -> tuple[complex, float]:
    total, weight = 0j, 0.0
    for j in range(first, last):
        total, weight = total + blocks.sums[np.uintp(j)], weight + blocks.weights[np.uintp(j)]
    return total, weight


@allocating
def quadratic_through(times: Array, weighted_values: Array, weights: Array) -> Line:
    """The least-squares parabola, by polynomials that are orthogonal under the weights. It lies at their centre."""
    total, centre = 1e-300, 0.0
    for j in range(len(times)):
        total, centre = total + weights[j], centre + weights[j] * (times[j] - times[0])
    centre = times[0] + centre / total
    second, third, fourth, mean, slope, bend = 1e-300, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(len(times)):
        t, w, y = times[j] - centre, weights[j], weighted_values[j]
        second, third, fourth = second + w * t**2, third + w * t**3, fourth + w * t**4
        mean, slope, bend = mean + y, slope + y * t, bend + y * t**2
    # The third polynomial is t^2 - skew t - spread.
    skew, spread = third / second, second / total
    square = (bend - skew * slope - spread * mean) / max(fourth * (1 + 1e-12) - skew * third - spread * second, 1e-300)
    return Line(centre, mean / total - square * spread, slope / second - square * skew, 2 * square)


@allocating
def _shortened(step: Line, times: Array, weights: Array) -> tuple[Line, float, float]:
    """A step that the linear model holds for. Also its size in cycles, and its gain, before it was shortened."""
    gain, total = 0.0, 1e-300
    for j in range(len(times)):
        gain, total = gain + weights[j] * moved(step, times[j]).phase ** 2, total + weights[j]
    # At its ends a parabola is up to sqrt(5) times its rms.
    size = math.sqrt(5 * gain / total)
    shortened = added(Line(step.centre, 0.0, 0.0, 0.0), step, min(1.0, _LONGEST_STEP / (size + 1e-300)))
    return shortened, size, gain * (2 * np.pi) ** 2


@allocating
def phase_step(blocks: BlockSums, amplitudes: Array) -> tuple[Line, float, float]:
    """A Gauss-Newton step, given the chirp's amplitude in each block. As `_shortened`."""
    errors, weights = np.empty(len(amplitudes)), np.empty(len(amplitudes))
    for j in range(len(amplitudes)):
        errors[j] = blocks.sums[j].imag * amplitudes[j] * (1 / (2 * np.pi))
        weights[j] = blocks.weights[j] * amplitudes[j] ** 2
    return _shortened(quadratic_through(blocks.times, errors, weights), blocks.times, weights)


@allocating
def _rotate(blocks: BlockSums, change: Line, rotated: Array) -> None:
    """Writes their sums as if they had been mixed with a phase that is greater by `change`."""
    for j in range(len(rotated)):
        rotated[j] = blocks.sums[j] * turn(-moved(change, blocks.times[j]).phase)


@allocating
def climbed(blocks: BlockSums, line: Line, first: int, last: int) -> tuple[BlockSums, Line]:
    """The nearest peak for a flat chirp in the blocks from `first` up to `last`, and all the blocks as it sees them."""
    rotated, errors, change = np.empty_like(blocks.sums), np.empty(last - first), Line(line.centre, 0.0, 0.0, 0.0)
    own = BlockSums(blocks.times[first:last], blocks.sums[first:last], blocks.weights[first:last])
    seen, size = own, 1.0
    for done in range(_CLIMBING_STEPS + 1):
        total, weight = totals(seen, 0, len(errors))
        change = added(change, Line(line.centre, math.atan2(total.imag, total.real) / (2 * np.pi), 0.0, 0.0), 1.0)
        if size < 4 * _FINE_ENOUGH or done == _CLIMBING_STEPS:
            break
        # This turns the mean amplitude to the real axis, and an imaginary part into cycles.
        to_cycles = total.conjugate() * (weight / (2 * np.pi * (total.real**2 + total.imag**2) + 1e-300))
        for j in range(len(errors)):
            errors[j] = (seen.sums[j] * to_cycles).imag
        step, size, _ = _shortened(quadratic_through(own.times, errors, own.weights), own.times, own.weights)
        if size < _FINE_ENOUGH:
            break
        change, seen = added(change, step, 1.0), BlockSums(own.times, rotated[: len(errors)], own.weights)
        _rotate(own, change, seen.sums)
    _rotate(blocks, change, rotated)
    return BlockSums(blocks.times, rotated, blocks.weights), added(line, change, 1.0)
