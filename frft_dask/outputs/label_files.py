"""Reads the marks that a user has made: Raven's selection tables, Audacity's labels, or a CSV file."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

from frft_dask.common.charsets import BYTE_ORDER_MARK, encoding_of
from frft_dask.common.errors import InputError
from frft_dask.outputs.selection_tables import ENDINGS

TIMES, BAND = ["start_time", "end_time"], ["low_frequency", "high_frequency"]
_OF_RAVEN = {
    "Begin Time (s)": "start_time",
    "End Time (s)": "end_time",
    "Low Freq (Hz)": "low_frequency",
    "High Freq (Hz)": "high_frequency",
    "Channel": "channel",
}
_LARGEST = 1 << 30  # In bytes. That is some ten million marks.
_FORMS = "Give a Raven table, Audacity's labels, a folder of those, or a CSV file with file, start_time and end_time."


def _numbers(cells: pd.Series) -> pd.Series:
    """Both programs write the decimal mark of their user's country."""
    return pd.to_numeric(cells.str.strip().str.replace(",", "."))


def _table(text: str, separator: str, **options: object) -> pd.DataFrame:
    quoting = csv.QUOTE_NONE if separator == "\t" else csv.QUOTE_MINIMAL
    reading = {"sep": separator, "dtype": str, "keep_default_na": False, "index_col": False, "quoting": quoting}
    table: pd.DataFrame = pd.read_csv(io.StringIO(text), **reading, **options)
    return table[(table != "").any(axis=1)].rename(columns=lambda name: str(name).strip())


def _of_raven(text: str) -> pd.DataFrame:
    table = _table(text, "\t")
    if "Selection" in table:  # A selection has a row for each view.
        table = table.drop_duplicates([name for name in ("Selection", "Channel", "Begin Time (s)") if name in table])
    marks = pd.DataFrame({ours: _numbers(table[theirs]) for theirs, ours in _OF_RAVEN.items() if theirs in table})
    if named := [name for name in ("Begin Path", "Begin File") if name in table]:
        marks["file"] = table[named[0]].str.removeprefix("'")
    if "File Offset (s)" in table:  # The other times count from the first file of a sequence.
        marks[TIMES] = marks[TIMES].add(_numbers(table["File Offset (s)"]) - marks["start_time"], axis=0)
    elif named and marks["file"].nunique() > 1:
        raise ValueError("its times run on through several files. In Raven, add the measurement File Offset")
    return marks


def _of_audacity(text: str) -> pd.DataFrame:
    """A label's band follows it, on a line that starts with a backslash."""
    lines = (
        _table(text, "\t", header=None, names=range(3))
        if text.strip()
        else pd.DataFrame(columns=list("012"), dtype=str)
    )
    is_a_band = lines["0"] == "\\"
    labels, bands = lines[~is_a_band], lines[is_a_band].set_axis(lines.index[is_a_band] - 1)
    marks = pd.DataFrame({"start_time": _numbers(labels["0"]), "end_time": _numbers(labels["1"])})
    return marks.assign(low_frequency=_numbers(bands["1"]), high_frequency=_numbers(bands["2"])).reindex(labels.index)


def _of_a_csv_file(text: str, head: str) -> pd.DataFrame:
    table = _table(text, max(",;\t", key=head.count)).rename(columns=str.lower)
    marks = pd.DataFrame({name: _numbers(table[name]) for name in (*TIMES, *BAND) if name in table})
    return marks.assign(file=table["file"].str.strip()) if "file" in table else marks


def read_marks(path: Path) -> pd.DataFrame:
    """Return a file's marks: `start_time` and `end_time`, and any of `file`, `channel` and the band that it gives."""
    if not path.is_file() or path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is no file of labels. {_FORMS}")
    content = path.read_bytes()
    try:
        text = content.decode(encoding_of(content)).removeprefix(BYTE_ORDER_MARK)
        head = text.lstrip().partition("\n")[0]
        if "Begin Time (s)" in head:
            marks = _of_raven(text)
        else:
            marks = _of_a_csv_file(text, head) if "start_time" in head.lower() else _of_audacity(text)
        times = marks[TIMES].to_numpy(float)
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be read as labels ({str(error).strip()}). {_FORMS}") from None
    if len(wrong := np.flatnonzero(~np.isfinite(times).all(axis=1) | (times[:, 1] < times[:, 0]))):
        raise InputError(f"{path}: mark {wrong[0] + 1:,} lacks a time, or ends before it starts. Correct or remove it.")
    return marks.astype(dict.fromkeys(TIMES, float)).reset_index(drop=True)


def label_files(path: Path) -> dict[Path, str]:
    """Return the file, or the tables within the folder, each with the name of the sound that its own name suggests."""
    files = (
        sorted(file for file in path.rglob("*") if file.suffix.lower() in (".txt", ".csv")) if path.is_dir() else [path]
    )
    files = [file for file in files if file == path or not file.name.startswith(".")]
    if not files:
        raise InputError(f"{path} holds no labels. {_FORMS}")
    names = {file: (file.relative_to(path) if file != path else Path(file.name)).as_posix() for file in files}
    raven = ENDINGS["raven"].partition(".1.")[0]  # Raven numbers a sound's tables.
    return {
        file: name.partition(f"{raven}.")[0]
        if f"{raven}." in name
        else name.rpartition(".")[0].removesuffix(".selections")
        for file, name in names.items()
    }
