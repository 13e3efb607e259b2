"""What can be learnt of a user's function by calling it on made-up items."""

from collections.abc import Callable

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.workflow.dataflow.flow import Flow

# Gives the result for some items, and then each thing that it measured.
Call = Callable[[Array], list[Array]]

# Of a result's size. Single precision rounds to 1e-7, and other batch sizes and machines take other routes to a sum.
_ROUNDING = 1e-4
_PROBED_SAMPLES = 1 << 16
_PROBES = 4
_TIPPED = 0.01
_LARGEST = 127  # Every type of number holds it.


def made_up(flow: Flow, number: int = 0) -> Array:
    """A batch of one item. It is positive and uneven, which suits a logarithm and a division by the spread.

    Item 1 has another mean, spread, least and greatest value than item 0.
    """
    low, high = ((1, 100), (60, _LARGEST + 1))[number]
    shape = (*[1] * len(flow.batch), *flow.item_shape)
    return np.random.default_rng(number).integers(low, high, shape, np.uint8).astype(flow.dtype)


def _numbers(values: Array) -> Array:
    return np.nan_to_num(
        np.ravel(values)[:: max(1, values.size // _PROBED_SAMPLES) | 1].astype(complex), posinf=0, neginf=0
    )


def agree(first: Array, second: Array, floor: float = 0.0) -> bool:
    """To rounding, or to within `floor`. Rounding may tip a few values over a step, as a phase of pi."""
    ours, theirs = _numbers(first), _numbers(second)
    tolerance = _ROUNDING * np.sqrt(np.mean(np.abs(theirs) ** 2)) + floor
    return ours.shape == theirs.shape and bool(np.mean(np.abs(ours - theirs) > tolerance) <= _TIPPED)


def _rounding_of_the_input(result: Array) -> float:
    """What is left where a result cancels, as the mean does once it has been taken out."""
    return 16 * _LARGEST * float(np.finfo(result.dtype).eps) if result.dtype.kind in "fc" else 0.0


def mixed_axis(call: Call, flow: Flow, first: list[Array], is_steady: list[bool]) -> str | None:
    """A batch axis along which an item's result follows its neighbour. `first` is what item 0 gives alone.

    What is not steady differs from call to call anyway, as added noise does.
    """
    alone = (first, call(made_up(flow, 1))) if flow.batch else ()
    for at, axis in enumerate(flow.batch):
        if axis.size > 1:
            together = call(np.concatenate([made_up(flow, 0), made_up(flow, 1)], at))
            for number, own in enumerate(alone):
                for both, one, steady in zip(together, own, is_steady, strict=False):
                    if steady and not agree(both.take([number], at), one, _rounding_of_the_input(one)):
                        return axis.name
    return None


def sketch(result: Array) -> list[float]:
    """A few weighted sums of it. Another result all but surely has others, and rounding barely moves them."""
    values = _numbers(result).view(np.float64)
    # Any fixed, uneven weights will do. Those of a generator might change with NumPy's version.
    weights = np.cos(np.outer(np.arange(1, _PROBES + 1), np.arange(len(values)) ** 2 % 1009))
    return np.nan_to_num([np.linalg.norm(values), *(weights @ values)], posinf=0, neginf=0).tolist()
