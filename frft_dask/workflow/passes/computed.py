"""Provide the view that takes the data through some steps as it is read."""

from dataclasses import dataclass
from math import prod
from typing import Any

from frft_dask.common.boxes import Box, Shape, ceil_div, relative_to
from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.storage.sources.source import Reader
from frft_dask.workflow.dataflow.block import Block, Fetch
from frft_dask.workflow.passes.views import View
from frft_dask.workflow.program import Program
from frft_dask.workflow.steps.forms import converted
from frft_dask.workflow.steps.sweep import Sweep


@dataclass(frozen=True)
class Computed(View):
    """This view is the data after `program`, whose steps write nothing here.

    `flow` describes the data after the program, and not the array below. `form` converts the values, such as to their
    magnitude. With a `sweep`, the view is that sweep's transforms, and has a first axis for the orders.
    """

    program: Program
    form: str | None = None
    sweep: Sweep | None = None

    def _without_orders(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        return by_axis[1:] if self.sweep else by_axis

    def _along_batch(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        """Return the entries for the batch axes, from one entry for each axis of the view."""
        pairs = zip(self._without_orders(by_axis), self.flow.axes, strict=True)
        return tuple(entry for entry, axis in pairs if axis.batch is not None)

    def _box(self, region: Box) -> Box:
        """Return the box of items that are taken through the steps for a region."""
        spans = zip(self._along_batch(region), self.program.least_block, strict=True)
        return tuple(slice(0, least) if least > 1 else part for part, least in spans)

    def _slab(self, length: Shape) -> Shape:
        return tuple(map(max, self._along_batch(length), self.program.least_block))

    def needed(self, region: Box) -> Box:
        return self.program.flow.region(self._box(region))

    def regions_read(self, region: Box) -> dict[str, Box]:
        return self.program.regions_read(self._box(region))

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        flow = self.flow
        box = self._box(region)
        block = Block.read(read, self.program.flow, box, lambda *_: None, fetch)
        self.program.apply(block)
        if self.sweep:
            data = self.sweep.transforms(block.without_halo(flow, block.windowed(flow)), flow, region[0])
        else:
            data = block.without_halo(flow, block.data)
        held = [slice(0, axis.size) if axis.batch is None else box[axis.batch] for axis in flow.axes]
        within: Any = (..., *relative_to(self._without_orders(region), held))
        return converted(flow.as_stored(data)[within], self.form)

    def piece_below(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        step_below, _ = self.program.flow.piece(self._slab(step))
        _, length_below = self.program.flow.piece(self._slab(length))
        return step_below, length_below

    def memory(self, length: Shape) -> int:
        slab = self._slab(length)
        copies = 1 if self.form else 0
        if self.sweep:
            orders = length[0]
            copies += 3 + 2 * orders
        copy_bytes = prod(slab) * self.flow.samples * complex_dtype(self.flow.dtype).itemsize
        return self.program.working_bytes(slab) + copies * copy_bytes

    def least_box(self, below: Shape) -> Shape:
        length = self.program.flow.items_in(below)
        items = self._slab((1, *length) if self.sweep else length)
        sizes = tuple(axis.size if axis.batch is None else items[axis.batch] for axis in self.flow.axes)
        return (ceil_div(len(self.sweep.grid_values()), self._order_groups), *sizes) if self.sweep else sizes

    @property
    def _order_groups(self) -> int:
        """Return the number of groups in which the sweep's orders are computed."""
        return ceil_div(len(self.sweep.grid_values()), self.sweep.orders_at_once(self.flow)) if self.sweep else 0

    @property
    def cost(self) -> float:
        return self.program.cost + 2 if self.sweep else self.program.cost
