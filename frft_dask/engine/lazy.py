"""Gives one member's arrays as Dask arrays, whose blocks are computed by the same code as the units of a run."""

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


def _assembled(pieces: Sequence[tuple[Box, Array]], region: Box) -> Array:
    values = np.empty(sizes_of(region), pieces[0][1].dtype)
    for box, piece in pieces:
        if min(sizes_of(both := overlap(box, region)), default=1) > 0:
            values[relative_to(both, region)] = piece[relative_to(both, box)]
    return values


def _unit(given: Any, evaluator: Evaluator, *bases: Basis, block_id: tuple[int, ...] = ()) -> dict[str, Array]:
    """Return each output's block. `given` lists what it needs of other arrays: pieces, with their names and boxes."""
    frame_guard.install()
    grid, outputs = evaluator.grid, evaluator.work.program.outputs
    number = int(np.ravel_multi_index(block_id, grid.counts)) if grid.counts else 0
    regions = {output.name: region_of(output, grid.box(number), grid.shape) for output in outputs}
    blocks = {output.name: np.empty(sizes_of(regions[output.name]), output.dtype) for output in outputs}
    pieces: dict[str, list[tuple[Box, Array]]] = {}
    for name, box, values in given if isinstance(given, list) else ():
        pieces.setdefault(name, []).append((box, values))

    def keep(*parts: tuple[str, Box, Array]) -> None:
        for name, region, values in parts:
            blocks[name][relative_to(region, regions[name])] = values

    with one_blas_thread():
        supply = dict(zip(evaluator.work.bases, bases, strict=True)).__getitem__
        evaluator.evaluate(number, keep, supply, {name: partial(_assembled, own) for name, own in pieces.items()})
    return blocks


def _block_of(blocks: Any, name: str) -> Array:
    """Dask wraps a unit's blocks in a list for each batch axis that the output lacks, and that a unit holds whole."""
    return _block_of(blocks[0], name) if isinstance(blocks, list) else blocks[name]


def _piece(name: str, box: Box, block: Box, values: Array) -> tuple[str, Box, Array]:
    return name, box, np.asarray(values)[relative_to(box, block)]


def _listed(*pieces: Any) -> list[Any]:
    return list(pieces)


def _pieces(name: str, array: da.Array, edges: list[Array], region: Box) -> Iterator[tuple[Hashable, Any]]:
    """Yield the key and the task for each block's part of a region. `edges` has the blocks' bounds along each axis."""
    spans = [
        range(np.searchsorted(own, span.start, "right") - 1, np.searchsorted(own, span.stop))
        for own, span in zip(edges, region, strict=True)
    ]
    for index in itertools.product(*spans):
        block = tuple(slice(int(own[at]), int(own[at + 1])) for own, at in zip(edges, index, strict=True))
        cut = partial(_piece, name, box := overlap(region, block), block)
        yield f"frft-piece-{tokenize(array.name, name, box)}", (cut, (array.name, *index))


def _needs(placed: PlacedPass, arrays: Mapping[str, da.Array], token: str) -> da.Array:
    """Return an array with a block for each unit, which is really the list of what that needs of the `arrays`."""
    grid, read = placed.grid, {name: arrays[name] for name in placed.work.arrays_read & arrays.keys()}
    places = da.empty(grid.shape, chunks=grid.step, dtype=bool)
    if not read:
        return places
    key, tasks = f"frft-needs-{token}", dict[Any, Any]()
    edges = {name: [np.cumsum([0, *sizes]) for sizes in array.chunks] for name, array in read.items()}
    for number, index in enumerate(np.ndindex(*grid.counts)):
        regions = placed.work.regions_read(grid.box(number))
        own = dict(pair for name, array in read.items() for pair in _pieces(name, array, edges[name], regions[name]))
        tasks |= own | {(key, *index): (_listed, *own)}
    dependencies: list[Any] = list(read.values())
    return da.Array(HighLevelGraph.from_collections(key, tasks, dependencies), key, places.chunks, meta=places._meta)


def _array(units: da.Array, output: Output) -> da.Array:
    index, new_axes, sizes = [], {}, {}
    for at, axis in enumerate(output.axes):
        index.append(units.ndim + at if axis.batch is None else axis.batch)
        if axis.batch is None:
            new_axes[index[-1]] = axis.size
        else:
            whole = [size * axis.scale for size in units.chunks[axis.batch][:-1]]
            sizes[axis.batch] = (*whole, axis.size - sum(whole))
    layout = {"new_axes": new_axes, "adjust_chunks": sizes, "meta": np.empty((0,) * len(index), output.dtype)}
    return da.blockwise(_block_of, index, units, range(units.ndim), output.name, None, **layout)


def lazy_arrays(
    placement: Placement, fft_work: int, cache: str | None, given: Mapping[str, da.Array]
) -> dict[str, da.Array]:
    """Return what each pass writes, by name. `given` has any reductions along `file`.

    The blocks of a pass's units are really the dictionaries of `_unit`. Its program and each eigenbasis are one task.
    """
    arrays, sources = dict(given), {name: source for name, source in placement.given.items() if name not in given}
    for placed in placement.passes:
        token, evaluator = uuid.uuid4().hex, Evaluator.of(placed, sources, fft_work, cache)
        shared = [dask.delayed(evaluator, name=f"frft-program-{token}", traverse=False)]
        shared += [dask.delayed(_basis, pure=True)(cache, *key) for key in placed.work.bases]
        needs = _needs(placed, arrays, token)
        units = da.map_blocks(_unit, needs, *shared, name=f"frft-unit-{token}", meta=np.empty((0,) * needs.ndim, bool))
        arrays |= {output.name: _array(units, output) for output in placed.work.program.outputs}
    return arrays
