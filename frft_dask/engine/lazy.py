"""Give one member's arrays as Dask arrays, whose blocks are computed by the same code as the units of a run."""

import itertools
import uuid
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from frft_dask.common.boxes import Box, overlap, relative_to, sizes_of
from frft_dask.common.dtypes import Array
from frft_dask.common.one_core import one_blas_thread
from frft_dask.engine.executors import frame_guard
from frft_dask.engine.work.evaluation import Evaluator, region_of
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.planning.placement import PlacedPass, Placement


def _basis(cache: str | None, *key: Any) -> Basis:
    return BasisStore(cache, None).load(BasisKey(*key))[0]


def _assemble(pieces: Sequence[tuple[Box, Array]], region: Box) -> Array:
    """Return the values of a region, copied from the pieces that overlap it."""
    values = np.empty(sizes_of(region), pieces[0][1].dtype)
    for box, piece in pieces:
        both = overlap(box, region)
        if min(sizes_of(both), default=1) > 0:
            values[relative_to(both, region)] = piece[relative_to(both, box)]
    return values


def _compute_unit(needs: Any, evaluator: Evaluator, *bases: Basis, block_id: tuple[int, ...] = ()) -> dict[str, Array]:
    """Return each output's block.

    `needs` lists the pieces that the unit reads of other arrays, as (name, box, values).
    """
    frame_guard.install()
    grid, outputs = evaluator.grid, evaluator.work.program.outputs
    number = int(np.ravel_multi_index(block_id, grid.counts)) if grid.counts else 0
    regions = {output.name: region_of(output, grid.box(number), grid.shape) for output in outputs}
    blocks = {output.name: np.empty(sizes_of(regions[output.name]), output.dtype) for output in outputs}
    pieces: dict[str, list[tuple[Box, Array]]] = {}
    if isinstance(needs, list):
        for name, box, values in needs:
            pieces.setdefault(name, []).append((box, values))

    def keep(*parts: tuple[str, Box, Array]) -> None:
        for name, region, values in parts:
            blocks[name][relative_to(region, regions[name])] = values

    with one_blas_thread():
        supply = dict(zip(evaluator.work.bases, bases, strict=True)).__getitem__
        readers = {name: partial(_assemble, pieces[name]) for name in pieces}
        evaluator.evaluate(number, keep, supply, readers)
    return blocks


def _block_of(blocks: Any, name: str) -> Array:
    """Return one output's block from those of a unit.

    Dask wraps a unit's blocks in a list for each batch axis that the output lacks, and that a unit holds whole.
    """
    return _block_of(blocks[0], name) if isinstance(blocks, list) else blocks[name]


def _piece(name: str, box: Box, block: Box, values: Array) -> tuple[str, Box, Array]:
    """Return an array's name, a box within one of its blocks, and the values in that box."""
    return name, box, np.asarray(values)[relative_to(box, block)]


def _listed(*pieces: Any) -> list[Any]:
    return list(pieces)


def _pieces(name: str, array: da.Array, edges: list[Array], region: Box) -> Iterator[tuple[Hashable, Any]]:
    """Yield the key and the task for each block's part of a region. `edges` has the blocks' bounds along each axis."""
    spans = [
        range(np.searchsorted(bounds, span.start, "right") - 1, np.searchsorted(bounds, span.stop))
        for bounds, span in zip(edges, region, strict=True)
    ]
    for index in itertools.product(*spans):
        block = tuple(slice(int(bounds[at]), int(bounds[at + 1])) for bounds, at in zip(edges, index, strict=True))
        box = overlap(region, block)
        cut = partial(_piece, name, box, block)
        yield f"frft-piece-{tokenize(array.name, name, box)}", (cut, (array.name, *index))


def _needs(placed: PlacedPass, arrays: Mapping[str, da.Array], token: str) -> da.Array:
    """Return an array with a block for each unit, which is really the list of what that needs of the `arrays`."""
    grid = placed.grid
    read = {name: arrays[name] for name in placed.work.arrays_read & arrays.keys()}
    places = da.empty(grid.shape, chunks=grid.step, dtype=bool)
    if not read:
        return places
    key = f"frft-needs-{token}"
    tasks: dict[Any, Any] = {}
    edges = {name: [np.cumsum([0, *sizes]) for sizes in array.chunks] for name, array in read.items()}
    for number, index in enumerate(np.ndindex(*grid.counts)):
        regions = placed.work.regions_read(grid.box(number))
        piece_tasks: dict[Hashable, Any] = {}
        for name, array in read.items():
            piece_tasks.update(_pieces(name, array, edges[name], regions[name]))
        tasks |= piece_tasks
        tasks[(key, *index)] = (_listed, *piece_tasks)
    dependencies: list[Any] = list(read.values())
    return da.Array(HighLevelGraph.from_collections(key, tasks, dependencies), key, places.chunks, meta=places._meta)


def _output_array(units: da.Array, output: Output) -> da.Array:
    """Return one output as a Dask array, whose blocks are picked from those of the `units`."""
    index, new_axes, sizes = [], {}, {}
    for position, axis in enumerate(output.axes):
        if axis.batch is None:
            index.append(units.ndim + position)
            new_axes[units.ndim + position] = axis.size
        else:
            index.append(axis.batch)
            whole = [size * axis.scale for size in units.chunks[axis.batch][:-1]]
            sizes[axis.batch] = (*whole, axis.size - sum(whole))
    layout = {"new_axes": new_axes, "adjust_chunks": sizes, "meta": np.empty((0,) * len(index), output.dtype)}
    return da.blockwise(_block_of, index, units, range(units.ndim), output.name, None, **layout)


def lazy_arrays(
    placement: Placement, fft_work: int, cache: str | None, given: Mapping[str, da.Array]
) -> dict[str, da.Array]:
    """Return what each pass writes, by name. `given` has any reductions along `file`.

    The blocks of a pass's units are really the dictionaries that `_compute_unit` returns. The pass's program and each
    eigenbasis are one task.
    """
    arrays = dict(given)
    sources = {name: source for name, source in placement.given_sources.items() if name not in given}
    for placed in placement.passes:
        token = uuid.uuid4().hex
        evaluator = Evaluator.for_pass(placed, sources, fft_work, cache)
        shared = [dask.delayed(evaluator, name=f"frft-program-{token}", traverse=False)]
        shared += [dask.delayed(_basis, pure=True)(cache, *key) for key in placed.work.bases]
        needs = _needs(placed, arrays, token)
        units = da.map_blocks(
            _compute_unit, needs, *shared, name=f"frft-unit-{token}", meta=np.empty((0,) * needs.ndim, bool)
        )
        arrays |= {output.name: _output_array(units, output) for output in placed.work.program.outputs}
    return arrays
