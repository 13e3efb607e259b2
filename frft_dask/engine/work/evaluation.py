"""Takes one unit through the steps. A run writes what comes out, and `lazy` keeps it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from frft_dask.common import machine
from frft_dask.common.boxes import Box, Grid, Shape, relative_to, split
from frft_dask.common.dtypes import Array
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.transforms.bases import library
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.fft import backend
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.program import Program

# Takes parts, each an output's name with a region of it and the values there.
Receiver = Callable[..., None]


def region_of(output: Output, box: Box, batch: Shape) -> list[slice]:
    """Where the items of `box` lie in an output."""
    region = []
    for axis in output.axes:
        if axis.batch is None:
            region.append(slice(0, axis.size))
        else:
            part = box[axis.batch]
            is_last = part.stop == batch[axis.batch]
            region.append(slice(part.start * axis.scale, axis.size if is_last else part.stop * axis.scale))
    return region


@dataclass(frozen=True)
class Evaluator:
    source: Source
    grid: Grid
    program: Program
    slab: Shape
    cache: str | None

    @cached_property
    def read(self) -> Reader:
        """Opened once in each process."""
        return self.source.reader()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "read"}

    def evaluate(self, number: int, receive: Receiver, supply: Callable[[library.BasisKey], Basis]) -> tuple[int, int]:
        """Counts the items with NaN, and those samples. `supply` gives the eigenbases that this process lacks.

        Bulky outputs are passed on a slab at a time, and the others once, for the whole unit.
        """
        whole, flow, keys = self.grid.box(number), self.program.flow, self.program.bases
        outputs = {output.name: output for output in self.program.outputs}
        regions = {name: region_of(each, whole, self.grid.shape) for name, each in outputs.items() if not each.bulky}
        summaries = {
            name: np.empty([part.stop - part.start for part in region], outputs[name].dtype)
            for name, region in regions.items()
        }

        def sink(box: Box, name: str, values: Array, first: int) -> None:
            if name not in outputs:
                return
            region = region_of(outputs[name], box, self.grid.shape)
            if name in summaries:
                summaries[name][relative_to(region, regions[name])] = values
                return
            if outputs[name].by_order:
                region[0] = slice(first, first + len(values))
            receive((name, tuple(region), values))

        library.CACHE.limit = max(library.CACHE.limit, 2 * sum(key.nbytes for key in keys))
        with library.supplied_by(supply):
            for key in keys:
                library.get(key)
        spoiled = missing = 0
        with backend.for_work(self.program.fft_work), machine.caching_in(self.cache):
            for box in split(whole, self.slab):
                block = Block.read(self.read, flow, box, partial(sink, box))
                if with_nan := block.spoiled(flow):
                    spoiled, missing = spoiled + with_nan, missing + block.missing(flow)
                self.program.apply(block)
                del block
        if summaries:
            receive(*((name, tuple(regions[name]), values) for name, values in summaries.items()))
        return spoiled, missing
