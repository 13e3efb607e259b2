"""Give each pass of a program its units, its arrays and its slab, and any staging copies that it needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from frft_dask.common.boxes import Grid, Shape, grow, mean_chunk_reads
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.passes.levels import pyramid_passes
from frft_dask.workflow.passes.one_pass import INPUT, SCRATCH, Pass, flow_of_samples, fuse_steps, is_scratch, save_step
from frft_dask.workflow.passes.reducing_views import Rolling
from frft_dask.workflow.passes.routing import RoutingOptions, split_into_passes
from frft_dask.workflow.planning import chunking, staging, units
from frft_dask.workflow.planning.sizing import Sizing
from frft_dask.workflow.planning.units import NoRoomError, UnitLayout
from frft_dask.workflow.program import Program
from frft_dask.workflow.schema import Destination
from frft_dask.workflow.steps.reduce import AcrossFiles

# A result keeps how its passes were laid out: by the name of each, its shape, unit, cell and scratch chunks.
Layouts = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class PlacedPass:
    """A placed pass is a pass with its units and the arrays that it writes.

    The slab, and the figures after it, are filled in for each run.
    """

    work: Pass
    layout: UnitLayout
    arrays: tuple[StoredArray, ...]  # It writes arrays of the result, and scratch arrays.
    first: int | None  # The number of its first unit among the result's; None for a copy, whose units are not.
    slab: Shape = ()
    memory: int = 0
    readings: float = 0  # How often it reads each chunk that it needs.
    bytes_read: int = 0

    @property
    def grid(self) -> Grid:
        """Return the batch, cut into units."""
        return Grid(self.work.batch, self.layout.unit)

    @property
    def numbers(self) -> range:
        """Return the numbers of its units among the result's. A staging copy has none."""
        return range(0) if self.first is None else range(self.first, self.first + len(self.grid))

    @property
    def scratch(self) -> list[StoredArray]:
        """Return the scratch arrays that it writes."""
        return [array for array in self.arrays if is_scratch(array.name)]

    @property
    def bytes_written(self) -> int:
        """Return the size of the arrays that it writes, before any compression."""
        return sum(prod(array.shape) * array.dtype.itemsize for array in self.arrays)

    @property
    def files_written(self) -> int:
        """Return the number of chunks or shards that it writes."""
        return sum(len(Grid(array.shape, array.shards or array.chunks)) for array in self.arrays)


def as_a_source(array: StoredArray) -> Source:
    """Return a source that reads an array which a pass has written. The caller must fill in its location."""
    return Source("", array.name, array.shape, array.dtype, array.chunks, array.shards or array.chunks, array.dims)


def _scratch_copy(name: str, source: Source, chunk: Shape) -> StoredArray:
    dims = tuple(f"dim_{axis}" for axis in range(len(source.shape)))
    return StoredArray(SCRATCH + name, source.shape, source.dtype, dims, chunk, compression="none")


def saving_pass(name: str, reads: str, array: StoredArray, unit: Shape, slab: Shape) -> PlacedPass:
    """Return a pass whose one step saves what it reads as `array`. Its units are not among the result's."""
    program = fuse_steps(flow_of_samples(array.dims, array.shape, array.dtype), [save_step(array.name)])
    return PlacedPass(Pass(name, reads, (), program), UnitLayout(unit, array.chunks), (array,), None, slab)


