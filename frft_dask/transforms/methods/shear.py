"""Rotate the time-frequency plane by three shears (Garcia, Mas and Dorsch, 1996). Each factor is unitary."""

import math

import numpy as np

from frft_dask.transforms.convention import chirp, offsets
from frft_dask.transforms.fft.formula import Formula


def quarters_and_angle(order: float) -> tuple[int, float]:
    """Split `order` into whole quarter turns and the rest in radians, which is at most half of one."""
    quarters = int(math.copysign(math.ceil(abs(order) - 0.5), order))
    return quarters, (order - quarters) * math.pi / 2


def rotated(x: Formula, order: float) -> Formula:
    """Return the formula of `x` at an `order` within (-2, 2).

    A negative order takes the steps of the positive one in reverse, so it inverts exactly.
    """
    quarters, alpha = quarters_and_angle(order)
    outer, inner = (chirp(-rate, offsets(x.n), x.n) for rate in (math.tan(alpha / 2), math.sin(alpha)))
    y = x.dft(1) if quarters == 1 else x
    y = (y * outer).filtered(inner, mirrored=abs(quarters) == 2, is_even=True) * (outer * np.exp(0.5j * alpha))
    return y.dft(-1) if quarters == -1 else y
