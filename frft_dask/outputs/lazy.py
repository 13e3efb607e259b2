"""A workflow's result as a tree of labelled Dask arrays."""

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
from frft_dask.outputs.labelled_arrays import PaddedStack, labelled_as
from frft_dask.results.names import as_shown
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.members.roster import Member, in_natural_order, natural
from frft_dask.workflow import labels
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.across_files import reduced_dims, reductions_across
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.members import MEMBERS_FAULTS
from frft_dask.workflow.collection.stacking import examine, largest_group
from frft_dask.workflow.planning.placement import Placement
from frft_dask.workflow.program import CheckedWorkflow, Program
from frft_dask.workflow.steps.reduce import FILE


def _tree(datasets: dict[str, xr.Dataset], mark: dict[str, Any]) -> xr.DataTree:
    root = datasets.pop("", xr.Dataset()).assign_attrs({RESULT_MARK: mark})
    # A group inherits the root's indexes, and must have its sizes. A transform or a crop may have changed them.
    for name, group in datasets.items():
        resized = [dim for dim, size in group.sizes.items() if root.sizes.get(dim, size) != size]
        group = datasets[name] = group.rename({dim: f"{name}_{dim}" for dim in resized})
        changed = [
            dim for dim in root.indexes if dim in group.dims and not root[dim].variable.equals(group[dim].variable)
        ]
        root = root.drop_indexes(changed)
    return xr.DataTree.from_dict({"/": root, **datasets})


def _datasets(bound: BoundInput, program: Program, placement: Placement, cache: str | None) -> dict[str, xr.Dataset]:
    """Return the arrays of one input, by their groups."""
    computed = lazy_arrays(placement, program.fft_work, cache, {})
    arrays, constants = labels.label(bound, program, list(placement.arrays))
    members: Sequence[tuple[Any, Any]] = [
        *((array, computed[array.name]) for array in arrays),
        *((constant.stored, constant.values[whole_of(constant.stored.shape) or ...]) for constant in constants),
    ]
    groups: dict[str, dict[str, xr.Variable]] = {}
    for stored, values in members:
        group, _, name = stored.name.rpartition("/")
        groups.setdefault(group, {})[name] = xr.Variable(stored.dims, values, dict(stored.attrs))
    return {name: xr.decode_cf(xr.Dataset(variables)) for name, variables in groups.items()}


def _refusal(name: str, reason: object) -> InputError:
    """A run sets such a member aside and says so. An array has no way to say so."""
    return InputError(f"{name} cannot be computed: {reason}\nMend it, or leave it out of input.files.")


def _reductions(
    work: MemberWork, members: Sequence[Member], program: Program, cache: str | None
) -> tuple[xr.Dataset, MemberWork]:
    """Return the reductions along `file`, and the work that reads the members as they are stacked."""
    alike, reasons = largest_group([examine(work.opener, member) for member in members], reduced_dims(program))
    if reasons:
        raise _refusal(first := min(reasons, key=natural), reasons[first])
    work, planner = stack_planner(work, alike)
    placement = planner.afresh(work.budget)
    return _datasets(planner.bound, planner.program, placement.fitted(work.budget, [0] * len(placement.passes)), cache)[
        ""
    ], work


def _of_members(checked: CheckedCollection, budget: int, cache: str | None) -> xr.DataTree:
    """It opens every member, to learn its shape."""
    members, reduced = in_natural_order(checked.members()), reductions_across(checked.program)
    work = MemberWork(checked.opener.within(budget), workflow := checked.resolved(), checked.workflow.output)
    across, work = _reductions(work, members, checked.program, cache) if reduced else (xr.Dataset(), work)
    described, computed = [], []
    for place, member in enumerate(members):
        try:
            with work.opener.opened(member) as opened:
                opened.check()
                layout = work.layout(opened)
        except MEMBERS_FAULTS as error:
            raise _refusal(member.path, error) from None
        given = {name: across[name].isel({FILE: place}, missing_dims="ignore").data for name in reduced}
        described.append(layout.described)
        computed.append(lazy_arrays(work.shared_placement(opened, layout, {}), layout.program.fft_work, cache, given))
    names, groups = [as_shown(member.path) for member in members], dict[str, dict[str, xr.DataArray]]()
    for output in checked.program.outputs:
        stack, (group, _, name) = PaddedStack(output.name, described), output.name.rpartition("/")
        values = da.stack([stack.padded_lazily(number, arrays[output.name]) for number, arrays in enumerate(computed)])
        groups.setdefault(group, {})[name] = labelled_as(
            name, stack.dims, values, stack.attrs, stack.coordinates(names)
        )
    datasets = {group: xr.Dataset(arrays) for group, arrays in groups.items()}
    for name in reduced:
        root = datasets.get("", xr.Dataset())
        # A transform or a crop may have changed a dimension since. xarray would join the two, and fill them with NaN.
        changed = [
            dim for dim in across[name].dims if dim in root.dims and not root[dim].variable.equals(across[dim].variable)
        ]
        datasets[""] = root.assign({name: across[name].rename({dim: f"{name}_{dim}" for dim in changed})})
    return _tree(datasets, {"workflow": workflow, "notes": list(checked.listing.notes)})


def tree_of(checked: CheckedWorkflow, budget: int, cache: str | None) -> xr.DataTree:
    """Return what a run would store. A collection's arrays are stacked along `file`."""
    if isinstance(checked, CheckedCollection):
        return _of_members(checked, budget, cache)
    placement = one_array.prepare(checked, budget, overwrite=False, raises_max_chirps=False).job.placement
    return _tree(_datasets(checked.bound, checked.program, placement, cache), {"workflow": checked.resolved()})
