"""From a checked collection to a job: what is new, about what that costs, and the result made ready for it."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from frft_dask.common.boxes import ceil_div
from frft_dask.common.errors import InputError, TooLargeError, counted
from frft_dask.engine.collecting.backlog import MOST_MEMBERS_OF_A_UNIT, Backlog, unit_bytes
from frft_dask.engine.collecting.stack_job import digest_of
from frft_dask.engine.collecting.tasks import MemberWork, Sight
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job import claiming, revisions
from frft_dask.engine.job.estimates import Estimate
from frft_dask.engine.job.preparation import refuse_changes
from frft_dask.engine.job.summary import Plan
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.collected import moves
from frft_dask.storage.collected.inventory import Inventory
from frft_dask.storage.collected.packs import PACKS, pack_bytes
from frft_dask.storage.collected.roster import ROSTER, Roster, natural
from frft_dask.storage.marks import COLLECTION, COLLECTION_VERSION, RESULT_MARK, STACK
from frft_dask.storage.results.lease import Lease
from frft_dask.storage.results.progress import DoneCount
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.workflow import identity
from frft_dask.workflow.collection.across_files import reductions_across
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.plan import MemberPlan, parts_wanted

_FILES_OF_A_UNIT = 3  # Its index, and a pack each for bulky values and for summaries.


@dataclass(frozen=True)
class CollectionJob:
    """All that the driver needs. It reads the members from the result's roster."""

    output: str
    output_access: Access
    work: MemberWork
    manifest: dict[str, Any]
    compression: str
    searches_signals: bool
    has_a_stack: bool  # Whether any step reduces along `file`.
    reads_the_stack: bool  # Whether the members' values depend on that.


@dataclass(frozen=True)
class CollectionPlan:
    checked: CheckedCollection
    job: CollectionJob
    resumes: bool
    sampled: tuple[MemberPlan, ...]
    files_left: int
    bytes_left: int
    units_done: int
    units_left: int  # About.
    notes: tuple[str, ...]
    closed: DoneCount | None = None  # Of a finished result with other revisions, which a run must not touch.

    @property
    def units_total(self) -> int:
        return self.units_done + self.units_left

    def probe(self, pool: Pool) -> set[str]:
        member, _, program = self.checked.tried[0]
        return claiming.ffts_of(program, pool.probe(Sight(self.checked.opener, member), program))

    def described(self) -> Plan:
        """What is written is judged by the sample."""
        listing, first, tried = self.checked.listing, self.sampled[0], self.checked.tried
        budget = self.job.work.budget
        outputs = (output for each in tried for output in each.program.outputs)
        written = sum(math.prod(each.shape) * each.dtype.itemsize for each in outputs)
        given = {"path": listing.root, "files": listing.count, "files_left": self.files_left, "bytes": listing.size}
        arrays = {each.name: {"shape": each.shape, "dtype": str(each.dtype)} for each in first.program.outputs}
        return Plan(
            input=given | {"sampled": [each.member.path for each in tried]},
            output=self.job.output,
            units_total=self.units_total,
            units_done=self.units_done,
            unit_shape=first.only_pass.layout.unit if first.only_pass else (),
            memory_per_task=min(budget, max(each.memory for each in self.sampled) + pack_bytes(budget)),
            bytes_read=self.bytes_left,
            bytes_written=written * self.bytes_left // max(1, sum(each.member.size for each in tried)),
            files_written=_FILES_OF_A_UNIT * self.units_left,
            staged=False,
            staging=[],
            missing_chunks=None,
            arrays=arrays,
            notes=self.notes,
            passes=Estimate(first.placement, [1] * len(first.placement.passes)).passes(),
        )

    def _prepare(self, store: ResultStore, overwrite: bool, fft: set[str]) -> dict[str, Any]:
        store.tidy()  # First: from here on, a predecessor's renames fail.
        manifest, found, checked = self.job.manifest, store.inspect(overwrite), self.checked
        if (found and found["id"]) != (manifest["id"] if self.resumes else None):
            raise InputError(f"Another job changed {store.location} just now. Run again.")
        if not self.resumes:
            mark = claiming.new_mark(checked, fft, ()) | {"format_version": COLLECTION_VERSION, COLLECTION: True}
            manifest = store.create([], [], {RESULT_MARK: mark}, manifest, further=(ROSTER, PACKS))
        elif store.damaged() and not self.job.has_a_stack:  # Otherwise the driver knows the arrays.
            manifest = store.describe([], [], manifest)
        if self.resumes and self.units_left:
            manifest = claiming.amended(store, manifest, fft, bool(self.units_done))
        manifest = store.amend(manifest, {"workflow": checked.resolved()})
        earlier = Roster.read(store.files)
        roster = moves.with_witnesses(_roster(checked, earlier, cache(lambda: Inventory(store.ledger(manifest)))))
        if roster != earlier:
            roster.write(store.files)
        return manifest

    def claim(self, pool: Pool, overwrite: bool) -> tuple["CollectionPlan", Lease]:
        job, fft = self.job, self.probe(pool)
        manifest, held = claiming.under_a_lease(
            job.output, job.output_access, lambda at: self._prepare(at, overwrite, fft)
        )
        return replace(self, job=replace(job, manifest=manifest), notes=self.notes + held.notes), held


