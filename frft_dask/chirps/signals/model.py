"""How a chirp is described, from the first guess to the fit."""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import turn

# As in `options`. Constants are compiled in, and the cache of machine code does not watch that module.
SHORTEST = 8


class Line(NamedTuple):
    """A phase whose frequency is a straight line in time, as it is at the time `centre`."""

    centre: float
    phase: float
    frequency: float
    rate: float


class Seed(NamedTuple):
    """A guess, and the energy that it explains from `start` up to `stop`."""

    energy: float
    start: int
    stop: int
    line: Line


class Fit(NamedTuple):
    """`wave` is `envelope` times the carrier, from the sample `start` on. A real signal holds its real part."""

    start: int
    line: Line  # For a curved chirp, the best straight one.
    envelope: Array
    wave: Array
    phases: Array  # At each sample for a curved chirp, else empty.
    envelope_terms: int  # The coefficients of its spline, or 0 where it is flat.
    phase_terms: int  # Likewise, or 0 where it is straight.
    whitened: bool  # Whether it was fitted to the whitened signal.


@allocating
def no_seed() -> Seed:
    return Seed(0.0, 0, 0, Line(0.0, 0.0, 0.0, 0.0))


@allocating
def moved(line: Line, centre: float) -> Line:
    """The same phase, as it is at another time."""
    t = centre - line.centre
    return Line(
        centre, line.phase + (line.frequency + line.rate * t / 2) * t, line.frequency + line.rate * t, line.rate
    )


@allocating
def added(line: Line, change: Line, fraction: float) -> Line:
    here = moved(change, line.centre)
    return Line(
        line.centre,
        line.phase + fraction * here.phase,
        line.frequency + fraction * here.frequency,
        line.rate + fraction * here.rate,
    )


@allocating
def phases_of(line: Line, start: int, stop: int) -> Array:
    found = np.empty(stop - start)
    for k in range(stop - start):
        t = k + (start - line.centre)
        found[k] = line.phase + (line.frequency + line.rate / 2 * t) * t
    return found


@allocating
def wave_of(phases: Array, envelope: Array) -> Array:
    wave = np.empty(len(phases), np.complex128)
    for k in range(len(wave)):
        carrier = turn(phases[k])
        wave[k] = complex(carrier.real * envelope[k], carrier.imag * envelope[k])
    return wave


@allocating
def stop_of(chirp: Fit) -> int:
    return chirp.start + len(chirp.wave)


@allocating
def frequency_at(chirp: Fit, time: float) -> float:
    """Beyond its ends, a curved chirp keeps the frequency that it has there."""
    if not chirp.phase_terms:
        return moved(chirp.line, time).frequency
    k = min(max(round(time) - chirp.start, 1), len(chirp.phases) - 2)
    return (chirp.phases[k + 1] - chirp.phases[k - 1]) / 2


@allocating
def wrapped(cycles: float) -> float:
    return cycles - np.rint(cycles)


@allocating
def doublings(limit: int) -> int:
    """How often 1 can be doubled without passing `limit`."""
    return math.frexp(float(max(limit, 1)))[1] - 1


@allocating
def energy_of(chirp: Fit, real: bool) -> float:
    total = 0.0
    for k in range(len(chirp.envelope)):
        total += chirp.envelope[k] ** 2
    return total / (1 + real)


@allocating
def best_run(running: Array, shortest: int) -> tuple[int, int]:
    """The stretch, of `shortest` steps or more, over which running sums rise most."""
    lowest, start, stop, rise = 0, 0, len(running) - 1, -np.inf
    floor, ends = running[0], running[shortest:]
    for k in range(len(ends)):
        if running[k] < floor:
            lowest, floor = k, running[k]
        if ends[k] - floor > rise:
            start, stop, rise = lowest, k + shortest, ends[k] - floor
    return start, stop


@allocating
def duration_of(envelope: Array) -> tuple[int, int]:
    """The stretch of `envelope` that is reported as the chirp's duration."""
    squares, cubes = 1e-300, 0.0
    for k in range(len(envelope)):
        squares += envelope[k] ** 2
        cubes += envelope[k] ** 3
    running = np.zeros(len(envelope) + 1)
    for k in range(len(envelope)):
        running[k + 1] = running[k] + envelope[k] - T.edge_level * cubes / squares
    return best_run(running, SHORTEST)


@allocating
def core_of(chirp: Fit) -> tuple[int, int]:
    """Its duration, in samples of the signal."""
    first, last = duration_of(chirp.envelope) if chirp.envelope_terms else (0, len(chirp.wave))
    return chirp.start + first, chirp.start + last
