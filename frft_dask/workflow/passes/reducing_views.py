"""Provide the views that reduce an array.

Each sum is taken in an order that follows from the input's shape and chunks.
"""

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
from frft_dask.workflow.dataflow.statistics import Total, as_result, medians, nan_mask, rows_sorted_at_once
from frft_dask.workflow.passes.views import Changes, View, replaced

# A state has 16 bytes where a camera's sample has 2. Groups of this size make the states a sixteenth of the data.
_GROUP = 128
# A fold reads this many bytes at once, enough to be worth a request, unless the chunks are larger still.
_READ_AT_ONCE = 4 << 20
# But so many reads must fit in the memory. That leaves most of it to the states, so that a unit can span whole chunks.
_READS_IN_THE_MEMORY = 64
# To add one value, `Deviation`, which needs the most, takes temporary arrays of the size of this many states.
_WORKING_STATES = 2


def group_size(chunk: int) -> int:
    """Return how many items along an axis make one state: whole chunks of this length, or an even part of one."""
    if chunk <= _GROUP:
        return ceil_div(_GROUP, chunk) * chunk
    return next(size for size in range(_GROUP, chunk + 1) if chunk % size == 0)


def _with_span(region: Box, axis: int, span: slice) -> Box:
    return (*region[:axis], span, *region[axis + 1 :])


def _working_states(statistic: Total) -> int:
    """Return the temporary memory that adding to a state takes, counted in states."""
    return _WORKING_STATES if statistic.parts > 2 else 0


