"""Check a workflow against its input, and compile it to a program: its steps with what each gets, writes and needs."""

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
from frft_dask.storage.access import Access, Rules, using_access_rules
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
_BYTES_TO_FIND_NAN = 2  # A sample takes a flag for each of its two parts.


@dataclass(frozen=True)
class DeclaredStep:
    """A declared step is a step with the flow that it gets, and with what it writes and needs for that flow."""

    step: Step
    flow: Flow
    needs: Needs


@dataclass(frozen=True)
class Program:
    """A program is a sequence of declared steps, which starts from `flow`."""

    flow: Flow
    steps: tuple[DeclaredStep, ...]

    @property
    def outputs(self) -> list[Output]:
        """Return the arrays that the steps write."""
        return [output for declared in self.steps for output in declared.needs.outputs]

    @property
    def after(self) -> Flow:
        """Return the flow after the last step."""
        return self.steps[-1].needs.after if self.steps else self.flow

    @property
    def cost(self) -> float:
        """Return the rough time that the steps take, in FFTs of the data."""
        return sum(declared.needs.cost for declared in self.steps)

    @property
    def auxiliary_arrays(self) -> dict[str, Source]:
        """Return the files and stores that the steps read beside the data, by the names they fetch them under."""
        return {name: source for declared in self.steps for name, source in declared.step.auxiliary_arrays().items()}

    def regions_read(self, box: Box) -> dict[str, Box]:
        """Return, by name, the region of each other array that the steps fetch for the items of `box`."""
        pairs = [pair for declared in self.steps for pair in declared.step.regions_read(declared.flow, box).items()]
        return {name: hull(region for other, region in pairs if other == name) for name, _ in pairs}

    def working_bytes(self, slab: Shape, writing: Callable[[Output, int], int] = lambda *_: 0) -> int:
        """Return the peak memory that a block of the shape `slab` takes on its way through the steps.

        `writing` gives the memory that it takes to write an output for a number of items.
        """
        flow = self.flow
        items = math.prod(slab)
        if flow.framing:
            items += items // slab[flow.frame_axis] * flow.framing.halo
            # Frames take no memory of their own, since they are a view of what was read, or of a padded copy.
            _, shape_read = flow.piece(slab)
            recording_bytes = 2 * math.prod(shape_read) * flow.dtype.itemsize
            sample_bytes = 0
        else:
            recording_bytes = 0
            sample_bytes = flow.dtype.itemsize
        peak = items * flow.samples * (sample_bytes + _BYTES_TO_FIND_NAN)
        for declared in self.steps:
            needs = declared.needs
            gets_a_view = flow.framing and declared is self.steps[0]
            input_bytes = 0 if gets_a_view else declared.flow.samples * declared.flow.dtype.itemsize
            working = items * (input_bytes + needs.item_bytes) + min(items, needs.tile_items) * needs.tile_bytes
            peak = max(peak, working + sum(writing(output, items) for output in needs.outputs if output.bulky))
        return recording_bytes + peak

    def writing_only(self, is_written: Callable[[str], bool]) -> "Program":
        """Return the program with only those outputs whose names pass the test `is_written`."""
        steps = []
        for declared in self.steps:
            outputs = tuple(output for output in declared.needs.outputs if is_written(output.name))
            steps.append(replace(declared, needs=replace(declared.needs, outputs=outputs)))
        return replace(self, steps=tuple(steps))

    @property
    def bases(self) -> list[BasisKey]:
        """Return the keys of the eigenbases that the steps need, each once."""
        return list(dict.fromkeys(key for declared in self.steps for key in declared.needs.bases))

    @property
    def least_block(self) -> Shape:
        """Return the shape of the smallest box of items that the steps can take together."""
        whole = {axis for declared in self.steps for axis in declared.needs.whole}
        return tuple(axis.size if axis.batch in whole else 1 for axis in self.flow.batch)

    @property
    def fft_work(self) -> int:
        """Return the samples times the transforms that the kernels can take, for the whole input.

        This one number decides whether the kernels are used, so that all units round alike.
        """
        work = 0
        for declared in self.steps:
            items = math.prod(axis.size for axis in declared.flow.batch)
            work += items * declared.needs.fft_work
        return work

    @property
    def searches(self) -> list[FindChirps]:
        """Return the steps that search for chirps."""
        return [declared.step for declared in self.steps if isinstance(declared.step, FindChirps)]

    @property
    def focuses(self) -> bool:
        """Tell whether a step takes each item to an order or a distance of its own."""
        return any(declared.step.takes_orders() or isinstance(declared.step, Autofocus) for declared in self.steps)

    @property
    def searches_signals(self) -> bool:
        """Tell whether a step searches for chirps in signals, and not in images."""
        return not self.flow.images and bool(self.searches)

    def apply(self, block: Block) -> None:
        """Take a block through the steps. Each writes its outputs to the block's sink, and replaces its data."""
        with np.errstate(invalid="ignore", over="ignore"):
            for declared in self.steps:
                block.data = declared.step.apply(block, declared.flow)


