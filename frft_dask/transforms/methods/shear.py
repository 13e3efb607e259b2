"""A rotation as three shears (Garcia, Mas and Dorsch, 1996). Each factor is unitary."""

import math

import numpy as np

from frft_dask.transforms.convention import chirp, offsets
from frft_dask.transforms.fft.chain import Chain, ChainBuilder
from frft_dask.transforms.fft.layout import Tuning


def plan(n: int, order: float, tuning: Tuning) -> Chain:
    """`order` lies in (-2, 2). A negative one is the adjoint of the positive, so it inverts exactly."""
    quarters = math.ceil(abs(order) - 0.5)
    alpha = (abs(order) - quarters) * math.pi / 2
    outer = chirp(-math.tan(alpha / 2), offsets(n), n)
    chain = ChainBuilder(n)
    if quarters == 1:
        chain.dft(1)
    chain.multiply(outer)
    chain.filter(chirp(-math.sin(alpha), offsets(n), n), mirrored=quarters == 2)
    chain.multiply(outer * np.exp(0.5j * alpha))
    return chain.build(tuning, adjoint=order < 0)
