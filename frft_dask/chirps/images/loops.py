"""The inner loops of the search in images, as machine code. Each is compiled when it is first called.

A patch's pixels lie in one row, `width` to each of its own rows, and in double precision. A wave is two such rows, its
real and its imaginary part. A plane of data holds the real part of the wave times that plane's complex factor.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.lanes import ALLOCATING, allocating
from frft_dask.kernels.scans import unit_phasor

# In pixels: the columns of a fit are made for about so many at a time, and multiplied in chunks that stay in the cache.
_STRIP, _CHUNK = 2048, 256


def _entry(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(function, "ring", lambda: arguments, ALLOCATING)(*arguments)

    return call


@allocating
def _quartic(c: tuple[float, ...], t: float) -> float:
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])))


@allocating
def _of_column(p: Array, k: int, y: float) -> float:
    return _quartic((p[0, k], p[1, k], p[2, k], p[3, k], p[4, k]), y)


@allocating
def _in_row(p: Array, y: float) -> tuple[float, ...]:
    """The polynomial in x that one in y and x is there."""
    return _of_column(p, 0, y), _of_column(p, 1, y), _of_column(p, 2, y), _of_column(p, 3, y), _of_column(p, 4, y)


@allocating
def _unpredicted(values: Array, first: int, width: int, taps: Array, weights: Array, out: Array) -> None:
    """From the pixel `first` on, less what its neighbours to the west, north-east, north and north-west predict."""
    own, above = values[first - 1 :], values[first - width - 1 :]
    west, north_east, north, north_west = taps[0], taps[1], taps[2], taps[3]
    for k in range(len(weights)):
        from_above = north_east * above[k + 2] + north * above[k + 1] + north_west * above[k]
        out[k] = (own[k + 1] - west * own[k] - from_above) * weights[k]


@allocating
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@allocating
def _add_products(chunk: Array, weights: Array, products: Array) -> None:
    """Of its rows with each other, in the lower triangle. The first row is a constant, which this fills in."""
    for k in range(len(weights)):
        chunk[0, k] = weights[k]
    for a in range(len(chunk)):
        for k in range(len(weights), _CHUNK):
            chunk[a, k] = 0
        for b in range(a + 1):
            total = 0.0
            for k in range(_CHUNK):
                total += chunk[a, k] * chunk[b, k]
            products[a, b] += total


@_entry
def draw(phase: Array, y: Array, x: Array, along_y: Array, along_x: Array, wave: Array) -> None:
    """The polynomial `phase`, under an envelope with a factor along each axis."""
    for i in range(len(y)):
        cycles, real, imag, height = _in_row(phase, y[i]), wave[0, i * len(x) :], wave[1, i * len(x) :], along_y[i]
        for j in range(len(x)):
            value = unit_phasor(_quartic(cycles, x[j]))
            real[j], imag[j] = value.real * height * along_x[j], value.imag * height * along_x[j]


@_entry
def add_profile(carrier: Array, places: Array, amplitudes: Array, wave: Array) -> None:
    """The carrier times `amplitudes`, linearly between those, and 0 beyond the last."""
    for k in range(len(places)):
        knot = int(places[k])
        if knot < len(amplitudes) - 1:
            amplitude = amplitudes[knot] + (places[k] - knot) * (amplitudes[knot + 1] - amplitudes[knot])
            value = amplitude * complex(carrier[0, k], carrier[1, k])
            wave[0, k] += value.real
            wave[1, k] += value.imag


@_entry
def local_power(planes: Array, width: int, taps: Array, valid: Array, reach: int, out: Array) -> None:
    """The variance of what is not predicted, summed over the valid pixels within `reach` on both axes."""
    n, first = len(valid), width + 1
    squares, row = np.zeros(n), np.zeros(width + 2 * reach)
    for plane in range(len(planes)):
        _unpredicted(planes[plane], first, width, taps, valid[first:], squares[first:])
        mean = _dot(squares, valid) / _dot(valid, valid)
        for k in range(n):
            squares[k] = (squares[k] - mean) ** 2 * valid[k]
        for start in range(0, n, width):
            columns, sums = row[reach : reach + width], out[plane, start : start + width]
            for j in range(width):
                columns[j] = sums[j] = 0
            for other in range(max(0, start - reach * width), min(n, start + reach * width + 1), width):
                part = squares[other:]
                for j in range(width):
                    columns[j] += part[j]
            for shift in range(2 * reach + 1):
                part = row[shift:]
                for j in range(width):
                    sums[j] += part[j]


@_entry
def neighbour_products(planes: Array, width: int, weights: Array, products: Array) -> None:
    """For each plane, of: a constant; a pixel's western neighbour; and less that one, the other three and itself."""
    chunk, offsets = np.empty((6, _CHUNK)), (width - 1, width, width + 1, 0)
    for plane in range(len(planes)):
        for first in range(width + 1, planes.shape[1], _CHUNK):
            weight, west = weights[plane, first : first + _CHUNK], planes[plane, first - 1 :]
            for k in range(len(weight)):
                chunk[1, k] = west[k] * weight[k]
            for row in range(len(offsets)):
                other = planes[plane, first - offsets[row] :]
                for k in range(len(weight)):
                    chunk[row + 2, k] = (other[k] - west[k]) * weight[k]
            _add_products(chunk, weight, products[plane])


