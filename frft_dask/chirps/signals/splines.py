"""Smooth curves through blocks: cubic B-splines on even intervals, as many as the data pays for."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.chirp_model import doublings
from frft_dask.chirps.signals.thresholds import T
from frft_dask.dtypes import Array
from frft_dask.kernels.lanes import allocating

_BAND = 4  # The B-splines that overlap at any time.
# Where no block has weight, a slight price on third differences lets a curve go on as a parabola.
_STIFFNESS = 1e-9
_THIRD_DIFFERENCE = (-1.0, 3.0, -3.0, 1.0)
# Up to this many intervals are too few to follow the beat of an echo that can be told apart.
_BEYOND_SUSPICION = 2


class Spline(NamedTuple):
    start: int
    stop: int
    coefficients: Array
    misfit: float  # The weighted sum of squares that it leaves.
    noise: float  # That sum for one block, as the other part shows it.


@allocating
def _basis(time: float, start: int, stop: int, intervals: int) -> tuple[int, tuple[float, ...]]:
    """The first B-spline that reaches `time`, and the values of the four that do."""
    place = (time - start + 0.5) * (intervals / (stop - start))
    first = min(int(place), intervals - 1)
    u, v = place - first, 1 - (place - first)
    cube, mirrored = u * u * u * (1 / 6), v * v * v * (1 / 6)
    return first, (mirrored, 2 / 3 - u * u + 3 * cube, 2 / 3 - v * v + 3 * mirrored, cube)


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
    for j in range(len(times)):
        first, basis = _basis(times[j], start, stop, intervals)
        total += weights[j]
        for a in range(_BAND):
            weight = weights[j] * basis[a]
            coefficients[np.uintp(first + a)] += complex(weight * values[j].real, weight * values[j].imag)
            for b in range(a, _BAND):
                bands[np.uintp(first + a), b - a] += weight * basis[b]
    for first in range(intervals):
        for a in range(_BAND):
            for b in range(a, _BAND):
                bands[first + a, b - a] += _STIFFNESS * total / count * _THIRD_DIFFERENCE[a] * _THIRD_DIFFERENCE[b]
    for i in range(count):
        bands[i, 0] = bands[i, 0] * (1 + 1e-15) + 1e-300
    solve_banded(bands, coefficients)
    misfits = 0j
    for j in range(len(times)):
        first, basis = _basis(times[j], start, stop, intervals)
        real, imag = values[j].real, values[j].imag
        for a in range(_BAND):
            coefficient = coefficients[np.uintp(first + a)]
            real, imag = real - basis[a] * coefficient.real, imag - basis[a] * coefficient.imag
        misfits += complex(weights[j] * real**2, weights[j] * imag**2)
    return coefficients, misfits


@allocating
def best_spline(times: Array, values: Array, weights: Array, start: int, stop: int, most: int, floor: float) -> Spline:
    """Through the real parts of `values`. The imaginary parts hold what should be noise alone.

    It has at most `most` intervals.
    """
    best_cost, unsuspected, noise = np.inf, 0.0, floor
    best, best_misfit = np.zeros(_BAND, np.complex128), 0.0
    for done in range(1 + doublings(min(most, len(times) // 2))):
        intervals = 1 << done
        coefficients, misfits = _through(times, values, weights, start, stop, intervals)
        if intervals <= _BEYOND_SUSPICION:
            unsuspected, noise = misfits.imag, misfits.imag / max(1, len(times) - len(coefficients)) + floor
        cost = misfits.real + T.suspicion * (unsuspected - misfits.imag) + T.coefficient * noise * len(coefficients)
        if cost < best_cost:
            best, best_cost, best_misfit = coefficients, cost, misfits.real
        # Finer intervals would cost more than there is left to gain.
        if best_cost < T.coefficient * noise * (2 * intervals + _BAND - 1) + noise * (len(times) - 2 * intervals) / 3:
            break
    real_parts = np.empty(len(best))
    for i in range(len(best)):
        real_parts[i] = best[i].real
    return Spline(start, stop, real_parts, best_misfit, noise)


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
