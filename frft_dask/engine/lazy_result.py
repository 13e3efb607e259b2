"""A workflow's result as Dask arrays, whose blocks are computed by the same code as the units of a run."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from frft_dask.common.boxes import Box, ceil_div, relative_to
from frft_dask.common.dtypes import Array
from frft_dask.engine.executors import frame_guard
from frft_dask.engine.executors.one_core import one_blas_thread
from frft_dask.engine.job.preparation import Job
from frft_dask.engine.work.evaluation import Evaluator, region_of
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow import labels
from frft_dask.workflow.dataflow.flow import Output
from frft_dask.workflow.program import CheckedWorkflow


def _basis(cache: str | None, *key: Any) -> Basis:
    return BasisStore(cache, None).load(BasisKey(*key))[0]


def _unit(_: Array, evaluator: Evaluator, *bases: Basis, block_id: tuple[int, ...] = ()) -> dict[str, Array]:
    """Each output's block."""
    frame_guard.install()
    grid, outputs = evaluator.grid, evaluator.program.outputs
    counts = list(map(ceil_div, grid.shape, grid.step))
    number = int(np.ravel_multi_index(block_id, counts)) if counts else 0
    regions = {each.name: region_of(each, grid.box(number), grid.shape) for each in outputs}
    blocks = {each.name: np.empty([at.stop - at.start for at in regions[each.name]], each.dtype) for each in outputs}

    def keep(*parts: tuple[str, Box, Array]) -> None:
        for name, region, values in parts:
            blocks[name][relative_to(region, regions[name])] = values

    with one_blas_thread():
        evaluator.evaluate(number, keep, dict(zip(evaluator.program.bases, bases, strict=True)).__getitem__)
    return blocks


def _block_of(blocks: dict[str, Array], name: str) -> Array:
    return blocks[name]


def _units(job: Job) -> da.Array:
    """Its blocks are really the dictionaries of `_unit`. The program and each eigenbasis are one task."""
    token = uuid.uuid4().hex
    evaluator = Evaluator(job.source, job.grid, job.program, job.slab, job.cache)
    shared = [dask.delayed(evaluator, name=f"frft-program-{token}", traverse=False)]
    shared += [dask.delayed(_basis, pure=True)(job.cache, *key) for key in job.program.bases]
    places = da.empty(job.grid.shape, chunks=job.grid.step, dtype=bool)
    return da.map_blocks(_unit, places, *shared, name=f"frft-unit-{token}", meta=np.empty((0,) * places.ndim, bool))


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


def tree_of(checked: CheckedWorkflow, job: Job) -> xr.DataTree:
    units, (arrays, constants) = _units(job), labels.label(checked.bound, checked.program, list(job.arrays))
    blocks = {output.name: _array(units, output) for output in job.program.outputs}
    members: Sequence[tuple[Any, Any]] = [
        *((each, blocks[each.name]) for each in arrays),
        *((each.stored, each.values[tuple(slice(0, size) for size in each.stored.shape) or ...]) for each in constants),
    ]
    groups: dict[str, dict[str, xr.Variable]] = {}
    for stored, values in members:
        group, _, name = stored.name.rpartition("/")
        groups.setdefault(group, {})[name] = xr.Variable(stored.dims, values, dict(stored.attrs))
    datasets = {name: xr.decode_cf(xr.Dataset(variables)) for name, variables in groups.items()}
    return tree_from(datasets, {RESULT_MARK: {"workflow": checked.resolved()}})
