"""Differentiate `shear` and `polyphase`, and their adjoints, with respect to the order, as a gradient needs.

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
    """This holds functions of an angle as series of `count` terms.

    The angle moves with the order, or if `sign` is -1, against it.
    """

    def __init__(self, alpha: float, sign: int, count: int) -> None:
        alpha, slope = sign * alpha, sign * math.pi / 2
        self.sine, self.cosine = series.sine_and_cosine(alpha, slope, count)
        half_sine, half_cosine = series.sine_and_cosine(alpha / 2, slope / 2, count)
        self.half_tangent = series.times(half_sine, series.power(half_cosine, -1))
        self.half_phasor = [complex(*parts) for parts in zip(half_cosine, half_sine, strict=True)]


def _chirp(rate: Series, at: Array, n: int, sign: int = 1) -> Series:
    """Return the series of a chirp whose rate is itself a series."""
    phase = sign * 1j * np.pi / n * np.square(at, dtype=np.float64)
    return series.exp([term * phase for term in rate], chirp(sign * rate[0], at, n))


def _sheared(x: Formula, order: float, count: int, adjoint: bool) -> Series:
    """Return the series of `shear.rotated`. That is unitary, so its adjoint is the transform at the opposite order."""
    sign = -1 if adjoint else 1
    quarters, alpha = shear.quarters_and_angle(order)
    quarters *= sign
    angle = _Angle(alpha, sign, count)
    outer, inner = (_chirp(rate, offsets(x.n), x.n, -1) for rate in (angle.half_tangent, angle.sine))
    filters = (x.filter_spectrum(term, mirrored=abs(quarters) == 2, is_even=True) for term in inner)
    factors, reversals = zip(*filters, strict=True)
    signal = x.dft(1) if quarters == 1 else x
    spectra = [term.fft(len(factors[0])) for term in series.times([signal], outer)]
    filtered = [term.to_signal(reversals[0]) for term in series.times(spectra, list(factors))]
    result = series.times(filtered, series.times(angle.half_phasor, outer))
    return [term.dft(-1) for term in result] if quarters == -1 else result


class _Polyphase:
    """This gives the series of `polyphase.rotated`, and that of its adjoint.

    The adjoint takes the same steps in reverse, with conjugate factors.
    """

    def __init__(self, x: Formula, order: float, count: int, adjoint: bool) -> None:
        self._x = x
        self._quarters, alpha = polyphase.quarters_and_angle(order)
        sign = -1 if adjoint else 1
        n = x.n
        angle = _Angle(alpha, sign, count)
        lags = np.arange(1.0 - n, n)
        cosecant = series.power(angle.sine, -1)
        cotangent = series.times(angle.cosine, cosecant)
        under_the_root = [(1 if k == 0 else 0) - 1j * term for k, term in enumerate(cotangent)]  # 1 - i cot(alpha)
        scale = [term / (2 * math.sqrt(n)) for term in series.power(under_the_root, 0.5)]
        # Each list has one series for the given samples, and one for those between them.
        self._edges = [_chirp(angle.half_tangent, offsets(n) + half, n, -1) for half in (0, 0.5)]

        def kernel_spectra(half: float) -> Series:
            return [x.kernel_spectrum(term) for term in series.times(scale, _chirp(cosecant, lags - sign * half, n))]

        self._kernels = [kernel_spectra(0), kernel_spectra(0.5)]

    def _spectra(self, signal: Formula, edge: Series) -> Series:
        return [term.fft(len(self._kernels[0][0])) for term in series.times([signal], edge)]

    def forward(self) -> Series:
        x, quarters = self._x, self._quarters
        phases = (x.dft(quarters) if quarters else x, polyphase.midpoints(x, quarters))
        samples, between = (
            series.times(self._spectra(phase, edge), kernel)
            for phase, edge, kernel in zip(phases, self._edges, self._kernels, strict=True)
        )
        return series.times([term.to_signal() for term in series.plus(samples, between)], self._edges[0])

    def adjoint(self) -> Series:
        quarters = self._quarters
        spectra = self._spectra(self._x, self._edges[0])
        samples, between = (
            series.times([term.to_signal() for term in series.times(spectra, kernel)], edge)
            for edge, kernel in zip(self._edges, self._kernels, strict=True)
        )
        advance = polyphase.half_sample_delay(self._x.n, quarters).conj()
        if not quarters:
            return series.plus(samples, [term.filtered(advance) for term in between])
        return series.plus(
            [term.dft(-quarters) for term in samples], [term.dft(-quarters) * advance for term in between]
        )


def _formulas(x: Formula, method: str, order: float, degrees: Sequence[int], adjoint: bool) -> list[Formula]:
    """Return the formula of the derivative of each of `degrees`."""
    count = max(degrees) + 1
    # At a whole order `polyphase` is the DFT itself, and so is `shear`.
    if method == "shear" or order.is_integer():
        taylor = _sheared(x, order, count, adjoint)
    else:
        steps = _Polyphase(x, order, count, adjoint)
        taylor = steps.adjoint() if adjoint else steps.forward()
    return [taylor[k] * math.factorial(k) if k > 1 else taylor[k] for k in degrees]


def derivatives(
    x: Array, orders: Sequence[float], degrees: Sequence[int], axis: int, method: str, adjoint: bool, threads: int
) -> Array:
    """Return derivatives of the transform of `x`, or of its adjoint, with respect to the order.

    ``result[i, j]`` is derivative number ``degrees[j]`` at ``orders[i]``.
    """
    n = x.shape[axis]
    out = np.empty((len(orders), len(degrees), *x.shape), complex_dtype(x.dtype))
    if n == 1 or not out.size:
        for j, degree in enumerate(degrees):
            out[:, j] = 0 if degree else x
        return out
    with backend.for_work(out.size):
        route = backend.Route.for_batch(n, x.size // n, out.dtype)
    src = np.moveaxis(x, axis, -1)
    for order, dst in zip(map(reduce_order, orders), np.moveaxis(out, axis + 2, -1), strict=True):

        def build(order: float = order) -> Any:
            return route.plan(_formulas(Formula.input(n, route.dtype, route.lengths), method, order, degrees, adjoint))

        plan: Any = PLANS.get(("derivatives", method, n, order, tuple(degrees), adjoint, route), build)

        def work(piece: Any, plan: Any = plan, dst: Array = dst) -> None:
            plan.apply_all(src[piece], dst[(slice(None), *piece)])

        share(work, pieces(src, plan.rows, threads), threads)
    return out
