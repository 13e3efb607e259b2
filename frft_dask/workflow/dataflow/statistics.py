"""Statistics that pass over NaN, as NumPy's do. All but the median can be merged from those of parts.

A state sums up some values. It is an array with one more axis, in front, for the few numbers that this takes.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from frft_dask.common.boxes import tiles
from frft_dask.common.dtypes import Array, DType, float_dtype, real_dtype

STATISTICS = ("mean", "sum", "std", "min", "max", "median")
# So many values are ordered at once, which keeps them in the cache; and at most so many rows.
_ORDERED_AT_ONCE, _MOST_ROWS = 1 << 16, 1 << 12


def gaps_in(values: Array) -> Array | None:
    """Where they are NaN; or None if nowhere."""
    may_have_some = values.dtype.kind == "c" or (values.dtype.kind == "f" and np.isnan(values.min()))
    return gaps if may_have_some and (gaps := np.isnan(values)).any() else None


def reduced_dtype(statistic: str, dtype: DType, is_rolling: bool) -> DType:
    """NumPy's. But a rolling statistic is as large as the data, so it has the precision of the other steps."""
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
    """For values of the type `of`. The others are built on it."""

    of: DType
    parts: ClassVar[int] = 1

    @property
    def dtype(self) -> DType:
        """Of a state."""
        return np.result_type(self.of, np.float64) if self.of.kind in "fc" else np.sum(np.zeros(1, self.of)).dtype

    def blank(self, shape: tuple[int, ...]) -> Array:
        """The state of no values."""
        return np.zeros((self.parts, *shape), self.dtype)

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        """One more value at each place."""
        np.add(state[0], values, out=state[0], where=True if gaps is None else ~gaps)

    def merge(self, state: Array, other: Array) -> None:
        state += other

    def result(self, state: Array, count: Array | int) -> Array:
        """`count` values have been added, NaN included."""
        return state[0]


class Mean(Total):
    """Its state is the total and the number of NaN, which most data leaves untouched."""

    parts = 2

    @property
    def dtype(self) -> DType:
        return np.result_type(self.of, np.float64)

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        super().add(state, values, gaps)
        if gaps is not None:
            state[1] += gaps

    def result(self, state: Array, count: Array | int) -> Array:
        return state[0] / (count - state[1].real)


class Deviation(Mean):
    """Its state is the count, the mean, and the sum of squares about that. An offset then costs no precision.

    Chan, Golub and LeVeque, "Updating formulae and a pairwise algorithm for computing sample variances" (1979).
    """

    parts = 3

    def _join(self, state: Array, count: Array | int, mean: Array, squares: Array | int) -> None:
        step, share = mean - state[1], count / np.maximum(state[0].real + count, 1)
        state[2] += squares + np.abs(step) ** 2 * (state[0].real * share)
        state[1] += step * share
        state[0] += count

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        self._join(state, 1 if gaps is None else ~gaps, values if gaps is None else np.where(gaps, 0, values), 0)

    def merge(self, state: Array, other: Array) -> None:
        self._join(state, other[0].real, other[1], other[2])

    def result(self, state: Array, count: Array | int) -> Array:
        return np.sqrt(state[2].real / state[0].real)


@dataclass(frozen=True)
class Extreme(Total):
    is_highest: bool

    @property
    def dtype(self) -> DType:
        return self.of

    def blank(self, shape: tuple[int, ...]) -> Array:
        if self.of.kind in "iu":
            return np.full((1, *shape), np.iinfo(self.of).min if self.is_highest else np.iinfo(self.of).max, self.of)
        return np.full((1, *shape), np.nan if self.of.kind == "f" else not self.is_highest, self.of)

    def add(self, state: Array, values: Array, gaps: Array | None) -> None:
        self.merge(state[0], values)

    def merge(self, state: Array, other: Array) -> None:
        (np.fmax if self.is_highest else np.fmin)(state, other, out=state)


def merging(statistic: str, dtype: DType) -> Total:
    if statistic in ("min", "max"):
        return Extreme(dtype, statistic == "max")
    return {"sum": Total, "mean": Mean, "std": Deviation}[statistic](dtype)


def rows_ordered_at_once(length: int) -> int:
    return min(max(1, _ORDERED_AT_ONCE // length), _MOST_ROWS)


def _middles(rows: Array) -> Array:
    """It reorders each row."""
    length = rows.shape[1]
    if (gaps := gaps_in(rows)) is None:
        rows.partition(length // 2)
        low, high = rows[:, : (length + 1) // 2].max(axis=1), rows[:, length // 2]
    else:
        counts, each = length - gaps.sum(axis=1), np.arange(len(rows))
        rows.sort()  # NaN comes last.
        low, high = rows[each, (counts - 1) // 2], rows[each, counts // 2]
    return np.where(low == high, low, low.astype(np.float64) / 2 + high.astype(np.float64) / 2)


def medians(values: Array, count: int, dtype: DType) -> Array:
    """Along the last `count` axes. `values` may be a view whose elements overlap."""
    shape = values.shape[: values.ndim - count]
    found, length = np.empty(shape, dtype), values.size // int(np.prod(shape))
    for some in tiles(shape, rows_ordered_at_once(length)):
        # It is gathered as it lies before it is turned, since a stride of a whole frame defeats the cache.
        rows = np.array(values[some].copy(order="K"), real_dtype(values.dtype), order="C").reshape(-1, length)
        found[some] = _middles(rows).reshape(found[some].shape)
    return found
