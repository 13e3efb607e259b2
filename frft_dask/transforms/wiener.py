"""Fit the Wiener filter of a fractional domain.

The source is Kutay, Ozaktas, Arikan and Onural, IEEE Trans. Signal Process. 45, 1997.

With X and Y the transforms of clean and noisy examples, the best response is ``sum(X conj(Y)) / sum(|Y|^2)``. Examples
come as ``(*batch, *item)``, and `orders` has a row for each order and a column for each axis of an item. What is summed
over examples may be summed in parts.
"""

import math
from collections.abc import Iterator

import numpy as np

from frft_dask.common.boxes import tiles
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.transforms import apply, many_orders
from frft_dask.transforms.catalogue import Method
from frft_dask.transforms.fft import backend

# The transforms of a few examples at a few orders have at most so many samples, which is 16 MiB.
_SAMPLES_AT_ONCE = 1 << 20
_FEWEST_EXAMPLES_AT_ONCE = 16  # So many fill the kernels' lanes.
# A transform in double precision leaves this much of its largest amplitude in bins that should be empty.
_TRANSFORM_ROUNDING = 1e-12
BYTES_FOR_A_BIN = 2 * 16


def _groups(clean: Array, noisy: Array, orders: Array) -> Iterator[tuple[Array, Array, slice]]:
    """Yield a few clean and noisy examples in double precision, along one axis, and a slice of a few of the orders."""
    item = noisy.shape[-orders.shape[1] :]
    items_at_once = max(1, _SAMPLES_AT_ONCE // math.prod(item))
    examples = min(items_at_once, max(_FEWEST_EXAMPLES_AT_ONCE, items_at_once // len(orders)))
    if not noisy.size:
        return
    for tile in tiles(noisy.shape[: -len(item)], examples):
        clean_group, noisy_group = (array[tile].astype(np.complex128).reshape(-1, *item) for array in (clean, noisy))
        if not (np.isfinite(clean_group).all() and np.isfinite(noisy_group).all()):
            raise InputError("An example holds NaN or infinity. Leave it out.")
        step = items_at_once // examples
        for start in range(0, len(orders), step):
            yield clean_group, noisy_group, slice(start, start + step)


def moments(clean: Array, noisy: Array, orders: Array, method: Method, threads: int = 1) -> Array:
    """Return the sums over the examples, for each order and bin, as two stacked arrays.

    The first is ``sum(X conj(Y))``. The second is ``sum(|Y|^2)``, with ``sum(|X|^2)`` as its imaginary part.
    """
    axes = range(1, 1 + orders.shape[1])
    sums = np.zeros((2, len(orders), *noisy.shape[-len(axes) :]), np.complex128)
    cross, powers = sums
    with backend.for_work(noisy.size * orders.size):
        for clean_group, noisy_group, rows in _groups(clean, noisy, orders):
            x, y = (
                many_orders.sweep(group, orders[rows], axes, method, threads) for group in (clean_group, noisy_group)
            )
            cross[rows] += np.einsum("ke...,ke...->k...", x, y.conj())
            powers[rows].real += np.einsum("ke...,ke...->k...", y, y.conj()).real
            powers[rows].imag += np.einsum("ke...,ke...->k...", x, x.conj()).real
    return sums


def solve_responses(sums: Array, data_rounding: float) -> tuple[Array, Array]:
    """Return each order's response, and the squared error that it leaves within its domain.

    `sums` is from `moments`.
    """
    cross, noisy_power, clean_power = sums[0], sums[1].real, sums[1].imag
    item_axes = tuple(range(1, cross.ndim))
    floor = max(data_rounding, _TRANSFORM_ROUNDING) ** 2 * noisy_power.max(item_axes, keepdims=True)
    responses = np.divide(cross, noisy_power, out=np.zeros_like(cross), where=noisy_power > floor)
    errors = (clean_power - (responses * cross.conj()).real).sum(item_axes)
    energy = clean_power.sum(item_axes)
    # The difference has lost its digits below this, and would choose among perfect orders by chance.
    return responses, np.where(errors > 16 * np.finfo(float).eps * energy, errors, 0.0)


def errors_after_inverting(
    clean: Array, noisy: Array, orders: Array, method: Method, threads: int = 1, *, responses: Array
) -> Array:
    """Return each order's squared error once the filtered examples are transformed back.

    A method that is not unitary needs this, since its error within the domain is not that of the filtered signal.
    """
    axes = range(1, 1 + orders.shape[1])
    errors = np.zeros(len(orders))
    with backend.for_work(noisy.size * orders.size):
        for clean_group, noisy_group, rows in _groups(clean, noisy, orders):
            transforms = many_orders.sweep(noisy_group, orders[rows], axes, method, threads)
            for k, transformed in enumerate(transforms, rows.start):
                residual = (
                    apply.transform(transformed * responses[k], (-orders[k]).tolist(), axes, method, threads)
                    - clean_group
                )
                errors[k] += np.vdot(residual, residual).real
    return errors
