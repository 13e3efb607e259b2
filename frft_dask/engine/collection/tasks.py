"""Define a worker's tasks for a collection. It computes some small members, or begins or finishes a large one."""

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
from frft_dask.storage.members.member_list import Member
from frft_dask.storage.members.records import FORMS, MemberRecord, group_of, large_ledger, sealed, unit_file
from frft_dask.storage.results.ledger import Ledger, digests
from frft_dask.storage.results.result_store import LARGE
from frft_dask.workflow.collection.members import MEMBER_ERRORS, OpenMember
from frft_dask.workflow.passes.one_pass import INPUT


class LargeMember(NamedTuple):
    """A large member has its units shared among the workers, once its group's metadata has been written."""

    record: MemberRecord
    work: PendingWork
    form: forms.Form
    described: dict[str, str]  # The digests of its group's files, but for the units' chunks.


class Assignment(NamedTuple):
    """An assignment names the members of one unit."""

    unit: int
    members: tuple[Member, ...]
    is_alone: bool = False  # Whether it is one member that is thought to be large, and may be begun as such.
    earlier: Any = None  # The plan with which that one has been begun before.
    reason: str | None = None  # With this, the members are only recorded as failed.

    def __str__(self) -> str:
        return f"{self.unit} ({self.members[0].path})"


@dataclass
class MembersReport:
    """A report holds what the driver learns of a unit's members."""

    recorded: dict[str, Any] = field(default_factory=dict)  # As in the unit's record.
    digests: dict[str, str] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)  # The names of the members that have each.
    too_large: list[Member] = field(default_factory=list)  # They were left for a unit of their own.
    begun: LargeMember | None = None


class _MembersUnit:
    """This gathers the records, the rows and the forms of one unit's members."""

    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.report = MembersReport()
        self.rows = RowWriter(unit.number, unit.draft)
        self.records: list[MemberRecord] = []
        self._groups: dict[str, dict[str, str]] = {}
        self._forms: dict[int, tuple[int, forms.Form]] = {}  # By the object's id, since alike members share one.
        self._form_numbers: dict[str, int] = {}

    def add_done(self, record: MemberRecord, form: forms.Form, group: dict[str, str]) -> None:
        """Record a member as done. `group` has the digests of the files in its group that no other record has."""
        self.records.append(record._replace(unit=self.unit.number, is_done=True, has_group=bool(group)))
        form_number, _ = self._forms.setdefault(id(form), (len(self._forms), form))
        self._form_numbers[record.member.key] = form_number
        self._groups[record.member.key] = group

    def close(self) -> Unit:
        """Draft the remaining rows and the forms, and return the unit with its facts and its report."""
        unit = self.unit
        self.rows.close()
        if self._forms:
            listed = {"forms": [form for _, form in self._forms.values()], "members": self._form_numbers}
            unit.draft({unit_file(unit.number, FORMS): json.dumps(listed).encode()})
        unit.facts = sealed(unit.number, self.records, self.rows.headers) | {"groups": self._groups}
        self.report.recorded = unit.facts["members"]
        self.report.digests = unit.digests
        unit.details = self.report
        return unit


