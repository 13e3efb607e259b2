"""A block of items on its way through the steps."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array, real_dtype
from frft_dask.workflow.dataflow.flow import Flow

# Takes an output's name, its values for the block, and the first order that they are for.
Sink = Callable[[str, Array, int], None]
# Takes the name of another array and a region of it, and gives the values there.
Fetch = Callable[[str, Box], Array]


@dataclass
class Block:
    """`data` has the shape (*batch, *item). It holds the items of `box`, after any halo of earlier frames."""

    data: Array
    box: Box
    sink: Sink
    fetch: Fetch
    frames: slice | None = None  # With the halo.
    # By the name of a table that a step has written: each item's first order in it, along each axis of the item.
    orders: dict[str, Array] = field(default_factory=dict)
    unfocused: Array | bool = False  # Which of its own items a step has made NaN, for lack of an order or a distance.

    @classmethod
    def read(cls, reader: Callable[[Box], Array], flow: Flow, box: Box, sink: Sink, fetch: Fetch) -> "Block":
        values = reader(flow.region(box))
        if (framing := flow.framing) is None:
            return cls(np.moveaxis(values, flow.core, flow.last), box, sink, fetch)
        at = flow.frame_axis
        frames = flow.spans(box)[flow.axes[at].name]
        cut = framing.cut(np.moveaxis(values, at, -1), frames)
        return cls(np.moveaxis(cut, -2, at), box, sink, fetch, frames)

    def own(self, flow: Flow, values: Array) -> Array:
        """Without the halo, for values whose first axes are the batch."""
        if self.frames is None:
            return values
        at = flow.frame_axis
        return values[(slice(None),) * at + (slice(self.box[at].start - self.frames.start, None),)]

    def mark_unfocused(self, flow: Flow, is_unfocused: Array) -> None:
        """Note the items that come out as NaN, so that the run counts them."""
        self.unfocused = self.unfocused | self.own(flow, is_unfocused)

    def windowed(self, flow: Flow) -> Array:
        """The data as ``flow.with_window()`` describes it."""
        if flow.with_window() is flow or flow.framing is None or self.frames is None:
            return self.data
        weights = flow.framing.weights(self.frames).astype(real_dtype(flow.dtype))
        return self.data * weights.reshape(len(weights), *[1] * (self.data.ndim - flow.frame_axis - 2), -1)

    def spoiled(self, flow: Flow) -> int:
        """The number of its own items that hold NaN or infinity."""
        if self.data.dtype.kind not in "fc":
            return 0
        own = self.own(flow, self.data)
        # A sum of squares is one quick pass, and it is finite only if every sample is.
        if own.flags.c_contiguous and own.dtype.char in "fdFD" and np.isfinite(np.vdot(own, own)):
            return 0
        parts = own.view(own.real.dtype) if own.strides[-1] == own.itemsize else own
        return int(np.count_nonzero(~np.isfinite(parts).all(axis=flow.last)))

    def missing(self, flow: Flow) -> int:
        """The number of its own samples that are NaN or infinite. Frames that overlap count each once."""
        is_missing = ~np.isfinite(self.own(flow, self.data))
        if (framing := flow.framing) is None:
            return int(np.count_nonzero(is_missing))
        has_the_last = self.box[flow.frame_axis].stop == framing.count
        tail = is_missing.take(-1, flow.frame_axis)[..., framing.hop :] if has_the_last else ()
        return int(np.count_nonzero(is_missing[..., : framing.hop]) + np.count_nonzero(tail))
