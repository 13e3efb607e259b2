"""From a checked workflow to a job: what is there already, what is left, and in which pieces."""

import itertools
import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.common.boxes import Grid, Shape
from frft_dask.common.errors import InputError, size_text
from frft_dask.engine.job import lineage
from frft_dask.storage.access import Access, access_to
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


def _changed_types(checked: CheckedWorkflow) -> list[str]:
    """Before 0.3.0 a manifest did not hold the type of a user's step, and masked integers stayed integers."""
    files, changes = ResultStore.at(checked.output).files, []
    for output in checked.program.outputs if any(each.step.is_a_users for each in checked.program.steps) else ():
        stored = (files.read_json(f"{output.name}/zarr.json") or {}).get("data_type", output.dtype.name)
        changes += [f"{output.name} was {stored} and is now {output.dtype.name}"] * (stored != output.dtype.name)
    return changes


def _refuse_changes(old: dict[str, Any], checked: CheckedWorkflow, taken: dict[str, Any]) -> None:
    changes = identity.changes(old["workflow"], checked) + fingerprint.changes(old["input"], taken)
    if not changes and "surroundings" not in old["workflow"]:
        changes = _changed_types(checked)
    if changes:
        listed = "".join(f"\n  - {line}" for line in changes)
        raise InputError(
            f"{checked.output} holds the result of another workflow or input:{listed}\n"
            "Choose another output.path, or replace it with --overwrite."
        )


def _survey(checked: CheckedWorkflow, overwrite: bool) -> tuple[dict[str, Any] | None, fingerprint.InputSurvey, int]:
    """The manifest to resume from, if any, the input's fingerprint, and the number of finished units."""
    store, old, done = ResultStore.at(checked.output) if checked.writes else None, None, 0
    try:
        if store and (old := store.inspect(overwrite)):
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
    if old:
        _refuse_changes(old, checked, taken)
        # A result that an earlier release began goes on without the arrays that have been added since.
        program = program.writing_only(lambda name: f"{name}/zarr.json" in old["constants"])
        checked = replace(checked, program=program)
    notes, strict = list(checked.bound.notes), checked.workflow.input.missing_chunks == "error"
    redone = None
    if old and redo_older:
        ledger = ResultStore.at(checked.output).ledger(old)
        redone = ledger.by_other_versions()
        done = sum(unit not in redone for unit, _ in ledger.done())
    elif old and done:
        notes += lineage.notes(old, computes=done < old["units_total"])
    if absent := taken["absent"]:
        lacks = f"The input lacks {absent} of its {absent + taken['stored']} chunks"
        if strict:
            raise InputError(f"{lacks}, and missing_chunks is error. Restore them, or set `missing_chunks: fill`.")
        notes.append(f"{lacks}; they read as its fill value. Zarr omits chunks that hold only that value.")
    source = replace(source, complete=strict or absent == 0, present=present if absent else b"")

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
    return Preparation(
        checked, job, old is not None, done, memory, round(read), round(written), round(files), tuple(notes), redone
    )
