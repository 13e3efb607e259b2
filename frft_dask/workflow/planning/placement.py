"""Gives each pass of a program its units, its arrays and its slab, and any the staging copies that it needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from frft_dask.common.boxes import Grid, Shape, grow, rereads
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.passes.levels import pyramid_passes
from frft_dask.workflow.passes.one_pass import INPUT, SCRATCH, Pass, fused, is_scratch, keeping, of_samples
from frft_dask.workflow.passes.reducing_views import Rolling
from frft_dask.workflow.passes.routing import Circumstances, passes_of
from frft_dask.workflow.planning import chunking, staging, units
from frft_dask.workflow.planning.sizing import Sizing
from frft_dask.workflow.planning.units import NoRoomError, UnitLayout
from frft_dask.workflow.program import Program
from frft_dask.workflow.schema import Destination
from frft_dask.workflow.steps.reduce import AcrossFiles

# What a result keeps of how its passes were laid out: by the name of each, its shape, unit, cell and scratch chunks.
Layouts = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class PlacedPass:
    work: Pass
    layout: UnitLayout
    arrays: tuple[StoredArray, ...]  # Those of the result, and scratch arrays.
    first: int | None  # The number of its first unit among the result's. A staging copy's are not among those.
    slab: Shape = ()
    memory: int = 0
    readings: float = 0  # How often it reads each chunk that it needs.
    bytes_read: int = 0

    @property
    def grid(self) -> Grid:
        return Grid(self.work.batch, self.layout.unit)

    @property
    def numbers(self) -> range:
        """Of its units, among the result's."""
        return range(0) if self.first is None else range(self.first, self.first + len(self.grid))

    @property
    def scratch(self) -> list[StoredArray]:
        return [array for array in self.arrays if is_scratch(array.name)]

    @property
    def bytes_written(self) -> int:
        return sum(prod(array.shape) * array.dtype.itemsize for array in self.arrays)

    @property
    def files_written(self) -> int:
        return sum(len(Grid(array.shape, array.shards or array.chunks)) for array in self.arrays)


def as_a_source(array: StoredArray) -> Source:
    """Its location is left to the caller."""
    return Source("", array.name, array.shape, array.dtype, array.chunks, array.shards or array.chunks, array.dims)


def _scratch_copy(name: str, source: Source, chunk: Shape) -> StoredArray:
    dims = tuple(f"dim_{at}" for at in range(len(source.shape)))
    return StoredArray(SCRATCH + name, source.shape, source.dtype, dims, chunk, compression="none")


def saving(name: str, reads: str, array: StoredArray, unit: Shape, slab: Shape) -> PlacedPass:
    """Return a pass whose one step saves what it reads as `array`. Its units are not among the result's."""
    program = fused(of_samples(array.dims, array.shape, array.dtype), [keeping(array.name)])
    return PlacedPass(Pass(name, reads, (), program), UnitLayout(unit, array.chunks), (array,), None, slab)


