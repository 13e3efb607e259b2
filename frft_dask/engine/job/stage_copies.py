"""The staging copies within an output: where each lies, and what is left to do for it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import xxhash

from frft_dask.common.boxes import Grid
from frft_dask.engine.job.preparation import Job
from frft_dask.engine.work.tasks import Copy, Writer
from frft_dask.storage.files import Files
from frft_dask.storage.results.ledger import Ledger
from frft_dask.storage.results.result_store import STAGE
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import StoredArray
from frft_dask.workflow.planning.staging import as_copied


@dataclass(frozen=True)
class StageCopy:
    folder: str
    task: Copy
    made: Source

    def describe(self) -> None:
        writer = self.task.writer
        writer.files.write(f"{self.made.path}/zarr.json", writer.descriptions[self.made.path])


def _name(job: Job) -> str:
    """By the result, which stands for one workflow and one input, and by the blocks, which follow the memory."""
    return f"{job.manifest['id']}-{xxhash.xxh3_64_hexdigest(repr(job.staging.passes).encode())}"


def stage_copies(job: Job, files: Files) -> Iterator[StageCopy]:
    source, shape = job.source, job.source.shape
    dims = tuple(f"dim_{axis}" for axis in range(len(shape)))
    for number, each in enumerate(job.staging.passes, 1):
        folder = f"{STAGE}/{_name(job)}/{number}"
        array = StoredArray(f"{folder}/data", shape, source.dtype, dims, each.chunk)
        task = Copy(source, Grid(shape, each.block), Writer.of(files, Ledger(files, f"{folder}/done"), [array]))
        source = replace(as_copied(source, each.chunk), location=job.output, path=array.name, access=job.output_access)
        yield StageCopy(folder, task, source)


def remove_other_copies(job: Job, files: Files) -> None:
    for name in set(files.names(STAGE)) - {_name(job)}:
        files.remove(f"{STAGE}/{name}")
