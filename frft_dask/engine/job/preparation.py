"""From a checked workflow to a job: what is there already, what is left, and in which pieces."""

import uuid
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from frft_dask.common.boxes import Shape
from frft_dask.common.errors import InputError
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job import lineage
from frft_dask.engine.job.estimates import Estimate
from frft_dask.engine.job.growing import Enlargement, GrownInput, keeps_its_layout
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.marks import COLLECTION, PASSES, PASSES_VERSION
from frft_dask.storage.results import lease
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.progress import Progress, count_done
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.source import Source
from frft_dask.workflow import identity
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning import chunking
from frft_dask.workflow.planning.placement import Layouts, Placement, Planner
from frft_dask.workflow.planning.regrowth import Renumbering
from frft_dask.workflow.planning.units import NoRoomError
from frft_dask.workflow.program import CheckedWorkflow, Program


@dataclass(frozen=True)
class Job:
    """All that the driver of a run needs. It holds no open store and no secret."""

    output: str
    output_access: Access
    program: Program
    placement: Placement
    manifest: dict[str, Any]
    cache: str | None

    @property
    def source(self) -> Source:
        return self.placement.given[INPUT]


@dataclass(frozen=True)
class Preparation:
    checked: CheckedWorkflow
    job: Job
    resumes: bool
    units_done: int
    estimate: Estimate
    notes: tuple[str, ...]
    redone: set[int] | None = None  # Where that was asked for: the units of other releases, to be computed again.
    growth: Enlargement | None = None
    replaces: bool = False  # Whether the input has outgrown the units of the result, which is then made anew.

    @property
    def units_total(self) -> int:
        return self.job.placement.units_total

    def probe(self, pool: Pool) -> set[str]:
        return pool.probe(self.job.source, self.job.program)


def _changed_types(checked: CheckedWorkflow) -> list[str]:
    """Before 0.3.0 a manifest did not hold the type of a user's step, and masked integers stayed integers."""
    files, changes = ResultStore.at(checked.output).files, []
    for output in checked.program.outputs if any(each.step.is_a_users for each in checked.program.steps) else ():
        stored = (files.read_json(f"{output.name}/zarr.json") or {}).get("data_type", output.dtype.name)
        changes += [f"{output.name} was {stored} and is now {output.dtype.name}"] * (stored != output.dtype.name)
    return changes


def refuse_changes(output: str, changes: list[str]) -> None:
    if changes:
        listed = "".join(f"\n  - {line}" for line in changes)
        raise InputError(
            f"{output} holds the result of another workflow or input:{listed}\n"
            "Choose another output.path, or replace it with --overwrite."
        )


def _changes(
    old: dict[str, Any], checked: CheckedWorkflow, taken: dict[str, Any], growth: GrownInput | None
) -> list[str]:
    if growth:
        changes = identity.changes(growth.workflow(checked), checked)
    else:
        changes = identity.changes(old["workflow"], checked) + fingerprint.changes(old["input"], taken)
    return _changed_types(checked) if not changes and "surroundings" not in old["workflow"] else changes


class _Surveyed(NamedTuple):
    survey: fingerprint.InputSurvey
    manifest: dict[str, Any] | None  # Of the result to go on from.
    units_done: int
    grown: GrownInput | None


def _survey(checked: CheckedWorkflow, overwrite: bool) -> _Surveyed:
    store, old, done = ResultStore.at(checked.output) if checked.writes else None, None, 0
    try:
        if store and (old := store.inspect(overwrite)):
            refuse_changes(checked.output, ["the input was a collection of files"] * (COLLECTION in old))
            done = count_done(store.ledger(old), old["units_total"], Progress.of(lease.current(store.files), old)).units
        survey = fingerprint.survey(checked.bound.source, by_content=checked.writes)
    except OSError as error:
        raise InputError(f"The input or {checked.output} cannot be listed: {error}. Check the access rights.") from None
    if empty := survey.empty:
        raise InputError(f"The input is damaged: {checked.bound.source.url}/{empty} is an empty file. Restore it.")
    return _Surveyed(survey, old, done, GrownInput.of(old, checked, survey.fingerprint) if old else None)


def _surveyed_source(checked: CheckedWorkflow, survey: fingerprint.InputSurvey) -> tuple[Source, list[str]]:
    """The input with what is known of its chunks, and a note on those that it lacks."""
    source, is_strict, notes = checked.bound.source, checked.workflow.input.missing_chunks == "error", []
    if absent := survey.fingerprint["absent"]:
        lacks = f"The input lacks {absent} of its {absent + survey.fingerprint['stored']} chunks"
        if is_strict:
            raise InputError(f"{lacks}, and missing_chunks is error. Restore them, or set `missing_chunks: fill`.")
        notes.append(f"{lacks}; they read as its fill value. Zarr omits chunks that hold only that value.")
    whole = replace(source.whole, complete=is_strict or absent == 0, present=survey.present if absent else b"")
    return source.with_whole(whole), notes


def _layouts_in(manifest: dict[str, Any], planner: Planner, batch: Shape = ()) -> Layouts:
    """A result of one plain pass has only that one's unit and cell. Its `batch` was the input's."""
    if PASSES in manifest:
        return manifest[PASSES]
    return {planner.passes()[0].name: {"shape": batch, "unit": manifest["unit"], "cell": manifest["cell"]}}


def _with_layouts(manifest: dict[str, Any], placement: Placement, flow: Flow) -> dict[str, Any]:
    main = placement.main
    found = manifest | {"unit": main.layout.unit, "cell": main.layout.cell, "units_total": placement.units_total}
    if len(placement.passes) == 1 and main.work.program.flow.batch == flow.batch and PASSES not in manifest:
        return found
    return found | {"format_version": PASSES_VERSION, PASSES: placement.layouts(), "cut_from": placement.cut_from}


