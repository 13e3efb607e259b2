"""The folder that `find` and `clean` write: what it may replace there, and what it goes on from."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from pathlib import Path

import pandas as pd

from frft_dask.common.errors import InputError
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.ingesting import new_store
from frft_dask.engine.ingesting.ingest import ingest_paths, source_of
from frft_dask.engine.job.driver import Listener
from frft_dask.formats.gathering import files_of
from frft_dask.formats.recording import BadFileError, Stated
from frft_dask.outputs import all_rows, page
from frft_dask.outputs.chirp_table import WRITERS
from frft_dask.outputs.cleaned_copies import CleanedCopy
from frft_dask.outputs.cleaned_files import CleanedFiles, possible_names
from frft_dask.outputs.cleaned_members import CleanedMembers
from frft_dask.outputs.collected_result import OpenCollection, as_shown
from frft_dask.outputs.reading import OpenResult
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.storage.input_files import InputFiles
from frft_dask.storage.locations import is_local, nearest_existing
from frft_dask.storage.own_folder import CHANGES, CLEANED, INPUT, PAGE, RESULT, TABLE, WORKFLOW, OwnFolder
from frft_dask.storage.places import files_at
from frft_dask.workflow.language import document as documents

# By the name that the table has for each input.
Copies = Mapping[str, CleanedCopy]


class OutFolder:
    """Checks and writes the entries of the folder that `--out` names."""

    def __init__(self, path: Path, overwrite: bool, listener: Listener | None) -> None:
        if os.path.isfile(existing := nearest_existing(str(path))):
            raise InputError(f"{existing} is a file. Give --out a folder.")
        self.path, self._overwrite, self._listener, self._own = path, overwrite, listener, OwnFolder(path, overwrite)

    def _refuse(self, what: str) -> InputError:
        return InputError(f"{self.path} holds {what}. Choose another --out, or replace that with --overwrite.")

    def refuse_inputs_within(self, inputs: InputFiles, *folders: str) -> None:
        """Refuse inputs that lie in these entries of the folder. No flag allows that."""
        for name in folders:
            if read := inputs.within(self.path / name):
                raise InputError(f"{read} lies where this command writes, as {name}. Choose another --out.")

    def protect(self, locations: Iterable[str | Path]) -> None:
        """Keep the files that are read from being replaced, or being taken for ours by a later run."""
        paths = (Path(location) for location in map(str, locations) if is_local(location))
        self._own.inputs = InputFiles(file for path in paths for file in files_of(path))
        self.refuse_inputs_within(self._own.inputs, INPUT, RESULT, CLEANED)

    def check_outputs(self, removing: bool, paths: list[Path]) -> None:
        """Refuse what may not be written, before any work is done. `paths` are the files that are read, if known."""
        cleaned = [CHANGES, *possible_names(paths)] if removing else []
        self._own.check([WORKFLOW, TABLE, PAGE, *cleaned])
        if removing and (self.path / CLEANED).is_file():
            raise InputError(f"{self.path / CLEANED} is a file. Move it away, or choose another --out.")

    def ingest(self, paths: list[Path], options: Stated, pool: Pool) -> list[str]:
        """Ingest the files, unless these very ones have been. Return notes."""
        location = str(self.path / INPUT)
        mark = new_store.mark_of(files_at(location))
        if new_store.is_whole(mark) and mark.get("source") == source_of(paths, options):
            return mark["notes"]
        if not self._overwrite and (new_store.is_whole(mark) or (self.path / WORKFLOW).exists()):
            refusal = self._refuse("the work on other files, with other flags, or by an earlier release")
            raise InputError(f"{refusal} With --in-place too, later runs compute only the files that are new.")
        is_new = not os.path.lexists(location)
        try:
            return list(ingest_paths(paths, location, options, pool, self._overwrite, self._listener).notes)
        except BadFileError:
            if is_new and len(paths) > 1:  # They will be read in place.
                shutil.rmtree(location, ignore_errors=True)
            raise

    def holds_a_collection(self) -> bool:
        """Whether there is work to go on with that read its files in place."""
        with contextlib.suppress(InputError, KeyError, TypeError):
            return not self._overwrite and "files" in documents.read(self.path / WORKFLOW).data["input"]
        return False

    def earlier_workflow(self) -> str | None:
        """The text of the one to go on with, if there is one."""
        path = self.path / WORKFLOW
        return path.read_text("utf-8", "replace") if path.exists() and not self._overwrite else None

    def refuse_other_workflow(self) -> InputError:
        return self._refuse(f"another {WORKFLOW}, which `frft-dask run` runs as it is")

    def write_workflow(self, text: str) -> None:
        with self._own.writing(WORKFLOW) as draft:
            draft.write_text(text, "utf-8")

    def _write_table(self, name: str, frames: Iterable[pd.DataFrame]) -> int:
        with self._own.writing(name) as draft:
            return sum(WRITERS[".csv"](iter(frames), draft))

    def write_tables_and_page(self, result: OpenResult, copies: Copies) -> int:
        """Write the last entries, and return the number of chirps."""
        changes = {file: copy.change for file, copy in copies.items()}

        def with_changes(rows: pd.DataFrame) -> pd.DataFrame:
            is_one_file = not (result.is_collection or len(changes) > 1)
            return rows.assign(file_change=next(iter(changes.values())) if is_one_file else rows["file"].map(changes))

        frames = all_rows.frames_of(result, None, distinct=True)
        count = self._write_table(TABLE, map(with_changes, frames) if copies else frames)
        if copies:
            listed = [(file, as_shown(copy.names[-1]), copy.change) for file, copy in copies.items()]
            table = pd.DataFrame(listed, columns=["file", "cleaned_file", "file_change"])
            self._write_table(CHANGES, [table.astype({"file": "string", "cleaned_file": "string"})])
        with self._own.writing(PAGE) as draft:
            page.write(result, draft)
        self._own.tidy()
        return count

    def write_cleaned(self, result: OpenResult, paths: list[Path], options: Stated, threads: int) -> Copies:
        """Write the cleaned copies of the files that were ingested."""
        files = CleanedFiles(SavedArray.of(result, CLEANED), paths, options)
        jobs = [partial(files.write, at, self._own) for at in range(len(paths))]
        names = result.file_names if len(paths) > 1 else [as_shown(paths[0].name)]
        return dict(zip(names, self._write_all(jobs, threads), strict=True))

    def write_cleaned_members(self, collection: OpenCollection, options: Stated, threads: int) -> Copies:
        """Write the cleaned copies of a collection's members, where they are not there already."""
        members, done = CleanedMembers(collection, options, self._own), list(collection.done())
        copies = self._write_all([partial(members.write, member) for member in done], threads)
        return dict(zip(map(collection.name_of, done), copies, strict=True))

    def _write_all(self, jobs: Sequence[Callable[[], CleanedCopy]], threads: int) -> list[CleanedCopy]:
        copies, pool = list[CleanedCopy](), ThreadPoolExecutor(threads)
        try:
            for outcome in [pool.submit(copy_context().run, job) for job in jobs]:
                copies.append(outcome.result())
                if self._listener:
                    self._listener("writing", len(copies), len(jobs))
        finally:
            pool.shutdown(cancel_futures=True)
        return copies
