"""Check a workflow against a sample of its collection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from frft_dask.common.errors import InputError
from frft_dask.formats.fetching import open_member_file
from frft_dask.formats.listing.patterns import InputPattern
from frft_dask.formats.listing.sampling import Listing, list_members
from frft_dask.storage.access import access_to
from frft_dask.storage.locations import as_text, contains, join
from frft_dask.storage.marks import FILES, TABLES
from frft_dask.storage.members.member_list import Member, in_natural_order
from frft_dask.storage.places import files_at
from frft_dask.workflow.binding import BoundInput, InputKeyError, open_input_store
from frft_dask.workflow.collection.members import OWN_AXES, Opener, reader_options, without_open_file
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.program import (
    CheckedWorkflow,
    ParsedWorkflow,
    Program,
    checked_output,
    compile_program,
    place_of_step,
)
from frft_dask.workflow.schema import Input, Workflow
from frft_dask.workflow.steps.reduce import FILE, Reduce
from frft_dask.workflow.steps.step import Step

_TRIED = 8  # A plan judges the collection by this many members.
# A fault is a place in the document and a message.
Fault = tuple[tuple[str | int, ...], str]


class TriedMember(NamedTuple):
    """A tried member is one of the sample that suits the workflow, with its closed input and its program."""

    member: Member
    bound: BoundInput
    program: Program


@dataclass(frozen=True)
class CheckedCollection(CheckedWorkflow):
    """This is a checked workflow on many members, of which a few have been `tried`."""

    wanted: tuple[InputPattern, ...]
    listing: Listing
    opener: Opener
    tried: tuple[TriedMember, ...]

    @property
    def steps(self) -> list[Step]:
        """Return the steps as they are prepared for all members."""
        return list(self.opener.steps)

    def members(self) -> list[Member]:
        """Return all members of the collection. List them again unless the check kept them."""
        if (members := self.listing.members) is None:
            members = _listing(self.wanted, self.opener.input_options, self.output, keep=True).members
        return members or []

    def _resolved_input(self) -> dict[str, Any]:
        return self.opener.input_options.model_dump(mode="json") | {
            "files": [as_text(str(pattern)) for pattern in self.wanted]
        }


def _listing(wanted: Sequence[InputPattern], options: Input, output: str, keep: bool) -> Listing:
    """List the members that the input's options ask for, after any `select` along `file`."""
    images: bool | None
    if "axes" in options.model_fields_set:
        images = len(options.axes) == 2
    elif isinstance(options.spacing, tuple):
        images = True
    elif options.frames or options.sample_rate:
        images = False
    else:
        images = None  # The files tell.
    pick = (options.select or {}).get("file")
    listing = list_members(wanted, reader_options(options), output, images, keep or pick is not None)
    if pick is None:
        return listing
    ordered = list(in_natural_order(listing.members or ()))
    if isinstance(pick, int) and ordered and not -len(ordered) <= pick < len(ordered):
        raise InputError(f"There is no index {pick} along file, whose size is {len(ordered)}.")
    members = ordered[pick:][:1] if isinstance(pick, int) else ordered[slice(*pick)]
    size = sum(member.size for member in members)
    return replace(listing, count=len(members), size=size, sample=members[:64], members=members)


def _holds_images(listing: Listing, options: Input, memory: int) -> bool:
    """Tell whether the first member that can be read holds images. This decides where no file's suffix does."""
    for member in listing.sample:
        try:
            if member.is_store:
                _, surroundings = open_input_store(options, join(listing.root, member.path))
                return {"y", "x"} <= set(surroundings.dims())
            with open_member_file(files_at(listing.root), member, reader_options(options, memory)) as recording:
                return len(recording.core) == 2
        except InputError:
            continue
    return False


