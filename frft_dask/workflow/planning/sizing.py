"""Estimate for the planner what a pass costs in memory and in reading."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

from frft_dask.common.boxes import Shape, mean_chunk_reads, sizes_of, whole_of
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import ENCODED_AT_ONCE
from frft_dask.transforms.catalogue import PLANS
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.passes.one_pass import Pass, is_scratch
from frft_dask.workflow.planning.units import LayoutProblem

# Python's own objects take about this much in a task.
_OVERHEAD = 1 << 20
# The allocator holds back up to a third of what was freed. But it gives large blocks back at once, and trims its heap
# above twice the largest of the others, which have up to 32 MiB.
_MOST_HELD_BACK = 96 << 20
# An output exists as values, as chunks cut from them, and as those with their checksums or compressed.
WRITE_COPIES = 4


@dataclass(frozen=True)
class Sizing:
    """A sizing estimates the memory and the reading of the pass `work`, which reads `source`."""

    work: Pass
    source: Source
    others: Mapping[str, Source]  # All arrays by name, those that the steps fetch included.
    largest_file: int | None = None  # The most bytes in one file of the result, where that is known.

    def rereads(self, box: Shape) -> float:
        """Return how many times the source is read in all, by boxes of this shape."""
        return prod(map(mean_chunk_reads, self.source.shape, self.source.chunks, *self.work.piece(box)))

    def bytes_read(self, box: Shape) -> int:
        """Return the bytes that the whole pass reads, by boxes of this shape. What the steps fetch counts once."""
        regions = self.work.regions_read(whole_of(self.work.batch))
        sizes = {
            name: prod(sizes_of(region)) * self.others[name].stored_dtype.itemsize for name, region in regions.items()
        }
        return round(sum(sizes.values()) + (self.rereads(box) - 1) * sizes[self.work.reads])

    def _writing_bytes(self, output: Output, items: int) -> int:
        size = items * output.item_bytes
        if is_scratch(output.name):  # Its chunks are small, and are not compressed.
            encoding = min(size, ENCODED_AT_ONCE)
        else:
            encoding = (WRITE_COPIES - 1) * min(size, max(ENCODED_AT_ONCE, self.largest_file or size))
        return encoding if output.is_a_view else size + encoding

    def _reading_bytes(self, slab: Shape) -> int:
        _, length = self.work.program.flow.piece(slab)
        view_bytes = 0
        for view in reversed(self.work.views):
            view_bytes += view.memory(length)
            length = view.read_at_once(length)
        source = self.source
        sample_bytes = source.stored_dtype.itemsize
        if source.dtype != source.stored_dtype:  # It is also held unpacked.
            sample_bytes += source.dtype.itemsize
        return view_bytes + prod(length) * sample_bytes + source.buffer_bytes(length)

    def _fetching_bytes(self, slab: Shape) -> int:
        """Return the memory for the regions of other arrays that the steps fetch.

        Each exists three times: as it is kept from the last block, as it is read, and as a step compares or converts
        it.
        """
        box = whole_of(slab)
        regions = {name: sizes_of(region) for name, region in self.work.regions_fetched(box).items()}
        held = sum(3 * prod(sizes) * self.others[name].dtype.itemsize for name, sizes in regions.items())
        return held + max((self.others[name].buffer_bytes(sizes) for name, sizes in regions.items()), default=0)

    def _scratch_bytes(self, slab: Shape) -> int:
        """Return the most that any one step needs for its scratch space and the kernels' tiles."""
        # The slab does not count a view's items, so there the kernels' tiles are taken to be at their largest.
        has_steps_in_views = len(self.work.needs) > len(self.work.program.steps)
        sizes = []
        for needs in self.work.needs:
            per_item, at_most = needs.workspace_bytes
            workspace = at_most if has_steps_in_views else min(prod(slab) * per_item, at_most)
            sizes.append(needs.scratch_bytes + workspace)
        return max(sizes)

    def _table_bytes(self) -> int:
        """Return the memory for the transforms' cached tables, and for building their eigenbases."""
        keys = self.work.bases
        samples = max(needs.after.samples for needs in self.work.needs)
        cache_limit = (
            PLANS.limit + 200 * max(samples, self.work.program.flow.samples) + 2 * sum(key.nbytes for key in keys)
        )
        cached = min(sum(needs.plan_bytes for needs in self.work.needs), cache_limit)
        return cached + sum(key.build_bytes for key in keys)

    def memory(self, slab: Shape, unit: Shape) -> int:
        """Return the peak memory of a task that takes a unit of the shape `unit` in slabs of the shape `slab`."""
        program = self.work.program
        working = program.working_bytes(slab, self._writing_bytes)
        peak = self._fetching_bytes(slab) + max(self._reading_bytes(slab), working)
        held_back = min(peak // 3, _MOST_HELD_BACK)
        summaries = sum(output.item_bytes for output in program.outputs if not output.bulky) * prod(unit) * WRITE_COPIES
        return _OVERHEAD + peak + held_back + summaries + self._table_bytes() + self._scratch_bytes(slab)

    def problem(self, grain: Shape) -> LayoutProblem:
        """Describe the pass for `units.lay_out`, with cells that are multiples of `grain`."""
        work = self.work
        return LayoutProblem(
            batch=work.batch,
            chunk=work.items_of_a_chunk(self.source.chunks),
            grain=grain,
            samples=work.weight,
            cost=work.cost,
            stored=max((output.item_bytes for output in work.program.outputs if output.bulky), default=0),
            memory=self.memory,
            is_read_across=work.is_read_across,
            is_of_samples=not work.program.flow.core,
            chunk_samples=prod(map(min, self.source.chunks, self.source.shape)),
        )
