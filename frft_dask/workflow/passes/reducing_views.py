"""The views that reduce an array. Each sum is taken in a sequence that follows from the input's shape and chunks."""

from dataclasses import dataclass
from math import log2, prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from frft_dask.common import stopping
from frft_dask.common.boxes import Box, Shape, ceil_div, sizes_of, whole_of
from frft_dask.common.dtypes import Array, DType, real_dtype
from frft_dask.storage.sources.source import Reader
from frft_dask.workflow.dataflow.block import Fetch
from frft_dask.workflow.dataflow.statistics import Total, as_result, gaps_in, medians, rows_ordered_at_once
from frft_dask.workflow.passes.views import Changes, View, replaced

# A state has 16 bytes where a camera's sample has 2. Groups of this size make the states a sixteenth of the data.
_GROUP = 128
# Enough bytes for a request to be worth its while, if the chunks are not larger still; and a bound by the memory,
# which leaves most of that to the states, so that a unit can span whole chunks.
_READ_AT_ONCE, _READS_IN_THE_MEMORY = 4 << 20, 64
# What adding one value takes beside the state, in states: the steps of `Deviation`, which needs the most.
_WORKING_STATES = 2


def group_size(chunk: int) -> int:
    """How many items along an axis make one state: whole chunks of that length, or an even part of one."""
    if chunk <= _GROUP:
        return ceil_div(_GROUP, chunk) * chunk
    return next(size for size in range(_GROUP, chunk + 1) if chunk % size == 0)


def _with(region: Box, axis: int, part: slice) -> Box:
    return (*region[:axis], part, *region[axis + 1 :])


