"""Run the job on one array, and prepare it: work out what is stored already, what is left, and in which units."""

import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from frft_dask.common.errors import InputError, RunError
from frft_dask.engine.job import growing, revisions
from frft_dask.engine.job.claiming import Manifest, Preparation, earlier_result, refuse_changes
from frft_dask.engine.job.driver import Driver
from frft_dask.engine.job.estimates import Estimate
from frft_dask.engine.job.growing import Enlargement, GrownInput
from frft_dask.engine.job.member_plan import MemberPlan
from frft_dask.engine.job.passes import PassRunner, PendingWork
from frft_dask.engine.work.tasks import Outcome
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.marks import INGEST_MARK, PASSES, RESULT_MARK
from frft_dask.storage.results import lease
from frft_dask.storage.results.ledger import ItemCounts
from frft_dask.storage.results.progress import DoneCount, Progress, count_done
from frft_dask.storage.results.result_store import ResultStore, ledger_folder
from frft_dask.storage.sources import fingerprint, labelling, origins
from frft_dask.storage.sources.source import RegionReader, UnreadableError
from frft_dask.workflow import identity, labels, ome_metadata
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning.placement import Placement, Planner
from frft_dask.workflow.program import CheckedWorkflow, Program


@dataclass(frozen=True)
class ArrayJob:
    """An array's job computes one member, whose group is the result itself."""

    output: str
    output_access: Access
    program: Program
    placement: Placement
    manifest: Manifest

    def work(self, driver: Driver) -> None:
        """Compute the pending units. If the input changes meanwhile, drop their records and raise a RunError."""
        tally, manifest = driver.tally, self.manifest
        ledger = driver.store.ledger(manifest)
        plan = MemberPlan(
            manifest["id"], self.placement, self.program.fft_work, self.output_access, ledger_folder(manifest)
        )
        dropped = dict(ledger.dropped.done())
        work = PendingWork.survey(plan, driver.store.files, not driver.pool.shared_memory)
        counts = ledger.counts() if self.program.searches or self.program.focuses else ItemCounts()
        tally.skipped = work.units_done
        tally.total = len(work.pending)
        tally.counts = counts._replace(spoiled=work.spoiled)
        driver.begin(manifest["id"], ledger, set(dropped))

        def take(outcome: Outcome) -> None:
            tally.add(outcome)
            tally.counts = tally.counts.plus(outcome.counts)

        if work.pending.any():
            counts_before = tally.counts
            PassRunner(driver, [work]).run(take=take)
            if changes := self._changes_of_the_input():
                # Even the old input put back would not make this run's work trustworthy. Deleting it may fail.
                driver.store.set_trusted(manifest, trusted=False)
                tally.computed, tally.counts = 0, counts_before
                ledger.forget_all(lambda unit: unit < len(work.pending) and work.pending[unit])
                driver.store.remove_scratch()
                driver.store.set_trusted(manifest, trusted=True)
                raise RunError(
                    f"During the run, {'; '.join(changes)}. Run again with --overwrite once it has stopped changing."
                )
            self.placement.given_sources[INPUT].reader()  # Opening the input again fails if its metadata has changed.
        driver.store.update_parent_metadata(self.placement.given_sources[INPUT].location, self.output_access)

    def _changes_of_the_input(self) -> list[str]:
        """Return, in words, how the input has changed since the run began.

        Growth is no change here: the next run computes what that touches.
        """
        source, before = self.placement.given_sources[INPUT], self.manifest["input"]
        now = fingerprint.survey(source).fingerprint
        if changes := fingerprint.changes(before, now):
            with suppress(UnreadableError):
                grown = now | {"shape": RegionReader(source.whole).shape_now}
                if fingerprint.unchanged_shape(before, grown, source):
                    return []
        return changes