@dataclass(frozen=True)
class CheckedWorkflow:
    """A checked workflow holds all that is true of a workflow wherever it runs.

    In a collection, `bound` and `program` are those of one sampled member.
    """

    document: Document
    workflow: Workflow
    bound: BoundInput
    program: Program
    output: str
    writes: bool  # Whether the result is stored. If not, `output` is only a name.

    def resolved(self) -> dict[str, Any]:
        """Return the workflow with every default filled in, as plain JSON that can be run again."""
        steps = []
        for entry, step in zip(self.workflow.steps, self.steps, strict=True):
            method = {"method": step.chosen_method().name} if isinstance(step, MethodStep) else {}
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
        """Return the steps as they were prepared, with any files that they name read."""
        return [declared.step for declared in self.program.steps]


def compile_program(
    bound: BoundInput,
    steps: Sequence[Step],
    prepare: Callable[[Step, Flow], Step],
    fault: Callable[[int | None, str], None],
) -> Program:
    """Prepare and declare each step for the flow that it gets, and return them as a program.

    `fault` is called for each fault, with the number of the step, or None for all of them, and the message. A step that
    does not suit its flow is left out.
    """
    flow = bound.flow
    declared_steps = []
    labels = {*flow.tiled().dims, flow.recording, *bound.surroundings.coordinates()}
    taken = {name.lower(): "a dimension or coordinate" for name in (*labels, "frame_start")}
    for number, unprepared in enumerate(steps):
        if unprepared.takes_tiles():
            flow = flow.tiled()
        try:
            step = prepare(unprepared, flow)
            needs = step.declare(flow)
        except InputError as error:
            fault(number, str(error))
            continue
        if needs.writes_elsewhere:
            names = [getattr(step, "name", "")]
        else:
            names = [output.name.partition("/")[0] for output in needs.outputs]
        for name in dict.fromkeys(names):
            if name.lower() in taken:
                key = "name" if name == getattr(step, "name", None) else "peaks_name"
                fault(number, f"'{name}' also names {taken[name.lower()]}. Give another {key}.")
            taken[name.lower()] = f"what steps[{number}] writes"
        declared_steps.append(DeclaredStep(step, flow, needs))
        flow = needs.after
    writes_something = any(declared.needs.outputs or declared.needs.writes_elsewhere for declared in declared_steps)
    if len(declared_steps) == len(steps) and not writes_something:
        fault(None, "No step writes anything. End with one that does, such as `- save: result`.")
    return Program(bound.flow, tuple(declared_steps))


def place_of_step(workflow: Workflow, step: int | None) -> tuple[str | int, ...]:
    """Return the place in the document of the step with this number, or for None that of the list of steps."""
    return ("steps",) if step is None else ("steps", step, workflow.steps[step].kind)


def checked_output(workflow: Workflow, input_url: str | None, document: Document) -> str:
    """Return the location of the output.

    If it is unusable, note the fault in the document and return "". `input_url` is the location of the input's array,
    which the output must not overlap.
    """
    try:
        output = locations.locate(workflow.output.path, document.folder)
        if input_url and (locations.contains(output, input_url) or locations.contains(input_url, output)):
            raise InputError(f"{output} is the input, holds it, or lies within its array. Choose another place.")
    except InputError as error:
        document.fault(("output", "path"), str(error))
        return ""
    return output


