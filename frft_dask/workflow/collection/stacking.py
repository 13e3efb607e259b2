"""Stack members that are alike as one array with a first axis `file`, for `ingest` and for reductions along that."""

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
from frft_dask.formats.stacking_rule import Difference, StackingFacts, labels_of, stacking_difference, units_of
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.sources.axis_labels import plain_labels
from frft_dask.storage.sources.dates import holds_dates
from frft_dask.storage.sources.source import Reader, Source
from frft_dask.workflow.binding import BoundInput
from frft_dask.workflow.collection.members import CHANGED_MESSAGE, MEMBER_ERRORS, Opener, OpenMember, SourceOfFiles

_SAMPLES_READ_AT_ONCE = 1 << 20  # This holds where a member is read only to see that it can be.


class MemberError(InputError):
    """One member of a stack cannot be read."""


class ExaminedMember(NamedTuple):
    """This holds what opening a member has shown: its `facts`, or the `reason` why it cannot be read."""

    member: Member
    facts: Any = None  # Its `StackingFacts`.
    reason: str | None = None
    is_seekable: bool = True
    notes: Sequence[str] = ()
    center_frequency: float = math.nan
    parts: Sequence[Path] = ()  # The further files in which its samples lie.
    clock: Clock | None = None


def _labels_of_a_store(bound: BoundInput, item_dims: tuple[str, ...]) -> dict[str, tuple[Any, ...]]:
    """Return the coordinates of its batch dimensions, and of those that `select` drops. Times are no labels."""
    labels = {}
    for name, (dims, node) in bound.surroundings.coordinates().items():
        is_of_the_batch = (dims == (name,) and name not in item_dims) or name in (bound.options.select or {})
        is_time = name in ("t", "time") or holds_dates(node.dtype, node.attrs)
        if is_of_the_batch and not is_time:
            labels[name] = tuple(plain_labels(node[...]))
    return labels


def stacking_facts(member: OpenMember) -> StackingFacts:
    """Return what the rule of stacking compares of a member, after `select`."""
    bound = member.bound
    flow = bound.flow
    dims = list(flow.dims)
    if flow.framing:  # Members are stacked before they are cut into frames.
        time_axis = bound.axes[0]
        dims[time_axis : time_axis + 2] = [flow.recording]
    item_dims = tuple(dims[axis] for axis in bound.axes)
    steps = tuple(step for step in zip(flow.steps, flow.step_units, strict=True) if step != (1, None))
    if member.recording:
        labels, units = labels_of(member.recording), units_of(member.recording)
    else:
        labels = _labels_of_a_store(bound, item_dims)
        units = {"": flow.units} if flow.units else {}
    return StackingFacts(tuple(dims), bound.source.shape, item_dims, bound.source.dtype, steps, labels, units)


def examine_open_member(member: Member, opened: OpenMember) -> ExaminedMember:
    """Return what a stack needs to know of an open member."""
    examined = ExaminedMember(member, stacking_facts(opened), None, opened.is_seekable, opened.notes)
    if file := opened.recording:
        centre = file.attrs.get("center_frequency", math.nan)
        return examined._replace(center_frequency=centre, parts=file.parts, clock=opened.bound.clock)
    return examined


def examine(opener: Opener, member: Member, reads_all: bool = False) -> ExaminedMember:
    """Open a member, and try the opener's steps on it. With `reads_all`, also read every sample."""
    try:
        with opener.opened(member) as opened:
            opened.check()
            if opener.steps:
                opener.program(opened.bound, int(opener.options.memory))
            source = opened.bound.source
            if reads_all:
                with source.reading() as read:
                    piece = grow(source.chunks, source.shape, _SAMPLES_READ_AT_ONCE)
                    for box in split(whole_of(source.shape), piece):
                        read(box)
            return examine_open_member(member, opened)
    except MEMBER_ERRORS as error:
        return ExaminedMember(member, reason=opener.reason(member, error))


def _without(facts: StackingFacts, dims: Collection[str]) -> StackingFacts:
    """Return the facts without the sizes and the labels of those dimensions."""
    shape = tuple(1 if dim in dims else size for dim, size in zip(facts.dims, facts.shape, strict=True))
    return replace(facts, shape=shape, labels={dim: labels for dim, labels in facts.labels.items() if dim not in dims})


