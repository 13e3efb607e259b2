"""The Wiener filter of a fractional domain (Kutay, Ozaktas, Arikan and Onural, IEEE Trans. Signal Process. 45, 1997).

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
_FEWEST_EXAMPLES_AT_ONCE = 16  # To fill the kernels' lanes.
# A transform in double precision leaves this much of its largest amplitude in bins that should be empty.
_TRANSFORM_ROUNDING = 1e-12
BYTES_FOR_A_BIN = 2 * 16


def _groups(clean: Array, noisy: Array, orders: Array) -> Iterator[tuple[Array, Array, slice]]:
    """A few examples in double precision, along one axis, with a few of the orders."""
    item = noisy.shape[-orders.shape[1] :]
    fitting = max(1, _SAMPLES_AT_ONCE // math.prod(item))
    examples = min(fitting, max(_FEWEST_EXAMPLES_AT_ONCE, fitting // len(orders)))
    for tile in tiles(noisy.shape[: -len(item)], examples) if noisy.size else ():
        wanted, given = (each[tile].astype(np.complex128).reshape(-1, *item) for each in (clean, noisy))
        if not (np.isfinite(wanted).all() and np.isfinite(given).all()):
            raise InputError("An example holds NaN or infinity. Leave it out.")
        step = fitting // examples
        yield from ((wanted, given, slice(start, start + step)) for start in range(0, len(orders), step))


def moments(clean: Array, noisy: Array, orders: Array, method: Method, threads: int = 1) -> Array:
    """For each order and bin: ``sum(X conj(Y))``; and ``sum(|Y|^2)`` with ``sum(|X|^2)`` as its imaginary part."""
    axes = range(1, 1 + orders.shape[1])
    cross, powers = found = np.zeros((2, len(orders), *noisy.shape[-len(axes) :]), np.complex128)
    with backend.for_work(noisy.size * orders.size):
        for wanted, given, some in _groups(clean, noisy, orders):
            x, y = (many_orders.sweep(each, orders[some], axes, method, threads) for each in (wanted, given))
            cross[some] += np.einsum("ke...,ke...->k...", x, y.conj())
            powers[some].real += np.einsum("ke...,ke...->k...", y, y.conj()).real
            powers[some].imag += np.einsum("ke...,ke...->k...", x, x.conj()).real
    return found


def solved(sums: Array, data_rounding: float) -> tuple[Array, Array]:
    """From `moments`: each order's response, and the squared error that it leaves within its domain."""
    cross, noisy_power, clean_power = sums[0], sums[1].real, sums[1].imag
    item_axes = tuple(range(1, cross.ndim))
    floor = max(data_rounding, _TRANSFORM_ROUNDING) ** 2 * noisy_power.max(item_axes, keepdims=True)
    responses = np.divide(cross, noisy_power, out=np.zeros_like(cross), where=noisy_power > floor)
    errors, energy = (clean_power - (responses * cross.conj()).real).sum(item_axes), clean_power.sum(item_axes)
    # The difference has lost its digits below this, and would choose among perfect orders by chance.
    return responses, np.where(errors > 16 * np.finfo(float).eps * energy, errors, 0.0)


def errors_after_inverting(
    clean: Array, noisy: Array, orders: Array, method: Method, threads: int = 1, *, responses: Array
) -> Array:
    """For a method that is not unitary, whose error within the domain is not that of the filtered signal."""
    axes, found = range(1, 1 + orders.shape[1]), np.zeros(len(orders))
    with backend.for_work(noisy.size * orders.size):
        for wanted, given, some in _groups(clean, noisy, orders):
            turned = many_orders.sweep(given, orders[some], axes, method, threads)
            for k, each in enumerate(turned, some.start):
                miss = apply.transform(each * responses[k], (-orders[k]).tolist(), axes, method, threads) - wanted
                found[k] += np.vdot(miss, miss).real
    return found
