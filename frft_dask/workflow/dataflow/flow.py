"""What passes from step to step, as it is known before any data is read, and what steps declare."""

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
    return all(abs(remainder(order, 4)) < 1e-12 for order in turned or ())


class Axis(NamedTuple):
    """A dimension of an array. One that follows batch axis `batch` has `scale` entries per item along it."""

    name: str
    size: int
    batch: int | None = None
    scale: int = 1


@dataclass(frozen=True)
class NamedArray:
    """One that a step reads beside the data."""

    name: str
    dims: tuple[str | None, ...]
    shape: Shape
    dtype: DType
    labels: Mapping[int, Mapping[str, Labels]] = field(default_factory=dict)  # By axis, and by coordinate.


class EarlierSweep(NamedTuple):
    flow: "Flow"
    orders: "KnownArray"


def numbered_axes(dims: Iterable[tuple[str, int]], core: tuple[int, ...]) -> tuple[Axis, ...]:
    """From their names and sizes. Those that are not in `core` are the batch."""
    numbers = itertools.count()
    return tuple(Axis(name, size, None if at in core else next(numbers)) for at, (name, size) in enumerate(dims))


@dataclass(frozen=True)
class Flow:
    """An item is one signal, frame, image or tile; in some passes a row or a sample. A block has its axes last."""

    axes: tuple[Axis, ...]  # In the input's sequence, with `frame` just before the transform axis.
    core: tuple[int, ...]  # Which of them an item spans.
    dtype: DType
    steps: tuple[float, ...]  # The distance between samples on each core axis.
    step_units: tuple[str | None, ...]
    units: str | None
    framing: FrameCutter | None = None
    recording: str = ""  # The name of the axis that was cut into frames.
    tapered: bool = False
    turned: tuple[float, ...] = (0.0, 0.0)  # The sum of the orders so far, or NaN in some other domain.
    origin: tuple[float, ...] = (0.0, 0.0)  # The index at which each core axis has the coordinate 0; NaN if unknown.
    resampled: bool = False  # Whether its samples are no longer among the input's.
    has_gaps: bool = False  # Whether a step has made samples infinite, which later steps then pass over.
    tiles: tuple[TileRow, ...] = ()  # For each core axis, once images have been cut.
    tiles_to_cut: tuple[TileRow, ...] = ()  # Until then.
    reductions: dict[str, NamedArray] = field(default_factory=dict)  # Those so far.
    sweeps: dict[str, EarlierSweep] = field(default_factory=dict)
    order_tables: dict[str, Shape] = field(default_factory=dict)  # The earlier ones, with the shape of their items.
    # After a transform at the items' own orders: the table's name, the transform's sign, and `turned` before it.
    own_turn: tuple[str, int, tuple[float, ...]] | None = None
    input_axes: InputAxes = field(default_factory=InputAxes, compare=False, repr=False)

    @property
    def shape(self) -> Shape:
        return tuple(axis.size for axis in self.axes)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def item_dims(self) -> tuple[str, ...]:
        return tuple(self.axes[at].name for at in self.core)

    @property
    def batch(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if axis.batch is not None)

    @property
    def item_shape(self) -> tuple[int, ...]:
        return tuple(self.axes[at].size for at in self.core)

    @property
    def samples(self) -> int:
        return prod(self.item_shape)

    @property
    def last(self) -> tuple[int, ...]:
        return tuple(range(-len(self.core), 0))

    @property
    def item_axes(self) -> tuple[int, ...]:
        """`last`, counted from the first axis of a block."""
        return tuple(len(self.axes) + axis for axis in self.last)

    @property
    def frame_axis(self) -> int:
        """The place of `frame` among the batch axes."""
        return self.core[0] - 1

    @property
    def images(self) -> bool:
        return len(self.core) == 2

    @property
    def grid(self) -> str:
        """The same for flows whose samples lie at the same places."""
        return repr((self.item_shape, self.steps, self.origin[: len(self.core)], self.resampled, self.tiles))

    def require_images(self) -> None:
        if not self.images:
            raise InputError("This step is for images. Give two axes in input.axes.")

    def with_orders(self, name: str) -> "Flow":
        """Return the flow after a step has written the table `name`, which has an order for each item."""
        return replace(self, order_tables=self.order_tables | {name: self.item_shape})

    def with_core(self, dims: Iterable[str]) -> "Flow":
        """The same array, with items that span those dimensions."""
        core = tuple(map(self.dims.index, dims))
        return replace(self, axes=numbered_axes((axis[:2] for axis in self.axes), core), core=core)

    def tiled(self) -> "Flow":
        """With the tiles that are still to be cut. Their axes come just before the image's."""
        if not self.tiles_to_cut:
            return self
        rows = tuple(replace(row, whole=size) for row, size in zip(self.tiles_to_cut, self.item_shape, strict=True))
        sizes, first = {row.dim: row.size for row in rows}, min(self.core)
        axes = [Axis(axis.name, sizes.get(axis.name, axis.size)) for axis in self.axes]
        axes[first:first] = [Axis(row.tile_dim, row.count) for row in rows]
        return replace(self, axes=tuple(axes), tiles=rows, tiles_to_cut=()).with_core(self.item_dims)

    def untiled(self) -> "Flow":
        """That of the whole images."""
        if not self.tiles:
            return self
        sizes, counters = {row.dim: row.whole for row in self.tiles}, [row.tile_dim for row in self.tiles]
        axes = tuple(Axis(name, sizes.get(name, size)) for name, size, *_ in self.axes if name not in counters)
        return replace(self, axes=axes, tiles=()).with_core(self.item_dims)

    def spans(self, box: Box) -> dict[str, slice]:
        """Where a block of those items lies along each dimension, with its halo of earlier frames."""
        found = {axis.name: slice(0, axis.size) if axis.batch is None else box[axis.batch] for axis in self.axes}
        if self.framing:
            own = box[self.frame_axis]
            found[self.axes[self.frame_axis].name] = slice(max(0, own.start - self.framing.halo), own.stop)
        return found

    def region(self, box: Box) -> Box:
        """What is read for a block of those items."""
        region = list(self.spans(box).values())
        if self.framing:
            region[self.frame_axis : self.frame_axis + 2] = [self.framing.span(region[self.frame_axis])]
        return tuple(region)

    def piece(self, box: Shape) -> tuple[Shape, Shape]:
        """In the array that is read: how far apart boxes of this shape start, and how much each needs."""
        step = [axis.size if axis.batch is None else box[axis.batch] for axis in self.axes]
        length = list(step)
        if framing := self.framing:
            at = self.frame_axis
            step[at : at + 2] = [framing.samples if box[at] == framing.count else box[at] * framing.hop]
            length[at : at + 2] = [min(framing.samples, (box[at] + framing.halo - 1) * framing.hop + framing.length)]
        return tuple(step), tuple(length)

    def items_in(self, box: Shape) -> Shape:
        """For a box of the array that is read: about what it holds along each of the flow's axes."""
        if self.framing is None:
            return box
        at = self.frame_axis
        return (*box[:at], ceil_div(box[at], self.framing.hop), 1, *box[at + 1 :])

    def with_window(self) -> "Flow":
        """After the frames' window has been applied."""
        if self.framing is None or self.tapered or self.framing.window == "boxcar":
            return self
        return replace(self, tapered=True, dtype=float_dtype(self.dtype))

    def as_stored(self, data: Array) -> Array:
        """With the item's axes back in their places. Any leading axes beyond the flow's stay in front."""
        return np.moveaxis(data, self.last, [at - len(self.axes) for at in self.core])


