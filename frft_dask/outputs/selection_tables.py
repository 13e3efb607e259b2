"""Chirps as the boxes that Raven and Audacity draw on a spectrogram. Times and channels are those of the file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.outputs.destination import GivenPlace, paths_within
from frft_dask.outputs.stored_steps import holds_the_inputs_sampling, steps_before
from frft_dask.results.frames import frames_of
from frft_dask.results.member import MemberResult
from frft_dask.results.stored import StoredResult
from frft_dask.storage.sources.discovery import dimension_names
from frft_dask.workflow.labels import INPUT_SIZES

# Raven finds the table of a sound file by this name.
ENDINGS = {"raven": ".Table.1.selections.txt", "audacity": ".txt"}
_RAVEN_HEAD = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)", "High Freq (Hz)"),
    *("Begin File", "Rate (Hz/s)", "SNR (dB)", "Annotation"),
)
_LABEL = "chirp"
# Control characters, and Unicode's other ends of a line.
_BREAKS_A_ROW = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# A spreadsheet would run such a cell as a formula, or read on to the next quotation mark.
_IS_NO_PLAIN_TEXT = re.compile(r'\s*[-+=@"]')


@dataclass(frozen=True)
class _SearchedPart:
    """The part of one file or array in which the step `name` searched, after `select` and any `crop`."""

    result: MemberResult
    name: str

    def _recorded_sizes(self) -> dict[str, int] | None:
        return self.result.root[f"{self.name}/snr_db"].attrs.get(INPUT_SIZES)

    def _input_sizes(self) -> dict[str, int]:
        """Return the input's size along each dimension. Only an index that counts from the end needs it."""
        if sizes := self._recorded_sizes():
            return sizes
        if (source := self.result.source()) is None or not source.shape or not all(dims := dimension_names(source)):
            raise InputError(
                f"{self.result.location} does not record its input's size, from whose end `select` or `crop` counts. "
                "Run the workflow again with --overwrite."
            )
        return dict(zip(map(str, dims), source.shape, strict=True))

    def _first_sample(self) -> int:
        steps = steps_before(self.result.workflow, self.name)
        crops = [options["ranges"] for kind, options in steps if kind == "crop" and options["ranges"]]
        ranges = [next(iter(crop.values())) if isinstance(crop, dict) else crop[0] for crop in crops]
        if all((start or 0) >= 0 for start, _ in ranges):
            return sum(start or 0 for start, _ in ranges)
        kept = range(self._samples())
        for start, stop in ranges:
            kept = kept[start:stop]
        return kept.start

    def _samples(self) -> int:
        """Return the length of the input, whose one axis of time is neither in the batch nor selected."""
        others = {dim.removeprefix("input_") for dim in self._batch()}
        return next(size for dim, size in self._input_sizes().items() if dim.removeprefix("input_") not in others)

    def _batch(self) -> list[str]:
        """List the input's batch dimensions, with those that `select` dropped."""
        given, dims = self.result.workflow["input"], list(self.result.chirps(self.name).dims)
        if given["frames"]:
            del dims[self.result.axes[0]]
        return list(dict.fromkeys([*dims, *(given.get("select") or ())]))

    def times(self, rows: pd.DataFrame) -> Array:
        """Return the start and the end of each row, in seconds from the start of the file."""
        options = self.result.options_of(self.result.chirps(self.name))
        sample_rate = options["sample_rate"] or self.result.workflow["input"]["sample_rate"]
        return np.maximum(rows[["start_time", "end_time"]].to_numpy(), 0) + self._first_sample() / sample_rate

    def channels(self, rows: pd.DataFrame) -> Array:
        """Return each row's channel, counted from 1. That is the dimension `channel`, or the input's only other one."""
        batch = [dim for dim in self._batch() if dim != "file"]
        if "channel" not in batch and len(batch) != 1:
            return np.ones(len(rows), int)
        dim = "channel" if "channel" in batch else batch[0]
        pick = (self.result.workflow["input"].get("select") or {}).get(dim, 0)
        if (first := pick if isinstance(pick, int) else pick[0] or 0) < 0:
            if not self._recorded_sizes() and dim in rows and rows[dim].dtype.kind == "i":
                return rows[dim].to_numpy() + 1  # `select` gives channels without labels their indices in the file.
            first = max(0, first + self._input_sizes().get(dim, 1))  # A file with one channel has no such dimension.
        if dim not in self.result.chirps(self.name).dims:
            return np.full(len(rows), first + 1)
        return rows[f"{dim}_index" if f"{dim}_index" in rows else dim].to_numpy() + first + 1


