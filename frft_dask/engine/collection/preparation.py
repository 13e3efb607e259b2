"""Prepare a run on a collection: work out which members are new, and roughly what they cost."""

import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from frft_dask.common.boxes import ceil_div
from frft_dask.common.errors import InputError, RunError, TooLargeError, counted
from frft_dask.engine.collection.backlog import MOST_MEMBERS_OF_A_UNIT, unit_bytes
from frft_dask.engine.collection.job import CollectionJob
from frft_dask.engine.collection.member_work import MemberLayout, MemberWork, top_group
from frft_dask.engine.collection.stack import Stack, digest_of_members
from frft_dask.engine.job import revisions
from frft_dask.engine.job.claiming import Manifest, Preparation, earlier_result, refuse_changes
from frft_dask.engine.job.estimates import Estimate
from frft_dask.engine.job.summary import Plan
from frft_dask.storage.access import access_to
from frft_dask.storage.locations import join
from frft_dask.storage.marks import COLLECTION, COLLECTION_VERSION, FILES, RESULT_MARK, STACK, TABLES
from frft_dask.storage.members import moves
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.member_list import MEMBER_LIST, Member, MemberList
from frft_dask.storage.members.records import group_of, parent_group_keys
from frft_dask.storage.results.progress import DoneCount
from frft_dask.storage.results.result_store import EMPTY_GROUP, ResultStore
from frft_dask.workflow import identity
from frft_dask.workflow.collection.across_files import reduced_dims, reductions_across
from frft_dask.workflow.collection.checking import CheckedCollection
from frft_dask.workflow.collection.members import Opener, OpenMember


def _check_visible(opener: Opener, member: Member) -> None:
    """Check that this worker sees the files. If it did not, it would set every member aside."""
    if not (opener.files.look(member.path) or next(opener.files.walk(member.path), None)):
        raise RunError(f"{join(opener.root, member.path)} is not there. Every worker needs it at that path or URL.")


def _relisted(checked: CheckedCollection, inventory: Inventory, max_chirps: tuple[int, ...]) -> MemberList:
    """Return the list of members after this run's listing. Members that filled a lower `max_chirps` count as new."""
    root = checked.listing.root
    listed = checked.members()
    known = inventory.member_list
    if inventory.lacks_member_list or moves.has_moved(known, root, listed):
        known = replace(known, root=root)

    def has_no_group(member: Member) -> bool:
        return inventory.is_done(member) and not inventory.records[member.key].has_group

    def unless_outgrown(member: Member) -> Member:
        record = inventory.records.get(member.key)
        if record is None or record.packs or record.max_chirps == max_chirps:
            return member
        return member if inventory.is_done(member) and not record.counts.filled else member.renewed()

    return known.after_listing(root, listed, may_rename=has_no_group).with_present(unless_outgrown)


@dataclass(frozen=True)
class CollectionPreparation(Preparation):
    """This is the preparation of a run on a collection. Claiming the output also stores its list of members."""

    checked: CheckedCollection

    def _write_member_list(self, store: ResultStore, manifest: Manifest) -> Manifest:
        """Store the new list of members and the groups that hold them, and return the manifest unchanged."""
        inventory = Inventory(store, manifest)
        member_list = moves.with_witnesses(_relisted(self.checked, inventory, self.job.members.max_chirps))
        earlier = {member.key: member for member in inventory.member_list.members}
        for member in member_list.members:
            was = earlier.get(member.key)
            if not was or was.path == member.path:
                continue
            record = inventory.last_done(was)
            if record and record.has_group:  # It has gone, and another folder's file will take its place.
                for listed in store.files.walk(group_of(was)):
                    content = store.files.read(f"{group_of(was)}/{listed.key}") or b""
                    store.files.write(f"{group_of(member)}/{listed.key}", content)
        known = (
            set()
            if inventory.lacks_member_list or store.damaged()
            else parent_group_keys(inventory.member_list.members)
        )
        store.files.write_all(dict.fromkeys(parent_group_keys(member_list.members) - known, EMPTY_GROUP))
        if inventory.lacks_member_list or member_list != inventory.member_list:
            member_list.write(store.files)
        return manifest

    def create(self, store: ResultStore, mark: dict[str, Any]) -> Manifest:
        mark = mark | {"notes": (), "format_version": COLLECTION_VERSION, COLLECTION: True}
        manifest = store.create([], [], {RESULT_MARK: mark}, self.job.manifest, further=(MEMBER_LIST, FILES, TABLES))
        return self._write_member_list(store, manifest)

    def resume(self, store: ResultStore) -> Manifest:
        """Store the new list of members, repair damaged metadata, note the workflow, and return the manifest."""
        manifest = self._write_member_list(store, self.job.manifest)
        if store.damaged() and not self.job.stack:  # Otherwise the job knows the arrays.
            manifest = store.write_metadata([], [], manifest)
        return store.amend(manifest, {"workflow": self.checked.resolved()})


