"""From a checked workflow to a job: what is there already, what is left, and in which pieces."""

import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

from frft_dask.boxes import Grid, Shape, rereads
from frft_dask.errors import InputError
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.retry import is_storage_error
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow import identity
from frft_dask.workflow.planning import chunking, units
from frft_dask.workflow.planning.sizing import WRITE_COPIES, Sizing
from frft_dask.workflow.planning.staging import Staging, stage
from frft_dask.workflow.planning.units import UnitLayout
from frft_dask.workflow.program import CheckedWorkflow, Program

# Staging reads the input, writes it and reads it again, so it pays above this many readings.
STAGE_ABOVE = 3.0
# A reading is not worth saving where the steps cost this many FFTs for it.
_NEGLIGIBLE_READING = 100
_STAGE_BLOCK_BYTES = 256 << 20


@dataclass(frozen=True)
class Job:
    """All that the driver of a run needs. It holds no open store and no secret."""

    output: str
    source: Source
    program: Program
    arrays: tuple[StoredArray, ...]
    grid: Grid
    slab: Shape
    staging: Staging | None
    manifest: dict[str, Any]
    cache: str | None


@dataclass(frozen=True)
class Plan:
    checked: CheckedWorkflow
    job: Job
    resumes: bool
    units_done: int
    memory_per_task: int
    bytes_read: int
    bytes_written: int
    notes: tuple[str, ...]


def _refuse_changes(old: dict[str, Any], checked: CheckedWorkflow, taken: dict[str, Any]) -> None:
    changes = identity.changes(old["workflow"], checked) + fingerprint.changes(old["input"], taken)
    if changes:
        listed = "".join(f"\n  - {line}" for line in changes)
        raise InputError(
            f"{checked.output} holds the result of another workflow or input:{listed}\n"
            "Choose another output.path, or replace it with --overwrite."
        )


def _survey(checked: CheckedWorkflow, overwrite: bool) -> tuple[dict[str, Any] | None, dict[str, Any], int]:
    """The manifest to resume from, if any, the input's fingerprint, and the number of finished units."""
    store = ResultStore(checked.output)
    try:
        old = store.inspect(overwrite)
        done = len(dict(store.ledger(old).done())) if old else 0
        return old, fingerprint.take(checked.bound.source), done
    except Exception as error:
        if not is_storage_error(error):
            raise
        raise InputError(f"The input or {checked.output} cannot be listed: {error}. Check the access rights.") from None


def _staging(sizing: Sizing, layout: UnitLayout, budget: int, share_left: float) -> tuple[Staging | None, int]:
    """The copy to make first, if that pays, and the memory that one of its tasks takes."""
    source = sizing.source
    cost = sum(declared.needs.cost for declared in sizing.program.steps)
    if sizing.rereads(layout.unit) * share_left <= max(STAGE_ABOVE, cost / _NEGLIGIBLE_READING):
        return None, 0
    per_sample = source.dtype.itemsize * WRITE_COPIES + source.stored_dtype.itemsize
    samples = min(
        (budget - source.buffer_bytes(source.shape)) // per_sample, _STAGE_BLOCK_BYTES // source.dtype.itemsize
    )
    found = stage(source.shape, source.chunks, sizing.piece(layout.unit)[0], samples)
    # Frames that overlap are read more than once from any copy.
    if found is None or sizing.rereads(layout.unit) * share_left <= 2 + sizing.rereads(layout.unit, found.chunk):
        return None, 0
    return found, source.buffer_bytes(source.shape) + math.prod(found.block) * per_sample


def make(checked: CheckedWorkflow, budget: int, overwrite: bool, cache: str | None) -> Plan:
    """Reads metadata and listings, and writes nothing. `budget` is the memory of one thread."""
    program, destination, source = checked.program, checked.workflow.output, checked.bound.source
    try:
        chunking.check(destination, program.outputs)
    except InputError as error:
        checked.document.fault(("output",), str(error))
        checked.document.refuse_faults()
    old, taken, done = _survey(checked, overwrite)
    manifest = {"id": uuid.uuid4().hex, "workflow": identity.of(checked), "input": taken}
    if old:
        _refuse_changes(old, checked, taken)
    notes, strict = list(checked.bound.notes), checked.workflow.input.missing_chunks == "error"
    if absent := taken["absent"]:
        lacks = f"The input lacks {absent} of its {absent + taken['stored']} chunks"
        if strict:
            raise InputError(f"{lacks}, and missing_chunks is error. Restore them, or set `missing_chunks: fill`.")
        notes.append(f"{lacks}; they read as its fill value. Zarr omits chunks that hold only that value.")
    source = replace(source, complete=strict or absent == 0)

    sizing = Sizing(program, source)
    problem = sizing.problem(chunking.grain(destination, program.outputs, program.least_block))
    layout = UnitLayout(tuple(old["unit"]), tuple(old["cell"])) if old else units.lay_out(problem, budget)
    grid, slab = Grid(sizing.batch, layout.unit), units.fit_slab(problem, layout, budget)
    manifest = old or manifest | {"unit": layout.unit, "cell": layout.cell, "units_total": len(grid)}
    arrays = tuple(chunking.stored(destination, output, layout, sizing.batch) for output in program.outputs)
    left = 1 - done / len(grid)
    staging, copy_memory = _staging(sizing, layout, budget, left)

    size = math.prod(source.shape) * source.stored_dtype.itemsize
    read = left * size * sizing.rereads(slab, staging.chunk if staging else None)
    written = left * sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
    if staging:
        read += size * math.prod(map(rereads, source.shape, source.chunks, staging.block, staging.block))
        written += math.prod(source.shape) * source.dtype.itemsize
        notes.append(
            "The input's chunks run across the units, so it is first copied into a staging array in the output."
        )
    job = Job(checked.output, source, program, arrays, grid, slab, staging, manifest, cache)
    memory = max(problem.memory(slab, layout.unit), copy_memory)
    return Plan(checked, job, old is not None, done, memory, round(read), round(written), tuple(notes))
