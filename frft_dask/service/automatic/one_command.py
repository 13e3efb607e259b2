"""`find` and `clean`: from files or a store to a table, a page, a workflow and cleaned files."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frft_dask.arrays.chirp_functions import Band
from frft_dask.chirps.options import checked_band, switch
from frft_dask.common.errors import InputError, counted
from frft_dask.common.facts import Facts
from frft_dask.engine.executors.pool_choice import pool_for, thread_count
from frft_dask.engine.ingesting.ingest import skip_notes
from frft_dask.engine.job.driver import Listener
from frft_dask.engine.running import Request
from frft_dask.engine.settings import Settings
from frft_dask.formats.gathering import gather
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import Stated, blamed
from frft_dask.outputs.cleaned_files import CLEANED
from frft_dask.outputs.reading import OpenResult
from frft_dask.service.automatic import choices
from frft_dask.service.automatic.out_folder import INPUT, PAGE, RESULT, OutFolder
from frft_dask.service.automatic.sampled import Sampled, looks_like_images
from frft_dask.storage.access import reaching
from frft_dask.storage.locations import as_text, contains, is_local, locate
from frft_dask.storage.own_folder import TABLE, WORKFLOW, WORKFLOW_MARK
from frft_dask.storage.zarr_store import METADATA_FILES
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.document import yaml_text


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


class Asked(NamedTuple):
    """What the user has said of the search."""

    removing: bool
    band: Band
    cautious: bool

    @classmethod
    def checked(cls, removing: bool, band: Any, cautious: Any) -> "Asked":
        low, high = (end if math.isfinite(end) else None for end in checked_band(band))
        return cls(removing, None if low is high is None else (low, high), switch("cautious", cautious))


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


def _is_ours(entry: Path, folder: Path) -> bool:
    """Whether an entry of a folder of recordings is the one that is written to, or something written there."""
    is_written = entry.name in (INPUT, WORKFLOW, RESULT, PAGE, CLEANED) and entry.parent.resolve() == folder
    return is_written or contains(str(entry), str(folder))


def _stated_input(data: Sampled, folder: Path) -> dict[str, Any]:
    path = data.given["path"]
    return data.given | {"path": INPUT if path == str(folder / INPUT) else as_text(path)}


def _workflow_text(given: dict[str, Any], choice: choices.Choice, removing: bool) -> str:
    steps: list[Any] = [{"find_chirps": choice.search}]
    if removing:
        saving = {"name": CLEANED, "merge_frames": True} if choice.frames else CLEANED
        steps = [{"remove_chirps": {"name": "chirps", **choice.search}}, {"save": saving}]
    again = f"{WORKFLOW_MARK} --overwrite; frft-dask export {RESULT} {TABLE} --distinct"
    comments = "".join(f"# {line}\n" for line in (*choice.reasons, again))
    given = given | ({"frames": choice.frames} if choice.frames else {})
    return comments + yaml_text({"input": given, "steps": steps, "output": {"path": RESULT}})


def _workflow(data: Sampled, asked: Asked, folder: OutFolder) -> list[str]:
    """Writes one, or keeps an earlier one, whichever release chose it. Returns the reasons for its choices."""
    given, (removing, band, cautious) = _stated_input(data, folder.path), asked
    if band and data.bound.flow.images:
        raise InputError(
            "--band is for signals, and these are images. Leave it out, or name the time's axis with --axes."
        )
    if (text := folder.earlier_workflow()) is None:
        choice = choices.for_images(data, removing) if data.bound.flow.images else choices.for_signals(data, band)
        choice.search |= {} if cautious else {"cautious": False}
        folder.write_workflow(_workflow_text(given, choice, removing))
        return choice.reasons
    earlier = documents.read(folder.path / WORKFLOW).data
    with contextlib.suppress(KeyError, TypeError, IndexError, AttributeError):
        is_alike = {key: value for key, value in earlier["input"].items() if key != "frames"} == given
        options = earlier["steps"][0]["remove_chirps" if removing else "find_chirps"]
        if (
            is_alike
            and checked_band(options.get("band")) == checked_band(band)
            and options.get("cautious", True) == cautious
            and earlier["output"] == {"path": RESULT}
        ):
            return re.findall(r"^# (.*)", text.partition(f"# {WORKFLOW_MARK}")[0], re.M)
    raise folder.refuse_other_workflow()


def _patterns_left(result: OpenResult) -> int:
    chirps = result.chirps()
    boxes = map(chirps.grid.box, range(len(chirps.grid) if "removed" in chirps.fields else 0))
    return sum(
        int((np.isfinite(chirps.read(box, ("snr_db",))["snr_db"]) & ~chirps.removed(box)).sum()) for box in boxes
    )


def find_or_clean(
    names: Sequence[str],
    out: str,
    options: Stated,
    settings: Settings,
    asked: Asked,
    overwrite: bool = False,
    client: Any = None,
    listener: Listener | None = None,
) -> FoundChirps:
    if not is_local(location := locate(out)):
        raise InputError(f"{out} is a URL. Give --out a local folder, and set output.path in its workflow.")
    folder = OutFolder(Path(location), overwrite, listener)
    notes, paths, skipped = list[str](), list[Path](), list[Path]()
    with reaching(settings.access_rules()):
        folder.check_inputs([locate(name) for name in names])
        if stores := [name for name in names if _is_store(name)]:
            if len(names) > 1:
                raise InputError(f"{stores[0]} is a Zarr store. Give one store alone, or only files.")
            given = _given_store(stores[0], options)
        else:
            paths, skipped = gather(names, options)
            folder.check_inputs([str(path) for path in paths])
            given, options = {"path": str(folder.path / INPUT)}, _with_image_axes(paths[0], replace(options, pad=True))
        cleaned = paths if asked.removing else []
        folder.check_outputs(cleaned)
        with pool_for(settings, client) as pool:
            if paths:
                notes += folder.ingest(paths, options, pool)
                notes += skip_notes([each for each in skipped if not _is_ours(each, folder.path)])
            data = Sampled.of(given)
            reasons = _workflow(data, asked, folder)
            summary = Request.of(folder.path / WORKFLOW, (), settings, overwrite).run_on(pool, listener)
        result = OpenResult(summary.output)
        rows = folder.write_table_and_page(result, is_new=bool(summary.units_computed))
        notes = [_what_it_is(data), *notes, *map(_with_flags, summary.notes), *reasons]
        if summary.nan_signals and data.bound.flow.images:
            notes.append(f"Nothing is found in the {counted(summary.nan_signals, 'item')} with NaN or infinity.")
        if left := _patterns_left(result):
            notes.append(f"Taken for scenery, and left as it is: {counted(left, 'pattern')}. --all removes those too.")
        if asked.removing and not paths:
            notes.append(f"The cleaned data is in {summary.output}.")
        notes += folder.write_cleaned(result, cleaned, options, thread_count(settings)) + folder.finish()
    return FoundChirps(out, rows, len(cleaned), tuple(notes))