@dataclass(frozen=True)
class ArrayPreparation(Preparation):
    """This is the preparation of a run on one array. It has a `growth` if the stored result is to be enlarged."""

    growth: Enlargement | None

    def _arrays_and_constants(self) -> tuple[Any, Any]:
        return labels.add_coordinates(self.checked.bound, self.checked.program, list(self.job.placement.arrays))

    def create(self, store: ResultStore, mark: dict[str, Any]) -> Manifest:
        bound = self.checked.bound
        arrays, constants = self._arrays_and_constants()
        mark = mark | {"notes": self.plan.notes}
        if bound.axes != bound.whole_axes:
            mark["axes"] = list(bound.axes)
        group = bound.surroundings.group
        if group is not None and (listed := group.attrs.get(INGEST_MARK, {}).get(origins.KEY)):
            mark[origins.KEY] = listed
        attrs = {RESULT_MARK: mark, **ome_metadata.group_attributes(bound, self.checked.program, arrays)}
        return store.create(arrays, constants, attrs, self.job.manifest)

    def resume(self, store: ResultStore) -> Manifest:
        """Enlarge the result if its input has grown, or repair damaged metadata. Return its manifest."""
        if self.growth:
            return self.growth.carry_over(store, *self._arrays_and_constants(), self.job.manifest)
        if store.damaged():
            return store.write_metadata(*self._arrays_and_constants(), self.job.manifest)
        return self.job.manifest


class _Start(NamedTuple):
    """A run starts from this placement and manifest, with some units already done."""

    placement: Placement
    manifest: Manifest
    done: list[int]  # For each pass, the number of finished units that are kept.
    note: str = ""
    growth: Enlargement | None = None


def _with_layouts(manifest: Manifest, placement: Placement) -> Manifest:
    layout = placement.main.layout
    units = {"unit": layout.unit, "cell": layout.cell, "units_total": placement.units_total}
    return manifest | units | {PASSES: placement.layouts(), "cut_from": placement.cut_from}


def _input_notes(checked: CheckedWorkflow, survey: fingerprint.InputSurvey) -> list[str]:
    """Refuse an input that is damaged, or lacks chunks that it must have. Return notes on it."""
    if survey.empty:
        raise InputError(f"The input is damaged: {survey.empty} is an empty file. Restore it.")
    if not (absent := survey.fingerprint["absent"]):
        return []
    lacks = f"The input lacks {absent} of its {absent + survey.fingerprint['stored']} chunks"
    if checked.workflow.input.missing_chunks == "error":
        raise InputError(f"{lacks}, and missing_chunks is error. Restore them, or set `missing_chunks: fill`.")
    return [f"{lacks}; they read as its fill value. Zarr omits chunks that hold only that value."]


def _changes(old: Manifest, new: Manifest, checked: CheckedWorkflow, has_grown: bool) -> list[str]:
    """Return, in words, how the workflow and its input differ from those of the manifest `old`, apart from growth."""
    relabelled = labelling.changes(old.get("labels", {}), new["labels"])
    if has_grown:
        return identity.changes(growing.with_current_rate(old["workflow"], checked), checked) + relabelled
    changes = identity.changes(old["workflow"], checked) + fingerprint.changes(old["input"], new["input"])
    return changes or relabelled


def _count_by_pass(placement: Placement, units: Iterable[int]) -> list[int]:
    done = set(units)
    return [len(done.intersection(placed.numbers)) for placed in placement.passes]


def _start_from_nothing(planner: Planner, budget: int, new: Manifest, note: str = "") -> _Start:
    placement = planner.place_from_scratch(budget)
    return _Start(placement, _with_layouts(new, placement), [0] * len(placement.passes), note)


def _start_from_a_closed_result(planner: Planner, budget: int, old: Manifest) -> _Start:
    """Return a start with nothing left to do. Its passes are this release's, and only serve to describe the plan."""
    placement = planner.place_from_scratch(budget)
    return _Start(placement, old, [len(placed.grid) for placed in placement.passes], revisions.note(old))


def _start_from_a_result(
    store: ResultStore, planner: Planner, budget: int, old: Manifest, done_count: DoneCount
) -> _Start:
    placement = planner.place_as_before(budget, old["cut_from"], old[PASSES])
    if len(placement.passes) == 1:  # Then the heartbeat's count will do.
        return _Start(placement, old, [done_count.units])
    return _Start(placement, old, _count_by_pass(placement, dict(store.ledger(old).done())))