def _reason_against(member: Member, facts: StackingFacts, stack: StackingFacts) -> str | None:
    """Return why a member with these facts cannot join a stack, or None if it can."""
    unlike = stacking_difference(facts, stack, may_pad=False)
    if unlike is None and member.is_store and facts.labels != stack.labels:  # Only a file's channels can be reordered.
        unlike = Difference("order of labels", str(facts.labels), str(stack.labels))
    if unlike is None:
        return None
    return (
        f"Its {unlike.what} is {unlike.own}, and that of most files {unlike.theirs}, "
        "so it cannot be reduced along file with them. Leave it out."
    )


def largest_group(
    examined: Sequence[ExaminedMember], unequal: Collection[str]
) -> tuple[list[ExaminedMember], dict[str, str]]:
    """Return the largest group of members that go together; and by name, why each of the others does not.

    Along the dimensions `unequal` they may differ.
    """
    reasons = {entry.member.path: entry.reason for entry in examined if entry.reason}
    readable = [entry for entry in examined if entry.facts]
    if not readable:
        raise RunError(f"No file can be read. {examined[0].member.path}: {examined[0].reason}")
    facts = {entry.member.path: _without(entry.facts, unequal) for entry in readable}

    def reason_against(member: Member, group: list[ExaminedMember]) -> str | None:
        return _reason_against(member, facts[member.path], facts[group[0].member.path])

    groups_by_shape = defaultdict[Shape, list[list[ExaminedMember]]](list)
    for entry in readable:
        groups = groups_by_shape[facts[entry.member.path].shape]
        for group in groups:
            if not reason_against(entry.member, group):
                group.append(entry)
                break
        else:
            groups.append([entry])
    largest = max((group for groups in groups_by_shape.values() for group in groups), key=len)
    joined = {entry.member.path for entry in largest}
    for entry in readable:
        if entry.member.path not in joined:
            reasons[entry.member.path] = reason_against(entry.member, largest) or "It is unlike most files."
    return largest, reasons


@dataclass(frozen=True)
class StackOfFiles(SourceOfFiles):
    """This source reads members as one array. One that is smaller than the largest is padded with zeros."""

    opener: Any = None
    members: tuple[Member, ...] = ()
    shapes: Any = None  # An array whose rows are the members' shapes.
    model: Any = None  # The closed source of one of them.

    @classmethod
    def from_members(cls, opener: Opener, model: Source, alike: Sequence[ExaminedMember]) -> "StackOfFiles":
        """Return the stack of the members `alike`. `model` is the closed source of one of them."""
        shapes = np.array([examined.facts.shape for examined in alike])
        shape: Shape = tuple(shapes.max(axis=0).tolist())
        dtype: DType = np.result_type(*{examined.facts.dtype for examined in alike})
        chunks = (1, *(model.chunks if all(examined.is_seekable for examined in alike) else shape))
        layout = ((len(alike), *shape), dtype, chunks, chunks, ("file", *model.dims))
        members = tuple(examined.member for examined in alike)
        return cls("", "", *layout, opener=opener, members=members, shapes=shapes, model=model)

    def buffer_bytes(self, block: tuple[int, ...]) -> int:
        return self.model.buffer_bytes(block[1:]) + math.prod(block[1:]) * self.dtype.itemsize

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        """Yield a reader of the stack.

        The member that was read last stays open, since the next slab mostly needs it.
        """
        with ExitStack() as stack:
            readers: dict[int, Reader] = {}

            def read_member(number: int, box: Box) -> Array:
                if number not in readers:
                    readers.clear()
                    stack.close()
                    source = stack.enter_context(self.opener.opened(self.members[number])).bound.source
                    if source.shape != tuple(self.shapes[number]):
                        raise InputError(CHANGED_MESSAGE)
                    readers[number] = stack.enter_context(source.reading())
                return readers[number](box)

            def read(region: Box) -> Array:
                values = np.zeros(sizes_of(region), self.dtype)
                for row, number in enumerate(range(region[0].start, region[0].stop)):
                    member = self.members[number]
                    held = overlap(region[1:], whole_of(self.shapes[number].tolist()))
                    sizes = sizes_of(held)
                    try:
                        if min(sizes) > 0:
                            values[row][whole_of(sizes)] = read_member(number, held)
                    except MEMBER_ERRORS as error:
                        raise MemberError(f"{member.path}: {self.opener.reason(member, error)}") from None
                return values

            yield read
