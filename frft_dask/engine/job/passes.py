"""Run what is left of some members' passes. The units of all the members' first passes make one phase, and so on."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.executors.phase import KILLS_ITS_WORKER
from frft_dask.engine.job.driver import Driver, Tally
from frft_dask.engine.job.member_plan import MemberPlan, UnitsLeft
from frft_dask.engine.work.evaluation import Evaluator
from frft_dask.engine.work.tasks import Compute, Move, MoveUnit, Outcome, Writer
from frft_dask.storage.files import Files
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.result_store import STAGE
from frft_dask.storage.sources.source import Source, UnreadableError

# This takes a member's index among those that are run, and an error. It returns why the member is skipped as failed, or
# raises if the error is not the member's fault.
Blame = Callable[[int, Exception], str]


class PendingWork(NamedTuple):
    """This is what is left to do of one member."""

    plan: MemberPlan
    pending: Array  # Whether each of its units is still to do.
    spoiled: int  # The number of items with NaN in its finished units.
    left: list[UnitsLeft]  # For each pass.
    sources: dict[str, Source]

    @classmethod
    def survey(cls, plan: MemberPlan, files: Files, for_other_processes: bool) -> "PendingWork":
        """Read the member's records, and return what is left of it.

        If anything is, this also removes stale scratch arrays, and stores the large arrays that other processes need.
        """
        pending, spoiled = Ledger(files, plan.ledger).pending(plan.placement.units_total)
        if not pending.any():
            return cls(plan, pending, spoiled, [], {})
        plan.remove_other_scratch(files)
        return cls(plan, pending, spoiled, plan.units_left(files, pending), plan.sources(files, for_other_processes))

    @property
    def units_done(self) -> int:
        """Return the number of the member's units that have a record."""
        return len(self.pending) - int(self.pending.sum())


class _Failure(NamedTuple):
    member: int
    reason: str


@dataclass(frozen=True)
class ComputeUnits:
    """This task computes one pass of each of several members.

    Their units are numbered on from one member to the next.
    """

    tasks: dict[int, Compute]  # By the member's number.
    starts: list[int]  # The number of each member's first unit.
    blame: Blame | None

    def member_of(self, unit: int) -> int:
        """Return the number of the member to which a unit belongs."""
        return bisect.bisect_right(self.starts, unit) - 1

    def __call__(self, unit: int) -> Any:
        member = self.member_of(unit)
        task = self.tasks[member]
        try:
            return task(unit - self.starts[member])
        except (InputError, UnreadableError) as error:
            if self.blame is None or getattr(error, "location", None) == task.writer.files.location:
                raise
            return _Failure(member, self.blame(member, error))


def _numbers_needed(work: PendingWork) -> int:
    """Return how many unit numbers a member needs. A staging copy may have more units than the result counts."""
    return max(len(work.pending), *(len(placed.grid) for placed in work.plan.placement.passes))


