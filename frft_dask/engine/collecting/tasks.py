"""What a worker does for a collection: it looks at a large member, or computes a unit of members."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.boxes import Box, Grid
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.collecting.local_passes import evaluate_all
from frft_dask.engine.work.evaluation import Evaluator, ItemCounts, Receiver
from frft_dask.engine.work.tasks import Unit, Writer, still_wanted
from frft_dask.storage.collected.inventory import PartRecord, seal
from frft_dask.storage.collected.packs import PackWriter, Piece
from frft_dask.storage.collected.roster import Member
from frft_dask.storage.locations import is_local, join
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.sources.selection import SelectedSource, Selection
from frft_dask.storage.sources.source import Source, UnreadableError
from frft_dask.transforms.bases.basis import Basis
from frft_dask.transforms.bases.library import BasisKey
from frft_dask.workflow.collection.members import Opener, OpenMember, remembered
from frft_dask.workflow.collection.plan import MemberPlan, parts_wanted
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning.units import UnitLayout
from frft_dask.workflow.steps.chirps import FindChirps
from frft_dask.workflow.steps.reduce import FILE

# What is one member's fault. Any other error, such as a full disk, ends the job.
MEMBERS_FAULTS = (InputError, UnreadableError)


class Assignment(NamedTuple):
    """Whole members; or with a `layout`, one part of one."""

    unit: int
    members: tuple[Member, ...]
    layout: UnitLayout | None = None
    part: int = 0
    parts: int = 1

    def __str__(self) -> str:
        return f"{self.unit} ({self.members[0].path})"


class MembersDone(NamedTuple):
    records: list[PartRecord]
    notes: dict[str, list[str]]  # The paths of the members that have each.
    spoiled: int
    missing: int
    basis_builds: int
    basis_loads: int


class StackResults(NamedTuple):
    """The reductions along `file`. Members are known by their paths."""

    sources: dict[str, Source]
    places: dict[str, int]  # In the stack.
    reasons: dict[str, str]  # Why the others are not in it.

    def for_member(self, member: Member) -> dict[str, Source]:
        if reason := self.reasons.get(member.path):
            raise InputError(reason)

        def own(source: Source) -> Source:
            picks = tuple(self.places[member.path] if dim == FILE else slice(0, None) for dim in source.dims)
            return SelectedSource.within(source, Selection(picks))

        return {name: own(source) for name, source in self.sources.items()}


@dataclass(frozen=True)
class Sight:
    """Lets a worker check that it sees the files. If it did not, it would set every member aside."""

    opener: Opener
    member: Member

    def reader(self) -> None:
        files, path = self.opener.files, self.member.path
        if not (files.look(path) or next(files.walk(path), None)):
            raise RunError(f"{join(files.location, path)} is not there. Every worker needs it at that path or URL.")


@dataclass(frozen=True)
class MemberWork:
    """Takes members through the steps. `budget` is the memory of one thread."""

    opener: Opener
    budget: int
    cache: str | None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_plans"}

    @cached_property
    def _plans(self) -> dict[Any, MemberPlan]:
        return {}

    @property
    def max_chirps(self) -> list[int]:
        """That of each search."""
        return [step.max_chirps for step in self.opener.steps if isinstance(step, FindChirps)]

    @contextmanager
    def planned(self, member: Member, layout: UnitLayout | None = None) -> Iterator[tuple[OpenMember, MemberPlan]]:
        cut = layout or parts_wanted(member.size)
        with self.opener.opened(member) as found:

            def plan() -> MemberPlan:
                return MemberPlan.of(found.bound, self.opener.program(found.bound, self.budget), self.budget, cut)

            yield found, remembered(self._plans, found.likeness and (found.likeness, cut), plan)

    def evaluate(
        self,
        found: OpenMember,
        plan: MemberPlan,
        parts: Iterable[int],
        receive: Receiver,
        supply: Callable[[BasisKey], Basis],
        across: Mapping[str, Source],
    ) -> ItemCounts:
        """As `Evaluator.evaluate`. The first part also gives the coordinates."""
        sources, counts = plan.placement.given | {INPUT: found.bound.source} | dict(across), ItemCounts()
        evaluator = plan.only_pass and Evaluator.of(plan.only_pass, sources, plan.program.fft_work, self.cache)
        for part in parts:
            for each in () if part else plan.stored_coordinates:
                boxes = Grid(each.stored.shape, each.stored.chunks)
                for box in map(boxes.box, range(len(boxes))):
                    receive((each.stored.name, box, np.asarray(each.values[box or ...], each.stored.dtype)))
            if evaluator:
                counts = counts.plus(evaluator.evaluate(part, receive, supply))
            else:
                counts = counts.plus(evaluate_all(plan, sources, self.cache, receive, supply))
        return counts


@dataclass(frozen=True)
class LookAtMember:
    """Says how a member is cut, and into how many parts. One that is not, or cannot be read, is left to a unit."""

    work: MemberWork

    def __call__(self, member: Member) -> tuple[Member, UnitLayout | None, int]:
        try:
            with self.work.planned(member) as (found, plan):
                if found.is_seekable and plan.only_pass and plan.parts > 1:
                    found.check()
                    return member, plan.only_pass.layout, plan.parts
        except MEMBERS_FAULTS:
            pass
        return member, None, 1


@dataclass(frozen=True)
class ComputeMembers:
    work: MemberWork
    writer: Writer
    bases: BasisStore
    compression: str
    stack: StackResults | None = None

    def _reason(self, member: Member, error: Exception) -> str:
        """It goes beside the member's name, so it needs no path."""
        url, text = join(self.work.opener.root, member.path), str(error)
        return text.removeprefix(f"{url}: ").replace(f"{url} ", "It ", text.startswith(url))

    def _check_still(self, member: Member) -> None:
        """Any other change shows in the next listing, and the member is then computed again."""
        files = self.work.opener.files
        is_plain = is_local(files.location) and not member.is_store and member.stamp.isdecimal()
        if is_plain and ((now := files.look(member.path)) is None or (now.size, now.stamp) != member[1:3]):
            raise InputError("It changed while it was read. Run again once it is still.")

    def __call__(self, given: Assignment) -> Unit:
        records, notes, built, missing = list[PartRecord](), dict[str, list[str]](), list[bool](), 0

        def load(key: BasisKey) -> Basis:
            basis, is_new = self.bases.load(key)
            built.append(is_new)
            return basis

        with Unit(self.writer, given.unit) as unit, stopping.heeding(still_wanted(self.writer.files)):
            packs = PackWriter(given.unit, self.compression, self.work.budget, unit.draft)
            layout = given.layout and [list(given.layout.unit), list(given.layout.cell)]
            for member in given.members:
                stopping.check()
                record = PartRecord(
                    member.key,
                    member.path,
                    given.unit,
                    given.part,
                    given.parts,
                    layout,
                    max_chirps=self.work.max_chirps,
                )
                try:
                    counts, said = self._compute(member, given, packs, load)
                except MEMBERS_FAULTS as error:
                    records.append(record._replace(reason=self._reason(member, error)))
                    continue
                records.append(
                    record._replace(spoiled=counts.spoiled, filled=counts.filled, unfocused=counts.unfocused)
                )
                missing += counts.missing
                for note in () if given.part else said:
                    notes.setdefault(note, []).append(member.path)
            packs.close()
        unit.facts = {"members": records, "seal": seal(given.unit, records)}
        unit.outcome = MembersDone(
            records, notes, sum(each.spoiled for each in records), missing, sum(built), len(built)
        )
        return unit

    def _compute(
        self, member: Member, given: Assignment, packs: PackWriter, supply: Callable[[BasisKey], Basis]
    ) -> tuple[ItemCounts, tuple[str, ...]]:
        pieces, across = list[Piece](), self.stack.for_member(member) if self.stack else {}
        with self.work.planned(member, given.layout) as (found, plan):

            def receive(*parts: tuple[str, Box, Array]) -> None:
                for name, region, values in parts:
                    pieces.extend(
                        packs.pieces(name, region, values.astype(plan.dtypes[name], copy=False), name in plan.bulky)
                    )

            if not given.layout:
                found.check()
            elif plan.parts != given.parts:
                raise InputError("It changed while it was read. Run again once it is still.")
            parts = [given.part] if given.layout else range(plan.parts)
            counts = self.work.evaluate(found, plan, parts, receive, supply, across)
        self._check_still(member)
        packs.add(member.key, plan.form, pieces)
        return counts, found.notes + tuple(note for note in found.bound.notes if "Set input." in note)
