"""Takes members that are alike as one array with a first axis `file`, for `ingest` and for reductions along that."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.boxes import Box, Shape, grow, overlap, sizes_of, split, whole_of
from frft_dask.common.clocks import Clock
from frft_dask.common.dtypes import Array, DType
from frft_dask.common.errors import InputError, RunError
from frft_dask.formats.stacking_rule import Difference, StackingFacts, difference, labels_of, units_of
from frft_dask.storage.members.roster import Member
from frft_dask.storage.sources.dates import holds_dates
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.members import CHANGED, MEMBERS_FAULTS, Opener, OpenMember, SourceOfFiles

_SAMPLES_READ_AT_ONCE = 1 << 20  # Where a member is read only to see that it can be.


class MemberError(InputError):
    """One member of a stack cannot be read."""


class Examined(NamedTuple):
    """What opening a member has shown: its `facts`, or the `reason` why it cannot be read."""

    member: Member
    facts: Any = None  # Its `StackingFacts`.
    reason: str | None = None
    is_seekable: bool = True
    notes: Sequence[str] = ()
    center_frequency: float = math.nan
    parts: Sequence[Path] = ()  # The further files in which its samples lie.
    clock: Clock | None = None


def _labels_of_a_store(bound: BoundInput, item_dims: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Return the coordinates of its batch dimensions, and of those that `select` drops. Times are no labels."""
    labels = {}
    for name, (dims, node) in bound.surroundings.coordinates().items():
        is_of_the_batch = (dims == (name,) and name not in item_dims) or name in (bound.given.select or {})
        is_time = name in ("t", "time") or holds_dates(node.dtype, node.attrs)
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


def facts_of(member: Member, opened: OpenMember) -> Examined:
    examined = Examined(member, stacking_facts(opened), None, opened.is_seekable, opened.notes)
    if file := opened.recording:
        centre = file.attrs.get("center_frequency", math.nan)
        return examined._replace(center_frequency=centre, parts=file.parts, clock=opened.bound.clock)
    return examined


def examine(opener: Opener, member: Member, reads_all: bool = False) -> Examined:
    """Open a member, and try the opener's steps on it. With `reads_all`, also read every sample."""
    try:
        with opener.opened(member) as opened:
            opened.check()
            if opener.steps:
                opener.program(opened.bound, int(opener.options.memory))
            source = opened.bound.source
            if reads_all:
                with source.reading() as read:
                    for box in split(whole_of(source.shape), grow(source.chunks, source.shape, _SAMPLES_READ_AT_ONCE)):
                        read(box)
            return facts_of(member, opened)
    except MEMBERS_FAULTS as error:
        return Examined(member, reason=opener.reason(member, error))


def _without(facts: StackingFacts, dims: Collection[str]) -> StackingFacts:
    """Return the facts without the sizes and the labels of those dimensions."""
    shape = tuple(1 if dim in dims else size for dim, size in zip(facts.dims, facts.shape, strict=True))
    return replace(facts, shape=shape, labels={dim: own for dim, own in facts.labels.items() if dim not in dims})


def _reason_against(member: Member, own: StackingFacts, stack: StackingFacts) -> str | None:
    unlike = difference(own, stack, may_pad=False)
    if unlike is None and member.is_store and own.labels != stack.labels:  # Only a file's channels can be reordered.
        unlike = Difference("sequence of labels", str(own.labels), str(stack.labels))
    return unlike and (
        f"Its {unlike.what} is {unlike.own}, and that of most files {unlike.theirs}, "
        "so it cannot be reduced along file with them. Leave it out."
    )


def largest_group(examined: Sequence[Examined], unequal: Collection[str]) -> tuple[list[Examined], dict[str, str]]:
    """Return the largest group of members that go together; and by name, why each of the others does not.

    Along the dimensions `unequal` they may differ.
    """
    reasons = {each.member.path: each.reason for each in examined if each.reason}
    facts = {each.member.path: _without(each.facts, unequal) for each in examined if each.facts}
    if not facts:
        raise RunError(f"No file can be read. {examined[0].member.path}: {examined[0].reason}")
    groups_by_shape = defaultdict[Shape, list[list[Examined]]](list)
    for each in (each for each in examined if each.facts):
        groups = groups_by_shape[(own := facts[each.member.path]).shape]
        fitting = (group for group in groups if not _reason_against(each.member, own, facts[group[0].member.path]))
        if group := next(fitting, None):
            group.append(each)
        else:
            groups.append([each])
    alike = max((group for groups in groups_by_shape.values() for group in groups), key=len)
    first, joined = facts[alike[0].member.path], {each.member.path for each in alike}
    for member in (each.member for each in examined if each.facts and each.member.path not in joined):
        reasons[member.path] = _reason_against(member, facts[member.path], first) or "It is unlike most files."
    return alike, reasons


@dataclass(frozen=True)
class StackOfFiles(SourceOfFiles):
    """Members as one array. One that is smaller than the largest is filled up with zeros."""

    opener: Any = None
    members: tuple[Member, ...] = ()
    shapes: Any = None  # An array with a row for each member.
    model: Any = None  # The closed source of one of them.

    @classmethod
    def joining(cls, opener: Opener, model: Source, alike: Sequence[Examined]) -> "StackOfFiles":
        shapes = np.array([each.facts.shape for each in alike])
        shape: Shape = tuple(shapes.max(axis=0).tolist())
        dtype: DType = np.result_type(*{each.facts.dtype for each in alike})
        chunks = (1, *(model.chunks if all(each.is_seekable for each in alike) else shape))
        layout = ((len(alike), *shape), dtype, chunks, chunks, ("file", *model.dims))
        members = tuple(each.member for each in alike)
        return cls("", "", *layout, opener=opener, members=members, shapes=shapes, model=model)

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return self.model.buffer_bytes(block[1:]) + math.prod(block[1:]) * self.dtype.itemsize

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        """The member that was read last stays open, since the next slab mostly goes on in it."""
        with ExitStack() as stack:
            readers: dict[int, Reader] = {}

            def read_member(number: int, box: Box) -> Array:
                if number not in readers:
                    readers.clear()
                    stack.close()
                    source = stack.enter_context(self.opener.opened(self.members[number])).bound.source
                    if source.shape != tuple(self.shapes[number]):
                        raise InputError(CHANGED)
                    readers[number] = stack.enter_context(source.reading())
                return readers[number](box)

            def read(region: Box) -> Array:
                values = np.zeros(sizes_of(region), self.dtype)
                for at, number in enumerate(range(region[0].start, region[0].stop)):
                    held, member = overlap(region[1:], whole_of(self.shapes[number].tolist())), self.members[number]
                    try:
                        if min(sizes := sizes_of(held)) > 0:
                            values[at][whole_of(sizes)] = read_member(number, held)
                    except MEMBERS_FAULTS as error:
                        raise MemberError(f"{member.path}: {self.opener.reason(member, error)}") from None
                return values

            yield read
