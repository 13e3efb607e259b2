"""Compute with polynomials in y and x. Each is an array whose entry [j, k] is the coefficient of ``y**j * x**k``."""

import math

import numpy as np

from frft_dask.common.dtypes import Array

SIZE = 5  # This many coefficients along each axis reach the fourth power.
_EXPONENTS = np.arange(SIZE)
# The coefficient of u**j in (u + t)**k is _BINOMIALS[j, k] * t**_SHIFT_EXPONENTS[j, k].
_BINOMIALS = np.array([[math.comb(k, j) for k in _EXPONENTS] for j in _EXPONENTS])
_SHIFT_EXPONENTS = (_EXPONENTS - _EXPONENTS[:, None]).clip(0)
_DERIVATIVE = np.diag(_EXPONENTS[1:], 1)


def monomial(j: int, k: int) -> Array:
    """Return the polynomial ``y**j * x**k``."""
    polynomial = np.zeros((SIZE, SIZE))
    polynomial[j, k] = 1
    return polynomial


def quadratic(slope: Array, curvature: Array) -> Array:
    """Return the quadratic that is 0 at (0, 0), and has that gradient and that matrix of second derivatives there."""
    polynomial = np.zeros((SIZE, SIZE))
    polynomial[1, 0], polynomial[0, 1] = slope
    polynomial[2, 0] = curvature[0, 0] / 2
    polynomial[1, 1] = curvature[0, 1]
    polynomial[0, 2] = curvature[1, 1] / 2
    return polynomial


def squared(polynomial: Array) -> Array:
    """Return the square of a polynomial, which must be a quadratic."""
    square = np.zeros((SIZE, SIZE))
    for j, k in np.ndindex(3, 3):
        square[j : j + 3, k : k + 3] += polynomial[j, k] * polynomial[:3, :3]
    return square


def powers(t: Array) -> Array:
    """Return a row for each value of `t`, with its powers from 0 to 4."""
    return np.vander(t, SIZE, increasing=True)


def on_grid(polynomial: Array, y: Array, x: Array) -> Array:
    """Return the polynomial's values at the rows `y` and the columns `x`. Any leading axes are a batch."""
    return powers(y) @ polynomial @ powers(x).T


def gradient(polynomial: Array) -> Array:
    """Return the derivatives along y and along x, as a stack of two polynomials."""
    return np.stack([_DERIVATIVE @ polynomial, polynomial @ _DERIVATIVE.T])


def recentre(polynomial: Array, point: Array) -> Array:
    """Return the same function as a polynomial in coordinates that count from `point`."""
    rows, columns = (_BINOMIALS * float(t) ** _SHIFT_EXPONENTS for t in point)
    return rows @ polynomial @ columns.T


def slope_and_curvature(polynomial: Array) -> tuple[Array, Array]:
    """Return the gradient and the matrix of second derivatives at (0, 0). This is the reverse of `quadratic`."""
    slope = np.array([polynomial[1, 0], polynomial[0, 1]])
    curvature = np.array([[2 * polynomial[2, 0], polynomial[1, 1]], [polynomial[1, 1], 2 * polynomial[0, 2]]])
    return slope, curvature
