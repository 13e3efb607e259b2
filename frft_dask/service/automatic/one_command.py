"""Run `find` or `clean`, from files or a store to a table, a page, a workflow and cleaned files."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from frft_dask.chirps.options import MAX_CHIRPS
from frft_dask.common.errors import InputError, OtherWorkflowError, counted
from frft_dask.common.facts import Facts, filled_note
from frft_dask.engine.executors.pool_choice import pool_for, thread_count
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.job.driver import Listener
from frft_dask.engine.job.summary import Summary, files_lines
from frft_dask.engine.running import Request
from frft_dask.engine.settings import Settings
from frft_dask.formats.recording import ReaderOptions
from frft_dask.formats.writing import Losses
from frft_dask.results.collection import open_stored
from frft_dask.results.stored import StoredResult
from frft_dask.service.automatic.inputs import open_input
from frft_dask.service.automatic.out_folder import Copies, OutFolder
from frft_dask.service.automatic.search_flags import SearchFlags
from frft_dask.service.automatic.written_workflow import FolderWorkflow
from frft_dask.storage.access import using_access_rules
from frft_dask.storage.input_files import InputFiles
from frft_dask.storage.locations import is_local, locate
from frft_dask.storage.own_folder import CHANGES, CLEANED, PAGE, RESULT, TABLE, WORKFLOW, abridged_list

_CURE = f"shorten the frames or tiles in {WORKFLOW}"


@dataclass(frozen=True)
class FoundChirps(Facts):
    """This describes what `find` or `clean` left in `folder`. Its notes say what the command chose."""

    folder: str
    rows: int
    cleaned_files: int
    notes: tuple[str, ...]
    files_total: int = 0
    """This and the following fields are as in a run's summary."""
    files_computed: int = 0
    files_failed: int = 0
    failures: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        folder = Path(self.folder)
        lines = [*self.notes, *files_lines(self.files_total, self.files_computed, self.files_failed, self.failures)]
        lines.append(f"Table:    {counted(self.rows, 'chirp')} in {folder / TABLE}")
        if self.cleaned_files:
            lines.append(f"Cleaned:  {counted(self.cleaned_files, 'file')} in {folder / CLEANED}")
        lines.append(f"Report:   {folder / PAGE}")
        lines.append(f"Workflow: {folder / WORKFLOW}")
        return "\n".join(lines)


def _with_flags(note: str) -> str:
    """Return a note with its advice to set a workflow's key replaced by the flag that does the same."""
    return re.sub(r"Set input\.(\w+)", lambda match: f"--{match[1].replace('_', '-')} sets it", note)


def _notes_on_images(result: StoredResult, summary: Summary, removing: bool) -> list[str]:
    """Return notes on the images with NaN, and on the patterns that were left as scenery."""
    notes = []
    if summary.nan_signals:
        notes.append(f"Nothing is found in the {counted(summary.nan_signals, 'item')} with NaN or infinity.")
    if not removing:
        return notes
    frames = result.frames(None, distinct=True)
    if left := sum(int((~rows["removed"]).sum()) for rows in frames if "removed" in rows):
        notes.append(
            f"Judged to be part of the scene, and not removed: {counted(left, 'pattern')}. --all removes those too."
        )
    return notes


def _notes_on_copies(copies: Copies) -> list[str]:
    """Return notes on what the cleaned files have lost, how much they changed, and what was moved out of their way."""
    losses = Losses()
    changes = {file: copy.change for file, copy in copies.items() if copy.change}
    for copy in copies.values():
        losses.add(copy.losses)
    notes = losses.notes()
    if changes:
        most_changed = max(changes, key=changes.__getitem__)
        notes.append(
            f"Changed {len(changes):,} of {counted(len(copies), 'file')}, and {most_changed} the most: "
            f"by {changes[most_changed]:.1%} of its standard deviation. {CHANGES} has each."
        )
    if moved := [f"{copy.names[-1]} to {copy.moved_to}" for copy in copies.values() if copy.moved_to]:
        notes.append(f"Moved aside, since they were made from input that has changed: {abridged_list(moved)}.")
    return notes