class PassRunner:
    """A pass runner takes some members through their passes, one depth at a time.

    With `blame`, a member that cannot be computed gets a reason in `failures`, and the others continue.
    """

    def __init__(self, driver: Driver, works: Sequence[PendingWork], blame: Blame | None = None) -> None:
        self._driver = driver
        self._works = works
        self._blame = blame
        self._files = driver.store.files
        self._starts = list(itertools.accumulate(map(_numbers_needed, works), initial=0))
        self.failures: dict[int, str] = {}

    def run(self, name: str = "computing", take: Callable[[Outcome], None] | None = None) -> None:
        """Compute the units, in phases of that name. `take` gets the outcome of each, in place of the tally."""
        driver, works, tally = self._driver, self._works, self._driver.tally
        unfinished = [work for work in works if work.left]
        basis_keys = list(dict.fromkeys(key for work in unfinished for key in work.plan.bases))
        built = list[bool]()
        driver.phase(None, driver.bases.provide, basis_keys, len(basis_keys), built.append)
        tally.basis_builds += sum(built)
        to_stage = sum(int(left.for_scratch.sum()) for work in works for left in work.left)
        copies = (placed for work in unfinished for placed in work.plan.placement.passes if not placed.numbers)
        total = max(to_stage, sum(len(placed.grid) for placed in copies))
        staged = Tally(skipped=total - to_stage, total=total)
        try:
            for depth in range(max((len(work.left) for work in works), default=0)):
                self._phase("staging", depth, staged.add, staged.position, is_counted=False)
                self._phase(name, depth, take or tally.add, tally.position, is_counted=True)
                for work in works:
                    if depth < len(work.left):
                        work.plan.remove_scratch_after(self._files, depth)
        except UnreadableError as error:
            if error.location != self._files.location:
                raise
            raise self._drop_the_damaged(error) from None

    def _task(self, work: PendingWork, depth: int, is_counted: bool) -> Compute:
        """Write the metadata of a pass's scratch arrays, and return its task.

        Units that are not counted write only the scratch arrays.
        """
        plan, files, bases = work.plan, self._files, self._driver.bases
        placed = plan.placement.passes[depth]
        arrays = {array.name: array for array in placed.arrays} if is_counted else {}
        arrays |= plan.scratch_arrays(depth)
        for array in plan.scratch_arrays(depth).values():
            files.write_all(array.description())
        ledger = Ledger(files, plan.ledger) if is_counted else None
        writer = Writer(files, ledger, bases, plan.written_in, plan.scratch_ledger(files, depth), placed.numbers.start)
        return Compute(Evaluator.for_pass(placed, work.sources, plan.fft_work, bases.cache), writer, arrays)

    def _phase(self, name: str, depth: int, take: Callable[[Outcome], None], position: Any, is_counted: bool) -> None:
        """Run the members' passes at one depth: their counted units, or else those needed only for scratch."""
        tasks: dict[int, Compute] = {}
        unit_numbers: dict[int, Array] = {}
        for member, work in enumerate(self._works):
            if depth < len(work.left) and member not in self.failures:
                is_left = work.left[depth].counted if is_counted else work.left[depth].for_scratch
                if is_left.any():
                    tasks[member] = self._task(work, depth, is_counted)
                    unit_numbers[member] = np.flatnonzero(is_left) + self._starts[member] + tasks[member].writer.first
        task = ComputeUnits(tasks, self._starts, self._blame)

        def units() -> Iterator[int]:
            for member, numbers in unit_numbers.items():
                for unit in numbers:
                    if member not in self.failures:  # A member may fail while its units are being handed out.
                        yield int(unit)

        def tell(result: Outcome | _Failure) -> None:
            if isinstance(result, _Failure):
                self.failures.setdefault(result.member, result.reason)
            else:
                take(result)

        def give_up(unit: int) -> _Failure:
            return _Failure(task.member_of(unit), KILLS_ITS_WORKER)

        count = sum(map(len, unit_numbers.values()))
        self._driver.phase(name, task, units(), count, tell, position, give_up=give_up if self._blame else None)

    def _drop_the_damaged(self, error: UnreadableError) -> RunError:
        """Drop the records of an earlier pass whose array cannot be read, and return the error to raise."""
        store = self._driver.store
        if error.path.startswith(STAGE):
            store.remove_scratch()
            return RunError(f"The staging copy was damaged, and has been dropped. Run again. ({error})")
        if manifest := store.manifest():
            store.check_metadata(manifest)
        for plan in (work.plan for work in self._works):
            ledger = Ledger(self._files, plan.ledger)
            for placed in plan.placement.passes:
                if error.path in (plan.written_in + array.name for array in placed.arrays):
                    records = [(unit, spoiled) for unit, spoiled in ledger.done() if unit in placed.numbers]
                    for unit, spoiled in records:
                        if ledger.faults(unit, spoiled, plan.written_in):
                            ledger.forget(unit, spoiled)
                    return RunError(
                        f"{error.path} was damaged, and those units of it have been dropped. Run again. ({error})"
                    )
        return RunError(f"{error} Run `frft-dask verify`, and then the workflow again.")


def move_into_place(driver: Driver, plans: Sequence[MemberPlan]) -> None:
    """Copy the units of members that were written apart into their groups, which must have been emptied."""
    files = driver.store.files
    moves = [
        Move(plan.ledger, record, plan.written_in, plan.group)
        for plan in plans
        for record in Ledger(files, plan.ledger).done()
    ]
    driver.phase("moving", MoveUnit(files), moves, len(moves))
