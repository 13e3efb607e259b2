"""What a worker does: it reads a unit's blocks, runs every step, and writes chunks that it alone owns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from frft_dask import machine
from frft_dask.boxes import Box, Grid, Shape, split
from frft_dask.dtypes import Array
from frft_dask.storage.files import Content, Drafts, Files
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.ledger import Ledger, digests
from frft_dask.storage.sources.source import RegionReader, Source
from frft_dask.storage.zarr_writing import StoredArray, encode, metadata_from
from frft_dask.transforms.bases import library
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.fft import backend
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.program import Program


class UnitCounts(NamedTuple):
    spoiled: int = 0
    basis_builds: int = 0
    basis_loads: int = 0


@dataclass(frozen=True)
class Writer:
    files: Files  # Behind the job's fence.
    ledger: Ledger
    descriptions: dict[str, bytes]  # Each array's zarr.json. Zarr's own objects differ from version to version.

    @classmethod
    def of(cls, files: Files, ledger: Ledger, arrays: Sequence[StoredArray]) -> "Writer":
        return cls(files, ledger, {array.name: array.description() for array in arrays})

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return {name: metadata_from(description) for name, description in self.descriptions.items()}


@dataclass
class Unit:
    """A unit's files, from their drafts to its record. A task returns it for its pool to `finish`."""

    writer: Writer
    number: int
    outcome: UnitCounts = field(default_factory=UnitCounts)
    drafts: Drafts = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)

    def __enter__(self) -> "Unit":
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if kind:
            self.writer.files.discard(self.drafts)

    def write(self, *parts: tuple[str, Box, Array]) -> None:
        contents: dict[str, Content] = {}
        for name, region, values in parts:
            contents |= encode(name, self.writer.metadata[name], region, values)
        self.drafts |= self.writer.files.draft(contents)
        self.digests |= digests(contents)

    def finish(self) -> UnitCounts:
        """Waits for the disk, and needs neither a core nor the unit's memory."""
        with self:
            self.writer.files.publish(self.drafts)
            self.writer.ledger.record(self.number, self.outcome.spoiled, self.digests)
        return self.outcome


def finished(result: Any) -> Any:
    return result.finish() if isinstance(result, Unit) else result


@dataclass(frozen=True)
class _UnitTask:
    source: Source
    grid: Grid
    writer: Writer

    @cached_property
    def read(self) -> RegionReader:
        """Opened once in each process."""
        return self.source.reader()


class Copy(_UnitTask):
    """Copies the source, a block for each unit, into the chunks of a staging array."""

    def __call__(self, number: int) -> Unit:
        (name,), box = self.writer.metadata, self.grid.box(number)
        with Unit(self.writer, number) as unit:
            unit.write((name, box, self.read(box)))
        return unit


@dataclass(frozen=True)
class Compute(_UnitTask):
    program: Program
    slab: Shape
    bases: BasisStore

    def _region(self, output: Output, box: Box) -> list[slice]:
        region = []
        for axis in output.axes:
            if axis.batch is None:
                region.append(slice(0, axis.size))
            else:
                part = box[axis.batch]
                last = part.stop == self.grid.shape[axis.batch]
                region.append(slice(part.start * axis.scale, axis.size if last else part.stop * axis.scale))
        return region

    def _load_bases(self) -> tuple[int, int]:
        """Bring the job's eigenbases into this process. Returns the builds and the loads that it took."""
        fetched = []

        def load(key: library.BasisKey) -> Basis:
            basis, built = self.bases.load(key)
            fetched.append(built)
            return basis

        keys = self.program.bases
        library.CACHE.limit = max(library.CACHE.limit, 2 * sum(key.nbytes for key in keys))
        with library.supplied_by(load):
            for key in keys:
                library.get(key)
        return sum(fetched), len(fetched)

    def __call__(self, number: int) -> Unit:
        whole, flow = self.grid.box(number), self.program.flow
        outputs = {output.name: output for output in self.program.outputs}
        regions = {name: self._region(output, whole) for name, output in outputs.items() if not output.bulky}
        summaries = {
            name: np.empty([part.stop - part.start for part in region], outputs[name].dtype)
            for name, region in regions.items()
        }

        def sink(box: Box, name: str, values: Array, first: int) -> None:
            region = self._region(outputs[name], box)
            if name in summaries:
                shifts = zip(region, regions[name], strict=True)
                summaries[name][tuple(slice(a.start - b.start, a.stop - b.start) for a, b in shifts)] = values
                return
            if outputs[name].by_order:
                region[0] = slice(first, first + len(values))
            unit.write((name, tuple(region), values))

        spoiled, fetched = 0, self._load_bases()
        with (
            Unit(self.writer, number) as unit,
            backend.for_work(self.program.fft_work),
            machine.caching_in(self.bases.cache),
        ):
            for box in split(whole, self.slab):
                block = Block.read(self.read, flow, box, partial(sink, box))
                spoiled += block.spoiled(flow)
                self.program.apply(block)
                del block
            if summaries:
                unit.write(*((name, tuple(regions[name]), values) for name, values in summaries.items()))
        unit.outcome = UnitCounts(spoiled, *fetched)
        return unit