@dataclass(frozen=True)
class Placement:
    passes: tuple[PlacedPass, ...]
    given: dict[str, Source]  # The input, and the files and stores that steps name.
    destination: Destination
    cut_from: int | None

    @property
    def units_total(self) -> int:
        return sum(len(each.numbers) for each in self.passes)

    @property
    def arrays(self) -> tuple[StoredArray, ...]:
        """Those of the result."""
        return tuple(array for each in self.passes for array in each.arrays if not is_scratch(array.name))

    @property
    def sources(self) -> dict[str, Source]:
        return self.given | {array.name: as_a_source(array) for each in self.passes for array in each.arrays}

    @property
    def main(self) -> PlacedPass:
        """The pass with the most work."""
        counted = (each for each in self.passes if each.numbers)
        return max(counted, key=lambda each: prod(each.work.batch) * each.work.weight * each.work.cost)

    def layouts(self) -> dict[str, dict[str, Any]]:
        return {
            each.work.name: {"shape": each.work.batch, "unit": each.layout.unit, "cell": each.layout.cell}
            | {"chunks": [array.chunks for array in each.scratch]}
            for each in self.passes
            if each.numbers
        }

    def sizing(self, work: Pass) -> Sizing:
        sources = self.sources
        return Sizing(work, sources[work.reads], sources, chunking.largest_file(self.destination))

    def grain(self, work: Pass) -> Shape:
        outputs = [output for output in work.program.outputs if not is_scratch(output.name)]
        return chunking.grain(self.destination, outputs, work.least_block(len(self.sources[work.reads].shape)))

    def _with(self, work: Pass, program: Program, budget: int, kept: Mapping[str, Any] | None) -> "Placement":
        if kept:
            layout = UnitLayout(tuple(kept["unit"]), tuple(kept["cell"]))
        else:
            layout = units.lay_out(self.sizing(work).problem(self.grain(work)), budget)
        arrays, chunks = [], iter(kept.get("chunks", ()) if kept else ())
        declared = {output.name: output.attrs for output in program.outputs}
        for output in work.program.outputs:
            if is_scratch(output.name):
                chunk = tuple(next(chunks, ())) or chunking.scratch_chunk(output, layout, budget)
                arrays.append(chunking.scratch(output, chunk))
            else:
                output = replace(output, attrs=declared.get(output.name, output.attrs))
                is_rolling = any(isinstance(view, Rolling) for view in work.views)
                own = chunking.with_small_cells(self.destination, output, layout) if is_rolling else layout
                arrays.append(chunking.stored(self.destination, output, own, work.batch))
        return replace(self, passes=(*self.passes, PlacedPass(work, layout, tuple(arrays), self.units_total)))

    def _copies(self, placed: PlacedPass, copies: staging.Staging) -> list[PlacedPass]:
        passes, reads, source = [], placed.work.reads, self.sources[placed.work.reads]
        for number, each in enumerate(copies.passes, 1):
            array = _scratch_copy(f"copy {number} for {placed.first}", source, each.chunk)
            readings = prod(map(rereads, source.shape, source.chunks, each.block, each.block))
            bytes_read = round(readings * prod(source.shape) * source.stored_dtype.itemsize)
            copy = saving(f"staging copy {number}", reads, array, each.block, each.block)
            passes.append(replace(copy, memory=copies.memory, readings=readings, bytes_read=bytes_read))
            reads, source = array.name, as_a_source(array)
        return passes

    def decoding_once(self, budget: int) -> "Placement":
        """Return it for an input that can only be read whole. If several units need that, one first copies it."""
        if sum(len(each.grid) for each in self.passes if each.work.reads == INPUT) <= 1:
            return self
        source = self.given[INPUT]
        chunk = grow(source.chunks, source.shape, chunking.scratch_samples(budget, source.dtype))
        array = _scratch_copy("decoded", source, chunk)
        later = (
            replace(each, work=replace(each.work, reads=array.name)) if each.work.reads == INPUT else each
            for each in self.passes
        )
        return replace(self, passes=(saving("decoding", INPUT, array, source.shape, chunk), *later))

    def fitted(self, budget: int, shares_left: Sequence[float]) -> "Placement":
        """For one run, which has that memory and so much left to do of each pass."""
        found = replace(self, passes=())
        for placed, left in zip(self.passes, shares_left, strict=True):
            work, layout = placed.work, placed.layout
            if copies := self._copies(placed, staging.choose(self.sizing(work), layout, budget, left)):
                work = replace(work, reads=copies[-1].arrays[0].name)
            sizing = (found := replace(found, passes=(*found.passes, *copies))).sizing(work)
            slab = units.fit_slab(sizing.problem(layout.cell), layout, budget)
            memory, readings = sizing.memory(slab, layout.unit), sizing.rereads(slab)
            placed = replace(placed, work=work, slab=slab, memory=memory, readings=readings)
            found = replace(found, passes=(*found.passes, replace(placed, bytes_read=sizing.bytes_read(slab))))
        return found


@dataclass(frozen=True)
class Planner:
    bound: BoundInput
    program: Program
    destination: Destination

    def passes(self, budget: int = 0, cut_from: int | None = None) -> list[Pass]:
        flow = self.program.flow
        chunks = {} if flow.framing else dict(zip(flow.dims, self.bound.source.chunks, strict=True))
        levels = pyramid_passes(self.bound, self.program)
        return passes_of(self.program, Circumstances(chunks, budget, cut_from)) + levels

    def as_before(self, budget: int, cut_from: int | None, kept: Layouts) -> Placement:
        """Only the passes that are not among those `kept` are laid out."""
        across = (each for each in self.program.steps if isinstance(each.step, AcrossFiles))
        given = {INPUT: self.bound.source, **self.program.given_arrays}
        given |= {each.step.name: each.step.stand_in(each.flow) for each in across}  # type: ignore[attr-defined]
        found = Placement((), given, self.destination, cut_from)
        for work in self.passes(budget, cut_from):
            found = found._with(work, self.program, budget, kept.get(work.name))
        return found

    def _refusal(self, error: NoRoomError, budget: int, cut_from: int | None) -> NoRoomError:
        """With the memory that suits every pass, and not only the first that lacked some."""
        while True:
            try:
                self.as_before(error.enough, cut_from, {})
            except NoRoomError as later:
                error = later
            else:
                return NoRoomError(error.needed, budget)

    def afresh(self, budget: int) -> Placement:
        """Images are held whole if they fit. Otherwise the largest are taken by rows and columns."""
        flows = [declared.flow for declared in self.program.steps if declared.flow.images and not declared.flow.tiles]
        refusals = []
        for cut_from in (None, *sorted({flow.samples for flow in flows}, reverse=True)):
            try:
                return self.as_before(budget, cut_from, {})
            except NoRoomError as error:
                refusals.append(self._refusal(error, budget, cut_from))
        raise min(refusals, key=lambda error: error.needed)
