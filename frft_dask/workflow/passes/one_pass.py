"""Define a pass, which reads a named array through any views, and takes blocks of that through fused steps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import numpy as np

from frft_dask.common.boxes import Box, Shape, hull, sizes_of, whole_of
from frft_dask.common.dtypes import DType
from frft_dask.storage.sources.source import Reader
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.dataflow.block import Block, Fetch, Sink
from frft_dask.workflow.dataflow.flow import Flow, Needs, numbered_axes
from frft_dask.workflow.passes.computed import Computed
from frft_dask.workflow.passes.views import Changes, View
from frft_dask.workflow.program import DeclaredStep, Program
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.step import Step

INPUT = ""  # The name under which passes read the workflow's input.
SCRATCH = "~"  # The prefix of a scratch array's name.


def is_scratch(name: str) -> bool:
    """Tell whether `name` is that of a scratch array, which only later passes read."""
    return name.startswith(SCRATCH)


def flow_of_samples(dims: Iterable[str], shape: Shape, dtype: DType) -> Flow:
    """Return the flow of an array in which every sample is an item."""
    return Flow(numbered_axes(zip(dims, shape, strict=True), ()), (), dtype, (), (), None)


def fuse_steps(flow: Flow, steps: Sequence[Step]) -> Program:
    """Return the program of `steps` from `flow` on. They must be known to suit that flow."""
    declared: list[DeclaredStep] = []
    for step in steps:
        step_flow = declared[-1].needs.after if declared else flow
        declared.append(DeclaredStep(step, step_flow, step.declare(step_flow)))
    return Program(flow, tuple(declared))


def save_step(name: str) -> Save:
    """Return the step that saves the data as it is. `name` need not be one that users may give."""
    return Save.model_construct(name=name)


@dataclass(frozen=True)
class Pass:
    """A pass reads the array named by `reads`, through its `views` in turn, and takes that through `program`."""

    name: str  # What it does, in words. No two of a program have the same.
    reads: str
    views: tuple[View, ...]
    program: Program
    counts_nan: bool = False  # One pass counts the items of the input that hold NaN.
    is_read_across: bool = False  # Whether the next one needs a little of what each of its units wrote.

    @property
    def batch(self) -> Shape:
        """Return the number of items along each batch axis."""
        return tuple(axis.size for axis in self.program.flow.batch)

    @cached_property
    def needs(self) -> list[Needs]:
        """Return the needs of every step that the pass takes, those in its views included."""
        views = [view for view in self.views if isinstance(view, Computed)]
        programs = [*(view.program for view in views), self.program]
        of_steps = [declared.needs for program in programs for declared in program.steps]
        of_sweeps = [view.sweep.declare(view.flow) for view in views if view.sweep]
        return of_steps + of_sweeps

    @property
    def bases(self) -> list[BasisKey]:
        """Return the keys of the eigenbases that the pass needs, each once."""
        return list(dict.fromkeys(key for needs in self.needs for key in needs.bases))

    @property
    def weight(self) -> int:
        """Return the number of samples that the pass reads for one item."""
        return self.program.flow.samples * prod(view.weight for view in self.views)

    @property
    def cost(self) -> float:
        """Return the rough time that the pass takes, in FFTs of the samples that it reads."""
        return self.program.cost + sum(view.cost for view in self.views)

    @cached_property
    def arrays_read(self) -> set[str]:
        """Return the names of all arrays that the pass reads or fetches."""
        return set(self.regions_read(tuple(slice(0, 1) for _ in self.batch)))

    def regions_read(self, box: Box) -> dict[str, Box]:
        """Return, by name, the region of each array that the items of `box` need."""
        region = self.program.flow.region(box)
        pairs = list(self.program.regions_read(box).items())
        for view in reversed(self.views):
            pairs += view.regions_read(region).items()
            region = view.needed(region)
        pairs.append((self.reads, region))
        return {name: hull(part for other, part in pairs if other == name) for name, _ in pairs}

    def regions_fetched(self, box: Box) -> dict[str, Box]:
        """Return, by name, the region of each other array that is fetched at one time for the items of `box`.

        Unlike `regions_read`, this leaves out the array named by `reads`, and goes by what each view reads at once.
        """
        region = self.program.flow.region(box)
        fetched = self.program.regions_read(box)
        for view in reversed(self.views):
            fetched = view.regions_read(region) | fetched
            region = whole_of(view.read_at_once(sizes_of(region)))
        return fetched

    def block(self, read: Reader, fetch: Fetch, box: Box, sink: Sink) -> Block:
        """Read the items of `box` through the views. `read` reads the array that is named by `reads`."""
        for view in self.views:
            read = partial(view.values, read, fetch)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return Block.read(read, self.program.flow, box, sink, fetch)

    def piece(self, box: Shape) -> tuple[Shape, Shape]:
        """Return how far apart blocks of the shape `box` start in the array that is read, and what each needs."""
        piece = self.program.flow.piece(box)
        for view in reversed(self.views):
            piece = view.piece_below(*piece)
        return piece

    def _items_in(self, box: Shape) -> Shape:
        flow = self.program.flow
        return tuple(n for n, axis in zip(flow.items_in(box), flow.axes, strict=True) if axis.batch is not None)

    def items_of_a_chunk(self, chunks: Shape) -> Shape:
        """Return the box of items that goes with one chunk, of the shape `chunks`, of the array that is read."""
        for view in self.views:
            chunks = view.chunks(chunks)
        return self._items_in(chunks)

    def least_block(self, rank: int) -> Shape:
        """Return the smallest box of items that are computed together. The array that is read has `rank` axes."""
        least = (1,) * rank
        for view in self.views:
            least = view.least_box(least)
        return tuple(map(max, self._items_in(least), self.program.least_block))

    def settled(self, changes: Changes) -> Shape:
        """Count the items along each batch axis that stay as they were, after these changes in the arrays it reads."""
        for view in self.views:
            changes = view.changes(changes)
        dims = [axis.name for axis in self.program.flow.batch]
        if changes.keys() - dims:  # It reduces along a dimension that has changed, so no item stays.
            return (0,) * len(dims)
        return tuple(changes.get(dim, size) for dim, size in zip(dims, self.batch, strict=True))
