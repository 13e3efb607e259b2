"""What a pass costs in memory and in reading, as the planner needs it."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

from frft_dask.common.boxes import Shape, rereads, sizes_of, whole_of
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import ENCODED_AT_ONCE
from frft_dask.transforms.catalogue import PLANS
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.passes.one_pass import Pass, is_scratch
from frft_dask.workflow.planning.units import Problem

# Python's own objects in a task.
_OVERHEAD = 1 << 20
# The allocator holds back up to a third of what was freed. But it gives large blocks back at once, and trims its heap
# above twice the largest of the others, which have up to 32 MiB.
_MOST_HELD_BACK = 96 << 20
# An output exists as values, as chunks cut from them, and as those with their checksums or compressed.
WRITE_COPIES = 4


@dataclass(frozen=True)
class Sizing:
    work: Pass
    source: Source
    others: Mapping[str, Source]  # By name, with any that the steps fetch.
    largest_file: int | None = None  # In bytes, of the result's, where that is known.

    def rereads(self, box: Shape) -> float:
        """How many times the source is read in all, by boxes of this shape."""
        return prod(map(rereads, self.source.shape, self.source.chunks, *self.work.piece(box)))

    def bytes_read(self, box: Shape) -> int:
        """In all. What the steps fetch counts once."""
        regions = self.work.regions_read(whole_of(self.work.batch))
        sizes = {name: prod(sizes_of(each)) * self.others[name].stored_dtype.itemsize for name, each in regions.items()}
        return round(sum(sizes.values()) + (self.rereads(box) - 1) * sizes[self.work.reads])

    def _writing(self, output: Output, items: int) -> int:
        size = items * output.item_bytes
        if is_scratch(output.name):  # Its chunks are small, and are not compressed.
            encoding = min(size, ENCODED_AT_ONCE)
        else:
            encoding = (WRITE_COPIES - 1) * min(size, max(ENCODED_AT_ONCE, self.largest_file or size))
        return size * (not output.is_a_view) + encoding

    def _reading(self, slab: Shape) -> int:
        length, held, source = self.work.program.flow.piece(slab)[1], 0, self.source
        for view in reversed(self.work.views):
            held, length = held + view.memory(length), view.read_at_once(length)
        unpacked = source.dtype.itemsize * (source.dtype != source.stored_dtype)
        return held + prod(length) * (source.stored_dtype.itemsize + unpacked) + source.buffer_bytes(length)

    def _fetching(self, slab: Shape) -> int:
        """Each region as it is kept from the last block, as it is read, and as a step compares or converts it."""
        box = whole_of(slab)
        regions = {name: sizes_of(region) for name, region in self.work.regions_fetched(box).items()}
        held = sum(3 * prod(sizes) * self.others[name].dtype.itemsize for name, sizes in regions.items())
        return held + max((self.others[name].buffer_bytes(sizes) for name, sizes in regions.items()), default=0)

    def memory(self, slab: Shape, unit: Shape) -> int:
        program, keys = self.work.program, self.work.bases
        peak = self._fetching(slab) + max(self._reading(slab), program.working_bytes(slab, self._writing))
        summaries = sum(out.item_bytes for out in program.outputs if not out.bulky) * prod(unit) * WRITE_COPIES
        needs = self.work.needs
        scratch = max(
            each.scratch_bytes + min(prod(slab) * each.workspace_bytes[0], each.workspace_bytes[1]) for each in needs
        )
        if len(needs) > len(program.steps):  # A view's items are not counted by the slab.
            scratch = max(each.scratch_bytes + each.workspace_bytes[1] for each in needs)
        samples = max(each.after.samples for each in needs)
        cached = PLANS.limit + 200 * max(samples, program.flow.samples) + 2 * sum(key.nbytes for key in keys)
        tables = min(sum(each.plan_bytes for each in needs), cached) + sum(key.build_bytes for key in keys)
        return _OVERHEAD + peak + min(peak // 3, _MOST_HELD_BACK) + summaries + tables + scratch

    def problem(self, grain: Shape) -> Problem:
        work, chunk = self.work, self.work.items_of_a_chunk(self.source.chunks)
        stored = max((out.item_bytes for out in work.program.outputs if out.bulky), default=0)
        chunk_samples = prod(map(min, self.source.chunks, self.source.shape))
        kind = (work.is_read_across, not work.program.flow.core)
        return Problem(work.batch, chunk, grain, work.weight, work.cost, stored, self.memory, *kind, chunk_samples)
