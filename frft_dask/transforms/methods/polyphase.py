"""Method II of Ozaktas, Arikan, Kutay and Bozdagi (1996).

The paper interpolates by two, multiplies by a chirp, convolves, multiplies again, and decimates. Here the given and
the interpolated samples are convolved apart, so that only the samples which survive the decimation are computed.
"""

import math
from collections.abc import Callable

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.transforms.convention import chirp, offsets, turns
from frft_dask.transforms.fft.formula import Formula


def half_sample_delay(n: int, quarters: int) -> Array:
    """The phase ramp behind `midpoints`: on the signal before an odd number of turns, else on its spectrum."""
    delay = turns(offsets(n) / (2 * n))
    if n % 2 == 0 and quarters % 2 == 0:
        delay[0] = 0  # The Nyquist bin, shared between its two signs, vanishes at the midpoints.
    return delay.conj() if quarters > 0 else delay


def midpoints(x: Formula, quarters: int) -> Formula:
    """The signal after `quarters` (-1 to 2) whole turns, half a sample on from each sample."""
    delay = half_sample_delay(x.n, quarters)
    # A shift after the DFT is a phase ramp before it, which saves two FFTs.
    return (x * delay).dft(quarters) if quarters % 2 else x.filtered(delay, mirrored=quarters == 2)


def _samples(x: Formula, quarters: int) -> Formula:
    if quarters == 2:
        return x.shared("mirrored", lambda: x.filtered(np.ones(x.n), mirrored=True))
    return x.dft(quarters) if quarters else x


def densely(x: Formula, quarters: int, alpha: float, kernel: Callable[[Array], Array]) -> Formula:
    """After whole turns, the rotation by `alpha`. `kernel` takes lags, in samples, and gives the convolution's taps."""
    n = x.n
    given, between = _samples(x, quarters), x.shared(("midpoints", quarters), lambda: midpoints(x, quarters))
    edge, edge_between = (chirp(-math.tan(alpha / 2), offsets(n) + half, n) for half in (0, 0.5))
    lags = np.arange(1.0 - n, n)
    spectrum = (given * edge).convolving(kernel(lags)) + (between * edge_between).convolving(kernel(lags - 0.5))
    return spectrum.back() * edge


def quarters_and_angle(order: float) -> tuple[int, float]:
    """The kernel can be sampled only for an angle of 0.5 to 1.5 quarter turns, either way."""
    sign = 1 if order > 0 else -1
    quarters = -sign if abs(order) < 0.5 else sign if abs(order) > 1.5 else 0
    return quarters, (order - quarters) * math.pi / 2


def rotated(x: Formula, order: float) -> Formula:
    quarters, alpha = quarters_and_angle(order)
    # The integral's constant, and its step of half a sample.
    scale = np.sqrt(1 - 1j / math.tan(alpha)) / (2 * math.sqrt(x.n))
    return densely(x, quarters, alpha, lambda lags: scale * chirp(1 / math.sin(alpha), lags, x.n))
