"""The linear canonical transform, as quarter turns and three shears. Each factor is unitary."""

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
    a: float
    b: float
    c: float
    d: float

    @classmethod
    def checked(cls, matrix: Any) -> "RayMatrix":
        try:
            values = np.asarray(matrix)
        except ValueError:
            values = np.asarray(None)
        if values.shape != (2, 2) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InputError(f"matrix is {matrix!r}. Give four finite real numbers, as [[A, B], [C, D]].")
        a, b, c, d = map(float, values.flat)
        if abs((determinant := a * d - b * c) - 1) > _TYPED_PRECISION:
            raise InputError(f"The matrix has A D - B C = {determinant:.6g}. Give one for which that is 1.")
        return cls(*(each / math.sqrt(determinant) * (abs(each) > _ROUNDING) for each in (a, b, c, d)))

    def inverse(self) -> "RayMatrix":
        return RayMatrix(self.d, -self.b, -self.c, self.a)

    def first_rate(self) -> float:
        """Of the chirp that comes before the convolution. It alone can make a signal that fits overflow the band."""
        if self.b == 0:
            return 0.0 if abs(self.a - 1) < _ROUNDING else math.inf
        return (self.a - 1) / self.b


def _after_quarters(matrix: RayMatrix) -> tuple[int, RayMatrix]:
    """The number of quarter turns to take first, and what is then left to do."""
    a, b, c, d = matrix
    choices = {0: matrix, 1: RayMatrix(b, -a, d, -c), 2: RayMatrix(-a, -b, -c, -d), -1: RayMatrix(-b, a, -d, c)}
    return min(choices.items(), key=lambda each: round(abs(each[1].first_rate()), 9))


def _formula(x: Formula, matrix: RayMatrix) -> Formula:
    """Of a matrix and its inverse, one takes the other's steps in reverse, so they undo each other exactly."""
    backward = (matrix.b, -matrix.c, abs(matrix.a) - 1) < (0, 0, 0)
    matrix, sign = (matrix.inverse(), -1) if backward else (matrix, 1)
    quarters, rest = _after_quarters(matrix)
    rates = (rest.first_rate(), -rest.b, rest.c - rest.d * rest.first_rate())
    first, inner, last = [chirp(sign * rate, offsets(x.n), x.n) for rate in rates][::sign]
    # The transform takes exp(-pi x^2) to 1 / sqrt(A + i B) at the origin, and a DFT leaves that function alone.
    angle = math.atan2(rest.b, rest.a) - (math.atan2(matrix.b, matrix.a) if matrix.b else 0)
    y = x.dft(quarters) if quarters % 2 and not backward else x
    y = (y * first).filtered(inner, mirrored=quarters == 2) * (last * np.exp(0.5j * sign * angle))
    return y.dft(-quarters) if quarters % 2 and backward else y


def transform(x: Array, matrix: RayMatrix, axes: Sequence[int], threads: int = 1) -> Array:
    out = np.empty(x.shape, complex_dtype(x.dtype))
    for axis in axes if x.size else ():
        n = x.shape[axis]
        route = Route.of(n, x.size // n, out.dtype)

        def build(n: int = n, route: Route = route) -> Any:
            return route.plan([_formula(Formula.input(n, route.dtype, route.lengths), matrix)])

        apply.along(PLANS.get((matrix, n, route), build), x, out, axis, threads)
        x = out
    return out
