"""What a worker does for a collection: it computes some small members, or begins or finishes a large one."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from frft_dask.common import stopping
from frft_dask.common.errors import RunError
from frft_dask.engine.collection.member_work import MemberLayout, MemberWork
from frft_dask.engine.job.member_plan import MemberPlan
from frft_dask.engine.job.passes import PendingWork
from frft_dask.engine.work.tasks import Unit, Writer, copy_files
from frft_dask.results import forms
from frft_dask.results.member_reader import stored_arrays
from frft_dask.results.row_files import RowWriter
from frft_dask.storage.access import Access
from frft_dask.storage.files import Content
from frft_dask.storage.members.records import FORMS, MemberRecord, group_of, large_ledger, sealed, unit_file
from frft_dask.storage.members.roster import Member
from frft_dask.storage.results.ledger import Ledger, digests
from frft_dask.storage.results.result_store import LARGE
from frft_dask.workflow.collection.members import MEMBERS_FAULTS, OpenMember
from frft_dask.workflow.passes.one_pass import INPUT


class LargeMember(NamedTuple):
    """A member whose units are shared among the workers, once its group has been described."""

    record: MemberRecord
    work: PendingWork
    form: forms.Form
    described: dict[str, str]  # The digests of its group's files, but for the units' chunks.


class Assignment(NamedTuple):
    """The members of one unit."""

    unit: int
    members: tuple[Member, ...]
    is_alone: bool = False  # Whether it is one member that is thought to be large, and may be begun as such.
    earlier: Any = None  # The plan with which that one has been begun before.
    reason: str | None = None  # With this, the members are only recorded as failed.

    def __str__(self) -> str:
        return f"{self.unit} ({self.members[0].path})"


@dataclass
class MembersReport:
    """What the driver learns of a unit's members."""

    recorded: dict[str, Any] = field(default_factory=dict)  # As in the unit's record.
    digests: dict[str, str] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)  # The names of the members that have each.
    too_large: list[Member] = field(default_factory=list)  # They were left for a unit of their own.
    begun: LargeMember | None = None


class _MembersUnit:
    """Gathers the records, the rows and the forms of one unit's members."""

    def __init__(self, unit: Unit) -> None:
        self.unit, self.report, self.rows = unit, MembersReport(), RowWriter(unit.number, unit.draft)
        self.records: list[MemberRecord] = []
        self._groups: dict[str, dict[str, str]] = {}
        self._forms: dict[int, tuple[int, forms.Form]] = {}  # By the object's id, since alike members share one.
        self._form_numbers: dict[str, int] = {}

    def add_done(self, record: MemberRecord, form: forms.Form, group: dict[str, str]) -> None:
        """`group` has the digests of the files in the member's group that no other record has."""
        self.records.append(record._replace(unit=self.unit.number, is_done=True, has_group=bool(group)))
        self._form_numbers[record.member.key] = self._forms.setdefault(id(form), (len(self._forms), form))[0]
        self._groups[record.member.key] = group

    def close(self) -> Unit:
        unit = self.unit
        self.rows.close()
        if self._forms:
            listed = {"forms": [form for _, form in self._forms.values()], "members": self._form_numbers}
            unit.draft({unit_file(unit.number, FORMS): json.dumps(listed).encode()})
        unit.facts = sealed(unit.number, self.records, self.rows.headers) | {"groups": self._groups}
        self.report.recorded, self.report.digests, unit.details = unit.facts["members"], unit.digests, self.report
        return unit


