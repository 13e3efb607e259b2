"""The derivatives of `shear` and `polyphase` with the order, and their adjoints: all that a gradient needs.

Each factor of a method is written as a Taylor series in the order. Their product is a series of formulas, whose
coefficients share their FFTs, and run on the kernels like any transform.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.common.threads import share
from frft_dask.transforms import series
from frft_dask.transforms.apply import pieces
from frft_dask.transforms.catalogue import PLANS
from frft_dask.transforms.convention import chirp, offsets, reduce_order
from frft_dask.transforms.fft import backend
from frft_dask.transforms.fft.formula import Formula
from frft_dask.transforms.methods import polyphase, shear
from frft_dask.transforms.series import Series


class _Angle:
    """Functions of an angle as series of `count` terms. It moves with the order, or if `sign` is -1, against it."""

    def __init__(self, alpha: float, sign: int, count: int) -> None:
        alpha, slope = sign * alpha, sign * math.pi / 2
        self.sine, self.cosine = series.sine_and_cosine(alpha, slope, count)
        half_sine, half_cosine = series.sine_and_cosine(alpha / 2, slope / 2, count)
        self.half_tangent = series.times(half_sine, series.power(half_cosine, -1))
        self.half_phasor = [complex(*parts) for parts in zip(half_cosine, half_sine, strict=True)]


def _chirp(rate: Series, at: Array, n: int, sign: int = 1) -> Series:
    phase = sign * 1j * np.pi / n * np.square(at, dtype=np.float64)
    return series.exp([each * phase for each in rate], chirp(sign * rate[0], at, n))


def _sheared(x: Formula, order: float, count: int, adjoint: bool) -> Series:
    """The steps of `shear.rotated`. It is unitary, so its adjoint is the transform at the opposite order."""
    sign, (quarters, alpha) = -1 if adjoint else 1, shear.quarters_and_angle(order)
    quarters, angle = sign * quarters, _Angle(alpha, sign, count)
    outer, inner = (_chirp(rate, offsets(x.n), x.n, -1) for rate in (angle.half_tangent, angle.sine))
    factors, reversals = zip(*(x.filter_spectrum(each, abs(quarters) == 2, True) for each in inner), strict=True)
    spectra = [each.fft(len(factors[0])) for each in series.times([x.dft(1) if quarters == 1 else x], outer)]
    filtered = [each.back(reversals[0]) for each in series.times(spectra, list(factors))]
    found = series.times(filtered, series.times(angle.half_phasor, outer))
    return [each.dft(-1) for each in found] if quarters == -1 else found


class _Polyphase:
    """The steps of `polyphase.rotated`, and those of its adjoint: the same in reverse, with conjugate factors."""

    def __init__(self, x: Formula, order: float, count: int, adjoint: bool) -> None:
        self._x, (self._quarters, alpha) = x, polyphase.quarters_and_angle(order)
        sign, n = -1 if adjoint else 1, x.n
        angle, lags = _Angle(alpha, sign, count), np.arange(1.0 - n, n)
        cosecant = series.power(angle.sine, -1)
        under_the_root = [(k == 0) - 1j * each for k, each in enumerate(series.times(angle.cosine, cosecant))]
        scale = [each / (2 * math.sqrt(n)) for each in series.power(under_the_root, 0.5)]
        # For the given samples, and for those between them.
        self._edges = [_chirp(angle.half_tangent, offsets(n) + half, n, -1) for half in (0, 0.5)]
        self._kernels = [
            [x.kernel_spectrum(each) for each in series.times(scale, _chirp(cosecant, lags - sign * half, n))]
            for half in (0, 0.5)
        ]

    def _spectra(self, signal: Formula, edge: Series) -> Series:
        return [each.fft(len(self._kernels[0][0])) for each in series.times([signal], edge)]

    def forward(self) -> Series:
        x, quarters = self._x, self._quarters
        phases = x.dft(quarters) if quarters else x, polyphase.midpoints(x, quarters)
        given, between = (
            series.times(self._spectra(phase, edge), kernel)
            for phase, edge, kernel in zip(phases, self._edges, self._kernels, strict=True)
        )
        return series.times([each.back() for each in series.plus(given, between)], self._edges[0])

    def adjoint(self) -> Series:
        spectra, quarters = self._spectra(self._x, self._edges[0]), self._quarters
        given, between = (
            series.times([each.back() for each in series.times(spectra, kernel)], edge)
            for edge, kernel in zip(self._edges, self._kernels, strict=True)
        )
        advance = polyphase.half_sample_delay(self._x.n, quarters).conj()
        if not quarters:
            return series.plus(given, [each.filtered(advance) for each in between])
        return series.plus([each.dft(-quarters) for each in given], [each.dft(-quarters) * advance for each in between])


def _formulas(x: Formula, method: str, order: float, degrees: Sequence[int], adjoint: bool) -> list[Formula]:
    count = max(degrees) + 1
    # At a whole order `polyphase` is the DFT itself, and so is `shear`.
    if method == "shear" or order.is_integer():
        found = _sheared(x, order, count, adjoint)
    else:
        steps = _Polyphase(x, order, count, adjoint)
        found = steps.adjoint() if adjoint else steps.forward()
    return [found[k] * math.factorial(k) if k > 1 else found[k] for k in degrees]


def derivatives(
    x: Array, orders: Sequence[float], degrees: Sequence[int], axis: int, method: str, adjoint: bool, threads: int
) -> Array:
    """``result[i, j]`` is derivative number ``degrees[j]`` of the transform, or of its adjoint, at ``orders[i]``."""
    n, out = x.shape[axis], np.empty((len(orders), len(degrees), *x.shape), complex_dtype(x.dtype))
    if n == 1 or not out.size:
        for j, degree in enumerate(degrees):
            out[:, j] = 0 if degree else x
        return out
    with backend.for_work(out.size):
        route = backend.Route.of(n, x.size // n, out.dtype)
    src = np.moveaxis(x, axis, -1)
    for order, dst in zip(map(reduce_order, orders), np.moveaxis(out, axis + 2, -1), strict=True):

        def build(order: float = order) -> Any:
            return route.plan(_formulas(Formula.input(n, route.dtype, route.lengths), method, order, degrees, adjoint))

        plan: Any = PLANS.get(("derivatives", method, n, order, tuple(degrees), adjoint, route), build)

        def work(piece: Any, plan: Any = plan, dst: Array = dst) -> None:
            plan.apply_all(src[piece], dst[(slice(None), *piece)])

        share(work, pieces(src, plan.rows, threads), threads)
    return out
