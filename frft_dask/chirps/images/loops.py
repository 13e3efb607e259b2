"""Hold the inner loops of the search in images. Each is compiled to machine code when it is first called.

A patch's pixels lie in one row, `width` to each of its own rows, and in double precision. A wave is two such rows, its
real and its imaginary part. A plane of data holds the real part of the wave times that plane's complex factor.

To whiten a pixel is to subtract what four neighbours predict of it, by their `taps`, and to multiply by its weight.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.kernels.compiling import compiled
from frft_dask.kernels.lanes import ALLOCATING, allocating
from frft_dask.kernels.scans import unit_phasor

_STRIP = 2048  # The columns of a fit are made for about this many pixels at a time...
_CHUNK = 256  # ...and multiplied in chunks of this many, which stay in the cache.


def _entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a loop that Python calls. It is compiled for the types of its first call's arguments."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(function, "ring", lambda: arguments, ALLOCATING)(*arguments)

    return call


@allocating
def _quartic(c: tuple[float, ...], t: float) -> float:
    """Return the value at `t` of the polynomial with the five coefficients `c`, of which the constant is first."""
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])))


@allocating
def _x_coefficient(p: Array, k: int, y: float) -> float:
    """Return the coefficient of ``x**k`` that the polynomial `p` has in the row `y`."""
    return _quartic((p[0, k], p[1, k], p[2, k], p[3, k], p[4, k]), y)


@allocating
def _in_row(p: Array, y: float) -> tuple[float, ...]:
    """Return the polynomial in x that `p`, a polynomial in y and x, becomes in the row `y`."""
    return (
        _x_coefficient(p, 0, y),
        _x_coefficient(p, 1, y),
        _x_coefficient(p, 2, y),
        _x_coefficient(p, 3, y),
        _x_coefficient(p, 4, y),
    )


@allocating
def _unpredicted(values: Array, first: int, width: int, taps: Array, weights: Array, out: Array) -> None:
    """Write to `out` the whitened `values`, from the pixel `first` on and for as many pixels as there are `weights`.

    The taps are those of the neighbours to the west, north-east, north and north-west.
    """
    own = values[first - 1 :]
    above = values[first - width - 1 :]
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
    """Add the inner products of the chunk's rows to the lower triangle of `products`.

    The first row stands for a constant, and is filled in here with the `weights`.
    """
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
    """Write the `wave` that has the polynomial `phase`, in cycles, and an envelope with a factor along each axis."""
    for i in range(len(y)):
        cycles = _in_row(phase, y[i])
        real, imag = wave[0, i * len(x) :], wave[1, i * len(x) :]
        height = along_y[i]
        for j in range(len(x)):
            value = unit_phasor(_quartic(cycles, x[j]))
            real[j], imag[j] = value.real * height * along_x[j], value.imag * height * along_x[j]


@_entry
def add_profile(carrier: Array, places: Array, amplitudes: Array, wave: Array) -> None:
    """Add to `wave` the carrier times `amplitudes`, which are interpolated at `places` and are 0 beyond the last."""
    for k in range(len(places)):
        knot = int(places[k])
        if knot < len(amplitudes) - 1:
            amplitude = amplitudes[knot] + (places[k] - knot) * (amplitudes[knot + 1] - amplitudes[knot])
            value = amplitude * complex(carrier[0, k], carrier[1, k])
            wave[0, k] += value.real
            wave[1, k] += value.imag


@_entry
def local_power(planes: Array, width: int, taps: Array, valid: Array, reach: int, out: Array) -> None:
    """Write to `out` the variance of what is not predicted, summed over the valid pixels within `reach` of each."""
    n = len(valid)
    first = width + 1
    squares = np.zeros(n)
    row = np.zeros(width + 2 * reach)  # This holds the sums down the columns, with zeros on either side.
    for plane in range(len(planes)):
        _unpredicted(planes[plane], first, width, taps, valid[first:], squares[first:])
        mean = _dot(squares, valid) / _dot(valid, valid)
        for k in range(n):
            squares[k] = (squares[k] - mean) ** 2 * valid[k]
        for start in range(0, n, width):
            columns = row[reach : reach + width]
            sums = out[plane, start : start + width]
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
    """Add to `products`, for each plane, the weighted inner products from which the taps are fitted.

    The six columns are a constant, a pixel's western neighbour, its other three neighbours, and the pixel itself. The
    western neighbour is subtracted from the last four.
    """
    chunk = np.empty((6, _CHUNK))
    offsets = (width - 1, width, width + 1, 0)
    for plane in range(len(planes)):
        for first in range(width + 1, planes.shape[1], _CHUNK):
            weight = weights[plane, first : first + _CHUNK]
            west = planes[plane, first - 1 :]
            for k in range(len(weight)):
                chunk[1, k] = west[k] * weight[k]
            for row in range(len(offsets)):
                other = planes[plane, first - offsets[row] :]
                for k in range(len(weight)):
                    chunk[row + 2, k] = (other[k] - west[k]) * weight[k]
            _add_products(chunk, weight, products[plane])


@_entry
def fit_products(
    residual: Array,
    wave: Array,
    terms: Array,
    y: Array,
    x: Array,
    backgrounds: Array,
    taps: Array,
    weights: Array,
    out: Array,
) -> None:
    """Add to `out`, for each plane, the inner products of a fit's whitened columns, in the lower triangle.

    The columns are a constant, the `backgrounds`, the real parts of the wave times each of the polynomials `terms`, the
    imaginary parts, and the `residual`.
    """
    width = len(x)
    count = len(terms)
    rows = 1 + _STRIP // len(x)
    # A strip holds one more row, from which its first is predicted.
    strip = np.empty((2 * count, (rows + 1) * width))
    chunk = np.empty((out.shape[1], _CHUNK))
    for top in range(0, len(y) - 1, rows):
        start = top * width
        height = min(rows + 1, len(y) - top)
        for t in range(count):
            for i in range(height):
                term = _in_row(terms[t], y[top + i])
                at = i * width
                real, imag = wave[0, start + at :], wave[1, start + at :]
                to_real, to_imag = strip[t, at:], strip[count + t, at:]
                for j in range(width):
                    value = _quartic(term, x[j])
                    to_real[j], to_imag[j] = value * real[j], value * imag[j]
        for first in range(width + 1, height * width, _CHUNK):
            for plane in range(len(residual)):
                weight = weights[plane, start + first : start + min(first + _CHUNK, height * width)]
                for b in range(len(backgrounds)):
                    _unpredicted(backgrounds[b], start + first, width, taps, weight, chunk[1 + b])
                for t in range(2 * count):
                    _unpredicted(strip[t], first, width, taps, weight, chunk[1 + len(backgrounds) + t])
                _unpredicted(residual[plane], start + first, width, taps, weight, chunk[len(chunk) - 1])
                _add_products(chunk, weight, out[plane])


@_entry
def less_the_wave(planes: Array, factors: Array, wave: Array, out: Array) -> None:
    """Write to `out` each plane less the real part of its factor times the wave."""
    for plane in range(len(planes)):
        factor = factors[plane]
        for k in range(planes.shape[1]):
            out[plane, k] = planes[plane, k] - factor.real * wave[0, k] + factor.imag * wave[1, k]


@_entry
def whiten(values: Array, width: int, taps: Array, weights: Array, out: Array) -> None:
    """Write to `out` each row of `values`, whitened by one plane's `weights`, less the constant that fits it best."""
    first = width + 1
    total = max(_dot(weights, weights), 1e-300)
    for row in range(len(values)):
        whitened = out[row]
        for k in range(first):
            whitened[k] = 0
        _unpredicted(values[row], first, width, taps, weights[first:], whitened[first:])
        mean = _dot(whitened, weights) / total
        for k in range(len(whitened)):
            whitened[k] -= mean * weights[k]