def _start_from_a_smaller_input(
    checked: CheckedWorkflow, planner: Planner, budget: int, grown: GrownInput, new: Manifest
) -> _Start:
    store = ResultStore.at(checked.output)
    if (enlarged := grown.enlarged(planner, budget, store)) is None:
        note = "The input has outgrown the units of this result, so all of it is computed again, in new ones."
        return _start_from_nothing(planner, budget, new, note)
    placement, growth = enlarged
    manifest = _with_layouts(growth.manifest(checked, new["input"]) | {"labels": new["labels"]}, placement)
    note = f"The input has grown from {tuple(grown.earlier['input']['shape'])} to {tuple(new['input']['shape'])}."
    return _Start(placement, manifest, _count_by_pass(placement, growth.units_kept(store)), note, growth)


def prepare(checked: CheckedWorkflow, budget: int, overwrite: bool, raises_max_chirps: bool) -> ArrayPreparation:
    """Prepare a run on one array. `budget` is the memory of one thread."""
    store = ResultStore.at(checked.output)
    old = None
    done_count = DoneCount(0, 0, exact=True)
    try:
        if checked.writes:
            old = earlier_result(store, overwrite, of_a_collection=False)
        if old:
            done_count = count_done(
                store.ledger(old), old["units_total"], Progress.from_holder(lease.current(store.files), old)
            )
        survey = fingerprint.survey(checked.bound.source, by_content=checked.writes)
        new: Manifest = {"id": uuid.uuid4().hex, "workflow": identity.identity_of(checked), "input": survey.fingerprint}
        new["labels"] = labelling.survey(checked.bound.surroundings) if checked.writes else {}
    except OSError as error:
        raise InputError(f"The input or {checked.output} cannot be listed: {error}. Check the permissions.") from None
    input_notes = _input_notes(checked, survey)
    source = survey.source
    if checked.workflow.input.missing_chunks == "error":
        source = source.with_whole(replace(source.whole, complete=True))
    planner = Planner(replace(checked.bound, source=source), checked.program, checked.workflow.output)
    closed = None
    if old is None:
        start = _start_from_nothing(planner, budget, new)
    elif revisions.differ(old, checked):
        if done_count.units < old["units_total"] or store.damaged() or old["input"]["shape"] != new["input"]["shape"]:
            raise revisions.refusal(old, checked.output)
        refuse_changes(checked.output, _changes(old, new, checked, has_grown=False))
        start = _start_from_a_closed_result(planner, budget, old)
        closed = done_count
    else:
        workflow = identity.with_more_chirps(old["workflow"], checked) if raises_max_chirps else old["workflow"]
        grown = GrownInput.detect(old, checked, new["input"])
        refuse_changes(checked.output, _changes(old | {"workflow": workflow}, new, checked, bool(grown)))
        if workflow != old["workflow"]:
            start = _start_from_nothing(planner, budget, new)
        elif grown:
            start = _start_from_a_smaller_input(checked, planner, budget, grown, new)
        else:
            start = _start_from_a_result(store, planner, budget, old, done_count)
    shares_left = [
        1 - count / len(placed.grid) for count, placed in zip(start.done, start.placement.passes, strict=True)
    ]
    placement = start.placement.fitted(budget, shares_left if checked.writes else [0] * len(shares_left))
    estimate = Estimate(placement, shares_left)
    manifest = start.manifest
    notes = tuple(filter(None, (*checked.bound.notes, start.note, *input_notes, *estimate.notes())))
    plan = estimate.plan(checked.output, manifest["units_total"], closed.units if closed else sum(start.done))
    plan = replace(plan, missing_chunks=manifest["input"]["absent"], notes=notes)
    job = ArrayJob(checked.output, access_to(checked.output), checked.program, placement, manifest)
    return ArrayPreparation(checked, job, plan, old, closed, source.reader, start.growth)
