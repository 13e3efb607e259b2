"""From a checked workflow to a job: what is there already, what is left, and in which pieces."""

import uuid
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from frft_dask.common.errors import InputError
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job import growing, revisions
from frft_dask.engine.job.estimates import Estimate
from frft_dask.engine.job.growing import Enlargement, GrownInput, keeps_its_layout
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.marks import COLLECTION, PASSES
from frft_dask.storage.results import lease
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.progress import DoneCount, Progress, count_done
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import fingerprint, labelling
from frft_dask.storage.sources.source import Source
from frft_dask.workflow import identity
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning import chunking
from frft_dask.workflow.planning.placement import Placement, Planner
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
    growth: Enlargement | None = None
    replaces: bool = False  # Whether the input has outgrown the units of the result, which is then made anew.
    closed: DoneCount | None = None  # Of a finished result with other revisions, which a run must not touch.

    @property
    def units_total(self) -> int:
        return self.job.manifest["units_total"]

    def probe(self, pool: Pool) -> set[str]:
        return pool.probe(self.job.source, self.job.program)


def refuse_changes(output: str, changes: list[str]) -> None:
    if changes:
        listed = "".join(f"\n  - {line}" for line in changes)
        raise InputError(
            f"{output} holds the result of another workflow or input:{listed}\n"
            "Choose another output.path, or replace it with --overwrite."
        )


class _Surveyed(NamedTuple):
    survey: fingerprint.InputSurvey
    labels: dict[str, Any]
    manifest: dict[str, Any] | None = None  # Of the result to go on from.
    done: DoneCount = DoneCount(0, 0, exact=True)
    grown: GrownInput | None = None
    is_closed: bool = False  # Whether that result has other revisions. It is then finished.


def _survey(checked: CheckedWorkflow, overwrite: bool) -> _Surveyed:
    store = ResultStore.at(checked.output) if checked.writes else None
    try:
        if store and (old := store.inspect(overwrite)):
            refuse_changes(checked.output, ["the input was a collection of files"] * (COLLECTION in old))
            done = count_done(store.ledger(old), old["units_total"], Progress.of(lease.current(store.files), old))
        survey = fingerprint.survey(checked.bound.source, by_content=checked.writes)
        labels = labelling.survey(checked.bound.surroundings) if checked.writes else {}
    except OSError as error:
        raise InputError(f"The input or {checked.output} cannot be listed: {error}. Check the access rights.") from None
    if empty := survey.empty:
        raise InputError(f"The input is damaged: {checked.bound.source.url}/{empty} is an empty file. Restore it.")
    if not (store and old):
        return _Surveyed(survey, labels)
    if not revisions.are_others(old, checked):
        return _Surveyed(survey, labels, old, done, GrownInput.of(old, checked, survey.fingerprint))
    if done.units < old["units_total"] or store.damaged() or old["input"]["shape"] != survey.fingerprint["shape"]:
        raise revisions.refusal(old, checked.output)
    return _Surveyed(survey, labels, old, done, is_closed=True)


def _changes(old: dict[str, Any], checked: CheckedWorkflow, found: _Surveyed) -> list[str]:
    """Return, in words, how the workflow and its input differ from those of the manifest `old`, but for growth."""
    relabelled = labelling.changes(old.get("labels", {}), found.labels)
    if found.grown:
        return identity.changes(growing.with_its_rate(old["workflow"], checked), checked) + relabelled
    changed = identity.changes(old["workflow"], checked) + fingerprint.changes(old["input"], found.survey.fingerprint)
    return changed or relabelled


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


def _with_layouts(manifest: dict[str, Any], placement: Placement) -> dict[str, Any]:
    layout = placement.main.layout
    units = {"unit": layout.unit, "cell": layout.cell, "units_total": placement.units_total}
    return manifest | units | {PASSES: placement.layouts(), "cut_from": placement.cut_from}


def _enlarged(
    growth: GrownInput, planner: Planner, budget: int, store: ResultStore
) -> tuple[Placement, Enlargement] | None:
    """None where the input has outgrown the result's units."""
    earlier = growth.earlier[PASSES]
    kept = {name: {"unit": each["unit"], "cell": each["cell"]} for name, each in earlier.items()}
    placement = planner.as_before(budget, growth.earlier["cut_from"], kept)
    if not keeps_its_layout(store, placement, planner.afresh(budget)):
        return None
    try:  # A median's units take more memory as its axis gets longer.
        placement.fitted(budget, [1.0] * len(placement.passes))
    except NoRoomError:
        if len(placement.passes) == 1 and not placement.main.work.views:
            raise
        return None
    return placement, Enlargement(growth.earlier, Renumbering.of(placement, earlier, growth.changes))