@_entry
def fit_products(
    left: Array, wave: Array, terms: Array, y: Array, x: Array, behind: Array, taps: Array, weights: Array, out: Array
) -> None:
    """For each plane, of these, all whitened: a constant; the shapes `behind`; the real, then the imaginary, parts of
    the wave times each of the polynomials `terms`; and what is `left`.
    """
    width, count, rows = len(x), len(terms), 1 + _STRIP // len(x)
    strip, chunk = np.empty((2 * count, (rows + 1) * width)), np.empty((out.shape[1], _CHUNK))
    for top in range(0, len(y) - 1, rows):
        start, height = top * width, min(rows + 1, len(y) - top)
        for t in range(count):
            for i in range(height):
                term, at = _in_row(terms[t], y[top + i]), i * width
                real, imag, to_real, to_imag = (
                    wave[0, start + at :],
                    wave[1, start + at :],
                    strip[t, at:],
                    strip[count + t, at:],
                )
                for j in range(width):
                    value = _quartic(term, x[j])
                    to_real[j], to_imag[j] = value * real[j], value * imag[j]
        for first in range(width + 1, height * width, _CHUNK):
            for plane in range(len(left)):
                weight = weights[plane, start + first : start + min(first + _CHUNK, height * width)]
                for b in range(len(behind)):
                    _unpredicted(behind[b], start + first, width, taps, weight, chunk[1 + b])
                for t in range(2 * count):
                    _unpredicted(strip[t], first, width, taps, weight, chunk[1 + len(behind) + t])
                _unpredicted(left[plane], start + first, width, taps, weight, chunk[len(chunk) - 1])
                _add_products(chunk, weight, out[plane])


@_entry
def less_the_wave(planes: Array, factors: Array, wave: Array, out: Array) -> None:
    for plane in range(len(planes)):
        factor = factors[plane]
        for k in range(planes.shape[1]):
            out[plane, k] = planes[plane, k] - factor.real * wave[0, k] + factor.imag * wave[1, k]


@_entry
def whiten(values: Array, width: int, taps: Array, weights: Array, out: Array) -> None:
    """Each row of `values` by one plane's `weights`, and without the constant that fits it best."""
    first, total = width + 1, max(_dot(weights, weights), 1e-300)
    for row in range(len(values)):
        found = out[row]
        for k in range(first):
            found[k] = 0
        _unpredicted(values[row], first, width, taps, weights[first:], found[first:])
        mean = _dot(found, weights) / total
        for k in range(len(found)):
            found[k] -= mean * weights[k]


@_entry
def add_matches(wave: Array, factor: complex, left: Array, out: Array) -> None:
    """For one plane and at each pixel: the wave's power; and its product with what is left, in and out of phase."""
    for k in range(len(left)):
        value = factor * complex(wave[0, k], wave[1, k])
        out[0, k] += value.real**2
        out[1, k] += value.real * left[k]
        out[2, k] -= value.imag * left[k]


