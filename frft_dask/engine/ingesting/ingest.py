"""Copies recordings or images into a Zarr group, as the array `data`."""

import contextlib
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from frft_dask.common.errors import InputError, RunError, counted
from frft_dask.common.facts import Facts
from frft_dask.engine.executors.phase import Phase, PhaseCounter
from frft_dask.engine.executors.pool_choice import pool_for
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.ingesting import new_store
from frft_dask.engine.ingesting.stacking import Stacker
from frft_dask.engine.ingesting.tasks import CopyFiles, FileBatch, LookAtFiles, MoveChunks
from frft_dask.engine.job.driver import Listener, holding
from frft_dask.engine.settings import Settings
from frft_dask.engine.work.tasks import Writer
from frft_dask.formats.gathering import files_of, gather, skip_notes
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Stated, blamed
from frft_dask.storage.access import reaching
from frft_dask.storage.locations import is_local, locate
from frft_dask.storage.results import lease
from frft_dask.storage.results.progress import Progress
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import origins
from frft_dask.version import __version__
from frft_dask.workflow.identity import INPUT_REVISION

_FILES_LOOKED_AT_BY_A_TASK = 16


@dataclass(frozen=True)
class Ingested(Facts):
    """What `ingest` made."""

    store: str
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    dtype: str
    attrs: dict[str, Any]
    files: int
    notes: tuple[str, ...]

    @property
    def images(self) -> bool:
        return self.dims[-2:] == ("y", "x")

    def __str__(self) -> str:
        attrs = self.attrs
        if "spacing" in attrs and (self.images or "sample_rate" not in attrs):
            sizes = " by ".join(f"{size:g}" for size in attrs["spacing"])
            sampling = f"{'Pixel size' if self.images else 'Spacing'} {sizes} {attrs.get('spacing_unit', '')}".strip()
        elif "sample_rate" in attrs:
            sampling = f"Sample rate {attrs['sample_rate']:.10g} Hz"
        else:
            what, flag = ("pixel size", "--spacing") if self.images else ("sample rate", "--sample-rate")
            sampling = f"No {what} is known; {flag} sets it"
        shape = ", ".join(f"{dim} {size:,}" for dim, size in zip(self.dims, self.shape, strict=True))
        copied = f"Copied {counted(self.files, 'file')} into {self.store}: {self.dtype} ({shape})."
        return "\n".join([copied, f"{sampling}.", *self.notes])


def _digest(*parts: Any) -> str:
    return xxhash.xxh3_64_hexdigest(repr(parts).encode())


def _stamp(path: Path) -> str:
    """It changes when the file does."""
    return _digest([((status := each.stat()).st_size, status.st_mtime_ns) for each in files_of(path) if each.exists()])


def source_of(paths: list[Path], options: Stated) -> str:
    """A digest of the files as they are now, and of how they are read. A store keeps that of its own."""
    return _digest([(str(path.absolute()), _stamp(path)) for path in paths], options, INPUT_REVISION)


class _Ingest:
    def __init__(
        self, paths: list[Path], options: Stated, held: lease.Lease, pool: Pool, listener: Listener | None
    ) -> None:
        self.paths, self.options, self.held, self.pool = paths, options, held, pool
        self.counter = PhaseCounter(listener, ("checking", 0, len(paths)))

    def report(self) -> dict[str, Any]:
        return asdict(Progress("", 0, 0, *self.counter.standing))

    def _phase(
        self, name: str, task: Any, arguments: Sequence[Any], total: int, take: Callable[[Any], None] | None = None
    ) -> None:
        tell = self.counter.begin(name, total - len(arguments), total, take)
        self.pool.run(Phase(self.held, task, iter(arguments), len(arguments), tell))

    def run(self, stack: ExitStack) -> Ingested:
        paths, options, files = [path.absolute() for path in self.paths], self.options, self.held.files
        source = source_of(paths, options)
        first = stack.enter_context(opened(self.paths[0], options))
        with blamed(self.paths[0]):
            first.check()
        (stacker := Stacker(self.paths, first, options)).add([(0, first)])
        if len(paths) > 1:
            stack.close()
            starts = range(1, len(paths), step := _FILES_LOOKED_AT_BY_A_TASK)
            batches = [FileBatch(at, tuple(paths[at : at + step])) for at in starts]
            self._phase("checking", LookAtFiles(options), batches, len(batches), stacker.add)
        stacked, coordinates = stacker.stacked(), stacker.coordinates()
        array, units = stacked.array, stacked.units
        batches = [FileBatch(number, tuple(paths[units.box(number)[0]])) for number in range(len(units))]
        identity = _digest(INPUT_REVISION, paths, options, array, stacked.common.labels, units)
        stamps = [_digest([*map(_stamp, batch.paths)]) for batch in batches]
        store = new_store.NewStore(files, ["zarr.json", "data", *coordinates], identity, stamps)
        writer = Writer(files, store.ledger, {f"{store.home}data": array.description()})
        is_kept_open = len(paths) == 1 and not first.seekable and self.pool.shared_memory
        if not is_kept_open:
            stack.close()
        task = CopyFiles(stacked, options, writer, first if is_kept_open else None)
        left = [batches[number] for number in np.flatnonzero(store.ledger.pending(len(units))[0])]
        self._phase("copying", task, left, len(units))
        if source_of(paths, options) != source:
            raise RunError("A file changed while it was read. Run again once it is still.")

        def copy() -> None:
            self._phase("moving", MoveChunks(store.ledger, store.home), range(len(units)), len(units))

        notes = tuple(stacker.notes())
        facts = {"source": source, "notes": notes, "version": __version__}
        store.commit(array, coordinates, facts | {origins.KEY: origins.of(paths + stacker.parts)}, copy)
        notes += self.held.notes
        return Ingested(files.location, array.shape, array.dims, str(array.dtype), array.attrs, len(paths), notes)


def ingest_paths(
    paths: list[Path], location: str, options: Stated, pool: Pool, overwrite: bool, listener: Listener | None
) -> Ingested:
    pool.wait()
    store = ResultStore.at(location)
    new_store.check_target(store.files, paths, overwrite)
    is_new = is_local(location) and not os.path.lexists(location)
    holder = lease.current(store.files)
    lease.refuse_if_held(store.files, holder)
    held = lease.Lease.take(store.files, holder)
    job = _Ingest(paths, options, held, pool, listener)
    try:
        with holding(held, job.report, passing=InputError), ExitStack() as stack:
            ResultStore(held.files).tidy()  # From here on, a predecessor's renames fail.
            return job.run(stack)
    finally:
        # The job's folder stays only where there is finished work to go on from.
        with contextlib.suppress(OSError):
            if (last := lease.current(store.files)) and last.job == held.holder.job:
                new_store.drop_unless_begun(store.files, is_new)


def ingest_files(
    names: Sequence[str],
    store: str,
    options: Stated,
    settings: Settings,
    overwrite: bool = False,
    client: Any = None,
    listener: Listener | None = None,
) -> Ingested:
    """Several files are stacked, in natural order, along a first axis `file`."""
    paths, skipped = gather(names, options)
    with reaching(settings.access_rules()), pool_for(settings, client) as pool:
        made = ingest_paths(paths, locate(store), options, pool, overwrite, listener)
    return replace(made, notes=(*made.notes, *skip_notes(skipped)))
