"""Define how a chirp is described, from the first guess to the fit."""

import math
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating
from frft_dask.kernels.scans import unit_phasor

# It repeats that in `options`. Constants are compiled in, and the cache of machine code does not watch that module.
SHORTEST = 8


class Line(NamedTuple):
    """A line is a phase whose frequency changes linearly with time. Its fields are taken at the time `centre`."""

    centre: float
    phase: float
    frequency: float
    rate: float


class Seed(NamedTuple):
    """A seed is a guess at a chirp, with the energy that it explains from `start` up to `stop`."""

    energy: float
    start: int
    stop: int
    line: Line


class Fit(NamedTuple):
    """A fit is a chirp with its samples: `wave` is `envelope` times the carrier, from the sample `start` on.

    A real signal holds the wave's real part.
    """

    start: int
    line: Line  # For a curved chirp, the best straight one.
    envelope: Array
    wave: Array
    phases: Array  # At each sample for a curved chirp, else empty.
    envelope_terms: int  # The number of coefficients of the envelope's spline, or 0 if it is flat.
    phase_terms: int  # The same for the phase's spline, or 0 if the chirp is straight.
    whitened: bool  # Whether it was fitted to the whitened signal.


@allocating
def no_seed() -> Seed:
    """Return a seed without energy, which stands for no guess."""
    return Seed(0.0, 0, 0, Line(0.0, 0.0, 0.0, 0.0))


@allocating
def recentre(line: Line, centre: float) -> Line:
    """Return the same line, with its fields taken at the time `centre`."""
    t = centre - line.centre
    return Line(
        centre, line.phase + (line.frequency + line.rate * t / 2) * t, line.frequency + line.rate * t, line.rate
    )


@allocating
def add_change(line: Line, change: Line, fraction: float) -> Line:
    """Return `line` plus `fraction` of `change`."""
    here = recentre(change, line.centre)
    return Line(
        line.centre,
        line.phase + fraction * here.phase,
        line.frequency + fraction * here.frequency,
        line.rate + fraction * here.rate,
    )


@allocating
def phases_of(line: Line, start: int, stop: int) -> Array:
    """Return a line's phase at each sample from `start` up to `stop`."""
    phases = np.empty(stop - start)
    for k in range(stop - start):
        t = k + (start - line.centre)
        phases[k] = line.phase + (line.frequency + line.rate / 2 * t) * t
    return phases


@allocating
def wave_of(phases: Array, envelope: Array) -> Array:
    """Return the complex wave that has these phases and this envelope."""
    wave = np.empty(len(phases), np.complex128)
    for k in range(len(wave)):
        carrier = unit_phasor(phases[k])
        wave[k] = complex(carrier.real * envelope[k], carrier.imag * envelope[k])
    return wave


@allocating
def stop_of(chirp: Fit) -> int:
    """Return the index of the sample after a chirp's last."""
    return chirp.start + len(chirp.wave)


@allocating
def frequency_at(chirp: Fit, time: float) -> float:
    """Return a chirp's frequency at `time`. Beyond its ends, a curved chirp keeps the frequency that it has there."""
    if not chirp.phase_terms:
        return recentre(chirp.line, time).frequency
    k = min(max(round(time) - chirp.start, 1), len(chirp.phases) - 2)
    return (chirp.phases[k + 1] - chirp.phases[k - 1]) / 2


@allocating
def wrapped(cycles: float) -> float:
    """Return `cycles` wrapped into [-0.5, 0.5]."""
    return cycles - np.rint(cycles)


@allocating
def doublings(limit: int) -> int:
    """Return how often 1 can be doubled without passing `limit`."""
    return math.frexp(float(max(limit, 1)))[1] - 1


@allocating
def sidebands(real: bool) -> int:
    """Return how many complex chirps make up one: 2 in a real signal, which also holds the mirror image, or else 1.

    A real chirp has half the energy of its complex wave, and a real sample half a complex one's degrees of freedom.
    """
    return 2 if real else 1


@allocating
def count_free_ends(start: int, stop: int, n: int) -> int:
    """Return how many of a stretch's two ends lie within a signal of length `n`, and not on its edge."""
    return (1 if start > 0 else 0) + (1 if stop < n else 0)


@allocating
def energy_of(chirp: Fit, real: bool) -> float:
    """Return a chirp's energy in a real or a complex signal."""
    total = 0.0
    for k in range(len(chirp.envelope)):
        total += chirp.envelope[k] ** 2
    return total / sidebands(real)


@allocating
def best_run(running: Array, shortest: int) -> tuple[int, int]:
    """Return the ends of the stretch, of `shortest` steps or more, over which the running sums rise most."""
    lowest_index = 0
    start = 0
    stop = len(running) - 1
    rise = -np.inf
    lowest_value = running[0]
    ends = running[shortest:]
    for k in range(len(ends)):
        if running[k] < lowest_value:
            lowest_index = k
            lowest_value = running[k]
        if ends[k] - lowest_value > rise:
            start = lowest_index
            stop = k + shortest
            rise = ends[k] - lowest_value
    return start, stop


@allocating
def _core_of_envelope(envelope: Array) -> tuple[int, int]:
    """Return the ends of the stretch of `envelope` that is reported as the chirp's duration."""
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
    """Return the ends of a chirp's core, in samples of the signal.

    That is the stretch that is reported as its duration.
    """
    first, last = _core_of_envelope(chirp.envelope) if chirp.envelope_terms else (0, len(chirp.wave))
    return chirp.start + first, chirp.start + last
