"""One pass: it reads a named array, through any views, and takes blocks of that through fused steps."""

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

# The name of the workflow's input; and the start of that of a scratch array, which only later passes read.
INPUT, SCRATCH = "", "~"


def is_scratch(name: str) -> bool:
    return name.startswith(SCRATCH)


def of_samples(dims: Iterable[str], shape: Shape, dtype: DType) -> Flow:
    """The flow of an array whose every sample is an item."""
    return Flow(numbered_axes(zip(dims, shape, strict=True), ()), (), dtype, (), (), None)


def fused(flow: Flow, steps: Sequence[Step]) -> Program:
    """For steps that are known to suit the flow."""
    declared: list[DeclaredStep] = []
    for step in steps:
        own = declared[-1].needs.after if declared else flow
        declared.append(DeclaredStep(step, own, step.declare(own)))
    return Program(flow, tuple(declared))


def keeping(name: str) -> Save:
    """The step that writes the data as it is, under a name that need not be one that users may give."""
    return Save.model_construct(name=name)


@dataclass(frozen=True)
class Pass:
    name: str  # What it does, in words. No two of a program have the same.
    reads: str
    views: tuple[View, ...]
    program: Program
    counts_nan: bool = False  # One pass counts the items of the input that hold NaN.
    is_read_across: bool = False  # Whether the next one needs a little of what each of its units wrote.

    @property
    def batch(self) -> Shape:
        return tuple(axis.size for axis in self.program.flow.batch)

    @cached_property
    def needs(self) -> list[Needs]:
        """Of every step that it takes, in its views too."""
        views = [view for view in self.views if isinstance(view, Computed)]
        steps = [declared for each in (*(view.program for view in views), self.program) for declared in each.steps]
        return [declared.needs for declared in steps] + [view.sweep.declare(view.flow) for view in views if view.sweep]

    @property
    def bases(self) -> list[BasisKey]:
        return list(dict.fromkeys(key for needs in self.needs for key in needs.bases))

    @property
    def weight(self) -> int:
        """The samples that it reads for one item."""
        return self.program.flow.samples * prod(view.weight for view in self.views)

    @property
    def cost(self) -> float:
        """Roughly, in FFTs of those."""
        return self.program.cost + sum(view.cost for view in self.views)

    @cached_property
    def arrays_read(self) -> set[str]:
        return set(self.regions_read(tuple(slice(0, 1) for _ in self.batch)))

    def regions_read(self, box: Box) -> dict[str, Box]:
        """What those items need of each array."""
        region, pairs = self.program.flow.region(box), list(self.program.regions_read(box).items())
        for view in reversed(self.views):
            pairs += view.regions_read(region).items()
            region = view.needed(region)
        pairs.append((self.reads, region))
        return {name: hull(each for other, each in pairs if other == name) for name, _ in pairs}

    def regions_fetched(self, box: Box) -> dict[str, Box]:
        """The same, but for the array that it `reads`, and by what its views read at a time."""
        region, found = self.program.flow.region(box), self.program.regions_read(box)
        for view in reversed(self.views):
            found = view.regions_read(region) | found
            region = whole_of(view.read_at_once(sizes_of(region)))
        return found

    def block(self, read: Reader, fetch: Fetch, box: Box, sink: Sink) -> Block:
        """`read` reads the array that is named by `reads`."""
        for view in self.views:
            read = partial(view.values, read, fetch)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return Block.read(read, self.program.flow, box, sink, fetch)

    def piece(self, box: Shape) -> tuple[Shape, Shape]:
        """In the array that it reads: how far apart boxes of this shape start, and how much each needs."""
        piece = self.program.flow.piece(box)
        for view in reversed(self.views):
            piece = view.reach(*piece)
        return piece

    def _items_in(self, box: Shape) -> Shape:
        flow = self.program.flow
        return tuple(n for n, axis in zip(flow.items_in(box), flow.axes, strict=True) if axis.batch is not None)

    def items_of_a_chunk(self, chunks: Shape) -> Shape:
        for view in self.views:
            chunks = view.chunks(chunks)
        return self._items_in(chunks)

    def least_block(self, rank: int) -> Shape:
        """The box of items that are computed together, from an array with so many axes."""
        least = (1,) * rank
        for view in self.views:
            least = view.least(least)
        return tuple(map(max, self._items_in(least), self.program.least_block))

    def settled(self, changes: Changes) -> Shape:
        """The items along each axis that stay as they were, for those changes in the arrays that it reads."""
        for view in self.views:
            changes = view.changes(changes)
        dims = [axis.name for axis in self.program.flow.batch]
        if changes.keys() - dims:  # It has reduced along such a dimension.
            return (0,) * len(dims)
        return tuple(changes.get(dim, size) for dim, size in zip(dims, self.batch, strict=True))