@_entry
def sum_by_level(levels: Array, y: Array, x: Array, values: Array, sums: Array) -> None:
    """The three rows of `values`, by the whole part of the polynomial `levels`. The ends take what lies beyond."""
    places = np.empty(len(x), np.intp)
    for i in range(len(y)):
        level = _in_row(levels, y[i])
        for j in range(len(x)):
            places[j] = min(max(_quartic(level, x[j]), 0.0), len(sums) - 1.0)
        for j in range(len(x)):
            for row in range(3):
                sums[np.uintp(places[j]), row] += values[row, np.uintp(i * len(x) + j)]


@_entry
def profile_products(
    carrier: Array, places: Array, width: int, taps: Array, weights: Array, left: Array, matrix: Array, match: Array
) -> None:
    """Adds one plane to the normal equations of a profile, in the lower triangle. A knot has two unknowns in turn: the
    real and the imaginary part of its amplitude.
    """
    offsets, factors = (0, 1, width - 1, width, width + 1), (1.0, -taps[0], -taps[1], -taps[2], -taps[3])
    column, last = np.zeros(len(match)), len(match) // 2 - 1
    for k in range(width + 1, len(places)):
        if weights[k] == 0:
            continue
        low, high = len(match), 0
        for j in range(len(offsets)):
            at = np.uintp(k - offsets[j])
            knot = int(places[at])
            if knot < last:
                fraction, part = places[at] - knot, column[2 * knot :]
                real, imag = weights[k] * factors[j] * carrier[0, at], -weights[k] * factors[j] * carrier[1, at]
                part[0] += real - fraction * real
                part[1] += imag - fraction * imag
                part[2] += fraction * real
                part[3] += fraction * imag
                low, high = min(low, 2 * knot), max(high, 2 * knot + 4)
        for a in range(high - 1, low - 1, -1):
            value, column[np.uintp(a)] = column[np.uintp(a)], 0.0
            match[np.uintp(a)] += value * left[k]
            matrix[np.uintp(a), np.uintp(a)] += value * value
            for b in range(low, a):
                matrix[np.uintp(a), np.uintp(b)] += value * column[np.uintp(b)]


@_entry
def filter_lowest(spectrum: Array, along_y: Array, along_x: Array, out: Array) -> None:
    """As many of its lowest frequencies as `out` holds, times a factor along each axis. All are in an FFT's order."""
    channels, height, width = out.shape
    rising = (width + 1) // 2
    for c in range(channels):
        for i in range(height):
            row, factor = spectrum[c, i if 2 * i < height else i - height], along_y[i]
            for first, count, source in ((0, rising, 0), (rising, width - rising, len(row) - width + rising)):
                values, factors, found = row[source:], along_x[first:], out[c, i, first:]
                for j in range(count):
                    found[j] = values[j] * factors[j] * factor


@_entry
def mean_power(values: Array, out: Array) -> float:
    """Over the channels, at each of their complex values, and over those too."""
    total = 0.0
    for c in range(len(values)):
        for k in range(len(out)):
            power = (values[c, k].real ** 2 + values[c, k].imag ** 2) * np.float32(1 / len(values))
            out[k] = out[k] + power if c else power
            total += power
    return total / len(out)


@_entry
def lag_products(early: Array, late: Array, lags: Array, along_x: bool, out: Array) -> None:
    """Of real images (part, channel, y, x), summed over the channels and the other axis: (part, lag, place)."""
    parts, channels, height, width = early.shape
    for part in range(parts):
        for c in range(channels):
            for i in range(height):
                row = early[part, c, i]
                for j in range(len(lags)):
                    if along_x:
                        other, sums = late[part, c, i, lags[j] :], out[part, j]
                        for k in range(len(other)):
                            sums[k] += row[k] * other[k]
                    elif i + lags[j] < height:
                        other, total = late[part, c, i + lags[j]], np.float32(0)
                        for k in range(width):
                            total += row[k] * other[k]
                        out[part, j, i] += total
