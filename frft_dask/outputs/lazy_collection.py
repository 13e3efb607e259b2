"""A workflow on a collection as Dask arrays, with a task for each member."""

import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from frft_dask.common.boxes import Box, whole_of
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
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
        found.check()
        arrays = {each.name: np.empty(each.shape, each.dtype) for each in plan.program.outputs}

        def keep(*parts: tuple[str, Box, Array]) -> None:
            for name, region, values in (each for each in parts if each[0] in arrays):
                arrays[name][region] = values

        work.evaluate(found, plan, range(plan.parts), keep, lambda key: BasisStore(work.cache, None).load(key)[0], held)
    return arrays


def _row(arrays: dict[str, Array], stack: PaddedStack, number: int) -> Array:
    return stack.padded(number, whole_of(stack.shape[1:]), arrays[stack.path].__getitem__)[None]


def _refusal(member: Member, reason: object) -> InputError:
    """A run sets such a member aside and says so. An array has no way to say so."""
    return InputError(f"{member.path} cannot be computed: {reason}\nMend it, or leave it out of input.files.")


def _described(work: MemberWork, member: Member, workflow: dict[str, Any]) -> MemberResult:
    """Return a member's result with its coordinates, and without its values."""
    try:
        with work.planned(member) as (_, plan):
            stored = plan.stored_coordinates
            known = {each.stored.name: each.values[whole_of(each.stored.shape) or ...] for each in stored}
    except MEMBERS_FAULTS as error:
        raise _refusal(member, error) from None
    arrays = arrays_in(plan.form, lambda name, _: np.asarray(known.get(name, ())).__getitem__)
    return MemberResult("", workflow, member.path, plan.form, arrays)


def _reductions(work: MemberWork, roster: Roster) -> tuple[xr.Dataset, MemberWork]:
    """Return the reductions along `file`, and the work that reads the members as they are stacked."""
    members = Sorted.of(roster.present, map(CheckMember(work), roster.present))
    for member in roster.present:
        if reason := members.reasons.get(member.path):
            raise _refusal(member, reason)
    work = members.in_its_sequence(work)
    stack = StackJob.of(work, roster, members, {}, "auto")
    placement = stack.fitted(np.zeros(stack.placement.units_total), work.budget)
    return datasets_of(stack.planner.bound, stack.planner.program, placement, work.cache)[""], work


def tree_of_members(checked: CheckedCollection, budget: int, cache: str | None) -> xr.DataTree:
    """It opens every member, to learn its shape."""
    root, workflow = checked.listing.root, checked.resolved()
    roster = Roster(root, ()).followed_by(root, checked.members(), is_whole=lambda _: False)
    work, token = MemberWork(checked.opener, budget, cache), uuid.uuid4().hex
    reduced = reductions_across(checked.tried[0].program)
    across, work = _reductions(work, roster) if reduced else (xr.Dataset(), work)
    results = [_described(work, member, workflow) for member in roster.members]

    def needed_by(place: int) -> dict[str, Any]:
        return {name: across[name].isel({FILE: place}, missing_dims="ignore").data for name in reduced}

    shared = dask.delayed(work, name=f"frft-work-{token}", traverse=False)
    tasks = [dask.delayed(_computed)(shared, member, needed_by(at)) for at, member in enumerate(roster.members)]
    names, groups = [as_shown(member.path) for member in roster.members], dict[str, dict[str, Any]]()
    for output in checked.tried[0].program.outputs:
        stack = PaddedStack(output.name, results)
        layout = dask.delayed(stack, name=f"frft-stack-{output.name}-{token}", traverse=False)
        rows = [dask.delayed(_row)(task, layout, number) for number, task in enumerate(tasks)]
        values = da.concatenate([da.from_delayed(row, (1, *stack.shape[1:]), stack.dtype) for row in rows])
        group, _, name = output.name.rpartition("/")
        groups.setdefault(group, {})[name] = labelled_as(
            name, stack.dims, values, stack.attrs, stack.coordinates(names)
        )
    for name in reduced:
        groups.setdefault("", {})[name] = across[name]
    mark = {"workflow": workflow, "notes": list(checked.listing.notes)}
    return tree_from({group: xr.Dataset(arrays) for group, arrays in groups.items()}, {RESULT_MARK: mark})