def _enlarged(
    growth: GrownInput, planner: Planner, budget: int, store: ResultStore
) -> tuple[Placement, Enlargement] | None:
    """None where the input has outgrown the result's units."""
    earlier = _layouts_in(growth.earlier, planner, growth.batch)
    kept = {name: {"unit": each["unit"], "cell": each["cell"]} for name, each in earlier.items()}
    placement = planner.as_before(budget, growth.earlier.get("cut_from"), kept)
    if not keeps_its_layout(store, placement, planner.afresh(budget)):
        return None
    try:  # A median's units take more memory as its axis gets longer.
        placement.fitted(budget, [1.0] * len(placement.passes))
    except NoRoomError:
        if len(placement.passes) == 1 and PASSES not in growth.earlier:
            raise
        return None
    return placement, Enlargement(growth.earlier, Renumbering.of(placement, earlier, growth.changes))


def _units_done(
    ledger: Ledger, placement: Placement, growth: Enlargement | None, redo_older: bool
) -> tuple[list[int], set[int] | None]:
    """How many of each pass stay; and with `redo_older`, which are to be computed again."""
    now = growth.units.renumbered if growth else lambda unit: unit
    done, redone = {now(unit) for unit, _ in ledger.done()} - {None}, None
    if redo_older:
        redone = {at for at in map(now, ledger.by_other_versions()) if at is not None}
        # Later passes may have read what those wrote.
        ends = [each.numbers.stop for each in placement.passes if not redone.isdisjoint(each.numbers)]
        redone |= set(range(min(ends, default=placement.units_total), placement.units_total))
    done -= redone or set()
    return [len(done.intersection(each.numbers)) for each in placement.passes], redone


class _Outset(NamedTuple):
    """Where a run starts from."""

    checked: CheckedWorkflow
    placement: Placement
    manifest: dict[str, Any]
    done: list[int]  # The units of each pass.
    redone: set[int] | None = None
    growth: Enlargement | None = None


def _from_nothing(checked: CheckedWorkflow, planner: Planner, budget: int, taken: dict[str, Any]) -> _Outset:
    placement = planner.afresh(budget)
    manifest = {"id": uuid.uuid4().hex, "workflow": identity.of(checked), "input": taken}
    return _Outset(
        checked, placement, _with_layouts(manifest, placement, checked.bound.flow), [0] * len(placement.passes)
    )


def _from_a_result(
    checked: CheckedWorkflow, planner: Planner, budget: int, found: _Surveyed, redo_older: bool
) -> _Outset | None:
    """None where the input has outgrown it. One that an earlier release began goes on without later arrays."""
    old = found.manifest or {}
    store, stored = ResultStore.at(checked.output), old["constants"]
    checked = replace(checked, program=checked.program.writing_only(lambda name: f"{name}/zarr.json" in stored))
    planner = replace(planner, program=checked.program, with_pyramids=PASSES in old)
    if found.grown is None:
        placement = planner.as_before(budget, old.get("cut_from"), _layouts_in(old, planner))
        if len(placement.passes) == 1 and not redo_older:  # Then the heartbeat's count will do.
            return _Outset(checked, placement, old, [found.units_done])
        return _Outset(checked, placement, old, *_units_done(store.ledger(old), placement, None, redo_older))
    if (enlarged := _enlarged(found.grown, planner, budget, store)) is None:
        return None
    placement, growth = enlarged
    manifest = _with_layouts(growth.manifest(checked, found.survey.fingerprint), placement, checked.bound.flow)
    return _Outset(checked, placement, manifest, *_units_done(store.ledger(old), placement, growth, redo_older), growth)


def make(
    checked: CheckedWorkflow, budget: int, overwrite: bool, cache: str | None, redo_older: bool = False
) -> Preparation:
    """Reads metadata and listings, and writes nothing. `budget` is the memory of one thread."""
    try:
        chunking.check(checked.workflow.output, checked.program.outputs)
    except InputError as error:
        checked.document.fault(("output",), str(error))
        checked.document.refuse_faults()
    found, notes = _survey(checked, overwrite), list(checked.bound.notes)
    old, taken = found.manifest, found.survey.fingerprint
    if old:
        refuse_changes(checked.output, _changes(old, checked, taken, found.grown))
    source, lacks = _surveyed_source(checked, found.survey)
    planner = Planner(replace(checked.bound, source=source), checked.program, checked.workflow.output, True)
    resumed = _from_a_result(checked, planner, budget, found, redo_older) if old else None
    checked, placement, manifest, done, redone, growth = resumed or _from_nothing(checked, planner, budget, taken)
    if replaces := bool(old and not resumed):
        notes.append("The input has outgrown the units of this result, so all of it is computed again, in new ones.")
    if old and growth:
        notes.append(f"The input has grown from {tuple(old['input']['shape'])} to {tuple(taken['shape'])}.")
    if sum(done) and not redo_older:
        notes += lineage.notes(manifest, computes=sum(done) < placement.units_total)

    left = [1 - count / len(each.grid) for count, each in zip(done, placement.passes, strict=True)]
    placement = placement.fitted(budget, left if checked.writes else [0] * len(left))
    job = Job(checked.output, access_to(checked.output), checked.program, placement, manifest, cache)
    estimate = Estimate(placement, left)
    said = (*notes, *lacks, *estimate.notes())
    return Preparation(checked, job, bool(resumed), sum(done), estimate, said, redone, growth, replaces)
