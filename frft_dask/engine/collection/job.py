"""Run the phases of a job on a collection: the stack, the small members, the large ones, and the tables."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.collection.backlog import group_into_units, unit_bytes
from frft_dask.engine.collection.member_work import MemberWork
from frft_dask.engine.collection.notes import MemberNotes
from frft_dask.engine.collection.stack import Stack
from frft_dask.engine.collection.tables import write_table
from frft_dask.engine.collection.tasks import Assignment, ComputeMembers, Finishing, FinishMember, LargeMember
from frft_dask.engine.executors.phase import KILLS_ITS_WORKER
from frft_dask.engine.job.driver import Driver
from frft_dask.engine.job.passes import PassRunner, move_into_place
from frft_dask.engine.work.tasks import Outcome, Writer
from frft_dask.results.member import MemberResult
from frft_dask.storage.access import Access
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.member_list import MEMBER_LIST, Member, natural_key
from frft_dask.storage.members.records import UNITS_OF_A_RUN, group_of, records_in, table_ledger, unit_of
from frft_dask.storage.results.result_store import LARGE, UNITS
from frft_dask.workflow.collection.members import Opener

# Their plans travel together, at some 10 kB each, and their scratch arrays exist together.
_LARGE_MEMBERS_AT_ONCE = 1024


def _blame(opener: Opener, members: list[Member], number: int, error: Exception) -> str:
    """Return why the member with that index is skipped as failed, or raise if the error is not its fault."""
    return opener.reason(members[number], error)


@dataclass(frozen=True)
class CollectionJob:
    """A collection's job computes its members, which it reads from the list that is stored in the result."""

    output: str
    output_access: Access
    members: MemberWork
    stack: Stack | None
    manifest: dict[str, Any]

    def work(self, driver: Driver) -> None:
        """Reduce the stack if there is one, compute the members that are left, write the tables, and tidy up."""
        tally, work = driver.tally, self.members
        ledger = driver.store.ledger(self.manifest)
        dropped = dict(ledger.dropped.done())
        inventory = Inventory(driver.store, self.manifest)
        if inventory.lacks_member_list:
            raise RunError(f"{self.output}/{MEMBER_LIST} is missing or damaged. Run again.")
        if self.stack:
            work = self.stack.reduce(driver, work, inventory, self.output_access)
        left = inventory.left()
        units_done = inventory.units_done()
        tally.skipped += units_done
        tally.total += units_done
        tally.counts = inventory.counts()
        tally.files_total = len(inventory.member_list.present)
        tally.files_skipped = tally.files_total - len(left)
        driver.begin(self.manifest["id"], ledger, set(dropped))
        writer = Writer(driver.store.files, ledger, driver.bases)
        _MemberPhases(driver, work, inventory, writer, self.output_access).run(left)
        tally.failures = dict(sorted(tally.failures.items(), key=lambda pair: natural_key(pair[0])))
        for table in MemberResult("", None, {"workflow": work.workflow}).table_names():
            write_table(driver, inventory, table, table_ledger(ledger, table))
        self._remove_the_unneeded(driver, inventory)

    def _remove_the_unneeded(self, driver: Driver, inventory: Inventory) -> None:
        """Remove what later units have replaced, and what units without a record have left. Records go first."""
        files = driver.store.files
        needed = inventory.needed()
        units = {record.unit for record in needed}
        large_keys = {record.member.key for record in needed if record.plan}
        without_a_group = {member.path for member, record in inventory.done() if not record.has_group}
        for record in inventory.records.values():
            if record.plan and record.member.path in without_a_group:
                # The member was large once, and had arrays for its tables.
                files.remove(group_of(record.member))
        if inventory.units - units:
            driver.store.ledger(self.manifest).forget_all(lambda unit: unit not in units)
        done_keys = {record.member.key for _, record in inventory.done()}
        for key in set(files.names(LARGE)) - large_keys:
            files.remove(f"{LARGE}/{key}")
        for key in done_keys & inventory.written_apart:
            files.remove(f"{LARGE}/{key}/group")
        if any(unit_of(listed.key) not in units for listed in files.walk(UNITS)):
            files.remove_chosen(UNITS, lambda key: unit_of(key) not in units)


