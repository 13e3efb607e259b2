"""What a worker does: one task reads a unit's blocks, runs every step, and writes chunks that it alone owns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frft_dask.storage.arrays import encode
from frft_dask.storage.bases import BasisStore
from frft_dask.storage.lease import Lease
from frft_dask.storage.ledger import Ledger, digests
from frft_dask.storage.source import Region, Source
from frft_dask.transforms.bases import library
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.grid import Array
from frft_dask.workflow.block import Block
from frft_dask.workflow.flow import Output
from frft_dask.workflow.grid import Grid, Shape, split
from frft_dask.workflow.program import Program


class Outcome(NamedTuple):
    spoiled: int = 0
    basis_builds: int = 0
    basis_loads: int = 0


@dataclass(frozen=True)
class Writer:
    lease: Lease
    ledger: Ledger
    metadata: dict[str, Any]

    def write(self, name: str, region: Region, values: Array) -> dict[str, str]:
        """Returns the digests of the files."""
        return self.store(encode(name, self.metadata[name], region, values))

    def store(self, contents: dict[str, Any]) -> dict[str, str]:
        # A worker that was taken for dead must not write into its successor's result.
        self.lease.check()
        self.lease.files.write_all(contents)
        return digests(contents)


@dataclass(frozen=True)
class Copy:
    """Copies the input, a block for each unit, into the chunks of the staging array."""

    source: Source
    grid: Grid
    writer: Writer

    def __call__(self, unit: int) -> Outcome:
        (name,) = self.writer.metadata
        box = self.grid.box(unit)
        self.writer.write(name, box, self.source.reader()(box))
        # Chunks carry their own checksums, and nothing verifies the copy.
        self.writer.ledger.record(unit, 0, {})
        return Outcome()


@dataclass(frozen=True)
class Compute:
    source: Source
    grid: Grid
    writer: Writer
    program: Program
    slab: Shape
    bases: BasisStore

    def _region(self, output: Output, box: Region) -> list[slice]:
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

    def __call__(self, unit: int) -> Outcome:
        whole, flow, writer = self.grid.box(unit), self.program.flow, self.writer
        outputs = {output.name: output for output in self.program.outputs}
        regions = {name: self._region(output, whole) for name, output in outputs.items() if not output.bulky}
        summaries = {
            name: np.empty([part.stop - part.start for part in region], outputs[name].dtype)
            for name, region in regions.items()
        }
        read, written, spoiled = self.source.reader(), {}, 0
        builds, loads = self._load_bases()
        for box in split(whole, self.slab):

            def sink(name: str, values: Array, first: int, box: Region = box) -> None:
                region = self._region(outputs[name], box)
                if name in summaries:
                    shifts = zip(region, regions[name], strict=True)
                    summaries[name][tuple(slice(a.start - b.start, a.stop - b.start) for a, b in shifts)] = values
                    return
                if outputs[name].by_order:
                    region[0] = slice(first, first + len(values))
                written.update(writer.write(name, tuple(region), values))

            block = Block.read(read, flow, box, sink)
            spoiled += block.spoiled(flow)
            self.program.apply(block)
            del block
        contents: dict[str, Any] = {}
        for name, values in summaries.items():
            contents |= encode(name, writer.metadata[name], tuple(regions[name]), values)
        if contents:
            written |= writer.store(contents)
        writer.ledger.record(unit, spoiled, written)
        return Outcome(spoiled, builds, loads)