def _refuse_to_lose_results(folder: OutFolder) -> None:
    """Refuse to replace a collection's result if it holds the values of files that can no longer be read."""
    result = open_stored(str(folder.path / RESULT))
    locations = (location for location in result.input_locations() if location and is_local(location))
    if gone := [location for location in locations if not os.path.exists(locate(location))]:
        raise InputError(
            f"{WORKFLOW} was changed, and {result.location} holds the values of files that no longer exist: "
            f"{abridged_list(gone)}. "
            f"Move that result away to keep them, or replace it by: frft-dask run {folder.path / WORKFLOW} --overwrite"
        )


@dataclass(frozen=True)
class FindOrClean:
    """This is one call of `find` or `clean`, with its checked arguments."""

    names: Sequence[str]
    out: str
    options: ReaderOptions
    settings: Settings
    flags: SearchFlags
    overwrite: bool = False
    listener: Listener | None = None

    def _run_workflow(self, workflow: FolderWorkflow, pool: Pool) -> tuple[Summary, list[str]]:
        """Run the folder's workflow, with a higher `max_chirps` for as long as any item fills it.

        Return the summary, and notes for the user.
        """
        folder = workflow.folder

        def run(overwrite: bool) -> Summary:
            request = Request.from_workflow(folder.path / WORKFLOW, (), self.settings, overwrite)
            return replace(request, raises_max_chirps=True).run_on(pool, self.listener)

        notes = []
        try:
            first = summary = run(self.overwrite)
        except OtherWorkflowError:
            if not folder.workflow_is_edited():
                raise
            _refuse_to_lose_results(folder)
            first = summary = run(overwrite=True)
            notes.append("The earlier result came from another workflow or input, so it was computed again.")
        notes += map(_with_flags, first.notes)
        raised = None
        while summary.filled_max_chirps and (higher := workflow.raise_max_chirps()):
            summary = run(overwrite=False)
            raised = higher
        if raised:
            notes.append(f"Some signals or images reached max_chirps, so it was raised to {raised:,}.")
        if summary.filled_max_chirps:
            if workflow.chose_max_chirps():
                cure = f"It is at its limit, {MAX_CHIRPS:,}; {_CURE}."
            else:
                cure = "It is as you set it."
            notes.append(f"{filled_note(summary.filled_max_chirps)} {cure}")
        computed = min(max(first.files_computed, summary.files_computed), summary.files_total - summary.files_failed)
        return replace(summary, files_computed=computed), notes

    def run(self, client: Any = None) -> FoundChirps:
        """Search the input where it lies, write the folder, and return what is in it."""
        location = locate(self.out)
        if not is_local(location):
            raise InputError(f"{self.out} is a URL. Give --out a local folder, and set output.path in its workflow.")
        folder = OutFolder(Path(location), self.overwrite, self.listener)
        flags = self.flags
        folder.refuse_inputs_within(InputFiles(locate(name) for name in self.names if is_local(name)), RESULT, CLEANED)
        with using_access_rules(self.settings.access_rules()):
            with pool_for(self.settings, client) as pool:
                memory = self.settings.memory or pool.memory()
                source = open_input(self.names, self.options, memory)
                examples = [flags.like] if flags.like else []
                folder.protect([*source.members.values(), *examples])
                folder.check_outputs(flags.removing, list(source.members))
                workflow = FolderWorkflow(folder, source.input_keys, flags)
                reasons = workflow.write_or_keep(partial(source.choice, flags, memory))
                summary, run_notes = self._run_workflow(workflow, pool)
            result = open_stored(summary.output)
            notes = [source.describe(), *reasons, *run_notes]
            copies: Copies = {}
            if len(source.input_keys["axes"]) == 2:
                notes += _notes_on_images(result, summary, flags.removing)
            if flags.removing and source.members:
                copies = folder.write_cleaned(result, self.options, thread_count(self.settings))
            elif flags.removing:
                notes.append(f"The cleaned data is in {summary.output}.")
            rows = folder.write_tables_and_page(result, copies)
        counts = (summary.files_total, summary.files_computed, summary.files_failed, summary.failures)
        return FoundChirps(self.out, rows, len(copies), (*notes, *_notes_on_copies(copies)), *counts)
