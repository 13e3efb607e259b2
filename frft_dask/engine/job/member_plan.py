"""Describe one member's passes, and where in the output each writes. One array is such a member, and so is a stack.

Scratch arrays have records of their own, which go with them. So a unit that the result counts as done may have to be
computed again, for its scratch values alone, if a later unit has been dropped.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xxhash

from frft_dask.common.boxes import Box, Grid, hull, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.storage.access import Access
from frft_dask.storage.files import Files
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.result_store import SCRATCH_RECORDS, STAGE, ResultStore
from frft_dask.storage.sources.source import InMemorySource, Source
from frft_dask.storage.zarr_writing import StoredArray, encode_in_batches
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.passes.one_pass import is_scratch
from frft_dask.workflow.planning.placement import Placement, as_a_source

# A file that a step names is part of the job's description, which each worker loads once, up to this size.
_LARGEST_HELD_BYTES = 1 << 20
_SIDE_OF_A_CHUNK = 512


class UnitsLeft(NamedTuple):
    """These masks tell, for each unit of a pass, whether it is to be computed."""

    counted: Array  # The result lacks these.
    for_scratch: Array  # These are needed only for scratch values that a later pass reads.


def _items_of(chosen: Array, grid: Grid) -> Box:
    """Return the least box of items that holds the chosen units."""
    chosen = chosen.reshape(grid.counts)
    box = []
    for axis, (size, step) in enumerate(zip(grid.shape, grid.step, strict=True)):
        indices = np.flatnonzero(np.moveaxis(chosen, axis, 0).reshape(grid.counts[axis], -1).any(axis=1))
        box.append(slice(int(indices[0]) * step, min(size, (int(indices[-1]) + 1) * step)))
    return tuple(box)


@dataclass(frozen=True)
class MemberPlan:
    """A member's plan is a placement within an output. A pass is known by its depth, its index among the passes."""

    name: str  # It stands for one workflow on one input.
    placement: Placement
    fft_work: int  # The FFT work of the whole program.
    access: Access  # How the output is reached.
    ledger: str  # The folder of its units' records.
    group: str = ""  # The folder of its arrays, with a slash unless it is the output itself.
    apart: str | None = None  # Where they are written instead, while earlier values lie there.

    @property
    def written_in(self) -> str:
        """Return the folder into which this run writes the member's arrays."""
        return self.apart or self.group

    @property
    def bases(self) -> list[BasisKey]:
        """Return the keys of the eigenbases that the passes need."""
        return [key for placed in self.placement.passes for key in placed.work.bases]

    def _name_with_digest(self, *facts: object) -> str:
        return f"{self.name}-{xxhash.xxh3_64_hexdigest(repr(facts).encode())}"

    def _scratch_name(self, depth: int) -> str:
        """Return a pass's entry in STAGE. The name changes with every size that depends on the memory budget."""
        placed = self.placement.passes[depth]
        return self._name_with_digest(placed.layout, placed.scratch)

    def _scratch_folder(self, depth: int) -> str:
        """Return the folder of a pass's scratch arrays, which ends in the number of the pass.

        A staging copy has the number of the pass that it serves.
        """
        number = 1 + sum(bool(placed.numbers) for placed in self.placement.passes[:depth])
        return f"{STAGE}/{self._scratch_name(depth)}/{number}"

    def scratch_arrays(self, depth: int) -> dict[str, StoredArray]:
        """Return a pass's scratch arrays, by the names that the steps give them, with their places in the output."""
        return {
            array.name: replace(array, name=f"{self._scratch_folder(depth)}/data{index or ''}")
            for index, array in enumerate(self.placement.passes[depth].scratch)
        }

    def scratch_ledger(self, files: Files, depth: int) -> Ledger | None:
        """Return the ledger of a pass's scratch arrays, or None if it has none."""
        has_scratch = self.placement.passes[depth].scratch
        return Ledger(files, f"{self._scratch_folder(depth)}/{SCRATCH_RECORDS}") if has_scratch else None

    def located(self, files: Files, array: StoredArray, folder: str = "") -> Source:
        """Return the source that reads an array from that folder of the output."""
        return replace(as_a_source(array), location=files.location, path=folder + array.name, access=self.access)

    def _store_copy(self, files: Files, name: str, values: Array) -> Source:
        """Store an array that a step names and return its source, so that each worker reads only what it needs."""
        last_axes = (_SIDE_OF_A_CHUNK,) * 2 if values.ndim > 1 else (_SIDE_OF_A_CHUNK**2,)
        chunks = tuple(map(min, values.shape, (1,) * (values.ndim - len(last_axes)) + last_axes))
        dims = tuple(f"dim_{axis}" for axis in range(values.ndim))
        dtype = values.dtype.newbyteorder("=")
        array = StoredArray(f"{STAGE}/{self._name_with_digest(name)}/given", values.shape, dtype, dims, chunks)
        files.write_all(array.description())
        for batch in encode_in_batches(array, whole_of(values.shape), values.astype(dtype, copy=False)):
            files.write_all(batch)
        return self.located(files, array)

    def sources(self, files: Files, for_other_processes: bool) -> dict[str, Source]:
        """Return the source of every array that a pass may read."""
        placement = self.placement
        sources = placement.given_sources | {
            array.name: self.located(files, array, self.written_in) for array in placement.arrays
        }
        if for_other_processes:
            for name, source in placement.given_sources.items():
                if isinstance(source, InMemorySource) and source.values.nbytes > _LARGEST_HELD_BYTES:
                    sources[name] = self._store_copy(files, name, source.values)
        for depth in range(len(placement.passes)):
            sources |= {name: self.located(files, array) for name, array in self.scratch_arrays(depth).items()}
        return sources

    def units_left(self, files: Files, pending: Array) -> list[UnitsLeft]:
        """Return what is left of each pass, given the mask of `pending` units.

        The passes are taken from the last to the first, since each decides which scratch values earlier ones must give.
        """
        wanted: dict[str, Box] = {}  # The region of each scratch array that later passes will read.
        left = []
        for depth, placed in reversed(list(enumerate(self.placement.passes))):
            grid, numbers = placed.grid, placed.numbers
            counted = pending[numbers.start : numbers.stop] if numbers else np.zeros(len(grid), bool)
            needed = np.zeros(grid.counts, bool)
            for output in placed.work.program.outputs:
                if output.name in wanted:
                    spans = zip(wanted[output.name], output.axes, strict=True)
                    needed[grid.within(tuple(span for span, axis in spans if axis.batch is not None))] = True
            if needed.any() and (ledger := self.scratch_ledger(files, depth)):
                scratch_pending, _ = ledger.pending(len(grid))
                needed &= (scratch_pending & ~counted).reshape(grid.counts)
            left.append(UnitsLeft(counted, needed.ravel()))
            if not any(map(is_scratch, placed.work.arrays_read)):
                continue
            chosen = counted | needed.ravel()
            if chosen.any():
                regions = placed.work.regions_read(_items_of(chosen, grid)).items()
                wanted |= {name: hull([box, wanted.get(name, box)]) for name, box in regions if is_scratch(name)}
        return left[::-1]

    def remove_other_scratch(self, files: Files) -> None:
        """Remove the scratch arrays that runs with other memory have left."""
        current = {self._scratch_name(depth) for depth in range(len(self.placement.passes))}
        for name in set(files.names(STAGE)) - current:
            if name.startswith(f"{self.name}-"):
                ResultStore(files).remove_scratch(name)

    def remove_scratch_after(self, files: Files, depth: int) -> None:
        """Remove the scratch arrays of which that pass was the last reader."""
        passes = self.placement.passes
        read_later = {name for placed in passes[depth + 1 :] for name in placed.work.arrays_read}
        for earlier, placed in enumerate(passes[:depth]):
            names = {array.name for array in placed.scratch}
            if names & passes[depth].work.arrays_read and not names & read_later:
                ResultStore(files).remove_scratch(self._scratch_name(earlier))
