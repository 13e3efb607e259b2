"""Computes a collection's reductions along `file`, before its members. They are arrays of the result's own group."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.engine.collection.backlog import in_units
from frft_dask.engine.collection.member_work import MemberWork, StackResults
from frft_dask.engine.executors.phase import KILLS_ITS_WORKER, WorkersDieError
from frft_dask.engine.job.driver import Driver
from frft_dask.engine.job.member_plan import MemberPlan
from frft_dask.engine.job.passes import PassRunner, PendingWork
from frft_dask.storage.access import Access
from frft_dask.storage.marks import RESULT_MARK, STACK
from frft_dask.storage.members.inventory import Inventory
from frft_dask.storage.members.roster import Member, digest_of
from frft_dask.storage.results.result_store import ResultStore, ledger_folder
from frft_dask.workflow import labels
from frft_dask.workflow.collection.across_files import stacked
from frft_dask.workflow.collection.members import Opener
from frft_dask.workflow.collection.stacking import Examined, MemberError, examine, largest_group
from frft_dask.workflow.planning.placement import Placement, Planner
from frft_dask.workflow.schema import Destination

_MEMBERS_EXAMINED_BY_A_TASK = 16


def digest_of_members(members: Sequence[Member]) -> str:
    return digest_of([(member.path, member.version) for member in members])


@dataclass(frozen=True)
class Examine:
    """Examines some members. Each comes with whether all of it is to be read."""

    opener: Opener

    def __call__(self, members: tuple[tuple[Member, bool], ...]) -> list[Examined]:
        return [examine(self.opener, *pair) for pair in members]


def examined(driver: Driver, opener: Opener, members: Sequence[Member], read: Collection[str] = ()) -> list[Examined]:
    """Have the workers open every member, and read all of those that are named in `read`."""
    runs = [tuple((each, each.path in read) for each in run) for run in in_units(members, _MEMBERS_EXAMINED_BY_A_TASK)]
    by_name: dict[str, Examined] = {}
    driver.phase(
        "checking",
        Examine(opener),
        runs,
        len(runs),
        lambda answers: by_name.update((answer.member.path, answer) for answer in answers),
        split=lambda run: [(pair,) for pair in run],
        give_up=lambda run: [Examined(run[0][0], reason=KILLS_ITS_WORKER)],
    )
    return [by_name[member.path] for member in members]


def stack_planner(work: MemberWork, alike: Sequence[Examined]) -> tuple[MemberWork, Planner]:
    """Return the work with an opener that gives every member's channels in the stack's sequence; and its planner."""
    work = replace(work, opener=replace(work.opener, labels=alike[0].facts.labels))
    destination = Destination(path=STACK, compression=work.destination.compression)
    return work, Planner(*stacked(work.opener, alike, work.budget), destination)


def _describe(store: ResultStore, planner: Planner, placement: Placement, facts: dict[str, Any]) -> None:
    """Make the stack's arrays, unless they are there. `facts` is what the manifest keeps of it."""
    manifest = store.manifest() or {}
    earlier = manifest.get(STACK, {})
    if (earlier.get("id"), earlier.get("listed")) == (facts["id"], facts["listed"]) and not store.damaged():
        return
    arrays, constants = labels.label(planner.bound, planner.program, list(placement.arrays))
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
    """What a collection's job knows of its reductions along `file` before it has looked at the members."""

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
            return self._reduce(driver, work, inventory, access, {member.path for member in inventory.roster.present})

    def _reduce(
        self, driver: Driver, work: MemberWork, inventory: Inventory, access: Access, read: Collection[str]
    ) -> MemberWork:
        store, present, budget = driver.store, inventory.roster.present, work.budget
        alike, reasons = largest_group(examined(driver, work.opener, present, read), self.unequal_dims)
        work, planner = stack_planner(work, alike)
        name = f"{STACK}-{digest_of_members([each.member for each in alike])}"
        earlier = (store.manifest() or {}).get(STACK, {})
        if earlier.get("id") == name:
            placement = planner.as_before(budget, earlier["cut_from"], earlier["layouts"])
        else:
            placement = planner.afresh(budget)

        def with_this_stack(member: Member) -> Member:
            """One that it leaves out hangs on it too, and is then no longer done."""
            stack = name if self.is_read_by_steps or member.path in reasons else ""
            return member if member.stack == stack else member.renewed(stack=stack)

        if (roster := inventory.roster.with_present(with_this_stack)) != inventory.roster:
            roster.write(store.files)
            inventory.roster = roster
        facts = {"id": name, "layouts": placement.layouts(), "cut_from": placement.cut_from}
        _describe(
            store,
            planner,
            placement,
            facts | {"units_total": placement.units_total, "listed": digest_of_members(present)},
        )
        pending = store.ledger(facts).pending(placement.units_total)[0]
        placement = placement.fitted(
            budget, [pending[each.numbers.start : each.numbers.stop].mean() for each in placement.passes]
        )
        plan = MemberPlan(name, placement, planner.program.fft_work, access, ledger_folder(facts))
        left = PendingWork.survey(plan, store.files, not driver.pool.shared_memory)
        driver.tally.skipped, driver.tally.total = left.units_done, len(pending)
        PassRunner(driver, [left]).run("reducing")
        sources = {array.name: plan.located(store.files, array) for array in placement.arrays}
        return replace(
            work, stack=StackResults(sources, {each.member.path: at for at, each in enumerate(alike)}, reasons)
        )
