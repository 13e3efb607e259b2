"""The scratch arrays within an output: where each lies, which of their units a run needs, and when they go.

They have records of their own, which go with them. So a unit that the result counts as done may have to be computed
again, for its scratch values alone, if a later unit has been dropped.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xxhash

from frft_dask.common.boxes import Box, Grid, hull, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.engine.job.preparation import Job
from frft_dask.storage.files import Files
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.result_store import SCRATCH_RECORDS, STAGE, ResultStore
from frft_dask.storage.sources.source import HeldArray, Source
from frft_dask.storage.zarr_writing import StoredArray, encode_in_batches, metadata_from
from frft_dask.workflow.passes.one_pass import is_scratch
from frft_dask.workflow.planning.placement import PlacedPass, as_a_source

# A file that a step names is part of the job's description, which each worker loads once, up to this size.
_LARGEST_HELD_BYTES = 1 << 20
_SIDE_OF_A_CHUNK = 512


class UnitsLeft(NamedTuple):
    """Whether each unit of a pass is to be computed."""

    counted: Array  # For the result.
    for_scratch: Array  # Only because a later pass needs its scratch values.


def _items_of(chosen: Array, grid: Grid) -> Box:
    """The least box of items that holds the chosen units."""
    chosen, box = chosen.reshape(grid.counts), []
    for axis, (size, step) in enumerate(zip(grid.shape, grid.step, strict=True)):
        places = np.flatnonzero(np.moveaxis(chosen, axis, 0).reshape(grid.counts[axis], -1).any(axis=1))
        box.append(slice(int(places[0]) * step, min(size, (int(places[-1]) + 1) * step)))
    return tuple(box)


@dataclass(frozen=True)
class ScratchSpace:
    job: Job
    files: Files

    def _name(self, *facts: object) -> str:
        """By the result, which stands for one workflow and one input, and by what follows the memory."""
        return f"{self.job.manifest['id']}-{xxhash.xxh3_64_hexdigest(repr(facts).encode())}"

    def _own(self, placed: PlacedPass) -> str:
        return self._name(placed.layout, placed.scratch)

    def _folder(self, placed: PlacedPass) -> str:
        """It ends in the number of the pass. A staging copy has that of the pass which it serves."""
        passes = self.job.placement.passes
        earlier = passes[: next(at for at, each in enumerate(passes) if each is placed)]
        return f"{STAGE}/{self._own(placed)}/{1 + sum(bool(each.numbers) for each in earlier)}"

    def arrays(self, placed: PlacedPass) -> dict[str, StoredArray]:
        """By the names that the steps give them; with their places in the output."""
        folder = self._folder(placed)
        return {each.name: replace(each, name=f"{folder}/data{at or ''}") for at, each in enumerate(placed.scratch)}

    def ledger(self, placed: PlacedPass) -> Ledger | None:
        return Ledger(self.files, f"{self._folder(placed)}/{SCRATCH_RECORDS}") if placed.scratch else None

    def _located(self, array: StoredArray) -> Source:
        return replace(as_a_source(array), location=self.job.output, access=self.job.output_access)

    def _copied(self, name: str, values: Array) -> Source:
        """So that each worker reads only the parts that it needs."""
        last = (_SIDE_OF_A_CHUNK,) * 2 if values.ndim > 1 else (_SIDE_OF_A_CHUNK**2,)
        chunks = tuple(map(min, values.shape, (1,) * (values.ndim - len(last)) + last))
        dims, dtype = tuple(f"dim_{at}" for at in range(values.ndim)), values.dtype.newbyteorder("=")
        array = StoredArray(f"{STAGE}/{self._name(name)}/given", values.shape, dtype, dims, chunks)
        self.files.write(f"{array.name}/zarr.json", description := array.description())
        whole = whole_of(values.shape)
        for batch in encode_in_batches(array.name, metadata_from(description), whole, values.astype(dtype, copy=False)):
            self.files.write_all(batch)
        return self._located(array)

    def sources(self, for_other_processes: bool) -> dict[str, Source]:
        """Of every array that a pass may read."""
        placement = self.job.placement
        found = placement.given | {array.name: self._located(array) for array in placement.arrays}
        for name, source in placement.given.items() if for_other_processes else ():
            if isinstance(source, HeldArray) and source.values.nbytes > _LARGEST_HELD_BYTES:
                found[name] = self._copied(name, source.values)
        arrays = (pair for placed in placement.passes for pair in self.arrays(placed).items())
        return found | {name: self._located(array) for name, array in arrays}

    def units_left(self, pending: Array) -> list[UnitsLeft]:
        """For each pass, from the result's units that are `pending`. The last pass is asked first what it needs."""
        wanted, found = dict[str, Box](), []
        for placed in reversed(self.job.placement.passes):
            grid, numbers = placed.grid, placed.numbers
            counted = pending[numbers.start : numbers.stop] if numbers else np.zeros(len(grid), bool)
            needed = np.zeros(grid.counts, bool)
            for output in (each for each in placed.work.program.outputs if each.name in wanted):
                spans = zip(wanted[output.name], output.axes, strict=True)
                needed[grid.within(tuple(span for span, axis in spans if axis.batch is not None))] = True
            if needed.any() and (ledger := self.ledger(placed)):
                needed &= (ledger.pending(len(grid))[0] & ~counted).reshape(grid.counts)
            found.append(UnitsLeft(counted, needed.ravel()))
            if any(map(is_scratch, placed.work.arrays_read)) and (chosen := counted | needed.ravel()).any():
                regions = placed.work.regions_read(_items_of(chosen, grid)).items()
                wanted |= {name: hull([box, wanted.get(name, box)]) for name, box in regions if is_scratch(name)}
        return found[::-1]

    def describe(self, placed: PlacedPass) -> None:
        for array in self.arrays(placed).values():
            self.files.write(f"{array.name}/zarr.json", array.description())

    def remove_others(self) -> None:
        """Those of runs with another plan."""
        for name in set(self.files.names(STAGE)) - set(map(self._own, self.job.placement.passes)):
            ResultStore(self.files).remove_scratch(name)

    def remove_after(self, at: int) -> None:
        """Those for which the pass at that place was the last reader."""
        passes = self.job.placement.passes
        later = {name for each in passes[at + 1 :] for name in each.work.arrays_read}
        for placed in passes[:at]:
            if (names := {array.name for array in placed.scratch}) & passes[at].work.arrays_read and not names & later:
                ResultStore(self.files).remove_scratch(self._own(placed))
