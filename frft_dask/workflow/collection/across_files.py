"""Binds the steps up to the last reduction along `file` to the stack of a collection's members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frft_dask.common.errors import InputError
from frft_dask.storage.plain_nodes import PlainArray
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.zarr_reading import Node
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.members import Opener, closed
from frft_dask.workflow.collection.stacking import Examined, StackOfFiles
from frft_dask.workflow.dataflow.flow import Axis, Flow
from frft_dask.workflow.passes.one_pass import SCRATCH
from frft_dask.workflow.program import Program, compiled
from frft_dask.workflow.steps.arithmetic import Arithmetic
from frft_dask.workflow.steps.reduce import FILE, AcrossFiles, Reduce
from frft_dask.workflow.steps.step import Step


def reductions_across(program: Program) -> dict[str, AcrossFiles]:
    return {each.step.name: each.step for each in program.steps if isinstance(each.step, AcrossFiles)}


def reduced_dims(program: Program) -> set[str]:
    """Return the batch dimensions that every reduction along `file` also takes. Along those, members may differ."""
    alongs = (map(str, step.along) for step in reductions_across(program).values())
    return {axis.name for axis in program.flow.batch}.intersection(*alongs)


@dataclass
class _WithNames(Surroundings):
    own: Any = None
    names: Sequence[str] = ()
    unequal: Any = ()

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Node]]:
        names = PlainArray.of(FILE, np.array(self.names, np.dtypes.StringDType()), (FILE,))
        shared = {name: pair for name, pair in self.own.coordinates().items() if set(pair[0]).isdisjoint(self.unequal)}
        return shared | {FILE: ((FILE,), names)}


def stack_of(opener: Opener, model: BoundInput, alike: Sequence[Examined]) -> BoundInput:
    """Return the members as one input, with the coordinates of `model`, which is one of them."""
    source, flow = StackOfFiles.joining(opener, closed(model).source, alike), model.flow
    by_dim = zip(alike[0].facts.dims, source.shapes.T, strict=True)
    unequal = {dim: sizes for dim, sizes in by_dim if np.ptp(sizes)}
    axes = (Axis(axis.name, int(unequal[axis.name].max()) if axis.name in unequal else axis.size) for axis in flow.axes)
    input_axes = replace(flow.input_axes, file_sizes=unequal)
    flow = replace(flow, axes=(Axis(FILE, len(alike)), *axes), dtype=source.dtype, input_axes=input_axes)
    around = _WithNames(None, own=model.surroundings, names=[each.member.path for each in alike], unequal=unequal)
    axes_of_an_item = tuple(at + 1 for at in model.axes)
    return replace(
        model, source=source, flow=flow.with_core(model.flow.item_dims), surroundings=around, axes=axes_of_an_item
    )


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


def stacked(opener: Opener, alike: Sequence[Examined], budget: int) -> tuple[BoundInput, Program]:
    """Return the input and the program that write the reductions along `file`."""

    def refuse(step: int | None, message: str) -> None:
        raise InputError(f"steps[{step}]: {message}")

    def prepare(step: Step, flow: Flow) -> Step:
        return step if step.given_arrays() else step.for_member(flow, budget)  # A file stays matched as it is.

    with opener.opened(alike[0].member) as (one, *_):
        bound, of_one = stack_of(opener, one, alike), opener.program(one, budget)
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
