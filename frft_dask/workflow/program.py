"""A workflow, checked against its input: the steps with what each gets, writes and needs."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import zarr
from pydantic import ValidationError
from zarr.abc.store import Store

from frft_dask.common import machine
from frft_dask.common.boxes import Box, Shape, hull
from frft_dask.common.errors import InputError
from frft_dask.storage import locations
from frft_dask.storage.access import Access, Rules, reaching
from frft_dask.storage.sources.source import Source
from frft_dask.storage.store_objects import StoreObject
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.binding import BoundInput, bind
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs, Output
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import Document
from frft_dask.workflow.language.validation import validate
from frft_dask.workflow.schema import Input, Workflow, model_for
from frft_dask.workflow.steps.chirps import FindChirps
from frft_dask.workflow.steps.method import MethodStep
from frft_dask.workflow.steps.optics import Autofocus
from frft_dask.workflow.steps.step import Step

WorkflowLike = str | os.PathLike[str] | Mapping[str, Any]
_BYTES_TO_FIND_NAN = 2  # For a sample: a flag for each of its parts.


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

    @property
    def after(self) -> Flow:
        return self.steps[-1].needs.after if self.steps else self.flow

    @property
    def cost(self) -> float:
        return sum(declared.needs.cost for declared in self.steps)

    @property
    def given_arrays(self) -> dict[str, Source]:
        return {name: each for declared in self.steps for name, each in declared.step.given_arrays().items()}

    def regions_read(self, box: Box) -> dict[str, Box]:
        """What its steps fetch of other arrays for those items."""
        pairs = [pair for declared in self.steps for pair in declared.step.regions_read(declared.flow, box).items()]
        return {name: hull(region for other, region in pairs if other == name) for name, _ in pairs}

    def working_bytes(self, slab: Shape, writing: Callable[[Output, int], int] = lambda *_: 0) -> int:
        """The most that a block of that shape takes on its way. `writing` gives an output's, for so many items."""
        flow, items = self.flow, math.prod(slab)
        if flow.framing:
            items += items // slab[flow.frame_axis] * flow.framing.halo
        # Frames are a view of what was read, or of a padded copy.
        recording = 2 * math.prod(flow.piece(slab)[1]) * flow.dtype.itemsize * bool(flow.framing)
        peak = items * flow.samples * (flow.dtype.itemsize * (not flow.framing) + _BYTES_TO_FIND_NAN)
        for declared in self.steps:
            own, needs = declared.flow, declared.needs
            data = own.samples * own.dtype.itemsize * (not flow.framing or declared is not self.steps[0])
            working = items * (data + needs.item_bytes) + min(items, needs.tile_items) * needs.tile_bytes
            peak = max(peak, working + sum(writing(output, items) for output in needs.outputs if output.bulky))
        return recording + peak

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
        return sum(math.prod(axis.size for axis in each.flow.batch) * each.needs.fft_work for each in self.steps)

    @property
    def searches(self) -> list[FindChirps]:
        return [declared.step for declared in self.steps if isinstance(declared.step, FindChirps)]

    @property
    def focuses(self) -> bool:
        """Whether a step takes each item to an order or a distance of its own."""
        return any(declared.step.takes_orders() or isinstance(declared.step, Autofocus) for declared in self.steps)

    @property
    def searches_signals(self) -> bool:
        return not self.flow.images and bool(self.searches)

    def apply(self, block: Block) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            for declared in self.steps:
                block.data = declared.step.apply(block, declared.flow)


@dataclass(frozen=True)
class CheckedWorkflow:
    """Everything about a workflow that holds wherever it runs. In a collection, `bound` is of one sampled member."""

    document: Document
    workflow: Workflow
    bound: BoundInput
    program: Program
    output: str
    writes: bool  # Otherwise `output` is only a name.

    def resolved(self) -> dict[str, Any]:
        """The workflow with every default filled in, as plain JSON that can be run again."""
        steps = []
        for entry, step in zip(self.workflow.steps, self.steps, strict=True):
            method = {"method": step.chosen().name} if isinstance(step, MethodStep) else {}
            steps.append({entry.kind: step.as_stored() | method})
        destination = self.workflow.output.model_dump(mode="json") | {"path": self.output}
        resolved = {"input": self._resolved_input(), "steps": steps, "output": destination}
        return json.loads(json.dumps(resolved), parse_constant=str)  # JSON can hold an unbounded rate only as text.

    def _resolved_input(self) -> dict[str, Any]:
        source = self.bound.source
        array = None if source.imaginary else source.path or None
        return self.bound.resolved() | {"path": source.location, "array": array}

    @property
    def steps(self) -> list[Step]:
        return [declared.step for declared in self.program.steps]


