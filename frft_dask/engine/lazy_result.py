"""A workflow's result as Dask arrays, whose blocks are computed by the same code as the units of a run."""

import itertools
import uuid
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from frft_dask.common.boxes import Box, overlap, relative_to, sizes_of, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.common.one_core import one_blas_thread
from frft_dask.engine.executors import frame_guard
from frft_dask.engine.job.preparation import Job
from frft_dask.engine.work.evaluation import Evaluator, region_of
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow import labels
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.planning.placement import PlacedPass, Placement
from frft_dask.workflow.program import CheckedWorkflow, Program


def _basis(cache: str | None, *key: Any) -> Basis:
    return BasisStore(cache, None).load(BasisKey(*key))[0]


def _assembled(pieces: Sequence[tuple[Box, Array]], region: Box) -> Array:
    found = np.empty(sizes_of(region), pieces[0][1].dtype)
    for box, values in pieces:
        if min(sizes_of(both := overlap(box, region))) > 0:
            found[relative_to(both, region)] = values[relative_to(both, box)]
    return found


def _unit(given: Any, evaluator: Evaluator, *bases: Basis, block_id: tuple[int, ...] = ()) -> dict[str, Array]:
    """Each output's block. `given` lists what it needs of earlier passes: pieces, each with its array and its box."""
    frame_guard.install()
    grid, outputs = evaluator.grid, evaluator.work.program.outputs
    number = int(np.ravel_multi_index(block_id, grid.counts)) if grid.counts else 0
    regions = {each.name: region_of(each, grid.box(number), grid.shape) for each in outputs}
    blocks = {each.name: np.empty(sizes_of(regions[each.name]), each.dtype) for each in outputs}
    pieces: dict[str, list[tuple[Box, Array]]] = {}
    for name, box, values in given if isinstance(given, list) else ():
        pieces.setdefault(name, []).append((box, values))

    def keep(*parts: tuple[str, Box, Array]) -> None:
        for name, region, values in parts:
            blocks[name][relative_to(region, regions[name])] = values

    with one_blas_thread():
        supply = dict(zip(evaluator.work.bases, bases, strict=True)).__getitem__
        evaluator.evaluate(number, keep, supply, {name: partial(_assembled, each) for name, each in pieces.items()})
    return blocks


def _block_of(blocks: Any, name: str) -> Array:
    """Dask wraps a unit's blocks in a list for each batch axis that the output lacks, and that a unit holds whole."""
    return _block_of(blocks[0], name) if isinstance(blocks, list) else blocks[name]


def _piece(name: str, box: Box, block: Box, blocks: dict[str, Array]) -> tuple[str, Box, Array]:
    return name, box, blocks[name][relative_to(box, block)]


def _listed(*pieces: Any) -> list[Any]:
    return list(pieces)


class _Made(NamedTuple):
    """An output, with the pass that makes it and that one's units."""

    output: Output
    placed: PlacedPass
    units: da.Array

    def pieces(self, region: Box) -> Iterator[tuple[Hashable, tuple[Any, ...]]]:
        """The key and the task for each unit's part of a region."""
        grid, spans = self.placed.grid, zip(region, self.output.axes, strict=True)
        places = grid.within(tuple(span for span, axis in spans if axis.batch is not None))
        for index in itertools.product(*(range(each.start, each.stop) for each in places)):
            number = int(np.ravel_multi_index(index, grid.counts)) if index else 0
            block = tuple(region_of(self.output, grid.box(number), grid.shape))
            cut = partial(_piece, self.output.name, box := overlap(region, block), block)
            yield f"frft-piece-{tokenize(self.units.name, self.output.name, box)}", (cut, (self.units.name, *index))


def _needs(placed: PlacedPass, made: dict[str, _Made], token: str) -> da.Array:
    """It has a block for each unit, which is really the list of what that needs of earlier passes."""
    grid, earlier = placed.grid, {name: made[name] for name in placed.work.arrays_read & made.keys()}
    places = da.empty(grid.shape, chunks=grid.step, dtype=bool)
    if not earlier:
        return places
    name, tasks = f"frft-needs-{token}", dict[Any, Any]()
    for number, index in enumerate(np.ndindex(*grid.counts)):
        regions = placed.work.regions_read(grid.box(number))
        own = dict(pair for array, each in earlier.items() for pair in each.pieces(regions[array]))
        tasks |= own | {(name, *index): (_listed, *own)}
    units: list[Any] = [each.units for each in earlier.values()]
    graph = HighLevelGraph.from_collections(name, tasks, units)
    return da.Array(graph, name, places.chunks, meta=places._meta)


def _made(placement: Placement, fft_work: int, cache: str | None) -> dict[str, _Made]:
    """The blocks of the units are really the dictionaries of `_unit`. A pass and each eigenbasis are one task."""
    made: dict[str, _Made] = {}
    for placed in placement.passes:
        token, evaluator = uuid.uuid4().hex, Evaluator.of(placed, placement.given, fft_work, cache)
        shared = [dask.delayed(evaluator, name=f"frft-program-{token}", traverse=False)]
        shared += [dask.delayed(_basis, pure=True)(cache, *key) for key in placed.work.bases]
        needs = _needs(placed, made, token)
        units = da.map_blocks(_unit, needs, *shared, name=f"frft-unit-{token}", meta=np.empty((0,) * needs.ndim, bool))
        made |= {output.name: _Made(output, placed, units) for output in placed.work.program.outputs}
    return made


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


def tree_from(datasets: dict[str, xr.Dataset], attrs: dict[str, Any]) -> xr.DataTree:
    root = datasets.pop("", xr.Dataset()).assign_attrs(attrs)
    # A group inherits the root's indexes, and must have its sizes. A transform or a crop may have changed them.
    for name, group in datasets.items():
        resized = [dim for dim, size in group.sizes.items() if root.sizes.get(dim, size) != size]
        group = datasets[name] = group.rename({dim: f"{name}_{dim}" for dim in resized})
        changed = [
            dim for dim in root.indexes if dim in group.dims and not root[dim].variable.equals(group[dim].variable)
        ]
        root = root.drop_indexes(changed)
    return xr.DataTree.from_dict({"/": root, **datasets})


def datasets_of(bound: BoundInput, program: Program, placement: Placement, cache: str | None) -> dict[str, xr.Dataset]:
    """By their groups."""
    made = _made(placement, program.fft_work, cache)
    arrays, constants = labels.label(bound, program, list(placement.arrays))
    members: Sequence[tuple[Any, Any]] = [
        *((each, _array(made[each.name].units, made[each.name].output)) for each in arrays),
        *((each.stored, each.values[whole_of(each.stored.shape) or ...]) for each in constants),
    ]
    groups: dict[str, dict[str, xr.Variable]] = {}
    for stored, values in members:
        group, _, name = stored.name.rpartition("/")
        groups.setdefault(group, {})[name] = xr.Variable(stored.dims, values, dict(stored.attrs))
    return {name: xr.decode_cf(xr.Dataset(variables)) for name, variables in groups.items()}


def tree_of(checked: CheckedWorkflow, job: Job) -> xr.DataTree:
    datasets = datasets_of(checked.bound, checked.program, job.placement, job.cache)
    return tree_from(datasets, {RESULT_MARK: {"workflow": checked.resolved()}})
