"""Reductions along `file`. The members that are alike are taken as one array, for the steps up to the last of those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box, sizes_of
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.stacking_rule import Labels, StackingFacts, labels_of, units_of
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.storage.zarr_reading import Node
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.members import Opener, OpenMember
from frft_dask.workflow.dataflow.flow import Axis, Flow
from frft_dask.workflow.passes.one_pass import SCRATCH
from frft_dask.workflow.program import Program, compiled
from frft_dask.workflow.steps.arithmetic import Arithmetic
from frft_dask.workflow.steps.reduce import FILE, AcrossFiles, Reduce
from frft_dask.workflow.steps.step import Step


def reductions_across(program: Program) -> dict[str, AcrossFiles]:
    return {each.step.name: each.step for each in program.steps if isinstance(each.step, AcrossFiles)}


def _labels_of_a_store(bound: BoundInput, item_dims: tuple[str, ...]) -> Labels:
    """Return the coordinates of its batch dimensions, and of those that `select` drops. Times are no labels."""
    labels = {}
    for name, (dims, node) in bound.surroundings.coordinates().items():
        is_of_the_batch = (dims == (name,) and name not in item_dims) or name in (bound.given.select or {})
        is_time = name in ("t", "time") or node.dtype.kind == "M" or " since " in str(node.attrs.get("units"))
        if is_of_the_batch and not is_time:
            labels[name] = tuple(map(str, np.ravel(node[...]).tolist()))
    return labels


def stacking_facts(member: OpenMember) -> StackingFacts:
    """Return what the rule of stacking compares of a member, after `select`."""
    bound, flow, dims = member.bound, member.bound.flow, list(member.bound.flow.dims)
    if flow.framing:
        dims[bound.axes[0] : bound.axes[0] + 2] = [flow.recording]
    item_dims = tuple(dims[axis] for axis in bound.axes)
    steps = tuple(step for step in zip(flow.steps, flow.step_units, strict=True) if step != (1, None))
    if member.recording:
        labels, units = labels_of(member.recording), units_of(member.recording)
    else:
        labels, units = _labels_of_a_store(bound, item_dims), {"": flow.units} if flow.units else {}
    return StackingFacts(tuple(dims), bound.source.shape, item_dims, bound.source.dtype, steps, labels, units)


@dataclass(frozen=True)
class StackOfFiles(Source):
    opener: Any = None
    members: tuple[Member, ...] = ()
    first: Any = None  # The source of one of them, without its reader.

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return self.first.buffer_bytes(block[1:]) + int(np.prod(block[1:])) * self.dtype.itemsize

    def _read(self, region: Box) -> Array:
        found = np.empty(sizes_of(region), self.dtype)
        for at, member in enumerate(self.members[region[0]]):
            with self.opener.opened(member) as (bound, *_):
                if bound.source.shape != self.shape[1:]:
                    raise InputError(f"{member.path} changed while it was read. Run again once it is still.")
                found[at] = bound.source.reader()(region[1:])
        return found

    def reader(self) -> Reader:
        return self._read


@dataclass
class _WithNames(Surroundings):
    own: Any = None
    names: Sequence[str] = ()

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        names = PlainArray.of(FILE, np.array(self.names, np.dtypes.StringDType()), (FILE,))
        return self.own.coordinates() | {FILE: ((FILE,), names)}


def stack_of(opener: Opener, one: BoundInput, members: Sequence[Member]) -> BoundInput:
    """Return the members as one input, with the type and the coordinates of `one` of them."""
    own, flow = one.source, one.flow
    closed = own.with_whole(replace(own.whole, read=None)) if hasattr(own.whole, "read") else own  # type: ignore[call-arg]
    layout = ((len(members), *own.shape), own.dtype, (1, *own.chunks), (1, *own.files), (FILE, *own.dims))
    source = StackOfFiles("", "", *layout, opener=opener, members=tuple(members), first=closed)
    flow = replace(flow, axes=(Axis(FILE, len(members)), *flow.axes)).with_core(flow.item_dims)
    around, axes = (
        _WithNames(None, own=one.surroundings, names=[member.path for member in members]),
        tuple(at + 1 for at in one.axes),
    )
    return replace(one, source=source, flow=flow, surroundings=around, axes=axes)


def _steps(program: Program) -> list[Step]:
    """Each member writes its own reductions, so here those go to scratch arrays."""
    steps = [declared.step for declared in program.steps]
    steps = steps[: 1 + max(at for at, step in enumerate(steps) if isinstance(step, AcrossFiles))]
    own = {step.name for step in steps if isinstance(step, Reduce)} - reductions_across(program).keys()

    def for_the_stack(step: Step) -> Step:
        if isinstance(step, AcrossFiles):
            return step.of_a_stack()
        key = "name" if isinstance(step, Reduce) else "by" if isinstance(step, Arithmetic) else ""
        return step.model_copy(update={key: SCRATCH + name}) if (name := getattr(step, key, "")) in own else step

    return list(map(for_the_stack, steps))


def stacked(opener: Opener, model: Member, members: Sequence[Member], budget: int) -> tuple[BoundInput, Program]:
    """The input and the program that write the reductions along `file`, for members that are like `model`."""

    def refuse(step: int | None, message: str) -> None:
        raise InputError(f"steps[{step}]: {message}")

    def prepare(step: Step, flow: Flow) -> Step:
        return step if step.given_arrays() else step.for_member(flow, budget)  # A file stays matched as it is.

    with opener.opened(model) as (one, *_):
        bound, of_one = stack_of(opener, one, members), opener.program(one, budget)
    program = compiled(bound, _steps(of_one), prepare, refuse)
    wanted = {
        *reductions_across(of_one),
        *(each.step.by for each in program.steps if isinstance(each.step, Arithmetic)),
    }
    steps = (
        each if isinstance(each.step, Reduce) else replace(each, needs=replace(each.needs, tables={}))
        for each in program.steps
    )
    return bound, replace(program, steps=tuple(steps)).writing_only(wanted.__contains__)
