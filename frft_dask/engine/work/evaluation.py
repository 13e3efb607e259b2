"""Take one unit of a pass through its steps. A run writes what comes out, and `lazy` keeps it."""

import secrets
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from frft_dask.common import machine
from frft_dask.common.boxes import Box, Grid, Shape, relative_to, sizes_of, split
from frft_dask.common.dtypes import Array
from frft_dask.storage.results.ledger import ItemCounts
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.transforms.bases import library
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.fft import backend
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.passes.one_pass import Pass
from frft_dask.workflow.planning.placement import PlacedPass

# A receiver takes parts, each an output's name with a region of it and the values there.
Receiver = Callable[..., None]
# A supply returns the eigenbasis for a key.
Supply = Callable[[library.BasisKey], Basis]

# What each thread fetched last, and for which evaluator. Most blocks want the same background as the one before.
_LATEST = threading.local()


def region_of(output: Output, box: Box, batch: Shape) -> list[slice]:
    """Return the region of an output in which the items of `box` lie."""
    region = []
    for axis in output.axes:
        if axis.batch is None:
            region.append(slice(0, axis.size))
        else:
            part = box[axis.batch]
            is_last = part.stop == batch[axis.batch]
            region.append(slice(part.start * axis.scale, axis.size if is_last else part.stop * axis.scale))
    return region


@dataclass(frozen=True)
class Evaluator:
    """An evaluator reads the units of one pass, a slab at a time, and applies the pass's steps to them."""

    work: Pass
    grid: Grid
    slab: Shape
    sources: dict[str, Source]  # By name.
    fft_work: int  # The FFT work of the whole program.
    cache: str | None
    token: int = field(default_factory=lambda: secrets.randbits(64))

    @classmethod
    def for_pass(
        cls, placed: PlacedPass, sources: Mapping[str, Source], fft_work: int, cache: str | None
    ) -> "Evaluator":
        """Return the evaluator of a pass, with only the sources that it reads."""
        sources_read = {name: sources[name] for name in placed.work.arrays_read if name in sources}
        return cls(placed.work, placed.grid, placed.slab, sources_read, fft_work, cache)

    def _fetch(self, readers: Mapping[str, Reader], name: str, region: Box) -> Array:
        """Read a region of an array, unless it is the one that this thread read last."""
        if getattr(_LATEST, "token", None) != self.token:
            _LATEST.token, _LATEST.regions = self.token, {}
        latest_region, values = _LATEST.regions.get(name, (None, None))
        if latest_region != region:
            values = readers[name](region)
            _LATEST.regions[name] = region, values
        return values

    def evaluate(
        self, number: int, receive: Receiver, supply: Supply, others: Mapping[str, Reader] | None = None
    ) -> ItemCounts:
        """Compute one unit, give its outputs to `receive`, and return the counts of its items.

        `supply` gives the eigenbases that this process lacks, and `others` reads the arrays that have no source.
        Bulky outputs are passed on a slab at a time, and the others once, for the whole unit.
        """
        work, flow = self.work, self.work.program.flow
        unit_box = self.grid.box(number)
        outputs = {output.name: output for output in work.program.outputs}
        regions = {
            name: region_of(output, unit_box, self.grid.shape) for name, output in outputs.items() if not output.bulky
        }
        summaries = {name: np.empty(sizes_of(region), outputs[name].dtype) for name, region in regions.items()}

        def sink(box: Box, name: str, values: Array, first: int) -> None:
            if name not in outputs:
                return
            region = region_of(outputs[name], box, self.grid.shape)
            if name in summaries:
                summaries[name][relative_to(region, regions[name])] = values
                return
            if outputs[name].by_order:
                region[0] = slice(first, first + len(values))
            receive((name, tuple(region), values))

        library.CACHE.limit = max(library.CACHE.limit, 2 * sum(key.nbytes for key in work.bases))
        with library.supplied_by(supply):
            for key in work.bases:
                library.get(key)
        spoiled = missing = unfocused = 0
        with backend.for_work(self.fft_work), machine.caching_in(self.cache), ExitStack() as stack:
            readers = {name: stack.enter_context(source.reading()) for name, source in self.sources.items()}
            readers |= others or {}
            for box in split(unit_box, self.slab):
                block = work.block(readers[work.reads], partial(self._fetch, readers), box, partial(sink, box))
                if work.counts_nan and (with_nan := block.count_nan_items(flow)):
                    spoiled += with_nan
                    missing += block.count_nan_samples(flow)
                work.program.apply(block)
                unfocused += int(np.count_nonzero(block.unfocused))
                del block
        if summaries:
            receive(*((name, tuple(regions[name]), values) for name, values in summaries.items()))
        # An item has reached `max_chirps` if even its last slot holds a chirp.
        strengths = (summaries.get(f"{search.name}/snr_db") for search in work.program.searches)
        filled = sum(int(np.isfinite(values[..., -1]).sum()) for values in strengths if values is not None)
        return ItemCounts(spoiled, missing, filled, unfocused)
