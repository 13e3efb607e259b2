"""Copy recordings or images into a Zarr group, as the array `data`."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from frft_dask.common.errors import InputError, RunError, counted
from frft_dask.common.facts import Facts
from frft_dask.engine.collection.notes import MemberNotes
from frft_dask.engine.collection.stack import examine_members
from frft_dask.engine.executors.pool_choice import pool_for
from frft_dask.engine.ingesting import new_store
from frft_dask.engine.ingesting.layout import START_DATE, lay_out
from frft_dask.engine.job.claiming import take_lease
from frft_dask.engine.job.driver import Driver, Listener
from frft_dask.engine.job.member_plan import MemberPlan
from frft_dask.engine.job.passes import PassRunner, PendingWork, move_into_place
from frft_dask.engine.settings import Settings
from frft_dask.formats.listing.patterns import InputPattern
from frft_dask.formats.listing.sampling import list_members
from frft_dask.formats.recording import ReaderOptions
from frft_dask.formats.stacking_rule import stacking_difference
from frft_dask.storage.access import Access, access_to, using_access_rules
from frft_dask.storage.locations import is_local, join, locate
from frft_dask.storage.marks import FORMAT_VERSION, INGEST_MARK
from frft_dask.storage.members.member_list import Member, digest_of, in_natural_order
from frft_dask.storage.own_folder import abridged_list
from frft_dask.storage.results import lease
from frft_dask.storage.results.result_store import ResultStore
from frft_dask.storage.sources import origins
from frft_dask.storage.sources.source import Source
from frft_dask.storage.zarr_writing import metadata_files
from frft_dask.version import __version__
from frft_dask.workflow.collection.members import Opener, without_open_file
from frft_dask.workflow.collection.stacking import ExaminedMember, StackOfFiles, examine_open_member
from frft_dask.workflow.identity import INPUT_REVISION
from frft_dask.workflow.passes.one_pass import INPUT
from frft_dask.workflow.planning.placement import Placement, saving_pass
from frft_dask.workflow.schema import Destination

_CURES = {
    "sample rate": "Use a store for each, or state --sample-rate.",
    "spacing": "Use a store for each, or state --spacing.",
    "size": "Use --pad, or a store for each.",
}


@dataclass(frozen=True)
class Ingested(Facts):
    """This describes the store that `ingest` made: its array, how many files went in, and any notes."""

    store: str
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    dtype: str
    attrs: dict[str, Any]
    files: int
    notes: tuple[str, ...]

    @property
    def images(self) -> bool:
        """Tell whether the array holds images rather than signals."""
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


def _files_to_read(
    wanted: list[InputPattern], options: ReaderOptions, output: str
) -> tuple[str, tuple[Member, ...], list[str]]:
    """Return the files' root, the files in natural order, and notes on what is skipped."""
    listing = list_members(wanted, options, output, images=None, keep=True, to_copy=True)
    listing.require_members(wanted)
    return listing.root, in_natural_order(listing.members or ()), list(listing.notes)


