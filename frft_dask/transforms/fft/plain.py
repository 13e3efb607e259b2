"""Take plain FFTs of images, on the kernels where the work repays them."""

from collections.abc import Sequence
from typing import Any

import scipy.fft

from frft_dask.common.dtypes import Array
from frft_dask.transforms.catalogue import PLANS
from frft_dask.transforms.fft.backend import SCIPY, Route
from frft_dask.transforms.fft.formula import Formula


def fft_in_place(x: Array, axes: Sequence[int], inverse: bool = False) -> Array:
    """Return the unitary FFT from index 0 of complex `x`, which it may overwrite."""
    for axis in axes:
        n = x.shape[axis]
        route = Route.for_batch(n, x.size // n, x.dtype)
        if route.backend == SCIPY or not route.lengths.has(n):
            fft = scipy.fft.ifft if inverse else scipy.fft.fft
            x = fft(x, axis=axis, norm="ortho", overwrite_x=True)
            continue

        def build(n: int = n, route: Route = route) -> Any:
            return route.plan([Formula.input(n, route.dtype, route.lengths).fft(n, inverse) * n**-0.5])

        lines = x.swapaxes(axis, -1)
        PLANS.get(("plain", n, inverse, route), build).apply(lines, lines)
    return x


def quick_length(least: int) -> int:
    """Return the first length from `least` up that both the kernels and SciPy take directly."""
    return scipy.fft.next_fast_len(least, real=True)
