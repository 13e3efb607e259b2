"""Give a workflow's result as a tree of labelled Dask arrays, without storing it."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import xarray as xr

from frft_dask.common.boxes import whole_of
from frft_dask.common.errors import InputError
from frft_dask.engine.collection.member_work import MemberWork
from frft_dask.engine.collection.stack import stack_planner
from frft_dask.engine.job import one_array
from frft_dask.engine.lazy import lazy_arrays
from frft_dask.outputs.labelled_arrays import PaddedStack, make_data_array
from frft_dask.results.names import as_shown
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.members.member_list import Member, in_natural_order, natural_key
from frft_dask.workflow import labels
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.across_files import reduced_dims, reductions_across
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.members import MEMBER_ERRORS
from frft_dask.workflow.collection.stacking import examine, largest_group
from frft_dask.workflow.planning.placement import Placement
from frft_dask.workflow.program import CheckedWorkflow, Program
from frft_dask.workflow.steps.reduce import FILE


def _tree(datasets: dict[str, xr.Dataset], mark: dict[str, Any]) -> xr.DataTree:
    """Join the datasets of a result's groups into one tree, with `mark` as an attribute of its root."""
    root = datasets.pop("", xr.Dataset()).assign_attrs({RESULT_MARK: mark})
    # A group inherits the root's indexes, and must have its sizes. A transform or a crop may have changed them.
    for name, group in datasets.items():
        resized = [dim for dim, size in group.sizes.items() if root.sizes.get(dim, size) != size]
        group = group.rename({dim: f"{name}_{dim}" for dim in resized})
        datasets[name] = group
        changed = [
            dim for dim in root.indexes if dim in group.dims and not root[dim].variable.equals(group[dim].variable)
        ]
        root = root.drop_indexes(changed)
    return xr.DataTree.from_dict({"/": root, **datasets})


def _datasets(bound: BoundInput, program: Program, placement: Placement, cache: str | None) -> dict[str, xr.Dataset]:
    """Return the lazy arrays of one input as a dataset for each group. The root's name is ""."""
    computed = lazy_arrays(placement, program.fft_work, cache, {})
    arrays, constants = labels.add_coordinates(bound, program, list(placement.arrays))
    stored_with_values: Sequence[tuple[Any, Any]] = [
        *((array, computed[array.name]) for array in arrays),
        *((constant.stored, constant.values[whole_of(constant.stored.shape) or ...]) for constant in constants),
    ]
    groups: dict[str, dict[str, xr.Variable]] = {}
    for stored, values in stored_with_values:
        group, _, name = stored.name.rpartition("/")
        groups.setdefault(group, {})[name] = xr.Variable(stored.dims, values, dict(stored.attrs))
    return {name: xr.decode_cf(xr.Dataset(variables)) for name, variables in groups.items()}


def _member_error(name: str, reason: object) -> InputError:
    """Return the error for a member that fails. A run would skip and report it, but an array cannot do that."""
    return InputError(f"{name} cannot be computed: {reason}\nCorrect it, or leave it out of input.files.")


def _reductions(
    work: MemberWork, members: Sequence[Member], program: Program, cache: str | None
) -> tuple[xr.Dataset, MemberWork]:
    """Return the reductions along `file`, and the work that reads the members as they are stacked."""
    alike, reasons = largest_group([examine(work.opener, member) for member in members], reduced_dims(program))
    if reasons:
        first = min(reasons, key=natural_key)
        raise _member_error(first, reasons[first])
    work, planner = stack_planner(work, alike)
    placement = planner.place_from_scratch(work.budget)
    placement = placement.fitted(work.budget, [0] * len(placement.passes))
    root = _datasets(planner.bound, planner.program, placement, cache)[""]
    return root, work


def _collection_tree(checked: CheckedCollection, budget: int, cache: str | None) -> xr.DataTree:
    """Return the tree of a collection. Every member is opened, to learn its shape."""
    members = in_natural_order(checked.members())
    reduction_names = reductions_across(checked.program)
    workflow = checked.resolved()
    work = MemberWork(checked.opener.within(budget), workflow, checked.workflow.output)
    reductions = xr.Dataset()
    if reduction_names:
        reductions, work = _reductions(work, members, checked.program, cache)

    described = []
    computed = []
    for position, member in enumerate(members):
        try:
            with work.opener.opened(member) as opened:
                opened.check()
                layout = work.layout(opened)
        except MEMBER_ERRORS as error:
            raise _member_error(member.path, error) from None
        member_reductions = {
            name: reductions[name].isel({FILE: position}, missing_dims="ignore").data for name in reduction_names
        }
        described.append(layout.described)
        placement = work.placement_across_tasks(opened, layout, {})
        computed.append(lazy_arrays(placement, layout.program.fft_work, cache, member_reductions))

    names = [as_shown(member.path) for member in members]
    groups: dict[str, dict[str, xr.DataArray]] = {}
    for output in checked.program.outputs:
        stack = PaddedStack(output.name, described)
        group, _, name = output.name.rpartition("/")
        values = da.stack([stack.padded_lazily(number, arrays[output.name]) for number, arrays in enumerate(computed)])
        array = make_data_array(name, stack.dims, values, stack.attrs, stack.coordinates(names))
        groups.setdefault(group, {})[name] = array
    datasets = {group: xr.Dataset(arrays) for group, arrays in groups.items()}
    for name in reduction_names:
        root = datasets.get("", xr.Dataset())
        # A transform or a crop may have changed a dimension since. xarray would join the two, and fill them with NaN.
        changed = [
            dim
            for dim in reductions[name].dims
            if dim in root.dims and not root[dim].variable.equals(reductions[dim].variable)
        ]
        datasets[""] = root.assign({name: reductions[name].rename({dim: f"{name}_{dim}" for dim in changed})})
    return _tree(datasets, {"workflow": workflow, "notes": list(checked.listing.notes)})


def lazy_tree(checked: CheckedWorkflow, budget: int, cache: str | None) -> xr.DataTree:
    """Return what a run would store. A collection's arrays are stacked along `file`."""
    if isinstance(checked, CheckedCollection):
        return _collection_tree(checked, budget, cache)
    placement = one_array.prepare(checked, budget, overwrite=False, raises_max_chirps=False).job.placement
    return _tree(_datasets(checked.bound, checked.program, placement, cache), {"workflow": checked.resolved()})
