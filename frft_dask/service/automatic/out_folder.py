"""Write the folder of `find` and `clean`, and decide what may be replaced there and what is resumed."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import Any

import pandas as pd

from frft_dask.common.errors import InputError
from frft_dask.engine.job.driver import Listener
from frft_dask.formats.parts import files_of
from frft_dask.formats.recording import ReaderOptions
from frft_dask.outputs import page
from frft_dask.outputs.cleaned_copies import CleanedCopy
from frft_dask.outputs.cleaned_files import CleanedFiles, possible_copy_names
from frft_dask.outputs.overview import RowCounts
from frft_dask.outputs.table_files import WRITERS
from frft_dask.results.names import as_shown
from frft_dask.results.stored import StoredResult
from frft_dask.storage.input_files import InputFiles
from frft_dask.storage.locations import is_local, nearest_existing
from frft_dask.storage.own_folder import CHANGES, CLEANED, PAGE, RESULT, TABLE, WORKFLOW, JournaledFolder, replacing

# The cleaned copies, by the name that the table has for each input.
Copies = dict[str, CleanedCopy]


class OutFolder:
    """This checks and writes the entries of the folder that `--out` names."""

    def __init__(self, path: Path, overwrite: bool, listener: Listener | None) -> None:
        if os.path.isfile(existing := nearest_existing(str(path))):
            raise InputError(f"{existing} is a file. Give --out a folder.")
        self.path = path
        self._overwrite = overwrite
        self._listener = listener
        self._entries = JournaledFolder(path, overwrite)

    def _refuse(self, what: str) -> InputError:
        return InputError(f"{self.path} holds {what}. Otherwise choose another --out, or start over with --overwrite.")

    def refuse_inputs_within(self, inputs: InputFiles, *folders: str) -> None:
        """Refuse inputs that lie in these entries of the folder. No flag allows that."""
        for name in folders:
            if read := inputs.within(self.path / name):
                raise InputError(
                    f"{read} would be overwritten, since this command writes {name}. Choose another --out."
                )

    def protect(self, locations: Iterable[str | Path]) -> None:
        """Keep the files that are read from being replaced, or being taken for ours by a later run."""
        paths = (Path(location) for location in map(str, locations) if is_local(location))
        self._entries.inputs = InputFiles(file for path in paths for file in files_of(path))
        self.refuse_inputs_within(self._entries.inputs, RESULT, CLEANED)

    def check_outputs(self, removing: bool, members: list[str]) -> None:
        """Refuse what may not be written, before any work is done. `members` are the names of the files to be read."""
        unlisted = (name for name in possible_copy_names(members) if not self._entries.lists(name))
        outputs = [TABLE, PAGE]
        if removing:
            outputs += [CHANGES, *unlisted]
        self._entries.check(outputs)
        if not self._entries.lists(WORKFLOW) or self._overwrite:  # One that it wrote may have been edited.
            self._entries.check([WORKFLOW])
        if removing and (self.path / CLEANED).is_file():
            raise InputError(f"{self.path / CLEANED} is a file. Move it away, or choose another --out.")

    def earlier_workflow(self) -> str | None:
        """Return the text of the workflow to resume, or None if there is none or it is to be overwritten."""
        path = self.path / WORKFLOW
        return path.read_text("utf-8", "replace") if path.exists() and not self._overwrite else None

    def refuse_other_workflow(self) -> InputError:
        """Return the error to raise when the folder's workflow was written for other flags."""
        return self._refuse(f"a {WORKFLOW} that was written for other flags. Give the same flags, or edit that file")

    def workflow_facts(self) -> dict[str, Any]:
        """Return what was noted of the workflow when it was written."""
        return self._entries.facts.get(WORKFLOW, {})

    def workflow_is_edited(self) -> bool:
        """Tell whether the workflow differs from what the last command left."""
        return not self._entries.is_as_written(WORKFLOW)

    def write_workflow(self, text: str, facts: dict[str, Any]) -> None:
        """Write the workflow, and note some facts of it."""
        with self._entries.writing(WORKFLOW, facts) as draft:
            draft.write_text(text, "utf-8")

    def rewrite_workflow(self, text: str, facts: dict[str, Any]) -> None:
        """Replace the workflow by a changed copy of itself. One that was edited stays the user's."""
        facts = self.workflow_facts() | facts
        if not self.workflow_is_edited():
            self.write_workflow(text, facts)
            return
        with replacing(self.path / WORKFLOW) as draft:
            draft.write_text(text, "utf-8")
        self._entries.note(WORKFLOW, facts)

    def _write_table(self, name: str, frames: Iterable[pd.DataFrame]) -> int:
        """Write a CSV file, and return its number of rows."""
        with self._entries.writing(name) as draft:
            return sum(WRITERS[".csv"](iter(frames), draft))

    def write_tables_and_page(self, result: StoredResult, copies: Copies) -> int:
        """Write the table of chirps, any table of changes, and the page. Return the number of chirps."""
        changes = {file: copy.change for file, copy in copies.items()}
        frames = result.frames(None, distinct=True)
        if copies:
            frames = (rows.assign(file_change=rows["file"].map(changes)) for rows in frames)
        counts = RowCounts(result)
        count = self._write_table(TABLE, map(counts.add, frames))
        if copies:
            listed = [(file, as_shown(copy.names[-1]), copy.change) for file, copy in copies.items()]
            table = pd.DataFrame(listed, columns=["file", "cleaned_file", "file_change"])
            self._write_table(CHANGES, [table.astype({"file": "string", "cleaned_file": "string"})])
        with self._entries.writing(PAGE) as draft:
            page.write(result, draft, counts)
        self._entries.tidy()
        return count

    def write_cleaned(self, result: StoredResult, options: ReaderOptions, threads: int) -> Copies:
        """Write the cleaned copy of each member unless it is there already, and return all the copies."""
        files = CleanedFiles(result, options, self._entries)
        copies: Copies = {}
        pool = ThreadPoolExecutor(threads)
        try:
            futures = {member.name: pool.submit(copy_context().run, files.write, member) for member in result.members()}
            for name, future in futures.items():
                copies[name] = future.result()
                if self._listener:
                    self._listener("writing", len(copies), len(futures))
        finally:
            pool.shutdown(cancel_futures=True)
        return copies
