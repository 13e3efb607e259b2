"""Takes a job on a collection from its lease to its end."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cache
from itertools import islice
from typing import Any

from frft_dask.common.errors import RunError
from frft_dask.engine.collecting.backlog import Backlog
from frft_dask.engine.collecting.plan import CollectionJob
from frft_dask.engine.collecting.stack_job import CheckMember, Sorted, StackJob
from frft_dask.engine.collecting.tasks import ComputeMembers, LookAtMember, MembersDone, StackResults
from frft_dask.engine.executors.phase import Phase, PhaseCounter
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job.driver import Listener, holding
from frft_dask.engine.job.pass_runner import PassRunner, Tally
from frft_dask.engine.job.preparation import Job
from frft_dask.engine.job.summary import Summary, missing_note, unfocused_notes
from frft_dask.engine.work.tasks import Writer
from frft_dask.storage.collected.inventory import UNITS_OF_A_RUN, FileCounts, Inventory
from frft_dask.storage.collected.packs import PACKS, unit_of
from frft_dask.storage.collected.roster import ROSTER, Roster
from frft_dask.storage.marks import STACK
from frft_dask.storage.results.basis_store import BasisStore
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.progress import FAILURES_LISTED, Progress
from frft_dask.storage.results.result_store import ResultStore

_MOST_NOTES = 20


class CollectionDriver:
    def __init__(self, job: CollectionJob, held: Lease, pool: Pool, listener: Listener | None = None) -> None:
        self.job, self.held, self.pool, self.store = job, held, pool, ResultStore(held.files)
        self.ledger, self._counter = self.store.ledger(job.manifest), PhaseCounter(listener, ("computing", 0, 0))
        self._inventory, self._roster = Inventory(None), Roster("", ())
        self._before: FileCounts | None = None  # Once the records have been counted.
        self._tally, self._notes, self._noted_in = Counter[str](), Counter[str](), dict[str, str]()
        self._failures: dict[str, str] = {}
        self._parts_left: dict[str, int] = {}
        self._of_the_stack = Tally()
        self._stack: StackResults | None = None

    def run(self) -> Summary:
        """Its notes are the members', and its time is left to the caller."""
        with holding(self.held, self._report):
            return self._work()

    def _report(self) -> dict[str, Any] | None:
        if (before := self._before) is None:
            return None
        tally, failures = self._tally, self._failures.copy()
        units, spoiled = before.units_done + tally["units"], before.nan_signals + tally["spoiled"]
        files = [before.total, before.done + tally["files"], len(failures)]
        listed = [list(each) for each in islice(failures.items(), FAILURES_LISTED)]
        progress = Progress(self.job.manifest["id"], units, spoiled, *self._counter.standing)
        return asdict(replace(progress, files=files, failures=listed, filled=before.filled + tally["filled"]))

    def _phase(self, name: str, task: Any, arguments: Sequence[Any], earlier: int, take: Callable[[Any], None]) -> None:
        tell = self._counter.begin(name, earlier, earlier + len(arguments), take)
        self.pool.run(Phase(self.held, task, iter(arguments), len(arguments), tell))

    def _take(self, done: MembersDone) -> None:
        self._inventory.add(done.records)
        self._tally.update(
            units=1, spoiled=done.spoiled, missing=done.missing, builds=done.basis_builds, loads=done.basis_loads
        )
        for record in done.records:
            self._tally["filled"] += record.filled
            self._tally["unfocused"] += record.unfocused
            if record.reason:
                self._failures[record.path] = record.reason
            elif (left := self._parts_left.pop(record.key, 1) - 1) == 0:
                self._tally["files"] += 1
            else:
                self._parts_left[record.key] = left
        for note, paths in done.notes.items():
            if note in self._notes or len(self._notes) < _MOST_NOTES:
                self._notes[note] += len(paths)
                self._noted_in.setdefault(note, paths[0])

    def _said(self) -> list[str]:
        lines = []
        for note, count in self._notes.items():
            whose = self._noted_in[note] + f" and {count - 1:,} more" * (count > 1)
            lines.append(note if count == self._tally["files"] else f"{whose}: {note}")
        return lines + [missing_note(self._tally["missing"])] * bool(
            self._tally["spoiled"] and self.job.searches_signals
        )

    def _compute(self, backlog: Backlog, earlier: int) -> None:
        job, files = self.job, self.store.files
        if backlog.large:
            look = LookAtMember(job.work)
            self._phase("checking", look, backlog.large, 0, lambda answer: backlog.looked_at(*answer))
        self._parts_left = Counter(member.key for member, *_ in backlog.parts)
        run = max(self.held.holder.generation, max(self._inventory.units, default=0) // UNITS_OF_A_RUN + 1)
        bases = BasisStore(job.work.cache, None if self.pool.shared_memory else files)
        task = ComputeMembers(job.work, Writer(files, self.ledger, {}), bases, job.compression, self._stack)
        self._phase("computing", task, backlog.assignments(run * UNITS_OF_A_RUN), earlier, self._take)

    def _reduce_along_file(self, roster: Roster) -> Roster:
        """Returns the roster, in which members that read the reductions are known with the stack that they read."""
        job, checked, manifest = self.job, list[Any](), self.store.manifest() or self.job.manifest
        self._phase("checking", CheckMember(job.work), roster.present, 0, checked.append)
        members = Sorted.of(roster.present, checked)
        job = self.job = replace(job, work=members.in_its_sequence(job.work))
        stack = StackJob.of(job.work, roster, members, manifest.get(STACK, {}), job.compression)
        rekeyed = stack.with_new_keys(roster, cache(lambda: Inventory(self.ledger)), job.reads_the_stack)
        if rekeyed != roster:
            rekeyed.write(self.store.files)
        stack.described(self.store, manifest)
        ledger = self.store.ledger(stack.facts)
        pending, tally = ledger.pending(stack.placement.units_total)[0], self._of_the_stack
        tally.skipped, placement = int((~pending).sum()), stack.fitted(pending, job.work.budget)
        own = Job(job.output, job.output_access, stack.planner.program, placement, stack.facts, job.work.cache)
        if pending.any():
            PassRunner(own, self.held, self.pool, self._counter, "reducing").run(pending, tally)
        self._stack = stack.results(location=job.output, access=job.output_access)
        return rekeyed

    def _remove_the_unneeded(self) -> None:
        """Units whose members have all been done again, and packs whose record never came. Records go first."""
        needed = self._inventory.needed_units(self._roster)
        if unneeded := self._inventory.units - needed:
            self.ledger.forget_all(unneeded.__contains__)
        if any(unit_of(each.key) not in needed for each in self.store.files.walk(PACKS)):
            self.store.files.remove_chosen(PACKS, lambda key: unit_of(key) not in needed)

    def _work(self) -> Summary:
        job, dropped = self.job, {unit for unit, _ in self.ledger.dropped.done()}
        if (roster := Roster.read(self.store.files)) is None:
            raise RunError(f"{job.output}/{ROSTER} is missing or damaged. Run again.")
        roster = self._reduce_along_file(roster) if job.has_a_stack else roster
        self._roster, self._inventory = roster, Inventory(self.ledger)
        self._inventory.forget_outgrown(roster, job.work.max_chirps)
        before = self._before = self._inventory.counts(roster)
        self._counter.standing = ("computing", before.units_done, before.units_done)
        if dropped:
            self.held.beat(self._report())  # This count knows of them.
            self.ledger.dropped.forget_all(dropped.__contains__)
        if before.done < before.total:
            self._compute(Backlog.of(roster, self._inventory, job.work.opener), before.units_done)
        self.store.files.guard.check_now()
        self._remove_the_unneeded()
        self.store.tidy(everything=True)
        self._failures, tally = dict(self._inventory.failures(roster)), self._tally
        computed, skipped = tally["units"] + self._of_the_stack.computed, before.units_done + self._of_the_stack.skipped
        return Summary(
            output=job.output,
            units_total=computed + skipped,
            units_computed=computed,
            units_skipped=skipped,
            basis_builds=tally["builds"],
            basis_loads=tally["loads"],
            nan_signals=before.nan_signals + tally["spoiled"],
            missing_chunks=None,
            seconds=0.0,
            notes=(*self._said(), *unfocused_notes(before.unfocused + tally["unfocused"])),
            filled_max_chirps=before.filled + tally["filled"],
            files_total=before.total,
            files_computed=tally["files"],
            files_failed=len(self._failures),
            failures=dict(islice(self._failures.items(), FAILURES_LISTED)),
        )
