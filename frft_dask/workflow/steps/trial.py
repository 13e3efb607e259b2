"""Learn how a user's function behaves by calling it on synthetic items."""

from collections.abc import Callable

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.workflow.dataflow.flow import Flow

# A call takes some items, and returns their result followed by each of the function's measurements.
Call = Callable[[Array], list[Array]]

# This tolerance is relative to a result's size. Single precision rounds to 1e-7, and other batch sizes and machines
# add up a sum in another order.
_ROUNDING = 1e-4
_PROBED_SAMPLES = 1 << 16
_PROBES = 4
_MOST_OUTLIERS = 0.01  # This share of the values may differ by more than the tolerance.
_LARGEST = 127  # Every numeric type can hold this value.


def synthetic_item(flow: Flow, number: int = 0) -> Array:
    """Return a batch of one synthetic item: number 0, or number 1, whose mean, spread and extremes are different.

    The values are positive and uneven, which suits a logarithm and a division by the spread.
    """
    low, high = (1, 100) if number == 0 else (60, _LARGEST + 1)
    shape = (*[1] * len(flow.batch), *flow.item_shape)
    return np.random.default_rng(number).integers(low, high, shape, np.uint8).astype(flow.dtype)


def _sampled_values(values: Array) -> Array:
    """Return an evenly spread sample of the values as a flat complex array, with 0 for NaN and infinity."""
    odd_stride = max(1, values.size // _PROBED_SAMPLES) | 1
    return np.nan_to_num(np.ravel(values)[::odd_stride].astype(complex), posinf=0, neginf=0)


def agree(first: Array, second: Array, floor: float = 0.0) -> bool:
    """Tell whether two results are equal within rounding plus `floor`.

    A few values may differ by more, since rounding can tip them over a jump, such as that of a phase at pi.
    """
    actual, expected = _sampled_values(first), _sampled_values(second)
    tolerance = _ROUNDING * np.sqrt(np.mean(np.abs(expected) ** 2)) + floor
    return actual.shape == expected.shape and bool(np.mean(np.abs(actual - expected) > tolerance) <= _MOST_OUTLIERS)


def _rounding_of_the_input(result: Array) -> float:
    """Return the rounding error that is left where a result cancels, as the mean does once it is subtracted."""
    return 16 * _LARGEST * float(np.finfo(result.dtype).eps) if result.dtype.kind in "fc" else 0.0


def mixed_axis(call: Call, flow: Flow, first: list[Array], is_repeatable: list[bool]) -> str | None:
    """Return the name of a batch axis along which an item's result depends on its neighbour, or None.

    `first` holds the outputs for item 0 alone. An output that is not repeatable is skipped, since it differs from
    call to call anyway, as added noise does.
    """
    if not flow.batch:
        return None
    outputs_alone = (first, call(synthetic_item(flow, 1)))
    for axis_index, axis in enumerate(flow.batch):
        if axis.size <= 1:
            continue
        outputs_together = call(np.concatenate([synthetic_item(flow, 0), synthetic_item(flow, 1)], axis_index))
        for number, outputs in enumerate(outputs_alone):
            for together, alone, repeats in zip(outputs_together, outputs, is_repeatable, strict=False):
                if repeats and not agree(together.take([number], axis_index), alone, _rounding_of_the_input(alone)):
                    return axis.name
    return None


def sketch(result: Array) -> list[float]:
    """Return a fingerprint of a result: its norm and a few weighted sums.

    Another result almost surely has other sums, and rounding barely moves them.
    """
    values = _sampled_values(result).view(np.float64)
    # Any fixed, uneven weights will do. Those of a generator might change with NumPy's version.
    weights = np.cos(np.outer(np.arange(1, _PROBES + 1), np.arange(len(values)) ** 2 % 1009))
    return np.nan_to_num([np.linalg.norm(values), *(weights @ values)], posinf=0, neginf=0).tolist()