@dataclass(frozen=True)
class Folded(View):
    """The states of groups of `group` along `axis`. It has a first axis for their parts, as states below have too."""

    statistic: Total
    axis: int  # Of the array below.
    group: int
    chunk: int  # Along that axis, where it is known.
    budget: int
    merges: bool  # Whether the array below holds states, and not values.

    def _own(self, sizes: Shape, parts: int) -> Shape:
        return (parts, *replaced(sizes, {self.axis: ceil_div(sizes[self.axis], self.group)})[self.merges :])

    def _below(self, sizes: Shape) -> Shape:
        sizes = (self.statistic.parts,) * self.merges + sizes[1:]
        return replaced(sizes, {self.axis: min(sizes[self.axis] * self.group, self.flow.shape[self.axis])})

    @property
    def shape(self) -> Shape:
        return self._own(self.flow.shape, self.statistic.parts)

    def needed(self, region: Box) -> Box:
        starts, stops = (self._below(tuple(getattr(part, end) for part in region)) for end in ("start", "stop"))
        return tuple(map(slice, replaced(starts, {0: 0} if self.merges else {}), stops))

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        return self._below(step), self._below(length)

    def read_at_once(self, length: Shape) -> Shape:
        below = self._below(length)
        samples = min(_READ_AT_ONCE, self.budget // _READS_IN_THE_MEMORY) // self.flow.dtype.itemsize
        chunks = max(1, samples * below[self.axis] // (prod(below) * self.chunk))
        return replaced(below, {self.axis: min(below[self.axis], chunks * self.chunk)})

    def _take_in(self, state: Array, values: Array, first: int) -> None:
        """`values` start at the index `first`, counted from the state's first group. Each group gets its in turn."""
        gaps, before = None if self.merges else gaps_in(values), (slice(None),) * self.axis
        starts = sorted(range(min(self.group, values.shape[self.axis])), key=lambda at: (first + at) % self.group)
        for start in starts:
            picked, group = (*before, slice(start, None, self.group)), (first + start) // self.group
            groups = slice(group, group + values[picked].shape[self.axis])
            if self.merges:
                self.statistic.merge(state[(*before, groups)], values[picked])
            else:
                own_gaps = None if gaps is None else gaps[picked]
                self.statistic.add(state[(slice(None), *before, groups)], values[picked], own_gaps)

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        state, needed = self.statistic.blank(sizes_of(region)[1:]), self.needed(region)
        span, step = needed[self.axis], self.read_at_once(sizes_of(region))[self.axis]
        for start in range(span.start, span.stop, step):
            stopping.check()
            piece = _with(needed, self.axis, slice(start, min(start + step, span.stop)))
            self._take_in(state, read(piece), start - span.start)
        return state[region[0]]

    def memory(self, length: Shape) -> int:
        state = prod(length[1:]) * self.statistic.parts * self.statistic.dtype.itemsize
        return state * (1 + _WORKING_STATES * (self.statistic.parts > 2)) + 2 * prod(self.read_at_once(length))

    def least(self, below: Shape) -> Shape:
        return self._own(below, self.statistic.parts)

    def changes(self, below: Changes) -> Changes:
        return {dim: at // self.group if dim == self.flow.dims[self.axis] else at for dim, at in below.items()}

    @property
    def weight(self) -> int:
        return ceil_div(min(self.group, self.flow.shape[self.axis]), 1 if self.merges else self.statistic.parts)


@dataclass(frozen=True)
class _Dropping(View):
    """It takes all of `axes`, and lacks them."""

    axes: tuple[int, ...]
    dtype: DType

    def _below(self, own: tuple[Any, ...], whole: tuple[Any, ...]) -> tuple[Any, ...]:
        others = iter(own)
        return tuple(each if at in self.axes else next(others) for at, each in enumerate(whole))

    def needed(self, region: Box) -> Box:
        return self._below(region, whole_of(self.flow.shape))

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        return self._below(step, self.flow.shape), self._below(length, self.flow.shape)

    def least(self, below: Shape) -> Shape:
        return tuple(size for at, size in enumerate(below) if at not in self.axes)

    @property
    def weight(self) -> int:
        return prod(self.flow.shape[at] for at in self.axes)


@dataclass(frozen=True)
class Finished(_Dropping):
    """The statistic, from states that have taken in all `count` values."""

    statistic: Total
    count: int

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        state = read(self.needed(region)).reshape(-1, *sizes_of(region))
        return as_result(self.statistic.result(state, self.count), self.dtype)

    def memory(self, length: Shape) -> int:
        return 3 * prod(length) * self.statistic.dtype.itemsize


def _ordering_bytes(length: int, dtype: DType) -> int:
    """For `medians` of rows of that length: their copy, its gaps, and the ends of each."""
    return rows_ordered_at_once(length) * (length * (2 * real_dtype(dtype).itemsize + 1) + 64)


class Median(_Dropping):
    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values = np.moveaxis(read(self.needed(region)), self.axes, range(-len(self.axes), 0))
        return medians(values, len(self.axes), self.dtype)

    def memory(self, length: Shape) -> int:
        return prod(length) * self.dtype.itemsize + _ordering_bytes(self.weight, self.flow.dtype)

    @property
    def cost(self) -> float:
        return 4


@dataclass(frozen=True)
class Rolling(View):
    """Centred as in pandas and xarray: an even window reaches one item further back than ahead."""

    axis: int
    window: int
    statistic: Total | None  # None for the median.
    dtype: DType

    @property
    def _arms(self) -> tuple[int, int]:
        """How far it reaches back and ahead. Beyond the array's length, that changes nothing."""
        most = self.flow.shape[self.axis] - 1
        return min(self.window // 2, most), min((self.window - 1) // 2, most)

    def needed(self, region: Box) -> Box:
        (back, ahead), own, size = self._arms, region[self.axis], self.flow.shape[self.axis]
        return _with(region, self.axis, slice(max(0, own.start - back), min(size, own.stop + ahead)))

    def _merged(self, states: Array, count: int) -> Array:
        """Each run of a window's length along the second axis, from runs of 1, 2, 4 and so on."""
        assert self.statistic
        found, run, taken = self.statistic.blank((count, *states.shape[2:])), 1, 0
        while run <= (window := sum(self._arms) + 1):
            if window & run:
                self.statistic.merge(found, states[:, taken : taken + count])
                taken += run
            if 2 * run <= window:
                states, later = states[:, :-run].copy(), states[:, run:]
                self.statistic.merge(states, later)
            run *= 2
        return found

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        (back, ahead), own, needed = self._arms, region[self.axis], self.needed(region)
        values, count = np.moveaxis(read(needed), self.axis, 0), own.stop - own.start
        shape, first = (count + back + ahead, *values.shape[1:]), needed[self.axis].start - (own.start - back)
        if self.statistic is None:
            padded = np.full(shape, np.nan, real_dtype(values.dtype))
            padded[first : first + len(values)] = values
            found = medians(sliding_window_view(padded, back + ahead + 1, axis=0), 1, self.dtype)
        else:
            states, centres = self.statistic.blank(shape), np.r_[own].reshape(-1, *[1] * (values.ndim - 1))
            self.statistic.add(states[:, first : first + len(values)], values, gaps_in(values))
            counts = np.minimum(centres + ahead + 1, self.flow.shape[self.axis]) - np.maximum(centres - back, 0)
            found = as_result(self.statistic.result(self._merged(states, count), counts), self.dtype)
        return np.moveaxis(found, 0, self.axis)

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        longer = min(length[self.axis] + sum(self._arms), self.flow.shape[self.axis])
        return step, replaced(length, {self.axis: longer})

    def memory(self, length: Shape) -> int:
        padded = prod(replaced(length, {self.axis: length[self.axis] + sum(self._arms)}))
        if self.statistic is None:
            ordering = _ordering_bytes(sum(self._arms) + 1, self.flow.dtype)
            return 2 * padded * real_dtype(self.flow.dtype).itemsize + ordering
        states = 4 + _WORKING_STATES * (self.statistic.parts > 2)
        return states * padded * self.statistic.parts * self.statistic.dtype.itemsize

    def least(self, below: Shape) -> Shape:
        """With fewer items than a window has, most of the reading would be for the neighbours."""
        return replaced(below, {self.axis: ceil_div(self.window, below[self.axis]) * below[self.axis]})

    def changes(self, below: Changes) -> Changes:
        ahead = (self.window - 1) // 2
        return {dim: max(0, at - ahead) if dim == self.flow.dims[self.axis] else at for dim, at in below.items()}

    @property
    def cost(self) -> float:
        return log2(sum(self._arms) + 1) if self.statistic else sum(self._arms) + 1