def _units_done(ledger: Ledger, placement: Placement, growth: Enlargement | None) -> list[int]:
    """Count the finished units of each pass that stay."""
    now = growth.units.renumbered if growth else lambda unit: unit
    done = {now(unit) for unit, _ in ledger.done()} - {None}
    return [len(done.intersection(each.numbers)) for each in placement.passes]


class _Outset(NamedTuple):
    """Where a run starts from."""

    placement: Placement
    manifest: dict[str, Any]
    done: list[int]  # The units of each pass.
    growth: Enlargement | None = None


def _from_nothing(checked: CheckedWorkflow, planner: Planner, budget: int, found: _Surveyed) -> _Outset:
    placement = planner.afresh(budget)
    manifest = {
        "id": uuid.uuid4().hex,
        "workflow": identity.of(checked),
        "input": found.survey.fingerprint,
        "labels": found.labels,
    }
    return _Outset(placement, _with_layouts(manifest, placement), [0] * len(placement.passes))


def _from_a_result(checked: CheckedWorkflow, planner: Planner, budget: int, found: _Surveyed) -> _Outset | None:
    """Return where a run goes on from, or None where the input has outgrown the result's units."""
    old, store = found.manifest or {}, ResultStore.at(checked.output)
    if found.grown is None:
        placement = planner.as_before(budget, old["cut_from"], old[PASSES])
        if len(placement.passes) == 1:  # Then the heartbeat's count will do.
            return _Outset(placement, old, [found.done.units])
        return _Outset(placement, old, _units_done(store.ledger(old), placement, None))
    if (enlarged := _enlarged(found.grown, planner, budget, store)) is None:
        return None
    placement, growth = enlarged
    manifest = _with_layouts(growth.manifest(checked, found.survey.fingerprint) | {"labels": found.labels}, placement)
    return _Outset(placement, manifest, _units_done(store.ledger(old), placement, growth), growth)


def _from_a_closed_result(planner: Planner, budget: int, manifest: dict[str, Any]) -> _Outset:
    """Return an outset with nothing left to do. Its passes are this release's, and only serve to describe the plan."""
    placement = planner.afresh(budget)
    return _Outset(placement, manifest, [len(each.grid) for each in placement.passes])


def make(
    checked: CheckedWorkflow, budget: int, overwrite: bool, cache: str | None, raises_max_chirps: bool = False
) -> Preparation:
    """Reads metadata and listings, and writes nothing. `budget` is the memory of one thread."""
    try:
        chunking.check(checked.workflow.output, checked.program.outputs)
    except InputError as error:
        checked.document.fault(("output",), str(error))
        checked.document.refuse_faults()
    found, notes = _survey(checked, overwrite), list(checked.bound.notes)
    old, taken = found.manifest, found.survey.fingerprint
    is_raised = False
    if old:
        earlier = identity.with_more_chirps(old["workflow"], checked) if raises_max_chirps else old["workflow"]
        is_raised = earlier != old["workflow"]
        refuse_changes(checked.output, _changes(old | {"workflow": earlier}, checked, found))
    source, lacks = _surveyed_source(checked, found.survey)
    planner = Planner(replace(checked.bound, source=source), checked.program, checked.workflow.output, True)
    resumed: _Outset | None = None
    if old and found.is_closed:
        resumed = _from_a_closed_result(planner, budget, old)
        notes.append(revisions.note(old))
    elif old and not is_raised:
        resumed = _from_a_result(checked, planner, budget, found)
    placement, manifest, done, growth = resumed or _from_nothing(checked, planner, budget, found)
    replaces = bool(old and not resumed)
    if replaces and not is_raised:
        notes.append("The input has outgrown the units of this result, so all of it is computed again, in new ones.")
    if old and growth:
        notes.append(f"The input has grown from {tuple(old['input']['shape'])} to {tuple(taken['shape'])}.")
    left = [1 - count / len(each.grid) for count, each in zip(done, placement.passes, strict=True)]
    placement = placement.fitted(budget, left if checked.writes else [0] * len(left))
    job = Job(checked.output, access_to(checked.output), checked.program, placement, manifest, cache)
    estimate = Estimate(placement, left)
    said = (*notes, *lacks, *estimate.notes())
    closed, units_done = (found.done, found.done.units) if found.is_closed else (None, sum(done))
    return Preparation(checked, job, bool(resumed), units_done, estimate, said, growth, replaces, closed)
