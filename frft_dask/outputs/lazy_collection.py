"""A workflow on a collection as Dask arrays, with a task for each member."""

import contextlib
import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from frft_dask.common.boxes import Box, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.common.one_core import one_blas_thread
from frft_dask.engine.collecting.stack_job import CheckMember, Sorted, StackJob
from frft_dask.engine.collecting.tasks import MEMBERS_FAULTS, MemberWork
from frft_dask.engine.executors import frame_guard
from frft_dask.engine.lazy_result import datasets_of, tree_from
from frft_dask.outputs.collected_result import MemberResult, as_shown
from frft_dask.outputs.labelled_arrays import PaddedStack, labelled_as
from frft_dask.storage.collected.packs import arrays_in
from frft_dask.storage.collected.roster import Member, Roster
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.sources.source import HeldArray
from frft_dask.workflow.collection.across_files import reductions_across
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.steps.reduce import FILE


def _computed(work: MemberWork, member: Member, across: dict[str, Array]) -> dict[str, Array]:
    """`across` has the reductions along `file`, as this member needs them."""
    frame_guard.install()
    held = {name: HeldArray.holding(values) for name, values in across.items()}
    with work.planned(member) as (found, plan), one_blas_thread():
        arrays = {each.name: np.empty(each.shape, each.dtype) for each in plan.program.outputs}

        def keep(*parts: tuple[str, Box, Array]) -> None:
            for name, region, values in (each for each in parts if each[0] in arrays):
                arrays[name][region] = values

        work.evaluate(found, plan, range(plan.parts), keep, lambda key: BasisStore(work.cache, None).load(key)[0], held)
    return arrays


def _row(arrays: dict[str, Array] | None, stack: PaddedStack, number: int) -> Array:
    return stack.padded(number, whole_of(stack.shape[1:]), arrays and arrays[stack.path].__getitem__)[None]


def _described(work: MemberWork, member: Member, workflow: dict[str, Any]) -> MemberResult | None:
    """With its coordinates, and without its values. None for one that a run would set aside."""
    with contextlib.suppress(*MEMBERS_FAULTS), work.planned(member) as (_, plan):
        known = {each.stored.name: each.values[whole_of(each.stored.shape) or ...] for each in plan.stored_coordinates}
        arrays = arrays_in(plan.form, lambda name, _: np.asarray(known.get(name, ())).__getitem__)
        return MemberResult("", workflow, member.path, plan.form, arrays)
    return None


def _reductions(work: MemberWork, roster: Roster) -> tuple[xr.Dataset, list[Member]]:
    """Those along `file`, and the members that go into them."""
    members = Sorted.of(roster.present, map(CheckMember(work), roster.present))
    stack = StackJob.of(work, roster, members, {}, "auto")
    placement = stack.fitted(np.zeros(stack.placement.units_total), work.budget)
    return datasets_of(stack.planner.bound, stack.planner.program, placement, work.cache)[""], members.alike


def tree_of_members(checked: CheckedCollection, budget: int, cache: str | None) -> xr.DataTree:
    """It opens every member, to learn its shape."""
    roster, workflow = (
        Roster(checked.listing.root, ()).followed_by(checked.listing.root, checked.members()),
        checked.resolved(),
    )
    work, token = MemberWork(checked.opener, budget, cache), uuid.uuid4().hex
    has_a_stack = reductions_across(checked.tried[0].program)
    across, usable = _reductions(work, roster) if has_a_stack else (xr.Dataset(), roster.members)
    places = {member.path: at for at, member in enumerate(usable)}
    results = [_described(work, member, workflow) if member.path in places else None for member in roster.members]

    def needed_by(member: Member) -> dict[str, Any]:
        return {
            name: across[name].isel({FILE: places[member.path]}, missing_dims="ignore").data for name in has_a_stack
        }

    shared = dask.delayed(work, name=f"frft-work-{token}", traverse=False)
    tasks = [
        result and dask.delayed(_computed)(shared, member, needed_by(member))
        for member, result in zip(roster.members, results, strict=True)
    ]
    names, groups = [as_shown(roster.name_of(each.path)) for each in roster.members], dict[str, dict[str, Any]]()
    for output in checked.tried[0].program.outputs:
        stack = PaddedStack(output.name, results)
        layout = dask.delayed(stack, name=f"frft-stack-{output.name}-{token}", traverse=False)
        rows = [dask.delayed(_row)(task, layout, number) for number, task in enumerate(tasks)]
        values = da.concatenate([da.from_delayed(row, (1, *stack.shape[1:]), stack.dtype) for row in rows])
        group, _, name = output.name.rpartition("/")
        groups.setdefault(group, {})[name] = labelled_as(
            name, stack.dims, values, stack.attrs, stack.coordinates(names)
        )
    for name in has_a_stack:
        own = across[name]
        groups.setdefault("", {})[name] = own.reindex({FILE: names}) if FILE in own.dims else own
    return tree_from(
        {group: xr.Dataset(arrays) for group, arrays in groups.items()}, {RESULT_MARK: {"workflow": workflow}}
    )
