"""What lies behind an image's chirps, described by its power spectrum."""

from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.ndimage

from frft_dask.chirps.waves import rounding_floor
from frft_dask.dtypes import Array

_SMOOTHING = 11


def border(n: int) -> Array:
    """Fades an axis's ends, so that the step between opposite edges does not spread over the spectrum."""
    from_edge = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / max(1, n / 32), 1)) ** 2


@lru_cache(maxsize=2)
def _rings(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The ring, about a third of an octave wide, in which each frequency lies, and each ring's size."""
    fy, fx = (scipy.fft.fftfreq(n).astype(np.float32) for n in shape)
    ring = (3 * np.log2(np.maximum(np.hypot(fy[:, None], fx) * min(shape) / 2, 1))).astype(np.uint8)
    return ring, np.maximum(np.bincount(ring.ravel()), 1)


def spectrum(image: Array) -> Array:
    """The unitary spectrum of an image with its border faded."""
    rows, columns = (border(n).astype(image.real.dtype) for n in image.shape)
    return scipy.fft.fft2(image * rows[:, None] * columns, norm="ortho")


def weights(transformed: Array) -> Array:
    """One over the smoothed power at each frequency: the weights that make the backdrop white."""
    power = np.square(np.abs(transformed), dtype=np.float64)
    power += rounding_floor(transformed) + 1e-10 * power.mean()
    ring, sizes = _rings(power.shape)
    # Photographs fall too steeply with frequency for a box filter, so their fall is taken out first.
    fall = (np.bincount(ring.ravel(), power.ravel()) / sizes)[ring]
    smooth = scipy.ndimage.uniform_filter(power / fall, _SMOOTHING, mode="wrap")
    inverse = 1 / (fall * np.maximum(smooth, 1e-3))
    # The mean brightness, and its leak through the border, carry no weight.
    inverse[np.ix_([-1, 0, 1], [-1, 0, 1])] = 0
    return inverse