def _bands(rows: pd.DataFrame) -> Array:
    """Return each row's lowest and highest frequency. The programs show I or Q alone, in which -f lies at f."""
    low, high = rows["low_frequency"].to_numpy(), rows["high_frequency"].to_numpy()
    return np.stack([np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)], axis=-1)


def _as_a_cell(sound: str) -> str:
    name = _BREAKS_A_ROW.sub(" ", PurePosixPath(sound).name)
    return f"'{name}" if _IS_NO_PLAIN_TEXT.match(name) else name


def _lines(rows: pd.DataFrame, part: _SearchedPart, kind: str, sound: str) -> Iterator[str]:
    if kind == "raven":
        yield "\t".join(_RAVEN_HEAD)
    if not len(rows):
        return
    if (rows.get("time_unit", pd.Series([""])) != "s").any():
        what = f"{sound} has" if sound else "This result has"
        raise InputError(
            f"{what} no sample rate, so its times are not in seconds. Set input.sample_rate, and run again."
        )
    rows = rows.sort_values("start_time", kind="stable")
    boxes = zip(part.channels(rows), part.times(rows), _bands(rows), rows["rate"], rows["snr_db"], strict=True)
    for number, (channel, (start, end), (low, high), rate, snr) in enumerate(boxes, 1):
        times, band = f"{start:.9f}\t{end:.9f}", f"{low:.3f}\t{high:.3f}"
        if kind == "raven":
            yield f"{number}\tSpectrogram 1\t{channel}\t{times}\t{band}\t{sound}\t{rate:.6g}\t{snr:.1f}\t{_LABEL}"
        else:
            yield f"{times}\t{_LABEL}"
            yield f"\\\t{band}"


def _write(rows: pd.DataFrame, part: _SearchedPart, kind: str, sound: str, path: Path, place: GivenPlace) -> int:
    text = "".join(f"{line}\n" for line in _lines(rows, part, kind, _as_a_cell(sound)))
    with place.writing(path) as draft:
        draft.write_text(text, "utf-8", "backslashreplace")
    return len(rows)


def _only_file(result: MemberResult, name: str) -> str:
    """Return the name of the one file that was ingested, or of the one that `select` took from a stack."""
    if (selected := result.root.get(f"{name}/file")) is not None and not selected.ndim:
        return str(selected[...])
    return next(iter(result.description.get("ingested_from", {}).get("files", ())), "")


def write(result: StoredResult, file: Path, kind: str, name: str | None, distinct: bool, place: GivenPlace) -> int:
    """Write one table, or for several files a folder with a table for each. Return the number of boxes."""
    name = result.own.table_name(name, "chirps")
    if len(result.own.axes) == 2:
        raise InputError(f"{kind} is for chirps in sound, and these are in images. Export a .csv or a .parquet file.")
    if not holds_the_inputs_sampling(result.own.workflow, name):
        raise InputError(
            f"'{name}' was found after a transform, so its times and frequencies are not those of the sound. "
            "Export a .csv or a .parquet file, or search before the transform."
        )
    sounds = [member.name for member in result.members()] if result.names else result.own.file_names
    is_one_file = not sounds or (len(result.names) == 1 and file.suffix.lower() == ".txt")
    paths, count = {} if is_one_file else paths_within(file, sounds, ENDINGS[kind], place), 0
    for member in result.members():
        rows, part = pd.concat(frames_of(member, member.table(name), distinct)), _SearchedPart(member, name)
        by_sound = {member.name or _only_file(member, name): rows}
        if sounds and not member.name:  # It is a stack of files.
            by_sound = dict.fromkeys(sounds, rows[:0]) | {str(sound): own for sound, own in rows.groupby("file")}
        count += sum(_write(own, part, kind, sound, paths.get(sound, file), place) for sound, own in by_sound.items())
    return count
