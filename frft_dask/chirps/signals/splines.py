"""Smooth curves through blocks: cubic B-splines on even intervals, as many as the data pays for."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import doublings
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_BAND = 4  # The B-splines that overlap at any time.
# Where no block has weight, a slight penalty on third differences lets a curve go on as a parabola.
_STIFFNESS = 1e-9
# Up to this many intervals are too few to follow the beat of an echo that can be told apart.
_BEYOND_SUSPICION = 2


class Spline(NamedTuple):
    start: int
    stop: int
    coefficients: Array


@allocating
def _basis(times: Array, start: int, stop: int, intervals: int) -> tuple[Array, Array]:
    """For each time: the first B-spline that reaches it, and in a column the values of the four that do."""
    firsts, values = np.empty(len(times), np.intp), np.empty((_BAND, len(times)))
    for j in range(len(times)):
        place = (times[j] - start + 0.5) * (intervals / (stop - start))
        first = min(np.floor(place), intervals - 1.0)
        u, v = place - first, 1 - (place - first)
        cube, mirrored = u * u * u * (1 / 6), v * v * v * (1 / 6)
        firsts[j], values[0, j], values[3, j] = first, mirrored, cube
        values[1, j], values[2, j] = 2 / 3 - u * u + 3 * cube, 2 / 3 - v * v + 3 * mirrored
    return firsts, values


@allocating
def _add_outer(bands: Array, first: int, weight: float, a: float, b: float, c: float, d: float) -> None:
    """Adds `weight` times the outer product of four neighbours with themselves."""
    for row in range(_BAND):
        at, scaled = np.uintp(first + row), weight * a
        bands[at, 0] += scaled * a
        bands[at, 1] += scaled * b
        bands[at, 2] += scaled * c
        bands[at, 3] += scaled * d
        a, b, c, d = b, c, d, 0.0


@allocating
def solve_banded(bands: Array, vector: Array) -> None:
    """In place, by elimination. ``bands[i, d]`` is the entry (i, i + d) of a positive definite matrix."""
    count, width = bands.shape
    for i in range(count):
        bands[i, 0] = 1 / bands[i, 0]
        for d in range(1, min(width, count - i)):
            factor, row = bands[i, d] * bands[i, 0], np.uintp(i + d)
            vector[row] -= complex(factor * vector[i].real, factor * vector[i].imag)
            for e in range(d, width):
                bands[row, np.uintp(e - d)] -= factor * bands[i, np.uintp(e)]
    for i in range(count - 1, -1, -1):
        for d in range(1, min(width, count - i)):
            vector[i] -= bands[i, d] * vector[i + d]
        vector[i] *= bands[i, 0]


@allocating
def _through(
    times: Array, values: Array, weights: Array, start: int, stop: int, intervals: int
) -> tuple[Array, complex]:
    """The coefficients for complex `values`, and the misfit of their real and of their imaginary parts."""
    count, total = intervals + _BAND - 1, 1e-300
    bands, coefficients = np.zeros((count, _BAND)), np.zeros(count, np.complex128)
    firsts, basis = _basis(times, start, stop, intervals)
    for j in range(len(times)):
        first, weight, value = firsts[j], weights[j], values[j]
        total += weight
        _add_outer(bands, first, weight, basis[0, j], basis[1, j], basis[2, j], basis[3, j])
        for a in range(_BAND):
            weighted = weight * basis[a, j]
            coefficients[np.uintp(first + a)] += complex(weighted * value.real, weighted * value.imag)
    for first in range(intervals):
        _add_outer(bands, first, _STIFFNESS * total / count, -1.0, 3.0, -3.0, 1.0)
    for i in range(count):
        bands[i, 0] = bands[i, 0] * (1 + 1e-15) + 1e-300
    solve_banded(bands, coefficients)
    misfits = 0j
    for j in range(len(times)):
        real, imag = values[j].real, values[j].imag
        for a in range(_BAND):
            coefficient = coefficients[np.uintp(firsts[j] + a)]
            real, imag = real - basis[a, j] * coefficient.real, imag - basis[a, j] * coefficient.imag
        misfits += complex(weights[j] * real**2, weights[j] * imag**2)
    return coefficients, misfits


@allocating
def best_spline(times: Array, values: Array, weights: Array, start: int, stop: int, most: int, floor: float) -> Spline:
    """Through the real parts of `values`. The imaginary parts hold what should be noise alone.

    It has at most `most` intervals.
    """
    finest = 1 << doublings(min(most, len(times) // 2))
    intervals = min(finest, _BEYOND_SUSPICION)
    best, best_misfits = _through(times, values, weights, start, stop, intervals)
    unsuspected, noise = best_misfits.imag, best_misfits.imag / max(1, len(times) - len(best)) + floor
    penalty = T.coefficient * noise
    best_cost = best_misfits.real + penalty * len(best)
    for _ in range(doublings(finest // intervals)):
        # Finer intervals would cost more than there is left to gain.
        if best_cost < penalty * (2 * intervals + _BAND - 1) + noise * (len(times) - 2 * intervals) / 3:
            break
        intervals *= 2
        coefficients, misfits = _through(times, values, weights, start, stop, intervals)
        cost = misfits.real + T.suspicion * (unsuspected - misfits.imag) + penalty * len(coefficients)
        if cost < best_cost:
            best, best_cost, best_misfits = coefficients, cost, misfits
    if len(best) == _BAND + 1:  # Where two intervals are enough, one may be.
        coefficients, misfits = _through(times, values, weights, start, stop, 1)
        if misfits.real + penalty * _BAND <= best_cost:
            best = coefficients
    real_parts = np.empty(len(best))
    for i in range(len(best)):
        real_parts[i] = best[i].real
    return Spline(start, stop, real_parts)


@allocating
def at_samples(spline: Spline) -> Array:
    length, intervals, c = spline.stop - spline.start, len(spline.coefficients) - _BAND + 1, spline.coefficients
    found, step = np.empty(length), intervals / length
    for i in range(intervals):
        first = (2 * i * length + intervals - 1) // (2 * intervals)
        part, origin = (
            found[first : (2 * (i + 1) * length + intervals - 1) // (2 * intervals)],
            (first + 0.5) * step - i,
        )
        # The four B-splines as one polynomial.
        constant, linear = (c[i] + 4 * c[i + 1] + c[i + 2]) / 6, (c[i + 2] - c[i]) / 2
        square, cube = (c[i] + c[i + 2]) / 2 - c[i + 1], (c[i + 3] - c[i]) / 6 + (c[i + 1] - c[i + 2]) / 2
        for k in range(len(part)):
            u = origin + k * step
            part[k] = constant + u * (linear + u * (square + u * cube))
    return found
