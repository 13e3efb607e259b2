"""Transform by the sum of four DFT powers that turns the eigenvalue ``(-i)^k``, k = 0..3, into ``exp(-i k alpha)``."""

import numpy as np

from frft_dask.transforms.convention import turns
from frft_dask.transforms.fft.formula import Formula


def rotated(x: Formula, order: float) -> Formula:
    """Return the formula of `x` at `order`."""
    powers = np.arange(4)
    weights = turns(np.outer(powers - order, powers) / 4).mean(axis=1)
    # The sum is taken by Horner's rule, with the DFT as the variable.
    total = x.dft(1) * weights[3] + x * weights[2]
    for weight in weights[1::-1]:
        total = total.dft(1) + x * weight
    return total
