"""`find` and `clean`: from files or a store to a table, a page, a workflow and cleaned files."""

import contextlib
import glob
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.chirps.options import MAX_CHIRPS
from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts, filled_note
from frft_dask.engine.executors.pool_choice import pool_for, thread_count
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job.driver import Listener
from frft_dask.engine.job.summary import Summary, files_lines
from frft_dask.engine.running import Request
from frft_dask.engine.settings import Settings
from frft_dask.formats.gathering import gather, skip_notes
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import BadFileError, Stated, blamed
from frft_dask.formats.suffixes import KINDS, TABLES
from frft_dask.formats.writing import Losses
from frft_dask.outputs.chirp_table import tables
from frft_dask.outputs.collected_result import OpenCollection
from frft_dask.outputs.reading import OpenResult
from frft_dask.service.automatic.many_files import InPlace
from frft_dask.service.automatic.out_folder import Copies, OutFolder
from frft_dask.service.automatic.sampled import Sampled, looks_like_images
from frft_dask.service.automatic.written_workflow import Asked, choice_for, raise_max_chirps, write_or_keep
from frft_dask.storage.access import reaching
from frft_dask.storage.input_files import InputFiles
from frft_dask.storage.locations import as_text, contains, is_local, locate
from frft_dask.storage.own_folder import CHANGES, CLEANED, INPUT, PAGE, RESULT, TABLE, WORKFLOW, some_of
from frft_dask.storage.sources.discovery import IsAPlateError
from frft_dask.storage.zarr_reading import open_node
from frft_dask.storage.zarr_store import METADATA_FILES
from frft_dask.workflow.collection.checking import NoMembersError

_CURE = f"shorten the frames or tiles in {WORKFLOW}, and run that"


@dataclass(frozen=True)
class FoundChirps(Facts):
    """What `find` or `clean` left in `folder`, and what it chose."""

    folder: str
    rows: int
    cleaned_files: int
    notes: tuple[str, ...]
    files_total: int = 0
    """These are as in a run's summary, for files that were read in place."""
    files_computed: int = 0
    files_failed: int = 0
    failures: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        folder = Path(self.folder)
        cleaned = [f"Cleaned:  {counted(self.cleaned_files, 'file')} in {folder / CLEANED}"] * bool(self.cleaned_files)
        table = f"Table:    {counted(self.rows, 'chirp')} in {folder / TABLE}"
        files = files_lines(self.files_total, self.files_computed, self.files_failed, self.failures)
        return "\n".join(
            [*self.notes, *files, table, *cleaned, f"Report:   {folder / PAGE}", f"Workflow: {folder / WORKFLOW}"]
        )


def _is_store(name: str) -> bool:
    path = Path(name).expanduser()
    return (
        not is_local(name) or path.suffix.lower() == ".zip" or any((path / each).is_file() for each in METADATA_FILES)
    )


def _opens(url: str) -> bool:
    with contextlib.suppress(InputError):
        return open_node(locate(url)) is not None
    return False


def _might_be_taken(skipped: Path) -> bool:
    return skipped.is_dir() or KINDS.get(skipped.suffix.lower()) not in (None, TABLES)


def _given_store(name: str, options: Stated) -> dict[str, Any]:
    for flag in ("dtype", "delimiter", "decimal", "iq"):
        if getattr(options, flag):
            raise InputError(f"--{flag} is for files, and {name} is a Zarr store. Leave it out.")
    stated: dict[str, Any] = {"array": options.variable, "axes": options.axes, "sample_rate": options.sample_rate}
    stated["spacing"] = options.spacing
    return {"path": locate(name)} | {
        key: list(value) if isinstance(value, tuple) else value for key, value in stated.items() if value
    }


def _with_image_axes(path: Path, options: Stated) -> Stated:
    """Where the file leaves open what it holds, and that looks like images."""
    if options.axes or options.sample_rate or path.suffix.lower() != ".npy":
        return options
    with opened(path, options) as found, blamed(path):
        is_images = found.guessed_core and "sample_rate" not in found.attrs and looks_like_images(found)
    return replace(options, axes=(-2, -1)) if is_images else options


def _what_it_is(data: Sampled) -> str:
    flow = data.bound.flow
    count = math.prod(axis.size for axis in flow.batch if axis.name != "colour")
    noun, parts = ("image", "pixels") if flow.images else ("signal", "samples")
    shape = " by ".join(f"{size:,}" for size in flow.item_shape)
    return f"Taken as {counted(count, noun)} of {shape} {parts}." + " --axes says otherwise." * (
        count > 1 and not flow.images
    )