@dataclass(frozen=True)
class Placement:
    """A placement is the plan of a program's run: its passes in order, each with its units and arrays."""

    passes: tuple[PlacedPass, ...]
    given_sources: dict[str, Source]  # The input, and the files and stores that steps name.
    destination: Destination
    cut_from: int | None  # Images of so many pixels or more are never held whole.

    @property
    def units_total(self) -> int:
        """Return the number of the result's units, which leaves out those of staging copies."""
        return sum(len(placed.numbers) for placed in self.passes)

    @property
    def arrays(self) -> tuple[StoredArray, ...]:
        """Return the arrays of the result, without the scratch arrays."""
        return tuple(array for placed in self.passes for array in placed.arrays if not is_scratch(array.name))

    @property
    def sources(self) -> dict[str, Source]:
        """Return, by name, every array that a pass may read: those that are given, and those that passes write."""
        return self.given_sources | {
            array.name: as_a_source(array) for placed in self.passes for array in placed.arrays
        }

    @property
    def main(self) -> PlacedPass:
        """Return the pass with the most work, among those that are no staging copies."""
        counted = (placed for placed in self.passes if placed.numbers)
        return max(counted, key=lambda placed: prod(placed.work.batch) * placed.work.weight * placed.work.cost)

    def layouts(self) -> dict[str, dict[str, Any]]:
        """Return the layouts that a result keeps, so that a later run can lay out its passes in the same way."""
        return {
            placed.work.name: {
                "shape": placed.work.batch,
                "unit": placed.layout.unit,
                "cell": placed.layout.cell,
                "chunks": [array.chunks for array in placed.scratch],
            }
            for placed in self.passes
            if placed.numbers
        }

    def sizing(self, work: Pass) -> Sizing:
        """Return the estimator of the memory and the reading that a pass takes."""
        sources = self.sources
        return Sizing(work, sources[work.reads], sources, chunking.largest_file(self.destination))

    def grain(self, work: Pass) -> Shape:
        """Return the smallest box of items that a pass can compute together and write as whole files."""
        outputs = [output for output in work.program.outputs if not is_scratch(output.name)]
        rank = len(self.sources[work.reads].shape)
        return chunking.grain(self.destination, outputs, work.least_block(rank))

    def _with_pass(self, work: Pass, program: Program, budget: int, kept: Mapping[str, Any] | None) -> "Placement":
        """Return the placement with one more pass of `program`, in its `kept` layout or else in a new one."""
        if kept:
            layout = UnitLayout(tuple(kept["unit"]), tuple(kept["cell"]))
            kept_chunks = iter(kept.get("chunks", ()))
        else:
            layout = units.lay_out(self.sizing(work).problem(self.grain(work)), budget)
            kept_chunks = iter(())
        declared_attrs = {output.name: output.attrs for output in program.outputs}
        is_rolling = any(isinstance(view, Rolling) for view in work.views)
        arrays = []
        for output in work.program.outputs:
            if is_scratch(output.name):
                chunk = tuple(next(kept_chunks, ())) or chunking.scratch_chunk(output, layout, budget)
                arrays.append(chunking.scratch(output, chunk))
            else:
                output = replace(output, attrs=declared_attrs.get(output.name, output.attrs))
                array_layout = chunking.with_small_cells(self.destination, output, layout) if is_rolling else layout
                arrays.append(chunking.stored(self.destination, output, array_layout, work.batch))
        return replace(self, passes=(*self.passes, PlacedPass(work, layout, tuple(arrays), self.units_total)))

    def _staging_passes(self, placed: PlacedPass, copies: staging.Staging) -> list[PlacedPass]:
        """Return the passes that make these staging copies of the array that `placed` reads."""
        reads = placed.work.reads
        source = self.sources[reads]
        passes = []
        for number, copy in enumerate(copies.passes, 1):
            array = _scratch_copy(f"copy {number} for {placed.first}", source, copy.chunk)
            readings = prod(map(mean_chunk_reads, source.shape, source.chunks, copy.block, copy.block))
            bytes_read = round(readings * prod(source.shape) * source.stored_dtype.itemsize)
            copying = saving_pass(f"staging copy {number}", reads, array, copy.block, copy.block)
            passes.append(replace(copying, memory=copies.memory, readings=readings, bytes_read=bytes_read))
            reads, source = array.name, as_a_source(array)
        return passes

    def decoding_once(self, budget: int) -> "Placement":
        """Return the placement for an input that can only be read whole.

        If several units read it, a first pass decodes it into a scratch array for them.
        """
        if sum(len(placed.grid) for placed in self.passes if placed.work.reads == INPUT) <= 1:
            return self
        source = self.given_sources[INPUT]
        chunk = grow(source.chunks, source.shape, chunking.scratch_samples(budget, source.dtype))
        array = _scratch_copy("decoded", source, chunk)
        later = (
            replace(placed, work=replace(placed.work, reads=array.name)) if placed.work.reads == INPUT else placed
            for placed in self.passes
        )
        return replace(self, passes=(saving_pass("decoding", INPUT, array, source.shape, chunk), *later))

    def fitted(self, budget: int, shares_left: Sequence[float]) -> "Placement":
        """Return the placement for one run, with a slab for each pass and with any staging copies.

        `budget` is the memory of one thread, and `shares_left` has the share of each pass that is left to do.
        """
        fitted = replace(self, passes=())
        for placed, share_left in zip(self.passes, shares_left, strict=True):
            work, layout = placed.work, placed.layout
            copies = self._staging_passes(placed, staging.choose(self.sizing(work), layout, budget, share_left))
            if copies:
                work = replace(work, reads=copies[-1].arrays[0].name)
            fitted = replace(fitted, passes=(*fitted.passes, *copies))
            sizing = fitted.sizing(work)
            slab = units.fit_slab(sizing.problem(layout.cell), layout, budget)
            placed = replace(
                placed,
                work=work,
                slab=slab,
                memory=sizing.memory(slab, layout.unit),
                readings=sizing.rereads(slab),
                bytes_read=sizing.bytes_read(slab),
            )
            fitted = replace(fitted, passes=(*fitted.passes, placed))
        return fitted


