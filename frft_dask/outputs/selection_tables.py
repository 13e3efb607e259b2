"""Chirps as the boxes that Raven and Audacity draw on a spectrogram."""

from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from frft_dask.common.errors import InputError
from frft_dask.outputs.all_rows import frames_of, rows_of_members
from frft_dask.outputs.collected_result import OpenCollection
from frft_dask.outputs.destination import GivenPlace, paths_within
from frft_dask.outputs.reading import OpenResult

# Raven finds the table of a sound file by this name.
ENDINGS = {"raven": ".Table.1.selections.txt", "audacity": ".txt"}
_BOX = ("start_time", "end_time", "low_frequency", "high_frequency")
_RAVEN_HEAD = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)", "High Freq (Hz)"),
    *("Begin File", "Rate (Hz/s)", "SNR (dB)", "Annotation"),
)
_LABEL = "chirp"


def _channels(rows: pd.DataFrame) -> Iterable[int]:
    """From 1, as both programs count."""
    name = next((each for each in ("channel_index", "channel") if each in rows), None)
    return rows[name] + 1 if name and rows[name].dtype.kind in "iu" else [1] * len(rows)


def _lines(rows: pd.DataFrame, kind: str, sound: str) -> Iterator[str]:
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
    boxes = np.maximum(rows[list(_BOX)].to_numpy(), [0, 0, -np.inf, -np.inf])
    for number, (box, channel, rate, snr) in enumerate(
        zip(boxes, _channels(rows), rows["rate"], rows["snr_db"], strict=True), 1
    ):
        times, band = "{:.9f}\t{:.9f}".format(*box[:2]), "{:.3f}\t{:.3f}".format(*box[2:])
        if kind == "raven":
            yield f"{number}\tSpectrogram 1\t{channel}\t{times}\t{band}\t{sound}\t{rate:.6g}\t{snr:.1f}\t{_LABEL}"
        else:
            yield f"{times}\t{_LABEL}"
            yield f"\\\t{band}"


def _write(rows: pd.DataFrame, kind: str, sound: str, path: Path, place: GivenPlace) -> int:
    text = "".join(f"{line}\n" for line in _lines(rows, kind, " ".join(PurePosixPath(sound).name.split("\t"))))
    with place.writing(path) as draft:
        draft.write_text(text, "utf-8", "replace")
    return len(rows)


def write(result: OpenResult, file: Path, kind: str, name: str | None, distinct: bool, place: GivenPlace) -> int:
    """For several files, into a folder with a table for each. Returns the number of boxes."""
    name = result.chirps_name(name)
    if len(result.axes) == 2:
        raise InputError(f"{kind} is for chirps in sound, and these are in images. Export a .csv or a .parquet file.")
    parts: Iterable[tuple[str, pd.DataFrame]]
    if result.is_collection:
        collection = OpenCollection(result)
        names = list(map(collection.name_of, collection.done()))
        parts = ((collection.name_of(member), rows) for member, rows in rows_of_members(collection, name, distinct))
    else:
        rows, names = pd.concat(frames_of(result, name, distinct)), result.file_names
        if not names:
            sound = next(iter(result.description.get("ingested_from", {}).get("files", ())), "")
            return _write(rows, kind, sound, file, place)
        by_file = dict(iter(rows.groupby("file")))
        parts = ((each, by_file.get(each, rows[:0])) for each in names)
    paths = paths_within(file, names, ENDINGS[kind], place)
    return sum(_write(rows, kind, each, paths[each], place) for each, rows in parts)
