"""Polynomials in y and x. Entry [j, k] of one is the coefficient of ``y**j * x**k``."""

import math

import numpy as np

from frft_dask.common.dtypes import Array

SIZE = 5  # Up to the fourth power.
_EXPONENTS = np.arange(SIZE)
_BINOMIALS = np.array([[math.comb(k, j) for k in _EXPONENTS] for j in _EXPONENTS])
_LEFT_OVER = (_EXPONENTS - _EXPONENTS[:, None]).clip(0)
_DERIVATIVE = np.diag(_EXPONENTS[1:], 1)


def monomial(j: int, k: int) -> Array:
    found = np.zeros((SIZE, SIZE))
    found[j, k] = 1
    return found


def quadratic(slope: Array, curvature: Array) -> Array:
    """The one with that gradient and that matrix of second derivatives at (0, 0)."""
    found = np.zeros((SIZE, SIZE))
    found[1, 0], found[0, 1] = slope
    found[2, 0], found[1, 1], found[0, 2] = curvature[0, 0] / 2, curvature[0, 1], curvature[1, 1] / 2
    return found


def squared(polynomial: Array) -> Array:
    """Of a quadratic."""
    found = np.zeros((SIZE, SIZE))
    for j, k in np.ndindex(3, 3):
        found[j : j + 3, k : k + 3] += polynomial[j, k] * polynomial[:3, :3]
    return found


def powers(t: Array) -> Array:
    return np.vander(t, SIZE, increasing=True)


def on_grid(polynomial: Array, y: Array, x: Array) -> Array:
    return powers(y) @ polynomial @ powers(x).T


def gradient(polynomial: Array) -> Array:
    return np.stack([_DERIVATIVE @ polynomial, polynomial @ _DERIVATIVE.T])


def recentre(polynomial: Array, point: Array) -> Array:
    """The same function, in coordinates from `point`."""
    rows, columns = (_BINOMIALS * float(t) ** _LEFT_OVER for t in point)
    return rows @ polynomial @ columns.T


def slope_and_curvature(polynomial: Array) -> tuple[Array, Array]:
    """The reverse of `quadratic`."""
    p = polynomial
    return np.array([p[1, 0], p[0, 1]]), np.array([[2 * p[2, 0], p[1, 1]], [p[1, 1], 2 * p[0, 2]]])
