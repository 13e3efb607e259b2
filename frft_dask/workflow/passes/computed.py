"""The view of the data as it is after some steps."""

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
    """`flow` is that after `program`, whose steps write nothing here. With a `sweep`, the orders are a first axis."""

    program: Program
    form: str | None = None
    sweep: Sweep | None = None

    def _own(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        """Without the orders."""
        return by_axis[bool(self.sweep) :]

    def _of_items(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        pairs = zip(self._own(by_axis), self.flow.axes, strict=True)
        return tuple(each for each, axis in pairs if axis.batch is not None)

    def _box(self, region: Box) -> Box:
        """The items that it takes through the steps."""
        spans = zip(self._of_items(region), self.program.least_block, strict=True)
        return tuple(slice(0, least) if least > 1 else part for part, least in spans)

    def _slab(self, length: Shape) -> Shape:
        return tuple(map(max, self._of_items(length), self.program.least_block))

    def needed(self, region: Box) -> Box:
        return self.program.flow.region(self._box(region))

    def regions_read(self, region: Box) -> dict[str, Box]:
        return self.program.regions_read(self._box(region))

    def values(self, read: Reader, fetch: Fetch, region: Box) -> Array:
        flow, box = self.flow, self._box(region)
        block = Block.read(read, self.program.flow, box, lambda *_: None, fetch)
        self.program.apply(block)
        if self.sweep:
            data = self.sweep.transforms(block.own(flow, block.windowed(flow)), flow, region[0])
        else:
            data = block.own(flow, block.data)
        held = [slice(0, axis.size) if axis.batch is None else box[axis.batch] for axis in flow.axes]
        within: Any = (..., *relative_to(self._own(region), held))
        return converted(flow.as_stored(data)[within], self.form)

    def reach(self, step: Shape, length: Shape) -> tuple[Shape, Shape]:
        flow = self.program.flow
        return flow.piece(self._slab(step))[0], flow.piece(self._slab(length))[1]

    def memory(self, length: Shape) -> int:
        slab, size = self._slab(length), complex_dtype(self.flow.dtype).itemsize
        copies = bool(self.form) + (3 + 2 * length[0]) * bool(self.sweep)
        return self.program.working_bytes(slab) + copies * prod(slab) * self.flow.samples * size

    def least(self, below: Shape) -> Shape:
        items = self._slab((1,) * bool(self.sweep) + self.program.flow.items_in(below))
        sizes = tuple(axis.size if axis.batch is None else items[axis.batch] for axis in self.flow.axes)
        return (ceil_div(len(self.sweep.listed()), self._sweeps), *sizes) if self.sweep else sizes

    @property
    def _sweeps(self) -> int:
        """In how many goes the orders are taken."""
        return ceil_div(len(self.sweep.listed()), self.sweep.together(self.flow)) if self.sweep else 0

    @property
    def cost(self) -> float:
        return self.program.cost + 2 * bool(self.sweep)
