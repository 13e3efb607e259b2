"""Write chirps as the boxes that Raven and Audacity draw on a spectrogram, in the file's own times and channels."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.outputs.destination import ExportTarget, prepare_paths
from frft_dask.outputs.sounds import Sound, checked_table_name, read_sounds, sound_names
from frft_dask.results.stored import StoredResult
from frft_dask.storage.locations import join

# Raven finds the table of a sound file by this name.
ENDINGS = {"raven": ".Table.1.selections.txt", "audacity": ".txt"}
_RAVEN_HEAD = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)", "High Freq (Hz)"),
    *("Begin File", "Rate (Hz/s)", "SNR (dB)", "Annotation"),
)
_SEQUENCE_COLUMNS = ("Begin Path", "File Offset (s)")
_LABEL = "chirp"
# Control characters, and Unicode's other ends of a line, would break a row.
_BREAKS_A_ROW = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
# A spreadsheet would run such a cell as a formula, or read on to the next quotation mark.
_IS_NO_PLAIN_TEXT = re.compile(r'\s*[-+=@"]')


def _bands(sound: Sound) -> Array:
    """Return each row's lowest and highest frequency. The programs show I or Q alone, in which -f lies at f."""
    if "low_frequency" not in sound.rows:  # A match has no band of its own.
        return np.tile([0, sound.part.result.workflow["input"]["sample_rate"] / 2], (len(sound.rows), 1))
    low = sound.rows["low_frequency"].to_numpy()
    high = sound.rows["high_frequency"].to_numpy()
    return np.stack([np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)], axis=-1)


def _as_a_cell(text: str) -> str:
    """Return text that is safe as one cell of a table: on one line, and not read as a formula."""
    text = _BREAKS_A_ROW.sub(" ", text)
    return f"'{text}" if _IS_NO_PLAIN_TEXT.match(text) else text


def _sorted_by_time(sound: Sound) -> Sound:
    return sound._replace(rows=sound.rows.sort_values("start_time", kind="stable"))


def _audacity_lines(sound: Sound) -> Iterator[str]:
    for (start, end), (low, high) in zip(sound.times, _bands(sound), strict=True):
        yield f"{start:.9f}\t{end:.9f}\t{_LABEL}"
        yield f"\\\t{low:.3f}\t{high:.3f}"


def _raven_lines(sounds: Iterable[Sound], paths: dict[str, str] | None = None) -> Iterator[str]:
    """Yield the header and the rows of a Raven selection table.

    With the sounds' `paths`, the table is of a sequence of files, and its times run on from one file to the next.
    """
    yield "\t".join(_RAVEN_HEAD if paths is None else (*_RAVEN_HEAD, *_SEQUENCE_COLUMNS))
    numbers = itertools.count(1)
    offset = 0.0
    for sound in sounds:
        rates = [f"{rate:.6g}" for rate in sound.rows["rate"]] if "rate" in sound.rows else [""] * len(sound.rows)
        file = _as_a_cell(PurePosixPath(sound.name).name)
        boxes = zip(sound.channels, sound.times, _bands(sound), rates, sound.rows["snr_db"], strict=True)
        for channel, (start, end), (low, high), rate, snr in boxes if len(sound.rows) else ():
            box = f"{channel}\t{offset + start:.9f}\t{offset + end:.9f}\t{low:.3f}\t{high:.3f}"
            line = f"{next(numbers)}\tSpectrogram 1\t{box}\t{file}\t{rate}\t{snr:.1f}\t{_LABEL}"
            yield line if paths is None else f"{line}\t{_as_a_cell(paths[sound.name])}\t{start:.9f}"
        if paths is not None:
            offset += sound.duration


def _write_lines(lines: Iterable[str], path: Path, target: ExportTarget) -> int:
    """Write some lines, and return their number."""
    with target.writing(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace") as file:
        count = 0
        for line in lines:
            file.write(f"{line}\n")
            count += 1
        return count


def write(result: StoredResult, file: Path, kind: str, name: str | None, distinct: bool, target: ExportTarget) -> int:
    """Write one table if `file` ends in .txt, or else a folder with one for each sound. Return the number of boxes.

    `kind` is "raven" or "audacity", and `name` is that of the result's table.
    """
    table = checked_table_name(result, name, kind)
    names = sound_names(result)
    sounds = map(_sorted_by_time, read_sounds(result, table, distinct))
    sound_count = len(result.names or result.top_level.file_names)
    is_one_file = not sound_count or file.suffix.lower() == ".txt"
    if is_one_file and sound_count > 1:
        if kind != "raven":
            raise InputError(f"Audacity's labels are of one sound, and this result has {sound_count:,}. Name a folder.")
        sound_paths = {name: join(result.folder, name) for name in names}
        return _write_lines(_raven_lines(sounds, sound_paths), file, target) - 1  # The first line is the header.
    paths = {} if is_one_file else prepare_paths(file, names, ENDINGS[kind], target)
    box_count = 0
    for sound in sounds:
        lines = _raven_lines([sound]) if kind == "raven" else _audacity_lines(sound)
        _write_lines(lines, paths.get(sound.name, file), target)
        box_count += len(sound.rows)
    return box_count
