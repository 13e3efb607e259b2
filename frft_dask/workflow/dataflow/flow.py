"""Describe the data between two steps before any of it is read, and what each step writes and needs."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import prod, remainder
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Shape, ceil_div
from frft_dask.common.dtypes import Array, DType, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.storage.sources.axis_labels import Labels
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.dataflow.framing import FrameCutter
from frft_dask.workflow.dataflow.input_axes import InputAxes
from frft_dask.workflow.dataflow.tiling import TileRow

# A file with one channel, or a grey picture, has no such dimension.
OPTIONAL_DIMS = ("channel", "colour")
# The attribute by which a reduction tells which of its axes are those of a signal or an image.
ITEM_AXES = "item_axes"


def is_untransformed(turned: tuple[float, ...] | None) -> bool:
    """Tell whether the summed orders `turned` are multiples of 4, so the data is in the input's domain."""
    return all(abs(remainder(order, 4)) < 1e-12 for order in turned or ())


class Axis(NamedTuple):
    """An axis is one dimension of an array.

    If it follows the batch axis with the number `batch`, it has `scale` entries for each item along that.
    """

    name: str
    size: int
    batch: int | None = None
    scale: int = 1


@dataclass(frozen=True)
class NamedArray:
    """A named array describes an array that a step reads beside the data, such as a background."""

    name: str
    dims: tuple[str | None, ...]
    shape: Shape
    dtype: DType
    labels: Mapping[int, Mapping[str, Labels]] = field(default_factory=dict)  # By axis, and by coordinate.


class EarlierSweep(NamedTuple):
    """This records the flow that a sweep took and its grid of orders, so that a later step can reduce the sweep."""

    flow: "Flow"
    orders: "KnownArray"


def numbered_axes(dims: Iterable[tuple[str, int]], core: tuple[int, ...]) -> tuple[Axis, ...]:
    """Return axes with these names and sizes. Those whose index is not in `core` are numbered as the batch axes."""
    batch_numbers = itertools.count()
    return tuple(
        Axis(name, size, None if index in core else next(batch_numbers)) for index, (name, size) in enumerate(dims)
    )


