"""`find` and `clean`: from files or a store to a table, a page, a workflow and cleaned files."""

import math
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from frft_dask.engine.driver import Listener
from frft_dask.engine.ingesting import new_store
from frft_dask.engine.ingesting.ingest import ingest_paths, skip_notes, source_of
from frft_dask.engine.pool_choice import pool_for, thread_count
from frft_dask.engine.pools import Pool
from frft_dask.engine.running import Request
from frft_dask.engine.settings import Settings
from frft_dask.errors import InputError, counted
from frft_dask.facts import Facts
from frft_dask.formats.gathering import gather
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Stated, blamed
from frft_dask.formats.writing import Losses
from frft_dask.outputs import chirp_table, page
from frft_dask.outputs.cleaned_files import CleanedFiles
from frft_dask.outputs.reading import OpenResult, replacing
from frft_dask.outputs.saved_arrays import SavedArray
from frft_dask.service.automatic import choices
from frft_dask.service.automatic.sampled import Sampled, looks_like_images
from frft_dask.storage.access import reaching
from frft_dask.storage.locations import contains, is_local, locate
from frft_dask.storage.places import files_at
from frft_dask.storage.zarr_store import METADATA_FILES
from frft_dask.workflow.language.document import yaml_text

INPUT, WORKFLOW, RESULT, TABLE, PAGE, CLEANED = (
    "input.zarr", "workflow.yaml", "result.zarr", "chirps.csv", "report.html", "cleaned",
)  # fmt: skip


@dataclass(frozen=True)
class FoundChirps(Facts):
    """What `find` or `clean` left in `folder`, and what it chose."""

    folder: str
    rows: int
    cleaned_files: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        folder = Path(self.folder)
        cleaned = [f"Cleaned:  {counted(self.cleaned_files, 'file')} in {folder / CLEANED}"] * bool(self.cleaned_files)
        table = f"Table:    {counted(self.rows, 'chirp')} in {folder / TABLE}"
        return "\n".join([*self.notes, table, *cleaned, f"Report:   {folder / PAGE}", f"Workflow: {folder / WORKFLOW}"])