def _lay_out_sample(checked: CheckedCollection, work: MemberWork) -> list[tuple[Member, MemberLayout]]:
    """Return the sampled members with their layouts.

    Those that do not fit the memory are left to fail in the run. If none fits, this raises.
    """
    layouts, refusals = [], []
    for member, bound, _ in checked.tried:
        try:
            layouts.append((member, work.layout(OpenMember(bound))))
        except TooLargeError as error:
            refusals.append(error)
    if not layouts:
        raise refusals[0]
    return layouts


def _plan(
    checked: CheckedCollection,
    sampled: list[tuple[Member, MemberLayout]],
    budget: int,
    files: int,
    size: int,
    units_done: int,
) -> Plan:
    """Return the plan for so many files of that size in all. What they write is judged by the sample."""
    listing = checked.listing
    layouts = [layout for _, layout in sampled]
    first = layouts[0]
    units = max(ceil_div(size, unit_bytes(size)), ceil_div(files, MOST_MEMBERS_OF_A_UNIT))
    units = min(units, max(files, size // unit_bytes(size)))
    written = sum(placed.bytes_written for layout in layouts for placed in layout.placement.passes)
    input_facts = {"path": listing.root, "files": listing.count, "files_left": files, "bytes": listing.size}
    arrays = (*first.arrays, *(constant.stored for constant in first.constants))
    stored = [array for array in arrays if top_group(array) not in first.rows_alone]
    # Each array has its zarr.json and at least a chunk. A unit adds its forms, and rows for each table.
    files_of_a_member = 2 * len(stored) + 1 if stored else 0
    estimate = Estimate(first.placement, [1] * len(first.placement.passes))
    return replace(
        estimate.plan(checked.output, units_done + units, units_done),
        input=input_facts | {"sampled": [each.member.path for each in checked.tried]},
        memory_per_task=min(budget, max(layout.memory_if_whole for layout in layouts)),
        bytes_read=size,
        bytes_written=written * size // max(1, sum(member.size for member, _ in sampled)),
        files_written=files * files_of_a_member + units * (1 + len(first.tables)),
    )


def prepare(checked: CheckedCollection, budget: int, overwrite: bool, raises_max_chirps: bool) -> CollectionPreparation:
    """Prepare a run on a collection. Unless there is a result to resume, this holds no list of the members."""
    store = ResultStore.at(checked.output)
    listing = checked.listing
    notes = list(listing.notes)
    resolved = checked.resolved()
    workflow = resolved | {"input": resolved["input"] | {"files": None}}
    work = MemberWork(checked.opener.within(budget), workflow, checked.workflow.output)
    sampled = _lay_out_sample(checked, work)
    first_member, first_layout = sampled[0]
    stack = None
    if across := reductions_across(checked.program):
        is_read = any(placed.work.arrays_read & across.keys() for placed in first_layout.placement.passes)
        stack = Stack(frozenset(reduced_dims(checked.program)), is_read)
        notes.append(f"The files are first taken as one stack, for {', '.join(across)}.")
    try:
        old = earlier_result(store, overwrite, of_a_collection=True)
        inventory = Inventory(store, old)
    except OSError as error:
        raise InputError(f"{checked.output} cannot be listed: {error}. Check the permissions.") from None
    manifest: Manifest = {COLLECTION: True, "id": uuid.uuid4().hex, "workflow": identity.identity_of(checked)}
    files_left, bytes_left, units_done = listing.count, listing.size, 0
    closed = None
    if old:
        manifest = old | {"workflow": identity.with_more_chirps(old["workflow"], checked)} if raises_max_chirps else old
        refuse_changes(checked.output, identity.changes(manifest["workflow"], checked))
        before = inventory.member_list.present
        inventory.member_list = _relisted(checked, inventory, work.max_chirps)
        present = inventory.member_list.present
        stack_facts = old.get(STACK, {})
        if revisions.differ(old, checked):
            has_same_keys = [member.key for member in before] == [member.key for member in present]
            is_the_same = not inventory.lacks_member_list and has_same_keys
            stack_is_unfinished = False
            if stack_facts:
                pending, _ = store.ledger(stack_facts).pending(stack_facts["units_total"])
                stack_is_unfinished = bool(pending.any())
            if not is_the_same or inventory.left() or stack_is_unfinished or store.damaged():
                raise revisions.refusal(old, checked.output)
            closed = DoneCount(inventory.units_done(), inventory.counts().spoiled, exact=True)
            notes.append(revisions.note(old))
        # Members that read the stack are all computed again once the stack has other members.
        members_read_the_stack = stack and stack.is_read_by_steps
        if closed or not members_read_the_stack or stack_facts.get("listed") == digest_of_members(present):
            members_left = inventory.left()
            files_left = len(members_left)
            bytes_left = sum(member.size for member in members_left)
            units_done = inventory.units_done()
        if gone := len(inventory.member_list.members) - len(present):
            notes.append(f"Missing since an earlier run, and left out of the tables: {counted(gone, 'file')}.")
    job = CollectionJob(checked.output, access_to(checked.output), work, stack, manifest)
    plan = replace(_plan(checked, sampled, budget, files_left, bytes_left, units_done), notes=tuple(notes))
    return CollectionPreparation(checked, job, plan, old, closed, partial(_check_visible, work.opener, first_member))
