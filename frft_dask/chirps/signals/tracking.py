"""Follows a curved chirp from a point on it to its two ends.

A window steps along by a quarter of its length, and a straight chirp is fitted within it. The window shrinks where
the chirp bends within it, and grows where noise dominates.
"""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.baseband import NO_WEIGHT, BlockSums, blocks_of, climbed, mixed, totals
from frft_dask.chirps.signals.model import Line, doublings, moved, phases_of
from frft_dask.chirps.signals.residual import Residual
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_BLOCKS = 16
_SHORTEST_WINDOW = 16
_MOST_MISSES = 3  # How often a window may be halved for one step.


class Track(NamedTuple):
    start: int
    stop: int
    steps: int


class _Look(NamedTuple):
    line: Line
    amplitude: float
    snr: float
    bend: float  # Beyond what noise explains.
    ahead: complex  # The amplitude of the leading quarter, as the last window expected it.
    ahead_noise: float  # Its standard error.


@allocating
def _noise(blocks: BlockSums, floor: float) -> float:
    """From second differences, to which a smooth misfit adds little. They have six times the variance."""
    total, count = 0.0, 0
    for j in range(1, len(blocks.sums) - 1):
        if min(blocks.weights[j - 1], blocks.weights[j], blocks.weights[j + 1]) <= NO_WEIGHT:
            continue
        bend = blocks.sums[j] * (-2 / blocks.weights[j])
        bend += blocks.sums[j - 1] * (1 / blocks.weights[j - 1]) + blocks.sums[j + 1] * (1 / blocks.weights[j + 1])
        total, count = total + (bend.real**2 + bend.imag**2) * blocks.weights[j], count + 1
    return total / (6 * count) + floor if count else math.inf


@allocating
def _cubic_energy(blocks: BlockSums) -> float:
    match, norm = 0.0, 0.0
    for j in range(len(blocks.sums)):
        u = (2 * j + 1) / len(blocks.sums) - 1
        legendre = u**3 - 0.6 * u
        match, norm = match + legendre * blocks.sums[j].imag, norm + legendre**2 * blocks.weights[j]
    return match**2 / norm


@allocating
def _look(residual: Residual, line: Line, amplitude: float, start: int, stop: int, direction: int) -> _Look:
    line = moved(line, (start + stop - 1) / 2)
    mix = mixed(residual, start, phases_of(line, start, stop), np.full(stop - start, amplitude))
    blocks = blocks_of(mix, start, stop, _BLOCKS)
    count = len(blocks.sums)
    first = count - count // 4 if direction > 0 else 0
    ahead, ahead_weight = totals(blocks, first, first + count // 4)
    blocks, line = climbed(blocks, line, 0, count)
    total, weight = totals(blocks, 0, count)
    noise, energy = _noise(blocks, residual.floor), abs(total) ** 2 / weight + 1e-300
    bend = math.sqrt(max(0.0, _cubic_energy(blocks) - 2 * noise) / energy)
    return _Look(line, abs(total) / weight, energy / noise, bend, ahead / ahead_weight, math.sqrt(noise / ahead_weight))


@allocating
def _lay(phases: Array, line: Line, start: int, stop: int) -> None:
    part, values = phases[start:stop], phases_of(line, start, stop)
    for k in range(len(part)):
        part[k] = values[k]


@allocating
def _follow(residual: Residual, last: _Look, length: int, direction: int, phases: Array) -> tuple[int, int]:
    """Writes `phases` from the window of `last` on. Returns the sample at which the chirp ends, and the steps."""
    n, steps, misses = len(phases), 0, 0
    front = round(last.line.centre + 0.5 + direction * length / 2)
    loudest, dip, dip_front = last.amplitude, np.inf, front
    for _ in range((1 + _MOST_MISSES) * n):  # Each step gains a sample or more.
        if not 0 < front < n:
            break
        new_front = min(max(front + direction * max(1, length // 4), 0), n)
        start, stop = (
            (max(0, new_front - length), new_front) if direction > 0 else (new_front, min(n, new_front + length))
        )
        look = _look(residual, last.line, last.amplitude, start, stop, direction)
        heard = abs(look.ahead) > 2.5 * look.ahead_noise
        surprised = heard and abs(math.atan2(look.ahead.imag, look.ahead.real)) > T.surprise
        lost, may_halve = surprised or look.snr < T.lost, length >= 2 * _SHORTEST_WINDOW and misses < _MOST_MISSES
        if (lost or look.bend > 2 * T.too_bent) and last.snr > T.ample and may_halve:
            length, misses = length // 2, misses + 1
            continue
        if lost:
            break
        # The window's leading half is its to describe, until the next one takes over.
        middle = round(look.line.centre)
        if direction > 0:
            _lay(phases, look.line, min(middle, front), stop)
        else:
            _lay(phases, look.line, start, max(middle, front))
        front, last, steps, misses = new_front, look, steps + 1, 0
        loudest = max(loudest, look.amplitude)
        if look.amplitude < T.lowest_level * loudest:
            break
        if look.amplitude < min(dip, T.dip * loudest):
            dip, dip_front = look.amplitude, middle
        elif look.amplitude > T.rise * dip:
            return dip_front, steps
        if look.bend > T.too_bent and look.snr > T.ample:
            length = max(_SHORTEST_WINDOW, length * 2 // 3)
        elif look.bend < T.straight or look.snr < T.ample:
            length = min(n, length * 5 // 4)
    return front, steps


@allocating
def track(residual: Residual, line: Line, start: int, stop: int, phases: Array) -> Track:
    """From the middle of a straight chirp that lies on the curve. `phases` has room for every sample."""
    middle, length = (start + stop) // 2, stop - start
    look = _look(residual, line, 0.0, start, stop, 1)
    for done in range(doublings(length // _SHORTEST_WINDOW)):
        if not (look.snr > 2 * T.ample and (look.bend > T.straight or not done)):
            break
        length //= 2
        look = _look(residual, look.line, look.amplitude, middle - length // 2, middle - length // 2 + length, 1)
    first = round(look.line.centre + 0.5 - length / 2)
    _lay(phases, look.line, first, first + length)
    stop, forward = _follow(residual, look, length, 1, phases)
    start, backward = _follow(residual, look, length, -1, phases)
    return Track(min(start, first), max(stop, first + length), forward + backward)
