"""Fit smooth curves through blocks: cubic B-splines on even intervals, as many as the data justifies."""

from typing import NamedTuple

import numpy as np

from frft_dask.chirps.signals.model import doublings
from frft_dask.chirps.signals.thresholds import T
from frft_dask.common.dtypes import Array
from frft_dask.kernels.lanes import allocating

_BAND = 4  # This many B-splines overlap at any time.
# Where no block has weight, a slight penalty on third differences lets a curve continue as a parabola.
_STIFFNESS = 1e-9
# Up to this many intervals are too few to follow the beat of an echo that can be told apart.
_SAFE_INTERVALS = 2


class Spline(NamedTuple):
    """A spline is a sum of cubic B-splines on even intervals of the samples from `start` up to `stop`."""

    start: int
    stop: int
    coefficients: Array


@allocating
def _basis(times: Array, start: int, stop: int, intervals: int) -> tuple[Array, Array]:
    """Return for each time the first B-spline that reaches it, and in a column the values of the four that do."""
    firsts = np.empty(len(times), np.intp)
    values = np.empty((_BAND, len(times)))
    for j in range(len(times)):
        place = (times[j] - start + 0.5) * (intervals / (stop - start))
        first = min(np.floor(place), intervals - 1.0)
        u = place - first
        v = 1 - (place - first)
        cube = u * u * u * (1 / 6)
        mirrored = v * v * v * (1 / 6)
        firsts[j] = first
        values[0, j] = mirrored
        values[3, j] = cube
        values[1, j] = 2 / 3 - u * u + 3 * cube
        values[2, j] = 2 / 3 - v * v + 3 * mirrored
    return firsts, values


@allocating
def _add_outer(bands: Array, first: int, weight: float, a: float, b: float, c: float, d: float) -> None:
    """Add to `bands` `weight` times the outer product of four neighbouring values with themselves."""
    for row in range(_BAND):
        index = np.uintp(first + row)
        scaled = weight * a
        bands[index, 0] += scaled * a
        bands[index, 1] += scaled * b
        bands[index, 2] += scaled * c
        bands[index, 3] += scaled * d
        a = b
        b = c
        c = d
        d = 0.0


@allocating
def solve_banded(bands: Array, vector: Array) -> None:
    """Solve a banded system by elimination, and leave the solution in `vector`.

    ``bands[i, d]`` is the entry (i, i + d) of a positive definite matrix. It is overwritten.
    """
    count, width = bands.shape
    for i in range(count):
        bands[i, 0] = 1 / bands[i, 0]
        for d in range(1, min(width, count - i)):
            factor = bands[i, d] * bands[i, 0]
            row = np.uintp(i + d)
            vector[row] -= complex(factor * vector[i].real, factor * vector[i].imag)
            for e in range(d, width):
                bands[row, np.uintp(e - d)] -= factor * bands[i, np.uintp(e)]
    for i in range(count - 1, -1, -1):
        for d in range(1, min(width, count - i)):
            vector[i] -= bands[i, d] * vector[i + d]
        vector[i] *= bands[i, 0]


@allocating
def _fit_spline(
    times: Array, values: Array, weights: Array, start: int, stop: int, intervals: int
) -> tuple[Array, complex]:
    """Fit a spline to complex `values`. Return its coefficients, and its misfits as one complex number.

    That number's real part is the misfit of the values' real parts, and likewise its imaginary part.
    """
    count = intervals + _BAND - 1
    total = 1e-300
    bands = np.zeros((count, _BAND))
    coefficients = np.zeros(count, np.complex128)
    firsts, basis = _basis(times, start, stop, intervals)
    for j in range(len(times)):
        first = firsts[j]
        weight = weights[j]
        value = values[j]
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
def best_spline(
    times: Array, values: Array, weights: Array, start: int, stop: int, most_intervals: int, floor: float
) -> Spline:
    """Return the best spline of at most `most_intervals` intervals through the real parts of `values`.

    The imaginary parts hold what should be noise alone.
    """
    finest = 1 << doublings(min(most_intervals, len(times) // 2))
    intervals = min(finest, _SAFE_INTERVALS)
    best, best_misfits = _fit_spline(times, values, weights, start, stop, intervals)
    coarse_imag_misfit = best_misfits.imag
    noise = best_misfits.imag / max(1, len(times) - len(best)) + floor
    penalty = T.coefficient * noise
    best_cost = best_misfits.real + penalty * len(best)
    for _ in range(doublings(finest // intervals)):
        # Finer intervals would cost more than there is left to gain.
        if best_cost < penalty * (2 * intervals + _BAND - 1) + noise * (len(times) - 2 * intervals) / 3:
            break
        intervals *= 2
        coefficients, misfits = _fit_spline(times, values, weights, start, stop, intervals)
        cost = misfits.real + T.suspicion * (coarse_imag_misfit - misfits.imag) + penalty * len(coefficients)
        if cost < best_cost:
            best = coefficients
            best_cost = cost
            best_misfits = misfits
    if len(best) == _BAND + 1:  # Where two intervals are enough, one may be.
        coefficients, misfits = _fit_spline(times, values, weights, start, stop, 1)
        if misfits.real + penalty * _BAND <= best_cost:
            best = coefficients
    real_parts = np.empty(len(best))
    for i in range(len(best)):
        real_parts[i] = best[i].real
    return Spline(start, stop, real_parts)


@allocating
def at_samples(spline: Spline) -> Array:
    """Return a spline's value at each of its samples."""
    length = spline.stop - spline.start
    intervals = len(spline.coefficients) - _BAND + 1
    c = spline.coefficients
    values = np.empty(length)
    step = intervals / length
    for i in range(intervals):
        first = (2 * i * length + intervals - 1) // (2 * intervals)
        stop = (2 * (i + 1) * length + intervals - 1) // (2 * intervals)
        part = values[first:stop]
        origin = (first + 0.5) * step - i
        # The four B-splines add up to one polynomial.
        constant = (c[i] + 4 * c[i + 1] + c[i + 2]) / 6
        linear = (c[i + 2] - c[i]) / 2
        square = (c[i] + c[i + 2]) / 2 - c[i + 1]
        cube = (c[i + 3] - c[i]) / 6 + (c[i + 1] - c[i + 2]) / 2
        for k in range(len(part)):
            u = origin + k * step
            part[k] = constant + u * (linear + u * (square + u * cube))
    return values