class _MemberPhases:
    """These phases compute the members that are left, and keep the inventory and the tally up to date."""

    def __init__(self, driver: Driver, work: MemberWork, inventory: Inventory, writer: Writer, access: Access) -> None:
        self._driver = driver
        self._work = work
        self._inventory = inventory
        self._tally = driver.tally
        self._compute = ComputeMembers(work, writer, access, not driver.pool.shared_memory)
        self._finish = FinishMember(work.workflow, writer, access)
        # No two runs may share a unit's number.
        run_number = max(driver.held.holder.generation, max(inventory.units, default=0) // UNITS_OF_A_RUN + 1)
        self._unit_numbers = itertools.count(run_number * UNITS_OF_A_RUN)
        self._large: list[Member] = []
        self._begun: list[LargeMember] = []
        self._notes = MemberNotes()

    def _earlier_plan(self, member: Member) -> Any:
        """Return the stored plan of a large member that an earlier run has begun, or None."""
        record = self._inventory.records.get(member.key)
        return record.plan if record else None

    def run(self, left: list[Member]) -> None:
        """Compute the small members, and then the large ones, a batch at a time."""
        largest_small = 2 * unit_bytes(sum(member.size for member in left))
        small = []
        for member in left:
            if member.size > largest_small or self._earlier_plan(member):
                self._large.append(member)
            else:
                small.append(member)
        self._assign([Assignment(next(self._unit_numbers), members) for members in group_into_units(small)])
        for start in range(0, len(self._large), _LARGE_MEMBERS_AT_ONCE):
            batch = self._large[start : start + _LARGE_MEMBERS_AT_ONCE]
            self._assign(
                [
                    Assignment(next(self._unit_numbers), (member,), is_alone=True, earlier=self._earlier_plan(member))
                    for member in batch
                ]
            )
            self._compute_large(self._begun)
            self._begun = []
        self._tally.notes += self._notes.lines(self._tally.files_computed)

    def _assign(self, assignments: list[Assignment]) -> None:
        """Run the assignments as one phase. It computes small members, and begins large ones."""
        tally = self._tally
        tally.total += len(assignments)

        def take(outcome: Outcome) -> None:
            if self._take(outcome):
                tally.add(outcome)
            else:  # It has only found its members to be large.
                tally.total -= 1

        def split(assignment: Assignment) -> list[Assignment]:
            tally.total += len(assignment.members) - 1
            return [
                assignment._replace(unit=next(self._unit_numbers), members=(member,)) for member in assignment.members
            ]

        def give_up(assignment: Assignment) -> Outcome:
            return self._compute(assignment._replace(reason=KILLS_ITS_WORKER)).finish()

        self._driver.phase(
            "computing",
            self._compute,
            assignments,
            len(assignments),
            take,
            tally.position,
            split=split,
            give_up=give_up,
        )

    def _take(self, outcome: Outcome) -> bool:
        """Note what a unit reports, and tell whether any of its members is now done or has failed."""
        report, tally = outcome.details, self._tally
        records = records_in(report.recorded, report.digests)
        self._inventory.add(records)
        self._large += report.too_large
        if report.begun:
            self._begun.append(report.begun)
        for record in records:
            tally.counts = tally.counts.plus(record.counts)
            if record.is_done:
                tally.files_computed += 1
            if record.reason:
                tally.failures[record.member.path] = record.reason
        self._notes.add(report.notes)
        return any(record.is_done or record.reason for record in records)

    def _compute_large(self, large: list[LargeMember]) -> None:
        """Compute the units of large members, put them in place, and record the members."""
        driver, opener = self._driver, self._work.opener
        members = [begun.record.member for begun in large]
        self._tally.total += sum(int(begun.work.pending.sum()) for begun in large)
        runner = PassRunner(driver, [begun.work for begun in large], partial(_blame, opener, members))
        runner.run()
        finishings, apart = [], []
        for number, (record, work, form, described) in enumerate(large):
            record = record._replace(reason=runner.failures.get(number))
            try:
                opener.check_unchanged(record.member)
            except InputError as error:
                record = record._replace(reason=str(error), plan=None)
            if not record.reason:
                self._inventory.large_units[record.member.key] = len(work.pending)
                if work.plan.apart:
                    driver.store.files.remove(group_of(record.member))
                    self._inventory.written_apart.add(record.member.key)
                    apart.append(work.plan)
            finishings.append(Finishing(next(self._unit_numbers), record, form, described, work.plan.apart))
        move_into_place(driver, apart)
        driver.phase("recording", self._finish, finishings, len(finishings), self._take)
