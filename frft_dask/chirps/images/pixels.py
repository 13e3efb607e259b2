"""Sum over neighbouring pixels, on the last two axes. Slices do this several times as fast as `scipy.ndimage`.

A mask is True at the pixels that count, or None if all do. The image must be 0 at the other pixels.
"""

import numpy as np

from frft_dask.common.dtypes import Array


def binned_sum(x: Array, size: int) -> Array:
    """Return the sum of each complete square of `size` by `size` pixels."""
    if size == 1:
        return x
    height, width = (n // size for n in x.shape[-2:])
    rows = x[..., : height * size, :].reshape(*x.shape[:-2], height, size, -1).sum(axis=-2, dtype=x.dtype)
    sums = rows[..., : width * size : size].copy()
    for j in range(1, size):
        sums += rows[..., j : width * size : size]
    return sums


def binned_mean(x: Array, mask: Array | None, size: int) -> tuple[Array, Array | None]:
    """Return the mean of the pixels that count in each square of `size` by `size`, and the mask of the squares.

    A square counts if most of its pixels do. The other squares are 0.
    """
    if size == 1:
        return x, mask
    if mask is None:
        return binned_sum(x, size) * (1 / size**2), None
    counts = binned_sum(mask.astype(np.float32), size)
    binned_mask = 2 * counts > size**2
    scale = np.where(binned_mask, 1 / np.maximum(counts, 1), 0)
    return binned_sum(x, size) * scale, binned_mask


def sum_around(x: Array, reach: int) -> Array:
    """Return the sum over the pixels within `reach` of each pixel, on both axes. The image's edges cut it short."""
    for axis in (-2, -1):
        source = x.swapaxes(axis, 0)
        x = x.copy()
        total = x.swapaxes(axis, 0)
        for step in range(1, reach + 1):
            total[step:] += source[:-step]
            total[:-step] += source[step:]
    return x


def mean_around(x: Array, mask: Array | None, reach: int) -> Array:
    """Return the mean of the pixels that count within `reach` of each pixel, on both axes."""
    means = sum_around(x, reach)
    if mask is None:
        height, width = (sum_around(np.ones((n, 1), np.float32), reach) for n in x.shape[-2:])
        means *= 1 / height
        means *= 1 / width.T
    else:
        means /= np.maximum(sum_around(mask.astype(np.float32), reach), 1)
    return means


def power(x: Array) -> Array:
    """Return the squared magnitude of each value, real or complex."""
    if x.dtype.kind == "c":
        return np.square(x.real) + np.square(x.imag)
    return np.square(x)
