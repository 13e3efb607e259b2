"""Transform by Method II of Ozaktas, Arikan, Kutay and Bozdagi (1996).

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
    """Return the phase ramp of `midpoints`.

    It multiplies the signal before an odd number of turns, or else its spectrum.
    """
    delay = turns(offsets(n) / (2 * n))
    if n % 2 == 0 and quarters % 2 == 0:
        delay[0] = 0  # The Nyquist bin, shared between its two signs, vanishes at the midpoints.
    return delay.conj() if quarters > 0 else delay


def midpoints(x: Formula, quarters: int) -> Formula:
    """Return the signal after `quarters` (-1 to 2) whole turns, half a sample on from each sample."""
    delay = half_sample_delay(x.n, quarters)
    # A shift after the DFT is a phase ramp before it, which saves two FFTs.
    return (x * delay).dft(quarters) if quarters % 2 else x.filtered(delay, mirrored=quarters == 2)


def _samples(x: Formula, quarters: int) -> Formula:
    """Return the signal after `quarters` (-1 to 2) whole turns, at its own samples."""
    if quarters == 2:
        return x.shared("mirrored", lambda: x.filtered(np.ones(x.n), mirrored=True))
    return x.dft(quarters) if quarters else x


def rotate_by_convolution(x: Formula, quarters: int, alpha: float, kernel: Callable[[Array], Array]) -> Formula:
    """Rotate by whole quarter turns, and then by `alpha`, convolving the samples and their midpoints with a kernel.

    `kernel` takes lags, in samples, and gives the convolution's taps.
    """
    n = x.n
    samples = _samples(x, quarters)
    between = x.shared(("midpoints", quarters), lambda: midpoints(x, quarters))
    edge, edge_between = (chirp(-math.tan(alpha / 2), offsets(n) + half, n) for half in (0, 0.5))
    lags = np.arange(1.0 - n, n)
    spectrum = (samples * edge).convolution_spectrum(kernel(lags)) + (between * edge_between).convolution_spectrum(
        kernel(lags - 0.5)
    )
    return spectrum.to_signal() * edge


def quarters_and_angle(order: float) -> tuple[int, float]:
    """Split `order` into whole quarter turns and an angle in radians.

    The kernel can be sampled only for an angle of 0.5 to 1.5 quarter turns, either way.
    """
    sign = 1 if order > 0 else -1
    if abs(order) < 0.5:
        quarters = -sign
    elif abs(order) > 1.5:
        quarters = sign
    else:
        quarters = 0
    return quarters, (order - quarters) * math.pi / 2


def rotated(x: Formula, order: float) -> Formula:
    """Return the formula of `x` at a fractional `order` within (-2, 2)."""
    quarters, alpha = quarters_and_angle(order)
    # The scale holds the integral's constant, and its step of half a sample.
    scale = np.sqrt(1 - 1j / math.tan(alpha)) / (2 * math.sqrt(x.n))
    return rotate_by_convolution(x, quarters, alpha, lambda lags: scale * chirp(1 / math.sin(alpha), lags, x.n))