@dataclass(frozen=True)
class ComputeMembers:
    """Computes the small members of an assignment, and begins a large one that is alone."""

    work: MemberWork
    writer: Writer
    access: Access  # To the output.
    for_other_processes: bool

    def __call__(self, given: Assignment) -> Unit:
        described: dict[int, Any] = {}  # The files that the last member shares with those that are like it.
        with self.writer.unit(given.unit) as unit:
            members = _MembersUnit(unit)
            for member in given.members:
                stopping.check()
                record = MemberRecord(member, given.unit, max_chirps=self.work.max_chirps, plan=given.earlier)
                try:
                    if not (reason := given.reason):
                        self._take(record, given.is_alone, members, described)
                except MEMBERS_FAULTS as error:
                    if getattr(error, "location", None) == self.writer.files.location:
                        raise RunError(f"{error} Run `frft-dask verify`, and then the workflow again.") from None
                    reason = self.work.opener.reason(member, error)
                if reason:
                    members.records.append(record._replace(reason=reason))
            return members.close()

    def _take(self, record: MemberRecord, is_alone: bool, members: _MembersUnit, described: dict[int, Any]) -> None:
        work, member, unit = self.work, record.member, members.unit
        across = work.stack.for_member(member) if work.stack else {}
        with work.opener.opened(member) as opened:
            layout = work.layout(opened, record.plan)
            is_shared = layout.can_be_shared if is_alone else layout.is_worth_sharing
            is_large = bool(record.plan) or is_shared or layout.memory_if_whole > work.budget
            if is_large and not is_alone:
                members.report.too_large.append(member)
                return
            opened.check()
            for note in (*opened.notes, *(note for note in opened.bound.notes if "Set input." in note)):
                members.report.notes.setdefault(note, []).append(member.path)
            if is_large:
                members.report.begun = self._begin(record, opened, layout, across)
                members.records.append(members.report.begun.record)
                return
            values, counts = layout.compute(
                across | {INPUT: opened.bound.source}, unit.load_basis, self.writer.bases.cache
            )
        work.opener.check_still(member)
        if id(layout) not in described:
            contents = {key: content for part in layout.description(layout.rows_alone) for key, content in part.items()}
            described.clear()
            described[id(layout)] = contents, digests(contents), layout
        chunks, (shared, shared_digests, _) = layout.chunks(values), described[id(layout)]
        if chunks:
            unit.drafts |= self.writer.files.draft_folder(group_of(member), chunks | shared)
        rows = []
        for name, table in layout.tables.items():
            rows += members.rows.add_table(table, {field: values[f"{name}/{field}"] for field in table.fields})
        members.add_done(
            record._replace(counts=counts, rows=tuple(rows)), layout.small_form, digests(chunks) | shared_digests
        )

    def _begin(
        self, record: MemberRecord, opened: OpenMember, layout: MemberLayout, across: dict[str, Any]
    ) -> LargeMember:
        """Earlier values stay in its group until the new ones are whole, so those are then written apart."""
        files, member, placement = self.writer.files, record.member, layout.placement
        group, stored = f"{group_of(member)}/", record.plan
        if stored is None:
            files.remove(f"{LARGE}/{member.key}")
            stored = {
                "passes": placement.layouts(),
                "cut_from": placement.cut_from,
                "units_total": placement.units_total,
            }
            stored["is_apart"] = bool(files.names(group_of(member)))
        apart = f"{LARGE}/{member.key}/group/" if stored["is_apart"] else None
        placement = self.work.shared_placement(opened, layout, across)
        plan = MemberPlan(
            member.key, placement, layout.program.fft_work, self.access, large_ledger(member), group, apart
        )
        described: dict[str, str] = {}
        contents: dict[str, Content]
        for contents in layout.description([]):
            files.write_all({plan.written_in + key: content for key, content in contents.items()})
            described |= digests(contents)
        work = PendingWork.survey(plan, files, self.for_other_processes)
        return LargeMember(record._replace(plan=stored), work, layout.form, described)


class Finishing(NamedTuple):
    """A large member whose units are all done, or whose `record` says why they are not."""

    unit: int
    record: MemberRecord
    form: forms.Form
    described: dict[str, str]
    apart: str | None


@dataclass(frozen=True)
class FinishMember:
    """Makes a large member's rows from its arrays, and records it."""

    workflow: dict[str, Any]
    writer: Writer
    access: Access

    def __call__(self, given: Finishing) -> Unit:
        files, record = self.writer.files, given.record
        with self.writer.unit(given.unit) as unit:
            members = _MembersUnit(unit)
            if record.reason:
                members.records.append(record._replace(unit=given.unit))
                return members.close()
            if given.apart:
                copy_files(files, given.described, given.apart, f"{group_of(record.member)}/")
            read = stored_arrays(f"{files.location}/{group_of(record.member)}", self.access, given.form)
            result = forms.member_of(given.form, self.workflow, read, "")
            rows = [span for name in result.table_names() for span in members.rows.add_table(result.table(name))]
            counts, plan = Ledger(files, large_ledger(record.member)).counts(), record.plan | {"is_apart": False}
            members.add_done(record._replace(counts=counts, rows=tuple(rows), plan=plan), given.form, given.described)
            return members.close()
