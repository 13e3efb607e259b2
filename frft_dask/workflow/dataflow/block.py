"""Carry a block of items through the steps of a pass."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, real_dtype
from frft_dask.workflow.dataflow.flow import Flow

# A sink takes an output's name, its values for the block, and the index of the first order that they are for.
Sink = Callable[[str, Array, int], None]
# A fetch takes the name of another array and a region of it, and returns the values there.
Fetch = Callable[[str, Box], Array]


@dataclass
class Block:
    """A block holds the items of `box` in memory while the steps work on them.

    `data` has the shape (*batch, *item). Where frames will be merged, a halo of earlier frames comes before the block's
    own items.
    """

    data: Array
    box: Box
    sink: Sink
    fetch: Fetch
    frames: slice | None = None  # The frames that `data` holds, the halo included.
    # By the name of a table that a step has written: each item's first order in it, along each axis of the item.
    orders: dict[str, Array] = field(default_factory=dict)
    unfocused: Array | bool = False  # Which of its own items a step has made NaN, for lack of an order or a distance.

    @classmethod
    def read(cls, reader: Callable[[Box], Array], flow: Flow, box: Box, sink: Sink, fetch: Fetch) -> "Block":
        """Read the items of `box`, cutting a recording into frames if the flow has those."""
        values = reader(flow.region(box))
        if (framing := flow.framing) is None:
            return cls(np.moveaxis(values, flow.core, flow.last), box, sink, fetch)
        axis = flow.frame_axis
        frames = flow.spans(box)[flow.axes[axis].name]
        framed = framing.cut(np.moveaxis(values, axis, -1), frames)
        return cls(np.moveaxis(framed, -2, axis), box, sink, fetch, frames)

    def without_halo(self, flow: Flow, values: Array) -> Array:
        """Return `values` without the halo of earlier frames. Their first axes must be the batch."""
        if self.frames is None:
            return values
        axis = flow.frame_axis
        halo = self.box[axis].start - self.frames.start
        return values[(slice(None),) * axis + (slice(halo, None),)]

    def mark_unfocused(self, flow: Flow, is_unfocused: Array) -> None:
        """Note the items that come out as NaN, so that the run counts them."""
        self.unfocused = self.unfocused | self.without_halo(flow, is_unfocused)

    def windowed(self, flow: Flow) -> Array:
        """Return the data times the frames' window, if that is still to be applied, as in `flow.with_window()`."""
        if flow.with_window() is flow or flow.framing is None or self.frames is None:
            return self.data
        weights = flow.framing.weights(self.frames).astype(real_dtype(flow.dtype))
        return self.data * weights.reshape(len(weights), *[1] * (self.data.ndim - flow.frame_axis - 2), -1)

    def count_nan_items(self, flow: Flow) -> int:
        """Count the items, outside the halo, that hold NaN or infinity."""
        if self.data.dtype.kind not in "fc":
            return 0
        items = self.without_halo(flow, self.data)
        # A sum of squares is one quick pass, and it is finite only if every sample is.
        if items.flags.c_contiguous and items.dtype.char in "fdFD" and np.isfinite(np.vdot(items, items)):
            return 0
        parts = items.view(items.real.dtype) if items.strides[-1] == items.itemsize else items
        return int(np.count_nonzero(~np.isfinite(parts).all(axis=flow.last)))

    def count_nan_samples(self, flow: Flow) -> int:
        """Count the samples, outside the halo, that are NaN or infinite. One that frames share counts once."""
        is_missing = ~np.isfinite(self.without_halo(flow, self.data))
        if (framing := flow.framing) is None:
            return int(np.count_nonzero(is_missing))
        count = np.count_nonzero(is_missing[..., : framing.hop])
        if self.box[flow.frame_axis].stop == framing.count:  # No later frame counts the tail of the last one.
            count += np.count_nonzero(is_missing.take(-1, flow.frame_axis)[..., framing.hop :])
        return int(count)
