"""Chirps as the boxes that Raven and Audacity draw on a spectrogram. Times and channels are those of the file."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.outputs.destination import GivenPlace, paths_within
from frft_dask.outputs.sounds import Sound, sound_names, sounds_in, table_of_sounds
from frft_dask.results.stored import StoredResult
from frft_dask.storage.locations import join

# Raven finds the table of a sound file by this name.
ENDINGS = {"raven": ".Table.1.selections.txt", "audacity": ".txt"}
_RAVEN_HEAD = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)", "High Freq (Hz)"),
    *("Begin File", "Rate (Hz/s)", "SNR (dB)", "Annotation"),
)
_OF_A_SEQUENCE = ("Begin Path", "File Offset (s)")
_LABEL = "chirp"
# Control characters, and Unicode's other ends of a line.
_BREAKS_A_ROW = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# A spreadsheet would run such a cell as a formula, or read on to the next quotation mark.
_IS_NO_PLAIN_TEXT = re.compile(r'\s*[-+=@"]')


def _bands(sound: Sound) -> Array:
    """Return each row's lowest and highest frequency. The programs show I or Q alone, in which -f lies at f."""
    if "low_frequency" not in sound.rows:  # A match has no band of its own.
        return np.tile([0, sound.part.result.workflow["input"]["sample_rate"] / 2], (len(sound.rows), 1))
    low, high = sound.rows["low_frequency"].to_numpy(), sound.rows["high_frequency"].to_numpy()
    return np.stack([np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)], axis=-1)


def _as_a_cell(text: str) -> str:
    text = _BREAKS_A_ROW.sub(" ", text)
    return f"'{text}" if _IS_NO_PLAIN_TEXT.match(text) else text


def _in_sequence(sound: Sound) -> Sound:
    return sound._replace(rows=sound.rows.sort_values("start_time", kind="stable"))


def _audacity_lines(sound: Sound) -> Iterator[str]:
    for (start, end), (low, high) in zip(sound.times, _bands(sound), strict=True):
        yield f"{start:.9f}\t{end:.9f}\t{_LABEL}"
        yield f"\\\t{low:.3f}\t{high:.3f}"


def _raven_lines(sounds: Iterable[Sound], paths: dict[str, str] | None = None) -> Iterator[str]:
    """With the sounds' `paths`, the table is of their sequence: its times run on from one file to the next."""
    yield "\t".join(_RAVEN_HEAD if paths is None else (*_RAVEN_HEAD, *_OF_A_SEQUENCE))
    numbers, before = itertools.count(1), 0.0
    for sound in sounds:
        rates = [f"{rate:.6g}" for rate in sound.rows["rate"]] if "rate" in sound.rows else [""] * len(sound.rows)
        file = _as_a_cell(PurePosixPath(sound.name).name)
        boxes = zip(sound.channels, sound.times, _bands(sound), rates, sound.rows["snr_db"], strict=True)
        for channel, (start, end), (low, high), rate, snr in boxes if len(sound.rows) else ():
            box = f"{channel}\t{before + start:.9f}\t{before + end:.9f}\t{low:.3f}\t{high:.3f}"
            line = f"{next(numbers)}\tSpectrogram 1\t{box}\t{file}\t{rate}\t{snr:.1f}\t{_LABEL}"
            yield line if paths is None else f"{line}\t{_as_a_cell(paths[sound.name])}\t{start:.9f}"
        if paths is not None:
            before += sound.duration


def _write(lines: Iterable[str], path: Path, place: GivenPlace) -> int:
    """Write some lines, and return their number."""
    with place.writing(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace") as file:
        return sum(bool(file.write(f"{line}\n")) for line in lines)


def write(result: StoredResult, file: Path, kind: str, name: str | None, distinct: bool, place: GivenPlace) -> int:
    """Write one table if `file` ends in .txt, or else a folder with one for each sound. Count the boxes."""
    table, names = table_of_sounds(result, name, kind), sound_names(result)
    sounds = map(_in_sequence, sounds_in(result, table, distinct))
    count = len(result.names or result.own.file_names)
    is_one_file = not count or file.suffix.lower() == ".txt"
    if is_one_file and count > 1:
        if kind != "raven":
            raise InputError(f"Audacity's labels are of one sound, and this result has {count:,}. Name a folder.")
        return _write(_raven_lines(sounds, {name: join(result.folder, name) for name in names}), file, place) - 1
    paths, boxes = {} if is_one_file else paths_within(file, names, ENDINGS[kind], place), 0
    for sound in sounds:
        _write(_raven_lines([sound]) if kind == "raven" else _audacity_lines(sound), paths.get(sound.name, file), place)
        boxes += len(sound.rows)
    return boxes