@dataclass(frozen=True)
class Folded(View):
    """This view sums up each `group` of entries along `axis` as one state of a statistic.

    Its first axis counts the parts of a state. If the array below holds states already, it has that axis too.
    """

    statistic: Total
    axis: int  # It is counted in the array below.
    group: int
    chunk: int  # The length of a chunk below along that axis, or 1 where it is not known.
    budget: int  # The memory of one thread.
    merges: bool  # Whether the array below holds states, and not values.

    def _folded_sizes(self, below: Shape) -> Shape:
        """Return the shape of the states for a box of the array below."""
        sizes = replaced(below, {self.axis: ceil_div(below[self.axis], self.group)})
        if self.merges:
            sizes = sizes[1:]
        return (self.statistic.parts, *sizes)

    def _sizes_below(self, sizes: Shape) -> Shape:
        """Return the shape that a box of states covers in the array below."""
        sizes = (self.statistic.parts, *sizes[1:]) if self.merges else sizes[1:]
        return replaced(sizes, {self.axis: min(sizes[self.axis] * self.group, self.flow.shape[self.axis])})

    @property
    def shape(self) -> Shape:
        """Return the shape of the array of states."""
        return self._folded_sizes(self.flow.shape)

    def needed(self, region: Box) -> Box:
        starts = self._sizes_below(tuple(part.start for part in region))
        stops = self._sizes_below(tuple(part.stop for part in region))
        if self.merges:  # A merge needs all parts of the states below.
            starts = (0, *starts[1:])
        return tuple(map(slice, starts, stops))

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        return self._sizes_below(step), self._sizes_below(length)

    def read_at_once(self, length: Shape) -> Shape:
        below = self._sizes_below(length)
        samples = min(_READ_AT_ONCE, self.budget // _READS_IN_THE_MEMORY) // self.flow.dtype.itemsize
        chunks = max(1, samples * below[self.axis] // (prod(below) * self.chunk))
        return replaced(below, {self.axis: min(below[self.axis], chunks * self.chunk)})

    def _accumulate(self, state: Array, values: Array, first: int) -> None:
        """Add `values` to the states of their groups, in the order that they have within each group.

        They start at the index `first`, counted from the start of the state's first group.
        """
        gaps = None if self.merges else nan_mask(values)
        earlier_axes = (slice(None),) * self.axis
        # Each round takes the values that have the same place in their groups.
        starts = range(min(self.group, values.shape[self.axis]))
        for start in sorted(starts, key=lambda start: (first + start) % self.group):
            picked = (*earlier_axes, slice(start, None, self.group))
            first_group = (first + start) // self.group
            groups = slice(first_group, first_group + values[picked].shape[self.axis])
            if self.merges:
                self.statistic.merge(state[(*earlier_axes, groups)], values[picked])
            else:
                picked_gaps = None if gaps is None else gaps[picked]
                self.statistic.add(state[(slice(None), *earlier_axes, groups)], values[picked], picked_gaps)

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        state = self.statistic.empty_state(sizes_of(region)[1:])
        needed = self.needed(region)
        span = needed[self.axis]
        step = self.read_at_once(sizes_of(region))[self.axis]
        for start in range(span.start, span.stop, step):
            stopping.check()
            piece = _with_span(needed, self.axis, slice(start, min(start + step, span.stop)))
            self._accumulate(state, read(piece), start - span.start)
        return state[region[0]]

    def memory(self, length: Shape) -> int:
        state_bytes = prod(length[1:]) * self.statistic.parts * self.statistic.dtype.itemsize
        return state_bytes * (1 + _working_states(self.statistic)) + 2 * prod(self.read_at_once(length))

    def least_box(self, below: Shape) -> Shape:
        return self._folded_sizes(below)

    def changes(self, below: Changes) -> Changes:
        folded_dim = self.flow.dims[self.axis]
        return {dim: first // self.group if dim == folded_dim else first for dim, first in below.items()}

    @property
    def weight(self) -> int:
        return ceil_div(min(self.group, self.flow.shape[self.axis]), 1 if self.merges else self.statistic.parts)


@dataclass(frozen=True)
class _Dropping(View):
    """This view reduces along the whole of `axes`, and so lacks them."""

    axes: tuple[int, ...]
    dtype: DType

    def _below(self, kept: tuple[Any, ...], whole: tuple[Any, ...]) -> tuple[Any, ...]:
        """Return an entry for each axis below: that of `whole` for a dropped axis, and else the next of `kept`."""
        remaining = iter(kept)
        return tuple(entry if axis in self.axes else next(remaining) for axis, entry in enumerate(whole))

    def needed(self, region: Box) -> Box:
        return self._below(region, whole_of(self.flow.shape))

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        return self._below(step, self.flow.shape), self._below(length, self.flow.shape)

    def least_box(self, below: Shape) -> Shape:
        return tuple(size for axis, size in enumerate(below) if axis not in self.axes)

    @property
    def weight(self) -> int:
        return prod(self.flow.shape[axis] for axis in self.axes)


@dataclass(frozen=True)
class Finished(_Dropping):
    """This view is the statistic itself, from states that have taken in all `count` values."""

    statistic: Total
    count: int

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        state = read(self.needed(region)).reshape(-1, *sizes_of(region))
        return as_result(self.statistic.result(state, self.count), self.dtype)

    def memory(self, length: Shape) -> int:
        return 3 * prod(length) * self.statistic.dtype.itemsize


def _sorting_bytes(length: int, dtype: DType) -> int:
    """Return the memory that `medians` takes for rows of this length: their copy, its mask, and each row's middles."""
    return rows_sorted_at_once(length) * (length * (2 * real_dtype(dtype).itemsize + 1) + 64)


class Median(_Dropping):
    """This view is the median along `axes`, all of which it reads at once."""

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        values = np.moveaxis(read(self.needed(region)), self.axes, range(-len(self.axes), 0))
        return medians(values, len(self.axes), self.dtype)

    def memory(self, length: Shape) -> int:
        return prod(length) * self.dtype.itemsize + _sorting_bytes(self.weight, self.flow.dtype)

    @property
    def cost(self) -> float:
        return 4


@dataclass(frozen=True)
class Rolling(View):
    """This view is a statistic over a window that moves along `axis`.

    The window is centred as in pandas and xarray: an even one reaches one item further back than ahead.
    """

    axis: int
    window: int
    statistic: Total | None  # None for the median.
    dtype: DType

    @property
    def _arms(self) -> tuple[int, int]:
        """Return how far the window reaches back and ahead. Both end at the array's length, which is all it can use."""
        most = self.flow.shape[self.axis] - 1
        return min(self.window // 2, most), min((self.window - 1) // 2, most)

    def needed(self, region: Box) -> Box:
        back, ahead = self._arms
        span = region[self.axis]
        size = self.flow.shape[self.axis]
        return _with_span(region, self.axis, slice(max(0, span.start - back), min(size, span.stop + ahead)))

    def _window_states(self, states: Array, count: int) -> Array:
        """Return the states of `count` successive windows along the second axis of `states`.

        Each is merged from runs of 1, 2, 4 and so on, by the binary digits of the window's length.
        """
        assert self.statistic
        window = sum(self._arms) + 1
        merged = self.statistic.empty_state((count, *states.shape[2:]))
        run, taken = 1, 0
        while run <= window:
            if window & run:
                self.statistic.merge(merged, states[:, taken : taken + count])
                taken += run
            if 2 * run <= window:
                states, later = states[:, :-run].copy(), states[:, run:]
                self.statistic.merge(states, later)
            run *= 2
        return merged

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        back, ahead = self._arms
        span = region[self.axis]
        count = span.stop - span.start
        needed = self.needed(region)
        values = np.moveaxis(read(needed), self.axis, 0)
        # Where a window reaches beyond the array, it finds NaN or empty states.
        padded_shape = (count + back + ahead, *values.shape[1:])
        first = needed[self.axis].start - (span.start - back)
        filled = slice(first, first + len(values))
        if self.statistic is None:
            padded = np.full(padded_shape, np.nan, real_dtype(values.dtype))
            padded[filled] = values
            result = medians(sliding_window_view(padded, back + ahead + 1, axis=0), 1, self.dtype)
        else:
            states = self.statistic.empty_state(padded_shape)
            self.statistic.add(states[:, filled], values, nan_mask(values))
            centres = np.r_[span].reshape(-1, *[1] * (values.ndim - 1))
            counts = np.minimum(centres + ahead + 1, self.flow.shape[self.axis]) - np.maximum(centres - back, 0)
            result = as_result(self.statistic.result(self._window_states(states, count), counts), self.dtype)
        return np.moveaxis(result, 0, self.axis)

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        longer = min(length[self.axis] + sum(self._arms), self.flow.shape[self.axis])
        return step, replaced(length, {self.axis: longer})

    def memory(self, length: Shape) -> int:
        padded = prod(replaced(length, {self.axis: length[self.axis] + sum(self._arms)}))
        if self.statistic is None:
            sorting = _sorting_bytes(sum(self._arms) + 1, self.flow.dtype)
            return 2 * padded * real_dtype(self.flow.dtype).itemsize + sorting
        states = 4 + _working_states(self.statistic)
        return states * padded * self.statistic.parts * self.statistic.dtype.itemsize

    def least_box(self, below: Shape) -> Shape:
        """Return a box that is at least a window long, since a shorter one would mostly read its neighbours."""
        return replaced(below, {self.axis: ceil_div(self.window, below[self.axis]) * below[self.axis]})

    def changes(self, below: Changes) -> Changes:
        ahead = (self.window - 1) // 2
        rolling_dim = self.flow.dims[self.axis]
        return {dim: max(0, first - ahead) if dim == rolling_dim else first for dim, first in below.items()}

    @property
    def cost(self) -> float:
        return log2(sum(self._arms) + 1) if self.statistic else sum(self._arms) + 1