def _is_store(name: str) -> bool:
    path = Path(name).expanduser()
    return (
        not is_local(name) or path.suffix.lower() == ".zip" or any((path / each).is_file() for each in METADATA_FILES)
    )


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
    if (
        options.axes
        or options.sample_rate
        or path.suffix.lower() not in (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc")
    ):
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


def _workflow_text(data: Sampled, choice: choices.Choice, removing: bool, folder: Path) -> str:
    given = data.given | ({"frames": choice.frames} if choice.frames else {})
    given["path"] = INPUT if given["path"] == str(folder / INPUT) else given["path"]
    steps: list[Any] = [{"find_chirps": choice.search}]
    if removing:
        saving = {"name": CLEANED, "merge_frames": True} if choice.frames else CLEANED
        steps = [{"remove_chirps": {"name": "chirps", **choice.search}}, {"save": saving}]
    again = f"After a change: frft-dask run {WORKFLOW} --overwrite; frft-dask export {RESULT} {TABLE} --distinct"
    comments = "".join(f"# {line}\n" for line in (*choice.reasons, again))
    return comments + yaml_text({"input": given, "steps": steps, "output": {"path": RESULT}})


@dataclass(frozen=True)
class _Errand:
    folder: Path
    settings: Settings
    overwrite: bool
    listener: Listener | None

    def refuse(self, what: str) -> InputError:
        return InputError(f"{self.folder} holds {what}. Choose another --out, or replace that with --overwrite.")

    def check_folder(self, names: Sequence[str]) -> None:
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file. Give --out a folder.")
        for name in names:
            if any(contains(str(self.folder / own), locate(name)) for own in (RESULT, CLEANED)):
                raise InputError(f"{name} lies where this command writes. Choose another --out.")
        taken = [name for name in (TABLE, PAGE, CLEANED) if (self.folder / name).exists()]
        if taken and not (self.overwrite or (self.folder / WORKFLOW).exists()):
            raise self.refuse(f"a {taken[0]} already")

    def ingest(self, paths: list[Path], options: Stated, pool: Pool) -> list[str]:
        """Unless these very files have been ingested. Returns notes."""
        location = str(self.folder / INPUT)
        mark = new_store.mark_of(files_at(location))
        if new_store.is_whole(mark) and mark.get("source") == source_of(paths, options):
            return list(mark["notes"])
        if not self.overwrite and (new_store.is_whole(mark) or (self.folder / WORKFLOW).exists()):
            raise self.refuse("the work on other files, or on these with other flags")
        return list(ingest_paths(paths, location, options, pool, self.overwrite, self.listener).notes)

    def write_workflow(self, text: str) -> Path:
        path = self.folder / WORKFLOW
        if path.exists() and not self.overwrite and path.read_text("utf-8", "replace") != text:
            raise self.refuse(f"another {WORKFLOW}, which `frft-dask run` runs as it is")
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(str(path)) as draft:
            draft.write_text(text, "utf-8")
        return path

    def write_cleaned(self, result: OpenResult, paths: list[Path], options: Stated) -> list[str]:
        files = CleanedFiles(SavedArray.of(result, CLEANED), paths, options, self.folder / CLEANED)
        total, renamed = Losses(), set()

        def write(number: int) -> tuple[Path, Losses]:
            return files.write(number, losses := Losses()), losses

        with ThreadPoolExecutor(thread_count(self.settings)) as pool:
            for number, (path, losses) in enumerate(pool.map(write, range(len(paths)))):
                total.clipped, total.missing = total.clipped + losses.clipped, total.missing + losses.missing
                renamed |= {(paths[number].suffix, path.suffix)} if path.name != paths[number].name else set()
                if self.listener:
                    self.listener("writing", number + 1, len(paths))
        return [f"We cannot write {old}, so those files are {new}." for old, new in sorted(renamed)] + total.notes()


def find_or_clean(
    names: Sequence[str],
    out: str,
    options: Stated,
    settings: Settings,
    removing: bool,
    overwrite: bool = False,
    client: Any = None,
    listener: Listener | None = None,
) -> FoundChirps:
    if not is_local(folder := locate(out)):
        raise InputError(f"{out} is a URL. Give --out a local folder, and set output.path in its workflow.")
    errand, notes = _Errand(Path(folder), settings, overwrite, listener), list[str]()
    with reaching(settings.access_rules()):
        errand.check_folder(names)
        if stores := [name for name in names if _is_store(name)]:
            if len(names) > 1:
                raise InputError(f"{stores[0]} is a Zarr store. Give one store alone, or only files.")
            given, paths = _given_store(stores[0], options), list[Path]()
        else:
            paths, skipped = gather(names, options)
            given, options = (
                {"path": os.path.join(folder, INPUT)},
                _with_image_axes(paths[0], replace(options, pad=True)),
            )
        with pool_for(settings, client) as pool:
            if paths:
                notes += errand.ingest(paths, options, pool)
                notes += skip_notes([each for each in skipped if not contains(str(each), folder)])
            data = Sampled.of(given)
            choice = choices.for_images(data, removing) if data.bound.flow.images else choices.for_signals(data)
            workflow = errand.write_workflow(_workflow_text(data, choice, removing, errand.folder))
            summary = Request.of(workflow, (), settings, overwrite).run_on(pool, listener)
        result = OpenResult(summary.output)
        rows = chirp_table.write(result, os.path.join(folder, TABLE), distinct=True)
        page.write(result, os.path.join(folder, PAGE))
        notes = [_what_it_is(data), *notes, *map(_with_flags, summary.notes), *choice.reasons]
        if summary.nan_signals:
            notes.append(f"Nothing is found in the {counted(summary.nan_signals, 'item')} with NaN or infinity.")
        if removing:
            notes += (
                errand.write_cleaned(result, paths, options) if paths else [f"The cleaned data is in {summary.output}."]
            )
    return FoundChirps(out, rows, len(paths) * removing, tuple(notes))
