"""Sums over neighbouring pixels, on the last two axes. Slices do these several times as fast as `scipy.ndimage`."""

import numpy as np

from frft_dask.common.dtypes import Array


def binned_sum(x: Array, size: int) -> Array:
    """The sum of each whole square of that size."""
    if size == 1:
        return x
    height, width = (n // size for n in x.shape[-2:])
    rows = x[..., : height * size, :].reshape(*x.shape[:-2], height, size, -1).sum(axis=-2, dtype=x.dtype)
    found = rows[..., : width * size : size].copy()
    for j in range(1, size):
        found += rows[..., j : width * size : size]
    return found


def binned_mean(x: Array, mask: Array | None, size: int) -> tuple[Array, Array | None]:
    """Of the pixels that count, the others being 0. Also which squares count: those in which most pixels do."""
    if size == 1:
        return x, mask
    if mask is None:
        return binned_sum(x, size) * (1 / size**2), None
    number = binned_sum(mask.astype(np.float32), size)
    kept = 2 * number > size**2
    return binned_sum(x, size) * (kept / np.maximum(number, 1)), kept


def sum_around(x: Array, reach: int) -> Array:
    """The sum over the pixels within `reach` on both axes. The image's edges cut it short."""
    for axis in (-2, -1):
        source = x.swapaxes(axis, 0)
        x = x.copy()
        total = x.swapaxes(axis, 0)
        for step in range(1, reach + 1):
            total[step:] += source[:-step]
            total[:-step] += source[step:]
    return x


def mean_around(x: Array, mask: Array | None, reach: int) -> Array:
    """Of the pixels that count, the others being 0."""
    found = sum_around(x, reach)
    if mask is None:
        height, width = (sum_around(np.ones((n, 1), np.float32), reach) for n in x.shape[-2:])
        found *= 1 / height
        found *= 1 / width.T
    else:
        found /= np.maximum(sum_around(mask.astype(np.float32), reach), 1)
    return found


def power(x: Array) -> Array:
    return np.square(x.real) + np.square(x.imag) if x.dtype.kind == "c" else np.square(x)