@dataclass(frozen=True)
class ComputeMembers:
    """This task computes the small members of an assignment, and begins a large one that is alone."""

    work: MemberWork
    writer: Writer
    access: Access  # How the output is reached.
    for_other_processes: bool

    def __call__(self, assignment: Assignment) -> Unit:
        shared_files: dict[int, Any] = {}  # The files that the last member shares with those that are like it.
        with self.writer.unit(assignment.unit) as unit:
            members = _MembersUnit(unit)
            for member in assignment.members:
                stopping.check()
                record = MemberRecord(member, assignment.unit, max_chirps=self.work.max_chirps, plan=assignment.earlier)
                reason = assignment.reason
                try:
                    if not reason:
                        self._compute_or_begin(record, assignment.is_alone, members, shared_files)
                except MEMBER_ERRORS as error:
                    if getattr(error, "location", None) == self.writer.files.location:
                        raise RunError(f"{error} Run `frft-dask verify`, and then the workflow again.") from None
                    reason = self.work.opener.reason(member, error)
                if reason:
                    members.records.append(record._replace(reason=reason))
            return members.close()

    def _compute_or_begin(
        self, record: MemberRecord, is_alone: bool, members: _MembersUnit, shared_files: dict[int, Any]
    ) -> None:
        """Compute a small member. Begin a large one if it is alone, and otherwise report it as too large."""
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
            notes_on_options = [note for note in opened.bound.notes if "Set input." in note]
            for note in (*opened.notes, *notes_on_options):
                members.report.notes.setdefault(note, []).append(member.path)
            if is_large:
                members.report.begun = self._begin(record, opened, layout, across)
                members.records.append(members.report.begun.record)
                return
            values, counts = layout.compute(
                across | {INPUT: opened.bound.source}, unit.load_basis, self.writer.bases.cache
            )
        work.opener.check_unchanged(member)
        if id(layout) not in shared_files:
            contents = {key: content for part in layout.description(layout.rows_alone) for key, content in part.items()}
            shared_files.clear()
            # The entry holds on to the layout, so that no other object can get its id.
            shared_files[id(layout)] = contents, digests(contents), layout
        chunks = layout.chunks(values)
        shared, shared_digests, _ = shared_files[id(layout)]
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
        """Write a large member's metadata and coordinates, and return it with what is left to do.

        Earlier values stay in its group until the new ones are whole, so those are then written apart.
        """
        files, member, placement = self.writer.files, record.member, layout.placement
        group = f"{group_of(member)}/"
        stored_plan = record.plan
        if stored_plan is None:
            files.remove(f"{LARGE}/{member.key}")
            stored_plan = {
                "passes": placement.layouts(),
                "cut_from": placement.cut_from,
                "units_total": placement.units_total,
            }
            stored_plan["is_apart"] = bool(files.names(group_of(member)))
        apart = f"{LARGE}/{member.key}/group/" if stored_plan["is_apart"] else None
        placement = self.work.placement_across_tasks(opened, layout, across)
        plan = MemberPlan(
            member.key, placement, layout.program.fft_work, self.access, large_ledger(member), group, apart
        )
        described: dict[str, str] = {}
        contents: dict[str, Content]
        for contents in layout.description([]):
            files.write_all({plan.written_in + key: content for key, content in contents.items()})
            described |= digests(contents)
        work = PendingWork.survey(plan, files, self.for_other_processes)
        return LargeMember(record._replace(plan=stored_plan), work, layout.form, described)


class Finishing(NamedTuple):
    """This names a large member whose units are all done, or whose `record` says why they are not."""

    unit: int
    record: MemberRecord
    form: forms.Form
    described: dict[str, str]
    apart: str | None


@dataclass(frozen=True)
class FinishMember:
    """This task makes a large member's rows from its arrays, and records it."""

    workflow: dict[str, Any]
    writer: Writer
    access: Access

    def __call__(self, finishing: Finishing) -> Unit:
        files, record = self.writer.files, finishing.record
        with self.writer.unit(finishing.unit) as unit:
            members = _MembersUnit(unit)
            if record.reason:
                members.records.append(record._replace(unit=finishing.unit))
                return members.close()
            if finishing.apart:
                copy_files(files, finishing.described, finishing.apart, f"{group_of(record.member)}/")
            read = stored_arrays(f"{files.location}/{group_of(record.member)}", self.access, finishing.form)
            result = forms.member_of(finishing.form, self.workflow, read, "")
            rows = [span for name in result.table_names() for span in members.rows.add_table(result.table(name))]
            counts = Ledger(files, large_ledger(record.member)).counts()
            plan = record.plan | {"is_apart": False}
            members.add_done(
                record._replace(counts=counts, rows=tuple(rows), plan=plan), finishing.form, finishing.described
            )
            return members.close()