@_entry
def add_matches(wave: Array, factor: complex, residual: Array, out: Array) -> None:
    """Add one plane's matches at each pixel to the three rows of `out`.

    They are the power of the wave times `factor`, and its product with the `residual`, in phase and out of phase.
    """
    for k in range(len(residual)):
        value = factor * complex(wave[0, k], wave[1, k])
        out[0, k] += value.real**2
        out[1, k] += value.real * residual[k]
        out[2, k] -= value.imag * residual[k]


@_entry
def sum_by_level(levels: Array, y: Array, x: Array, values: Array, sums: Array) -> None:
    """Add each pixel's three `values` to the row of `sums` that the integer part of the polynomial `levels` names.

    The first and the last row take what lies beyond them.
    """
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
    carrier: Array,
    places: Array,
    width: int,
    taps: Array,
    weights: Array,
    residual: Array,
    matrix: Array,
    right_side: Array,
) -> None:
    """Add one plane to the normal equations of a profile: to the lower triangle of `matrix`, and to `right_side`.

    A knot has two unknowns in turn: the real and the imaginary part of its amplitude. `residual` is whitened already.
    """
    offsets = (0, 1, width - 1, width, width + 1)
    factors = (1.0, -taps[0], -taps[1], -taps[2], -taps[3])
    # This is what each unknown adds to one whitened pixel. It is 0 outside the range from `low` to `high`.
    column = np.zeros(len(right_side))
    last_knot = len(right_side) // 2 - 1
    for k in range(width + 1, len(places)):
        if weights[k] == 0:
            continue
        low, high = len(right_side), 0
        for j in range(len(offsets)):
            at = np.uintp(k - offsets[j])
            knot = int(places[at])
            if knot < last_knot:
                fraction = places[at] - knot
                part = column[2 * knot :]
                real = weights[k] * factors[j] * carrier[0, at]
                imag = -weights[k] * factors[j] * carrier[1, at]
                part[0] += real - fraction * real
                part[1] += imag - fraction * imag
                part[2] += fraction * real
                part[3] += fraction * imag
                low, high = min(low, 2 * knot), max(high, 2 * knot + 4)
        for a in range(high - 1, low - 1, -1):
            value = column[np.uintp(a)]
            column[np.uintp(a)] = 0.0
            right_side[np.uintp(a)] += value * residual[k]
            matrix[np.uintp(a), np.uintp(a)] += value * value
            for b in range(low, a):
                matrix[np.uintp(a), np.uintp(b)] += value * column[np.uintp(b)]


