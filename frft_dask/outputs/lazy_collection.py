"""A workflow on a collection as Dask arrays, with a task for each member."""

import contextlib
import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.engine.collecting.member_tasks import MEMBERS_FAULTS, MemberWork
from frft_dask.engine.executors import frame_guard
from frft_dask.engine.executors.one_core import one_blas_thread
from frft_dask.engine.lazy_result import tree_from
from frft_dask.outputs.collected_result import MemberResult, as_shown
from frft_dask.outputs.labelled_arrays import PaddedStack, labelled_as
from frft_dask.storage.collected.packs import arrays_in
from frft_dask.storage.collected.roster import Member, Roster
from frft_dask.storage.marks import RESULT_MARK
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.member_plan import whole_of


def _computed(work: MemberWork, member: Member) -> dict[str, Array]:
    frame_guard.install()
    with work.planned(member) as (found, plan), one_blas_thread():
        arrays = {each.name: np.empty(each.shape, each.dtype) for each in plan.program.outputs}

        def keep(*parts: tuple[str, Box, Array]) -> None:
            for name, region, values in (each for each in parts if each[0] in arrays):
                arrays[name][region] = values

        work.evaluate(found, plan, range(len(plan.grid)), keep, lambda key: BasisStore(work.cache, None).load(key)[0])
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


def tree_of_members(checked: CheckedCollection, budget: int, cache: str | None) -> xr.DataTree:
    """It opens every member, to learn its shape."""
    roster, workflow = (
        Roster(checked.listing.root, ()).followed_by(checked.listing.root, checked.members()),
        checked.resolved(),
    )
    work, token = MemberWork(checked.opener, budget, cache), uuid.uuid4().hex
    results = [_described(work, member, workflow) for member in roster.members]
    shared = dask.delayed(work, name=f"frft-work-{token}", traverse=False)
    tasks = [
        result and dask.delayed(_computed)(shared, member)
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
    return tree_from(
        {group: xr.Dataset(arrays) for group, arrays in groups.items()}, {RESULT_MARK: {"workflow": workflow}}
    )