def _roster(checked: CheckedCollection, earlier: Roster | None, inventory: Callable[[], Inventory]) -> Roster:
    """Return the roster after this run's listing. `inventory` reads every record, so it is asked only if need be."""
    root, listed = checked.listing.root, checked.members()
    known = earlier or Roster(root, ())
    if moves.has_moved(known, root, listed):
        known = replace(known, root=root)
    roster = known.followed_by(root, listed, lambda member: inventory().is_whole(member))
    if earlier is None and (gone := inventory().as_gone(roster)):
        return Roster(root, tuple(sorted([*roster.members, *gone], key=lambda member: natural(member.path))))
    return roster


def _sampled(checked: CheckedCollection, budget: int) -> tuple[MemberPlan, ...]:
    """Unless none fits the memory, those that do not are left for the run to set aside."""
    plans, refusals = [], []
    for member, bound, program in checked.tried:
        try:
            plans.append(MemberPlan.of(bound, program, budget, parts_wanted(member.size)))
        except TooLargeError as error:
            refusals.append(error)
    if not plans:
        raise refusals[0]
    return tuple(plans)


def _is_finished(store: ResultStore, manifest: dict[str, Any], roster: Roster, inventory: Inventory) -> bool:
    """Return whether a run on these members would leave the result as it is."""
    earlier, stack = Roster.read(store.files), manifest.get(STACK)
    if earlier is None or [each.key for each in earlier.present] != [each.key for each in roster.present]:
        return False
    if stack and store.ledger(stack).pending(stack["units_total"])[0].any():
        return False
    return all(map(inventory.is_whole, roster.present)) and not store.damaged()


def _resumed(plan: CollectionPlan, store: ResultStore, old: dict[str, Any], raises_max_chirps: bool) -> CollectionPlan:
    """Return the plan of a fresh run, changed to go on from the result whose manifest is `old`."""
    checked, notes = plan.checked, list(plan.notes)
    refuse_changes(checked.output, ["the input was one array"] * (COLLECTION not in old))
    earlier = identity.with_more_chirps(old["workflow"], checked) if raises_max_chirps else old["workflow"]
    refuse_changes(checked.output, identity.changes(earlier, checked))
    inventory = Inventory(store.ledger(old))
    roster = _roster(checked, Roster.read(store.files), lambda: inventory)
    inventory.forget_outgrown(roster, plan.job.work.max_chirps)
    closed = None
    if revisions.are_others(old, checked):
        if not _is_finished(store, old, roster, inventory):
            raise revisions.refusal(old, checked.output)
        counts = inventory.counts(roster)
        closed = DoneCount(counts.units_done, counts.nan_signals, exact=True)
        notes.append(revisions.note(old))
    elif plan.job.reads_the_stack and old.get(STACK, {}).get("listed") != digest_of(roster.present):
        inventory = Inventory(None)  # Every member depends on the one that has changed.
    pending = [member for member in roster.present if not inventory.is_whole(member)]
    if gone := len(roster.members) - len(roster.present):
        notes.append(f"Gone since an earlier run, and left out of the tables: {counted(gone, 'file')}.")
    return replace(
        plan,
        job=replace(plan.job, manifest=old | {"workflow": earlier}),
        resumes=True,
        files_left=len(pending),
        bytes_left=sum(member.size for member in pending),
        units_done=inventory.counts(roster).units_done,
        units_left=Backlog.of(roster, inventory, checked.opener).estimated_units(),
        notes=tuple(notes),
        closed=closed,
    )


def make(
    checked: CheckedCollection, budget: int, overwrite: bool, cache: str | None, raises_max_chirps: bool
) -> CollectionPlan:
    """Reads metadata and listings, and writes nothing. Without a result to go on from, it holds no list of members."""
    store, listing, destination = ResultStore.at(checked.output), checked.listing, checked.workflow.output
    notes, size = list(listing.notes), unit_bytes(listing.size)
    if destination.chunks or destination.shards:
        notes.append("A collection's values are packed, so output.chunks and output.shards have no effect.")
    sampled, across = _sampled(checked, budget), reductions_across(checked.tried[0].program)
    if across:
        notes.append(f"The files are first taken as one stack, for {', '.join(across)}.")
    units = min(
        max(ceil_div(listing.size, size), ceil_div(listing.count, MOST_MEMBERS_OF_A_UNIT)),
        max(listing.count, listing.size // size),
    )
    job = CollectionJob(
        output=checked.output,
        output_access=access_to(checked.output),
        work=MemberWork(checked.opener, budget, cache),
        manifest={COLLECTION: True, "id": uuid.uuid4().hex, "workflow": identity.of(checked)},
        compression=destination.compression,
        searches_signals=checked.tried[0].program.searches_signals,
        has_a_stack=bool(across),
        reads_the_stack=any(each.work.arrays_read & across.keys() for each in sampled[0].placement.passes),
    )
    fresh = CollectionPlan(checked, job, False, sampled, listing.count, listing.size, 0, units, tuple(notes))
    try:
        return _resumed(fresh, store, old, raises_max_chirps) if (old := store.inspect(overwrite)) else fresh
    except OSError as error:
        raise InputError(f"{checked.output} cannot be listed: {error}. Check the access rights.") from None