class ParsedWorkflow(NamedTuple):
    """A parsed workflow has been read and validated, but its input is not yet open.

    `workflow` is None where it has faults, which the document has noted.
    """

    document: Document
    workflow: Workflow | None
    input: Input
    writes: bool
    rules: Rules  # They lead to an input that was given as an object.


def _without_objects(source: WorkflowLike) -> tuple[WorkflowLike, Rules]:
    """Return the workflow with a location in place of a Zarr store, group or array; and the rules that reach it."""
    if not isinstance(source, Mapping):
        return source, {}
    options = source.get("input")
    options = dict(options) if isinstance(options, Mapping) else {"path": options}
    store, node = options.get("path"), ""
    if isinstance(store, zarr.Array | zarr.Group):
        node, store = store.path, store.store
    if not isinstance(store, Store):
        return source, {}
    if node and isinstance(options.get("iq"), list | tuple):
        options["iq"] = [f"{node}/{name}" for name in options["iq"]]
    elif node:
        options["array"] = f"{node}/{options.get('array') or ''}".rstrip("/")
    if isinstance(store, zarr.storage.LocalStore):  # Its path also lets `checked_output` keep the output apart from it.
        return {**source, "input": options | {"path": os.path.abspath(store.root)}}, {}
    files = StoreObject(store)
    return {**source, "input": options | {"path": files.location}}, {files.location: Access(store=files)}


def parse_workflow(source: WorkflowLike, overrides: Sequence[str], writes: bool) -> ParsedWorkflow:
    """Read a workflow, apply the `overrides` of `--set`, and validate it.

    Faults are noted in the document. They are raised only if the input's own options cannot be used.
    """
    source, rules = _without_objects(source)
    document = documents.read(source)
    for assignment in overrides:
        document.override(assignment)
    if not isinstance(document.data, dict):
        document.fault((), "A workflow has the keys input, steps and output.")
        document.refuse_faults()
    output = document.data.get("output") or {}
    if not writes and isinstance(output, dict):
        document.data["output"] = {"path": "memory://lazy"} | output
    workflow = validate(model_for(document.data), document)
    try:
        # Faults of the input are worth reporting even where other parts have their own.
        input_options = Input.model_validate(document.data.get("input"))
    except ValidationError:
        document.refuse_faults()
        raise
    return ParsedWorkflow(document, workflow, input_options, writes, rules)


def check_one_array(parsed: ParsedWorkflow, memory: int) -> CheckedWorkflow:
    """Check a parsed workflow against its input, which is one array. Raise one InputError with every fault."""
    document, workflow, input_options, writes, rules = parsed
    steps = [entry.step for entry in workflow.steps] if workflow else []
    with using_access_rules(rules):
        bound = bind(input_options, document, steps)
    output, program = "", None
    if workflow:
        output = checked_output(workflow, bound.source.url if bound and writes else None, document)
    if workflow and bound:
        program = compile_program(
            bound,
            steps,
            lambda step, flow: step.prepared(document.folder, flow, memory),
            lambda step, message: document.fault(place_of_step(workflow, step), message),
        )
        for name in program.auxiliary_arrays:
            if writes and output and locations.contains(output, name):
                document.fault(("output", "path"), f"{output} holds {name}, which a step reads. Choose another place.")
    document.refuse_faults()
    assert workflow and bound and program
    return CheckedWorkflow(document, workflow, bound, program, output, writes)


def check(
    source: WorkflowLike, overrides: Sequence[str] = (), writes: bool = True, memory: int | None = None
) -> CheckedWorkflow:
    """Check a workflow on one array, reading only metadata.

    Raise one InputError with every fault that can be found.

    Users' steps are tried within `memory`, by default half of this machine's.
    """
    return check_one_array(parse_workflow(source, overrides, writes), memory or machine.memory() // 2)
