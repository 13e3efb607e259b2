"""The phases of a job on a collection: the stack, the small members, the large ones, and the tables."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.collection.backlog import in_units, unit_bytes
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
from frft_dask.storage.members.records import UNITS_OF_A_RUN, group_of, records_in, table_ledger, unit_of
from frft_dask.storage.members.roster import ROSTER, Member, natural
from frft_dask.storage.results.result_store import LARGE, UNITS
from frft_dask.workflow.collection.members import Opener

# Their plans travel together, at some 10 kB each, and their scratch arrays exist together.
_LARGE_MEMBERS_AT_ONCE = 1024


def _blame(opener: Opener, members: list[Member], number: int, error: Exception) -> str:
    return opener.reason(members[number], error)


@dataclass(frozen=True)
class CollectionJob:
    """It reads its members from the result's roster."""

    output: str
    output_access: Access
    members: MemberWork
    stack: Stack | None
    manifest: dict[str, Any]

    def work(self, driver: Driver) -> None:
        ledger, tally, work = driver.store.ledger(self.manifest), driver.tally, self.members
        dropped, inventory = dict(ledger.dropped.done()), Inventory(driver.store, self.manifest)
        if inventory.lacks_its_roster:
            raise RunError(f"{self.output}/{ROSTER} is missing or damaged. Run again.")
        if self.stack:
            work = self.stack.reduce(driver, work, inventory, self.output_access)
        left, done = inventory.left(), inventory.units_done()
        tally.skipped, tally.total, tally.counts = tally.skipped + done, tally.total + done, inventory.counts()
        tally.files_total, tally.files_skipped = (
            len(inventory.roster.present),
            len(inventory.roster.present) - len(left),
        )
        driver.begin(self.manifest["id"], ledger, set(dropped))
        _MemberPhases(
            driver, work, inventory, Writer(driver.store.files, ledger, driver.bases), self.output_access
        ).run(left)
        tally.failures = dict(sorted(tally.failures.items(), key=lambda pair: natural(pair[0])))
        for table in MemberResult("", None, {"workflow": work.workflow}).table_names():
            write_table(driver, inventory, table, table_ledger(ledger, table))
        self._remove_the_unneeded(driver, inventory)

    def _remove_the_unneeded(self, driver: Driver, inventory: Inventory) -> None:
        """Remove what later units have replaced, and what units without a record have left. Records go first."""
        files, needed = driver.store.files, inventory.needed()
        units, keys = {record.unit for record in needed}, {record.member.key for record in needed if record.plan}
        without_a_group = {member.path for member, record in inventory.done() if not record.has_group}
        for record in inventory.records.values():
            if (
                record.plan and record.member.path in without_a_group
            ):  # It was large once, and had arrays for its tables.
                files.remove(group_of(record.member))
        if inventory.units - units:
            driver.store.ledger(self.manifest).forget_all(lambda unit: unit not in units)
        moved = {record.member.key for _, record in inventory.done()}
        for key in set(files.names(LARGE)) - keys:
            files.remove(f"{LARGE}/{key}")
        for key in moved & inventory.written_apart:
            files.remove(f"{LARGE}/{key}/group")
        if any(unit_of(listed.key) not in units for listed in files.walk(UNITS)):
            files.remove_chosen(UNITS, lambda key: unit_of(key) not in units)


class _MemberPhases:
    """Computes the members that are left, and keeps the inventory and the tally up to date."""

    def __init__(self, driver: Driver, work: MemberWork, inventory: Inventory, writer: Writer, access: Access) -> None:
        self._driver, self._work, self._inventory, self._tally = driver, work, inventory, driver.tally
        self._compute = ComputeMembers(work, writer, access, not driver.pool.shared_memory)
        self._finish = FinishMember(work.workflow, writer, access)
        run = max(driver.held.holder.generation, max(inventory.units, default=0) // UNITS_OF_A_RUN + 1)
        self._numbers = itertools.count(run * UNITS_OF_A_RUN)
        self._large, self._begun = list[Member](), list[LargeMember]()
        self._notes = MemberNotes()

    def _earlier_plan(self, member: Member) -> Any:
        return (record := self._inventory.records.get(member.key)) and record.plan

    def run(self, left: list[Member]) -> None:
        largest_small, small = 2 * unit_bytes(sum(member.size for member in left)), list[Member]()
        for member in left:
            (self._large if member.size > largest_small or self._earlier_plan(member) else small).append(member)
        self._assign([Assignment(next(self._numbers), members) for members in in_units(small)])
        for start in range(0, len(self._large), _LARGE_MEMBERS_AT_ONCE):
            some = self._large[start : start + _LARGE_MEMBERS_AT_ONCE]
            self._assign([Assignment(next(self._numbers), (each,), True, self._earlier_plan(each)) for each in some])
            self._share(self._begun)
            self._begun = []
        self._tally.notes += self._notes.lines(self._tally.files_computed)

    def _assign(self, assignments: list[Assignment]) -> None:
        tally = self._tally
        tally.total += len(assignments)

        def take(outcome: Outcome) -> None:
            if self._take(outcome):
                tally.add(outcome)
            else:  # It has only found its members to be large.
                tally.total -= 1

        def split(given: Assignment) -> list[Assignment]:
            tally.total += len(given.members) - 1
            return [given._replace(unit=next(self._numbers), members=(member,)) for member in given.members]

        def give_up(given: Assignment) -> Outcome:
            return self._compute(given._replace(reason=KILLS_ITS_WORKER)).finish()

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
        """Note what a unit reports, and return whether any of its members is now done or set aside."""
        report, tally = outcome.details, self._tally
        self._inventory.add(records := records_in(report.recorded, report.digests))
        self._large += report.too_large
        if report.begun:
            self._begun.append(report.begun)
        for record in records:
            tally.counts, tally.files_computed = tally.counts.plus(record.counts), tally.files_computed + record.is_done
            if record.reason:
                tally.failures[record.member.path] = record.reason
        self._notes.add(report.notes)
        return any(record.is_done or record.reason for record in records)

    def _share(self, large: list[LargeMember]) -> None:
        """Compute the units of large members, put them in place, and record the members."""
        driver, opener, members = self._driver, self._work.opener, [each.record.member for each in large]
        self._tally.total += sum(int(each.work.pending.sum()) for each in large)
        runner = PassRunner(driver, [each.work for each in large], partial(_blame, opener, members))
        runner.run()
        finishings, apart = [], []
        for number, (record, work, form, described) in enumerate(large):
            record = record._replace(reason=runner.failures.get(number))
            try:
                opener.check_still(record.member)
            except InputError as error:
                record = record._replace(reason=str(error), plan=None)
            if not record.reason:
                self._inventory.large_units[record.member.key] = len(work.pending)
                if work.plan.apart:
                    driver.store.files.remove(group_of(record.member))
                    self._inventory.written_apart.add(record.member.key)
                    apart.append(work.plan)
            finishings.append(Finishing(next(self._numbers), record, form, described, work.plan.apart))
        move_into_place(driver, apart)
        driver.phase("recording", self._finish, finishings, len(finishings), self._take)