@dataclass(frozen=True)
class Output:
    """An array that a step writes. One that is `bulky` has about the size of the data, not of a summary."""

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
        return tuple(axis.size for axis in self.axes)

    @property
    def item_bytes(self) -> int:
        """What one item adds to one write."""
        sizes = [axis.size if axis.batch is None else axis.scale for axis in self.axes]
        sizes[: self.by_order] = [axis.scale for axis in self.axes[: self.by_order]]
        return prod(sizes) * self.dtype.itemsize


class KnownArray(NamedTuple):
    """An array that a step writes, and that is known beforehand."""

    dims: tuple[str, ...]
    values: Array
    units: str = "1"


@dataclass(frozen=True)
class Needs:
    """What a step declares. Bytes are beside those of its input."""

    after: Flow
    outputs: tuple[Output, ...] = ()
    tables: Mapping[str, KnownArray] = field(default_factory=dict)
    cost: float = 1  # Roughly, in FFTs of the data.
    item_bytes: int = 0
    tile_bytes: int = 0  # For each item of a tile, of up to `tile_items`.
    tile_items: int = 0
    plan_bytes: int = 0  # Tables that stay in a cache.
    scratch_bytes: int = 0  # However many items there are.
    workspace_bytes: tuple[int, int] = (0, 0)  # The kernels' tiles: for each item, and at most.
    fft_work: int = 0  # For one item: the samples times the transforms that the kernels can take.
    scipy_ffts: bool = False  # Whether it takes FFTs with SciPy, whatever the kernels do.
    kernel_ffts: bool = False  # Whether it runs on the kernels, however small the job.
    bases: tuple[BasisKey, ...] = ()
    whole: tuple[int, ...] = ()  # Batch axes along which a block must hold every item.
    written_as: Flow | None = None  # That which tells where the outputs' samples lie, if it is not the step's.
    writes_elsewhere: bool = False  # Whether it writes for a whole collection, and not for this member.