def _with_flags(note: str) -> str:
    return re.sub(r"Set input\.(\w+)", lambda match: f"--{match[1].replace('_', '-')} sets it", note)


def _is_ours(entry: Path, folder: Path) -> bool:
    """Whether an entry of a folder of recordings is the one that is written to, or something written there."""
    is_written = entry.name in (INPUT, RESULT, CLEANED) and entry.parent.resolve() == folder
    is_written = is_written and (folder / WORKFLOW).exists()
    return is_written or contains(str(entry), str(folder))


def _stated_input(data: Sampled, folder: Path) -> dict[str, Any]:
    path = data.given["path"]
    return data.given | {"path": INPUT if path == str(folder / INPUT) else as_text(path)}


def _patterns_left(results: Iterable[OpenResult]) -> list[str]:
    """A note, if any were taken for scenery."""
    left = 0
    for result in (each for each in results if "removed" in each.chirps().fields):
        chirps = result.chirps()
        if result.workflow["input"].get("tiles"):  # Several may see one pattern.
            left += sum(int((~rows["removed"]).sum()) for rows in tables(result, chirps, distinct=True))
            continue
        for box in map(chirps.grid.box, range(len(chirps.grid))):
            left += int((np.isfinite(chirps.read(box, ("snr_db",))["snr_db"]) & ~chirps.removed(box)).sum())
    return [f"Taken for scenery, and left as it is: {counted(left, 'pattern')}. --all removes those too."] * bool(left)


def _spoiled_note(summary: Summary, images: bool) -> list[str]:
    note = f"Nothing is found in the {counted(summary.nan_signals, 'item')} with NaN or infinity."
    return [note] * bool(summary.nan_signals and images)


def _notes_on(copies: Copies) -> list[str]:
    """Return notes on what the cleaned files have lost, how much they changed, and what was moved out of their way."""
    losses, changes = Losses(), {file: copy.change for file, copy in copies.items() if copy.change}
    for copy in copies.values():
        losses.add(copy.losses)
    notes = losses.notes()
    if changes:
        most = max(changes, key=changes.__getitem__)
        notes.append(
            f"Changed {len(changes):,} of {counted(len(copies), 'file')}, and {most} the most: "
            f"by {changes[most]:.1%} of its standard deviation. {CHANGES} has each."
        )
    if moved := [f"{copy.names[-1]} to {copy.moved_to}" for copy in copies.values() if copy.moved_to]:
        notes.append(f"Moved aside, since they were cleaned from other content: {some_of(moved)}.")
    return notes


class _NoOneArrayError(InputError):
    """The files do not make one array, as `ingest` would. They may still be a collection."""


