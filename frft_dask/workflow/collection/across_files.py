"""Bind the steps up to the last reduction along `file` to the stack of a collection's members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.zarr_reading import Node
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.members import Opener, without_open_file
from frft_dask.workflow.collection.stacking import ExaminedMember, StackOfFiles
from frft_dask.workflow.dataflow.flow import Axis, Flow
from frft_dask.workflow.passes.one_pass import SCRATCH
from frft_dask.workflow.program import Program, compile_program
from frft_dask.workflow.steps.arithmetic import Arithmetic
from frft_dask.workflow.steps.reduce import FILE, AcrossFiles, Reduce
from frft_dask.workflow.steps.step import Step


def reductions_across(program: Program) -> dict[str, AcrossFiles]:
    """Return the program's reductions along `file`, by name."""
    steps = (declared.step for declared in program.steps)
    return {step.name: step for step in steps if isinstance(step, AcrossFiles)}


def reduced_dims(program: Program) -> set[str]:
    """Return the batch dimensions that every reduction along `file` also takes. Along those, members may differ."""
    alongs = (map(str, step.along) for step in reductions_across(program).values())
    return {axis.name for axis in program.flow.batch}.intersection(*alongs)


@dataclass
class _StackSurroundings(Surroundings):
    """This gives a stack its coordinates: the names of the files, and those of one member along equal dimensions."""

    of_a_member: Any = None
    names: Sequence[str] = ()
    unequal: Any = ()  # The dimensions along which the members differ in size.

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        names = PlainArray.from_values(FILE, np.array(self.names, np.dtypes.StringDType()), (FILE,))
        coordinates = self.of_a_member.coordinates()
        shared = {
            name: (dims, node) for name, (dims, node) in coordinates.items() if set(dims).isdisjoint(self.unequal)
        }
        return shared | {FILE: ((FILE,), names)}


def stack_of(opener: Opener, model: BoundInput, alike: Sequence[ExaminedMember]) -> BoundInput:
    """Return the members as one input, with the coordinates of `model`, which is one of them."""
    source = StackOfFiles.from_members(opener, without_open_file(model).source, alike)
    sizes_by_dim = zip(alike[0].facts.dims, source.shapes.T, strict=True)
    unequal = {dim: sizes for dim, sizes in sizes_by_dim if np.ptp(sizes)}
    axes = [Axis(FILE, len(alike))]
    for axis in model.flow.axes:
        axes.append(Axis(axis.name, int(unequal[axis.name].max()) if axis.name in unequal else axis.size))
    input_axes = replace(model.flow.input_axes, file_sizes=unequal)
    flow = replace(model.flow, axes=tuple(axes), dtype=source.dtype, input_axes=input_axes)
    names = [examined.member.path for examined in alike]
    return replace(
        model,
        source=source,
        flow=flow.with_core(model.flow.item_dims),
        surroundings=_StackSurroundings(None, of_a_member=model.surroundings, names=names, unequal=unequal),
        axes=tuple(axis + 1 for axis in model.axes),
    )


def _steps_for_the_stack(program: Program) -> list[Step]:
    """Return a member's steps up to its last reduction along `file`, as the stack takes them.

    Each member writes its other reductions itself, so for the stack those go to scratch arrays.
    """
    steps = [declared.step for declared in program.steps]
    last_across = max(number for number, step in enumerate(steps) if isinstance(step, AcrossFiles))
    steps = steps[: last_across + 1]
    per_member = {step.name for step in steps if isinstance(step, Reduce)} - reductions_across(program).keys()

    def for_the_stack(step: Step) -> Step:
        if isinstance(step, AcrossFiles):
            return step.for_stack()
        if isinstance(step, Reduce) and step.name in per_member:
            return step.model_copy(update={"name": SCRATCH + step.name})
        if isinstance(step, Arithmetic) and isinstance(step.by, str) and step.by in per_member:
            return step.model_copy(update={"by": SCRATCH + step.by})
        return step

    return list(map(for_the_stack, steps))


def compile_for_stack(opener: Opener, alike: Sequence[ExaminedMember], budget: int) -> tuple[BoundInput, Program]:
    """Return the input and the program that write the reductions along `file`."""

    def refuse(step: int | None, message: str) -> None:
        raise InputError(f"steps[{step}]: {message}")

    def prepare(step: Step, flow: Flow) -> Step:
        return step if step.auxiliary_arrays() else step.for_member(flow, budget)  # A file stays matched as it is.

    with opener.opened(alike[0].member) as first:
        bound = stack_of(opener, first.bound, alike)
        member_program = opener.program(first.bound, budget)
    program = compile_program(bound, _steps_for_the_stack(member_program), prepare, refuse)
    # The stack writes only the reductions along `file`, and those that its own arithmetic reads.
    operands = [declared.step.by for declared in program.steps if isinstance(declared.step, Arithmetic)]
    wanted = {*reductions_across(member_program), *operands}
    steps = (
        declared if isinstance(declared.step, Reduce) else replace(declared, needs=replace(declared.needs, tables={}))
        for declared in program.steps
    )
    return bound, replace(program, steps=tuple(steps)).writing_only(lambda name: name in wanted)
