"""Compute the linear canonical transform, as quarter turns and three shears. Each factor is unitary."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.errors import InputError
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import PLANS
from frft_dask.transforms.convention import chirp, offsets
from frft_dask.transforms.fft.backend import Route
from frft_dask.transforms.fft.formula import Formula

_ROUNDING = 1e-12  # Entries under this are what is left of a zero.
_TYPED_PRECISION = 1e-4  # A determinant this near 1 comes from entries that were typed with five digits or so.


class RayMatrix(NamedTuple):
    """A ray matrix [[a, b], [c, d]], whose determinant is 1, defines a linear canonical transform."""

    a: float
    b: float
    c: float
    d: float

    @classmethod
    def checked(cls, matrix: Any) -> "RayMatrix":
        """Return the user's matrix with its determinant scaled to 1, or raise `InputError` if it is no ray matrix."""
        try:
            values = np.asarray(matrix)
        except ValueError:
            values = np.asarray(None)
        if values.shape != (2, 2) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InputError(f"matrix is {matrix!r}. Give four finite real numbers, as [[A, B], [C, D]].")
        a, b, c, d = map(float, values.flat)
        determinant = a * d - b * c
        if abs(determinant - 1) > _TYPED_PRECISION:
            raise InputError(f"The matrix has A D - B C = {determinant:.6g}. Give one for which that is 1.")
        root = math.sqrt(determinant)
        return cls(*(entry / root if abs(entry) > _ROUNDING else math.copysign(0, entry) for entry in (a, b, c, d)))

    def inverse(self) -> "RayMatrix":
        """Return the matrix of the inverse transform."""
        return RayMatrix(self.d, -self.b, -self.c, self.a)

    def first_rate(self) -> float:
        """Return the rate of the chirp that comes before the convolution.

        That chirp alone can make a signal that fits overflow the band.
        """
        if self.b == 0:
            return 0.0 if abs(self.a - 1) < _ROUNDING else math.inf
        return (self.a - 1) / self.b


def _after_quarters(matrix: RayMatrix) -> tuple[int, RayMatrix]:
    """Return the number of quarter turns to take first, and the matrix that is then left to apply."""
    a, b, c, d = matrix
    choices = {0: matrix, 1: RayMatrix(b, -a, d, -c), 2: RayMatrix(-a, -b, -c, -d), -1: RayMatrix(-b, a, -d, c)}
    quarters = min(choices, key=lambda count: round(abs(choices[count].first_rate()), 9))
    return quarters, choices[quarters]


def _formula(x: Formula, matrix: RayMatrix) -> Formula:
    """Return the formula of the transform of `x`.

    Of a matrix and its inverse, one takes the other's steps in reverse, so they undo each other exactly.
    """
    backward = (matrix.b, -matrix.c, abs(matrix.a) - 1) < (0, 0, 0)
    sign = -1 if backward else 1
    if backward:
        matrix = matrix.inverse()
    quarters, rest = _after_quarters(matrix)
    rates = (rest.first_rate(), -rest.b, rest.c - rest.d * rest.first_rate())
    first, inner, last = (chirp(sign * rate, offsets(x.n), x.n) for rate in rates)
    if backward:
        first, last = last, first
    # The transform takes exp(-pi x^2) to 1 / sqrt(A + i B) at the origin, and a DFT leaves that function alone.
    angle = math.atan2(rest.b, rest.a) - (math.atan2(matrix.b, matrix.a) if matrix.b else 0)
    y = x.dft(quarters) if quarters % 2 and not backward else x
    y = (y * first).filtered(inner, mirrored=quarters == 2) * (last * np.exp(0.5j * sign * angle))
    return y.dft(-quarters) if quarters % 2 and backward else y


def transform(x: Array, matrix: RayMatrix, axes: Sequence[int], threads: int = 1) -> Array:
    """Return the linear canonical transform of `x` by `matrix`, along each of `axes`."""
    out = np.empty(x.shape, complex_dtype(x.dtype))
    if not x.size:
        return out
    for axis in axes:
        n = x.shape[axis]
        route = Route.for_batch(n, x.size // n, out.dtype)

        def build(n: int = n, route: Route = route) -> Any:
            return route.plan([_formula(Formula.input(n, route.dtype, route.lengths), matrix)])

        apply.along(PLANS.get((matrix, n, route), build), x, out, axis, threads)
        x = out
    return out