def _first_program(
    workflow: Workflow, parsed: ParsedWorkflow, bound: BoundInput, memory: int, faults: list[Fault]
) -> tuple[Program, tuple[Step, ...]]:
    """Return one member's program, and the steps as they are prepared for all members.

    Add any faults to `faults`. To prepare a step is to read its files, and to try it if it is a user's.
    """
    prepared = []

    def prepare(step: Step, flow: Flow) -> Step:
        prepared.append(step.prepared(parsed.document.folder, flow, memory))
        return prepared[-1].for_member(flow, memory)

    def note_fault(step: int | None, message: str) -> None:
        faults.append((place_of_step(workflow, step), message))

    program = compile_program(bound, [entry.step for entry in workflow.steps], prepare, note_fault)
    return program, tuple(prepared)


def _try_sample(
    workflow: Workflow, parsed: ParsedWorkflow, opener: Opener, sample: list[Member], memory: int
) -> tuple[Opener, list[TriedMember]]:
    """Try the workflow on the sample.

    Return an opener with the prepared steps, and the members that suit them. A fault is the workflow's if every sampled
    member has one, and is then noted in the document. Otherwise a run sets those members aside.
    """
    tried: list[TriedMember] = []
    read_errors: list[str] = []
    faults_by_member: list[list[Fault]] = []
    for member in sample:
        faults: list[Fault] = []
        try:
            with opener.opened(member) as (bound, *_):
                if tried:
                    tried.append(TriedMember(member, without_open_file(bound), opener.program(bound, memory)))
                else:
                    program, steps = _first_program(workflow, parsed, bound, memory, faults)
                    if not faults:
                        opener = replace(opener, steps=steps)
                        tried.append(TriedMember(member, without_open_file(bound), program))
        except InputError as error:
            if isinstance(error, InputKeyError) and error.key in ("axes", "select", "frames"):
                faults.append((("input", error.key), str(error)))
            else:
                opener.reason(member, error)  # This raises if the cause lies in the store or the machine.
                read_errors.append(str(error) if member.path in str(error) else f"{member.path}: {error}")
        if faults:
            faults_by_member.append(faults)
        if len(tried) == _TRIED:
            break
    if not tried and not faults_by_member:
        others = f"\nNor can {len(read_errors) - 1} others be read." if len(read_errors) > 1 else ""
        raise InputError(read_errors[0] + others)
    if not tried:
        for place, message in faults_by_member[0]:
            parsed.document.fault(place, message)
    return opener, tried


def check_collection(parsed: ParsedWorkflow, memory: int, keep: bool) -> CheckedCollection:
    """List a collection, and check the workflow on a sample of it.

    Raise an InputError with the faults. With `keep`, the listing keeps all members, and not only the sample.
    """
    document, workflow, options, writes, _ = parsed
    output = checked_output(workflow, None, document) if workflow else ""
    document.refuse_faults()
    assert workflow
    wanted = tuple(InputPattern.parse(pattern, document.folder) for pattern in options.files or [options.path or ""])
    listing = _listing(wanted, options, output, keep)
    listing.require_members(wanted)
    stores = (join(listing.root, member.path) for member in listing.members or listing.sample if member.is_store)
    if contains(output, listing.root) or any(contains(store, output) or contains(output, store) for store in stores):
        document.fault(("output", "path"), f"{output} holds the input, or lies within it. Choose another place.")
    axes = options.axes
    if "axes" not in options.model_fields_set:
        holds_images = _holds_images(listing, options, memory) if listing.images is None else listing.images
        axes = OWN_AXES[holds_images]
    options = options.model_copy(update={"axes": axes, "path": None, "files": None})
    steps = tuple(entry.step for entry in workflow.steps)
    for number, step in enumerate(steps):
        if isinstance(step, Reduce) and FILE in step.along and step.name.lower() in (FILES, TABLES):
            document.fault(
                place_of_step(workflow, number), f"'{step.name}' names a group of the result. Give another name."
            )
    opener = Opener(listing.root, access_to(listing.root), options, reader_options(options, memory), steps)
    try:
        opener, tried = _try_sample(workflow, parsed, opener, listing.sample, memory)
    except OSError as error:
        raise InputError(
            f"The files cannot be read, because their storage failed: {error}. Fix that, and run again."
        ) from None
    document.refuse_faults()
    first = tried[0]
    return CheckedCollection(
        document, workflow, first.bound, first.program, output, writes, wanted, listing, opener, tuple(tried)
    )
