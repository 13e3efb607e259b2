"""A workflow, checked against its input: the steps with what each gets, writes and needs."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from frft_dask.common import machine
from frft_dask.common.boxes import Shape
from frft_dask.common.errors import InputError
from frft_dask.storage import locations
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.binding import BoundInput, bind
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs, Output
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import Document
from frft_dask.workflow.language.validation import validate
from frft_dask.workflow.schema import Input, Workflow, model_for
from frft_dask.workflow.steps.chirp_steps import FindChirps
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.with_method import MethodStep

WorkflowLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class DeclaredStep:
    step: Step
    flow: Flow
    needs: Needs


@dataclass(frozen=True)
class Program:
    flow: Flow
    steps: tuple[DeclaredStep, ...]

    @property
    def outputs(self) -> list[Output]:
        return [output for declared in self.steps for output in declared.needs.outputs]

    def writing_only(self, is_written: Callable[[str], bool]) -> "Program":
        """Those of its outputs, by their names."""
        kept = (tuple(each for each in declared.needs.outputs if is_written(each.name)) for declared in self.steps)
        needs = (replace(declared.needs, outputs=outputs) for declared, outputs in zip(self.steps, kept, strict=True))
        return replace(self, steps=tuple(replace(step, needs=new) for step, new in zip(self.steps, needs, strict=True)))

    @property
    def bases(self) -> list[BasisKey]:
        return list(dict.fromkeys(key for declared in self.steps for key in declared.needs.bases))

    @property
    def least_block(self) -> Shape:
        """The box of items that the steps need together."""
        whole = {axis for declared in self.steps for axis in declared.needs.whole}
        return tuple(axis.size if axis.batch in whole else 1 for axis in self.flow.batch)

    @property
    def fft_work(self) -> int:
        """For the whole input. It decides whether the kernels are used, so that all units round alike."""
        return math.prod(axis.size for axis in self.flow.batch) * sum(each.needs.fft_work for each in self.steps)

    @property
    def searches_signals(self) -> bool:
        return not self.flow.images and any(isinstance(declared.step, FindChirps) for declared in self.steps)

    def apply(self, block: Block) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            for declared in self.steps:
                block.data = declared.step.apply(block, declared.flow)


@dataclass(frozen=True)
class CheckedWorkflow:
    """Everything about a workflow that holds wherever it runs."""

    document: Document
    workflow: Workflow
    bound: BoundInput
    program: Program
    output: str
    writes: bool = True  # Otherwise `output` is only a name.

    def resolved(self) -> dict[str, Any]:
        """The workflow with every default filled in, as plain JSON that can be run again."""
        flow, source = self.program.flow, self.bound.source
        given = self.workflow.input.model_dump(mode="json")
        given |= {"path": source.location, "array": source.path or None, "axes": list(self.bound.axes)}
        if flow.images:
            given["spacing"] = list(flow.steps)
        elif not given["sample_rate"]:
            given |= {"sample_rate": 1 / flow.steps[0], "spacing": None}
        if flow.framing:
            given["frames"]["hop"] = flow.framing.hop
        steps = []
        for entry, declared in zip(self.workflow.steps, self.program.steps, strict=True):
            options = declared.step.as_stored()
            if isinstance(declared.step, MethodStep):
                options["method"] = declared.step.chosen().name
            steps.append({entry.kind: options})
        output = self.workflow.output.model_dump(mode="json") | {"path": self.output}
        # An unbounded rate is infinite, which JSON can hold only as text.
        return json.loads(json.dumps({"input": given, "steps": steps, "output": output}), parse_constant=str)


def _compile(workflow: Workflow, bound: BoundInput, document: Document, memory: int) -> Program:
    flow, steps = bound.flow, []
    labels = {axis.name for axis in flow.axes} | {flow.recording, *bound.surroundings.coordinates()}
    taken = {name.lower(): "a dimension or coordinate" for name in (*labels, "frame_start")}
    for j, entry in enumerate(workflow.steps):
        try:
            step = entry.step.prepared(document.folder, flow, memory)
            needs = step.declare(flow)
        except InputError as error:
            document.fault(("steps", j, entry.kind), str(error))
            continue
        if needs.outputs and (name := getattr(step, "name", None)):
            if name.lower() in taken:
                document.fault(
                    ("steps", j, entry.kind), f"'{name}' also names {taken[name.lower()]}. Give another name."
                )
            taken[name.lower()] = f"what steps[{j}] writes"
        steps.append(DeclaredStep(step, flow, needs))
        flow = needs.after
    program = Program(bound.flow, tuple(steps))
    if len(steps) == len(workflow.steps) and not program.outputs:
        document.fault(("steps",), "No step writes anything. End with one that does, such as `- save: result`.")
    return program


def _output(workflow: Workflow, bound: BoundInput | None, document: Document) -> str:
    try:
        output = locations.locate(workflow.output.path, document.folder)
        if bound and (locations.contains(output, bound.source.url) or locations.contains(bound.source.url, output)):
            raise InputError(f"{output} is the input, holds it, or lies within its array. Choose another place.")
    except InputError as error:
        document.fault(("output", "path"), str(error))
        return ""
    return output


def check(
    source: WorkflowLike, overrides: Sequence[str] = (), writes: bool = True, memory: int | None = None
) -> CheckedWorkflow:
    """Raises one InputError with every fault that can be found. Reads only metadata.

    Users' steps are tried within `memory`, by default half of this machine's.
    """
    document = documents.read(source)
    for assignment in overrides:
        document.override(assignment)
    if not isinstance(document.data, dict):
        document.fault((), "A workflow has the keys input, steps and output.")
        document.refuse_faults()
    if not writes and isinstance(output := document.data.get("output") or {}, dict):
        document.data["output"] = {"path": "memory://lazy"} | output
    workflow = validate(model_for(document.data), document)
    try:
        # Faults of the input are worth reporting even where other parts have their own.
        given = Input.model_validate(document.data.get("input"))
    except ValidationError:
        document.refuse_faults()
        raise
    bound = bind(given, document, workflow.steps if workflow else [])
    output = _output(workflow, bound if writes else None, document) if workflow else ""
    program = _compile(workflow, bound, document, memory or machine.memory() // 2) if workflow and bound else None
    document.refuse_faults()
    assert workflow and bound and program
    return CheckedWorkflow(document, workflow, bound, program, output, writes)
