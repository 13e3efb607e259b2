"""The folder that `find` and `clean` write: what it may replace there, and what it goes on from."""

import contextlib
import os
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from pathlib import Path

from frft_dask.common.errors import InputError
from frft_dask.engine.executors.pools import Pool
from frft_dask.engine.ingesting import new_store
from frft_dask.engine.ingesting.ingest import ingest_paths, source_of
from frft_dask.engine.job.driver import Listener
from frft_dask.formats.recording import BadFileError, Stated
from frft_dask.formats.writing import Losses
from frft_dask.outputs import all_rows, page
from frft_dask.outputs.cleaned_files import CLEANED, CleanedFiles, possible_names
from frft_dask.outputs.cleaned_members import CleanedMembers
from frft_dask.outputs.collected_result import OpenCollection
from frft_dask.outputs.reading import OpenResult
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.storage.locations import contains, is_local, nearest_existing
from frft_dask.storage.own_folder import TABLE, WORKFLOW, OwnFolder, some_of
from frft_dask.storage.places import files_at
from frft_dask.version import __version__
from frft_dask.workflow.language import document as documents

INPUT, RESULT, PAGE = "input.zarr", "result.zarr", "report.html"


class OutFolder:
    def __init__(self, path: Path, overwrite: bool, listener: Listener | None) -> None:
        if os.path.isfile(existing := nearest_existing(str(path))):
            raise InputError(f"{existing} is a file. Give --out a folder.")
        self.path, self._overwrite, self._listener, self._own = path, overwrite, listener, OwnFolder(path, overwrite)
        # Without a journal nobody can tell what has been edited. While the result stands, those files stand too.
        self._keeps_unknown = self._own.is_from_before_journals and not overwrite
        self._left: list[str] = []

    def _refuse(self, what: str) -> InputError:
        return InputError(f"{self.path} holds {what}. Choose another --out, or replace that with --overwrite.")

    def _is_left(self, name: str) -> bool:
        if is_left := self._keeps_unknown and self._own.is_unknown(name):
            self._left.append(name)
        return is_left

    def check_inputs(self, locations: list[str]) -> None:
        """Refuses those that lie where this command writes, by whatever link or spelling. No flag allows that."""
        files = {os.path.realpath(each): each for each in locations if is_local(each) and os.path.exists(each)}
        # One file stands for all in its folder.
        folders = {path if os.path.isdir(path) else os.path.dirname(path): each for path, each in files.items()}
        for own in (path for name in (TABLE, PAGE, WORKFLOW, RESULT, CLEANED) if (path := self.path / name).exists()):
            if own.is_dir():
                within = (each for folder, each in folders.items() if contains(str(own), folder))
            else:
                within = (each for path, each in files.items() if own.samefile(path))
            if name := next(within, None):
                raise InputError(f"{name} lies where this command writes, as {own.name}. Choose another --out.")

    def check_outputs(self, cleaned: list[Path]) -> None:
        """Before any work is done. `cleaned` are the files that are to be cleaned."""
        names = [WORKFLOW, TABLE, PAGE, *(possible_names(cleaned) if cleaned else ())]
        self._own.check(name for name in names if not (self._keeps_unknown and self._own.is_unknown(name)))
        if cleaned and (self.path / CLEANED).is_file():
            raise InputError(f"{self.path / CLEANED} is a file. Move it away, or choose another --out.")

    def ingest(self, paths: list[Path], options: Stated, pool: Pool) -> list[str]:
        """Unless these very files have been ingested. Returns notes."""
        location = str(self.path / INPUT)
        mark = new_store.mark_of(files_at(location))
        is_older = mark.get("version") != __version__
        if (
            new_store.is_whole(mark)
            and mark.get("source") == source_of(paths, options)
            and not (is_older and self._overwrite)
        ):
            return [*mark["notes"], *["Another release read the files; --overwrite reads them anew."] * is_older]
        if not self._overwrite and (new_store.is_whole(mark) or (self.path / WORKFLOW).exists()):
            refusal = self._refuse("the work on other files, or on these with other flags")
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

    def write_table_and_page(self, result: OpenResult, is_new: bool) -> int:
        """Returns the number of rows. `is_new` tells whether any of the result has been computed just now."""
        self._keeps_unknown &= not is_new
        if self._is_left(TABLE):
            rows = sum(map(len, all_rows.frames_of(result, None, distinct=True)))
        else:
            with self._own.writing(TABLE) as draft:
                rows = all_rows.write(result, draft, ".csv", distinct=True)
        if not self._is_left(PAGE):
            with self._own.writing(PAGE) as draft:
                page.write(result, draft)
        return rows

    def write_cleaned(self, result: OpenResult, paths: list[Path], options: Stated, threads: int) -> list[str]:
        """Also removes those of earlier files. Returns notes."""
        files = CleanedFiles(SavedArray.of(result, CLEANED), paths, options) if paths else None
        jobs = [partial(files.write, at, self._own, self._is_left) for at in range(len(paths))] if files else []
        return self._write_all(jobs, set(), threads)

    def write_cleaned_members(self, collection: OpenCollection, options: Stated, threads: int) -> list[str]:
        members = CleanedMembers(collection, options, self._own)
        return self._write_all(
            [partial(members.write, each) for each in collection.done()], members.of_the_gone(), threads
        )

    def _write_all(
        self, jobs: Sequence[Callable[[], tuple[list[str], Losses]]], written: set[str], threads: int
    ) -> list[str]:
        total, pool = Losses(), ThreadPoolExecutor(threads)
        try:
            for number, outcome in enumerate([pool.submit(copy_context().run, job) for job in jobs], 1):
                names, losses = outcome.result()
                written.update(names)
                total.add(losses)
                if self._listener:
                    self._listener("writing", number, len(jobs))
        finally:
            pool.shutdown(cancel_futures=True)
        others = self._own.clear_out(CLEANED, written)
        return total.notes() + [f"No part of this work, and left as they are: {some_of(others)}."] * bool(others)

    def finish(self) -> list[str]:
        """Returns notes."""
        self._own.tidy()
        note = f"An earlier release wrote {some_of(sorted(self._left))}, and they stay. --overwrite writes all anew."
        return [note] * bool(self._left)
