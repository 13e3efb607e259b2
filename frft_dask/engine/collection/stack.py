"""Compute a collection's reductions along `file`, before its members. They are arrays of the result's root group."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.engine.collection.backlog import group_into_units
from frft_dask.engine.collection.member_work import MemberWork, StackResults
from frft_dask.engine.executors.phase import KILLS_ITS_WORKER, WorkersDieError
from frft_dask.engine.job.driver import Driver
from frft_dask.engine.job.member_plan import MemberPlan
from frft_dask.engine.job.passes import PassRunner, PendingWork
from frft_dask.storage.access import Access
from frft_dask.storage.marks import RESULT_MARK, STACK
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.member_list import Member, digest_of
from frft_dask.storage.results.result_store import ResultStore, ledger_folder
from frft_dask.workflow import labels
from frft_dask.workflow.collection.across_files import compile_for_stack
from frft_dask.workflow.collection.members import Opener
from frft_dask.workflow.collection.stacking import ExaminedMember, MemberError, examine, largest_group
from frft_dask.workflow.planning.placement import Placement, Planner
from frft_dask.workflow.schema import Destination

_MEMBERS_EXAMINED_BY_A_TASK = 16


def digest_of_members(members: Sequence[Member]) -> str:
    """Return a digest that changes with the members' names, versions or sequence."""
    return digest_of([(member.path, member.version) for member in members])


@dataclass(frozen=True)
class Examine:
    """This task examines some members. Each comes with whether all of it is to be read."""

    opener: Opener

    def __call__(self, members: tuple[tuple[Member, bool], ...]) -> list[ExaminedMember]:
        return [examine(self.opener, *pair) for pair in members]


def examine_members(
    driver: Driver, opener: Opener, members: Sequence[Member], read: Collection[str] = ()
) -> list[ExaminedMember]:
    """Have the workers open every member, and read all of those that are named in `read`. Return what each holds."""
    batches = [
        tuple((member, member.path in read) for member in batch)
        for batch in group_into_units(members, _MEMBERS_EXAMINED_BY_A_TASK)
    ]
    by_name: dict[str, ExaminedMember] = {}

    def take(answers: list[ExaminedMember]) -> None:
        by_name.update((answer.member.path, answer) for answer in answers)

    def split(batch: tuple[tuple[Member, bool], ...]) -> list[tuple[tuple[Member, bool]]]:
        return [(pair,) for pair in batch]

    def give_up(batch: tuple[tuple[Member, bool], ...]) -> list[ExaminedMember]:
        member, _ = batch[0]
        return [ExaminedMember(member, reason=KILLS_ITS_WORKER)]

    driver.phase("checking", Examine(opener), batches, len(batches), take, split=split, give_up=give_up)
    return [by_name[member.path] for member in members]


def stack_planner(work: MemberWork, alike: Sequence[ExaminedMember]) -> tuple[MemberWork, Planner]:
    """Return the work for these members as a stack, and the stack's planner.

    The work's opener gives every member's channels in the stack's sequence.
    """
    work = replace(work, opener=replace(work.opener, labels=alike[0].facts.labels))
    destination = Destination(path=STACK, compression=work.destination.compression)
    return work, Planner(*compile_for_stack(work.opener, alike, work.budget), destination)


def _create_arrays(store: ResultStore, planner: Planner, placement: Placement, facts: dict[str, Any]) -> None:
    """Make the stack's arrays, unless they are there. `facts` is what the manifest keeps of it."""
    manifest = store.manifest() or {}
    earlier = manifest.get(STACK, {})
    if (earlier.get("id"), earlier.get("listed")) == (facts["id"], facts["listed"]) and not store.damaged():
        return
    arrays, constants = labels.add_coordinates(planner.bound, planner.program, list(placement.arrays))
    names = {array.name for array in (*arrays, *(constant.stored for constant in constants))}
    entries = sorted({*manifest["entries"], *names})
    attrs = manifest["attrs"] | {RESULT_MARK: manifest["attrs"][RESULT_MARK] | {"entries": entries}}
    manifest = manifest | {"entries": entries, "attrs": attrs}
    if earlier.get("id") != facts["id"]:
        # From here on the result has no stack, and these entries are ours, even if this is cut short.
        manifest = store.enlarge([], [], {key: value for key, value in manifest.items() if key != STACK})
        store.remove_other_ledgers(manifest)
        store.remove_scratch()
        for name in names:
            store.files.remove(name)
    store.enlarge(arrays, constants, manifest | {STACK: facts})


@dataclass(frozen=True)
class Stack:
    """This is what a collection's job knows of its reductions along `file` before it has looked at the members."""

    unequal_dims: frozenset[str]  # Along these the members may differ.
    is_read_by_steps: bool  # Whether the members' values depend on it.

    def reduce(self, driver: Driver, work: MemberWork, inventory: Inventory, access: Access) -> MemberWork:
        """Compute the reductions, and return the work that reads them.

        Opening a member does not show that all of it can be read. Where one cannot, all are read to find any others,
        and the stack is made again without those. Members that have failed before are read at once.
        """
        try:
            return self._reduce(driver, work, inventory, access, inventory.failures().keys())
        except (MemberError, WorkersDieError):
            driver.tally.computed = 0
            return self._reduce(
                driver, work, inventory, access, {member.path for member in inventory.member_list.present}
            )

    def _reduce(
        self, driver: Driver, work: MemberWork, inventory: Inventory, access: Access, read: Collection[str]
    ) -> MemberWork:
        """Make one attempt at the reductions. The members that are named in `read` are first read in full."""
        store = driver.store
        present = inventory.member_list.present
        budget = work.budget
        alike, reasons = largest_group(examine_members(driver, work.opener, present, read), self.unequal_dims)
        work, planner = stack_planner(work, alike)
        name = f"{STACK}-{digest_of_members([file.member for file in alike])}"
        earlier = (store.manifest() or {}).get(STACK, {})
        if earlier.get("id") == name:
            placement = planner.place_as_before(budget, earlier["cut_from"], earlier["layouts"])
        else:
            placement = planner.place_from_scratch(budget)

        def with_this_stack(member: Member) -> Member:
            """Tie a member to this stack if its values depend on it, or if the stack leaves it out.

            A member whose tie changes is no longer done.
            """
            stack = name if self.is_read_by_steps or member.path in reasons else ""
            return member if member.stack == stack else member.renewed(stack=stack)

        member_list = inventory.member_list.with_present(with_this_stack)
        if member_list != inventory.member_list:
            member_list.write(store.files)
            inventory.member_list = member_list
        facts = {"id": name, "layouts": placement.layouts(), "cut_from": placement.cut_from}
        all_facts = facts | {"units_total": placement.units_total, "listed": digest_of_members(present)}
        _create_arrays(store, planner, placement, all_facts)
        pending, _ = store.ledger(facts).pending(placement.units_total)
        shares_left = [pending[placed.numbers.start : placed.numbers.stop].mean() for placed in placement.passes]
        placement = placement.fitted(budget, shares_left)
        plan = MemberPlan(name, placement, planner.program.fft_work, access, ledger_folder(facts))
        left = PendingWork.survey(plan, store.files, not driver.pool.shared_memory)
        driver.tally.skipped, driver.tally.total = left.units_done, len(pending)
        PassRunner(driver, [left]).run("reducing")
        sources = {array.name: plan.located(store.files, array) for array in placement.arrays}
        places = {file.member.path: index for index, file in enumerate(alike)}
        return replace(work, stack=StackResults(sources, places, reasons))