@dataclass(frozen=True)
class FindOrClean:
    names: Sequence[str]
    out: str
    options: Stated
    settings: Settings
    asked: Asked
    overwrite: bool = False
    listener: Listener | None = None

    def _run(self, folder: OutFolder, pool: Pool) -> tuple[Summary, list[str]]:
        """Run the folder's workflow, with a higher `max_chirps` for as long as any item fills it. Also return notes."""

        def run(overwrite: bool) -> Summary:
            request = Request.of(folder.path / WORKFLOW, (), self.settings, overwrite)
            return replace(request, raises_max_chirps=True).run_on(pool, self.listener)

        first = summary = run(self.overwrite)
        notes = list(map(_with_flags, first.notes))
        raised = None
        while summary.filled_max_chirps and (higher := raise_max_chirps(folder)):
            summary, raised = run(overwrite=False), higher
        if raised:
            notes.append(f"Some signals or images filled max_chirps, so it was raised to {raised:,}.")
        if summary.filled_max_chirps:
            notes.append(f"{filled_note(summary.filled_max_chirps)} It is at its limit, {MAX_CHIRPS:,}; {_CURE}.")
        computed = min(max(first.files_computed, summary.files_computed), summary.files_total - summary.files_failed)
        return replace(summary, files_computed=computed), notes

    def _one_store(self) -> Sampled:
        if len(self.names) > 1:
            raise _NoOneArrayError("Give one store alone, or only files.")
        try:
            return Sampled.of(_given_store(self.names[0], self.options))
        except IsAPlateError as error:
            raise _NoOneArrayError(str(error)) from None
        except InputError as error:
            raise error if is_local(self.names[0]) or _opens(self.names[0]) else _NoOneArrayError(str(error)) from None

    def _gathered(self, folder: OutFolder) -> tuple[list[Path], list[Path]]:
        try:
            paths, skipped = gather(self.names, self.options)
        except InputError as error:
            is_missing = any(
                not os.path.lexists(os.path.expanduser(each)) and not glob.has_magic(each) for each in self.names
            )
            raise error if is_missing else _NoOneArrayError(str(error)) from None
        folder.protect(paths)
        return paths, [each for each in skipped if not _is_ours(each, folder.path)]

    def _as_one_array(self, folder: OutFolder, pool: Callable[[], Pool]) -> FoundChirps:
        notes, paths, options, asked = list[str](), list[Path](), self.options, self.asked
        if any(map(_is_store, self.names)):
            data = self._one_store()
            folder.check_outputs(False, [])
        else:
            paths, skipped = self._gathered(folder)
            try:
                options = _with_image_axes(paths[0], replace(options, pad=not asked.background))
                folder.check_outputs(asked.removing, paths)
                notes += [*folder.ingest(paths, options, pool()), *skip_notes(skipped)]
            except BadFileError as error:
                raise error if len(paths) == 1 and not skipped else _NoOneArrayError(str(error)) from None
            notes += ["--in-place also takes folders within, and other formats."] * any(map(_might_be_taken, skipped))
            data = Sampled.of({"path": str(folder.path / INPUT)})
        choose = partial(choice_for, data, asked, self.settings.memory or pool().memory())
        reasons = write_or_keep(_stated_input(data, folder.path), choose, asked, folder)
        summary, of_the_run = self._run(folder, pool())
        result = OpenResult(summary.output)
        notes = [_what_it_is(data), *notes, *reasons, *of_the_run]
        notes += _spoiled_note(summary, data.bound.flow.images) + _patterns_left([result])
        copies: Copies = {}
        if asked.removing and paths:
            copies = folder.write_cleaned(result, paths, options, thread_count(self.settings))
        elif asked.removing:
            notes.append(f"The cleaned data is in {summary.output}.")
        rows = folder.write_tables_and_page(result, copies)
        return FoundChirps(self.out, rows, len(copies), (*notes, *_notes_on(copies)))

    def _in_place(self, folder: OutFolder, pool: Callable[[], Pool]) -> FoundChirps:
        files, asked = InPlace(self.names, self.options), self.asked
        folder.protect(files.locations())
        folder.check_outputs(asked.removing, [])
        choose = partial(files.choice, asked, self.settings.memory or pool().memory())
        reasons = write_or_keep(files.given, choose, asked, folder)
        summary, of_the_run = self._run(folder, pool())
        result = OpenResult(summary.output)
        notes = [files.what_it_is(), *reasons, *of_the_run, *_spoiled_note(summary, files.holds_images)]
        copies: Copies = {}
        if asked.removing:
            collection = OpenCollection(result)
            notes += _patterns_left(map(collection.result_of, collection.done() if files.holds_images else ()))
            copies = folder.write_cleaned_members(collection, self.options, thread_count(self.settings))
        rows = folder.write_tables_and_page(result, copies)
        counts = (summary.files_total, summary.files_computed, summary.files_failed, summary.failures)
        return FoundChirps(self.out, rows, len(copies), (*notes, *_notes_on(copies)), *counts)

    def run(self, in_place: bool, client: Any = None) -> FoundChirps:
        """What makes one array is copied into one, unless it is to be read `in_place`. All else is."""
        if not is_local(location := locate(self.out)):
            raise InputError(f"{self.out} is a URL. Give --out a local folder, and set output.path in its workflow.")
        folder = OutFolder(Path(location), self.overwrite, self.listener)
        with reaching(self.settings.access_rules()), contextlib.ExitStack() as stack:
            given = InputFiles(locate(name) for name in self.names if is_local(name))
            folder.refuse_inputs_within(given, RESULT, CLEANED)
            pool = cache(lambda: stack.enter_context(pool_for(self.settings, client)))
            if in_place or folder.holds_a_collection():
                return self._in_place(folder, pool)
            try:
                return self._as_one_array(folder, pool)
            except _NoOneArrayError as error:
                refusal = str(error)
            try:
                return self._in_place(folder, pool)
            except NoMembersError:
                raise InputError(refusal) from None
