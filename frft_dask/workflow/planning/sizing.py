"""What a program costs in memory and in reading, as the planner needs it."""

from dataclasses import dataclass
from math import prod

from frft_dask.common.boxes import Shape, ceil_div, rereads
from frft_dask.storage.sources.source import Source
from frft_dask.transforms.catalogue import PLANS
from frft_dask.workflow.planning.units import Problem
from frft_dask.workflow.program import Program

# Python's own objects in a task. Beside them, the allocator holds back up to a third of what was freed.
_OVERHEAD = 1 << 20
# An output exists as values, as chunks cut from them, and as those with their checksums or compressed.
WRITE_COPIES = 4


@dataclass(frozen=True)
class Sizing:
    program: Program
    source: Source

    @property
    def batch(self) -> Shape:
        return tuple(axis.size for axis in self.program.flow.batch)

    def piece(self, box: Shape) -> tuple[Shape, Shape]:
        """In the input's axes: how far apart boxes of this shape start, and how much each reads."""
        flow = self.program.flow
        step = [axis.size if axis.batch is None else box[axis.batch] for axis in flow.axes]
        length = list(step)
        if framing := flow.framing:
            at = flow.frame_axis
            step[at : at + 2] = [framing.samples if box[at] == framing.count else box[at] * framing.hop]
            length[at : at + 2] = [min(framing.samples, (box[at] + framing.halo - 1) * framing.hop + framing.length)]
        return tuple(step), tuple(length)

    def rereads(self, box: Shape, chunks: Shape | None = None) -> float:
        """How many times the input is read in all, by boxes of this shape."""
        return prod(map(rereads, self.source.shape, chunks or self.source.chunks, *self.piece(box)))

    def memory(self, slab: Shape, unit: Shape) -> int:
        program, flow, source = self.program, self.program.flow, self.source
        items = prod(slab)
        if flow.framing:
            items += items // slab[flow.frame_axis] * flow.framing.halo
        copies = source.stored_dtype.itemsize * (1 + bool(flow.framing)) + source.dtype.itemsize
        block = prod(self.piece(slab)[1]) * copies + items * flow.samples * 2
        peak = block + source.buffer_bytes(self.piece(slab)[1])
        scratch = 0
        for declared in program.steps:
            needs = declared.needs
            bulky = sum(out.item_bytes for out in needs.outputs if out.bulky)
            held = block + items * flow.samples * declared.flow.dtype.itemsize * (declared is not program.steps[0])
            working = items * (needs.item_bytes + WRITE_COPIES * bulky)
            peak = max(peak, held + working + min(items, needs.tile_items) * needs.tile_bytes)
            room_per_item, most_room = needs.room_bytes
            scratch = max(scratch, needs.scratch_bytes + min(items * room_per_item, most_room))
        summaries = sum(out.item_bytes for out in program.outputs if not out.bulky) * prod(unit) * WRITE_COPIES
        plans = [declared.needs.plan_bytes for declared in program.steps]
        tables = min(sum(plans), PLANS.limit + 200 * flow.samples + 2 * sum(key.nbytes for key in program.bases))
        return (
            _OVERHEAD + peak + peak // 3 + summaries + tables + scratch + sum(key.build_bytes for key in program.bases)
        )

    def problem(self, grain: Shape) -> Problem:
        program, flow = self.program, self.program.flow
        chunks = list(self.source.chunks)
        if flow.framing:
            at = flow.frame_axis
            chunks[at : at + 1] = [ceil_div(chunks[at], flow.framing.hop), 1]
        chunk = tuple(size for size, axis in zip(chunks, flow.axes, strict=True) if axis.batch is not None)
        stored = [out.item_bytes for out in program.outputs if out.bulky]
        cost = sum(declared.needs.cost for declared in program.steps)
        return Problem(self.batch, chunk, grain, flow.samples, cost, max(stored, default=0), self.memory)
