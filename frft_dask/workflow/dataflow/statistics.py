"""Compute statistics that skip NaN, as NumPy's nanmean and its kin do.

All but the median can be merged from the states of parts of the data. A state sums up some values. It is an array with
one more axis, in front, for the few numbers that this takes.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from frft_dask.common.boxes import tiles
from frft_dask.common.dtypes import Array, DType, float_dtype, real_dtype

STATISTICS = ("mean", "sum", "std", "min", "max", "median")
# A median sorts about this many values at once, which keeps them in the cache, in at most `_MOST_ROWS` rows.
_SORTED_AT_ONCE = 1 << 16
_MOST_ROWS = 1 << 12


def nan_mask(values: Array) -> Array | None:
    """Return a mask of the values that are NaN, or None if there are none."""
    may_hold_nan = values.dtype.kind == "c" or (values.dtype.kind == "f" and np.isnan(values.min()))
    if not may_hold_nan:
        return None
    gaps = np.isnan(values)
    return gaps if gaps.any() else None


def reduced_dtype(statistic: str, dtype: DType, is_rolling: bool) -> DType:
    """Return the type of a statistic of values of the type `dtype`.

    It is the type that NumPy gives. But a rolling statistic is as large as the data, so it has the precision of the
    other steps.
    """
    if statistic in ("min", "max"):
        return dtype
    if dtype.kind in "fc" or is_rolling:
        return real_dtype(dtype) if statistic == "std" else float_dtype(dtype)
    return np.sum(np.zeros(1, dtype)).dtype if statistic == "sum" else np.dtype(np.float64)


def as_result(values: Array, dtype: DType) -> Array:
    """Cast a statistic to its type. Integers have no NaN, so they are 0 where there was nothing but padding."""
    if values.dtype.kind == "f" and dtype.kind in "iub":
        values = np.nan_to_num(values)
    return values.astype(dtype, copy=False)


@dataclass(frozen=True)
class Total:
    """This statistic is the sum of values of the type `value_dtype`.

    It is also the base class of the other statistics that can be merged. `parts` is the size of a state's first axis.
    """

    value_dtype: DType
    parts: ClassVar[int] = 1

    @property
    def dtype(self) -> DType:
        """Return the type of a state."""
        if self.value_dtype.kind in "fc":
            return np.result_type(self.value_dtype, np.float64)
        return np.sum(np.zeros(1, self.value_dtype)).dtype

    def empty_state(self, shape: tuple[int, ...]) -> Array:
        """Return the state of no values, for a result of this shape."""
        return np.zeros((self.parts, *shape), self.dtype)

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        """Add one more value at each place of `state`, except where the mask `gaps` marks it as NaN."""
        np.add(state[0], values, out=state[0], where=True if gaps is None else ~gaps)

    def merge(self, state: Array, other: Array) -> None:
        """Merge the state `other` into `state`."""
        state += other

    def result(self, state: Array, count: Array | int) -> Array:
        """Return the statistic from a state to which `count` values have been added, NaN included."""
        return state[0]


class Mean(Total):
    """The mean's state is the total and the number of NaN. Most data leaves that number untouched."""

    parts = 2

    @property
    def dtype(self) -> DType:
        return np.result_type(self.value_dtype, np.float64)

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        super().add(state, values, gaps)
        if gaps is not None:
            state[1] += gaps

    def result(self, state: Array, count: Array | int) -> Array:
        return state[0] / (count - state[1].real)


class Deviation(Mean):
    """The standard deviation's state is the count, the mean, and the sum of squares about the mean.

    So an offset costs no precision.

    Chan, Golub and LeVeque, "Updating formulae and a pairwise algorithm for computing sample variances" (1979).
    """

    parts = 3

    def _join(self, state: Array, count: Array | int, mean: Array, squares: Array | int) -> None:
        shift = mean - state[1]
        share = count / np.maximum(state[0].real + count, 1)
        state[2] += squares + np.abs(shift) ** 2 * (state[0].real * share)
        state[1] += shift * share
        state[0] += count

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        if gaps is None:
            self._join(state, count=1, mean=values, squares=0)
        else:
            self._join(state, count=~gaps, mean=np.where(gaps, 0, values), squares=0)

    def merge(self, state: Array, other: Array) -> None:
        self._join(state, count=other[0].real, mean=other[1], squares=other[2])

    def result(self, state: Array, count: Array | int) -> Array:
        return np.sqrt(state[2].real / state[0].real)


@dataclass(frozen=True)
class Extreme(Total):
    """This statistic is the maximum if `is_highest`, and otherwise the minimum. Its state is the extreme so far."""

    is_highest: bool

    @property
    def dtype(self) -> DType:
        return self.value_dtype

    def empty_state(self, shape: tuple[int, ...]) -> Array:
        dtype = self.value_dtype
        if dtype.kind in "iu":
            limits = np.iinfo(dtype)
            return np.full((1, *shape), limits.min if self.is_highest else limits.max, dtype)
        if dtype.kind == "f":
            return np.full((1, *shape), np.nan, dtype)
        return np.full((1, *shape), not self.is_highest, dtype)

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        self.merge(state[0], values)

    def merge(self, state: Array, other: Array) -> None:
        extreme = np.fmax if self.is_highest else np.fmin
        extreme(state, other, out=state)


def mergeable_statistic(statistic: str, dtype: DType) -> Total:
    """Return the statistic of this name, which may be any but the median, for values of the type `dtype`."""
    if statistic in ("min", "max"):
        return Extreme(dtype, statistic == "max")
    return {"sum": Total, "mean": Mean, "std": Deviation}[statistic](dtype)


def rows_sorted_at_once(length: int) -> int:
    """Return how many rows of this length `medians` sorts at a time."""
    return min(max(1, _SORTED_AT_ONCE // length), _MOST_ROWS)


def _row_medians(rows: Array) -> Array:
    """Return the median of each row, skipping NaN. This reorders each row in place."""
    length = rows.shape[1]
    if (gaps := nan_mask(rows)) is None:
        rows.partition(length // 2)
        low, high = rows[:, : (length + 1) // 2].max(axis=1), rows[:, length // 2]
    else:
        counts = length - gaps.sum(axis=1)
        every_row = np.arange(len(rows))
        rows.sort()  # NaN comes last.
        low, high = rows[every_row, (counts - 1) // 2], rows[every_row, counts // 2]
    return np.where(low == high, low, low.astype(np.float64) / 2 + high.astype(np.float64) / 2)


def medians(values: Array, count: int, dtype: DType) -> Array:
    """Return the medians along the last `count` axes. `values` may be a view whose elements overlap."""
    shape = values.shape[: values.ndim - count]
    length = values.size // int(np.prod(shape))
    result = np.empty(shape, dtype)
    for part in tiles(shape, rows_sorted_at_once(length)):
        # Copy in the order of memory first and transpose then, since a stride of a whole frame defeats the cache.
        rows = np.array(values[part].copy(order="K"), real_dtype(values.dtype), order="C").reshape(-1, length)
        result[part] = _row_medians(rows).reshape(result[part].shape)
    return result