@dataclass(frozen=True)
class Flow:
    """A flow describes the data at one point of a workflow: its axes, type, sampling and domain.

    An item is one signal, frame, image or tile; in some passes it is a row or a sample. The axes that an item spans are
    the core axes, and the others are the batch. A block has the core axes last.
    """

    axes: tuple[Axis, ...]  # In the input's order, with `frame` just before the transform axis.
    core: tuple[int, ...]  # The indices of the axes that an item spans.
    dtype: DType
    steps: tuple[float, ...]  # The distance between samples on each core axis.
    step_units: tuple[str | None, ...]
    units: str | None
    framing: FrameCutter | None = None
    recording: str = ""  # The name of the axis that was cut into frames.
    tapered: bool = False  # Whether the frames' window has been applied.
    turned: tuple[float, ...] = (0.0, 0.0)  # The sum of the orders so far, or NaN in some other domain.
    origin: tuple[float, ...] = (0.0, 0.0)  # The index at which each core axis has the coordinate 0; NaN if unknown.
    resampled: bool = False  # Whether its samples are no longer among the input's.
    has_gaps: bool = False  # Whether a step has made samples infinite, which later steps then skip.
    tiles: tuple[TileRow, ...] = ()  # The tiles along each core axis, once images have been cut.
    tiles_to_cut: tuple[TileRow, ...] = ()  # The tiles that the input asks for, until images are cut.
    reductions: dict[str, NamedArray] = field(default_factory=dict)  # The results of earlier reductions, by name.
    sweeps: dict[str, EarlierSweep] = field(default_factory=dict)
    # The earlier tables that give each item an order: by name, the shape of their items.
    order_tables: dict[str, Shape] = field(default_factory=dict)
    # After a transform at the items' own orders: the table's name, the transform's sign, and `turned` before it.
    own_turn: tuple[str, int, tuple[float, ...]] | None = None
    input_axes: InputAxes = field(default_factory=InputAxes, compare=False, repr=False)

    @property
    def shape(self) -> Shape:
        """Return the size of each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def dims(self) -> tuple[str, ...]:
        """Return the name of each axis."""
        return tuple(axis.name for axis in self.axes)

    @property
    def item_dims(self) -> tuple[str, ...]:
        """Return the names of the axes that an item spans."""
        return tuple(self.axes[index].name for index in self.core)

    @property
    def batch(self) -> tuple[Axis, ...]:
        """Return the axes along which the items are counted."""
        return tuple(axis for axis in self.axes if axis.batch is not None)

    @property
    def item_shape(self) -> tuple[int, ...]:
        """Return the shape of one item."""
        return tuple(self.axes[index].size for index in self.core)

    @property
    def samples(self) -> int:
        """Return the number of samples in one item."""
        return prod(self.item_shape)

    @property
    def last(self) -> tuple[int, ...]:
        """Return the negative indices of an item's axes in a block: (-1,) for signals, (-2, -1) for images."""
        return tuple(range(-len(self.core), 0))

    @property
    def item_axes(self) -> tuple[int, ...]:
        """Return the indices of an item's axes in a block, counted from its first axis."""
        return tuple(len(self.axes) + axis for axis in self.last)

    @property
    def frame_axis(self) -> int:
        """Return the index of the axis `frame`, which is the same among all axes and among the batch axes."""
        return self.core[0] - 1

    @property
    def images(self) -> bool:
        """Tell whether the items are images."""
        return len(self.core) == 2

    @property
    def grid(self) -> str:
        """Return a key that is equal for flows whose samples lie at the same places."""
        return repr((self.item_shape, self.steps, self.origin[: len(self.core)], self.resampled, self.tiles))

    def require_images(self) -> None:
        """Raise an InputError unless the items are images."""
        if not self.images:
            raise InputError("This step is for images. Give two axes in input.axes.")

    def with_orders(self, name: str) -> "Flow":
        """Return the flow after a step has written the table `name`, which has an order for each item."""
        return replace(self, order_tables=self.order_tables | {name: self.item_shape})

    def with_core(self, dims: Iterable[str]) -> "Flow":
        """Return the flow of the same array, with items that span the dimensions `dims`."""
        core = tuple(map(self.dims.index, dims))
        return replace(self, axes=numbered_axes(((axis.name, axis.size) for axis in self.axes), core), core=core)

    def tiled(self) -> "Flow":
        """Return the flow once `tiles_to_cut` are cut. The axes that count tiles come just before the image's."""
        if not self.tiles_to_cut:
            return self
        rows = tuple(replace(row, whole=size) for row, size in zip(self.tiles_to_cut, self.item_shape, strict=True))
        tile_sizes = {row.dim: row.size for row in rows}
        axes = [Axis(axis.name, tile_sizes.get(axis.name, axis.size)) for axis in self.axes]
        first_core = min(self.core)
        axes[first_core:first_core] = [Axis(row.tile_dim, row.count) for row in rows]
        return replace(self, axes=tuple(axes), tiles=rows, tiles_to_cut=()).with_core(self.item_dims)

    def untiled(self) -> "Flow":
        """Return the flow of the whole images from which the tiles were cut."""
        if not self.tiles:
            return self
        image_sizes = {row.dim: row.whole for row in self.tiles}
        tile_dims = [row.tile_dim for row in self.tiles]
        axes = tuple(Axis(name, image_sizes.get(name, size)) for name, size, *_ in self.axes if name not in tile_dims)
        return replace(self, axes=axes, tiles=()).with_core(self.item_dims)

    def spans(self, box: Box) -> dict[str, slice]:
        """Return, by dimension, where a block of the items in `box` lies, with its halo of earlier frames."""
        spans = {axis.name: slice(0, axis.size) if axis.batch is None else box[axis.batch] for axis in self.axes}
        if self.framing:
            frames = box[self.frame_axis]
            spans[self.axes[self.frame_axis].name] = slice(max(0, frames.start - self.framing.halo), frames.stop)
        return spans

    def region(self, box: Box) -> Box:
        """Return the region of the array that is read for a block of the items in `box`."""
        region = list(self.spans(box).values())
        if self.framing:
            region[self.frame_axis : self.frame_axis + 2] = [self.framing.span(region[self.frame_axis])]
        return tuple(region)

    def piece(self, box: Shape) -> tuple[Shape, Shape]:
        """Return how far apart blocks of the shape `box` start in the array that is read, and what each needs.

        Both are shapes over that array's axes. They differ where frames overlap.
        """
        step = [axis.size if axis.batch is None else box[axis.batch] for axis in self.axes]
        length = list(step)
        if framing := self.framing:
            frame_axis = self.frame_axis
            step[frame_axis : frame_axis + 2] = [
                framing.samples if box[frame_axis] == framing.count else box[frame_axis] * framing.hop
            ]
            length[frame_axis : frame_axis + 2] = [
                min(framing.samples, (box[frame_axis] + framing.halo - 1) * framing.hop + framing.length)
            ]
        return tuple(step), tuple(length)

    def items_in(self, box: Shape) -> Shape:
        """Return about how many entries along each of the flow's axes a `box` of the array that is read holds."""
        if self.framing is None:
            return box
        axis = self.frame_axis
        return (*box[:axis], ceil_div(box[axis], self.framing.hop), 1, *box[axis + 1 :])

    def with_window(self) -> "Flow":
        """Return the flow after the frames' window has been applied; or this very flow, if none is left to apply."""
        if self.framing is None or self.tapered or self.framing.window == "boxcar":
            return self
        return replace(self, tapered=True, dtype=float_dtype(self.dtype))

    def as_stored(self, data: Array) -> Array:
        """Move an item's axes from the end of `data` back to their places. Extra leading axes stay in front."""
        return np.moveaxis(data, self.last, [index - len(self.axes) for index in self.core])


