"""Follow a curved chirp from a point on it to its two ends.

A window steps along by a quarter of its length, and a straight chirp is fitted within it. The window shrinks where
the chirp bends within it, and grows where noise dominates.
"""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.baseband import NO_WEIGHT, BlockSums, block_totals, blocks_of, climb_to_peak, mix_down
from frft_dask.chirps.signals.model import Line, doublings, phases_of, recentre
from frft_dask.chirps.signals.residual import Residual
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_BLOCKS = 16
_SHORTEST_WINDOW = 16
_MOST_MISSES = 3  # How often a window may be halved for one step.


class Track(NamedTuple):
    """A track tells where a curved chirp starts and stops, and how many steps it took to follow it."""

    start: int
    stop: int
    steps: int


class _WindowFit(NamedTuple):
    """A window fit is the straight chirp in one window, with the figures that decide the next step."""

    line: Line
    amplitude: float
    snr: float
    bend: float  # The rms of the cubic phase in radians, beyond what noise explains.
    ahead: complex  # The amplitude of the leading quarter, as the last window expected it.
    ahead_noise: float  # Its standard error.


@allocating
def _noise(blocks: BlockSums, floor: float) -> float:
    """Estimate the noise from the blocks' second differences, to which a smooth misfit adds little.

    Those have six times the variance.
    """
    total, count = 0.0, 0
    for j in range(1, len(blocks.sums) - 1):
        if min(blocks.weights[j - 1], blocks.weights[j], blocks.weights[j + 1]) <= NO_WEIGHT:
            continue
        bend = blocks.sums[j] * (-2 / blocks.weights[j])
        bend += blocks.sums[j - 1] * (1 / blocks.weights[j - 1]) + blocks.sums[j + 1] * (1 / blocks.weights[j + 1])
        total += (bend.real**2 + bend.imag**2) * blocks.weights[j]
        count += 1
    return total / (6 * count) + floor if count else math.inf


@allocating
def _cubic_energy(blocks: BlockSums) -> float:
    """Return the energy that a cubic term in the phase would explain."""
    match, norm = 0.0, 0.0
    for j in range(len(blocks.sums)):
        u = (2 * j + 1) / len(blocks.sums) - 1
        legendre = u**3 - 0.6 * u
        match += legendre * blocks.sums[j].imag
        norm += legendre**2 * blocks.weights[j]
    return match**2 / norm


@allocating
def _fit_window(residual: Residual, line: Line, amplitude: float, start: int, stop: int, direction: int) -> _WindowFit:
    """Fit a straight chirp in one window, starting from the last window's `line` and `amplitude`."""
    line = recentre(line, (start + stop - 1) / 2)
    mix = mix_down(residual, start, phases_of(line, start, stop), np.full(stop - start, amplitude))
    blocks = blocks_of(mix, start, stop, _BLOCKS)
    count = len(blocks.sums)
    first = count - count // 4 if direction > 0 else 0
    ahead, ahead_weight = block_totals(blocks, first, first + count // 4)
    blocks, line = climb_to_peak(blocks, line, 0, count)
    total, weight = block_totals(blocks, 0, count)
    noise = _noise(blocks, residual.floor)
    energy = abs(total) ** 2 / weight + 1e-300
    bend = math.sqrt(max(0.0, _cubic_energy(blocks) - 2 * noise) / energy)
    return _WindowFit(
        line, abs(total) / weight, energy / noise, bend, ahead / ahead_weight, math.sqrt(noise / ahead_weight)
    )


@allocating
def _write_phases(phases: Array, line: Line, start: int, stop: int) -> None:
    part = phases[start:stop]
    values = phases_of(line, start, stop)
    for k in range(len(part)):
        part[k] = values[k]


@allocating
def _follow(residual: Residual, last: _WindowFit, length: int, direction: int, phases: Array) -> tuple[int, int]:
    """Write `phases` from the window of `last` on, in one direction.

    Return the sample at which the chirp ends, and the number of steps.
    """
    n = len(phases)
    steps = 0
    misses = 0
    front = round(last.line.centre + 0.5 + direction * length / 2)
    loudest = last.amplitude
    dip = np.inf
    dip_front = front
    for _ in range((1 + _MOST_MISSES) * n):  # Each step gains a sample or more.
        if not 0 < front < n:
            break
        new_front = min(max(front + direction * max(1, length // 4), 0), n)
        if direction > 0:
            start, stop = max(0, new_front - length), new_front
        else:
            start, stop = new_front, min(n, new_front + length)
        fit = _fit_window(residual, last.line, last.amplitude, start, stop, direction)
        is_audible = abs(fit.ahead) > 2.5 * fit.ahead_noise
        surprised = is_audible and abs(math.atan2(fit.ahead.imag, fit.ahead.real)) > T.surprise
        lost = surprised or fit.snr < T.lost
        may_halve = length >= 2 * _SHORTEST_WINDOW and misses < _MOST_MISSES
        if (lost or fit.bend > 2 * T.too_bent) and last.snr > T.ample and may_halve:
            length = length // 2
            misses += 1
            continue
        if lost:
            break
        # This window gives the phases of its leading half, until the next one overwrites them.
        middle = round(fit.line.centre)
        if direction > 0:
            _write_phases(phases, fit.line, min(middle, front), stop)
        else:
            _write_phases(phases, fit.line, start, max(middle, front))
        front = new_front
        last = fit
        steps += 1
        misses = 0
        loudest = max(loudest, fit.amplitude)
        if fit.amplitude < T.lowest_level * loudest:
            break
        if fit.amplitude < min(dip, T.dip * loudest):
            dip = fit.amplitude
            dip_front = middle
        elif fit.amplitude > T.rise * dip:
            return dip_front, steps
        if fit.bend > T.too_bent and fit.snr > T.ample:
            length = max(_SHORTEST_WINDOW, length * 2 // 3)
        elif fit.bend < T.straight or fit.snr < T.ample:
            length = min(n, length * 5 // 4)
    return front, steps


@allocating
def track(residual: Residual, line: Line, start: int, stop: int, phases: Array) -> Track:
    """Follow a curve both ways from the middle of a straight chirp that lies on it, and write its `phases`.

    That array has room for every sample of the signal.
    """
    middle = (start + stop) // 2
    length = stop - start
    fit = _fit_window(residual, line, 0.0, start, stop, 1)
    for halvings in range(doublings(length // _SHORTEST_WINDOW)):
        if not (fit.snr > 2 * T.ample and (fit.bend > T.straight or not halvings)):
            break
        length //= 2
        fit = _fit_window(residual, fit.line, fit.amplitude, middle - length // 2, middle - length // 2 + length, 1)
    first = round(fit.line.centre + 0.5 - length / 2)
    _write_phases(phases, fit.line, first, first + length)
    stop, forward = _follow(residual, fit, length, 1, phases)
    start, backward = _follow(residual, fit, length, -1, phases)
    return Track(min(start, first), max(stop, first + length), forward + backward)