@_entry
def filter_lowest(spectrum: Array, along_y: Array, along_x: Array, out: Array) -> None:
    """Fill `out` with the lowest frequencies of `spectrum`, times a factor along each axis. All are in FFT order."""
    channels, height, width = out.shape
    nonnegative = (width + 1) // 2
    for c in range(channels):
        for i in range(height):
            row = spectrum[c, i if 2 * i < height else i - height]
            factor = along_y[i]
            # The frequencies from 0 up come from the start of the row, and the negative ones from its end.
            for first, count, source in (
                (0, nonnegative, 0),
                (nonnegative, width - nonnegative, len(row) - width + nonnegative),
            ):
                values = row[source:]
                factors = along_x[first:]
                filtered = out[c, i, first:]
                for j in range(count):
                    filtered[j] = values[j] * factors[j] * factor


@_entry
def mean_power(values: Array, out: Array) -> float:
    """Write to `out` the power of complex `values` (channel, pixel), averaged over the channels. Return its mean."""
    total = 0.0
    for c in range(len(values)):
        for k in range(len(out)):
            power = (values[c, k].real ** 2 + values[c, k].imag ** 2) * np.float32(1 / len(values))
            out[k] = power if c == 0 else out[k] + power
            total += power
    return total / len(out)


@_entry
def lag_products(early: Array, late: Array, lags: Array, along_x: bool, out: Array) -> None:
    """Add to `out` the products of `early` with `late` at each lag, along x or else along y.

    Both are real, with the axes (part, channel, y, x). The products are summed over the channels and the other axis, so
    `out` has the axes (part, lag, place).
    """
    parts, channels, height, width = early.shape
    for part in range(parts):
        for c in range(channels):
            for i in range(height):
                row = early[part, c, i]
                for j in range(len(lags)):
                    if along_x:
                        other = late[part, c, i, lags[j] :]
                        sums = out[part, j]
                        for k in range(len(other)):
                            sums[k] += row[k] * other[k]
                    elif i + lags[j] < height:
                        other = late[part, c, i + lags[j]]
                        total = np.float32(0)
                        for k in range(width):
                            total += row[k] * other[k]
                        out[part, j, i] += total
