"""Checks a workflow against a sample of its collection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from frft_dask.common.errors import InputError
from frft_dask.formats.fetching import opened_member
from frft_dask.formats.listing.patterns import Wanted
from frft_dask.formats.listing.sampling import Listing, listed
from frft_dask.storage.access import access_to
from frft_dask.storage.locations import as_text, contains, join
from frft_dask.storage.marks import FILES, TABLES
from frft_dask.storage.members.roster import Member, in_natural_order
from frft_dask.storage.places import files_at
from frft_dask.workflow.binding import BoundInput, InputKeyError, opened_store
from frft_dask.workflow.collection.members import OWN_AXES, Opener, closed, stated_in
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.program import CheckedWorkflow, ParsedWorkflow, Program, checked_output, compiled, place_of
from frft_dask.workflow.schema import Input, Workflow
from frft_dask.workflow.steps.reduce import FILE, Reduce
from frft_dask.workflow.steps.step import Step

_TRIED = 8  # The members by which a plan judges the rest.
Fault = tuple[tuple[str | int, ...], str]


class TriedMember(NamedTuple):
    member: Member
    bound: BoundInput
    program: Program


@dataclass(frozen=True)
class CheckedCollection(CheckedWorkflow):
    """A workflow on many members, of which a few have been `tried`."""

    wanted: tuple[Wanted, ...]
    listing: Listing
    opener: Opener
    tried: tuple[TriedMember, ...]

    @property
    def steps(self) -> list[Step]:
        return list(self.opener.steps)

    def members(self) -> list[Member]:
        if (members := self.listing.members) is None:
            members = _listing(self.wanted, self.opener.given, self.output, keep=True).members
        return members or []

    def _resolved_input(self) -> dict[str, Any]:
        return self.opener.given.model_dump(mode="json") | {"files": [as_text(str(each)) for each in self.wanted]}


def _listing(wanted: Sequence[Wanted], given: Input, output: str, keep: bool) -> Listing:
    images = len(given.axes) == 2 if "axes" in given.model_fields_set else None
    if images is None and (given.frames or given.sample_rate or isinstance(given.spacing, tuple)):
        images = isinstance(given.spacing, tuple)
    pick = (given.select or {}).get("file")
    found = listed(wanted, stated_in(given), output, images, keep or pick is not None)
    if pick is None:
        return found
    ordered = list(in_natural_order(found.members or ()))
    members = ordered[pick:][:1] if isinstance(pick, int) else ordered[slice(*pick)]
    return replace(
        found, count=len(members), size=sum(each.size for each in members), sample=members[:64], members=members
    )


def _holds_images(listing: Listing, given: Input, memory: int) -> bool:
    """Where no ending tells, the first member that can be read does."""
    for member in listing.sample:
        try:
            if member.is_store:
                around = opened_store(given, join(listing.root, member.path))[1]
                return {"y", "x"} <= set(around.dims())
            with opened_member(files_at(listing.root), member, stated_in(given, memory)) as found:
                return len(found.core) == 2
        except InputError:
            continue
    return False


def _first_program(
    workflow: Workflow, found: ParsedWorkflow, bound: BoundInput, memory: int, faults: list[Fault]
) -> tuple[Program, tuple[Step, ...]]:
    """Also the steps as they are prepared for all members: with their files read, and a user's tried."""
    steps = []

    def prepare(step: Step, flow: Flow) -> Step:
        steps.append(step.prepared(found.document.folder, flow, memory))
        return steps[-1].for_member(flow, memory)

    given = [entry.step for entry in workflow.steps]
    program = compiled(bound, given, prepare, lambda step, message: faults.append((place_of(workflow, step), message)))
    return program, tuple(steps)


def _tried(
    workflow: Workflow, found: ParsedWorkflow, opener: Opener, sample: list[Member], memory: int
) -> tuple[Opener, list[TriedMember]]:
    """A fault is the workflow's if every sampled member has one. Otherwise a run sets those members aside."""
    tried, unread, misfits = list[TriedMember](), list[str](), list[list[Fault]]()
    for member in sample:
        faults = list[Fault]()
        try:
            with opener.opened(member) as (bound, *_):
                if tried:
                    tried.append(TriedMember(member, closed(bound), opener.program(bound, memory)))
                else:
                    program, steps = _first_program(workflow, found, bound, memory, faults)
                    if not faults:
                        opener, tried = replace(opener, steps=steps), [TriedMember(member, closed(bound), program)]
        except InputError as error:
            if isinstance(error, InputKeyError) and error.key in ("axes", "select", "frames"):
                faults.append((("input", error.key), str(error)))
            else:
                opener.reason(member, error)
                unread.append(str(error) if member.path in str(error) else f"{member.path}: {error}")
        misfits += [faults] * bool(faults)
        if len(tried) == _TRIED:
            break
    if not tried and not misfits:
        raise InputError(unread[0] + f"\nNor can {len(unread) - 1} others be read." * (len(unread) > 1))
    for place, message in () if tried else misfits[0]:
        found.document.fault(place, message)
    return opener, tried


def of_a_collection(found: ParsedWorkflow, memory: int, keep: bool) -> CheckedCollection:
    document, workflow, given, writes, _ = found
    output = checked_output(workflow, None, document) if workflow else ""
    document.refuse_faults()
    assert workflow
    wanted = tuple(Wanted.of(each, document.folder) for each in given.files or [given.path or ""])
    listing = _listing(wanted, given, output, keep)
    listing.require_members(wanted)
    inside = (join(listing.root, each.path) for each in listing.members or listing.sample if each.is_store)
    if contains(output, listing.root) or any(contains(each, output) or contains(output, each) for each in inside):
        document.fault(("output", "path"), f"{output} holds the input, or lies within it. Choose another place.")
    axes = given.axes
    if "axes" not in given.model_fields_set:
        axes = OWN_AXES[_holds_images(listing, given, memory) if listing.images is None else listing.images]
    given = given.model_copy(update={"axes": axes, "path": None, "files": None})
    steps = tuple(entry.step for entry in workflow.steps)
    for number, step in enumerate(steps):
        if isinstance(step, Reduce) and FILE in step.along and step.name.lower() in (FILES, TABLES):
            document.fault(place_of(workflow, number), f"'{step.name}' names a group of the result. Give another name.")
    opener = Opener(listing.root, access_to(listing.root), given, stated_in(given, memory), steps)
    try:
        opener, tried = _tried(workflow, found, opener, listing.sample, memory)
    except OSError as error:
        raise InputError(f"The files cannot be read, since their store fails: {error}. Mend that.") from None
    document.refuse_faults()
    first = tried[0].bound, tried[0].program
    return CheckedCollection(document, workflow, *first, output, writes, wanted, listing, opener, tuple(tried))