@dataclass
class IngestJob:
    """An ingest's job saves the stack of some files. Once it is done, `ingested` describes the store."""

    output: str
    output_access: Access
    wanted: list[InputPattern]
    root: str
    members: tuple[Member, ...]
    options: ReaderOptions
    ingested: Ingested | None = None

    def _refuse_the_unlike(self, files: Sequence[ExaminedMember]) -> None:
        """Raise an InputError for the first file that cannot be read, or cannot be stacked with the first."""
        for file in files:
            reason = file.reason
            if not reason and (unlike := stacking_difference(file.facts, files[0].facts, self.options.pad)):
                cure = _CURES.get(unlike.what, "Use a store for each.")
                reason = (
                    f"Its {unlike.what} is {unlike.own}, and that of {self.members[0].path} {unlike.theirs}. {cure}"
                )
            if reason:
                url = join(self.root, file.member.path)
                if reason.startswith("It cannot"):
                    raise InputError(f"{url} {reason.removeprefix('It ')}")
                raise InputError(f"{url}: {reason}")

    def work(self, driver: Driver) -> None:
        """Examine the files, refuse those that cannot be stacked, and copy them."""
        driver.store.tidy()  # From here on, a predecessor's renames fail.
        driver.tally.result = ""  # An ingest has no manifest, so it reports its progress without an id.
        opener = Opener(self.root, access_to(self.root), None, self.options)
        with contextlib.ExitStack() as open_files:
            first = open_files.enter_context(opener.opened(self.members[0]))
            first.check()
            # To open such a file again would be to decode it again. Others must not be held, as some have a lock.
            stays_open = len(self.members) == 1 and driver.pool.shared_memory and not first.is_seekable
            if not stays_open:
                open_files.close()
            files = [examine_open_member(self.members[0], first), *examine_members(driver, opener, self.members[1:])]
            self._refuse_the_unlike(files)
            stack = StackOfFiles.from_members(
                replace(opener, labels=files[0].facts.labels), without_open_file(first.bound).source, files
            )
            source: Source = stack
            if len(files) == 1:
                source = first.bound.source if stays_open else without_open_file(first.bound).source
            assert first.recording
            array, constants, unit = lay_out(first.recording, stack, files, self.options)
            self._save(driver, source, files, array, constants, unit)

    def _save(
        self, driver: Driver, source: Source, files: list[ExaminedMember], array: Any, constants: Any, unit: Any
    ) -> None:
        """Copy the units that are missing, and then write the metadata. The group's zarr.json is written last."""
        store, members = driver.store.files, self.members
        placed = replace(saving_pass("save data", INPUT, array, unit, array.chunks), first=0)
        spans = (placed.grid.box(number)[0] if len(members) > 1 else slice(1) for number in range(len(placed.grid)))
        stamps = [digest_of(members[span]) for span in spans]
        identity = digest_of(
            INPUT_REVISION, self.root, [member.path for member in members], self.options, array, unit, files[0].facts
        )
        entries = ["zarr.json", array.name, *(constant.stored.name for constant in constants)]
        ledger, apart = new_store.begin(store, entries, identity, stamps)
        placement = Placement((placed,), {INPUT: source}, Destination(path=self.output), None)
        plan = MemberPlan("ingest", placement, 0, self.output_access, ledger, apart=apart)
        work = PendingWork.survey(plan, store, not driver.pool.shared_memory)
        driver.tally.skipped, driver.tally.total = work.units_done, len(work.pending)
        PassRunner(driver, [work]).run("copying")
        _, members_now, _ = _files_to_read(self.wanted, self.options, self.output)
        if not set(members) <= set(members_now):
            raise RunError("A file changed while it was read. Run again once it has stopped changing.")
        if apart:
            new_store.clear(store, entries)
            move_into_place(driver, [plan])
        notes = MemberNotes()
        for file in files:
            notes.add({note: [file.member.path] for note in file.notes})
        note_lines = notes.lines(len(files))
        if "center_frequency" in entries:
            note_lines.append("The files have different centre frequencies. The coordinate center_frequency has each.")
        paused = [file.member.path for file in files if file.clock and file.clock.jumps]
        if len(files) > 1 and paused:
            note_lines.append(
                f"These files have pauses, so their {START_DATE} and clock_time are empty: {abridged_list(paused)}."
            )
        mark = {"format_version": FORMAT_VERSION, "entries": entries, "notes": note_lines, "version": __version__}
        if is_local(self.root):
            paths = [Path(self.root, file.member.path) for file in files]
            mark[origins.KEY] = origins.record_origins(paths + [part for file in files for part in file.parts])
        described = metadata_files([array, *(constant.stored for constant in constants)], {INGEST_MARK: mark})
        root = described.pop("zarr.json")
        for constant in constants:
            for chunks in constant.chunks():
                described |= chunks
        store.write_all(described)
        store.write("zarr.json", root)
        new_store.forget(store)
        self.ingested = Ingested(
            self.output, array.shape, array.dims, str(array.dtype), array.attrs, len(files), tuple(note_lines)
        )


def ingest_files(
    names: Sequence[str],
    store: str,
    options: ReaderOptions,
    settings: Settings,
    overwrite: bool = False,
    client: Any = None,
    listener: Listener | None = None,
) -> Ingested:
    """Copy files into a store. Several are stacked, in natural order, along a first axis `file`."""
    with using_access_rules(settings.access_rules()), pool_for(settings, client) as pool:
        output = ResultStore.at(locate(store))
        wanted = [InputPattern.parse(name, Path.cwd()) for name in names]
        root, members, skipped = _files_to_read(wanted, options, output.location)
        for member in members:
            if not member.stamp:
                raise InputError(f"{join(root, member.path)} does not exist. Check the path.")
        folders = {os.path.dirname(locate(join(root, member.path))) if is_local(root) else root for member in members}
        new_store.check_target(output.files, folders, overwrite)
        pool.wait()
        options = replace(options, memory=settings.memory or pool.memory())
        job = IngestJob(output.location, access_to(output.location), wanted, root, members, options)
        is_new = is_local(job.output) and not os.path.lexists(job.output)
        held = take_lease(output)
        try:
            Driver(held, pool, listener, None).run(job, passing=InputError)
        finally:
            # The job's folder stays only where there is finished work to resume.
            with contextlib.suppress(OSError):
                if (last := lease.current(output.files)) and last.job == held.holder.job:
                    new_store.drop_unless_begun(output.files, is_new)
    assert job.ingested
    return replace(job.ingested, notes=(*job.ingested.notes, *held.notes, *skipped))
