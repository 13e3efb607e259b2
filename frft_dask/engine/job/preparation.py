"""From a checked workflow to a job: what is there already, what is left, and in which pieces."""

import itertools
import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.common.boxes import Grid, Shape
from frft_dask.common.errors import InputError, size_text
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job import lineage
from frft_dask.engine.job.growing import GrownInput
from frft_dask.storage.access import Access, access_to
from frft_dask.storage.marks import COLLECTION
from frft_dask.storage.results import lease
from frft_dask.storage.results.progress import Progress, count_done
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow import identity
from frft_dask.workflow.planning import chunking, staging, units
from frft_dask.workflow.planning.sizing import Sizing
from frft_dask.workflow.planning.staging import Staging
from frft_dask.workflow.planning.units import UnitLayout
from frft_dask.workflow.program import CheckedWorkflow, Program

# Reading the input more often than this is worth a note.
_MANY_READINGS = 100


@dataclass(frozen=True)
class Job:
    """All that the driver of a run needs. It holds no open store and no secret."""

    output: str
    output_access: Access
    source: Source
    program: Program
    arrays: tuple[StoredArray, ...]
    grid: Grid
    slab: Shape
    staging: Staging
    manifest: dict[str, Any]
    cache: str | None


@dataclass(frozen=True)
class Preparation:
    checked: CheckedWorkflow
    job: Job
    resumes: bool
    units_done: int
    memory_per_task: int
    bytes_read: int
    bytes_written: int
    files_written: int
    notes: tuple[str, ...]
    redone: set[int] | None = None  # Where that was asked for: the units of other releases, to be computed again.
    growth: GrownInput | None = None
    replaces: bool = False  # Whether the input has outgrown the units of the result, which is then made anew.

    @property
    def units_total(self) -> int:
        return len(self.job.grid)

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


def _survey(checked: CheckedWorkflow, overwrite: bool) -> tuple[dict[str, Any] | None, fingerprint.InputSurvey, int]:
    """The manifest to resume from, if any, the input's fingerprint, and the number of finished units."""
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
    return old, survey, done


def _staging_note(shape: Shape, copies: Staging, itemsize: int) -> str:
    files = copies.files(shape)
    sizes = [math.prod(each.chunk) * itemsize for each in copies.passes]
    spaces = [count * size for count, size in zip(files, sizes, strict=True)]
    at_once = max(map(sum, itertools.pairwise([0, *spaces])))
    times = "" if len(files) == 1 else f", in {len(files)} passes"
    return (
        f"The input's chunks run across the units, so it is first copied into a staging array in the output{times}: "
        f"{sum(files):,} files of {size_text(min(sizes))} or more, and {size_text(at_once)} at a time."
    )


def _keeps_its_layout(growth: GrownInput, checked: CheckedWorkflow, program: Program, budget: int) -> bool:
    destination, sizing = checked.workflow.output, Sizing(program, checked.bound.source)
    grain = chunking.grain(destination, program.outputs, program.least_block)
    layout = UnitLayout(growth.units.now.step, tuple(growth.earlier["cell"]))
    arrays = tuple(chunking.stored(destination, output, layout, sizing.batch) for output in program.outputs)
    fresh = Grid(sizing.batch, units.lay_out(sizing.problem(grain), budget).unit)
    return growth.keeps_its_layout(ResultStore.at(checked.output), arrays, grain, fresh)


def make(
    checked: CheckedWorkflow, budget: int, overwrite: bool, cache: str | None, redo_older: bool = False
) -> Preparation:
    """Reads metadata and listings, and writes nothing. `budget` is the memory of one thread."""
    program, destination, source = checked.program, checked.workflow.output, checked.bound.source
    try:
        chunking.check(destination, program.outputs)
    except InputError as error:
        checked.document.fault(("output",), str(error))
        checked.document.refuse_faults()
    old, (taken, present, _), done = _survey(checked, overwrite)
    manifest = {"id": uuid.uuid4().hex, "workflow": identity.of(checked), "input": taken}
    notes, strict = list(checked.bound.notes), checked.workflow.input.missing_chunks == "error"
    growth = GrownInput.of(old, checked, taken) if old else None
    if old:
        refuse_changes(checked.output, _changes(old, checked, taken, growth))
        # A result that an earlier release began goes on without the arrays that have been added since.
        stored = old["constants"]
        program = program.writing_only(lambda name: f"{name}/zarr.json" in stored)
    if replaces := bool(growth and not _keeps_its_layout(growth, checked, program, budget)):
        old, growth, done, program = None, None, 0, checked.program
        notes.append("The input has outgrown the units of this result, so all of it is computed again, in new ones.")
    checked, redone = replace(checked, program=program), None
    if old and (growth or redo_older):
        ledger = ResultStore.at(checked.output).ledger(old)
        now = growth.units.renumbered if growth else lambda unit: unit
        redone = {at for at in map(now, ledger.by_other_versions()) if at is not None} if redo_older else None
        done = sum(at is not None and at not in (redone or ()) for at in (now(unit) for unit, _ in ledger.done()))
    if old and growth:
        notes.append(f"The input has grown from {tuple(old['input']['shape'])} to {tuple(taken['shape'])}.")
        old = growth.manifest(checked, taken)
    if old and done and not redo_older:
        notes += lineage.notes(old, computes=done < old["units_total"])
    if absent := taken["absent"]:
        lacks = f"The input lacks {absent} of its {absent + taken['stored']} chunks"
        if strict:
            raise InputError(f"{lacks}, and missing_chunks is error. Restore them, or set `missing_chunks: fill`.")
        notes.append(f"{lacks}; they read as its fill value. Zarr omits chunks that hold only that value.")
    source = source.with_whole(
        replace(source.whole, complete=strict or absent == 0, present=present if absent else b"")
    )

    sizing = Sizing(program, source)
    problem = sizing.problem(chunking.grain(destination, program.outputs, program.least_block))
    layout = UnitLayout(tuple(old["unit"]), tuple(old["cell"])) if old else units.lay_out(problem, budget)
    grid = Grid(sizing.batch, layout.unit)
    manifest = old or manifest | {"unit": layout.unit, "cell": layout.cell, "units_total": len(grid)}
    arrays = tuple(chunking.stored(destination, output, layout, sizing.batch) for output in program.outputs)
    left = 1 - done / len(grid)
    if (copies := staging.choose(sizing, layout, budget, left if checked.writes else 0)).passes:
        notes.append(_staging_note(source.shape, copies, source.dtype.itemsize))
        sizing = Sizing(program, staging.as_copied(source, copies.passes[-1].chunk))
        problem = replace(problem, memory=sizing.memory)
    slab = units.fit_slab(problem, layout, budget)
    if (readings := left * sizing.rereads(slab)) > _MANY_READINGS:
        notes.append(
            f"Each chunk of the input is read {readings:,.0f} times, by as many units. More --memory may spare that."
        )

    samples = math.prod(source.shape)
    read = samples * (readings * sizing.source.stored_dtype.itemsize + copies.readings * source.stored_dtype.itemsize)
    written = left * sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
    written += len(copies.passes) * samples * source.dtype.itemsize
    files = left * sum(len(Grid(array.shape, array.shards or array.chunks)) for array in arrays)
    files += sum(copies.files(source.shape))
    job = Job(checked.output, access_to(checked.output), source, program, arrays, grid, slab, copies, manifest, cache)
    memory = max(problem.memory(slab, layout.unit), copies.memory)
    sizes = (memory, round(read), round(written), round(files))
    return Preparation(checked, job, old is not None, done, *sizes, tuple(notes), redone, growth, replaces)