@dataclass(frozen=True)
class Planner:
    """A planner divides a program into passes, and lays out their units within a budget of memory."""

    bound: BoundInput
    program: Program
    destination: Destination

    def passes(self, budget: int = 0, cut_from: int | None = None) -> list[Pass]:
        """Return the program's passes, and then those that write the levels of OME-Zarr images."""
        flow = self.program.flow
        chunks = {} if flow.framing else dict(zip(flow.dims, self.bound.source.chunks, strict=True))
        levels = pyramid_passes(self.bound, self.program)
        return split_into_passes(self.program, RoutingOptions(chunks, budget, cut_from)) + levels

    def place_as_before(self, budget: int, cut_from: int | None, kept: Layouts) -> Placement:
        """Place the passes in the layouts that an earlier run has `kept`. Only the others are laid out again."""
        given = {INPUT: self.bound.source, **self.program.auxiliary_arrays}
        for declared in self.program.steps:
            if isinstance(declared.step, AcrossFiles):
                given[declared.step.name] = declared.step.placeholder_source(declared.flow)
        placement = Placement((), given, self.destination, cut_from)
        for work in self.passes(budget, cut_from):
            placement = placement._with_pass(work, self.program, budget, kept.get(work.name))
        return placement

    def _refusal(self, error: NoRoomError, budget: int, cut_from: int | None) -> NoRoomError:
        """Return an error that names enough memory for every pass, and not only for the first that lacked some."""
        while True:
            try:
                self.place_as_before(error.enough, cut_from, {})
            except NoRoomError as later:
                error = later
            else:
                return NoRoomError(error.needed, budget)

    def place_from_scratch(self, budget: int) -> Placement:
        """Lay out all passes again, or raise a NoRoomError that names the least memory that would do.

        Images are held whole if they fit. Otherwise the largest are taken by rows and then by columns.
        """
        flows = [declared.flow for declared in self.program.steps if declared.flow.images and not declared.flow.tiles]
        refusals = []
        for cut_from in (None, *sorted({flow.samples for flow in flows}, reverse=True)):
            try:
                return self.place_as_before(budget, cut_from, {})
            except NoRoomError as error:
                refusals.append(self._refusal(error, budget, cut_from))
        raise min(refusals, key=lambda error: error.needed)