def compiled(
    bound: BoundInput,
    steps: Sequence[Step],
    prepare: Callable[[Step, Flow], Step],
    fault: Callable[[int | None, str], None],
) -> Program:
    """`fault` is told the number of a step, or None for all of them, and what is wrong."""
    flow, declared = bound.flow, []
    labels = {*flow.tiled().dims, flow.recording, *bound.surroundings.coordinates()}
    taken = {name.lower(): "a dimension or coordinate" for name in (*labels, "frame_start")}
    for j, given in enumerate(steps):
        flow = flow.tiled() if given.takes_tiles() else flow
        try:
            step = prepare(given, flow)
            needs = step.declare(flow)
        except InputError as error:
            fault(j, str(error))
            continue
        names = [output.name.partition("/")[0] for output in needs.outputs]
        for name in dict.fromkeys([getattr(step, "name", "")] if needs.writes_elsewhere else names):
            if name.lower() in taken:
                key = "name" if name == getattr(step, "name", None) else "peaks_name"
                fault(j, f"'{name}' also names {taken[name.lower()]}. Give another {key}.")
            taken[name.lower()] = f"what steps[{j}] writes"
        declared.append(DeclaredStep(step, flow, needs))
        flow = needs.after
    program = Program(bound.flow, tuple(declared))
    if len(declared) == len(steps) and not any(each.needs.outputs or each.needs.writes_elsewhere for each in declared):
        fault(None, "No step writes anything. End with one that does, such as `- save: result`.")
    return program


def place_of(workflow: Workflow, step: int | None) -> tuple[str | int, ...]:
    return ("steps",) if step is None else ("steps", step, workflow.steps[step].kind)


def checked_output(workflow: Workflow, read: str | None, document: Document) -> str:
    """`read` is the location of the input's array."""
    try:
        output = locations.locate(workflow.output.path, document.folder)
        if read and (locations.contains(output, read) or locations.contains(read, output)):
            raise InputError(f"{output} is the input, holds it, or lies within its array. Choose another place.")
    except InputError as error:
        document.fault(("output", "path"), str(error))
        return ""
    return output


class ParsedWorkflow(NamedTuple):
    """`workflow` is None where it has faults, which the document has noted."""

    document: Document
    workflow: Workflow | None
    given: Input
    writes: bool
    rules: Rules  # They lead to an input that was given as an object.


def _without_objects(source: WorkflowLike) -> tuple[WorkflowLike, Rules]:
    """Return the workflow with a location in place of a Zarr store, group or array; and how that is reached."""
    given = source.get("input") if isinstance(source, Mapping) else None
    given = dict(given) if isinstance(given, Mapping) else {"path": given}
    store, node = given.get("path"), ""
    if isinstance(store, zarr.Array | zarr.Group):
        node, store = store.path, store.store
    if not (isinstance(source, Mapping) and isinstance(store, Store)):
        return source, {}
    if node and isinstance(given.get("iq"), list | tuple):
        given["iq"] = [f"{node}/{name}" for name in given["iq"]]
    elif node:
        given["array"] = f"{node}/{given.get('array') or ''}".rstrip("/")
    if isinstance(store, zarr.storage.LocalStore):  # By its path it is also kept apart from the output.
        return {**source, "input": given | {"path": os.path.abspath(store.root)}}, {}
    files = StoreObject(store)
    return {**source, "input": given | {"path": files.location}}, {files.location: Access(store=files)}


def parsed(source: WorkflowLike, overrides: Sequence[str], writes: bool) -> ParsedWorkflow:
    source, rules = _without_objects(source)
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
    return ParsedWorkflow(document, workflow, given, writes, rules)


def of_an_array(found: ParsedWorkflow, memory: int) -> CheckedWorkflow:
    document, workflow, given, writes, rules = found
    steps = [entry.step for entry in workflow.steps] if workflow else []
    with reaching(rules):
        bound, output, program = bind(given, document, steps), "", None
    if workflow:
        output = checked_output(workflow, bound.source.url if bound and writes else None, document)
    if workflow and bound:
        program = compiled(
            bound,
            steps,
            lambda step, flow: step.prepared(document.folder, flow, memory),
            lambda step, message: document.fault(place_of(workflow, step), message),
        )
        for name in (each for each in program.given_arrays if writes and output and locations.contains(output, each)):
            document.fault(("output", "path"), f"{output} holds {name}, which a step reads. Choose another place.")
    document.refuse_faults()
    assert workflow and bound and program
    return CheckedWorkflow(document, workflow, bound, program, output, writes)


def check(
    source: WorkflowLike, overrides: Sequence[str] = (), writes: bool = True, memory: int | None = None
) -> CheckedWorkflow:
    """For a workflow on one array. Raises one InputError with every fault that can be found. Reads only metadata.

    Users' steps are tried within `memory`, by default half of this machine's.
    """
    return of_an_array(parsed(source, overrides, writes), memory or machine.memory() // 2)