@dataclass(frozen=True)
class Output:
    """An output describes an array that a step writes.

    A `bulky` one has about the size of the data, and any other is a summary.
    """

    name: str
    axes: tuple[Axis, ...]
    dtype: DType
    attrs: dict[str, Any] = field(default_factory=dict)
    bulky: bool = False
    by_order: bool = False  # Whether it is written `scale` entries of its first axis at a time.
    turned: tuple[float, ...] | None = None  # The domain of its samples, if it holds the data.
    fill: int = 0
    is_a_view: bool = False  # Whether its values are the data itself, and take no memory of their own.

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the size of each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def item_bytes(self) -> int:
        """Return the bytes that one item adds to one write."""
        sizes = [axis.size if axis.batch is None else axis.scale for axis in self.axes]
        if self.by_order:
            sizes[0] = self.axes[0].scale
        return prod(sizes) * self.dtype.itemsize


class KnownArray(NamedTuple):
    """A known array is one that a step writes and whose values are known before the run, such as its orders."""

    dims: tuple[str, ...]
    values: Array
    units: str = "1"


@dataclass(frozen=True)
class Needs:
    """A step declares in this the flow that it passes on, what it writes, and the time and memory it takes.

    The bytes are in addition to those of the step's input.
    """

    after: Flow
    outputs: tuple[Output, ...] = ()
    tables: Mapping[str, KnownArray] = field(default_factory=dict)
    cost: float = 1  # The rough time, in FFTs of the data.
    item_bytes: int = 0  # The working memory for each item of a block.
    tile_bytes: int = 0  # The working memory for each of the up to `tile_items` items that it takes at a time.
    tile_items: int = 0
    plan_bytes: int = 0  # The memory of tables that stay in a cache.
    scratch_bytes: int = 0  # The working memory that does not depend on the number of items.
    workspace_bytes: tuple[int, int] = (0, 0)  # The memory of the kernels' tiles: for each item, and at most.
    fft_work: int = 0  # For one item: the samples times the transforms that the kernels can take.
    scipy_ffts: bool = False  # Whether it takes FFTs with SciPy, whatever the kernels do.
    kernel_ffts: bool = False  # Whether it runs on the kernels, however small the job.
    bases: tuple[BasisKey, ...] = ()
    whole: tuple[int, ...] = ()  # Batch axes along which a block must hold every item.
    written_as: Flow | None = None  # The flow that tells where the outputs' samples lie, if not the step's own.
    writes_elsewhere: bool = False  # Whether it writes for a whole collection, and not for this member.
